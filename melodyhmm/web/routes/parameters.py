"""The parameters that several routes take."""

from typing import Annotated

from fastapi import Query

from melodyhmm.errors import InputError
from melodyhmm.store.recordings import Recording

LONGEST_SECONDS = 300.0  # of sound, or of a curve that has every frame
File = Annotated[str, Query(max_length=5000, description="As /api/files names it.")]
AnyFile = Annotated[str | None, Query(max_length=5000, description="As /api/files names it.")]
FigureName = Annotated[str, Query(max_length=2000, description="As /api/figures names it.")]
AnyFigure = Annotated[str | None, Query(max_length=2000, description="As /api/figures names it; by default, all.")]
Seconds = Annotated[float, Query(ge=0, le=1e6)]
Skip = Annotated[int, Query(ge=0, description="How many of the first rows to leave out.")]
Top = Annotated[int | None, Query(ge=1, le=1000)]


def span_in(recording: Recording, start: float, end: float, longest: float = LONGEST_SECONDS) -> tuple[float, float]:
    """Cut a stretch to fit the recording and to last at most ``longest`` seconds, or raise ``InputError``."""
    end = min(end, recording.seconds, start + longest)
    if end <= start:
        raise InputError(f"the stretch must end after it starts, within the file's {recording.seconds:.1f} s")
    return start, end
