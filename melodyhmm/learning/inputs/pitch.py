"""The input ``pitch``: the melody's pitch curve in any key, with its voicing, its loudness and its onsets.

Saved classifiers rely on every number here but those of ``disturbed``, so a change needs a new format version.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.learning import pinned
from melodyhmm.learning.clips import Clip, leading_part
from melodyhmm.learning.curves import VOICED, curve_of, raw_rows, reach_seconds, resampled, soft_bins
from melodyhmm.learning.inputs.base import Input, Manner, Times, as_frames, frame_means, steps_in, wandering
from melodyhmm.store.recordings import Recording, has_dynamics

_REGISTER_SEMITONES = 9  # the reach, to either side of the mean pitch, of the bins that give the register
_NEAR_SEMITONES = 5  # the same for the bins that give the pitch against its surroundings
_SURROUNDING_FRAMES = 25  # about the length of a figure
_RIPPLE_STEPS = 15  # a change within so few steps is a ripple, such as vibrato
_LOUDNESS_SPREAD = 0.2  # the standard deviation of the changes that training makes to the loudness
_LOUDNESS_PERIOD = 20  # the steps in which such a change passes
_WITHOUT_DYNAMICS = 0.1  # the share of examples that lose their loudness, so that pitch tracks can be labelled too


@dataclass(frozen=True)
class PitchInput(Input):
    """Its five values are the four rows of ``curve_of``, and the pitch's slope in semitones a step.

    The curve folds pitches that are far from the mean by an octave, which would break a slide in a wide melody. The
    slope is taken before that.

    Attributes:
        dynamics: Whether the examples had loudness. If not, that of a recording is ignored too.
    """

    name = "pitch"
    dynamics: bool

    def read(self, recording: Recording, spans: Sequence[Times], step: float) -> Iterator[Tensor]:
        """Yield the values of each span. They do not depend on where the span's edges lie."""
        part = leading_part(recording)
        reach = reach_seconds(step)
        for start, end in spans:
            # The mean pitch is taken twice over, so it depends on the music within two reaches.
            origin = max(0.0, start - 2 * reach)
            rows = raw_rows(part, origin, end + 2 * reach, self.dynamics and has_dynamics(recording))
            curve = _curve_with_slope(rows, round(reach / part.frame_seconds), step / part.frame_seconds)
            first = round((start - origin) / part.frame_seconds)
            last = round((end - origin) / part.frame_seconds)
            last = max(last, first + 1)
            # A track of notes may end before its file does.
            silence = self.silence()[:, None].expand(-1, max(0, last - curve.shape[1]))
            yield self._at_step(torch.cat((curve, silence), 1)[:, first:last], steps_in((start, end), step))

    def read_clips(self, clips: Sequence[Clip], step: float) -> Iterator[Tensor]:
        """Yield the values of each clip, whose pitch counts from the clip's own mean."""
        for clip in clips:
            rows = clip.rows.copy()
            if not self.dynamics:
                rows[1:] = np.nan
            curve = _curve_with_slope(rows, rows.shape[1], step / clip.row_seconds)
            yield self._at_step(curve, steps_in((clip.start, clip.end), step))

    def silence(self) -> Tensor:
        return torch.tensor([0.0, 0.0, pinned.SILENT, 0.0, 0.0])

    def sounding(self, values: Tensor) -> Tensor:
        return values[:, VOICED] > 0

    def disturbed(self, values: Tensor, generator: torch.Generator) -> Tensor:
        """Change the loudness, and take it and the onsets away from a few of the rows."""
        pitch, voiced, loudness, onsets, slope = values.unbind(2)
        rows, steps = pitch.shape
        force = torch.exp(_LOUDNESS_SPREAD * torch.randn(rows, 1, generator=generator))
        loudness = force * loudness + _LOUDNESS_SPREAD * wandering(rows, steps, _LOUDNESS_PERIOD, generator)
        keeps_dynamics = torch.rand(rows, 1, generator=generator) > _WITHOUT_DYNAMICS
        loudness = loudness.where(keeps_dynamics, pinned.SILENT * (1 - voiced))
        return torch.stack((pitch, voiced, loudness, onsets * keeps_dynamics, slope), 2)

    def features(self, values: Tensor, manner: Manner) -> Tensor:
        """Give the pitch at three scales: its register, its place among its surroundings, and its ripples."""
        pitch, voiced, loudness, onsets, slope = values.unbind(2)
        register = pitch * manner.intervals + manner.key
        slope = slope * manner.speed * manner.intervals + manner.key.diff(prepend=manner.key[:, :1])
        contour = slope.cumsum(1)
        ripples = _from_running_mean(contour, _RIPPLE_STEPS)
        nearby = _from_running_mean(frame_means(contour), _SURROUNDING_FRAMES)

        # The slope comes twice, so that both a slow slide and a leap stay in the range where tanh is steep.
        movement = (torch.tanh(2 * slope), torch.tanh(slope / 2), torch.tanh(2 * ripples))
        by_step = torch.stack((register / 4, *movement, voiced, loudness, onsets), 2)
        register_bins = soft_bins(frame_means(register), _REGISTER_SEMITONES)
        nearby_bins = soft_bins(nearby, _NEAR_SEMITONES)
        return torch.cat((as_frames(by_step), register_bins, nearby[..., None] / 3, nearby_bins), 2)

    def _at_step(self, curve: Tensor, steps: int) -> Tensor:
        """Resample a ``[5, frames]`` curve to ``[steps, 5]`` values. An empty curve is silence."""
        if not curve.shape[1]:
            return self.silence().expand(steps, -1)
        return resampled(curve, steps).T


def _curve_with_slope(rows: NDArray, reach: int, frames_a_step: float) -> Tensor:
    """Add the slope, as a fifth row, to what ``curve_of`` makes of ``rows`` and ``reach``.

    A jump of over half an octave counts as the nearest one to the same pitch class, which hides slips of an octave.
    """
    curve = curve_of(rows, reach)
    voiced = np.flatnonzero(curve[VOICED].numpy())
    slope = np.zeros(rows.shape[1])
    if len(voiced):
        unwrapped = np.unwrap(rows[0, voiced].astype(float), period=12)
        contour = np.interp(np.arange(len(slope)), voiced, unwrapped)
        slope[1:] = np.diff(contour) * frames_a_step
    return torch.cat((curve, torch.from_numpy(slope).float()[None]))


def _from_running_mean(curves: Tensor, width: int) -> Tensor:
    """Subtract from ``[batch, time]`` curves their means over a window of an odd ``width``."""
    means = F.avg_pool1d(curves[:, None], width, 1, width // 2, count_include_pad=False)
    return curves - means[:, 0]
