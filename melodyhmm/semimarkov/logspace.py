"""Arithmetic on log probabilities in which -inf, the impossible, gives no NaN in values or gradients."""

import math

import torch
from torch import Tensor

IMPOSSIBLE = -math.inf


def log_sum(scores: Tensor, dim: int) -> Tensor:
    """``torch.logsumexp``, with a zero gradient where every term is impossible."""
    peak = scores.detach().amax(dim, keepdim=True).nan_to_num(neginf=0.0)
    total = (scores - peak).exp().sum(dim)
    return (total.clamp(min=torch.finfo(total.dtype).tiny).log() + peak.squeeze(dim)).masked_fill(
        total == 0, IMPOSSIBLE
    )


def normalise(scores: Tensor) -> Tensor:
    """Shift the last axis so that its probabilities sum to one. An impossible row stays impossible."""
    return scores - log_sum(scores, -1).nan_to_num(neginf=0.0)[..., None]


def at_least(log_durations: Tensor) -> Tensor:
    """The log probability of each duration on the last axis, or a longer one."""
    # A finite floor keeps the gradient of logcumsumexp free of NaN.
    tails = log_durations.clamp(min=-1e30).flip(-1).logcumsumexp(-1).flip(-1)
    possible = (log_durations > IMPOSSIBLE).flip(-1).cumsum(-1).flip(-1) > 0
    return tails.masked_fill(~possible, IMPOSSIBLE)


def widest_float(device: torch.device) -> torch.dtype:
    """Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def widened(values: Tensor) -> Tensor:
    return values.to(widest_float(values.device))
