"""The base of every distribution of emissions, and the statistics that several of them need.

A state's *share* of a frame is the frame's weight in fitting that state. In EM it is the state's posterior probability.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.logspace import widened

_LEAST_STD = 1e-8  # the lowest floor of a fitted deviation, as a share of the whole data's deviation
_ROUNDING_STEPS = (0.01, 0.1, 0.25, 0.5, 1.0)  # the steps to which data is often rounded, in its own unit
_FRAMES_LOOKED_AT = 500  # about so many frames are enough to tell whether data is rounded
_ROUNDING_TOLERANCE = 1e-3  # the error allowed, as a share of a step; floats do not hold 0.1 exactly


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
        """Make a distribution for ``from_data`` to start from, given each state's share of each frame."""
        raise ValueError(f"from_data takes the built-in emissions, not {cls.__name__}")

    @abstractmethod
    def forward(self, observations: Tensor) -> Tensor:
        """Return each state's log probability of each of ``[frames, ...]`` observations, as ``[frames, states]``."""

    def update(self, observations: Tensor, weights: Tensor) -> None:
        """Take the M-step, given each state's share of each frame, ``[frames, states]``. By default nothing changes."""

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw one observation for each of ``[frames]`` states."""
        raise NotImplementedError(f"{type(self).__name__} does not define sample()")


def as_vectors(observations: Tensor, features: int | None = None) -> Tensor:
    """Return observations as ``[frames, features]`` in float64. A single feature needs no axis of its own.

    If ``features`` is given, each frame must have so many.
    """
    vectors = observations[:, None] if observations.dim() == 1 else observations
    if features and len(vectors) == 0:
        vectors = vectors.reshape(0, features)
    if vectors.dim() != 2 or (features and vectors.shape[1] != features):
        raise ValueError(f"these observations must have shape [batch, frames, {features or 'features'}]")
    return widened(vectors)


def weighted_means(vectors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Average ``[frames, features]`` vectors with each state's ``[frames, states]`` weights, leaving out NaN.

    Returns the means and the total weight behind each, both ``[states, features]``. A mean with no weight is NaN.
    """
    is_present = (~vectors.isnan()).to(weights.dtype)
    totals = weights.T @ is_present
    return weights.T @ vectors.nan_to_num() / totals, totals


def spread_of(vectors: Tensor) -> Tensor:
    """Return a scale above zero for each feature of ``[frames, features]`` vectors, leaving out NaN.

    It is the feature's standard deviation, or its absolute value if it is constant, or 1 if that too is zero.
    """
    deviation = (vectors - vectors.nanmean(0)).square().nanmean(0).sqrt()
    size = vectors.abs().nanmean(0)
    # A constant's deviation is not quite zero, since its mean is rounded.
    varies = deviation > torch.finfo(vectors.dtype).eps ** 0.75 * size
    return torch.where(varies, deviation, torch.where(size > 0, size, 1))


def least_std(vectors: Tensor, min_std: float | None) -> Tensor:
    """Return the floor of each feature's fitted deviation, ``[features]``.

    It is ``min_std``, if that is given. Otherwise it follows from the data: a tiny share of its spread or, where it has
    been rounded to a step, the deviation of that rounding.
    """
    if min_std is not None:
        return vectors.new_full(vectors.shape[1:], min_std)
    floor = _LEAST_STD * spread_of(vectors)
    if len(vectors) == 0:
        return floor

    stride = max(1, len(vectors) // _FRAMES_LOOKED_AT)
    sample = vectors[::stride].nan_to_num()
    for step in _ROUNDING_STEPS:
        rounding_std = step / 12**0.5  # the deviation of a uniform error that is one step wide
        floor = torch.where(_is_rounded(sample, step), floor.clamp(min=rounding_std), floor)
    return floor


def _is_rounded(vectors: Tensor, step: float) -> Tensor:
    """Mark the features that hold only multiples of ``step``, and not only zeros, ``[features]``."""
    steps = vectors / step
    whole_steps = steps.round()
    is_multiple = (steps - whole_steps).abs() < _ROUNDING_TOLERANCE
    return is_multiple.all(0) & (whole_steps != 0).any(0)


def own_floats(observations: Tensor) -> torch.dtype:
    """Choose the type of the parameters for ``observations``: float64 if they have it, else torch's default."""
    return torch.float64 if observations.dtype == torch.float64 else torch.get_default_dtype()
