"""A melody as the Z- and S-states of a VDHMM: rules I to IV, VI and VII of the spotting paper."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from melodyhmm.align.vdhmm.notes import S_STATE, Z_STATE, Weights
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.melody import Melody


class State(NamedTuple):
    """The Z-state of note number ``note`` or, if it has ``intervals`` (in steps), the S-state that leads to it."""

    note: int
    pitch: float
    intervals: tuple[int, ...] = ()


class IntervalGraph(NamedTuple):
    """States in left-to-right order. The three tables give how many optional notes each way skips."""

    states: list[State]
    entries: dict[int, int]
    edges: dict[tuple[int, int], int]
    exits: dict[int, int]

    @property
    def kinds(self) -> Tensor:
        return torch.tensor([S_STATE if state.intervals else Z_STATE for state in self.states])

    def weights(self, emissions: Tensor, skip_cost: float) -> Weights:
        count = len(self.states)
        initial, final = (_log_table((count,), skips, skip_cost) for skips in (self.entries, self.exits))
        return Weights(initial, _log_table((count, count), self.edges, skip_cost), emissions, final)


def build_graph(
    melody: Melody, frontend: Quantiser, shared_s_states: bool, successors: Sequence[tuple[int, int, int]] = ()
) -> IntervalGraph:
    """``melody`` must be legato: no rests, and no repeated pitches. ``successors`` replaces the melody's own.

    The paper gives each note one S-state, which may emit the interval from any note that can come before
    (``shared_s_states``). Otherwise each pair of pitches has its own, and only consistent intervals follow one another.
    """
    written = [pitch for note in melody.notes for pitch in note.pitches]
    step_of = dict(zip(written, frontend.snap(np.array(written)).tolist(), strict=True))
    ways: dict[int, list[tuple[int, int]]] = {}
    for origin, target, skipped in successors or melody.successors():
        ways.setdefault(origin, []).append((target, skipped))

    def z_state(note: int, pitch: float) -> State:
        return State(note, melody.notes[note].pitches[0] if shared_s_states else pitch)

    moves: dict[tuple, tuple[State, set[int], dict[State, int]]] = {}  # by S-state: its Z-state, intervals and sources
    exits: dict[State, int] = {}
    for origin, note in enumerate(melody.notes):
        for pitch in note.pitches:
            source, onward, seen = z_state(origin, pitch), list(ways[origin]), set()
            for target, skipped in onward:
                if target == len(melody.notes):
                    exits.setdefault(source, skipped)
                    continue
                for reached in melody.notes[target].pitches:
                    interval = step_of[reached] - step_of[pitch]
                    if interval == 0 and target not in seen:  # the same pitch again cannot be heard: go on past it
                        seen.add(target)
                        onward += [(later, skipped + more) for later, more in ways[target]]
                    elif interval:
                        key = (target,) if shared_s_states else (target, reached, interval)
                        _, intervals, sources = moves.setdefault(key, (z_state(target, reached), set(), {}))
                        intervals.add(interval)
                        sources.setdefault(source, skipped)

    links: dict[tuple[State, State], int] = {}
    for z, intervals, sources in moves.values():
        s = State(z.note, z.pitch, tuple(sorted(intervals)))
        links |= {(source, s): skipped for source, skipped in sources.items()} | {(s, z): 0}
    entries = {z_state(note, pitch): skipped for note, skipped in ways[-1] for pitch in melody.notes[note].pitches}
    states = sorted(
        {*entries, *exits, *(state for link in links for state in link)}, key=lambda s: (s.note, not s.intervals, s)
    )
    index = {state: number for number, state in enumerate(states)}
    return IntervalGraph(
        states,
        {index[state]: skipped for state, skipped in entries.items()},
        {(index[origin], index[target]): skipped for (origin, target), skipped in links.items()},
        {index[state]: skipped for state, skipped in exits.items()},
    )


@dataclass(frozen=True)
class IntervalErrors:
    """How likely an S-state is to emit another interval than its own, relative to its own. The paper's are all zero."""

    one_step: float = 0.0
    two_steps: float = 0.0
    octave: float = 0.0
    other: float = 0.0

    def emissions(self, intervals: Sequence[Sequence[int]], frontend: Quantiser) -> Tensor:
        """The matrix B as ``[states, 2 G + 1]`` log probabilities. A state with no intervals emits only zeros."""
        widest = frontend.widest_interval
        symbols, table = np.arange(-widest, widest + 1), np.zeros((len(intervals), 2 * widest + 1))
        for row, allowed in zip(table, intervals, strict=True):
            if not allowed:
                row[widest] = 1
                continue
            errors = np.abs(symbols[:, None] - np.clip(allowed, -widest, widest))
            cases = [errors == 0, errors == 1, errors == 2, errors == frontend.steps_per_octave]
            weights = np.select(cases, [1.0, self.one_step, self.two_steps, self.octave], 0.0)
            row[:] = np.maximum(weights.max(1), self.other)
            row /= row.sum()
        return torch.from_numpy(table).log().float()


def _log_table(size: tuple[int, ...], skips: dict, skip_cost: float) -> Tensor:
    """Scores of ``size`` that are impossible except at the keys of ``skips``."""
    table = np.full(size, -math.inf, np.float32)
    for at, skipped in skips.items():
        table[at] = -skip_cost * skipped if skipped else 0
    return torch.from_numpy(table)
