"""Inference in a semi-Markov model, as functions of log potentials."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.logspace import IMPOSSIBLE, widened
from melodyhmm.semimarkov.recursions.frames.inference import FrameTrellis
from melodyhmm.semimarkov.recursions.frames.potentials import Potentials
from melodyhmm.semimarkov.recursions.trellis import Segmentation


class ExpectedCounts(NamedTuple):
    """The log partition function, and how often all paths use each potential."""

    log_partition: Tensor
    frames: Tensor
    transitions: Tensor
    durations: Tensor
    initial: Tensor
    final: Tensor


def log_partition(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | None = None,
    initial: Tensor | None = None,
    boundaries: Tensor | None = None,
    *,
    final: Tensor | None = None,
    staying: Tensor | None = None,
    censored: bool = False,
) -> Tensor:
    """Sum the scores of all paths through each sequence, in log space."""
    trellis = _trellis(frames, transitions, durations, lengths, initial, boundaries, final, staying, censored)
    return trellis.log_likelihood().to(frames.dtype)


def marginals(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | None = None,
    initial: Tensor | None = None,
    boundaries: Tensor | None = None,
    *,
    final: Tensor | None = None,
    staying: Tensor | None = None,
    censored: bool = False,
) -> Tensor:
    """Compute each state's posterior probability in each frame."""
    trellis = _trellis(frames, transitions, durations, lengths, initial, boundaries, final, staying, censored)
    return trellis.expected_counts()[1].emissions.unflatten(2, (-1, frames.shape[2])).sum(2).to(frames.dtype)


def expected_counts(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | None = None,
    initial: Tensor | None = None,
    *,
    final: Tensor | None = None,
    censored: bool = False,
) -> ExpectedCounts:
    """Count how often all paths use each potential: the E-step."""
    trellis = _trellis(frames, transitions, durations, lengths, initial, None, final, None, censored)
    scores, counts = trellis.expected_counts()
    tables = (scores, counts.emissions, counts.transitions, counts.durations, counts.initial, counts.final)
    return ExpectedCounts(*(table.to(frames.dtype) for table in tables))


def viterbi(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | None = None,
    initial: Tensor | None = None,
    boundaries: Tensor | None = None,
    *,
    final: Tensor | None = None,
    staying: Tensor | None = None,
    censored: bool = False,
    precise: bool = True,
) -> list[Segmentation]:
    """Find the best path through each sequence."""
    trellis = _trellis(frames, transitions, durations, lengths, initial, boundaries, final, staying, censored, precise)
    paths = trellis.decode()
    if boundaries is None and staying is None:
        return paths
    found = []
    for path in paths:
        is_head = path.states < frames.shape[2]
        starts = path.starts[is_head]
        found.append(Segmentation(path.score, path.states[is_head], starts, torch.cat((starts[1:], path.ends[-1:]))))
    return found


def segment_probabilities(path: Segmentation, marginals: Tensor) -> Tensor:
    """Average one sequence's ``[frames, states]`` marginals over each segment of its path, in the segment's state."""
    running = F.pad(marginals.cumsum(0), (0, 0, 1, 0)).cpu()
    sums = running[path.ends, path.states] - running[path.starts, path.states]
    return (sums / path.durations).clamp(0, 1)


def _trellis(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | None,
    initial: Tensor | None,
    boundaries: Tensor | None,
    final: Tensor | None,
    staying: Tensor | None,
    censored: bool,
    precise: bool = True,
) -> FrameTrellis:
    batch, count, states = frames.shape
    lengths = torch.full((batch,), count) if lengths is None else torch.as_tensor(lengths)
    lengths = lengths.to(frames.device)
    initial = frames.new_zeros(states) if initial is None else initial
    final = frames.new_zeros(states) if final is None else final
    if boundaries is None and staying is None:
        return FrameTrellis(Potentials(initial, transitions, final, durations, frames), lengths, censored, precise)
    staying = widened(torch.full_like(final, IMPOSSIBLE) if staying is None else staying)
    is_open = staying > IMPOSSIBLE
    lasting = F.pad(widened(durations), (0, 1), value=IMPOSSIBLE)
    one_frame = F.pad(lasting.new_zeros(states, 1), (0, lasting.shape[1] - 2), value=IMPOSSIBLE)
    same = torch.full_like(transitions, IMPOSSIBLE).fill_diagonal_(0)
    leave = lasting[:, 0]
    from_heads = (transitions + leave[:, None], same + staying.where(is_open, 0)[:, None])
    from_bodies = (transitions + leave.where(is_open, 0)[:, None], same + staying[:, None])
    last = (leave - (-staying.expm1()).log()).where(is_open, lasting.logsumexp(1)) if censored else leave
    potentials = Potentials(
        F.pad(initial, (0, states), value=IMPOSSIBLE),
        torch.cat((torch.cat(from_heads, 1), torch.cat(from_bodies, 1))),
        torch.cat((final + last, final + last.where(is_open, 0))),
        torch.cat((one_frame, one_frame.where(is_open[:, None], lasting[:, 1:]))),
        torch.cat((frames if boundaries is None else widened(frames) + boundaries, frames), 2),
    )
    return FrameTrellis(potentials, lengths, censored, precise)
