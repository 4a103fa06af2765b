"""Gaussian emissions whose features are correlated."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors, least_std
from melodyhmm.semimarkov.emissions.gaussian import GaussianEmissions
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.parameters import Values, as_floats, assign

_RIDGE = 1e-10  # the share by which each variance is raised: features that copy each other would leave no inverse
_MOST_ASYMMETRY = 1e-4  # the asymmetry allowed in a user's covariance, as a correlation; rounding explains so much


class FullGaussianEmissions(Emissions):
    """Each state emits from a Gaussian with a full covariance.

    ``mean`` is ``[states, features]``, and ``covariance`` is ``[states, features, features]``. Fitting keeps each
    feature's deviation at ``min_std`` or more, as ``GaussianEmissions`` does.

    The parameters ``log_scale`` and ``slopes`` stand for the covariance's Cholesky factor: the log of its diagonal, and
    its rows divided by that diagonal. Any values of these make a covariance, so an optimiser may change them freely.
    """

    def __init__(self, mean: Values, covariance: Values, min_std: float | None = None) -> None:
        super().__init__()
        self.mean = nn.Parameter(as_floats(mean, "mean", 2))
        states, features = self.mean.shape
        matrices = widened(as_floats(covariance, "covariance", 3))
        if matrices.shape != (states, features, features):
            raise ValueError(f"mean has shape {tuple(self.mean.shape)} and covariance {tuple(matrices.shape)}")
        log_scale, slopes = _scales_and_slopes(_checked_cholesky(matrices))
        self.log_scale = nn.Parameter(log_scale.to(self.mean.dtype))
        self.slopes = nn.Parameter(slopes.to(self.mean.dtype))
        self.min_std = min_std

    @classmethod
    def _from_shares(cls, observations: Tensor, weights: Tensor, generator: torch.Generator) -> Emissions:
        """Fit each state to its ``[frames, states]`` weights. A diagonal Gaussian first fills in missing values."""
        diagonal = GaussianEmissions._from_shares(observations, weights, generator)
        distribution = cls(diagonal.mean, widened(diagonal.std).square().diag_embed())
        distribution.update(observations, weights)
        return distribution

    @property
    def covariance(self) -> Tensor:
        """Each state's covariance, ``[states, features, features]``."""
        return (self._factors @ self._factors.mT).to(self.mean.dtype)

    @property
    def _factors(self) -> Tensor:
        """The lower Cholesky factor of each covariance, in float64."""
        slopes = widened(self.slopes).tril(-1) + torch.eye(self._features, device=self.mean.device)
        return widened(self.log_scale).exp()[..., None] * slopes

    @property
    def _features(self) -> int:
        return self.mean.shape[1]

    def forward(self, observations: Tensor) -> Tensor:
        """Return each state's log density of each frame, ``[frames, states]``, over the features that the frame has."""
        vectors = as_vectors(observations, self._features)
        scores = vectors.new_zeros(len(vectors), len(self.mean))
        for rows, seen in _groups_by_features(vectors):
            known = vectors[rows][:, seen]
            known_count = known.shape[1]
            by_state = []
            for mean, factor in zip(widened(self.mean), self._factors, strict=True):
                if not seen.all():
                    factor = _with_seen_first(factor, seen)[:known_count, :known_count]
                # With covariance L Lᵀ, the log density is -|L⁻¹ (x - mean)|² / 2 - Σ log diag(L), plus a constant.
                whitened = torch.linalg.solve_triangular(factor, (known - mean[seen]).T, upper=False)
                by_state.append(-0.5 * whitened.square().sum(0) - factor.diagonal().log().sum())
            scores[rows] = torch.stack(by_state, 1) - 0.5 * known_count * math.log(2 * math.pi)
        return scores.to(self.mean.dtype)

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        """Set each state to the mean and the covariance of the frames, weighted by its ``[frames, states]`` shares.

        A missing value is replaced by its expectation under the state's old parameters, given the rest of its frame,
        and its uncertainty is added to the covariance. Each variance is raised by ``_RIDGE``, and to the floor that
        ``min_std`` sets. A state with no weight stays as it is. So does a frozen mean, and so does the covariance if
        either ``log_scale`` or ``slopes`` is frozen.
        """
        vectors = as_vectors(observations, self._features)
        weights = widened(weights)
        totals = weights.sum(0)
        factors = self._factors
        least_variances = least_std(vectors, self.min_std) ** 2
        incomplete = [group for group in _groups_by_features(vectors) if not group.seen.all()]

        for state in (totals > 0).nonzero()[:, 0].tolist():
            shares = weights[:, state] / totals[state]
            filled, covariance = _fill_in(vectors, incomplete, shares, widened(self.mean[state]), factors[state])
            if self.mean.requires_grad:
                self.mean[state] = shares @ filled
            centred = filled - self.mean[state]
            covariance += (centred.T * shares) @ centred
            variances = covariance.diagonal()
            variances.copy_((variances * (1 + _RIDGE)).maximum(least_variances))
            factors[state] = torch.linalg.cholesky(covariance)

        if self.log_scale.requires_grad and self.slopes.requires_grad:  # neither means anything without the other
            log_scale, slopes = _scales_and_slopes(factors)
            assign(self.log_scale, log_scale, where=totals[:, None] > 0)
            assign(self.slopes, slopes, where=totals[:, None, None] > 0)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw a vector for each of ``[frames]`` states, as ``[frames, features]``."""
        mean = self.mean[states]
        noise = torch.randn(mean.shape, generator=generator, dtype=mean.dtype, device=mean.device)
        for state, factor in enumerate(self._factors.to(mean.dtype)):
            noise[states == state] @= factor.T
        return mean + noise


class _FrameGroup(NamedTuple):
    """Frames that lack the same features."""

    rows: Tensor  # the frames' indices
    seen: Tensor  # [features] bool: the features that they have


def _checked_cholesky(covariances: Tensor) -> Tensor:
    """Return the Cholesky factors of a user's ``[states, features, features]`` matrices, or raise a ``ValueError``."""
    factors, failures = torch.linalg.cholesky_ex(covariances)
    std = covariances.diagonal(dim1=1, dim2=2).sqrt()
    is_asymmetric = (covariances - covariances.mT).abs() > _MOST_ASYMMETRY * std[:, None] * std[..., None]
    if failures.any() or is_asymmetric.any():
        raise ValueError("covariance must be symmetric and positive definite")
    return factors


def _scales_and_slopes(factors: Tensor) -> tuple[Tensor, Tensor]:
    """Turn ``[states, features, features]`` Cholesky factors into the parameters ``log_scale`` and ``slopes``."""
    diagonal = factors.diagonal(dim1=1, dim2=2)
    return diagonal.log(), (factors / diagonal[..., None]).tril(-1)


def _groups_by_features(vectors: Tensor) -> Iterator[_FrameGroup]:
    """Group ``[frames, features]`` vectors by which of their features are not NaN."""
    is_present = ~vectors.isnan()
    if is_present.all():
        yield _FrameGroup(torch.arange(len(vectors), device=vectors.device), is_present.new_ones(vectors.shape[1]))
        return
    patterns, pattern_numbers, counts = is_present.unique(dim=0, return_inverse=True, return_counts=True)
    rows_by_pattern = pattern_numbers.argsort().split(counts.tolist())
    for rows, seen in zip(rows_by_pattern, patterns, strict=True):
        yield _FrameGroup(rows, seen)


def _with_seen_first(factor: Tensor, seen: Tensor) -> Tensor:
    """Return the Cholesky factor of the same covariance, reordered so that the ``seen`` features come first."""
    rows = torch.cat((factor[seen], factor[~seen]))
    return torch.linalg.cholesky(rows @ rows.T)


def _fill_in(
    vectors: Tensor, incomplete: list[_FrameGroup], shares: Tensor, mean: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor]:
    """Replace each missing value by its expectation under one state's Gaussian, given the rest of its frame.

    Args:
        vectors: ``[frames, features]``, with NaN for a missing value.
        incomplete: the groups of frames that lack some features.
        shares: ``[frames]`` weights that sum to one.
        mean: the state's mean, ``[features]``.
        factor: the Cholesky factor of its covariance.

    Returns:
        The filled ``[frames, features]`` vectors, and the weighted ``[features, features]`` covariance of the missing
        values about their expectations.
    """
    filled = vectors.clone()
    unexplained = torch.zeros_like(factor)
    for rows, seen in incomplete:
        seen_count = int(seen.sum())
        missing = (~seen).nonzero()[:, 0]
        ordered = _with_seen_first(factor, seen)
        among_seen = ordered[:seen_count, :seen_count]
        missing_from_seen = ordered[seen_count:, :seen_count]
        among_missing = ordered[seen_count:, seen_count:]

        known = vectors[rows][:, seen] - mean[seen]
        whitened = torch.linalg.solve_triangular(among_seen, known.T, upper=False)
        filled[rows[:, None], missing] = mean[missing] + (missing_from_seen @ whitened).T
        unexplained[missing[:, None], missing] += shares[rows].sum() * among_missing @ among_missing.T
    return filled, unexplained
