"""Turn a melody and a collection's notes into the two sequences that the drift recursion aligns.

The melody becomes the *pattern*, whose *nodes* are its notes, with one for each pitch where there is a choice. The
collection becomes the *reference*: a *line* of all its parts' notes, end to end. A path pairs nodes with the line's
notes. A *move* leads from one pair to the next, and its *stride* is how many of the line's notes it advances by. A
*step* is a note of the melody once its repeats are written out, as ``unrolling`` does.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align import unrolling
from melodyhmm.align.drift.sequences import QueryNotes, Reference, Tolerances
from melodyhmm.errors import require_number
from melodyhmm.io.voices import Voice
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel

SHORTEST_GAP_SECONDS = 0.02  # a shorter time between onsets counts as this, so that its log is bounded
_LONGEST_GAP_SECONDS = 10.0  # no move spans more than this for each note that it advances by
LONGEST_STRIDE = 3  # the most notes that a move may advance by, in either sequence
_LONGEST_STRIDE_WITH_SKIP = 2  # the longest stride of a move that skips notes of the query too
_UNKNOWN_TEMPO_SHARE = 0.25  # a melody whose tempo is only a guess pays this share of the cost of leaving it
_QUARTER_TONES = 24  # the quarter tones in an octave


@dataclass(frozen=True)
class Accuracy:
    """How exact a kind of query is. The defaults are for a written one.

    A perfect note of the usual length earns 1, which is the unit of every cost. Ratios are taken as natural logs.

    Attributes:
        pitch_error: The error in semitones that costs 1. Costs grow as the square of the error.
        wrong_pitch: The most that a pitch can cost.
        key_drift: The least share of each error of pitch by which the estimate of the key moves.
        length_error: The error in the log of a note's length that costs 1.
        wrong_length: The most that a length can cost.
        tempo_drift: The least share of each error of length by which the estimate of the tempo moves.
        tempo_error: The log ratio of the first note's tempo to the written one that costs 1.
        extra_note: The cost of a note of the query that the collection lacks.
        missing_note: The cost of a note of the collection that the query lacks.
        weight_exponent: A note earns its length, over the usual one, to this power.
        merge_repeated: Whether successive notes of one pitch count as one, as they often sound.
    """

    pitch_error: float = 2.0
    wrong_pitch: float = 1.3
    key_drift: float = 0.0
    length_error: float = 1.0
    wrong_length: float = 0.6
    tempo_drift: float = 0.1
    tempo_error: float = 1.5
    extra_note: float = 0.1
    missing_note: float = 0.2
    weight_exponent: float = 0.0
    merge_repeated: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "merge_repeated":
                least = 0.01 if name.endswith("_error") else 0.0  # errors are divisors
                require_number(f"model's {name}", value, least, 100)

    def rewards(self, seconds: NDArray) -> NDArray:
        """Compute what each of a melody's notes earns if it is matched, from the notes' lengths in seconds.

        That is its length over the median one, kept between a quarter and 3, to the power ``weight_exponent``.
        """
        usual_seconds = max(np.median(seconds), 1e-6)
        return (seconds / usual_seconds).clip(0.25, 3) ** self.weight_exponent

    def tolerances(self, has_tempo: bool = True, has_rhythm: bool = True) -> Tolerances:
        """Convert these settings to the recursion's own. For a melody with no rhythm, errors of time cost nothing."""
        time_weight = 1 / self.length_error**2 if has_rhythm else 0.0
        first_time_weight = 1 / self.tempo_error**2 if has_rhythm else 0.0
        if not has_tempo:
            first_time_weight *= _UNKNOWN_TEMPO_SHARE
        return Tolerances(
            value_weight=self.pitch_error**-2,
            value_cap=self.wrong_pitch,
            value_follow=self.key_drift,
            time_weight=time_weight,
            time_cap=self.wrong_length,
            time_follow=self.tempo_drift,
            first_time_weight=first_time_weight,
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
    """The notes of many parts, end to end. No path leads from one part, or one stretch of a part, to the next."""

    parts: NDArray  # [notes], the number of each note's part
    edges: NDArray  # the first note of each part or stretch, and then the number of notes
    notes: Voice
    reference: Reference  # the same notes, as the recursion takes them
    inner: NDArray  # [notes], whether each note is of an inner line, and not of a leading voice


def line_of(
    numbers: NDArray,
    stretches: NDArray,
    notes: Voice,
    accuracy: Accuracy,
    steps_heard: int,
    inner: NDArray | None = None,
) -> NoteLine:
    """Prepare the notes of many parts to be searched as one line.

    Args:
        numbers: ``[notes]``. The number of each note's part. These must not decrease.
        stretches: ``[notes]``. The number of the excerpt that each note is in, where only excerpts of a part are
            searched. These must not decrease either. No path leaves a part or an excerpt.
        notes: The notes of all the parts, end to end.
        accuracy: Says whether to merge repeated notes, and what skipping a note costs.
        steps_heard: The steps in an octave, to which pitches are rounded if there are fewer than 24.
        inner: ``[notes]``. Whether each note is of an inner line. By default none is.
    """
    starts, ends, pitches = notes
    sections = numbers + stretches  # this changes wherever either of them does
    if inner is None:
        inner = np.zeros(len(numbers), bool)
    if accuracy.merge_repeated and len(numbers):
        differs = (np.diff(pitches) != 0) | (np.diff(sections) != 0)
        firsts = np.flatnonzero(np.r_[True, differs])  # the first note of each run of one pitch
        lasts = np.r_[firsts[1:], len(ends)] - 1
        starts = starts[firsts]
        ends = ends[lasts]
        pitches = pitches[firsts]
        numbers = numbers[firsts]
        sections = sections[firsts]
        inner = inner[firsts]

    gaps, skip_costs = _gaps(starts, sections, float(accuracy.missing_note))
    log_gaps = np.log(gaps, out=gaps).astype(np.float32)
    reference = Reference(_rounded_to_steps(pitches, steps_heard), log_gaps, skip_costs)
    edges = np.flatnonzero(np.diff(sections, prepend=-1, append=-1))
    return NoteLine(numbers, edges, Voice(starts, ends, pitches), reference, inner)


@kernel()
def _gaps(starts: NDArray, sections: NDArray, missing_note: float) -> tuple[NDArray, NDArray]:
    """Find the seconds to each note from the one that is 1, 2, ... places back, and the cost of such a stride.

    Args:
        starts: ``[notes]`` seconds.
        sections: ``[notes]``. A number that changes wherever a path may not go on.
        missing_note: The cost of each note that a stride passes over.

    Returns:
        The seconds and the costs, both ``[strides, notes]``. A stride out of a section, or over a long pause, has an
        infinite cost.
    """
    gaps = np.ones((LONGEST_STRIDE, len(starts)))
    costs = np.zeros((LONGEST_STRIDE, len(starts)), np.float32)
    for stride in range(1, LONGEST_STRIDE + 1):
        for note in range(stride, len(starts)):
            gap = starts[note] - starts[note - stride]
            is_allowed = sections[note] == sections[note - stride] and gap < _LONGEST_GAP_SECONDS * stride
            gaps[stride - 1, note] = max(gap, SHORTEST_GAP_SECONDS)
            costs[stride - 1, note] = (stride - 1) * missing_note if is_allowed else np.inf
    return gaps, costs


def _rounded_to_steps(pitches: NDArray, steps_an_octave: int) -> NDArray:
    """Round pitches to equal steps of the octave, as float32. With quarter tones or finer, they are not rounded."""
    if steps_an_octave >= _QUARTER_TONES:
        return pitches.astype(np.float32)
    step = 12 / steps_an_octave
    return (np.floor(pitches / step + 0.5) * step).astype(np.float32)


class NotePattern:
    """A melody as the drift recursion takes it, with a node for each pitch of each step of the unrolled melody.

    Attributes:
        pattern: The nodes and their moves.
        tolerances: What this melody's errors cost.
        has_tempo: Whether the melody's tempo is known.
        seconds: ``[nodes]``. The length of each node's note, at the melody's most likely tempo.
        spans: ``[nodes, 2]``. The start and end of each node's note, in seconds as written.
        most_notes: The most pairs that a path can have.
        span: The most notes of the collection that a path can span.
        full_score: What a perfect path through the required notes earns.
    """

    def __init__(self, melody: Melody, accuracy: Accuracy, steps_heard: int) -> None:
        """Build the pattern. A written melody's pitches are rounded to ``steps_heard``, as ``line_of`` rounds them."""
        pace = melody.pace  # this is read before rests lengthen the notes
        melody = melody.legato(accuracy.merge_repeated)
        graph = unrolling.unroll(melody)
        step_seconds = np.array([melody.notes[note].seconds for note in graph.notes]) * pace
        step_rewards = accuracy.rewards(step_seconds)

        node_steps = []
        node_pitches = []
        for step, note in enumerate(graph.notes):
            for pitch in melody.notes[note].pitches:
                node_steps.append(step)
                node_pitches.append(pitch)
        steps = np.array(node_steps)
        pitches = np.array(node_pitches)

        moves = _moves(_jumps(graph, step_seconds, step_rewards), node_steps, accuracy.extra_note)
        targets, origins, strides = moves[:3].astype(np.int64)
        log_gaps, costs = moves[3:].astype(np.float32)
        values = pitches.astype(np.float32) if melody.heard else _rounded_to_steps(pitches, steps_heard)
        rewards = step_rewards[steps].astype(np.float32)
        self.pattern = QueryNotes(values, rewards, targets, origins, strides, log_gaps, costs)
        self.tolerances = accuracy.tolerances(melody.has_tempo, melody.has_rhythm)
        self.has_tempo = melody.has_tempo
        self.seconds = step_seconds[steps]

        onsets = np.cumsum([0, *(note.seconds for note in melody.notes)])
        node_notes = np.array(graph.notes)[steps]
        self.spans = np.column_stack((onsets[node_notes], onsets[node_notes + 1]))
        self.most_notes = len(graph.notes)
        self.span = LONGEST_STRIDE * len(graph.notes)
        # A path's first pair earns nothing, since it only sets the key.
        is_required = ~np.array(graph.extra[1:])
        self.full_score = float(step_rewards[1:][is_required].sum())


class _Jump(NamedTuple):
    """A way from one step of an unrolled melody to a later one."""

    origin: int
    target: int
    seconds: float  # from the origin's onset to the target's
    skipped_reward: float  # the sum of the rewards of the steps between them


def _jumps(graph: unrolling.Unrolled, seconds: NDArray, rewards: NDArray) -> Iterator[_Jump]:
    """Yield the jumps from each step to those that are up to ``LONGEST_STRIDE`` edges on, each by its fewest edges.

    ``seconds`` and ``rewards`` have an item for each step.
    """
    successors: dict[int, list[int]] = {}
    for origin, target in graph.edges:
        if origin != unrolling.START and target != unrolling.END:
            successors.setdefault(origin, []).append(target)

    for origin in successors:
        reached = set()
        frontier = [(origin, 0.0, 0.0)]  # a step, the seconds to it, and the reward that is lost by going beyond it
        for _ in range(LONGEST_STRIDE):
            next_frontier = []
            for step, elapsed, skipped in frontier:
                for target in successors.get(step, ()):
                    if target not in reached:
                        reached.add(target)
                        gap = elapsed + seconds[step]
                        yield _Jump(origin, target, gap, skipped)
                        next_frontier.append((target, gap, skipped + rewards[target]))
            frontier = next_frontier


def _moves(jumps: Iterator[_Jump], node_steps: list[int], extra_note: float) -> NDArray:
    """Make a move for each jump, each pair of its two steps' nodes, and each stride through the collection.

    Args:
        jumps: The ways from step to step.
        node_steps: The step that each node belongs to.
        extra_note: What a move pays for each unit of reward that it skips.

    Returns:
        ``[5, moves]``. Its rows are the moves' targets, origins, strides, log gaps and costs, sorted in that order.
    """
    nodes_of_step: dict[int, list[int]] = {}
    for node, step in enumerate(node_steps):
        nodes_of_step.setdefault(step, []).append(node)

    moves = []
    for jump in jumps:
        log_gap = math.log(max(jump.seconds, SHORTEST_GAP_SECONDS))
        cost = jump.skipped_reward * extra_note
        strides = _strides(skips_notes=jump.skipped_reward != 0)
        for origin, target, stride in product(nodes_of_step[jump.origin], nodes_of_step[jump.target], strides):
            moves.append((target, origin, stride, log_gap, cost))
    return np.array(sorted(moves), float).reshape(-1, 5).T.copy()


def _strides(skips_notes: bool) -> range:
    """List how far a move may advance in the collection, given whether it skips notes of the query."""
    longest = _LONGEST_STRIDE_WITH_SKIP if skips_notes else LONGEST_STRIDE
    return range(1, longest + 1)


def stretch_as_pattern(reference: Reference, first: int, last: int, rewards: NDArray, accuracy: Accuracy) -> QueryNotes:
    """Make a pattern of a stretch of a line's own notes, so as to align them with the line itself.

    Such notes have no repeats or choices, so this is far quicker than ``NotePattern``.

    Args:
        reference: The line.
        first: The stretch's first note.
        last: The note after its last.
        rewards: ``[notes]``. What each note of the whole line earns if it is matched.
        accuracy: Says what skipping a note of the pattern costs.
    """
    targets, nodes_back, strides = _plain_moves(last - first)
    return QueryNotes(
        values=np.array(reference.values[first:last], np.float32),
        rewards=np.array(rewards[first:last], np.float32),
        targets=targets,
        origins=targets - nodes_back,
        strides=strides,
        log_gaps=reference.log_gaps[nodes_back - 1, first + targets],
        costs=((nodes_back - 1) * accuracy.extra_note).astype(np.float32),
    )


@lru_cache(maxsize=256)
def _plain_moves(notes: int) -> tuple[NDArray, ...]:
    """List the moves of a pattern of so many notes that has no repeats or choices.

    Returns:
        Three ``[moves]`` arrays: each move's target, the nodes back from there to its origin, and its stride.
    """
    moves = []
    for target in range(notes):
        for nodes_back in range(1, min(target, LONGEST_STRIDE) + 1):
            for stride in _strides(skips_notes=nodes_back > 1):
                moves.append((target, nodes_back, stride))
    return tuple(np.array(moves, np.int64).reshape(-1, 3).T.copy())
