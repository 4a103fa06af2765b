"""What every distribution of emissions has."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.logspace import widened

_LEAST_STD = 1e-8  # of the whole data's
_STEPS, _SAMPLE = (0.01, 0.1, 0.25, 0.5, 1.0), 500  # to which data is often rounded; frames that are looked at


class Emissions(nn.Module, ABC):
    """The base of emission distributions. A subclass gives ``forward``; ``update`` and ``sample`` are optional.

    A frame that is wholly missing never reaches them. One that lacks only some features holds NaN there.
    """

    @property
    def _features(self) -> int | None:
        """How many numbers a frame has, if that is known."""
        return None

    @classmethod
    def _from_shares(cls, observations: Tensor, weights: Tensor, generator: torch.Generator) -> "Emissions":
        """A distribution for ``from_data`` to start from, given each state's share of each frame."""
        raise ValueError(f"from_data takes the built-in emissions, not {cls.__name__}")

    @abstractmethod
    def forward(self, observations: Tensor) -> Tensor:
        """Each state's log probability of each observation: ``[frames, ...]`` to ``[frames, states]``."""

    def update(self, observations: Tensor, weights: Tensor) -> None:
        """The M-step, given each state's share of each frame, ``[frames, states]``. By default nothing changes."""

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One observation for each of ``[frames]`` states."""
        raise NotImplementedError(f"{type(self).__name__} does not define sample()")


def as_vectors(observations: Tensor, features: int | None = None) -> Tensor:
    """``[frames, features]`` in float64. A single feature needs no axis of its own."""
    vectors = observations[:, None] if observations.dim() == 1 else observations
    if not len(vectors) and features:
        vectors = vectors.reshape(0, features)
    if vectors.dim() != 2 or vectors.shape[1] != (features or vectors.shape[1]):
        raise ValueError(f"these observations must have shape [batch, frames, {features or 'features'}]")
    return widened(vectors)


def weighted_means(vectors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's mean of the values that are there, and their weight: both ``[states, features]``."""
    totals = weights.T @ (~vectors.isnan()).to(weights.dtype)
    return weights.T @ vectors.nan_to_num() / totals, totals


def spread_of(vectors: Tensor) -> Tensor:
    """Each feature's deviation over all frames, ``[features]``; or its size if it is constant, or else 1."""
    spread, size = (vectors - vectors.nanmean(0)).square().nanmean(0).sqrt(), vectors.abs().nanmean(0)
    return torch.where(spread > torch.finfo(vectors.dtype).eps ** 0.75 * size, spread, torch.where(size > 0, size, 1))


def least_std(vectors: Tensor, min_std: float | None) -> Tensor:
    """The floor of a fitted deviation, ``[features]``. Unless one is given, it is in the data's own unit."""
    if min_std is not None:
        return vectors.new_full(vectors.shape[1:], min_std)
    sample = vectors[:: max(1, len(vectors) // _SAMPLE)].nan_to_num()
    floor = _LEAST_STD * spread_of(vectors)
    for step in _STEPS if len(sample) else ():
        steps = sample / step
        is_rounded = ((steps - steps.round()).abs() < 1e-3).all(0) & (steps.round() != 0).any(0)
        floor = torch.where(is_rounded, floor.clamp(min=step / 12**0.5), floor)  # the deviation of rounding itself
    return floor


def own_floats(observations: Tensor) -> torch.dtype:
    """The type of the parameters that are made for ``observations``."""
    return torch.float64 if observations.dtype == torch.float64 else torch.get_default_dtype()
