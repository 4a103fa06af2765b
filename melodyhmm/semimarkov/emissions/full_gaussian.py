"""Gaussians whose features are correlated."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors, least_std
from melodyhmm.semimarkov.emissions.gaussian import GaussianEmissions
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.parameters import Values, as_floats, assign

_RIDGE = 1e-10  # of each variance: features that copy each other would leave no inverse


class FullGaussianEmissions(Emissions):
    """Gaussians with ``mean`` ``[states, features]`` and ``covariance`` ``[states, features, features]``.

    Fitting keeps each feature's deviation at ``min_std`` or more, as ``GaussianEmissions`` does.
    """

    def __init__(self, mean: Values, covariance: Values, min_std: float | None = None) -> None:
        super().__init__()
        self.mean, matrices = nn.Parameter(as_floats(mean, "mean", 2)), widened(as_floats(covariance, "covariance", 3))
        if matrices.shape != (*self.mean.shape, self.mean.shape[1]):
            raise ValueError(f"mean has shape {tuple(self.mean.shape)} and covariance {tuple(matrices.shape)}")
        factor, failed = torch.linalg.cholesky_ex(matrices)
        std = matrices.diagonal(dim1=1, dim2=2).sqrt()
        if failed.any() or ((matrices - matrices.mT).abs() > 1e-4 * std[:, None] * std[..., None]).any():
            raise ValueError("covariance must be symmetric and positive definite")
        # The Cholesky factor's diagonal, and its rows divided by that. Any values of these make a covariance.
        self.log_scale, self.slopes = (nn.Parameter(table.to(self.mean.dtype)) for table in _split(factor))
        self.min_std = min_std

    @classmethod
    def _from_shares(cls, observations: Tensor, weights: Tensor, generator: torch.Generator) -> Emissions:
        diagonal = GaussianEmissions._from_shares(observations, weights, generator)
        (distribution := cls(diagonal.mean, widened(diagonal.std).square().diag_embed())).update(observations, weights)
        return distribution

    @property
    def covariance(self) -> Tensor:
        return (self._factor @ self._factor.mT).to(self.mean.dtype)

    @property
    def _factor(self) -> Tensor:
        slopes = widened(self.slopes).tril(-1) + torch.eye(self.mean.shape[1], device=self.mean.device)
        return widened(self.log_scale).exp()[..., None] * slopes

    @property
    def _features(self) -> int:
        return self.mean.shape[1]

    def forward(self, observations: Tensor) -> Tensor:
        vectors = as_vectors(observations, self.mean.shape[1])
        scores = vectors.new_zeros(len(vectors), len(self.mean))
        for rows, seen in _alike(vectors):
            known, columns = vectors[rows][:, seen], []
            for mean, factor in zip(widened(self.mean), self._factor, strict=True):
                factor = factor if seen.all() else _reordered(factor, seen)[: known.shape[1], : known.shape[1]]
                whitened = torch.linalg.solve_triangular(factor, (known - mean[seen]).T, upper=False)
                columns.append(-0.5 * whitened.square().sum(0) - factor.diagonal().log().sum())
            scores[rows] = torch.stack(columns, 1) - 0.5 * known.shape[1] * math.log(2 * math.pi)
        return scores.to(self.mean.dtype)

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        vectors, weights = as_vectors(observations, self.mean.shape[1]), widened(weights)
        factors, floor = self._factor, least_std(vectors, self.min_std) ** 2
        groups, totals = [(rows, seen) for rows, seen in _alike(vectors) if not seen.all()], weights.sum(0)
        for state in (totals > 0).nonzero()[:, 0].tolist():
            shares = weights[:, state] / totals[state]
            filled, covariance = _completed(vectors, groups, shares, widened(self.mean[state]), factors[state])
            if self.mean.requires_grad:
                self.mean[state] = shares @ filled
            centred = filled - self.mean[state]
            covariance += (centred.T * shares) @ centred
            covariance.diagonal().copy_((covariance.diagonal() * (1 + _RIDGE)).maximum(floor))
            factors[state] = torch.linalg.cholesky(covariance)
        if self.log_scale.requires_grad and self.slopes.requires_grad:  # neither means anything without the other
            log_scale, slopes = _split(factors)
            assign(self.log_scale, log_scale, totals[:, None] > 0)
            assign(self.slopes, slopes, totals[:, None, None] > 0)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean = self.mean[states]
        noise = torch.randn(mean.shape, generator=generator, dtype=mean.dtype, device=mean.device)
        for state, factor in enumerate(self._factor.to(mean.dtype)):
            noise[states == state] @= factor.T
        return mean + noise


def _split(factor: Tensor) -> tuple[Tensor, Tensor]:
    diagonal = factor.diagonal(dim1=1, dim2=2)
    return diagonal.log(), (factor / diagonal[..., None]).tril(-1)


def _alike(vectors: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The numbers of the frames that lack the same features, and which features they have."""
    present = ~vectors.isnan()
    if present.all():
        yield torch.arange(len(vectors), device=vectors.device), present.new_ones(vectors.shape[1])
        return
    patterns, numbers, counts = present.unique(dim=0, return_inverse=True, return_counts=True)
    yield from zip(numbers.argsort().split(counts.tolist()), patterns, strict=True)


def _reordered(factor: Tensor, seen: Tensor) -> Tensor:
    """The Cholesky factor of the same covariance with the ``seen`` features first."""
    rows = torch.cat((factor[seen], factor[~seen]))
    return torch.linalg.cholesky(rows @ rows.T)


def _completed(
    vectors: Tensor, groups: list[tuple[Tensor, Tensor]], shares: Tensor, mean: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor]:
    """The frames with each missing value's expectation in its place, and the covariance that this leaves out."""
    filled, unexplained = vectors.clone(), torch.zeros_like(factor)
    for rows, seen in groups:
        ordered, count, lacking = _reordered(factor, seen), int(seen.sum()), (~seen).nonzero()[:, 0]
        known = vectors[rows][:, seen] - mean[seen]
        whitened = torch.linalg.solve_triangular(ordered[:count, :count], known.T, upper=False)
        filled[rows[:, None], lacking] = mean[lacking] + (ordered[count:, :count] @ whitened).T
        unexplained[lacking[:, None], lacking] += (
            shares[rows].sum() * ordered[count:, count:] @ ordered[count:, count:].T
        )
    return filled, unexplained
