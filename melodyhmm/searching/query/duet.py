"""Follow each of two voices that sound at once, as when someone sings a harmony to a hum, or talks over it.

The tracker's pitch curve then hops from one voice to the other, and so spells neither's tune. But its salience of all
voices has both. In a *shared* frame, both sound, and the higher pitch belongs to the upper voice. In a *lone* frame
only one sounds, and the shared frames around it tell which.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.features.analyser import Features
from melodyhmm.features.bands import BANDS_PER_SEMITONE, FULL_SALIENCE, LOWEST_WIDE_PITCH
from melodyhmm.features.salience import VOICES, unpack
from melodyhmm.searching.query.switching import choose_frames


@dataclass(frozen=True)
class _DuetSettings:
    """The hand-set numbers that tell whether two voices sound, and which is which."""

    least_salience: float = 0.45  # the share of the full salience from which a peak is a voice
    peak_bands: int = 2  # a peak is the highest within so many bands, and its pitch is their centre of mass
    same_pitch: float = 0.7  # semitones, within which two pitches are one voice's

    # These are shares of the frames in which anything sounds.
    fewest_shared: float = 0.35  # with fewer, the second voice is only a note that rings on, or a passing noise
    most_crowded: float = 0.25  # with more that have a third voice, it is a band, whose lead the tracker follows well

    # A lone frame goes to the voice that is nearer in pitch.
    register_share: float = 0.5  # a voice is expected so far from its pitch nearby towards its usual pitch
    clear_semitones: float = 3.0  # being nearer by more than this counts no more
    switch_cost: float = 20.0  # of changing voice in the middle of a note, in semitones times frames

    least_novelty: float = 0.1  # a voice must differ from the tracker's curve in this share of the frames


_SETTINGS = _DuetSettings()


def duet_curves(features: Features, is_wanted: NDArray) -> list[NDArray]:
    """Find the pitch curves of the lower and the upper voice, if a recording has two.

    Args:
        features: What the tracker made of the recording.
        is_wanted: ``[frames]``, false for frames that are to have no pitch.

    Returns:
        A ``[frames]`` curve of MIDI numbers for each voice, with NaN where it is silent. A voice that the tracker's own
        curve follows is left out. There is none for a solo or a band, or if the tracker hears only the lead.
    """
    if "views" not in features:
        return []
    strongest, second, third = _three_voices(unpack(features["views"], VOICES), features["pitch"])
    is_sounding = ~np.isnan(strongest) & is_wanted
    is_shared = ~np.isnan(second) & is_wanted
    is_crowded = ~np.isnan(third) & is_wanted
    sounding_count = is_sounding.sum()
    if is_shared.sum() <= _SETTINGS.fewest_shared * sounding_count:
        return []
    if is_crowded.sum() > _SETTINGS.most_crowded * sounding_count:
        return []

    lower = np.where(is_shared, np.minimum(strongest, second), np.nan)
    upper = np.where(is_shared, np.maximum(strongest, second), np.nan)
    lone = np.flatnonzero(is_sounding & ~is_shared)
    if len(lone):
        is_upper = _is_upper(lone, strongest[lone], lower, upper)
        upper[lone[is_upper]] = strongest[lone[is_upper]]
        lower[lone[~is_upper]] = strongest[lone[~is_upper]]
    lead = np.where(is_wanted, features["pitch"], np.nan)
    return [curve for curve in (lower, upper) if _differs(curve, lead)]


def _three_voices(salience: NDArray, lead: NDArray) -> NDArray:
    """Find the pitches of the three highest peaks in each frame of ``[frames, bands]`` salience.

    A peak near the ``[frames]`` pitch curve ``lead`` takes that pitch, which is the more exact.

    Returns:
        ``[3, frames]`` MIDI numbers, the strongest peak first, with NaN where a frame has fewer.
    """
    reach = _SETTINGS.peak_bands
    offsets = np.arange(-reach, reach + 1)
    around = sliding_window_view(np.pad(salience, ((0, 0), (reach, reach))), len(offsets), axis=1)
    # Of equal neighbours, only the lowest is a peak.
    is_peak = (salience > around[..., :reach].max(2)) & (salience >= around[..., reach:].max(2))
    heights = np.where(is_peak, salience, 0)
    bands = np.argsort(heights, axis=1, kind="stable")[:, :-4:-1].T

    frames = np.arange(len(salience))
    weights = around[frames, bands].astype(float) ** 2
    centres = bands + weights @ offsets / weights.sum(2).clip(min=1)
    pitches = LOWEST_WIDE_PITCH + centres / BANDS_PER_SEMITONE
    pitches = np.where(np.abs(pitches - lead) < _SETTINGS.same_pitch, lead, pitches)
    return np.where(heights[frames, bands] >= _SETTINGS.least_salience * FULL_SALIENCE, pitches, np.nan)


def _is_upper(frames: NDArray, pitches: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Tell for each lone frame whether its pitch is the upper voice's.

    Args:
        frames: ``[lone frames]``, their numbers in order.
        pitches: ``[lone frames]`` MIDI numbers.
        lower, upper: ``[frames]``, the two voices' curves in the shared frames, and NaN in all others.
    """
    from_lower = np.abs(pitches - _expected_pitches(lower, frames))
    from_upper = np.abs(pitches - _expected_pitches(upper, frames))
    gains = (from_lower - from_upper).clip(-_SETTINGS.clear_semitones, _SETTINGS.clear_semitones)
    goes_on = (np.diff(frames) == 1) & (np.abs(np.diff(pitches)) < 2 * _SETTINGS.same_pitch)
    return choose_frames(gains, _SETTINGS.switch_cost * goes_on)


def _expected_pitches(curve: NDArray, frames: NDArray) -> NDArray:
    """Guess a voice's pitch at some ``frames`` in which its ``curve`` has NaN, from the rest of that curve."""
    known = np.flatnonzero(~np.isnan(curve))
    nearby = np.interp(frames, known, curve[known])
    return nearby + _SETTINGS.register_share * (np.median(curve[known]) - nearby)


def _differs(curve: NDArray, lead: NDArray) -> bool:
    """Check whether a voice's curve is worth hearing beside the tracker's own. Both are ``[frames]``."""
    has_pitch = ~np.isnan(curve) | ~np.isnan(lead)
    agrees = np.abs(curve - lead) < _SETTINGS.same_pitch
    return bool(np.mean(~agrees[has_pitch]) >= _SETTINGS.least_novelty)
