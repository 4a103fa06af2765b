"""The enhanced Viterbi algorithm: a state may emit the *sum* of its symbols in place of the symbols themselves.

Equations 4 to 7 of Pikrakis and Theodoridis, "A Novel HMM Approach to Melody Spotting in Raw Audio Recordings", for
the segment ``d[t - τ + 1..t]`` of state ``j``:

    δ = log p_j(τ) + Σ log B_j(d[s])                               (5)
    δ̂ = log p_j(τ) + log B_j(Σ d[s]) - stray_cost_j * share        (6) and (7)

With ``B_j(0) = 1`` the second is a Z-state's cancellation, and otherwise an S-state's summation. ``share`` is the part
of the segment during which the running sum is away from its last value; the paper's ``stray_cost`` is zero. The better
of the two is the ``segment`` of ``segments/definition.py``.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.recursions.segments.definition import (
    best_segments,
    look_back,
    viterbi,
    viterbi_by_state,
)
from melodyhmm.semimarkov.recursions.summing.lattice import Lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel, SummingTrellis
from melodyhmm.semimarkov.recursions.trellis import Trellis


class Definition:
    """The segments of every length that end at every boundary, as ``[batch, boundaries, reach]`` tensors."""

    def __init__(self, model: SummingModel, lattice: Lattice) -> None:
        self.model, self.lattice, self.variants = model, lattice, model.durations.shape[2]
        times, symbols = lattice.times.long(), lattice.symbols.long()
        earliest = torch.searchsorted(times, times - int(model.longest.max()))
        steps_back = (torch.arange(times.shape[1], device=times.device) - earliest) * (lattice.kinds > 0)
        reach = max(1, int(steps_back.max()))
        self.step_lengths = look_back(F.pad(times.diff(), (0, 1)), reach)
        self.step_symbols = look_back(symbols, reach)
        self.start_kinds = look_back(lattice.kinds, reach)
        self.spans = self.step_lengths.cumsum(2)
        moved = self.step_lengths * self.step_symbols
        self.totals = moved.cumsum(2)
        # A step strays unless it is a run of zeros with nothing left to cancel after it.
        strays = (self.step_symbols != 0) | (self.totals != 0)
        self.stray_shares = (self.step_lengths * strays).cumsum(2) / self.spans.clamp(min=1).to(model.emissions.dtype)

    def _emitted(self, state: int) -> tuple[Tensor, Tensor]:
        """The emission terms of δ and δ̂."""
        emissions = self.model.emissions[state]
        widest = len(emissions) // 2
        each = torch.where(self.step_lengths > 0, emissions[self.step_symbols + widest] * self.step_lengths, 0)
        straying = self.model.stray_cost[state] * self.stray_shares
        summed = emissions[self.totals.clamp(-widest, widest) + widest] - straying
        return each.cumsum(2), summed.masked_fill((self.totals.abs() > widest) | ~self.model.sums[state], IMPOSSIBLE)

    def _segments(self, state: int) -> Tensor:
        """``[batch * variants, boundaries, reach]`` scores."""
        model = self.model
        durations = F.pad(model.durations[state].T, (1, 1), value=IMPOSSIBLE)
        may_start = self.start_kinds & model.starts_at[state] > 0
        may_end = self.lattice.kinds & model.ends_at[state] > 0
        allowed = may_start & may_end[..., None]
        emitted = torch.maximum(*self._emitted(state)).masked_fill(~allowed, IMPOSSIBLE)
        return (durations[:, self.spans.clamp(max=durations.shape[1] - 1)] + emitted).transpose(0, 1).flatten(0, 1)

    def decode(self) -> SummingTrellis:
        model, (batch, boundaries) = self.model, self.lattice.times.shape
        states = range(len(model.initial))
        start = model.initial.expand(batch * self.variants, boundaries, -1).clone()
        if model.free_start:
            trellis = viterbi_by_state(
                lambda state, enter: best_segments(enter, self._segments(state)), start, model.transitions
            )
        else:
            start[:, 1:] = IMPOSSIBLE
            segments = torch.stack([self._segments(state) for state in states], 3)
            trellis = viterbi(segments.unbind(1)[1:], start, model.transitions)
        alpha, psi, c = Trellis(*(table.unflatten(0, (batch, -1)).permute(0, 2, 3, 1) for table in trellis))
        summed = [torch.lt(*self._emitted(state)).gather(2, c[:, :, state] - 1) for state in states]
        return SummingTrellis(alpha, psi, c, torch.stack(summed, 2))
