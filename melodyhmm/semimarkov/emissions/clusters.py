"""Make a first guess at which frames belong together, by k-means.

SciPy's k-means takes neither weights nor missing values, and runs only on the CPU.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.emissions.base import spread_of, weighted_means

_ITERATIONS = 10  # EM goes on from here, so the clusters need not have settled
_DOUBT = 1e-3  # the share of a frame that goes to all clusters alike, so that none starts empty or as a spike


def soft_clusters(vectors: Tensor, count: int, generator: torch.Generator, weights: Tensor | None = None) -> Tensor:
    """Sort vectors into ``count`` clusters, and return each cluster's share of each vector, ``[frames, count]``.

    Args:
        vectors: ``[frames, features]``, with NaN for a missing value. Each feature is scaled by its spread.
        count: the number of clusters.
        generator: a generator on the CPU, for the first centres.
        weights: ``[frames]``, how much each vector counts; by default all alike.

    Returns:
        Rows that sum to one, with nearly all of each in the vector's nearest cluster.
    """
    scaled = (vectors - vectors.nanmean(0)) / spread_of(vectors)
    if weights is None:
        weights = scaled.new_ones(len(scaled))

    centres = _first_centres(scaled, weights, count, generator)
    for _ in range(_ITERATIONS):
        nearest = torch.stack([_squared_distances(scaled, centre) for centre in centres], 1).argmin(1)
        members = F.one_hot(nearest, count)
        means, totals = weighted_means(scaled, members * weights[:, None])
        centres = torch.where(totals > 0, means, centres)
    return (members * (1 - _DOUBT)).to(scaled.dtype) + _DOUBT / count


def _first_centres(vectors: Tensor, weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draw ``[count, features]`` centres among the vectors by k-means++, which favours those far from earlier ones."""
    centres = vectors.new_zeros(count, vectors.shape[1])
    to_nearest_centre = torch.ones_like(weights)
    for number in range(count):
        cumulative_chances = (weights * to_nearest_centre).cumsum(0)
        draw = float(torch.rand((), generator=generator)) * cumulative_chances[-1]
        centres[number] = vectors[torch.searchsorted(cumulative_chances, draw)].nan_to_num()

        distances = _squared_distances(vectors, centres[number])
        to_nearest_centre = distances if number == 0 else distances.minimum(to_nearest_centre)
    return centres


def _squared_distances(vectors: Tensor, centre: Tensor) -> Tensor:
    """Return each vector's squared distance from ``centre``, over the features that it has."""
    return (vectors - centre).square().nansum(1)
