"""A left-to-right semi-Markov model with a hidden rate, in 16-bit integers. This file defines the recursion.

Figure 2 of Shalev-Shwartz et al., with node ``n`` for their note and rate ``k`` for their tempo. The rate fixes how
long a node lasts, ``L = lengths[n, k]``, and is itself a Markov chain:

    ended[n, k, t] = max over edges (p, n) of  γ[p, k, t - L] + edge + gain[n] * mean(salience[row[n], t - L..t])
    γ[n, k, t]     = max over k' of            ended[n, k', t] - cost of moving from k' to k

A path may start at any time. A *shift* adds to every node's row, modulo the number of rows. The arithmetic is exact, so
the kernels equal this definition bit for bit.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.chain.batches import Chains
from melodyhmm.align.chain.graph import FLOOR, START


def running_sums(salience: Tensor) -> Tensor:
    """``[..., frames, rows]`` salience to ``[..., rows, frames + 1]`` int16 sums, which wrap."""
    return F.pad(salience.transpose(-1, -2).cumsum(-1, dtype=torch.int32).short(), (1, 0)).contiguous()


def empty_gamma(sums: Tensor, chains: Chains, shifts: Tensor, slots: int) -> Tensor:
    """``[slots + 1, batch, shifts, rates, boundaries]``. Node ``n`` goes in slot ``n % slots``, and START is last."""
    gamma = sums.new_empty(slots + 1, *shifts.shape, chains.start_scores.shape[1], sums.shape[2])
    gamma[START] = chains.start_scores[:, None, :, None]
    return gamma


def forward(sums: Tensor, chains: Chains, shifts: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """The best score of a path that ends at each boundary, ``[batch, shifts, boundaries]``, and γ.

    ``sums`` comes from ``running_sums``. Each of its sequences has its own chain, and its own row of ``shifts``.
    """
    (count, rows, boundaries), gamma = sums.shape, empty_gamma(sums, chains, shifts, slots)
    batch, times = (torch.arange(size, device=sums.device) for size in (count, boundaries))
    best, sources = torch.full_like(gamma[0, :, :, 0], FLOOR, dtype=torch.int32), chains.origin_slots(slots)
    for node, edges in enumerate(chains.edge_counts):
        entries = (
            gamma[sources[:, node, :edges], batch[:, None]] + chains.edge_scores[:, node, :edges, None, None, None]
        )
        lengths, stretches, gains = chains.by_rate[:, node, :, None, :, None].unbind(1)
        index = (times - lengths).clamp(min=0).expand_as(gamma[0])
        row_sums = sums[batch[:, None], (chains.rows[:, node, None] + shifts) % rows][:, :, None].int()
        earned = ((row_sums - row_sums.expand_as(index).gather(3, index)) & 0xFFFF) * (stretches * gains) >> 16
        ended = (entries.amax(1).clamp(min=FLOOR).gather(3, index) + earned).masked_fill(times < lengths, FLOOR)
        gamma[node % slots] = _move(ended, chains.move_costs)
        best = chains.with_endings(best, node, ended)
    return best, gamma


def _move(scores: Tensor, costs: Tensor) -> Tensor:
    """Each pass reaches one rate farther, so costs c, 3c, 5c, ... make a move of d rates cost c d²."""
    for cost in costs.T[:, :, None, None, None]:
        padded = F.pad(scores, (0, 0, 1, 1), value=FLOOR)
        scores = torch.maximum(scores, torch.maximum(padded[:, :, :-2], padded[:, :, 2:]) - cost)
    return scores


def trace(sums: Tensor, gamma: Tensor, chains: Chains, shift: Tensor, end: Tensor) -> Tensor:
    """``[batch, nodes, 3]``: the node, start and end of each step to ``end``, padded with START.

    There are no back pointers: this redoes the path's choices. ``gamma`` has every node, for the one ``shift``.
    """
    (slots, count, rates, _), reach = gamma.shape, chains.move_costs.shape[1]
    batch, moves = torch.arange(count, device=end.device), torch.arange(-reach, reach + 1, device=end.device)
    finals, sources = chains.final_scores[:, :, None], chains.origin_slots(slots - 1)
    last = (gamma[:START, batch, :, end] + finals).masked_fill(finals == FLOOR, 2 * FLOOR).flatten(1).argmax(1)
    node, rate, steps, each = last // rates, last % rates, [], batch[:, None]
    for _ in range(slots - 1):
        tried = rate[:, None] + moves
        known = tried.clamp(0, rates - 1)
        lengths, stretches, gains = chains.by_rate[each, node[:, None], :, known].unbind(2)
        starts, row = (end[:, None] - lengths).clamp(min=0), (chains.rows[batch, node] + shift) % sums.shape[1]
        totals = (sums[batch, row, end][:, None].int() - sums[each, row[:, None], starts]) & 0xFFFF
        entered = gamma[sources[batch, node][:, None], each[..., None], known[..., None], starts[..., None]]
        scores = (totals * stretches * gains >> 16) - chains.move_totals
        scores = scores[..., None] + entered + chains.edge_scores[batch, node][:, None]
        chosen = scores.masked_fill(((tried != known) | (lengths > end[:, None]))[..., None], 4 * FLOOR).flatten(1)
        move, edge = (choice := chosen.argmax(1)) // scores.shape[2], choice % scores.shape[2]
        steps.append(torch.stack((node, starts[batch, move], end), 1))
        node = chains.origins[batch, node, edge].long().masked_fill(node == START, START)
        rate, end = known[batch, move], starts[batch, move]
    backwards = torch.stack(steps, 1)
    places = (
        (backwards[:, :, :1] != START).sum(1, keepdim=True) - 1 - torch.arange(slots - 1, device=end.device)[:, None]
    )
    return backwards.gather(1, places.clamp(min=0).expand(-1, -1, 3)).masked_fill(places < 0, START)
