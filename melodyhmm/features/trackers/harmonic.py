"""Weigh each pitch by the energy at its harmonics: ``tracker=hsn`` and ``tracker=hin``."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features import bands
from melodyhmm.features.analyser import SILENT_AMPLITUDE
from melodyhmm.features.trackers.salience import SalienceTracker

# The soloist's share of the power stays between these, so that the logarithms of it and of the rest are finite.
_LEAST_SHARE = 1e-6
_MOST_SHARE = 1 - 1e-3
_NEARLY_AS_MUCH = 0.97  # a pitch may be chosen if it explains this fraction of the power that the best one does
_PEAK_REACH = 2  # a peak is the greatest value within so many bands to either side


@dataclass
class HarmonicSalience(SalienceTracker):
    """Score every pitch of each frame by the spectral models of Shalev-Shwartz et al.

    They are in section 3.2 of "Robust Temporal and Spectral Modeling for Query By Melody".

    ``S`` is the spectrum at a pitch's harmonics and ``N`` the rest. With noise that scales with the soloist (HSN) the
    log likelihood is ``log ‖S‖² / ‖N‖²``; with independent noise (HIN) it is ``-log ‖N‖²``.
    """

    scaled_noise: bool = True
    harmonics: int = 20
    window: int = 2048
    lowest_hz: float = 110  # the soloist's range; pitches outside it are ruled out
    highest_hz: float = 1800
    nats: float = 3.0  # how far under the frame's best a likelihood may lie before it counts as absent

    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``[batch, frames, BANDS]`` salience of each pitch, and each frame's pitch as a MIDI number.

        A frame's likeliest pitch has a salience of 1, which falls to 0 for one that is ``nats`` less likely.
        """
        pitches = bands.band_pitches(samples.device)
        hz = bands.pitch_to_hz(pitches)
        fft_size = 2 * self.window
        window = torch.hann_window(self.window, device=samples.device)
        power = bands.power_spectrum(samples, window, self.hop, fft_size)
        total_power = power.sum(-1, keepdim=True) + SILENT_AMPLITUDE**2
        shares = power @ self._combs(hz, fft_size) / total_power  # ‖S‖² of each pitch, where ‖S‖² + ‖N‖² = 1
        shares = shares.clamp(_LEAST_SHARE, _MOST_SHARE)

        log_likelihood = -torch.log1p(-shares)
        if self.scaled_noise:
            log_likelihood = log_likelihood + shares.log()
        is_out_of_range = (hz < self.lowest_hz) | (hz > self.highest_hz)
        log_likelihood = log_likelihood.masked_fill(is_out_of_range, -torch.inf)

        best = log_likelihood.amax(-1, keepdim=True)
        is_audible = total_power > (SILENT_AMPLITUDE * self.window) ** 2
        salience = (1 + (log_likelihood - best) / self.nats) * is_audible
        band = _fundamental_band(shares * log_likelihood.isfinite(), hz)
        return salience.nan_to_num(), pitches[band]

    def _combs(self, hz: Tensor, fft_size: int) -> Tensor:
        """Build a ``[bins, pitches]`` matrix that is 1 where a bin lies on a harmonic of a pitch, and otherwise 0."""
        bin_hz = torch.arange(fft_size // 2 + 1, device=hz.device)[:, None] * (self.sample_rate / fft_size)
        nearest_harmonic = (bin_hz / hz).round()
        # A harmonic is as wide as its band, and no narrower than one bin of the unpadded transform.
        half_band = 2 ** (0.5 / bands.BANDS_PER_OCTAVE) - 1
        tolerance = (bin_hz * half_band).clamp(min=self.sample_rate / self.window)
        is_on_harmonic = (bin_hz - nearest_harmonic * hz).abs() <= tolerance
        is_counted = (nearest_harmonic >= 1) & (nearest_harmonic <= self.harmonics)
        return (is_on_harmonic & is_counted).float()


def _fundamental_band(shares: Tensor, hz: Tensor) -> Tensor:
    """Choose each frame's pitch, given the ``[batch, frames, bands]`` share of the power that each pitch explains.

    The harmonics of a subharmonic include all those of the true pitch, and so explain as much. Of the peaks that
    explain nearly the most, the highest in pitch is therefore taken. The result is its band, ``[batch, frames]``.
    """
    explains_enough = shares >= _NEARLY_AS_MUCH * shares.amax(-1, keepdim=True)
    is_peak = shares == F.max_pool1d(shares, 2 * _PEAK_REACH + 1, stride=1, padding=_PEAK_REACH)
    is_candidate = explains_enough & is_peak
    return (is_candidate * hz).argmax(-1)
