"""Turn cues into the features that the transcriber's network reads.

The features do not depend on how loud a recording is, and hardly on its key. Each lies mostly within ±2, and those of a
missing cue are zero. A transcriber's weights depend on every number here, so a change needs a new format version.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.notes.cues import ANY_ONSET, LOUDNESS, MEL_BANDS, OWN_ONSET, PITCH, SPECTRUM

_STEP_WIDTHS = (2, 4, 8, 16)  # frames; the mean pitch of so many is compared with that of as many before them
_PEAK_REACH = 75  # levels count from the loudest frame within so many to either side
_RANGE_DB = 60.0  # anything that is further under that peak is silence
_UNIT_DB = 20.0
_CHANGE_DB = 6.0  # a change of level by so much from frame to frame is a large one

FEATURES = (5 + 2 * len(_STEP_WIDTHS)) + 3 + 3 + (2 * MEL_BANDS + 1)  # of the pitch, loudness, onsets and spectrum


def features_of(cues: Tensor) -> Tensor:
    """Turn ``[batch, frames, COLUMNS]`` cues into ``[batch, frames, FEATURES]`` features."""
    onsets = cues[..., [OWN_ONSET, ANY_ONSET]]
    parts = (
        _of_pitch(cues[..., PITCH]),
        _of_levels(cues[..., LOUDNESS, None]),
        _with_presence(2 * onsets),
        _of_levels(cues[..., SPECTRUM]),
    )
    return torch.cat(parts, 2)


def _of_pitch(pitch: Tensor) -> Tensor:
    """Describe ``[batch, frames]`` MIDI numbers by their voicing, their register, and their steps at several scales."""
    is_voiced = ~pitch.isnan()
    held = _held_through_gaps(pitch, is_voiced)
    jumps = held.diff(prepend=held[:, :1])
    # Whole octaves are taken out of the contour, since most such jumps are the tracker's slips.
    octaves = (jumps / 12).round()
    slope = jumps - 12 * octaves
    contour = slope.cumsum(1)
    register = (held - 60) / 24 * is_voiced
    columns = [is_voiced.float(), register, octaves.clamp(-1, 1), torch.tanh(3 * slope), torch.tanh(slope / 2)]
    for width in _STEP_WIDTHS:
        step = _step_at_each_frame(contour, is_voiced.float(), width)
        # A step comes twice, so that both a quarter tone and a leap stay in the range where tanh is steep.
        columns += [torch.tanh(1.5 * step), torch.tanh(step / 3)]
    return torch.stack(columns, 2)


def _held_through_gaps(pitch: Tensor, is_voiced: Tensor) -> Tensor:
    """Give each unvoiced frame the last pitch before it, or the first pitch of all if there is none."""
    frames = torch.arange(pitch.shape[1], device=pitch.device)
    first_voiced = is_voiced.byte().argmax(1, keepdim=True)
    latest_voiced = torch.where(is_voiced, frames, first_voiced).cummax(1).values
    return pitch.gather(1, latest_voiced).nan_to_num(60.0)


def _step_at_each_frame(contour: Tensor, weights: Tensor, width: int) -> Tensor:
    """Subtract the weighted mean of the ``width`` frames before each frame from that of as many from it on.

    All three tensors are ``[batch, frames]``. The result is zero where either side has no weight.
    """
    frames = contour.shape[1]
    padded = F.pad(torch.stack((contour * weights, weights), 1), (width, width))
    sums, totals = F.avg_pool1d(padded, width, 1).unbind(1)
    means = sums / totals
    return (means[:, width : width + frames] - means[:, :frames]).nan_to_num()


def _of_levels(decibels: Tensor) -> Tensor:
    """Describe ``[batch, frames, bands]`` levels against the loudest nearby, and by their changes."""
    loudest = decibels.amax(2)[:, None]
    peaks = F.max_pool1d(F.pad(loudest, (_PEAK_REACH, _PEAK_REACH)), 2 * _PEAK_REACH + 1, 1).mT
    relative = (decibels - peaks.clamp(min=_RANGE_DB / 2)).clamp(min=-_RANGE_DB)
    changes = relative.diff(dim=1, prepend=relative[:, :1])
    return _with_presence(torch.cat((relative / _UNIT_DB + 1.5, torch.tanh(changes / _CHANGE_DB)), 2))


def _with_presence(features: Tensor) -> Tensor:
    """Replace a missing cue's features by zeros, and add a column that is 1 where the cue is there."""
    is_present = ~features[..., :1].isnan()
    return torch.cat((features.nan_to_num(), is_present.float()), 2)
