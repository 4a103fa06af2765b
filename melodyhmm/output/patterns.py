"""The list of patterns that discovery returns."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from melodyhmm.errors import FileError
from melodyhmm.output.notebook import MOST_ROWS, table_with_sound
from melodyhmm.results.base import Results
from melodyhmm.results.patterns import OCCURRENCE_COLUMNS, Pattern, PatternOccurrence


class Patterns(Results[Pattern]):
    """Patterns, the best first. ``skipped`` has the ``file`` and ``reason`` of each file that could not be used."""

    _name = "patterns"
    _columns = ("rank", "score", "occurrences")

    def __init__(
        self,
        patterns: Iterable[Pattern] = (),
        skipped: Iterable[FileError] = (),
        lengths: dict[str, float] | None = None,
    ) -> None:
        super().__init__(patterns, skipped, lengths)

    def _repr_html_(self) -> str:
        """Show a notebook each pattern's first occurrence, with a player."""
        shown = self[:MOST_ROWS]
        firsts = [pattern.occurrences[0] for pattern in shown]
        rows = [
            occurrence_row(pattern, first) | {"occurrences": len(pattern.occurrences)}
            for pattern, first in zip(shown, firsts, strict=True)
        ]
        return table_with_sound(rows, firsts, len(self))


def pattern_name(rank: int) -> str:
    return f"pattern {rank}"


def pattern_heading(pattern: Pattern) -> str:
    """Describe a pattern in one line: its name, how often it comes, its usual length and its score."""
    seconds = np.median([occurrence.end - occurrence.start for occurrence in pattern.occurrences])
    times = len(pattern.occurrences)
    return f"{pattern_name(pattern.rank)}: {times} times, {seconds:.1f} s long, score {pattern.score:.1f}"


def occurrence_row(pattern: Pattern, occurrence: PatternOccurrence) -> dict[str, Any]:
    """Return an occurrence's cells in a table, after the rank and the score of its pattern."""
    cells = {name: getattr(occurrence, name) for name in OCCURRENCE_COLUMNS}
    return {"rank": pattern.rank, "score": pattern.score} | cells
