"""An inverted index of runs of four notes, which says where in millions of notes a melody is worth aligning.

A run's *cell* is its three intervals, to the nearest semitone and in any octave, and the classes of its two ratios of
lengths. Repeated notes count as one. Each run of the query votes for every cell that it may be a poor performance of,
by the log of their likelihood ratio, and the votes add up along diagonals. ``docs/scale.md`` describes the stored form.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel

_NOTES, _PITCH_CLASSES, _LENGTH_CLASSES = 4, 12, 5
_RHYTHMS = _LENGTH_CLASSES ** (_NOTES - 2)
CELLS = _PITCH_CLASSES ** (_NOTES - 1) * _RHYTHMS
_CLASS_EDGES = (0.3, 1.29)  # octaves of a ratio, around those of 3 to 2 and 2 to 1
_CLASS_RANGES = np.array([(-np.inf, -1.58), (-1, -0.58), (0, 0), (0.58, 1), (1.58, np.inf)])
_SAME_PITCH = 0.45  # semitones
_FEWEST_RUNS, _MOST_RUNS = 3, 255  # of a query
_WIDEST_RUN, _RUNS_FROM_A_NOTE, _LEAST_ODDS = 7, 6, 0.02
_RETURN_ODDS = 0.7  # that a note is extra, if it only goes back to the pitch before
_RUN_SHAPES = np.array([(0, *later) for later in combinations(range(1, _WIDEST_RUN), _NOTES - 1)])
_LATEST_KEPT = np.array([shape[shape.searchsorted(range(_WIDEST_RUN), "right") - 1] for shape in _RUN_SHAPES])
_IS_LEFT_OUT = (np.arange(_WIDEST_RUN) > _LATEST_KEPT) & (np.arange(_WIDEST_RUN) < _RUN_SHAPES[:, -1:])
_REACH = 2  # semitones from an interval of the query to one that it votes for
_TAIL = 4.0  # degrees of freedom of the errors
_DIAGONALS, _MARGIN = 2, 2  # notes in a bin, and around a window
_VOTE_UNIT = 1 / 32
_SAMPLED = 100  # of the best bins, in the sample that sets their least total


class Runs(NamedTuple):
    changes: NDArray  # int32: the row of each leading note that changes the pitch, and the number of rows
    edges: NDArray  # [CELLS + 1] int32: each cell's postings
    postings: NDArray  # int32: the first note of each run, as a position in `changes`


class Slack(NamedTuple):
    """How far a kind of query strays."""

    pitch: float  # semitones, of a note
    length: float  # octaves, of a ratio
    extra_note: float  # the odds that a note of the usual length is one
    brevity: float = 0.0  # they grow by this power of its shortness


@kernel()
def index_runs(first_rows: NDArray, leads: NDArray, starts: NDArray, pitches: NDArray) -> Runs:
    """Of a table of notes, in which part ``i`` has the rows from ``first_rows[i]``. No run spans two parts."""
    changes, cells, count = np.empty(len(leads) + 1, np.int32), np.full(len(leads), -1, np.int32), 0
    edges = np.zeros(CELLS + 1, np.int32)
    for part in range(len(first_rows) - 1):
        first = count
        for row in range(first_rows[part], first_rows[part + 1]):
            if leads[row] > 0 and (count == first or abs(pitches[row] - pitches[changes[count - 1]]) > _SAME_PITCH):
                changes[count], count = row, count + 1
        for at in range(first, count - _NOTES + 1):
            cells[at] = _cell(changes[at : at + _NOTES], starts, pitches)
            edges[cells[at] + 1] += 1
    changes[count], edges[:] = len(leads), np.cumsum(edges)
    postings, filled = np.empty(edges[-1], np.int32), edges.copy()
    for at in range(count):
        if cells[at] >= 0:
            postings[filled[cells[at]]] = at
            filled[cells[at]] += 1
    return Runs(changes[: count + 1].copy(), edges, postings)


@kernel()
def _cell(rows: NDArray, starts: NDArray, pitches: NDArray) -> int:
    cell = 0
    for note in range(1, _NOTES):
        cell = cell * _PITCH_CLASSES + round(pitches[rows[note]] - pitches[rows[note - 1]]) % _PITCH_CLASSES
    for note in range(1, _NOTES - 1):
        one, two, three = float(starts[rows[note - 1]]), float(starts[rows[note]]), float(starts[rows[note + 1]])
        ratio = math.log2(max(three - two, 1e-3) / max(two - one, 1e-3))
        size = (abs(ratio) > _CLASS_EDGES[0]) + (abs(ratio) > _CLASS_EDGES[1])
        cell = cell * _LENGTH_CLASSES + _LENGTH_CLASSES // 2 + (size if ratio > 0 else -size)
    return cell


def readings_of(melody: Melody, slack: Slack) -> tuple[NDArray, int] | None:
    """The ways to read the melody as runs, and its number of notes; or ``None`` if it has too few runs.

    A reading is a row of its first note, its odds, its notes' pitches, and how well each rhythm fits it.
    """
    changes, time = list[tuple[float, float, bool]](), 0.0
    for note in melody.notes:
        if note.pitches:
            pitch = note.pitches[0] if len({round(each % 12, 2) for each in note.pitches}) == 1 else math.nan
            if not (changes and abs(pitch - changes[-1][1]) <= _SAME_PITCH):
                changes.append((time, pitch, note.optional))
        time += note.seconds
    starts, pitches, optional = np.array(changes).T
    lengths = np.diff(starts, append=time)
    # A short note may well be a singer's scoop.
    extra_odds = (slack.extra_note * (lengths @ lengths / lengths.sum() / lengths) ** slack.brevity).clip(optional, 1)
    odds, notes = _likeliest_runs(pitches[:_MOST_RUNS], extra_odds)
    if len(set(notes[:, 0].tolist())) < _FEWEST_RUNS:
        return None
    ratios = np.diff(np.log2(np.diff(starts[notes])))[..., None]
    off = (ratios - ratios.clip(*_CLASS_RANGES.T)) * melody.has_rhythm / slack.length
    fits = (1 + off**2 / _TAIL) ** -((_TAIL + 1) / 2)
    rhythms = (fits[:, 0, :, None] * fits[:, 1, None]).reshape(len(notes), _RHYTHMS)
    return np.column_stack((notes[:, 0], odds, pitches[notes], rhythms)), len(pitches)


def _likeliest_runs(pitches: NDArray, extra_odds: NDArray) -> tuple[NDArray, NDArray]:
    """The odds and the ``[runs, 4]`` notes of a few runs from each note. They may leave notes out."""
    firsts, padded = np.arange(len(pitches))[:, None, None], np.r_[pitches, np.full(_WIDEST_RUN, np.nan)]
    notes, between = firsts + _RUN_SHAPES, (firsts + np.arange(_WIDEST_RUN)).clip(max=len(pitches) - 1)
    goes_back = np.abs(padded[between] - padded[firsts + _LATEST_KEPT]) < 2 * _SAME_PITCH
    odds = np.where(_IS_LEFT_OUT, np.maximum(extra_odds[between], goes_back * _RETURN_ODDS), 1).prod(2)
    odds *= np.isfinite(padded[notes]).all(2)
    best = firsts[:, 0], np.argsort(-odds, 1, kind="stable")[:, :_RUNS_FROM_A_NOTE]
    return odds[best][odds[best] > _LEAST_ODDS], notes[best][odds[best] > _LEAST_ODDS]


def promising_rows(runs: Runs, readings: NDArray, notes: int, slack: Slack, windows: int, postings: int) -> NDArray:
    """``[stretches, 2]`` rows, apart and in order, that cover the best ``windows``. So many ``postings`` are read."""
    voters, cells, votes = _votes(runs.edges, readings, slack.pitch)
    order = np.argsort(-votes, kind="stable")
    order = order[: 1 + np.cumsum((runs.edges[cells + 1] - runs.edges[cells])[order]).searchsorted(postings)]
    order = order[np.argsort(voters[order], kind="stable")]
    firsts = _best_bins(runs, voters[order], cells[order], votes[order], windows) * _DIAGONALS - _MOST_RUNS
    lows, highs = firsts - _DIAGONALS - _MARGIN + 1, firsts + _DIAGONALS + notes + _MARGIN - 1
    begins = np.r_[True, lows[1:] > highs[:-1]][: len(lows)]
    spans = np.column_stack((lows[begins], highs[np.roll(begins, -1)]))
    return runs.changes[spans.clip(0, len(runs.changes) - 1)].astype(np.int64)


@kernel(fastmath=True)
def _votes(edges: NDArray, readings: NDArray, spread: float) -> tuple[NDArray, NDArray, NDArray]:
    """A row for each note of the query and each cell that it favours: the note, the cell and its vote."""
    side, likelihoods, found = 2 * _REACH + 1, np.zeros((CELLS // _RHYTHMS, _RHYTHMS)), [(0, 0, 0)][:0]
    is_used, errors = np.zeros(len(likelihoods), np.bool_), np.zeros(_NOTES)
    for at, reading in enumerate(readings):
        pitches, rhythms = reading[2 : 2 + _NOTES], reading[2 + _NOTES :]
        for choice in range(side ** (_NOTES - 1)):
            shape, total, squares = 0, 0.0, 0.0
            for note in range(1, _NOTES):
                sung = pitches[note] - pitches[note - 1]
                interval, choice = round(sung) + choice % side - _REACH, choice // side
                shape, errors[note] = (
                    shape * _PITCH_CLASSES + interval % _PITCH_CLASSES,
                    errors[note - 1] + sung - interval,
                )
                total, squares = total + errors[note], squares + errors[note] ** 2
            # The key is free, so only the errors' scatter counts.
            fit = reading[1] / (1 + (squares - total**2 / _NOTES) / spread**2 / _TAIL) ** 3.5
            is_used[shape] = True
            for rhythm in range(_RHYTHMS):
                likelihoods[shape, rhythm] += fit * rhythms[rhythm]
        if at + 1 == len(readings) or readings[at + 1, 0] != reading[0]:
            _cast(found, int(reading[0]), likelihoods, np.flatnonzero(is_used), edges)
            is_used[:] = False
    table = np.array(found).reshape(-1, 3)
    return table[:, 0], table[:, 1], table[:, 2].astype(np.int16)


@kernel(fastmath=True)
def _cast(found: list[tuple[int, int, int]], voter: int, likelihoods: NDArray, shapes: NDArray, edges: NDArray) -> None:
    """Add the votes of one note, and clear its ``likelihoods``."""
    usual = 1e-9
    for shape in shapes:
        for rhythm in range(_RHYTHMS):
            cell = shape * _RHYTHMS + rhythm
            usual += likelihoods[shape, rhythm] * (edges[cell + 1] - edges[cell]) / edges[-1]
    for shape in shapes:
        for rhythm in range(_RHYTHMS):
            cell, odds = shape * _RHYTHMS + rhythm, likelihoods[shape, rhythm] / usual
            if odds > 1 and edges[cell + 1] > edges[cell]:
                found.append((voter, cell, round(math.log1p(odds) / _VOTE_UNIT)))
            likelihoods[shape, rhythm] = 0


@kernel()
def _best_bins(runs: Runs, voters: NDArray, cells: NDArray, votes: NDArray, most: int) -> NDArray:
    """About the ``most`` best, in order. A note's votes must come together, the greatest first: it counts in a bin.

    A bin holds the diagonals of its neighbour too, since a missing or an extra note leads from one to the next.
    """
    bins = np.zeros((len(runs.changes) + _MOST_RUNS) // _DIAGONALS + 2, np.uint32)  # a total, and the latest voter
    for at, cell in enumerate(cells):
        stamp, vote, offset = np.uint32(voters[at] + 1), np.uint32(votes[at]) << 8, _MOST_RUNS - voters[at]
        for posting in runs.postings[runs.edges[cell] : runs.edges[cell + 1]]:
            own = np.uint64(posting + offset) // np.uint64(_DIAGONALS)
            for where in (own, own + np.uint64(1)):
                held = bins[where]
                bins[where] = held if held & 255 == stamp else (held & ~np.uint32(255)) + vote + stamp
    sample = bins[:: max(1, most // _SAMPLED) | 1] >> 8  # sorting all would take longer than the voting
    rank = max(0, len(sample) - 1 - len(sample) * most // len(bins))
    return np.flatnonzero(bins >= np.uint32(max(1, np.sort(sample)[rank])) << 8)
