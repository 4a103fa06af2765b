"""Spot a melody with a variable-duration HMM (VDHMM) of its intervals, after Pikrakis and Theodoridis.

Sections and rules are those of their paper, "A Novel HMM Approach to Melody Spotting in Raw Audio Recordings", of which
this is sections 3 and 4. In its terms:

- The pitch curve is rounded to *levels*. A *symbol* is the change of level from one frame to the next, from -G to G.
- A *Z-state* is a note, and emits zeros. An *S-state* is the move to a note, and emits its interval.
- The two *end states* emit whatever lies before and after the melody.

A *lattice* is a batch of sequences of symbols, with the times at which a state may begin or end. A *pruned* one allows
that only between *runs*, in which one symbol repeats. A *window* is a stretch of a recording or a track that is decoded
as one sequence.

The defaults here are the paper's. ``configs/model/vdhmm.yaml`` adds the tolerances that real playing needs.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.vdhmm.graph import IntervalErrors, IntervalGraph, build_graph
from melodyhmm.align.vdhmm.lengths import GaussianLengths, LengthDistribution, WrittenLengths
from melodyhmm.align.vdhmm.notes import FILLER, Z_STATE, NoteVDHMM, Weights
from melodyhmm.align.windows import windows
from melodyhmm.errors import InputError, require_number
from melodyhmm.features.parts import Part
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.melody import Melody
from melodyhmm.searching.models.base import Model
from melodyhmm.searching.models.occurrence import Occurrence, distinct
from melodyhmm.searching.models.vdhmm.paths import Spotter, SymbolWindow
from melodyhmm.searching.stages import SearchOptions
from melodyhmm.semimarkov.lattices import Lattice, build_lattice
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, normalise


@dataclass(frozen=True)
class _SpottingSizes:
    """How the spotter cuts up its work, and how large its model may grow."""

    window_seconds: float = 300.0  # a part is decoded in windows, so that the trellis of a long one fits in memory
    batch_symbols: int = 100_000  # a batch's size on a CPU; each batch raises the score that later places must beat
    run_piece_seconds: float = 0.5  # a pruned lattice cuts a longer run, so that a state of bounded length can cross it
    end_state_seconds: float = 1.0  # the longest visit to an end state, by rule V
    longest_state_symbols: int = 30_000  # the recursion's pointers have 16 bits
    most_states: int = 3000  # the transitions are a dense table


_SIZES = _SpottingSizes()


@dataclass(kw_only=True)
class IntervalVDHMM(Model):
    """Find a melody by its intervals, and so in any key, in the pitch curve of each part.

    With ``end_states``, one best path runs through the recording and a parser reads the occurrences from it. Without, a
    path may start anywhere and every good ending is traced, so that weaker occurrences are ranked too.

    Costs and rewards are in nats.
    """

    frontend: Quantiser
    retune: bool = False  # whether to line the steps up with the recording's own tuning
    hysteresis: float = 0.0  # the cost of a change of level in rounding the pitch curve, in seconds times semitones
    lengths: LengthDistribution = field(default_factory=GaussianLengths)
    tempos: Sequence[float] = (1.0,)  # factors on the written lengths
    unknown_tempos: Sequence[float] = (1.0,)  # the same, for a melody with no tempo
    tempo_cost: float = 0.0  # a tempo factor f costs this times log2(f) ** 2
    longest_transition: float = 0.04  # the most seconds that an S-state lasts
    errors: IntervalErrors = field(default_factory=IntervalErrors)
    stray_cost: float = 0.0  # the cost of a note that is away from its pitch throughout
    skip_cost: float = 0.0  # the cost of each optional note that is left out
    note_reward: float = 0.0  # what a path gains for each move to a note: its likelihood against the background
    open_ends: bool = False  # whether the first and last notes may be parts of longer ones
    shared_s_states: bool = True  # whether a note has one S-state, and not one for each pitch that can come before
    end_states: bool = True
    pruned: bool = True  # whether states start and end only between runs, as in section 4.1
    end_state_cost: float | None = None  # the cost of each symbol that an end state emits; None is log(2 G + 1)

    def __post_init__(self) -> None:
        require_number("model.longest_transition", self.longest_transition, 0.001, 5)
        require_number("model.end_state_cost", self.end_state_cost or 0, 0, 1000)
        for name in ("hysteresis", "tempo_cost", "stray_cost", "skip_cost", "note_reward"):
            require_number(f"model.{name}", getattr(self, name), 0, 1000)
        for tempos in (self.tempos, self.unknown_tempos):
            for tempo in tempos or [0]:  # an empty list is refused too
                require_number("each of model.tempos", tempo, 0.05, 20)

    def check(self, melody: Melody) -> None:
        """Raise ``InputError`` for a melody that has no interval, or that needs too many states."""
        graph = build_graph(melody.legato(merge_repeated=True), self.frontend, self.shared_s_states)
        if not graph.edges:
            raise InputError("this model matches intervals, so it needs two different pitches; try model=tempo")
        if len(graph.states) > _SIZES.most_states:
            raise InputError("too many alternatives and optional notes for this model; try model=tempo")

    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        """Find each melody's ``options.top`` best occurrences in ``parts``, best first."""
        found: list[list[Occurrence]] = [[] for _ in melodies]
        # A model's lengths are counted in frames, so parts with another frame rate need models of their own.
        for step, numbers in groupby(range(len(parts)), key=lambda number: parts[number].frame_seconds):
            spotters = [self.spotter(melody, step) for melody in melodies]
            overlap = max(spotter.longest for spotter in spotters)
            all_windows: list[SymbolWindow] = []
            for number in numbers:
                all_windows += self._windows(number, parts[number], overlap)

            longest_step = max(1, round(_SIZES.run_piece_seconds / step))
            for batch in _batches(all_windows, options.device):
                lattice = build_lattice([window.symbols for window in batch], self.pruned, longest_step)
                lattice = lattice.to(options.device)
                for query, spotter in enumerate(spotters):
                    found[query] = self._add_occurrences(found[query], spotter, lattice, batch, options)
        return found

    def _windows(self, number: int, part: Part, overlap: int) -> Iterator[SymbolWindow]:
        """Cut part ``number`` into windows that share ``overlap`` frames, and turn each one's pitch into symbols."""
        frames = math.ceil(part.seconds / part.frame_seconds)
        size = round(_SIZES.window_seconds / part.frame_seconds)
        is_recording = part.track is None  # written notes have no vibrato and no glitches to be steadied
        hysteresis = self.hysteresis / part.frame_seconds if is_recording else 0.0
        for first, last in windows(frames, size, min(overlap, size)):
            pitch = part.pitch(first, last)
            levels = self.frontend.levels(pitch, self.retune, hysteresis)
            yield SymbolWindow(number, first, pitch, self.frontend.symbols(levels))

    def _add_occurrences(
        self,
        known: list[Occurrence],
        spotter: Spotter,
        lattice: Lattice,
        batch: Sequence[SymbolWindow],
        options: SearchOptions,
    ) -> list[Occurrence]:
        """Look for one melody in a batch of windows, and merge what is found with its earlier occurrences.

        Args:
            known: the melody's best occurrences so far, best first.
            spotter: the melody's model.
            lattice: the symbols of the windows, on the device.
            batch: the windows, in the lattice's order.
            options: gives the device, and ``top``.

        Returns:
            The ``options.top`` best of the old and the new occurrences, best first and without overlapping ones.
        """
        model = spotter.model.to(options.device)
        if self.end_states:
            new = spotter.parse(model.align(lattice), batch)
        else:
            floor = known[-1].score if len(known) == options.top else IMPOSSIBLE
            new = spotter.read(model.spot(lattice, options.top, floor), batch, options.top)
        return distinct(known + new, options.top)

    def spotter(self, melody: Melody, step: float) -> Spotter:
        """Build the VDHMM for a melody, at ``step`` seconds for each symbol."""
        legato = melody.legato(merge_repeated=True)
        graph = build_graph(legato, self.frontend, self.shared_s_states)
        kinds = graph.kinds

        tempos = torch.tensor(list(self.tempos if legato.has_tempo else self.unknown_tempos))
        written_seconds = torch.tensor([legato.notes[state.note].seconds for state in graph.states])
        written_symbols = written_seconds * melody.pace / step
        means = (written_symbols[:, None] * tempos).clamp(min=1)
        durations = self._durations(graph, means, legato.has_rhythm, step)

        emissions = self.errors.emissions([state.intervals for state in graph.states], self.frontend)
        weights = graph.weights(emissions, self.skip_cost)
        if self.end_states:
            symbol_cost = math.log(emissions.shape[1]) if self.end_state_cost is None else self.end_state_cost
            weights = _weights_with_end_states(weights, symbol_cost)
            durations = _durations_with_end_states(durations, longest=round(_SIZES.end_state_seconds / step))
            kinds = F.pad(kinds, (0, 2), value=FILLER)

        model = NoteVDHMM(
            weights,
            WrittenLengths(durations),
            kinds,
            stray_cost=self.stray_cost,
            note_reward=self.note_reward,
            open_ends=self.open_ends,
            tempo_costs=self.tempo_cost * tempos.log2() ** 2,
        )
        return Spotter(legato, graph, model, step)

    def _durations(self, graph: IntervalGraph, means: Tensor, has_rhythm: bool, step: float) -> Tensor:
        """Tabulate the log score of each state lasting each number of symbols, at each tempo.

        Args:
            graph: the melody's states.
            means: ``[states, tempos]``, the expected length of each state's note, in symbols.
            has_rhythm: whether the melody's written lengths are known.
            step: the seconds for each symbol.

        Returns:
            ``[states, longest, tempos]``, for lengths from 1 up. Those beyond a state's own limit are ``IMPOSSIBLE``.
        """
        is_note = graph.kinds == Z_STATE
        longest_move = max(1, round(self.longest_transition / step))
        longest_notes = self.lengths.longest(means, has_rhythm)
        if self.open_ends:  # a note that starts or ends inside a run spans whole pieces of it
            longest_notes = longest_notes.clamp(min=2 * _SIZES.run_piece_seconds / step)
        longest = torch.where(is_note[:, None], longest_notes.clamp(max=_SIZES.longest_state_symbols), longest_move)

        # From here the tables are [states, tempos, frames].
        frames = torch.arange(1.0, int(longest.max()) + 1)
        of_notes = self.lengths.log_scores(means.flatten(), frames, has_rhythm).unflatten(0, means.shape)
        if self.open_ends:  # a first or last note pays nothing for being longer than written
            is_outer = torch.tensor([state in graph.entries or state in graph.exits for state in range(len(means))])
            is_free = is_outer[:, None, None] & (frames > means[..., None])
            of_notes = torch.where(is_free, of_notes.amax(2, keepdim=True), of_notes)
        table = torch.where(is_note[:, None, None], of_notes, self.lengths.transition_scores(frames, longest_move))
        return table.masked_fill(frames > longest[..., None], IMPOSSIBLE).transpose(1, 2)


def _batches(all_windows: Sequence[SymbolWindow], device: torch.device) -> Iterator[list[SymbolWindow]]:
    """Group windows that have about as many changes of pitch, and so need little padding. A GPU takes all at once."""
    ordered = sorted(all_windows, key=lambda window: np.count_nonzero(window.symbols))
    if device.type == "cpu":
        most_symbols = max(len(window.symbols) for window in ordered)
        size = max(1, _SIZES.batch_symbols // (1 + most_symbols))
    else:
        size = len(ordered)
    for first in range(0, len(ordered), size):
        yield ordered[first : first + size]


def _weights_with_end_states(weights: Weights, symbol_cost: float) -> Weights:
    """Append the end states of rule V, which emit any symbol for ``symbol_cost`` nats, and loop round the melody.

    E1 leads into the melody, and E2 follows it. Each also leads to the other.
    """
    count = len(weights.final)
    before = count  # E1
    after = count + 1  # E2
    transitions = F.pad(weights.transitions, (0, 2, 0, 2), value=IMPOSSIBLE)
    transitions[before, :count] = weights.initial
    transitions[:count, after] = weights.final
    transitions[before, after] = 0
    transitions[after, before] = 0
    initial = F.pad(weights.initial, (0, 2), value=IMPOSSIBLE)
    initial[before] = 0
    return Weights(
        initial=normalise(initial),
        transitions=normalise(transitions),
        emissions=F.pad(weights.emissions, (0, 0, 0, 2), value=-symbol_cost),
        final=F.pad(weights.final, (0, 2)),
    )


def _durations_with_end_states(durations: Tensor, longest: int) -> Tensor:
    """Append the two end states to ``[states, lengths, tempos]`` log scores of durations.

    Each lasts from 1 to ``longest`` symbols, with equal probability.
    """
    count, old_longest, _ = durations.shape
    more_lengths = max(0, longest - old_longest)
    durations = F.pad(durations, (0, 0, 0, more_lengths, 0, 2), value=IMPOSSIBLE)
    durations[count:, :longest] = -math.log(longest)
    return durations
