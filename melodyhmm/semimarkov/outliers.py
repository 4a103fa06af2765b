"""Lone frames far from all others. A Gaussian's likelihood is greatest when a state holds one and nothing else."""

import warnings

import torch
from torch.nn import functional as F

from melodyhmm.errors import require_number
from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors
from melodyhmm.semimarkov.emissions.full_gaussian import FullGaussianEmissions
from melodyhmm.semimarkov.emissions.gaussian import GaussianEmissions
from melodyhmm.semimarkov.emissions.mixture import GaussianMixtureEmissions
from melodyhmm.semimarkov.observations import PaddedBatch

REACH = 2.0
_TAIL, _FEWEST_FRAMES = 0.005, 50


def without_outliers(batch: PaddedBatch, emissions: type[Emissions], reach: float | None) -> PaddedBatch:
    """Those that lie ``reach`` times the range of the middle 99% beyond it become missing, with a warning."""
    if reach is not None:
        require_number("outliers", reach, 0, 1e12)
    is_gaussian = issubclass(emissions, GaussianEmissions | FullGaussianEmissions | GaussianMixtureEmissions)
    if reach is None or not is_gaussian or len(batch.frames) < _FEWEST_FRAMES:
        return batch
    vectors, tail = as_vectors(batch.frames.detach()), 2 + int(_TAIL * len(batch.frames))
    low = vectors.nan_to_num(torch.inf).topk(tail, 0, largest=False).values[-1]
    high = vectors.nan_to_num(-torch.inf).topk(tail, 0).values[-1]
    far = ((vectors - (high + low) / 2).abs() > (reach + 0.5) * (high - low)) & (high > low)
    wild = batch.spread(far.any(1))
    lone = wild & ~F.pad(wild, (1, 0))[:, :-1] & ~F.pad(wild, (0, 1))[:, 1:]  # a run of them is a rare state
    if not lone.any():
        return batch
    sequence, frame = lone.nonzero()[0].tolist()
    warnings.warn(
        f"outliers are left out of the fit: {int(lone.sum())}, the first at frame {frame} of sequence {sequence}; "
        "outliers=None keeps them",
        stacklevel=4,
    )
    return PaddedBatch(batch.frames[~batch.gather(lone)], batch.observed & ~lone, batch.lengths)
