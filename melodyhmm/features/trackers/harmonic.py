"""Salience from the energy at each pitch's harmonics: ``tracker=hsn`` and ``tracker=hin``."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features import bands
from melodyhmm.features.analyser import SILENT_AMPLITUDE
from melodyhmm.features.trackers.salience import SalienceTracker


@dataclass
class HarmonicSalience(SalienceTracker):
    """The spectral models of the query-by-melody paper (section 3.2), frame by frame.

    ``S`` is the spectrum at a pitch's harmonics and ``N`` the rest. With noise that scales with the soloist (HSN) the
    log likelihood is ``log ‖S‖² / ‖N‖²``; with independent noise (HIN) it is ``-log ‖N‖²``.
    """

    scaled_noise: bool = True
    harmonics: int = 20
    window: int = 2048
    lowest_hz: float = 110  # the soloist's diapason
    highest_hz: float = 1800
    nats: float = 3.0  # how far under the frame's best a likelihood may lie before it counts as absent

    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        device, size = samples.device, 2 * self.window
        power = bands.power_spectrum(samples, torch.hann_window(self.window, device=device), self.hop, size)
        hz = bands.pitch_to_hz(bands.band_pitches(device))
        bins = torch.arange(size // 2 + 1, device=device)[:, None] * (self.sample_rate / size)
        harmonic = (bins / hz).round()
        # A harmonic is as wide as its band, and no narrower than one bin of the unpadded transform.
        width = (bins * (2 ** (0.5 / bands.BANDS_PER_OCTAVE) - 1)).clamp(min=self.sample_rate / self.window)
        comb = ((bins - harmonic * hz).abs() <= width) & (harmonic >= 1) & (harmonic <= self.harmonics)
        total = power.sum(-1, keepdim=True) + SILENT_AMPLITUDE**2
        soloist = (power @ comb.float() / total).clamp(1e-6, 1 - 1e-3)
        likelihood = -torch.log1p(-soloist) + (soloist.log() if self.scaled_noise else 0)
        likelihood = likelihood.masked_fill((hz < self.lowest_hz) | (hz > self.highest_hz), -torch.inf)
        best = likelihood.amax(-1, keepdim=True)
        # A subharmonic's comb holds all the same energy, so the pitch is the highest peak that explains about as much.
        shares = soloist * likelihood.isfinite()
        as_good = (shares >= 0.97 * shares.amax(-1, keepdim=True)) & (shares == F.max_pool1d(shares, 5, 1, 2))
        band = (as_good * hz).argmax(-1)
        salience = (1 + (likelihood - best) / self.nats) * (total > (SILENT_AMPLITUDE * self.window) ** 2)
        return salience.nan_to_num(), bands.band_pitches(device)[band]
