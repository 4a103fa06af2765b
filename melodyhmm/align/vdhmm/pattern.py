"""Model one class of patterns as a variable duration HMM (VDHMM), after section 4 of the classification paper.

The model reads *symbols*: the change from each frame to the next of the *level*, which is the pitch rounded to a step.
A note is a *Z-state*, and the move to it is an *S-state*. B is the table of the chances that each state emits each of
the ``2 G + 1`` symbols. The model starts from a few example melodies, its *prototypes*, each of which is a separate
*branch* of states, and is then fitted to the class's *clips*.
"""

from collections.abc import Sequence
from functools import partial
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
from melodyhmm.semimarkov.fitting import alternate
from melodyhmm.semimarkov.lattices import Counts, Lattice, best_paths, build_lattice
from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.parameters import reestimate

_USUAL_SHARE = 0.4  # a class's melody leaves out a note with under this share of the most visited one's visits


class Priors(NamedTuple):
    """How many clips each part of the unfitted model is worth. ``emissions=None`` keeps B fixed, as the paper does."""

    transitions: float = 0.0
    emissions: float | None = None
    durations: float = 0.0


class _PriorCounts(NamedTuple):
    """The counts of the imagined clips that ``Priors`` stand for."""

    initial: Tensor  # [states]
    transitions: Tensor  # [states, states + 1]; the last column is for ending
    emissions: Tensor  # [states, 2 G + 1]
    durations: Tensor  # [states, longest], at the middle tempo
    learns_emissions: Tensor  # [states, 1]: whether the state's row of B is re-estimated


class PatternModel(NoteVDHMM):
    """The model of one class, with a hidden tempo.

    Args:
        tables: what ``prototypes.first_tables`` or the method ``tables`` gives, and what a saved classifier holds.
        settings: the shape of the model.
        step: seconds for each symbol.
    """

    durations: LearnedLengths
    branches: Tensor  # [states]: the prototype that each belongs to
    pitches: Tensor  # [states]: each one's pitch in its prototype, as a MIDI number
    visits: Tensor  # [states]: how many training clips passed through each

    def __init__(self, tables: dict[str, Tensor], settings: PatternSettings, step: float) -> None:
        kinds = tables["kinds"]
        moves = tables["transitions"]
        lengths = LearnedLengths(kinds, tables["durations.location"], tables["durations.log_scale"], settings, step)
        weights = Weights(tables["initial"], moves[:, :-1], tables["emissions"], final=moves[:, -1])
        tempo_costs = torch.zeros_like(lengths.tempos)
        super().__init__(weights, lengths, kinds, settings.stray_cost, settings.note_reward, tempo_costs=tempo_costs)
        self.settings = settings
        self.step = step
        self.register_buffer("branches", tables["branches"].clone())
        self.register_buffer("pitches", tables["pitches"].clone())
        self.register_buffer("visits", tables["visits"].clone())

    def tables(self) -> dict[str, Tensor]:
        """Return the tables that rebuild this model. Here ``transitions`` has one more column, for ending."""
        weights = self.weights
        return {
            "kinds": self.kinds,
            "branches": self.branches,
            "pitches": self.pitches,
            "visits": self.visits,
            "initial": weights.initial,
            "transitions": torch.cat((weights.transitions, weights.final[:, None]), 1),
            "emissions": weights.emissions,
            **self.durations.distribution.state_dict(prefix="durations."),
        }

    @torch.no_grad()
    def learn(self, clips: Lattice, priors: Priors, monitor: ConvergenceMonitor, fix_transitions: bool = False) -> int:
        """Re-estimate the model in place, to raise the clips' best-path log probability plus the log prior.

        Args:
            clips: The class's training clips, from ``clip_lattice``.
            priors: How strongly the model is held to what it is now.
            monitor: Says when to stop.
            fix_transitions: Whether to leave the weights of starting, of going on and of ending as they are.

        Returns:
            How many clips have no path.
        """
        prior = self._prior_counts(priors)
        count = partial(self._count, clips.to(self.kinds.device), prior)
        update = partial(self._update, prior=prior, fix_transitions=fix_transitions)
        _, counts = alternate(self, count, update, monitor)
        assert counts is not None
        return len(clips.lengths) - int(counts.initial.sum())

    def _prior_counts(self, priors: Priors) -> _PriorCounts:
        """Count what as many clips as ``priors`` says would use, if they followed the model as it stands."""
        tables = self.tables()
        learns_emissions = (self.kinds == S_STATE)[:, None] & (priors.emissions is not None)
        learns_durations = (self.kinds != FILLER)[:, None]
        return _PriorCounts(
            initial=priors.transitions * tables["initial"].exp(),
            transitions=priors.transitions * tables["transitions"].exp(),
            emissions=(priors.emissions or 0) * tables["emissions"].exp() * learns_emissions,
            durations=priors.durations * self.durations.distribution().exp() * learns_durations,
            learns_emissions=learns_emissions,
        )

    def _count(self, clips: Lattice, prior: _PriorCounts) -> tuple[Tensor, Counts]:
        """Align the clips with the model, and count what their best paths use. A clip with no path is left out.

        Returns:
            The objective of ``learn``, which is the paths' log probability plus the log prior, and the counts.
        """
        model = self._summing_model()
        paths = best_paths(model, clips)
        tables = self.tables()
        distribution = self.durations.distribution
        terms = [
            paths.scores.nan_to_num(neginf=0.0),
            _log_prior_terms(prior.initial, tables["initial"]),
            _log_prior_terms(prior.transitions, tables["transitions"]),
            _log_prior_terms(prior.emissions, tables["emissions"]),
            _log_prior_terms(prior.durations, distribution.log_density(distribution.frames)),
        ]
        return torch.cat(terms).double().sum(), paths.counts(model)

    def _update(self, counts: Counts, prior: _PriorCounts, fix_transitions: bool) -> None:
        """Set the tables from the counts of the real clips and of the imagined ones."""
        if not fix_transitions:
            self._reestimate("initial_logits", counts.initial + prior.initial)
            moves = reestimate(self.tables()["transitions"], counts.transitions + prior.transitions)
            self._set_table("transition_logits", moves[:, :-1])
            self.log_final.copy_(moves[:, -1])
        emitted = (counts.emissions + prior.emissions) * prior.learns_emissions
        self.log_emissions.copy_(reestimate(self.log_emissions, emitted))
        self.durations.estimate(counts.durations, prior.durations)
        self.visits.copy_(torch.where(counts.visits.any(), counts.visits, self.visits))

    def melody(self, name: str, frontend: Quantiser) -> Melody:
        """Write out the usual notes of the most used branch, with their learned intervals and lengths."""
        states = self._notes_of_most_used_branch()
        transitions = self.weights.transitions
        means = self.durations.means
        pitch = float(self.pitches[states[0]])
        notes = []
        for number, state in enumerate(states):
            leads_here = (self.kinds == S_STATE) & (transitions[:, state] > IMPOSSIBLE)
            if number > 0:
                # The interval is the likeliest symbol of the likeliest S-state between the note before and this one.
                from_last_note = transitions[states[number - 1]] + torch.where(leads_here, 0, IMPOSSIBLE)
                move = int(from_last_note.argmax())
                interval = int(self.log_emissions[move].argmax()) - frontend.widest_interval
                pitch += interval * frontend.semitones_per_step
            # A written note includes the move to it.
            lead_in = float(means[leads_here].min()) if leads_here.any() else 0.0
            seconds = min(float(means[state] + lead_in) * self.step, LONGEST_NOTE_SECONDS)
            notes.append(Note((pitch,), seconds))

        visits = [float(self.visits[state]) for state in states]
        second_most = sorted(visits)[-2]  # a melody needs two notes
        fewest_visits = min(_USUAL_SHARE * max(visits), second_most)
        usual_notes = (note for note, count in zip(notes, visits, strict=True) if count >= fewest_visits)
        return Melody(name, tuple(usual_notes))

    def _notes_of_most_used_branch(self) -> list[int]:
        """Return the Z-states, in order, of the branch whose notes the training clips visited most."""
        is_note = self.kinds == Z_STATE
        branch_count = int(self.branches.max()) + 1
        uses = [float(self.visits[is_note & (self.branches == branch)].sum()) for branch in range(branch_count)]
        most_used = uses.index(max(uses))
        return (is_note & (self.branches == most_used)).nonzero()[:, 0].tolist()


def _log_prior_terms(prior_counts: Tensor, log_probabilities: Tensor) -> Tensor:
    """Multiply each imagined count by its log probability, and flatten. A count of zero gives 0, even by ``-inf``."""
    return torch.where(prior_counts > 0, prior_counts * log_probabilities, 0).flatten()


def clip_lattice(pitches: Sequence[NDArray], settings: PatternSettings, frontend: Quantiser, step: float) -> Lattice:
    """Turn clips' pitch curves, with ``step`` seconds for each frame, into the lattice that a class's model decodes.

    A lattice has each clip's symbols, and the times at which a state may begin or end.
    """
    symbols = [_clip_symbols(pitch, settings, frontend, step) for pitch in pitches]
    return build_lattice(symbols, pruned=True, longest_step=max(1, round(FILLER_SECONDS / step)))


def _clip_symbols(pitch: NDArray, settings: PatternSettings, frontend: Quantiser, step: float) -> NDArray:
    """Turn a clip's pitch curve into symbols, which are the paper's sequence D, without the silence at its ends."""
    voiced = np.flatnonzero(~np.isnan(pitch))
    levels = frontend.levels(pitch[voiced[0] : voiced[-1] + 1], settings.retune, settings.hysteresis / step)

    # Cut to the first and last steady level. An attack or a release would otherwise be the first or last note, and
    # shift the interval next to it.
    run_edges = np.flatnonzero(np.r_[True, np.diff(levels) != 0, True])
    steady_runs = np.flatnonzero(np.diff(run_edges) * step >= settings.steady_edge)
    if len(steady_runs):
        levels = levels[run_edges[steady_runs[0]] : run_edges[steady_runs[-1] + 1]]

    # With the levels at both ends doubled, D starts and ends with a zero, as the paper's does.
    return frontend.symbols(np.pad(levels, 1, mode="edge"))
