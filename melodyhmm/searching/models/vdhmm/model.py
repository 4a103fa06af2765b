"""Spotting a melody with its interval VDHMM (sections 3 and 4 of the spotting paper).

The defaults here are the paper's. ``configs/model/vdhmm.yaml`` adds the tolerances that real playing needs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.vdhmm.graph import IntervalErrors, build_graph
from melodyhmm.align.vdhmm.lengths import GaussianLengths, LengthDistribution, WrittenLengths
from melodyhmm.align.vdhmm.notes import FILLER, Z_STATE, NoteVDHMM, Weights
from melodyhmm.align.windows import windows
from melodyhmm.errors import InputError, require_number
from melodyhmm.features.parts import Part
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.melody import Melody
from melodyhmm.searching.models.base import Model
from melodyhmm.searching.models.occurrence import Occurrence, distinct
from melodyhmm.searching.models.vdhmm.paths import Spotter, Window
from melodyhmm.searching.stages import SearchOptions
from melodyhmm.semimarkov.lattices import build_lattice
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, normalise

_WINDOW_SECONDS = 300.0
_END_STATE_SECONDS = 1.0  # rule V
_RUN_PIECE_SECONDS = 0.5
_LONGEST_STATE_FRAMES = 30_000
_MOST_STATES = 3000
_SYMBOLS_IN_A_BATCH = 100_000  # after each batch, the places found so far raise the floor


@dataclass(kw_only=True)
class IntervalVDHMM(Model):
    """With ``end_states``, one best path runs through the recording and a parser reads the occurrences from it.

    Without, a path may start anywhere and every good ending is traced, so that weaker occurrences are ranked too.
    ``tempos`` are factors on the written lengths. Costs and rewards are in nats.
    """

    frontend: Quantiser
    retune: bool = False
    hysteresis: float = 0.0  # seconds times semitones
    lengths: LengthDistribution = field(default_factory=GaussianLengths)
    tempos: Sequence[float] = (1.0,)
    unknown_tempos: Sequence[float] = (1.0,)
    tempo_cost: float = 0.0  # for each octave squared
    longest_transition: float = 0.04  # seconds in an S-state
    errors: IntervalErrors = field(default_factory=IntervalErrors)
    stray_cost: float = 0.0
    skip_cost: float = 0.0
    note_reward: float = 0.0  # the likelihood of a note against the background
    open_ends: bool = False  # the first and last notes may be parts of longer ones
    shared_s_states: bool = True
    end_states: bool = True
    pruned: bool = True
    end_state_cost: float | None = None  # of each symbol that an end state emits; None is log(2 G + 1)

    def __post_init__(self) -> None:
        require_number("model.longest_transition", self.longest_transition, 0.001, 5)
        require_number("model.end_state_cost", self.end_state_cost or 0, 0, 1000)
        for name in ("hysteresis", "tempo_cost", "stray_cost", "skip_cost", "note_reward"):
            require_number(f"model.{name}", getattr(self, name), 0, 1000)
        for tempo in (*(self.tempos or [0]), *(self.unknown_tempos or [0])):
            require_number("each of model.tempos", tempo, 0.05, 20)

    def check(self, melody: Melody) -> None:
        graph = build_graph(melody.legato(merge_repeated=True), self.frontend, self.shared_s_states)
        if not graph.edges:
            raise InputError("this model matches intervals, so it needs two different pitches; try model=tempo")
        if len(graph.states) > _MOST_STATES:
            raise InputError("too many alternatives and optional notes for this model; try model=tempo")

    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        found: list[list[Occurrence]] = [[] for _ in melodies]
        for step, group in groupby(enumerate(parts), lambda numbered: numbered[1].frame_seconds):
            spotters = [self.spotter(melody, step) for melody in melodies]
            overlap = max(spotter.longest for spotter in spotters)
            cuts = [cut for number, part in group for cut in self._windows(number, part, overlap)]
            cuts.sort(key=lambda cut: np.count_nonzero(cut.symbols))
            size = max(1, _SYMBOLS_IN_A_BATCH // (1 + max(len(cut.symbols) for cut in cuts)))
            size = size if options.device.type == "cpu" else len(cuts)
            for at in range(0, len(cuts), size):
                found = self._decode(spotters, found, step, options, cuts[at : at + size])
        return found

    def _windows(self, number: int, part: Part, overlap: int) -> list[Window]:
        cuts, size = [], round(_WINDOW_SECONDS / part.frame_seconds)
        for first, last in windows(math.ceil(part.seconds / part.frame_seconds), size, min(overlap, size)):
            pitch = part.pitch(first, last)
            levels = self.frontend.levels(
                pitch, self.retune, self.hysteresis / part.frame_seconds * (part.track is None)
            )
            cuts.append(Window(number, first, pitch, self.frontend.symbols(levels)))
        return cuts

    def _decode(
        self,
        spotters: list[Spotter],
        so_far: list[list[Occurrence]],
        step: float,
        options: SearchOptions,
        cuts: Sequence[Window],
    ) -> list[list[Occurrence]]:
        lattice = build_lattice([cut.symbols for cut in cuts], self.pruned, max(1, round(_RUN_PIECE_SECONDS / step)))
        lattice, results = lattice.to(options.device), []
        for spotter, known in zip(spotters, so_far, strict=True):
            model, floor = (
                spotter.model.to(options.device),
                known[-1].score if len(known) == options.top else IMPOSSIBLE,
            )
            if self.end_states:
                new = spotter.parse(model.align(lattice), cuts)
            else:
                new = spotter.read(model.spot(lattice, options.top, floor), cuts, options.top)
            results.append(distinct(known + new, options.top))
        return results

    def spotter(self, melody: Melody, step: float) -> Spotter:
        """The VDHMM for a melody, at ``step`` seconds a symbol."""
        pace, melody = melody.pace, melody.legato(merge_repeated=True)
        graph = build_graph(melody, self.frontend, self.shared_s_states)
        count, kinds = len(graph.states), graph.kinds
        tempos = torch.tensor(list(self.tempos if melody.has_tempo else self.unknown_tempos))
        written = torch.tensor([melody.notes[state.note].seconds for state in graph.states]) * pace / step
        means = (written[:, None] * tempos).clamp(min=1)
        is_open = torch.tensor([self.open_ends and (j in graph.entries or j in graph.exits) for j in range(count)])
        durations = self._durations(means, kinds == Z_STATE, is_open, melody.has_rhythm, step)
        emissions = self.errors.emissions([state.intervals for state in graph.states], self.frontend)
        weights, tempo_costs = graph.weights(emissions, self.skip_cost), self.tempo_cost * tempos.log2() ** 2
        if self.end_states:
            cost = math.log(emissions.shape[1]) if self.end_state_cost is None else self.end_state_cost
            weights, durations = _with_end_states(weights, durations, round(_END_STATE_SECONDS / step), cost)
            kinds = F.pad(kinds, (0, 2), value=FILLER)
        rules = (self.stray_cost, self.note_reward, self.open_ends, tempo_costs)
        return Spotter(melody, graph, NoteVDHMM(weights, WrittenLengths(durations), kinds, *rules), step)

    def _durations(self, means: Tensor, is_z: Tensor, is_open: Tensor, has_rhythm: bool, step: float) -> Tensor:
        """``[states, longest, tempos]`` log scores, from ``[states, tempos]`` mean lengths in symbols."""
        transition = max(1, round(self.longest_transition / step))
        limits = self.lengths.longest(means, has_rhythm).clamp(min=2 * _RUN_PIECE_SECONDS / step * self.open_ends)
        limits = torch.where(is_z[:, None], limits.clamp(max=_LONGEST_STATE_FRAMES), transition)
        frames = torch.arange(1.0, int(limits.max()) + 1)
        notes = self.lengths.log_scores(means.flatten(), frames, has_rhythm).unflatten(0, means.shape)
        notes = torch.where(is_open[:, None, None] & (frames > means[..., None]), notes.amax(2, keepdim=True), notes)
        table = torch.where(is_z[:, None, None], notes, self.lengths.transition_scores(frames, transition))
        return table.masked_fill(frames > limits[..., None], IMPOSSIBLE).transpose(1, 2)


def _with_end_states(weights: Weights, durations: Tensor, longest: int, cost: float) -> tuple[Weights, Tensor]:
    """Rule V: append E1 and E2, which emit anything for up to ``longest`` symbols, and loop round the melody."""
    first, second = len(weights.final), len(weights.final) + 1
    transitions = F.pad(weights.transitions, (0, 2, 0, 2), value=IMPOSSIBLE)
    transitions[first, :first], transitions[:first, second] = weights.initial, weights.final
    transitions[first, second] = transitions[second, first] = 0
    durations = F.pad(durations, (0, 0, 0, max(0, longest - durations.shape[1]), 0, 2), value=IMPOSSIBLE)
    durations[first:, :longest] = -math.log(longest)
    initial = normalise(torch.cat((weights.initial, torch.tensor([0, IMPOSSIBLE]))))
    emissions = F.pad(weights.emissions, (0, 0, 0, 2), value=-cost)
    return Weights(initial, normalise(transitions), emissions, F.pad(weights.final, (0, 2))), durations
