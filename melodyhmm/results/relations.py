"""The result of ``relate``: which of a collection's tunes are relatives, that is, versions of one tune."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.results.base import Result, import_pandas, skipped_rows

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class Relations(Result):
    """How alike a collection's tunes are, each taken whole.

    Attributes:
        tunes: their files. One from a file of several tunes is named ``file#number title``.
        similarities: ``[tunes, tunes]``, from 0 to 1, and symmetric.
        groups: the tunes that are surely one tune, the largest group first. A tune with no relative is in none.
        skipped: the ``file`` and ``reason`` of each unusable file.
    """

    tunes: list[str]
    similarities: NDArray = field(repr=False)
    groups: list[list[str]]
    skipped: list[FileError]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as ``format=json`` writes it."""
        table = {"tunes": self.tunes, "similarities": self.similarities.tolist()}
        return {"groups": self.groups, **table, "skipped": skipped_rows(self.skipped)}

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return the similarities, with a row and a column for each tune. This needs the ``[pandas]`` extra."""
        return import_pandas().DataFrame(self.similarities, self.tunes, self.tunes)


def group_numbers(relations: Relations) -> dict[str, int]:
    """Return the number of each tune's group, from 1. A tune that has no relative is left out."""
    return {tune: number for number, group in enumerate(relations.groups, 1) for tune in group}
