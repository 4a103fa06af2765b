"""Arithmetic on log probabilities in which -inf, the impossible, gives no NaN in values or gradients."""

import math
from collections.abc import Sequence

import torch
from numpy.typing import NDArray
from torch import Tensor

IMPOSSIBLE = -math.inf
Values = Tensor | NDArray | Sequence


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


def reestimate(log_probabilities: Tensor, counts: Tensor) -> Tensor:
    """Log relative frequencies along the last axis. A row that was never seen keeps its old values."""
    totals = counts.sum(-1, keepdim=True)
    return torch.where(totals > 0, (counts.clamp(min=0) / totals).log(), log_probabilities)


def as_floats(values: Values, name: str, dims: int) -> Tensor:
    """A finite copy of ``values`` with ``dims`` axes: float64 if it is so already, else torch's default type."""
    tensor = torch.as_tensor(values).detach().clone()
    if tensor.dtype != torch.float64:
        tensor = tensor.to(torch.get_default_dtype())
    if tensor.dim() != dims or tensor.numel() == 0:
        raise ValueError(f"{name} must be a non-empty array with {dims} axes, not one of shape {tuple(tensor.shape)}")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return tensor


def log_of(values: Values, name: str, dims: int, zero_allowed: bool = True) -> Tensor:
    """The logarithm of probabilities or scales that a user gave."""
    tensor = as_floats(values, name, dims)
    if (tensor < 0).any() or not (zero_allowed or tensor.all()):
        raise ValueError(f"{name} must be {'zero or more' if zero_allowed else 'above zero'}")
    return tensor.log()
