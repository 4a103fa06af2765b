"""Make the tables from which a class's model starts to be fitted, as in section 4.1 of the classification paper.

A *prototype* is an example melody of the class, and becomes one *branch* of the model's states. A note is a *Z-state*,
the move to it is an *S-state*, and a *filler* is a state for whatever lies around the pattern. A *detour* is a
departure from the prototype, such as a skipped note. Lengths are in *symbols*, of which there is one for each frame,
and which have ``2 G + 1`` values.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.vdhmm.graph import BEFORE_THE_START, IntervalGraph, build_graph
from melodyhmm.align.vdhmm.notes import FILLER, Z_STATE
from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.melody import Melody
from melodyhmm.semimarkov.logspace import normalise

_NO_BRANCH = -1  # the branch number of a filler


@dataclass(frozen=True)
class _FirstLengths:
    """The guesses at the states' lengths that fitting starts from. They are broad, so that most clips have a path."""

    move: float = math.sqrt(2)  # the symbols in an S-state: between one and two, on a log scale
    note_sigma: float = 0.35  # with heavy tails, the spread of the log of a Z-state's length
    other_sigma: float = 1.0  # the same spread for any other state
    std_share: float = 0.5  # without heavy tails, a state's deviation is this share of its mean
    std_extra: float = 2  # the symbols that are added to that deviation


_FIRST_LENGTHS = _FirstLengths()


class _DraftModel(NamedTuple):
    """Some or all of a model's states. The weights are not normalised, and only ``emissions`` holds logarithms."""

    kinds: Tensor  # [states]
    branches: Tensor  # [states]: the number of each one's prototype
    pitches: Tensor  # [states], as MIDI numbers
    means: Tensor  # [states]: lengths in symbols
    initial: Tensor  # [states]
    transitions: Tensor  # [states, states]
    final: Tensor  # [states]
    emissions: Tensor  # [states, 2 G + 1]


def first_tables(
    prototypes: Sequence[Melody], settings: PatternSettings, frontend: Quantiser, step: float
) -> dict[str, Tensor]:
    """Make the tables that ``PatternModel`` takes, at ``step`` seconds for each symbol.

    Each prototype is a branch of one graph. Two fillers come last, if the settings allow any.
    """
    branches = [
        _branch(number, prototype.legato(merge_repeated=True), settings, frontend, step)
        for number, prototype in enumerate(prototypes)
    ]
    draft = _side_by_side(branches)
    if settings.filler_cost is not None:
        draft = _with_fillers(draft, settings.detour, len(branches))

    if settings.heavy_tails:
        location = draft.means.log()
        scale = torch.where(draft.kinds == Z_STATE, _FIRST_LENGTHS.note_sigma, _FIRST_LENGTHS.other_sigma)
    else:
        location = draft.means
        scale = _FIRST_LENGTHS.std_share * draft.means + _FIRST_LENGTHS.std_extra
    going_on_or_ending = torch.cat((draft.transitions, draft.final[:, None]), 1)
    return {
        "kinds": draft.kinds,
        "branches": draft.branches,
        "pitches": draft.pitches,
        "visits": torch.ones(len(draft.kinds)),
        "initial": normalise(draft.initial.log()),
        "transitions": normalise(going_on_or_ending.log()),
        "emissions": draft.emissions,
        "durations.location": location,
        "durations.log_scale": scale.clamp(min=settings.min_spread).log(),
    }


def _branch(number: int, melody: Melody, settings: PatternSettings, frontend: Quantiser, step: float) -> _DraftModel:
    """Make the states of one prototype. They go from left to right, with detours, and may end at any note.

    Args:
        number: The prototype's number, which its states carry.
        melody: The prototype, with no rests and no repeated pitches.
        settings: The shape of the model, and the weight of a detour.
        frontend: Rounds pitches to steps.
        step: The seconds for each symbol.
    """
    graph = build_graph(melody, frontend, settings.shared_s_states, _ways_with_detours(melody, settings.longest_repeat))
    if settings.shared_s_states:
        intervals = _written_intervals(graph, melody, frontend)
    else:
        intervals = [state.intervals for state in graph.states]
    detour_cost = -math.log(settings.detour) if settings.detour else math.inf
    weights = graph.weights(settings.errors.emissions(intervals, frontend), detour_cost)

    kinds = graph.kinds
    is_note = kinds == Z_STATE
    note_lengths = torch.tensor([melody.notes[state.note].seconds / step for state in graph.states]).clamp(min=1)
    early_end = is_note * settings.detour**2
    return _DraftModel(
        kinds=kinds,
        branches=torch.full_like(kinds, number),
        pitches=torch.tensor([state.pitch for state in graph.states]),
        means=torch.where(is_note, note_lengths, _FIRST_LENGTHS.move),
        initial=weights.initial.exp(),
        transitions=weights.transitions.exp(),
        final=torch.where(weights.final.isfinite(), weights.final.exp(), early_end),
        emissions=weights.emissions,
    )


def _ways_with_detours(melody: Melody, longest_repeat: int) -> list[tuple[int, int, int]]:
    """List the ways from note to note: the melody's own, a skip over one note, and steps back to repeat a few.

    Each is ``(origin, target, detours)``. The last is 1 for a skip or a step back, and 0 for the melody's own ways,
    which include its repeats and optional notes. A step back repeats up to ``longest_repeat`` notes.
    """
    count = len(melody.notes)
    ways = [(origin, target, 0) for origin, target, _ in melody.successors()]
    if count > 2:
        ways += [(note, note + 2, 1) for note in range(BEFORE_THE_START, count - 1)]
    for notes_back in range(1, longest_repeat):
        ways += [(note, note - notes_back, 1) for note in range(notes_back, count)]
    return ways


def _written_intervals(graph: IntervalGraph, melody: Melody, frontend: Quantiser) -> list[tuple[int, ...]]:
    """List each state's intervals, keeping for a shared S-state only the prototype's own, as in section 4.2.

    That is the interval to its note from the note before. The first note has none, so the S-state that steps back to it
    keeps all its intervals.
    """
    written = np.diff(frontend.snap(np.array(melody.pitches))).tolist()
    intervals = []
    for state in graph.states:
        has_written_interval = bool(state.intervals) and state.note > 0
        intervals.append((written[state.note - 1],) if has_written_interval else state.intervals)
    return intervals


def _side_by_side(branches: Sequence[_DraftModel]) -> _DraftModel:
    """Put the branches' states one after another, with no way from one branch to another."""
    return _DraftModel(
        kinds=torch.cat([branch.kinds for branch in branches]),
        branches=torch.cat([branch.branches for branch in branches]),
        pitches=torch.cat([branch.pitches for branch in branches]),
        means=torch.cat([branch.means for branch in branches]),
        initial=torch.cat([branch.initial for branch in branches]),
        transitions=torch.block_diag(*(branch.transitions for branch in branches)),
        final=torch.cat([branch.final for branch in branches]),
        emissions=torch.cat([branch.emissions for branch in branches]),
    )


def _with_fillers(draft: _DraftModel, detour: float, branch_count: int) -> _DraftModel:
    """Append two filler states, for whatever a clip has before the pattern and after it.

    Each emits any symbol at no cost, and may follow itself. The first leads to wherever the pattern may start.

    Args:
        draft: The states of all the prototypes.
        detour: The weight of using a filler, relative to doing without it. The second filler can follow any note, at
            the square of this, and more readily one at which the pattern may end.
        branch_count: The number of prototypes. Each adds to the weights of starting, so the first filler's is scaled by
            it.
    """
    count = len(draft.kinds)
    before = count
    after = count + 1
    is_note = (draft.kinds == Z_STATE).float()

    transitions = F.pad(draft.transitions, (0, 2, 0, 2))
    transitions[before, :count] = draft.initial
    transitions[:count, after] = detour * (draft.final + detour * is_note)
    transitions[before, before] = 1
    transitions[after, after] = 1
    initial = F.pad(draft.initial, (0, 2))
    initial[before] = detour * branch_count
    final = F.pad(draft.final, (0, 2))
    final[after] = 1
    return _DraftModel(
        kinds=F.pad(draft.kinds, (0, 2), value=FILLER),
        branches=F.pad(draft.branches, (0, 2), value=_NO_BRANCH),
        pitches=F.pad(draft.pitches, (0, 2)),
        means=F.pad(draft.means, (0, 2), value=1),
        initial=initial,
        transitions=transitions,
        final=final,
        emissions=F.pad(draft.emissions, (0, 0, 0, 2)),
    )
