"""Arithmetic on log probabilities in which -inf, the impossible, gives no NaN in values or gradients."""

import math

import torch
from torch import Tensor

IMPOSSIBLE = -math.inf


def log_sum(scores: Tensor, dim: int) -> Tensor:
    """Compute ``torch.logsumexp``, but with a zero gradient where every term is impossible."""
    peak = scores.detach().amax(dim, keepdim=True).nan_to_num(neginf=0.0)
    total = (scores - peak).exp().sum(dim)
    # A total with any possible term is at least 1. A total of 0 is set to 1 for the log, to keep its derivative finite.
    is_impossible = total == 0
    logarithm = total.masked_fill(is_impossible, 1).log() + peak.squeeze(dim)
    return logarithm.masked_fill(is_impossible, IMPOSSIBLE)


def normalise(scores: Tensor) -> Tensor:
    """Shift the last axis so that its probabilities sum to one. An impossible row stays impossible."""
    return scores - log_sum(scores, -1).nan_to_num(neginf=0.0)[..., None]


def at_least(log_durations: Tensor) -> Tensor:
    """Turn the log probability of each duration on the last axis into that of this duration or a longer one."""
    # A finite floor keeps the gradient of logcumsumexp free of NaN.
    tails = log_durations.clamp(min=-1e30).flip(-1).logcumsumexp(-1).flip(-1)
    is_possible = (log_durations > IMPOSSIBLE).flip(-1).cumsum(-1).flip(-1) > 0
    return tails.masked_fill(~is_possible, IMPOSSIBLE)


def widest_float(device: torch.device) -> torch.dtype:
    """Return the most precise float type on a device: float64, except on Apple's GPUs, which do not have it."""
    return torch.float32 if device.type == "mps" else torch.float64


def widened(values: Tensor) -> Tensor:
    """Convert a tensor to the most precise float type on its device."""
    return values.to(widest_float(values.device))
