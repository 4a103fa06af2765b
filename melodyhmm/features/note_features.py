"""The note HMM's three feature sets (Durey and Clements, sections 2.2 and 3.3), and a plain tone in each."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.features.analyser import SILENT_AMPLITUDE, Analyser, Features
from melodyhmm.features.bands import pitch_to_hz, power_spectrum
from melodyhmm.features.trackers.autocorrelation import Autocorrelation

_WINDOW = 2048
_QUIET = 0.05  # of the recording's loudest frame


class NoteFeatures(Analyser):
    """Gives ``observed`` (``[frames, features]``, in the stored type) and ``level`` (``[frames]``, 0 to 1)."""

    sample_rate = 22_050
    hop = 1024
    min_std: float

    @abstractmethod
    def observations(self, observed: Tensor, level: Tensor) -> Tensor:
        """The stored arrays as float vectors."""

    def _by_file(self, observed: Tensor, level: Tensor) -> Tensor:
        """The same with the recording's dynamics left in, as in the paper."""
        return self.observations(observed, level)

    @abstractmethod
    def templates(self, pitches: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation of each pitch's features and, last, of a rest's: ``[pitches + 1, features]``."""

    def complete(self, features: Features) -> Features:
        return features | {"level": features["level"] / max(features["level"].max(), SILENT_AMPLITUDE * _WINDOW)}

    def _magnitudes(self, samples: Tensor) -> Tensor:
        return power_spectrum(samples, torch.hamming_window(_WINDOW, device=samples.device), self.hop, _WINDOW).sqrt()


@dataclass
class PitchFeature(NoteFeatures):
    """One number: the pitch by autocorrelation, and 0 for none."""

    min_std = 0.15
    lowest_pitch: int = 36
    highest_pitch: int = 96

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        lowest, highest = pitch_to_hz(torch.tensor([self.lowest_pitch - 1.0, self.highest_pitch + 1.0])).tolist()
        tracker = Autocorrelation(self.hop, _WINDOW / self.sample_rate, highest, 0.0, lowest, highest)
        tracker.sample_rate = self.sample_rate
        return {
            "observed": tracker.analyse(samples)["pitch"].nan_to_num()[..., None],
            "level": self._magnitudes(samples).amax(-1),
        }

    def observations(self, observed: Tensor, level: Tensor) -> Tensor:
        return observed * (level > _QUIET)[:, None]

    def templates(self, pitches: Tensor) -> tuple[Tensor, Tensor]:
        # A rest is wide enough to take a stray estimate too.
        means = torch.cat((pitches, torch.zeros(1)))
        deviations = torch.cat((torch.full_like(pitches, 0.35), torch.tensor([15.0])))
        return means[:, None], deviations[:, None]


@dataclass
class SpectrumFeatures(NoteFeatures):
    """The FFT bins between two pitches or, with ``scale_only``, just those that hold a note of the tempered scale."""

    min_std = 0.05
    lowest_pitch: int = 36
    highest_pitch: int = 96
    scale_only: bool = False

    def _bins(self) -> Tensor:
        hz = pitch_to_hz(torch.arange(self.lowest_pitch, self.highest_pitch + 1.0))
        notes = (hz * _WINDOW / self.sample_rate).round().long()
        return notes.unique() if self.scale_only else torch.arange(int(notes[0]), int(notes[-1]) + 1)

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        magnitudes = self._magnitudes(samples)[..., self._bins().to(samples.device)]
        level = magnitudes.amax(-1)
        return {
            "observed": (255 * (magnitudes / (level[..., None] + 1e-12)).sqrt()).round().to(torch.uint8),
            "level": level,
        }

    def observations(self, observed: Tensor, level: Tensor) -> Tensor:
        return observed / 255 * (level / _QUIET).clamp(max=1)[:, None]

    def _by_file(self, observed: Tensor, level: Tensor) -> Tensor:
        return observed / 255 * level.sqrt()[:, None]

    def templates(self, pitches: Tensor) -> tuple[Tensor, Tensor]:
        harmonics = torch.arange(1, 13)
        centres = pitch_to_hz(pitches)[:, None, None] * harmonics[:, None] * _WINDOW / self.sample_rate
        distances = (self._bins() - centres) / (1.0 + 0.008 * centres)
        peaks = (torch.exp(-0.5 * distances**2) * harmonics[:, None] ** -0.45).amax(1)
        peaks = torch.cat((peaks, torch.zeros_like(peaks[:1])))
        return 0.08 + 0.7 * peaks, 0.09 + 0.25 * peaks.sqrt()
