"""Find the degrees of a scale, and a histogram of pitch, in cents from a tonic.

The degrees are the peaks of the notes' pitches, folded into one octave. They come from notes, and not from the pitch
curve, in which a wide vibrato has two peaks and slides fill the gaps. No temperament is assumed.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import find_peaks

from melodyhmm.features.notes.tuning import circular_density
from melodyhmm.io.voices import Voice
from melodyhmm.results.notes import Degree

BIN_CENTS = 10
_OCTAVE = 1200  # cents
_BLUR_CENTS = 15.0  # degrees that are a quarter tone apart stay two peaks
_LEAST_DIP = 0.25  # the share of its height by which a peak must stand out from its surroundings
_LEAST_SHARE = 0.015  # of the notes' time, for a degree
_LEAST_LONE_SHARE = 0.1  # for a degree that only one note has
_TONIC_REACH_CENTS = 70
_REACH_CENTS = 50  # a note that is further from every degree belongs to none
_SHORTEST_FINAL = 0.25  # seconds; a shorter last note is a fall or a breath


def tonic_of(voice: Voice, named: float | None) -> float:
    """Choose the MIDI number from which a recording's cents count. It needs at least one note.

    That is the degree nearest to the ``named`` pitch, or else to the last long note, on which most tunes come to rest.
    If no degree is near, as in an excerpt that never reaches the tonic, it is that pitch itself.
    """
    if named is None:
        lengths = voice.ends - voice.starts
        named = float(voice.pitches[lengths >= min(_SHORTEST_FINAL, lengths.max())][-1])
    offsets = _folded(np.array([cents for cents, _, _ in _peaks(voice)]) - 100 * named)
    nearest = float(min(offsets, key=abs, default=0.0))
    return named + nearest / 100 if abs(nearest) <= _TONIC_REACH_CENTS else named


def degrees_of(voice: Voice) -> tuple[Degree, ...]:
    """Find the degrees of notes whose pitches count in semitones from the tonic."""
    degrees = []
    for cents, share, spread in _peaks(voice):
        # A degree that is a little under the tonic is the tonic, and not a very high seventh.
        above_tonic = (round(cents) + BIN_CENTS) % _OCTAVE - BIN_CENTS
        degrees.append(Degree(above_tonic, round(share, 3), round(spread)))
    return tuple(sorted(degrees, key=lambda degree: degree.cents))


def _peaks(voice: Voice) -> list[tuple[float, float, float]]:
    """List each degree's cents above a C, its share of the notes' time, and the standard deviation of its notes."""
    density = circular_density(voice, _OCTAVE, _BLUR_CENTS)
    # The octave is laid out three times, so that the peaks of the middle one have all their surroundings.
    places, properties = find_peaks(np.tile(density, 3), prominence=0)
    stands_out = properties["prominences"] > _LEAST_DIP * density[places % _OCTAVE]
    centres = places[stands_out & (places // _OCTAVE == 1)] - _OCTAVE
    if not len(centres):
        return []

    lengths = voice.ends - voice.starts
    deviations = _folded(100 * voice.pitches[:, None] - centres)
    nearest = np.abs(deviations).argmin(1)
    peaks = []
    for number, centre in enumerate(centres):
        is_own = (nearest == number) & (np.abs(deviations[:, number]) <= _REACH_CENTS)
        share = lengths[is_own].sum() / lengths.sum()
        if share >= (_LEAST_SHARE if is_own.sum() > 1 else _LEAST_LONE_SHARE):
            spread = np.sqrt(np.average(deviations[is_own, number] ** 2, weights=lengths[is_own]))
            peaks.append((float(centre), float(share), float(spread)))
    return peaks


def _folded(cents: NDArray) -> NDArray:
    """Move intervals by whole octaves to within half an octave of zero."""
    return (cents + _OCTAVE / 2) % _OCTAVE - _OCTAVE / 2


def histogram_of(curve: NDArray, step: float) -> dict[int, float]:
    """Total the seconds that a pitch curve spends in each bin, by the cents of its centre. Empty bins are left out.

    ``curve`` is ``[frames]`` semitones from the tonic, ``step`` seconds apart, with NaN where there is no pitch.
    """
    bins, counts = np.unique(np.round(100 * curve[~np.isnan(curve)] / BIN_CENTS), return_counts=True)
    return {BIN_CENTS * int(number): round(int(count) * step, 3) for number, count in zip(bins, counts, strict=True)}
