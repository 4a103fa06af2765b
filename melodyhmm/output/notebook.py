"""Results as a notebook shows them: a table, with a player in each of its first rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from melodyhmm.io.audio import Source
from melodyhmm.output.page import players, text

MOST_ROWS = 20
_LONGEST_SECONDS = 30.0  # of a sound, since all of them go into the notebook's file


class Line(NamedTuple):
    cells: dict[str, Any]
    source: Source | None
    start: float
    end: float
    piece: int = 1


def table_with_sound(lines: Sequence[Line], total: int) -> str:
    """``lines`` are the first of ``total``."""
    if not lines:
        return "<p>Nothing was found.</p>"
    groups, sounds = dict[tuple[str, int], list[int]](), [""] * len(lines)
    for at, line in enumerate(lines):
        groups.setdefault((line.cells["file"], line.piece), []).append(at)
    for (_, piece), numbers in groups.items():
        if (source := lines[numbers[0]].source) is not None:
            spans = [(lines[at].start, min(lines[at].end, lines[at].start + _LONGEST_SECONDS)) for at in numbers]
            for at, sound in zip(numbers, players(source, spans, piece), strict=True):
                sounds[at] = sound
    names = [name for name in lines[0].cells if name != "notes" and any(x.cells[name] is not None for x in lines)]
    head = "".join(f"<th>{name}</th>" for name in ("", *names))
    rows = (
        f"<tr><td>{sound}</td>{''.join(_cell(line.cells[name]) for name in names)}</tr>"
        for line, sound in zip(lines, sounds, strict=True)
    )
    more = f"<p>The first {len(lines)} of {total:,}. A slice shows others.</p>" * (total > len(lines))
    # The classes keep Jupyter from reading dollar signs as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore"><tr>{head}</tr>{"".join(rows)}</table>{more}'


def _cell(value: Any) -> str:
    return f"<td>{'' if value is None else text(str(value))}</td>"
