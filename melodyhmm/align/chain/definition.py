"""Define the chain recursion: a left-to-right semi-Markov model with a hidden rate, in 16-bit integers.

This is the alignment algorithm of Shalev-Shwartz, Dubnov, Friedman and Singer, "Robust Temporal and Spectral Modeling
for Query By Melody" (2002). Their Figure 2 reads:

    γ(0, t, 1) = 1
    γ(i, t, ξ) = max over ξ' of  γ(i - 1, t', ξ') P(ξ | ξ') P(o[t' + 1], ..., o[t] | p[i]),  where t' = t - d[i] ξ
    P*         = max over t and ξ of  γ(last note, t, ξ)

Here it is in logs, with node ``n`` for their note ``i`` and rate ``k`` for their tempo ``ξ``. The rate fixes how long a
node lasts, ``L = lengths[n, k]``, which is their ``d[i] ξ``:

    γ[START, k, t] = start_scores[k]
    ended[n, k, t] = max over edges (p, n) of  γ[p, k, t - L] + edge + gain[n] * mean(salience[row[n], t - L..t])
    γ[n, k, t]     = max over k' of            ended[n, k', t] - cost of moving from k' to k
    best[t]        = max over k and final n of ended[n, k, t] + final_scores[n]

A *chain* is the melody as a graph of nodes, and a *row* is one band of pitch. γ is the best score of a path that has
played up to a node by a time. Only its latest nodes are kept, each in a *slot* of a ring.

It differs from the paper in four ways. The mean salience stands for the likelihood of a note's sound. A node may have
several edges, for optional notes, choices and repeats. The change of rate, their ``P(ξ | ξ')``, is taken after a node
and not before the next, so that all of a node's successors share it. And the best score is kept for every ``t``.

Times are *boundaries* between frames, of which there is one more than there are frames. A path may start at any time.
A *shift* transposes the chain: it adds to every node's row, modulo the number of rows. The arithmetic is exact, so the
kernels equal this definition bit for bit.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.chain.batches import Chains
from melodyhmm.align.chain.graph import FLOOR, START


def running_sums(salience: Tensor) -> Tensor:
    """Add up ``[..., frames, rows]`` salience along time, into ``[..., rows, frames + 1]`` int16 sums.

    The sums wrap around. The difference of two is still right, if they are at most ``LONGEST_NODE`` frames apart.
    """
    sums = salience.transpose(-1, -2).cumsum(-1, dtype=torch.int32).short()
    return F.pad(sums, (1, 0)).contiguous()


def empty_gamma(sums: Tensor, chains: Chains, shifts: Tensor, slots: int) -> Tensor:
    """Make room for γ as ``[slots + 1, batch, shifts, rates, boundaries]``, and initialise it.

    Node ``n`` goes in slot ``n % slots``. The last slot is that of START, and is the only one that is filled in.
    """
    rates = chains.start_scores.shape[1]
    boundaries = sums.shape[2]
    gamma = sums.new_empty(slots + 1, *shifts.shape, rates, boundaries)
    gamma[START] = chains.start_scores[:, None, :, None]
    return gamma


def forward(sums: Tensor, chains: Chains, shifts: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """Run the recursion over a batch of sequences, each with its own chain.

    Args:
        sums: ``[batch, rows, boundaries]``, from ``running_sums``.
        chains: A chain for each sequence.
        shifts: ``[batch, shifts]``. The shifts to try in each sequence.
        slots: How many nodes of γ to keep. It must be over ``chains.reach_back``, and ``trace`` needs every node.

    Returns:
        The best score of a path that ends at each boundary, ``[batch, shifts, boundaries]``, and γ as ``empty_gamma``
        lays it out.
    """
    gamma = empty_gamma(sums, chains, shifts, slots)
    best = torch.full_like(gamma[0, :, :, 0], FLOOR, dtype=torch.int32)
    origin_slots = chains.origin_slots(slots)
    sequences = torch.arange(len(sums), device=sums.device)[:, None]
    times = torch.arange(sums.shape[2], device=sums.device)
    for node, edge_count in enumerate(chains.edge_counts):
        # From here on, tensors broadcast to [batch, shifts, rates, boundaries].
        lengths, stretches, gains = chains.by_rate[:, node, :, None, :, None].unbind(1)
        starts = (times - lengths).clamp(min=0).expand_as(gamma[0])

        edge_scores = chains.edge_scores[:, node, :edge_count, None, None, None]
        entered = gamma[origin_slots[:, node, :edge_count], sequences] + edge_scores
        entered = entered.amax(dim=1).clamp(min=FLOOR)

        rows = (chains.rows[:, node, None] + shifts) % sums.shape[1]
        row_sums = sums[sequences, rows][:, :, None].int()
        earned = _earned(row_sums - row_sums.expand_as(starts).gather(3, starts), stretches, gains)

        ended = entered.gather(3, starts) + earned
        ended = ended.masked_fill(times < lengths, FLOOR)
        gamma[node % slots] = _move_between_rates(ended, chains.move_costs)
        best = chains.with_endings(best, node, ended)
    return best, gamma


def _earned(differences: Tensor, stretches: Tensor, gains: Tensor) -> Tensor:
    """Compute ``gain * mean(salience)`` from int32 differences of running sums. See ``graph.fixed_point``."""
    return (differences & 0xFFFF) * (stretches * gains) >> 16


def _move_between_rates(ended: Tensor, move_costs: Tensor) -> Tensor:
    """Raise each rate's scores to the best of any rate within reach, less the cost of moving from there.

    Each pass reaches one rate farther, so the costs c, 3c, 5c, ... make a move of d rates cost c d². That is the
    paper's log-normal ``P(ξ | ξ')``, from its section 3.1.
    """
    scores = ended
    for cost in move_costs.T[:, :, None, None, None]:
        padded = F.pad(scores, (0, 0, 1, 1), value=FLOOR)
        below = padded[:, :, :-2]
        above = padded[:, :, 2:]
        scores = torch.maximum(scores, torch.maximum(below, above) - cost)
    return scores


def trace(sums: Tensor, gamma: Tensor, chains: Chains, shift: Tensor, end: Tensor) -> Tensor:
    """Follow each sequence's best path back from its end. There are no back pointers, so this redoes its choices.

    Args:
        sums: ``[batch, rows, boundaries]``, from ``running_sums``.
        gamma: ``[nodes + 1, batch, rates, boundaries]``. It is γ with every node, at the one shift.
        chains: A chain for each sequence.
        shift: ``[batch]``. The shift of each path.
        end: ``[batch]``. The boundary at which each path ends.

    Returns:
        ``[batch, nodes, 3]``. The node, start and end of each step in order, padded with START.
    """
    nodes = len(gamma) - 1
    origin_slots = chains.origin_slots(nodes)
    sequences = torch.arange(len(sums), device=end.device)
    farthest_move = chains.move_costs.shape[1]
    moves = torch.arange(-farthest_move, farthest_move + 1, device=end.device)

    node, rate = _best_ending(gamma, chains, sequences, end)
    steps = []
    for _ in range(nodes):
        # The node may have been played at any rate that is within one move of the next node's.
        rates = rate[:, None] + moves
        row = (chains.rows[sequences, node] + shift) % sums.shape[1]
        slots = origin_slots[sequences, node]
        played_rate, start, edge = _best_entry(sums, gamma, chains, sequences, node, row, slots, rates, end)
        steps.append(torch.stack((node, start, end), dim=1))
        # A path that has reached START stays there while the longer ones go on.
        node = chains.origins[sequences, node, edge].long().masked_fill(node == START, START)
        rate = played_rate
        end = start
    return _in_playing_order(torch.stack(steps, dim=1))


def _best_ending(gamma: Tensor, chains: Chains, sequences: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Find the final node and the rate of each sequence's best path to ``end``. Both are ``[batch]``."""
    rates = gamma.shape[2]
    final_scores = chains.final_scores[:, :, None]
    scores = gamma[:START, sequences, :, end] + final_scores  # [batch, nodes, rates]
    scores = scores.masked_fill(final_scores == FLOOR, 2 * FLOOR)
    best = scores.flatten(1).argmax(dim=1)
    return best // rates, best % rates


def _best_entry(
    sums: Tensor,
    gamma: Tensor,
    chains: Chains,
    sequences: Tensor,
    node: Tensor,
    row: Tensor,
    slots: Tensor,
    rates: Tensor,
    end: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Find the rate, the start and the edge by which each sequence best plays ``node`` up to ``end``.

    Args:
        sums, gamma, chains: Those of ``trace``.
        sequences: ``[batch]``. The numbers 0, 1, 2, ..., for indexing.
        node: ``[batch]``. The node that each path has been followed back to.
        row: ``[batch]``. Its row of salience, with the shift added.
        slots: ``[batch, edges]``. The slots of γ that hold the origins of its edges.
        rates: ``[batch, moves]``. The rates to try, some of which may not exist.
        end: ``[batch]``. The boundary at which the node ends.

    Returns:
        The rate, the boundary at which the node starts, and the edge's number among the node's. All are ``[batch]``.
    """
    by_move = sequences[:, None]
    real_rates = rates.clamp(0, gamma.shape[2] - 1)
    lengths, stretches, gains = chains.by_rate[by_move, node[:, None], :, real_rates].unbind(2)
    starts = (end[:, None] - lengths).clamp(min=0)
    differences = sums[sequences, row, end][:, None].int() - sums[by_move, row[:, None], starts]
    played = _earned(differences, stretches, gains) - chains.move_totals
    is_impossible = (rates != real_rates) | (lengths > end[:, None])

    # These are [batch, moves, edges].
    entered = gamma[slots[:, None], by_move[..., None], real_rates[..., None], starts[..., None]]
    scores = played[..., None] + entered + chains.edge_scores[sequences, node][:, None]
    scores = scores.masked_fill(is_impossible[..., None], 4 * FLOOR)  # below any score that began at FLOOR

    best = scores.flatten(1).argmax(dim=1)
    move = best // scores.shape[2]
    edge = best % scores.shape[2]
    return real_rates[sequences, move], starts[sequences, move], edge


def _in_playing_order(backwards: Tensor) -> Tensor:
    """Reverse the real steps of ``[batch, steps, 3]`` paths, and leave the padding of START at their ends."""
    step_counts = (backwards[:, :, :1] != START).sum(dim=1, keepdim=True)
    places = step_counts - 1 - torch.arange(backwards.shape[1], device=backwards.device)[:, None]
    forwards = backwards.gather(1, places.clamp(min=0).expand(-1, -1, 3))
    return forwards.masked_fill(places < 0, START)
