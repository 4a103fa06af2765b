"""A class's first tables, from its prototypes: section 4.1 of the classification paper."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.vdhmm.graph import build_graph
from melodyhmm.align.vdhmm.notes import FILLER, Z_STATE
from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.melody import Melody
from melodyhmm.semimarkov.logspace import normalise


def first_tables(
    prototypes: Sequence[Melody], settings: PatternSettings, frontend: Quantiser, step: float
) -> dict[str, Tensor]:
    """What ``PatternModel`` takes. Each prototype is a branch of one graph; two fillers come last, if there are any."""
    branches = [_branch(melody.legato(merge_repeated=True), settings, frontend, step) for melody in prototypes]
    joined = {name: torch.cat([branch[name] for branch in branches]) for name in branches[0] if name != "transitions"}
    numbers = [torch.full_like(branch["kinds"], number) for number, branch in enumerate(branches)]
    joined["branches"] = torch.cat(numbers)
    moves, final = torch.block_diag(*(branch["transitions"] for branch in branches)), joined.pop("final")
    if settings.filler_cost is not None:
        count, is_z = len(final), (joined["kinds"] == Z_STATE).float()
        moves = F.pad(moves, (0, 2, 0, 2))
        moves[count, :count] = joined["initial"]
        moves[:count, count + 1] = settings.detour * (final + settings.detour * is_z)
        moves[count, count] = moves[count + 1, count + 1] = 1
        final = torch.cat((final, torch.tensor([0.0, 1.0])))
        fill = {"kinds": FILLER, "branches": -1, "pitches": 0, "means": 1, "emissions": 0, "initial": 0}
        joined = {
            name: F.pad(table, (0, 0) * (table.dim() - 1) + (0, 2), value=fill[name]) for name, table in joined.items()
        }
        joined["initial"][count] = settings.detour * len(prototypes)
    means = joined.pop("means")
    spreads = torch.where(joined["kinds"] == Z_STATE, 0.35, 1.0)
    scales = spreads if settings.heavy_tails else 0.5 * means + 2
    return joined | {
        "initial": normalise(joined["initial"].log()),
        "transitions": normalise(torch.cat((moves, final[:, None]), 1).log()),
        "visits": torch.ones(len(means)),
        "durations.location": means.log() if settings.heavy_tails else means,
        "durations.log_scale": scales.clamp(min=settings.min_spread).log(),
    }


def _branch(melody: Melody, settings: PatternSettings, frontend: Quantiser, step: float) -> dict[str, Tensor]:
    """Left to right, with a skip over each note and steps back. Emissions aside, these are plain weights.

    The melody's own repeats and optional notes are no detours.
    """
    count = len(melody.notes)
    ways = [(origin, target, 0) for origin, target, _ in melody.successors()]
    skips = [(note, note + 2, 1) for note in range(-1, count - 1) if count > 2]
    steps_back = [(note, note - by, 1) for by in range(1, settings.longest_repeat) for note in range(by, count)]
    ways += skips + steps_back
    graph = build_graph(melody, frontend, settings.shared_s_states, ways)
    intervals = [state.intervals for state in graph.states]
    if settings.shared_s_states:  # section 4.2: each S-state has the one interval of the prototype
        written = np.diff(frontend.snap(np.array(melody.pitches))).tolist()
        intervals = [
            (written[state.note - 1],) if state.intervals and state.note else state.intervals for state in graph.states
        ]
    is_z, detour_cost = graph.kinds == Z_STATE, -math.log(settings.detour) if settings.detour else math.inf
    initial, moves, emissions, final = graph.weights(settings.errors.emissions(intervals, frontend), detour_cost)
    lengths = torch.tensor([melody.notes[state.note].seconds / step for state in graph.states]).clamp(min=1)
    return {
        "kinds": graph.kinds,
        "pitches": torch.tensor([state.pitch for state in graph.states]),
        "initial": initial.exp(),
        "transitions": moves.exp(),
        "final": torch.where(final.isfinite(), final.exp(), is_z * settings.detour**2),
        "emissions": emissions,
        "means": torch.where(is_z, lengths, math.sqrt(2)),
    }
