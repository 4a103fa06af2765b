"""A played line as someone might write it down, or remember it: the queries of made mixes."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.io.voices import Voice, melody_of
from melodyhmm.melody import Melody

_MOST_HELD = 0.2  # the greatest share of its notes that a free performance holds
_HELD_OCTAVES = (0.4, 1.5)  # the range of how much longer than written such a note is
_SHORTEST_DIVIDED = 0.4  # seconds; a score may have several notes where a performer sings one as long as this
_MOST_DIVIDED = 0.8  # the greatest share of those that it does divide
_GRACE_SECONDS = (0.08, 0.25)  # the range of lengths of a written ornament


def written_down(rng: Generator, name: str, played: Voice, sung: bool, free: bool = False) -> Melody:
    """Write a line down in another key and tempo.

    Singers keep to a score less well than players do. A ``free`` performer also holds some notes far beyond it, and
    leaves out some of its repeated notes and its ornaments.
    """
    care = rng.choice(3, p=(0.25, 0.45, 0.3) if sung or free else (0.55, 0.33, 0.12))
    edges = _retimed(rng, np.r_[played.starts, played.ends[-1]], care)
    if free:
        edges = _without_holds(rng, edges)
    pitches, ends = (
        played.pitches + rng.integers(-5, 6),
        np.interp(played.ends, [*played.starts, played.ends[-1]], edges),
    )
    wrong = rng.random(len(pitches)) < (0.0, 0.03, 0.09)[care]
    pitches = pitches + wrong * rng.choice((-3, -2, -1, -1, 1, 1, 2, 3), len(pitches))
    if sung and not free and rng.random() < 0.1:  # a microtonal scale
        pitches = pitches + (rng.choice((-0.4, -0.2, 0, 0, 0, 0.2), 12))[pitches.astype(int) % 12]
    notes, joins_repeats = list[list[float]](), rng.random() < 0.3
    for start, end, pitch in zip(edges[:-1], ends, pitches, strict=True):
        is_left_out = rng.random() < (0.0, 0.04, 0.12)[care] * min(1, 0.25 / (end - start))
        if notes and (is_left_out or (joins_repeats and pitch == notes[-1][2])):
            notes[-1][1] = end
        elif rng.random() < (0.0, 0.02, 0.07)[care] and end - start > 0.25:
            middle = start + (end - start) * rng.choice((0.25, 0.5, 0.75))
            first, second = rng.permutation((pitch, pitch + rng.choice((-2, -1, 0, 0, 1, 2))))
            notes += [[start, middle, first], [middle, end, second]]
        else:
            notes.append([start, end, pitch])
    if free:
        notes = _with_unsung_notes(rng, notes)
    return melody_of(name, Voice(*np.array(notes).T))


def _without_holds(rng: Generator, edges: NDArray) -> NDArray:
    """Shorten some of the longer notes between ``edges``, as if the performer had held them."""
    lengths = np.diff(edges)
    is_held = (rng.random(len(lengths)) < rng.uniform(0, 2 * _MOST_HELD)) & (lengths > np.median(lengths))
    lengths = lengths / 2 ** (is_held * rng.uniform(*_HELD_OCTAVES, len(lengths)))
    return np.r_[0, np.cumsum(lengths)]


def _with_unsung_notes(rng: Generator, notes: list[list[float]]) -> list[list[float]]:
    """Divide some long notes into two of the same pitch, with or without a short neighbour between them.

    Each note is its start, its end and its pitch.
    """
    share = rng.uniform(0, _MOST_DIVIDED)
    written = []
    for start, end, pitch in notes:
        if end - start < _SHORTEST_DIVIDED or rng.random() > share:
            written.append([start, end, pitch])
            continue
        middle = start + (end - start) * rng.uniform(0.3, 0.7)
        written.append([start, middle, pitch])
        if rng.random() < 0.5:
            grace_end = middle + min(rng.uniform(*_GRACE_SECONDS), (end - middle) / 2)
            written.append([middle, grace_end, pitch + rng.choice((-2, -1, 1, 1, 2, 2))])
            middle = grace_end
        written.append([middle, end, pitch])
    return written


def _retimed(rng: Generator, onsets: NDArray, care: int) -> NDArray:
    """The tempo is off and drifts, each onset is early or late, and now and then a note is held."""
    lengths = np.diff(onsets)
    drift = np.cumsum(rng.normal(0, rng.uniform(0, (0.04, 0.08, 0.12)[care]), len(lengths)))
    uneven = rng.normal(0, rng.uniform(0, (0.06, 0.16, 0.35)[care]), len(lengths))
    held = (rng.random(len(lengths)) < (0.01, 0.04, 0.08)[care]) * rng.normal(0, 0.7, len(lengths))
    uneven[-1] += rng.normal(0, 0.15 + 0.2 * care)
    early = np.diff(rng.normal(0, rng.uniform(0.005, (0.02, 0.045, 0.07)[care]), len(onsets)))
    lengths = np.maximum(lengths + early, lengths / 2) * 2 ** (drift - drift.mean() + uneven + held)
    return np.r_[0, np.cumsum(lengths)] * 2 ** rng.normal(0, rng.choice((0.1, 0.35)))
