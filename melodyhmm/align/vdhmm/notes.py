"""Define a variable duration HMM (VDHMM) whose states are notes and the moves between them.

The spotter, which finds a melody in a recording, is such a model, and so is each class of a classifier. It reads
*symbols*: the change of pitch from each frame to the next, in steps from ``-G`` to ``G``. A state may emit its symbols
one by one, or emit only their sum, so that a wobble cancels out and a slide counts as one interval. Those two scores
are δ and δ̂ in "the paper", which is Pikrakis and Theodoridis, "A Novel HMM Approach to Melody Spotting in Raw Audio
Recordings". A *lattice* is a batch of such sequences, with the times at which a state may begin or end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from melodyhmm.semimarkov import lattices
from melodyhmm.semimarkov.base import StateChain
from melodyhmm.semimarkov.durations.base import DurationsByTempo
from melodyhmm.semimarkov.lattices import Lattice, Paths, SummingModel
from melodyhmm.semimarkov.vdhmm import log_of_emissions

# The kinds of state. Saved classifiers hold these numbers.
Z_STATE = 0  # a note, which emits zeros
S_STATE = 1  # the move to a note, which emits its interval
FILLER = 2  # whatever lies around the melody; it emits its symbols one by one, and never their sum


class Weights(NamedTuple):
    """The paper's H = {π, A, B} and the endings, as logarithms of weights that need not sum to one."""

    initial: Tensor  # [states]
    transitions: Tensor  # [states, states]
    emissions: Tensor  # [states, 2 G + 1]
    final: Tensor  # [states]


class NoteVDHMM(StateChain):
    """The model of ``semimarkov.VDHMM``, on the same recursion, with the rules that notes add.

    Its weights are used as they are, without normalising. It decodes pruned lattices, at several tempos at once.

    Args:
        weights: the log weights of the states.
        durations: how many symbols each state spans, at each tempo.
        kinds: ``[states]``, each ``Z_STATE``, ``S_STATE`` or ``FILLER``.
        stray_cost: what a note pays, in nats, for being away from its pitch throughout.
        note_reward: what a path gains, in nats, with each move.
        open_ends: whether a path may start and end inside a note.
        tempo_costs: ``[tempos]``, what a path pays for each tempo; by default nothing.
    """

    log_emissions: Tensor
    kinds: Tensor
    tempo_costs: Tensor

    def __init__(
        self,
        weights: Weights,
        durations: DurationsByTempo,
        kinds: Tensor,
        stray_cost: float,
        note_reward: float,
        open_ends: bool = False,
        tempo_costs: Tensor | None = None,
    ) -> None:
        # In float64, the exponential of a very low weight does not round to zero.
        initial, transitions, emissions, final = (table.double().exp() for table in weights)
        super().__init__(initial, transitions, durations, final)
        self.durations = durations
        self.stray_cost = stray_cost
        self.note_reward = note_reward
        self.open_ends = open_ends
        self.register_buffer("log_emissions", log_of_emissions(emissions, states=len(initial)))
        self.register_buffer("kinds", kinds.clone())
        self.register_buffer("tempo_costs", torch.zeros(1) if tempo_costs is None else tempo_costs)
        self.float()  # a path lasts only seconds, so float32 will do

    @property
    def weights(self) -> Weights:
        """The log weights as they stand, without gradients."""
        initial = self._table("initial_logits").detach()
        transitions = self._table("transition_logits").detach()
        return Weights(initial, transitions, self.log_emissions, self.log_final)

    @torch.no_grad()
    def align(self, lattice: Lattice) -> Paths:
        """Find the best path through the whole of each sequence."""
        return lattices.best_paths(self._summing_model(), lattice.to(self.kinds.device))

    @torch.no_grad()
    def spot(self, lattice: Lattice, most: int, floor: float) -> Paths:
        """Find up to ``most`` paths anywhere in each sequence that score above ``floor`` and hardly overlap."""
        model = self._summing_model(free_start=True)
        return lattices.occurrences(model, lattice.to(self.kinds.device), most, floor)

    def _summing_model(self, free_start: bool = False) -> SummingModel:
        """Gather the tables that the recursion reads, with the rewards and the costs in them.

        With ``free_start``, a path may begin anywhere in a sequence, and not only at its start.
        """
        weights = self.weights
        is_note = self.kinds == Z_STATE
        is_filler = self.kinds == FILLER
        if self.open_ends:
            # A state is first if a path can begin in it or reach it from a filler, and last in the same way.
            is_first = weights.initial.isfinite() | weights.transitions[is_filler].isfinite().any(0)
            is_last = weights.final.isfinite() | weights.transitions[:, is_filler].isfinite().any(1)
            starts_at, ends_at = lattices.boundary_rules(is_note, is_filler, is_first, is_last)
        else:
            starts_at, ends_at = lattices.boundary_rules(is_note, is_filler)
        return SummingModel(
            initial=weights.initial,
            transitions=weights.transitions + self.note_reward * (self.kinds == S_STATE),
            emissions=weights.emissions,
            durations=self.durations(),
            sums=~is_filler,
            stray_cost=self.stray_cost * is_note.float(),
            starts_at=starts_at,
            ends_at=ends_at,
            final=weights.final[:, None] - self.tempo_costs,
            free_start=free_start,
        )
