"""A score as tracks of notes in seconds."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.io.notation.bars import MOST_NOTES, TOO_MANY_NOTES, Bar, Score
from melodyhmm.io.notation.repeats import played_bars
from melodyhmm.io.voices import LONGEST_HOURS, Piece, Track, Voice

_USUAL_TEMPO, _TEMPO_RANGE = 120.0, (5.0, 2000.0)  # quarter notes a minute
_LONGEST_TITLE = 200
_Lines = dict[tuple[int, int], list[list[float]]]  # by part and line: start, end and pitch


def play(score: Score, number: int) -> Piece:
    lines: _Lines = defaultdict(list)
    tempos, bar_rows = dict[float, float](), list[tuple[float, int]]()
    count = 0
    for bars in (played_bars(system, score.order) for system in score.systems):
        if (count := count + sum(len(bar.notes) + 1 for bar in bars)) > MOST_NOTES:
            raise InputError(TOO_MANY_NOTES)
        starts = np.cumsum([0, *(bar.length for bar in bars)]).tolist()
        _add_notes(bars, starts, lines)
        marked = (
            (start + at, tempo) for start, bar in zip(starts, bars, strict=False) for at, tempo in bar.tempos.items()
        )
        tempos = {time: tempo for time, tempo in marked if _TEMPO_RANGE[0] <= tempo <= _TEMPO_RANGE[1]} | tempos
        if not bar_rows or len(bars) > len(bar_rows):
            bar_rows = [(start, bar.number) for start, bar in zip(starts, bars, strict=False)]
    if not lines:
        raise InputError("no pitched notes")
    tracks, clock = [], _Clock(tempos)
    for (part, _), rows in sorted(lines.items()):
        onsets, ends, pitches = np.array(sorted(rows)).T
        notes = Voice(clock(onsets), clock(ends), pitches)
        if not notes.ends.max() <= LONGEST_HOURS * 3600:
            raise InputError(f"too long: the limit is {LONGEST_HOURS} hours a piece")
        tracks.append(Track(part, notes, score.names.get(part, ""), has_lyrics=part in score.sung))
    table = np.array(bar_rows, float)
    table[:, 0] = clock(table[:, 0])
    title = " ".join((score.title or "").split())[:_LONGEST_TITLE]
    return Piece(tracks, title or None, table, bool(tempos), number)


def _add_notes(bars: list[Bar], starts: list[float], lines: _Lines) -> None:
    """A tie may lead into another voice of its part."""
    ties = defaultdict[tuple[int, float, float], dict[int, list[float]]](dict)  # by part, pitch and end; then by line
    for bar, bar_start in zip(bars, starts, strict=False):
        for part, line, offset, length, pitch, tied in sorted(bar.notes, key=lambda note: note.offset):
            if length < 1e-4 or not 0 <= pitch < 128:
                continue
            start, end = bar_start + offset, bar_start + offset + length
            if waiting := ties.get((part, pitch, round(start, 3))):
                row = waiting.pop(line if line in waiting else next(iter(waiting)))
                row[1] = end
            else:
                lines[part, line].append(row := [start, end, pitch])
            if tied:
                ties[part, pitch, round(end, 3)][line] = row


class _Clock:
    """From quarter notes to seconds."""

    def __init__(self, tempos: dict[float, float]) -> None:
        self.changes, self.rates = np.array(sorted(({0.0: _USUAL_TEMPO} | tempos).items())).T
        self.elapsed = np.r_[0, np.cumsum(np.diff(self.changes) * 60 / self.rates[:-1])]

    def __call__(self, quarters: NDArray) -> NDArray:
        latest = (self.changes.searchsorted(quarters, "right") - 1).clip(0)
        return (self.elapsed[latest] + (quarters - self.changes[latest]) * 60 / self.rates[latest]).round(6)
