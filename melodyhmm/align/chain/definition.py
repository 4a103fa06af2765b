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

from melodyhmm.align.chain.graph import FLOOR, START, Chain


def prefix_sums(salience: Tensor) -> Tensor:
    """``[batch, frames, rows]`` salience to ``[batch, rows, frames + 1]`` int32 sums."""
    return F.pad(salience.transpose(1, 2).cumsum(2, dtype=torch.int32), (1, 0))


def scan(sums: Tensor, chain: Chain, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """The best score of a path that ends at each boundary, and the index of its shift, both ``[batch, frames + 1]``.

    ``sums`` comes from ``prefix_sums``, and ``shifts`` is ``[batch, shifts]``.
    """
    boundaries, device = sums.shape[2], sums.device
    times = torch.arange(boundaries, device=device)
    start = torch.as_tensor(chain.start_scores, device=device)[:, None].expand(*shifts.shape, -1, boundaries)
    lengths, stretches, gains = (torch.as_tensor(table, device=device).long()[..., None] for table in chain[1:4])
    best = torch.full((*shifts.shape, boundaries), FLOOR, dtype=torch.int32, device=device)
    gamma: dict[int, Tensor] = {START: start}
    for node, row in enumerate(chain.rows.tolist()):
        edges = range(chain.first_edge[node], chain.first_edge[node + 1])
        enter = torch.stack([gamma[chain.origins[edge]] + int(chain.edge_scores[edge]) for edge in edges]).amax(0)
        began = times - lengths[node]
        index = began.clamp(min=0).expand_as(start)
        row_sums = sums.gather(1, ((row + shifts.long()) % sums.shape[1])[..., None].expand(-1, -1, boundaries))[
            :, :, None
        ]
        earned = (row_sums - row_sums.expand_as(start).gather(3, index)) * stretches[node] * gains[node] >> 16
        ended = (enter.clamp(min=FLOOR).gather(3, index) + earned.int()).masked_fill(began < 0, FLOOR)
        gamma[node] = _move(ended, chain.move_costs.tolist())
        if chain.final_scores[node] > FLOOR:
            best = torch.maximum(best, ended.amax(2) + int(chain.final_scores[node]))
        if node >= chain.reach_back:
            del gamma[node - chain.reach_back]
    return torch.max(best, 1)


def _move(scores: Tensor, costs: list[int]) -> Tensor:
    """Each pass reaches one rate farther, so costs c, 3c, 5c, ... make a move of d rates cost c d²."""
    for cost in costs:
        padded = F.pad(scores, (0, 0, 1, 1), value=FLOOR)
        scores = torch.maximum(scores, torch.maximum(padded[:, :, :-2], padded[:, :, 2:]) - cost)
    return scores
