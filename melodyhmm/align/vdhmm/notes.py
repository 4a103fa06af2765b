"""The framework's VDHMM with the rules that notes add. The spotter and each class of a classifier are one of these."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from melodyhmm.semimarkov import VDHMM
from melodyhmm.semimarkov.durations.base import DurationsByTempo
from melodyhmm.semimarkov.recursions.summing.lattice import ANYWHERE, INSIDE_RUN, MOVES_BEGIN, ZEROS_BEGIN, Lattice
from melodyhmm.semimarkov.recursions.summing.paths import Paths, best_paths, occurrences
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel

Z_STATE, S_STATE, FILLER = 0, 1, 2


class Weights(NamedTuple):
    """H = {π, A, B} and the endings, as logarithms that need not sum to one."""

    initial: Tensor  # [states]
    transitions: Tensor  # [states, states]
    emissions: Tensor  # [states, 2 G + 1]
    final: Tensor  # [states]


class NoteVDHMM(VDHMM):
    """Each state is of one of three ``kinds``: a note (Z), the move to it (S), or a filler, which has no δ̂.

    ``note_reward`` is the gain of each move, and ``stray_cost`` what a note pays for being away from its pitch
    throughout. With ``open_ends`` a path may start and end inside a note. ``tempo_costs`` is ``[tempos]``.
    """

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
        initial, transitions, emissions, final = (table.double().exp() for table in weights)
        super().__init__(initial, transitions, durations, emissions, final)
        self.stray_cost, self.note_reward, self.open_ends = stray_cost, note_reward, open_ends
        self.register_buffer("kinds", kinds.clone())
        self.register_buffer("tempo_costs", torch.zeros(1) if tempo_costs is None else tempo_costs)
        self.float()

    @property
    def weights(self) -> Weights:
        initial, transitions = (self._table(name).detach() for name in ("initial_logits", "transition_logits"))
        return Weights(initial, transitions, self.log_emissions, self.log_final)

    @torch.no_grad()
    def align(self, lattice: Lattice) -> Paths:
        """The best path through the whole of each sequence."""
        return self._read(lattice.to(self.kinds.device), self._tables(), best_paths)

    @torch.no_grad()
    def spot(self, lattice: Lattice, most: int, floor: float) -> Paths:
        """As ``find``."""
        reader = partial(occurrences, most=most, floor=floor)
        return self._read(lattice.to(self.kinds.device), self._tables(free_start=True), reader)

    def _tables(self, free_start: bool = False) -> SummingModel:
        """A path lasts seconds, so float32 will do. In a pruned lattice, a note or a move spans whole runs."""
        (initial, transitions, emissions, final), kinds = self.weights, self.kinds
        is_z, is_filler = kinds == Z_STATE, kinds == FILLER
        starts_at, ends_at = (
            torch.where(is_z, of_z, of_s).masked_fill(is_filler, ANYWHERE).int()
            for of_z, of_s in ((ZEROS_BEGIN, MOVES_BEGIN), (MOVES_BEGIN, ZEROS_BEGIN))
        )
        if self.open_ends:
            starts_at |= INSIDE_RUN * (initial.isfinite() | transitions[is_filler].isfinite().any(0))
            ends_at |= INSIDE_RUN * (final.isfinite() | transitions[:, is_filler].isfinite().any(1))
        return SummingModel(
            initial=initial,
            transitions=transitions + self.note_reward * (kinds == S_STATE),
            emissions=emissions,
            durations=self.durations(),
            sums=~is_filler,
            stray_cost=self.stray_cost * is_z.float(),
            starts_at=starts_at,
            ends_at=ends_at,
            final=final[:, None] - self.tempo_costs,
            free_start=free_start,
        )
