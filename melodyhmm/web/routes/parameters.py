"""The parameters that several routes take."""

from typing import Annotated

from fastapi import Query

File = Annotated[str, Query(max_length=5000, description="As /api/files names it.")]
AnyFile = Annotated[str | None, Query(max_length=5000, description="As /api/files names it.")]
FigureName = Annotated[str, Query(max_length=2000, description="As /api/figures names it.")]
AnyFigure = Annotated[str | None, Query(max_length=2000, description="As /api/figures names it; by default, all.")]
Seconds = Annotated[float, Query(ge=0, le=1e6)]
Skip = Annotated[int, Query(ge=0, description="How many of the first rows to leave out.")]
Top = Annotated[int | None, Query(ge=1, le=1000)]
