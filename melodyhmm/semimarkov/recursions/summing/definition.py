"""The enhanced Viterbi algorithm: a state may emit the *sum* of its symbols in place of the symbols themselves.

Equations 4 to 7 of Pikrakis and Theodoridis, "A Novel HMM Approach to Melody Spotting in Raw Audio Recordings", for
the segment ``d[t - τ + 1..t]`` of state ``j``:

    δ = log p_j(τ) + Σ log B_j(d[s])                               (5)
    δ̂ = log p_j(τ) + log B_j(Σ d[s]) - stray_cost_j * share        (6) and (7)

``p_j`` is the probability of a duration, and ``B_j`` of a symbol. δ emits the symbols one by one, and δ̂ their sum.
In a state that emits only zeros (the paper's Z-state, ``B_j(0) = 1``), δ̂ lets errors such as ``+1 -1`` cancel. In any
other (an S-state), it lets small moves add up to one. The better of δ and δ̂ is the ``segment`` of
``segments/definition.py``.

``share`` is the part of the segment that *strays*: in which the running sum of its symbols is away from the value that
it has at the segment's end. The paper's ``stray_cost`` is zero.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.recursions.segments.definition import best_segments, look_back, viterbi, viterbi_by_state
from melodyhmm.semimarkov.recursions.summing.lattice import Lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel, SummingTrellis


def decode(model: SummingModel, lattice: Lattice) -> SummingTrellis:
    """Run the recursion in torch, and return the best way to end each state at each boundary of the lattice.

    Each variant (such as a tempo) of each sequence is a row of the batch that ``segments`` decodes.
    """
    batch, boundaries = lattice.times.shape
    states, _, variants = model.durations.shape
    segments = _AllSegments(model, lattice)

    start = model.initial.expand(batch * variants, boundaries, states).clone()
    if model.free_start:
        trellis = viterbi_by_state(segments.best_of_state, start, model.transitions)
    else:
        start[:, 1:] = IMPOSSIBLE
        scores = torch.stack([segments.scores(state) for state in range(states)], 3)
        trellis = viterbi(scores.unbind(1)[1:], start, model.transitions)

    alpha, psi, c = (table.unflatten(0, (batch, variants)).permute(0, 2, 3, 1) for table in trellis)
    summed = [segments.sum_wins(state).gather(2, c[:, :, state] - 1) for state in range(states)]
    return SummingTrellis(alpha, psi, c, torch.stack(summed, 2))


class _AllSegments:
    """The segments of every length that end at every boundary of a lattice.

    The tables are ``[batch, boundaries, reach]``. Index ``k`` of the last axis stands for the segment of ``k + 1``
    steps, and for that segment's first step. A *step* of the lattice is one or more equal symbols, and a segment's
    *span* is its number of symbols.
    """

    def __init__(self, model: SummingModel, lattice: Lattice) -> None:
        """Work out what is the same for every state: each segment's span, its sum, and the share that strays."""
        self.model = model
        self.end_kinds = lattice.kinds
        times = lattice.times.long()
        reach = _most_steps(times, lattice.kinds, int(model.longest.max()))

        self.step_lengths = look_back(F.pad(times.diff(), (0, 1)), reach)
        self.step_symbols = look_back(lattice.symbols.long(), reach)
        self.start_kinds = look_back(lattice.kinds, reach)
        self.spans = self.step_lengths.cumsum(2)
        self.totals = (self.step_lengths * self.step_symbols).cumsum(2)

        # A step strays unless it is a run of zeros with nothing left to cancel after it.
        strays = (self.step_symbols != 0) | (self.totals != 0)
        stray_lengths = (self.step_lengths * strays).cumsum(2)
        self.stray_shares = stray_lengths / self.spans.clamp(min=1).to(model.emissions.dtype)

    def one_by_one(self, state: int) -> Tensor:
        """Return the emission term of δ, equation 5."""
        by_symbol = self.model.emissions[state][self.step_symbols + self.model.widest]
        return torch.where(self.step_lengths > 0, by_symbol * self.step_lengths, 0).cumsum(2)

    def as_a_sum(self, state: int) -> Tensor:
        """Return the emission term of δ̂, equations 6 and 7."""
        widest = self.model.widest
        scores = self.model.emissions[state][self.totals.clamp(-widest, widest) + widest]
        scores = scores - self.model.stray_cost[state] * self.stray_shares
        cannot_sum = (self.totals.abs() > widest) | ~self.model.sums[state]
        return scores.masked_fill(cannot_sum, IMPOSSIBLE)

    def sum_wins(self, state: int) -> Tensor:
        """Mark the segments in which δ̂ beats δ."""
        return self.as_a_sum(state) > self.one_by_one(state)

    def scores(self, state: int) -> Tensor:
        """Return the better of δ and δ̂ for each segment in ``state``, ``[batch * variants, boundaries, reach]``."""
        may_start = (self.start_kinds & self.model.starts_at[state]) > 0
        may_end = (self.end_kinds & self.model.ends_at[state]) > 0
        emitted = torch.maximum(self.one_by_one(state), self.as_a_sum(state))
        emitted = emitted.masked_fill(~(may_start & may_end[..., None]), IMPOSSIBLE)

        # The padding makes a span of no symbols impossible, and one of more than the longest.
        by_span = F.pad(self.model.durations[state].T, (1, 1), value=IMPOSSIBLE)
        by_variant = by_span[:, self.spans.clamp(max=by_span.shape[1] - 1)] + emitted
        return by_variant.transpose(0, 1).flatten(0, 1)

    def best_of_state(self, state: int, enter: Tensor) -> tuple[Tensor, Tensor]:
        """Choose the best segment of ``state`` that ends at each boundary, as ``viterbi_by_state`` asks."""
        return best_segments(enter, self.scores(state))


def _most_steps(times: Tensor, kinds: Tensor, longest: int) -> int:
    """Count the most steps that a segment of ``longest`` symbols can cover, outside the padding; at least one."""
    earliest_starts = torch.searchsorted(times, times - longest)
    steps_back = torch.arange(times.shape[1], device=times.device) - earliest_starts
    return max(1, int((steps_back * (kinds > 0)).max()))
