"""The input ``mel``: log-mel spectra, for figures that differ in timbre or have no pitch at all.

Saved classifiers rely on the numbers that ``read`` and ``features`` use, so a change needs a new format version.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.errors import FileError, require_number
from melodyhmm.features.filters import mel_filters, short_time_spectrum
from melodyhmm.io.audio import stream_excerpts
from melodyhmm.learning.clips import Clip
from melodyhmm.learning.curves import resampled
from melodyhmm.learning.inputs.base import Input, Manner, Times, as_frames, frame_means, steps_in, wandering
from melodyhmm.store.recordings import Recording, has_dynamics

_BANDS = 48
_WINDOW = 512  # samples, whatever the rate: a higher sound is heard in finer time
_HOP = 128  # samples
_FLOOR_DB = -60.0  # against the examples' level; anything quieter is silence
_UNIT_DB = 15.0  # of the features
_PIECE_SECONDS = 30.0  # the most sound that is in memory at once

_RATES = (16_000, 32_000, 48_000, 96_000, 192_000)  # Hz; the highest are for bats and mice
_LOST_POWER = 0.01  # the share of a clip's power that may lie above half the rate
_SAMPLED_CLIPS = 24  # from which the rate and the level are chosen
_SAMPLED_SECONDS = 2.0  # of each

# The standard deviations of what training changes.
_GAIN_DB = 6.0
_COLOUR_DB = 3.0  # of an equaliser's curve
_COLOUR_BANDS = 16  # in which that curve changes
_NOISE_DB = 8.0  # of the level of added noise, about the next
_USUAL_NOISE_DB = -55.0
_SHIFT_BANDS = 1.0  # of a shift of the whole spectrum
_BLOTCH_DB = 6.0  # of patches of the spectrogram, without which a network knows each example by heart
_BLOTCH_STEPS = 6  # the length of a patch
_BLOTCHES = 12  # across the bands


@dataclass(frozen=True)
class MelInput(Input):
    """Its values are the mel bands' levels in decibels, and two measures of how fast they change within a step.

    Those keep a flutter or a trill audible where it is faster than the step.

    Attributes:
        rate: The sample rate at which the sound is analysed, in Hz.
        level: The decibels of the examples' loud bands, from which the values count.
    """

    name = "mel"
    rate: int
    level: float

    def __post_init__(self) -> None:
        require_number("rate", self.rate, min(_RATES), max(_RATES), whole=True)
        require_number("level", self.level, -300, 300)

    @classmethod
    def suiting(cls, clips: Sequence[Clip]) -> "MelInput":
        """Choose the lowest rate that keeps the sound of nearly all of a sample of the clips, and measure its level."""
        sample = clips[:: -(-len(clips) // _SAMPLED_CLIPS)]
        highest = np.quantile([_highest_frequency(sound) for sound in _sounds_of(sample, max(_RATES))], 0.9)
        rate = min(rate for rate in _RATES if rate >= 2 * highest)
        peaks = [float(_mel_power(sound).max()) for sound in _sounds_of(sample, rate)]
        return cls(rate, round(10 * float(np.log10(np.median(peaks) + 1e-20)), 1))

    def read(self, recording: Recording, spans: Sequence[Times], step: float) -> Iterator[Tensor]:
        """Yield the values of each span. The recording is decoded once, and a long span is analysed in pieces."""
        _require_sound(recording)
        pieces = [(number, piece) for number, span in enumerate(spans) for piece in _pieces_of(span, step)]
        pieces.sort(key=lambda numbered: numbered[1])
        margin = _WINDOW / 2 / self.rate
        padded = [(start - margin, start + steps * step + margin) for _, (start, steps) in pieces]
        gathered: list[list[Tensor]] = [[] for _ in spans]
        done = 0
        for (number, (_, steps)), sound in zip(
            pieces, stream_excerpts(recording.source, self.rate, padded), strict=True
        ):
            gathered[number].append(self._values_of(sound, steps))
            while done < len(spans) and sum(map(len, gathered[done])) == steps_in(spans[done], step):
                yield torch.cat(gathered[done])
                gathered[done].clear()
                done += 1

    def silence(self) -> Tensor:
        return torch.tensor([_FLOOR_DB] * _BANDS + [0.0, 0.0])

    def sounding(self, values: Tensor) -> Tensor:
        return values[:, :_BANDS].amax(1) > _FLOOR_DB + 3

    def disturbed(self, values: Tensor, generator: torch.Generator) -> Tensor:
        """Change the gain, the colour and the height of the sound, blotch it, and add noise."""
        levels, changes = values.split([_BANDS, 2], 2)
        rows = len(values)
        gain, noise, shift = torch.randn(3, rows, 1, 1, generator=generator)
        colour = wandering(rows, _BANDS, _COLOUR_BANDS, generator)[:, None]
        levels = shifted_bands(levels, _SHIFT_BANDS * shift) + _GAIN_DB * gain + _COLOUR_DB * colour
        levels = torch.maximum(levels, _USUAL_NOISE_DB + _NOISE_DB * noise + _COLOUR_DB * colour)
        blotches = blotches_for(levels, _BLOTCH_STEPS, _BLOTCHES, generator)
        levels = levels.clamp(min=_FLOOR_DB) + _BLOTCH_DB * blotches
        return torch.cat((levels.clamp(min=_FLOOR_DB), changes), 2)

    def features(self, values: Tensor, manner: Manner) -> Tensor:
        """Give each frame's spectrum against its own mean, and each step's level and changes."""
        levels, changes = values.split([_BANDS, 2], 2)
        loudest = levels.amax(2, keepdim=True)
        rise = loudest.diff(dim=1, prepend=loudest[:, :1])
        by_step = torch.cat((loudest / _UNIT_DB + 1, torch.tanh(rise / 3), 2 * torch.log1p(changes) - 1), 2)
        spectra = frame_means(levels)
        shapes = (spectra - spectra.mean(2, keepdim=True)) / _UNIT_DB
        return torch.cat((shapes, as_frames(by_step)), 2)

    def _values_of(self, sound: NDArray, steps: int) -> Tensor:
        """Analyse ``[samples]`` of sound, which has half a window to spare at each end, into ``steps`` values."""
        power = _mel_power(sound) / 10 ** (self.level / 10) + 10 ** (_FLOOR_DB / 10)
        levels = 10 * power.log10()
        whole = 10 * power.sum(0, keepdim=True).log10()
        change_of_whole = whole.diff(prepend=whole[:, :1]).abs()
        change_of_bands = levels.diff(prepend=levels[:, :1]).abs().mean(0, keepdim=True)
        return resampled(torch.cat((levels, change_of_whole, change_of_bands)), steps).T


def _require_sound(recording: Recording) -> None:
    if not has_dynamics(recording):
        raise FileError(recording.name, "mel spectra need audio, and this has only pitches; train with inputs=pitch")


def _pieces_of(span: Times, step: float) -> list[tuple[float, int]]:
    """Cut a span into pieces of bounded length. Give the start of each in seconds, and its number of steps."""
    total = steps_in(span, step)
    most = max(1, round(_PIECE_SECONDS / step))
    return [(span[0] + first * step, min(most, total - first)) for first in range(0, total, most)]


def _sounds_of(clips: Sequence[Clip], rate: int) -> Iterator[NDArray]:
    """Yield the opening of each clip as ``[samples]``, in any order."""
    ordered = sorted(clips, key=lambda clip: (clip.name, clip.start))
    for recording, own in groupby(ordered, lambda clip: clip.recording):
        assert recording is not None
        _require_sound(recording)
        spans = [(clip.start, min(clip.end, clip.start + _SAMPLED_SECONDS)) for clip in own]
        yield from stream_excerpts(recording.source, rate, spans)


def _highest_frequency(sound: NDArray) -> float:
    """Find the frequency, in Hz, above which a sound at the highest rate has next to no power."""
    power = np.cumsum(np.abs(np.fft.rfft(sound * np.hanning(len(sound)))) ** 2)
    return float(np.mean(power < (1 - _LOST_POWER) * power[-1])) * max(_RATES) / 2


def _mel_power(sound: NDArray) -> Tensor:
    """Compute the ``[bands, hops]`` mel spectrogram of ``[samples]``."""
    samples = F.pad(torch.from_numpy(sound), (0, max(0, _WINDOW - len(sound))))
    spectrum = short_time_spectrum(samples, torch.hann_window(_WINDOW), _HOP, _WINDOW)
    return _filter_bank() @ (spectrum.real.square() + spectrum.imag.square())


@cache
def _filter_bank() -> Tensor:
    """Return the ``[bands, bins]`` triangular filters."""
    # The bands lie as they would at 16 kHz, scaled to the rate, so that the lowest are never narrower than a bin.
    return mel_filters(_WINDOW // 2 + 1, _BANDS, min(_RATES)).T


def blotches_for(levels: Tensor, length: int, across: int, generator: torch.Generator) -> Tensor:
    """Draw smooth patches of noise, of about unit height, in the shape of ``[rows, steps, bands]`` levels.

    A patch is ``length`` steps long, and there are ``across`` of them from the lowest band to the highest.
    """
    rows, steps, bands = levels.shape
    knots = torch.randn(rows, 1, steps // length + 2, across, generator=generator)
    return F.interpolate(knots, (steps, bands), mode="bilinear")[:, 0]


def shifted_bands(levels: Tensor, bands: Tensor) -> Tensor:
    """Move ``[batch, steps, bands]`` spectra up by ``[batch, 1, 1]`` numbers of bands, which need not be whole."""
    targets = torch.arange(_BANDS)
    sources = (targets - bands).clamp(0, _BANDS - 1)
    return levels @ (1 - (targets[:, None] - sources).abs()).relu()
