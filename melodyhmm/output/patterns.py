"""What discovery returns, and each value of ``format=`` for it."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from melodyhmm.errors import FileError
from melodyhmm.output.annotations import Region, Sheet
from melodyhmm.output.notebook import MOST_ROWS, Line, table_with_sound
from melodyhmm.output.page import colour, curves_picture, page, players, text
from melodyhmm.output.text import as_csv, as_json, as_table, clock
from melodyhmm.results.base import Results
from melodyhmm.results.patterns import Pattern, PatternOccurrence

_MOST_SHOWN = 12  # of a pattern's occurrences, with a curve and a player; and of its files, with a time line
_MOST_LISTED = 6
_OCCURRENCE_COLUMNS = ("file", "start", "end", "transposition", "track", "title")


def name_of(rank: int) -> str:
    return f"pattern {rank}"


class Patterns(Results[Pattern]):
    """The best first. ``skipped`` has the ``file`` and ``reason`` of each unusable file."""

    _name, _columns = "patterns", ("rank", "score", "occurrences")

    def __init__(
        self,
        patterns: Iterable[Pattern] = (),
        skipped: Iterable[FileError] = (),
        lengths: dict[str, float] | None = None,
    ) -> None:
        super().__init__(patterns, skipped)
        self._lengths = lengths or {}

    def _places(self) -> Iterator[tuple[Pattern, PatternOccurrence]]:
        return ((pattern, occurrence) for pattern in self for occurrence in pattern.occurrences)

    def _sheet(self) -> Sheet:
        regions = [Region(o.file, o.start, o.end, name_of(p.rank), p.score, name_of(p.rank)) for p, o in self._places()]
        return Sheet("patterns", regions, self._lengths)

    def _repr_html_(self) -> str:
        firsts = [(pattern, pattern.occurrences[0]) for pattern in self[:MOST_ROWS]]
        lines = [
            Line(_cells(p, o) | {"occurrences": len(p.occurrences)}, o._sketch.source, o.start, o.end, o._piece)
            for p, o in firsts
        ]
        return table_with_sound(lines, len(self))


def _cells(pattern: Pattern, occurrence: PatternOccurrence) -> dict[str, Any]:
    return {"rank": pattern.rank, "score": pattern.score} | {n: getattr(occurrence, n) for n in _OCCURRENCE_COLUMNS}


def _table(patterns: Patterns) -> str:
    sections = []
    for pattern in patterns:
        found = pattern.occurrences
        rows = [(clock(o.start), clock(o.end), f"{o.transposition:+g}", _place(o)) for o in found[:_MOST_LISTED]]
        more = f"and {len(found) - len(rows)} more, which format=csv lists\n" * (len(found) > len(rows))
        sections.append(f"{_heading(pattern)}\n{as_table(('start', 'end', 'key', 'file'), rows, left=(3,))}{more}")
    return "\n".join(sections) or "no pattern; chance can explain all that comes again\n"


def _heading(pattern: Pattern) -> str:
    seconds = np.median([occurrence.end - occurrence.start for occurrence in pattern.occurrences])
    return f"{name_of(pattern.rank)}: {len(pattern.occurrences)} times, {seconds:.1f} s long, score {pattern.score:.1f}"


def _place(occurrence: PatternOccurrence) -> str:
    within = [occurrence.title] * bool(occurrence.title) + [f"track {occurrence.track}"] * bool(occurrence.track)
    return occurrence.file + f" ({', '.join(map(str, within))})" * bool(within)


def _time_lines(pattern: Pattern, lengths: dict[str, float]) -> Iterator[str]:
    pieces: dict[tuple[str, int], list[tuple[int, PatternOccurrence]]] = {}
    for at, occurrence in enumerate(pattern.occurrences):
        pieces.setdefault((occurrence.file, occurrence._piece), []).append((at, occurrence))
    for (file, piece), found in list(pieces.items())[:_MOST_SHOWN]:
        seconds = max(lengths.get(file, 0.0) if piece == 1 else 0.0, *(occurrence.end for _, occurrence in found))
        marks = (
            f'<rect x="{o.start / seconds:.2%}" width="{max(0.002, (o.end - o.start) / seconds):.2%}" height="14" '
            f'fill="{colour(at) if at < _MOST_SHOWN else "#868e96"}" stroke="#fff">'
            f"<title>{clock(o.start)}</title></rect>"
            for at, o in found
        )
        name = file + f" ({found[0][1].title})" * bool(found[0][1].title)
        yield f'<p>{text(name)}, {clock(seconds)}</p><svg viewBox="0 0 830 14" role="img" aria-label="The time line">'
        yield f'<rect width="830" height="14" fill="#e9ecef"/>{"".join(marks)}</svg>'


def _page(patterns: Patterns) -> str:
    wanted: dict[tuple[str, int], list[PatternOccurrence]] = {}
    for occurrence in (each for pattern in patterns for each in pattern.occurrences[:_MOST_SHOWN]):
        wanted.setdefault((occurrence.file, occurrence._piece), []).append(occurrence)
    sounds = {  # each file is decoded once
        occurrence: sound
        for (_, piece), its in wanted.items()
        for occurrence, sound in zip(
            its, players(its[0]._sketch.source, [(o.start, o.end) for o in its], piece), strict=True
        )
    }
    body = [] if patterns else ["<p>No pattern. Chance can explain all that comes again.</p>"]
    for pattern in patterns:
        shown = pattern.occurrences[:_MOST_SHOWN]
        figures = (
            f'<figure style="border-color:{colour(at)}"><figcaption>{clock(o.start)} · key {o.transposition:+g}'
            f"</figcaption>{sounds[o]}</figure>"
            for at, o in enumerate(shown)
        )
        body += [f"<article><h3>{_heading(pattern)}</h3>", *_time_lines(pattern, patterns._lengths)]
        body += [curves_picture([o._sketch.pitch - o.transposition for o in shown], (830, 170))]
        body += [f'<div class="row">{"".join(figures)}</div></article>']
    return page(body, patterns.skipped)


PATTERN_WRITERS: dict[str, Callable[[Patterns], str]] = {
    "table": _table,
    "json": lambda patterns: as_json(patterns.to_dict()),
    "csv": lambda patterns: as_csv(
        [("rank", "score", *_OCCURRENCE_COLUMNS), *(list(_cells(*place).values()) for place in patterns._places())]
    ),
    "html": _page,
}
