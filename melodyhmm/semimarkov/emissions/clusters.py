"""A first guess at which frames belong together: k-means, on frames with weights and with missing values."""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.emissions.base import spread_of, weighted_means

_ITERATIONS = 10
_DOUBT = 1e-3  # the share of a frame that goes to all clusters alike, so that none starts empty or as a spike


def soft_clusters(vectors: Tensor, count: int, generator: torch.Generator, weights: Tensor | None = None) -> Tensor:
    """Each cluster's share of each of ``[frames, features]`` vectors, ``[frames, count]``. The seeding is k-means++."""
    scaled = (vectors - vectors.nanmean(0)) / spread_of(vectors)
    weights = scaled.new_ones(len(scaled)) if weights is None else weights

    def distances(centre: Tensor) -> Tensor:
        return (scaled - centre).square().nansum(1)

    centres, nearest = scaled.new_zeros(count, scaled.shape[1]), torch.ones_like(weights)
    for number in range(count):
        chances = (weights * nearest).cumsum(0)
        drawn = torch.searchsorted(chances, float(torch.rand((), generator=generator)) * chances[-1])
        centres[number] = scaled[drawn].nan_to_num()
        nearest = distances(centres[number]).minimum(nearest) if number else distances(centres[0])
    for _ in range(_ITERATIONS):
        members = F.one_hot(torch.stack([distances(centre) for centre in centres], 1).argmin(1), count)
        means, totals = weighted_means(scaled, members * weights[:, None])
        centres = torch.where(totals > 0, means, centres)
    return (members * (1 - _DOUBT)).to(scaled.dtype) + _DOUBT / count
