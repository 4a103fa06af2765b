"""The list of segments that labelling returns."""

from collections.abc import Iterable

from melodyhmm.errors import FileError
from melodyhmm.output.notebook import MOST_ROWS, table_with_sound
from melodyhmm.results.base import Results
from melodyhmm.results.segments import SEGMENT_COLUMNS, Segment


class Segments(Results[Segment]):
    """Labelled segments, in order of file and time. They never overlap.

    ``skipped`` has the ``file`` and ``reason`` of each file that could not be used.
    """

    _name = "segments"
    _columns = SEGMENT_COLUMNS

    def __init__(
        self,
        segments: Iterable[Segment] = (),
        skipped: Iterable[FileError] = (),
        lengths: dict[str, float] | None = None,
    ) -> None:
        super().__init__(segments, skipped, lengths)

    def _repr_html_(self) -> str:
        """Show a notebook the first segments, each with a player."""
        shown = self[:MOST_ROWS]
        return table_with_sound([segment.to_dict() for segment in shown], shown, len(self))
