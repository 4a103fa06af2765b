"""Batches for training the transcriber: stretches of labelled takes, as they might also have been recorded."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.features.bands import FRAME_SECONDS
from melodyhmm.features.notes.cues import ANY_ONSET, LOUDNESS, MEL_BANDS, OWN_ONSET, PITCH, SPECTRUM
from melodyhmm.features.notes.decoding import NO_NOTE, NOTE
from melodyhmm.features.notes.inputs import features_of
from melodyhmm.learning.batches import TrainingBatch
from melodyhmm.learning.inputs.base import wandering
from melodyhmm.learning.inputs.mel import blotches_for, shifted_bands

_ROWS = 24
_FRAMES = 160
_ONSET_REACH = 2.0  # the frames from an onset at which its target has fallen to zero

# The standard deviations of what training changes.
_TEMPO = 0.12  # of its log
_KEY = 2.0  # semitones
_SHIFT_BANDS = 1.2  # of a shift of the whole spectrum
_COLOUR_DB = 4.0  # of an equaliser's curve
_COLOUR_BANDS = 10  # in which that curve changes
_CONTRAST = 0.15  # of the log of a factor on all differences in decibels
_BLOTCH_DB = 2.0  # of patches of the spectrogram
_BLOTCH_FRAMES = 8  # the length of a patch
_BLOTCHES = 10  # across the bands

# The shares of the rows that lose cues, so that one network serves sound, indexes and pitch tracks.
_WITHOUT_SPECTRUM = 0.35
_WITHOUT_ONSETS = 0.2
_WITHOUT_LOUDNESS = 0.15


class LabelledTake(NamedTuple):
    """A recording's ``[frames, COLUMNS]`` cues, and the ``[notes]`` seconds at which its notes start and end."""

    cues: NDArray
    starts: NDArray
    ends: NDArray


class NoteBatches:
    """Labelled takes end to end, from which every frame is equally likely to be drawn."""

    classes = 1

    def __init__(self, takes: Sequence[LabelledTake]) -> None:
        self._cues = torch.from_numpy(np.concatenate([take.cues for take in takes]))
        firsts = np.cumsum([0] + [len(take.cues) for take in takes])[:-1]
        starts = [first + take.starts / FRAME_SECONDS for first, take in zip(firsts, takes, strict=True)]
        ends = [first + take.ends / FRAME_SECONDS for first, take in zip(firsts, takes, strict=True)]
        # These count in frames. A note at each infinity gives every frame one before it and one after it.
        self._starts = torch.from_numpy(np.concatenate([[-math.inf], *starts, [math.inf]]))
        self._ends = torch.from_numpy(np.concatenate([[-math.inf], *ends, [math.inf]]))

    def batch(self, generator: torch.Generator) -> TrainingBatch:
        """Draw stretches, each at another tempo, in another key and with another colour."""
        speeds = torch.exp(_TEMPO * torch.randn(_ROWS, 1, generator=generator))
        firsts = len(self._cues) * torch.rand(_ROWS, 1, generator=generator, dtype=torch.float64)
        times = (firsts + speeds * torch.arange(_FRAMES)) % (len(self._cues) - 1)
        latest = torch.searchsorted(self._starts, times, right=True) - 1
        in_note = times < self._ends[latest]
        from_onset = torch.minimum(times - self._starts[latest], self._starts[latest + 1] - times) / speeds
        cues = _without_some_cues(_disturbed(self._cues_at(times), generator), generator)
        return TrainingBatch(
            features=features_of(cues),
            targets=torch.where(in_note, NOTE, NO_NOTE),
            weights=torch.ones(_ROWS, _FRAMES),
            # Nobody can place an onset exactly, so the frames near one are taught it too. Its peak is then about the
            # probability that there is an onset at all.
            begins=(1.25 * (1 - from_onset / _ONSET_REACH)).clamp(0, 1).float(),
        )

    def _cues_at(self, times: Tensor) -> Tensor:
        """Interpolate the cues at ``[rows, frames]`` times in frames. The pitch is that of the nearest frame."""
        before = times.long()
        cues = torch.lerp(self._cues[before], self._cues[before + 1], times.frac().float()[..., None])
        nearest = self._cues[times.round().long(), PITCH]
        # Interpolating the pitch would turn a leap into a slide.
        is_smooth = (cues[..., PITCH] - nearest).abs() < 0.25
        cues[..., PITCH] = cues[..., PITCH].where(is_smooth, nearest)
        return cues


def _disturbed(cues: Tensor, generator: torch.Generator) -> Tensor:
    """Change the key of ``[rows, frames, COLUMNS]`` cues, and the height, colour and contrast of their sound."""
    rows = len(cues)
    key, shift, contrast = torch.randn(3, rows, 1, 1, generator=generator)
    colour = wandering(rows, MEL_BANDS, _COLOUR_BANDS, generator)[:, None]
    blotches = blotches_for(cues[..., SPECTRUM], _BLOTCH_FRAMES, _BLOTCHES, generator)
    spectrum = shifted_bands(cues[..., SPECTRUM], _SHIFT_BANDS * shift) * torch.exp(_CONTRAST * contrast)
    cues[..., SPECTRUM] = spectrum + _COLOUR_DB * colour + _BLOTCH_DB * blotches
    cues[..., PITCH] += _KEY * key[..., 0]
    return cues


def _without_some_cues(cues: Tensor, generator: torch.Generator) -> Tensor:
    """Take the spectrum away from some rows, the onsets too from some of those, and then the loudness from a few."""
    draws = torch.rand(len(cues), generator=generator)
    cues[draws < _WITHOUT_SPECTRUM, :, SPECTRUM] = math.nan
    cues[draws < _WITHOUT_LOUDNESS, :, LOUDNESS] = math.nan
    # Only some trackers give onsets, so a few rows that have sound lose them too.
    has_no_onsets = (draws < _WITHOUT_ONSETS) | (draws > 1 - _WITHOUT_ONSETS / 2)
    cues[has_no_onsets, :, OWN_ONSET : ANY_ONSET + 1] = math.nan
    return cues
