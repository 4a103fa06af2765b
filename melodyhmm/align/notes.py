"""A melody and a collection's notes as the two sequences that the drift recursion aligns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align import unrolling
from melodyhmm.align.drift.sequences import QueryNotes, Reference, Tolerances
from melodyhmm.errors import require_number
from melodyhmm.io.voices import Voice
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel

_STRIDES = 3
_LONGEST_GAP_SECONDS = 10.0
SHORTEST_GAP_SECONDS = 0.02
_UNKNOWN_TEMPO_SLACK = 0.25


@dataclass(frozen=True)
class Accuracy:
    """How exact a kind of query is; by default, a written one. A perfect note earns 1, which is every cost's unit."""

    pitch_error: float = 2.0  # semitones that cost 1
    wrong_pitch: float = 1.3  # the most that a pitch can cost
    key_drift: float = 0.0
    length_error: float = 1.0  # the log ratio that costs 1
    wrong_length: float = 0.6
    tempo_drift: float = 0.1
    tempo_error: float = 1.5  # the log ratio to the written tempo that costs 1
    extra_note: float = 0.1  # in the query
    missing_note: float = 0.2
    weight_exponent: float = 0.0  # long notes earn more, by their length to this power
    merge_repeated: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "merge_repeated":
                require_number(f"model's {name}", value, 0.01 * name.endswith("_error"), 100)

    def rewards(self, seconds: NDArray) -> NDArray:
        """What notes of these lengths earn."""
        return (seconds / max(np.median(seconds), 1e-6)).clip(0.25, 3) ** self.weight_exponent

    def tolerances(self, has_tempo: bool = True, has_rhythm: bool = True) -> Tolerances:
        first_weight = has_rhythm / self.tempo_error**2 * (1 if has_tempo else _UNKNOWN_TEMPO_SLACK)
        of_pitch = (self.pitch_error**-2, self.wrong_pitch, self.key_drift)
        return Tolerances(
            *of_pitch, has_rhythm / self.length_error**2, self.wrong_length, self.tempo_drift, first_weight
        )


WRITTEN = Accuracy()
HEARD = Accuracy(
    wrong_pitch=1.5,
    key_drift=0.2,
    length_error=0.9,
    wrong_length=1.4,
    tempo_drift=0.2,
    tempo_error=1.2,
    extra_note=0.3,
    missing_note=0.3,
    weight_exponent=0.3,
    merge_repeated=True,
)


class NoteLine(NamedTuple):
    """The notes of many parts, end to end. No path leads from one part to the next."""

    parts: NDArray  # of each note
    edges: NDArray  # the first note of each part or stretch, and the end
    notes: Voice
    reference: Reference
    inner: NDArray  # whether each note is of an inner line


def line_of(
    numbers: NDArray,
    stretches: NDArray,
    notes: Voice,
    accuracy: Accuracy,
    steps_heard: int,
    inner: NDArray | None = None,
) -> NoteLine:
    """Each note has the number of its part, and that of its stretch, which no path leaves either. Both only rise."""
    (starts, ends, pitches), pieces = notes, numbers + stretches
    inner = np.zeros(len(numbers), bool) if inner is None else inner
    if accuracy.merge_repeated and len(numbers):
        new = np.flatnonzero(np.r_[True, (np.diff(pitches) != 0) | (np.diff(pieces) != 0)])
        ends = ends[np.r_[new[1:], len(ends)] - 1]
        numbers, pieces, starts, pitches, inner = (column[new] for column in (numbers, pieces, starts, pitches, inner))
    gaps, skip_costs = _gaps(starts, pieces, float(accuracy.missing_note))
    log_gaps = np.log(gaps, out=gaps).astype(np.float32)
    reference = Reference(_on_steps(pitches, steps_heard), log_gaps, skip_costs)
    edges = np.flatnonzero(np.diff(pieces, prepend=-1, append=-1))
    return NoteLine(numbers, edges, Voice(starts, ends, pitches), reference, inner)


@kernel()
def _gaps(starts: NDArray, pieces: NDArray, missing_note: float) -> tuple[NDArray, NDArray]:
    """The seconds since the note at each stride back, and the cost of that stride."""
    gaps, costs = np.ones((_STRIDES, len(starts))), np.zeros((_STRIDES, len(starts)), np.float32)
    for stride in range(1, _STRIDES + 1):
        for note in range(stride, len(starts)):
            gap = starts[note] - starts[note - stride]
            allowed = pieces[note] == pieces[note - stride] and gap < _LONGEST_GAP_SECONDS * stride
            gaps[stride - 1, note] = max(gap, SHORTEST_GAP_SECONDS)
            costs[stride - 1, note] = (stride - 1) * missing_note if allowed else np.inf
    return gaps, costs


def _on_steps(pitches: NDArray, steps_an_octave: int) -> NDArray:
    """With quarter tones or finer, pitches stay as they are."""
    step = 12 / steps_an_octave
    return (np.floor(pitches / step + 0.5) * step if steps_an_octave < 24 else pitches).astype(np.float32)


class NotePattern:
    """A melody as a ``QueryNotes``, with a node for each pitch of each note."""

    def __init__(self, melody: Melody, accuracy: Accuracy, steps_heard: int) -> None:
        self.has_tempo, pace, melody = melody.has_tempo, melody.pace, melody.legato(accuracy.merge_repeated)
        graph = unrolling.unroll(melody)
        seconds = np.array([melody.notes[note].seconds for note in graph.notes]) * pace
        rewards = accuracy.rewards(seconds)
        nodes = [(step, pitch) for step, note in enumerate(graph.notes) for pitch in melody.notes[note].pitches]
        steps, pitches = (np.array(column) for column in zip(*nodes, strict=True))
        moves = sorted(
            (target, origin, stride, math.log(max(gap, SHORTEST_GAP_SECONDS)), skipped * accuracy.extra_note)
            for first, last, gap, skipped in _jumps(graph, seconds, rewards)
            for origin in np.flatnonzero(steps == first)
            for target in np.flatnonzero(steps == last)
            for stride in range(1, (_STRIDES if not skipped else 2) + 1)
        )
        table = np.array(moves, float).reshape(-1, 5).T.copy()
        self.pattern = QueryNotes(
            pitches.astype(np.float32) if melody.heard else _on_steps(pitches, steps_heard),
            rewards[steps].astype(np.float32),
            *table[:3].astype(np.int64),
            *table[3:].astype(np.float32),
        )
        self.seconds, self.most_notes, self.span = seconds[steps], len(graph.notes), _STRIDES * len(graph.notes)
        written = np.cumsum([0, *(note.seconds for note in melody.notes)])
        self.spans = np.column_stack((written[:-1], written[1:]))[np.array(graph.notes)[steps]]
        self.full_score = float(rewards[1:][~np.array(graph.extra[1:])].sum())
        self.tolerances = accuracy.tolerances(self.has_tempo, melody.has_rhythm)


def stretch_as_pattern(reference: Reference, first: int, last: int, rewards: NDArray, accuracy: Accuracy) -> QueryNotes:
    """As ``NotePattern``, but far quicker, for notes of a line that are to be aligned with the line itself."""
    targets, backs, strides = _plain_moves(last - first)
    costs = ((backs - 1) * accuracy.extra_note).astype(np.float32)
    log_gaps = reference.log_gaps[backs - 1, first + targets]
    values, rewards = (np.array(column[first:last], np.float32) for column in (reference.values, rewards))
    return QueryNotes(values, rewards, targets, targets - backs, strides, log_gaps, costs)


@lru_cache(maxsize=256)
def _plain_moves(notes: int) -> tuple[NDArray, ...]:
    """Each move's target, and how far it goes in the pattern and in the reference."""
    steps = [
        (back, stride) for back in range(1, _STRIDES + 1) for stride in range(1, (_STRIDES if back == 1 else 2) + 1)
    ]
    moves = [(target, back, stride) for target in range(notes) for back, stride in steps if back <= target]
    return tuple(np.array(moves, np.int64).reshape(-1, 3).T.copy())


def _jumps(graph: unrolling.Unrolled, seconds: NDArray, rewards: NDArray) -> Iterator[tuple[int, int, float, float]]:
    """From a step, to a step, the written time between, and the worth of the notes skipped: at most two."""
    following: dict[int, list[int]] = {}
    for origin, target in graph.edges:
        if origin >= 0 and target >= 0:
            following.setdefault(origin, []).append(target)
    for origin in following:
        reached, frontier = set(), [(origin, 0.0, 0.0)]
        for _ in range(_STRIDES):
            frontier, previous = [], frontier
            for step, gap, skipped in previous:
                for target in following.get(step, ()):
                    if target not in reached:
                        reached.add(target)
                        yield origin, target, gap + seconds[step], skipped
                        frontier.append((target, gap + seconds[step], skipped + rewards[target]))
