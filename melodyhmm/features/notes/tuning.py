"""Find a performance's own tuning, and round its notes to a grid that is laid from there."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from melodyhmm.io.voices import Voice

_TUNING_BLUR_CENTS = 12.0  # about how far a careful singer's notes scatter


def circular_density(voice: Voice, period_cents: int, blur_cents: float) -> NDArray:
    """Fold the notes' pitches into one period, and smooth them.

    Returns:
        ``[period_cents]``, the seconds that are spent at each cent above a multiple of the period.
    """
    cents = np.round(100 * voice.pitches).astype(int) % period_cents
    seconds = np.bincount(cents, voice.ends - voice.starts, period_cents)
    return gaussian_filter1d(seconds.astype(float), blur_cents, mode="wrap")


def tuning_of(voice: Voice) -> float:
    """Estimate how far notes lie above equal temperament at 440 Hz, from -0.5 up to 0.5 semitones.

    This is the commonest deviation, and not the mean one, so a scale's neutral degrees do not pull it aside.
    """
    commonest = int(circular_density(voice, 100, _TUNING_BLUR_CENTS).argmax())
    return ((commonest + 50) % 100 - 50) / 100


def rounded_to_grid(pitches: NDArray, tuning: float, step: float) -> NDArray:
    """Take the tuning out of some MIDI numbers, and round them to multiples of ``step`` semitones."""
    return step * np.round((pitches - tuning) / step)
