"""Keep isolated outliers out of a fit: single frames that lie far beyond the *usual range*, the middle 99% of the data.

A Gaussian's likelihood is greatest when a state holds one such frame and nothing else, so a fit would waste a state.
"""

import warnings

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.errors import require_number
from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors
from melodyhmm.semimarkov.emissions.full_gaussian import FullGaussianEmissions
from melodyhmm.semimarkov.emissions.gaussian import GaussianEmissions
from melodyhmm.semimarkov.emissions.mixture import GaussianMixtureEmissions
from melodyhmm.semimarkov.observations import PaddedBatch

REACH = 2.0  # the default of `outliers=`: how far beyond the usual range an outlier lies, in widths of that range
_TAIL_SHARE = 0.005  # the share of the frames that lie outside the usual range, at each end
_FEWEST_FRAMES = 50  # a batch with fewer frames does not show what is usual, and is left as it is


def without_outliers(batch: PaddedBatch, emissions: type[Emissions], reach: float | None) -> PaddedBatch:
    """Mark the lone outliers in a batch as missing, with a warning, if the ``emissions`` are Gaussian.

    An outlier lies more than ``reach`` times the range of the middle 99% of the frames beyond that range. A run of
    them is a rare state, and is kept. ``reach=None`` keeps all.
    """
    if reach is None:
        return batch
    require_number("outliers", reach, 0, 1e12)
    is_gaussian = issubclass(emissions, GaussianEmissions | FullGaussianEmissions | GaussianMixtureEmissions)
    if not is_gaussian or len(batch.frames) < _FEWEST_FRAMES:
        return batch

    is_wild = batch.spread(_is_far_out(as_vectors(batch.frames.detach()), reach))
    follows_wild = F.pad(is_wild, (1, 0))[:, :-1]
    precedes_wild = F.pad(is_wild, (0, 1))[:, 1:]
    is_lone = is_wild & ~follows_wild & ~precedes_wild
    if not is_lone.any():
        return batch

    sequence, frame = is_lone.nonzero()[0].tolist()
    warnings.warn(
        f"outliers are left out of the fit: {int(is_lone.sum())}, the first at frame {frame} of sequence {sequence}; "
        "outliers=None keeps them",
        stacklevel=4,
    )
    return PaddedBatch(batch.frames[~batch.gather(is_lone)], batch.observed & ~is_lone, batch.lengths)


def _is_far_out(vectors: Tensor, reach: float) -> Tensor:
    """Mark the ``[frames, features]`` vectors with a feature more than ``reach`` widths outside its usual range.

    Returns ``[frames]`` booleans. Missing values are ignored, and so is a feature whose usual range has no width.
    """
    # The range ends at the second most extreme value, or farther in, so that a lone outlier cannot stretch it.
    rank = 2 + int(_TAIL_SHARE * len(vectors))
    low = vectors.nan_to_num(torch.inf).topk(rank, 0, largest=False).values[-1]
    high = vectors.nan_to_num(-torch.inf).topk(rank, 0).values[-1]
    distances = (vectors - (high + low) / 2).abs()
    is_far = distances > (reach + 0.5) * (high - low)  # the range's own edge is half a width from its middle
    return (is_far & (high > low)).any(1)
