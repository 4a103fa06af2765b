"""One class of patterns as a VDHMM, after section 4 of the pattern classification paper."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.vdhmm.learned_lengths import FILLER_SECONDS, LearnedLengths
from melodyhmm.align.vdhmm.notes import FILLER, S_STATE, Z_STATE, NoteVDHMM, Weights
from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.melody import LONGEST_NOTE_SECONDS, Melody, Note
from melodyhmm.semimarkov import ConvergenceMonitor
from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.parameters import reestimate
from melodyhmm.semimarkov.recursions.summing.lattice import Lattice, build_lattice
from melodyhmm.semimarkov.recursions.summing.paths import Counts
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel


class Priors(NamedTuple):
    """How many clips the first model is worth. ``None`` keeps B fixed, as the paper does."""

    transitions: float = 0.0
    emissions: float | None = None
    durations: float = 0.0


class PatternModel(NoteVDHMM):
    """``tables`` are those of a saved classifier, in which ``transitions`` has one more column, for ending."""

    durations: LearnedLengths
    branches: Tensor  # [states]: the prototype that each belongs to
    pitches: Tensor
    visits: Tensor  # how many training clips passed through each state

    def __init__(self, tables: dict[str, Tensor], settings: PatternSettings, step: float) -> None:
        kinds, moves = tables["kinds"], tables["transitions"]
        lengths = LearnedLengths(kinds, tables["durations.location"], tables["durations.log_scale"], settings, step)
        weights = Weights(tables["initial"], moves[:, :-1], tables["emissions"], moves[:, -1])
        costs = torch.zeros_like(lengths.tempos)
        super().__init__(weights, lengths, kinds, settings.stray_cost, settings.note_reward, tempo_costs=costs)
        self.settings, self.step = settings, step
        for name in ("branches", "pitches", "visits"):
            self.register_buffer(name, tables[name].clone())

    def tables(self) -> dict[str, Tensor]:
        initial, transitions, emissions, final = self.weights
        tables = {name: getattr(self, name) for name in ("kinds", "branches", "pitches", "visits")}
        tables |= {
            "initial": initial,
            "transitions": torch.cat((transitions, final[:, None]), 1),
            "emissions": emissions,
        }
        return tables | self.durations.distribution.state_dict(prefix="durations.")

    @torch.no_grad()
    def learn(self, clips: Lattice, priors: Priors, monitor: ConvergenceMonitor, fix_transitions: bool = False) -> int:
        """Raise the clips' best-path log probability plus the log prior. Returns how many clips have no path."""
        first, self._learns_emissions = self.tables(), (self.kinds == S_STATE)[:, None] & (priors.emissions is not None)
        self._prior = Counts(
            priors.transitions * first["initial"].exp(),
            priors.transitions * first["transitions"].exp(),
            (priors.emissions or 0) * first["emissions"].exp() * self._learns_emissions,
            priors.durations * self.durations.distribution().exp() * (self.kinds != FILLER)[:, None],
            self.visits,
        )
        counts = self._fit(clips.to(self.kinds.device), monitor, fix_transitions)[1]
        assert counts is not None
        return len(clips.lengths) - int(counts.initial.sum())

    def _objective(self, scores: Tensor, tables: SummingModel) -> Tensor:
        now, distribution = self.tables(), self.durations.distribution
        current = (now["initial"], now["transitions"], now["emissions"], distribution.log_density(distribution.frames))
        terms = [torch.where(prior > 0, prior * table, 0) for prior, table in zip(self._prior, current, strict=False)]
        return torch.cat([term.flatten() for term in (scores.nan_to_num(neginf=0.0), *terms)]).double().sum()

    def _update(self, counts: Counts, fix_transitions: bool) -> None:
        if not fix_transitions:
            self._reestimate("initial_logits", counts.initial + self._prior.initial)
            moves = reestimate(self.tables()["transitions"], counts.transitions + self._prior.transitions)
            self._set_table("transition_logits", moves[:, :-1])
            self.log_final.copy_(moves[:, -1])
        emitted = (counts.emissions + self._prior.emissions) * self._learns_emissions
        self.log_emissions.copy_(reestimate(self.log_emissions, emitted))
        self.durations.estimate(counts.durations, self._prior.durations)
        self.visits.copy_(torch.where(counts.visits.any(), counts.visits, self.visits))

    def melody(self, name: str, frontend: Quantiser) -> Melody:
        """The notes of the most used branch, with their learned intervals and lengths."""
        is_z, moves = self.kinds == Z_STATE, self.weights.transitions
        uses = [
            float(self.visits[is_z & (self.branches == branch)].sum()) for branch in range(int(self.branches.max()) + 1)
        ]
        chosen = (is_z & (self.branches == uses.index(max(uses)))).nonzero()[:, 0].tolist()
        means = self.durations.means
        pitch, notes = float(self.pitches[chosen[0]]), []
        for before, state in zip([None, *chosen], chosen, strict=False):
            leading = (self.kinds == S_STATE) & (moves[:, state] > IMPOSSIBLE)
            if before is not None:
                link = int((moves[before] + torch.where(leading, 0, IMPOSSIBLE)).argmax())
                pitch += (
                    int(self.log_emissions[link].argmax()) - frontend.widest_interval
                ) * frontend.semitones_per_step
            lead_in = float(means[leading].min()) if leading.any() else 0.0
            seconds = min(float(means[state] + lead_in) * self.step, LONGEST_NOTE_SECONDS)
            notes.append((float(self.visits[state]), Note((pitch,), seconds)))
        usual = min(0.4 * max(visits for visits, _ in notes), sorted(visits for visits, _ in notes)[-2])
        return Melody(name, tuple(note for visits, note in notes if visits >= usual))


def clip_lattice(pitches: Sequence[NDArray], settings: PatternSettings, frontend: Quantiser, step: float) -> Lattice:
    """Clips' pitch curves, ready to decode."""
    symbols = [_symbols(pitch, settings, frontend, step) for pitch in pitches]
    return build_lattice(symbols, pruned=True, longest_step=max(1, round(FILLER_SECONDS / step)))


def _symbols(pitch: NDArray, settings: PatternSettings, frontend: Quantiser, step: float) -> NDArray:
    """The sequence D of a clip, without the silence at its ends."""
    voiced = np.flatnonzero(~np.isnan(pitch))
    levels = frontend.levels(pitch[voiced[0] : voiced[-1] + 1], settings.retune, settings.hysteresis / step)
    edges = np.flatnonzero(np.r_[True, np.diff(levels) != 0, True])
    # An attack or a release would otherwise be the first or last note, and shift the interval next to it.
    if len(steady := np.flatnonzero(np.diff(edges) * step >= settings.steady_edge)):
        levels = levels[edges[steady[0]] : edges[steady[-1] + 1]]
    # With the levels at both ends doubled, D starts and ends with a zero, as the paper's does.
    return frontend.symbols(np.pad(levels, 1, mode="edge"))
