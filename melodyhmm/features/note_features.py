"""Compute the note HMM's three feature sets (Durey and Clements, sections 2.2 and 3.3).

The sets are a pitch estimate, the FFT's bins, and only those bins that hold a note of the scale. Each also has
*templates*: the features that a plain tone of each pitch would have, so that the model can search without being
trained.
"""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.features.analyser import SILENT_AMPLITUDE, Analyser, Features
from melodyhmm.features.bands import pitch_to_hz, power_spectrum
from melodyhmm.features.trackers.autocorrelation import Autocorrelation

_WINDOW = 2048  # samples
_QUIET = 0.05  # the share of the recording's loudest frame below which a frame is taken for a rest


@dataclass(frozen=True)
class _PlainTone:
    """What the features of a note and of a rest are taken to be, before any training."""

    pitch_deviation: float = 0.35  # semitones
    rest_deviation: float = 15.0  # semitones; a rest is wide enough to take a stray estimate too
    harmonics: int = 12
    rolloff: float = 0.45  # the peak of harmonic h has the height h ** -rolloff
    peak_width: float = 1.0  # FFT bins
    mistuning: float = 0.008  # the share of its frequency by which a peak is wider still
    # The mean and the deviation of a bin between the peaks, and what a full peak adds to each.
    floor_mean: float = 0.08
    peak_mean: float = 0.7
    floor_deviation: float = 0.09
    peak_deviation: float = 0.25


_TONE = _PlainTone()


class NoteFeatures(Analyser):
    """The base of the feature sets.

    An analysis gives ``observed``, which is ``[frames, features]`` in whatever type suits storage, and ``level``,
    which is each frame's strongest magnitude as a share of the recording's.
    """

    sample_rate = 22_050
    hop = 1024
    min_std: float  # the least deviation that training may give a feature

    @abstractmethod
    def observations(self, observed: Tensor, level: Tensor) -> Tensor:
        """Turn the stored arrays into the ``[frames, features]`` floats that the model's states emit.

        ``observed`` is ``[frames, features]`` and ``level`` is ``[frames]``, as the class's docstring describes them.
        """

    @abstractmethod
    def templates(self, pitches: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and the deviations of each pitch's features and, last, of a rest's.

        ``pitches`` are MIDI numbers, and both results are ``[pitches + 1, features]``.
        """

    def complete(self, features: Features) -> Features:
        """Scale ``level`` to the recording's loudest frame, unless even that one is silent."""
        loudest = max(features["level"].max(), SILENT_AMPLITUDE * _WINDOW)
        return features | {"level": features["level"] / loudest}

    def _by_file(self, observed: Tensor, level: Tensor) -> Tensor:
        """Return the observations normalised by the file's loudest frame. By default they are the usual ones."""
        return self.observations(observed, level)

    def _magnitudes(self, samples: Tensor) -> Tensor:
        """Return the ``[batch, frames, bins]`` magnitude spectrum."""
        window = torch.hamming_window(_WINDOW, device=samples.device)
        return power_spectrum(samples, window, self.hop, _WINDOW).sqrt()


def observations_by_file(features: NoteFeatures, observed: Tensor, level: Tensor) -> Tensor:
    """Return ``features.observations``, but with loud and quiet frames left as they were played, as in the paper.

    The usual observations scale each frame's spectrum by its own strongest bin. These scale it by the whole file's.
    """
    return features._by_file(observed, level)


@dataclass
class PitchFeature(NoteFeatures):
    """Describe a frame by one number: its pitch by autocorrelation, as a MIDI number, or 0 if it has none."""

    min_std = 0.15
    lowest_pitch: int = 36
    highest_pitch: int = 96

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        pitch = self._tracker().analyse(samples)["pitch"]
        return {"observed": pitch.nan_to_num()[..., None], "level": self._magnitudes(samples).amax(-1)}

    def observations(self, observed: Tensor, level: Tensor) -> Tensor:
        is_sounding = level > _QUIET
        return observed * is_sounding[:, None]

    def templates(self, pitches: Tensor) -> tuple[Tensor, Tensor]:
        means = torch.cat((pitches, torch.zeros(1)))
        note_deviations = torch.full_like(pitches, _TONE.pitch_deviation)
        deviations = torch.cat((note_deviations, torch.tensor([_TONE.rest_deviation])))
        return means[:, None], deviations[:, None]

    def _tracker(self) -> Autocorrelation:
        """Build the pitch tracker, with this set's window and hop, and a semitone to spare at each end of its range."""
        limits = torch.tensor([self.lowest_pitch - 1.0, self.highest_pitch + 1.0])
        lowest_hz, highest_hz = pitch_to_hz(limits).tolist()
        tracker = Autocorrelation(
            hop=self.hop,
            window_seconds=_WINDOW / self.sample_rate,
            low_pass_hz=highest_hz,
            voiced_share=0.0,
            lowest_hz=lowest_hz,
            highest_hz=highest_hz,
        )
        tracker.sample_rate = self.sample_rate
        return tracker


@dataclass
class SpectrumFeatures(NoteFeatures):
    """Describe a frame by the FFT's bins between two pitches.

    With ``scale_only``, only the bins that hold a note of the tempered scale are kept. Each bin is stored in a byte,
    as the square root of its share of the frame's strongest.
    """

    min_std = 0.05
    lowest_pitch: int = 36
    highest_pitch: int = 96
    scale_only: bool = False

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        magnitudes = self._magnitudes(samples)[..., self._bins().to(samples.device)]
        level = magnitudes.amax(-1)
        shares = magnitudes / (level[..., None] + 1e-12)
        observed = (255 * shares.sqrt()).round().to(torch.uint8)
        return {"observed": observed, "level": level}

    def observations(self, observed: Tensor, level: Tensor) -> Tensor:
        gain = (level / _QUIET).clamp(max=1)  # all notes count alike, and only a rest fades
        return observed / 255 * gain[:, None]

    def templates(self, pitches: Tensor) -> tuple[Tensor, Tensor]:
        """Model each pitch as a Gaussian peak at each of its harmonics, and a rest as no peak at all."""
        harmonics = torch.arange(1, _TONE.harmonics + 1)[:, None]
        centres = pitch_to_hz(pitches)[:, None, None] * harmonics * _WINDOW / self.sample_rate
        widths = _TONE.peak_width + _TONE.mistuning * centres
        distances = (self._bins() - centres) / widths  # [pitches, harmonics, bins]
        peaks = torch.exp(-0.5 * distances**2) * harmonics**-_TONE.rolloff
        tones = peaks.amax(1)
        spectra = torch.cat((tones, torch.zeros_like(tones[:1])))
        means = _TONE.floor_mean + _TONE.peak_mean * spectra
        deviations = _TONE.floor_deviation + _TONE.peak_deviation * spectra.sqrt()
        return means, deviations

    def _by_file(self, observed: Tensor, level: Tensor) -> Tensor:
        """Undo the scaling of each frame by its strongest bin. The bytes hold square roots, hence that of ``level``."""
        return observed / 255 * level.sqrt()[:, None]

    def _bins(self) -> Tensor:
        """List the numbers of the FFT's bins that are kept."""
        scale_hz = pitch_to_hz(torch.arange(self.lowest_pitch, self.highest_pitch + 1.0))
        scale_bins = (scale_hz * _WINDOW / self.sample_rate).round().long()
        if self.scale_only:
            return scale_bins.unique()
        return torch.arange(int(scale_bins[0]), int(scale_bins[-1]) + 1)
