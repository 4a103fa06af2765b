"""Turn a melody into the states of a variable duration HMM, by rules I to IV, VI and VII of the spotting paper.

The model reads *symbols*: the change of pitch from each frame to the next, in steps from ``-G`` to ``G``. A *Z-state*
is a held note, which emits zeros. An *S-state* is the move to a note, which emits its interval. B is the table of the
chances that each state emits each symbol. A *way* is a transition that a performance may take, from one note or state
to another.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.vdhmm.notes import S_STATE, Z_STATE, Weights
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.melody import Melody

BEFORE_THE_START = -1  # the origin, in ``Melody.successors``, of the ways into a melody


class State(NamedTuple):
    """The Z-state of note number ``note`` or, if it has ``intervals`` (in steps), the S-state that leads to it."""

    note: int
    pitch: float  # the note's, as a MIDI number
    intervals: tuple[int, ...] = ()


class IntervalGraph(NamedTuple):
    """A melody's states in left-to-right order, and the ways into, between and out of them.

    The three tables are keyed by the states' numbers, and give how many optional notes each way skips.
    """

    states: list[State]
    entries: dict[int, int]
    edges: dict[tuple[int, int], int]
    exits: dict[int, int]

    @property
    def kinds(self) -> Tensor:
        """``S_STATE`` or ``Z_STATE`` for each state, ``[states]``."""
        return torch.tensor([S_STATE if state.intervals else Z_STATE for state in self.states])

    def weights(self, emissions: Tensor, skip_cost: float) -> Weights:
        """Return the graph's log weights, in which each way costs ``skip_cost`` nats for each note that it skips."""
        count = len(self.states)
        return Weights(
            initial=_log_table((count,), self.entries, skip_cost),
            transitions=_log_table((count, count), self.edges, skip_cost),
            emissions=emissions,
            final=_log_table((count,), self.exits, skip_cost),
        )


def _log_table(shape: tuple[int, ...], skips: dict, skip_cost: float) -> Tensor:
    """Make a table of log weights that are ``-inf``, except in the cells that are keys of ``skips``.

    Each of those has ``-skip_cost`` times its value in ``skips``, which is a number of skipped notes.
    """
    table = np.full(shape, -math.inf, np.float32)
    for cell, skipped in skips.items():
        table[cell] = -skip_cost * skipped if skipped else 0  # the cost may be infinite
    return torch.from_numpy(table)


def build_graph(
    melody: Melody, frontend: Quantiser, shared_s_states: bool, successors: Sequence[tuple[int, int, int]] = ()
) -> IntervalGraph:
    """Make a Z-state for each note of a melody, and join the notes that can follow one another by S-states.

    Args:
        melody: a legato melody, with no rests and no repeated pitches.
        frontend: says how many steps an interval has.
        shared_s_states: the paper gives each note one S-state, which may emit the interval from any note that can come
            before. Otherwise each pair of pitches has its own, and only consistent intervals follow one another.
        successors: the ways from note to note, in the form of ``Melody.successors``; by default the melody's own.
    """
    builder = _GraphBuilder(melody, frontend, shared_s_states, successors or melody.successors())
    for number, note in enumerate(melody.notes):
        for pitch in note.pitches:
            builder.add_ways_from(number, pitch)
    return builder.graph()


@dataclass
class _Move:
    """An S-state while the graph is being built."""

    target: State  # the Z-state that it leads to
    intervals: set[int] = field(default_factory=set)
    sources: dict[State, int] = field(default_factory=dict)  # the Z-states before it, and the notes skipped from each


class _GraphBuilder:
    """Gather a melody's moves and exits, one note at a time. The arguments are those of ``build_graph``."""

    def __init__(
        self, melody: Melody, frontend: Quantiser, shared_s_states: bool, successors: Sequence[tuple[int, int, int]]
    ) -> None:
        self.notes = melody.notes
        self.shared_s_states = shared_s_states
        written = [pitch for note in melody.notes for pitch in note.pitches]
        self.step_of = dict(zip(written, frontend.snap(np.array(written)).tolist(), strict=True))

        self.ways: dict[int, list[tuple[int, int]]] = {}  # from each note: the next note, and how many are skipped
        for origin, target, skipped in successors:
            self.ways.setdefault(origin, []).append((target, skipped))

        self.moves: dict[tuple[State, int | None], _Move] = {}  # by target and, unless they are shared, by interval
        self.exits: dict[State, int] = {}

    def z_state(self, note: int, pitch: float) -> State:
        """Return the Z-state of a note at one of its pitches. With shared S-states, all its pitches share one."""
        return State(note, self.notes[note].pitches[0] if self.shared_s_states else pitch)

    def add_ways_from(self, origin: int, pitch: float) -> None:
        """Add the moves and the exit that can follow note ``origin``, when it is played at ``pitch``."""
        source = self.z_state(origin, pitch)
        for target, skipped in self._audible_ways(origin, pitch):
            if target == len(self.notes):
                self.exits.setdefault(source, skipped)
                continue
            for reached in self.notes[target].pitches:
                interval = self.step_of[reached] - self.step_of[pitch]
                if interval != 0:
                    self._add_move(source, self.z_state(target, reached), interval, skipped)

    def _audible_ways(self, origin: int, pitch: float) -> Iterator[tuple[int, int]]:
        """Yield each note that can be heard next after ``origin``, or the melody's end, with the notes skipped.

        The same pitch again cannot be heard, so the ways go on past any note that may have it.
        """
        ways = list(self.ways[origin])
        passed: set[int] = set()
        for target, skipped in ways:  # the list grows as the loop goes
            yield target, skipped
            if target == len(self.notes) or target in passed:
                continue
            if any(self.step_of[reached] == self.step_of[pitch] for reached in self.notes[target].pitches):
                passed.add(target)
                ways += [(later, skipped + more) for later, more in self.ways[target]]

    def _add_move(self, source: State, target: State, interval: int, skipped: int) -> None:
        """Join two Z-states by an S-state that can emit ``interval``. Of several ways between them, the first holds."""
        key = (target, None if self.shared_s_states else interval)
        if key not in self.moves:
            self.moves[key] = _Move(target)
        self.moves[key].intervals.add(interval)
        self.moves[key].sources.setdefault(source, skipped)

    def graph(self) -> IntervalGraph:
        """Make a state of each move, put all the states in order, and number them."""
        entries: dict[State, int] = {}
        for note, skipped in self.ways[BEFORE_THE_START]:
            for pitch in self.notes[note].pitches:
                entries[self.z_state(note, pitch)] = skipped

        edges: dict[tuple[State, State], int] = {}
        for move in self.moves.values():
            s_state = move.target._replace(intervals=tuple(sorted(move.intervals)))
            for source, skipped in move.sources.items():
                edges[source, s_state] = skipped
            edges[s_state, move.target] = 0

        states = sorted({*entries, *self.exits}.union(*edges), key=_left_to_right)
        number_of = {state: number for number, state in enumerate(states)}
        return IntervalGraph(
            states=states,
            entries={number_of[state]: skipped for state, skipped in entries.items()},
            edges={(number_of[origin], number_of[target]): skipped for (origin, target), skipped in edges.items()},
            exits={number_of[state]: skipped for state, skipped in self.exits.items()},
        )


def _left_to_right(state: State) -> tuple[int, bool, State]:
    """Return the key that sorts states by note, with a note's S-states before its Z-states."""
    is_z_state = not state.intervals
    return state.note, is_z_state, state


@dataclass(frozen=True)
class IntervalErrors:
    """How likely an S-state is to emit another interval than its own, relative to its own. The paper's are all zero."""

    one_step: float = 0.0
    two_steps: float = 0.0
    octave: float = 0.0
    other: float = 0.0  # the least weight of any interval

    def emissions(self, intervals: Sequence[Sequence[int]], frontend: Quantiser) -> Tensor:
        """Make the matrix B, as ``[states, 2 G + 1]`` log probabilities, from each state's ``intervals`` in steps.

        A state with no intervals emits only zeros.
        """
        widest = frontend.widest_interval
        table = np.zeros((len(intervals), 2 * widest + 1))
        for state, own_intervals in enumerate(intervals):
            if own_intervals:
                table[state] = self._probabilities(own_intervals, frontend)
            else:
                table[state, widest] = 1
        return torch.from_numpy(table).log().float()

    def _probabilities(self, intervals: Sequence[int], frontend: Quantiser) -> NDArray:
        """Compute one S-state's row of B: the probability of each symbol, given the ``intervals`` that it stands for.

        A symbol weighs 1 if it is one of them, and otherwise as much as the likeliest error that turns one into it.
        """
        widest = frontend.widest_interval
        symbols = np.arange(-widest, widest + 1)
        errors = np.abs(symbols[:, None] - np.clip(intervals, -widest, widest))
        cases = [errors == 0, errors == 1, errors == 2, errors == frontend.steps_per_octave]
        by_interval = np.select(cases, [1.0, self.one_step, self.two_steps, self.octave], 0.0)
        weights = np.maximum(by_interval.max(1), self.other)
        return weights / weights.sum()
