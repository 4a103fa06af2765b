"""Hear the notes of bells and other struck things, one for each strike.

Their partials are out of tune and outlast the note, so a pitch curve wanders among them. Here each strike gets the
pitch that best does three things: it begins with the strike, it gives the strike the same partials as the others have,
and it keeps the tune together.

These arguments recur. A *band* is half a semitone of pitch.

- ``features`` are those of a voices tracker.
- ``heard`` is ``[frames]``, true where the tune has a pitch.
- ``onsets`` is ``[frames / CHROMA_FRAMES, semitones]``, the probability that a note begins.
- ``strikes`` and ``ends`` are ``[strikes]``: the frame at which each is struck, and the frame after its note's last.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.features.analyser import Features
from melodyhmm.features.bands import (
    BANDS_PER_SEMITONE,
    FRAME_SECONDS,
    FULL_SALIENCE,
    LOWEST_WIDE_PITCH,
    WIDE_BANDS,
    log_spectrum,
)
from melodyhmm.features.salience import CHROMA_FRAMES, LEAD, unpack
from melodyhmm.io.voices import Voice
from melodyhmm.semimarkov import functional


@dataclass(frozen=True)
class _StrikeSettings:
    """The hand-set numbers by which strikes are found and given their pitches."""

    fall_frames: int = 4  # a sound is dying if so many frames are quieter than as many before them
    weakest_onset: float = 0.5  # the probability that some pitch's onset must exceed in a strike
    strike_reach: int = 2  # a strike is the strongest onset within so many rows of `onsets` to either side
    last_note_seconds: float = 1.0  # the most that the last note lasts; the others end with the next strike

    head_frames: int = 10  # a note's pitch is judged in so many frames at its start
    attack_frames: int = 2  # so many frames at a note's start are left out of its partials
    ringing_frames: int = 4  # so many frames shortly before a strike show what still rings from earlier ones

    leap_cost: float = 0.03  # the cost of each semitone between strikes, on a scale on which a certain pitch earns 2
    timbre_weight: float = 4.0  # what a pitch earns for giving exactly the other strikes' partials
    rounds: int = 3  # how often the pitches are chosen again, given the partials that the last choice implies


_SETTINGS = _StrikeSettings()


def dying_share(features: Features, heard: NDArray) -> float:
    """Measure the share of the ``heard`` frames in which the sound is dying away.

    The result is 0 if the tracker gives no onsets, since ``struck_notes`` could then not be used.
    """
    if "onsets" not in features or not heard.any():
        return 0.0
    recent_loudness = np.convolve(features["loudness"], np.ones(_SETTINGS.fall_frames), "full")[: len(heard)]
    coming_loudness = np.roll(recent_loudness, -_SETTINGS.fall_frames)
    is_dying = coming_loudness < recent_loudness
    return float(is_dying[heard].mean())


def struck_notes(features: Features, heard: NDArray, samples: NDArray) -> Voice:
    """Find a recording's strikes, and give each a pitch. ``samples`` are those that the features were made from."""
    onsets = features["onsets"] / 255
    strikes = _find_strikes(onsets, heard)
    if not len(strikes):
        return Voice(*np.zeros((3, 0)))
    end_of_tune = np.flatnonzero(heard)[-1] + 1
    last_end = min(end_of_tune, strikes[-1] + round(_SETTINGS.last_note_seconds / FRAME_SECONDS))
    ends = np.r_[strikes[1:], last_end]

    lead = unpack(features["views"], LEAD) / FULL_SALIENCE
    scores = _pitch_scores(onsets, lead, strikes, ends)
    partials = _new_partials(samples, strikes, ends)
    bands = _smoothest_path(scores)
    for _ in range(_SETTINGS.rounds):
        bands = _smoothest_path(scores + _SETTINGS.timbre_weight * _timbre_likeness(partials, bands))
    return _join_repeated_notes(strikes, ends, LOWEST_WIDE_PITCH + bands / BANDS_PER_SEMITONE)


def _find_strikes(onsets: NDArray, heard: NDArray) -> NDArray:
    """Find the frames at which the onsets of all pitches together have a peak, and a pitch is heard soon after."""
    reach = _SETTINGS.strike_reach
    has_clear_onset = onsets.max(1) > _SETTINGS.weakest_onset
    strength = onsets.sum(1) * has_clear_onset
    surroundings = sliding_window_view(np.pad(strength, reach), 2 * reach + 1)
    is_peak = (surroundings.argmax(1) == reach) & (strength > 0)
    frames = np.flatnonzero(is_peak) * CHROMA_FRAMES
    has_pitch = [heard[frame : frame + _SETTINGS.head_frames // 2].any() for frame in frames.tolist()]
    return frames[has_pitch]


def _pitch_scores(onsets: NDArray, lead: NDArray, strikes: NDArray, ends: NDArray) -> NDArray:
    """Score each pitch of each strike from 0 to 2, as ``[strikes, WIDE_BANDS]``.

    A pitch earns up to 1 for an onset at the strike, and up to 1 for its mean in ``lead`` at the start of the note.
    ``lead`` is ``[frames, WIDE_BANDS]``: how strongly the leading voice has each pitch, from 0 to 1.
    """
    scores = []
    for strike, end in zip(strikes, ends, strict=True):
        onset_frame = strike // CHROMA_FRAMES
        begun = onsets[max(0, onset_frame - 1) : onset_frame + 2].max(0)
        held = lead[strike : min(strike + _SETTINGS.head_frames, end)].mean(0)
        scores.append(begun.repeat(BANDS_PER_SEMITONE) + held)
    return np.array(scores)


def _new_partials(samples: NDArray, strikes: NDArray, ends: NDArray) -> NDArray:
    """Find the spectrum that each strike adds to the ringing of those before it.

    The result is ``[strikes, SPECTRUM_BANDS]``. Each row has a mean of zero and a length of one.
    """
    magnitudes = log_spectrum(torch.from_numpy(samples)).sqrt().numpy()
    rises = []
    for strike, end in zip(strikes, ends, strict=True):
        # The frame just before a strike already hears it. Both ranges keep at least one frame, wherever they lie.
        before = slice(max(0, strike - 1 - _SETTINGS.ringing_frames), max(1, strike - 1))
        past_attack = strike + _SETTINGS.attack_frames
        end_of_head = min(strike + _SETTINGS.head_frames, end - 1)
        after = slice(min(past_attack, len(magnitudes) - 1), max(past_attack + 1, end_of_head))
        rises.append(magnitudes[after].mean(0) - magnitudes[before].mean(0))
    partials = np.sqrt(np.array(rises).clip(min=0))
    return _unit_rows(partials - partials.mean(1, keepdims=True))


def _timbre_likeness(partials: NDArray, bands: NDArray) -> NDArray:
    """Score each pitch of each strike by how well the strike's partials would then match those of the others.

    All the bells are taken to have the same partials, relative to their pitch.

    Args:
        partials: ``[strikes, SPECTRUM_BANDS]``, from ``_new_partials``.
        bands: ``[strikes]``, the pitch that is chosen for each so far.

    Returns:
        ``[strikes, WIDE_BANDS]`` cosine similarities with the sum of the other strikes' spectra, lined up by pitch.
    """
    padded = np.pad(partials, ((0, 0), (WIDE_BANDS, WIDE_BANDS)))
    # `relative[strike, band]` is the strike's spectrum, moved so that the band lies at one fixed place.
    relative = sliding_window_view(padded, partials.shape[1] + WIDE_BANDS, axis=1)[:, :WIDE_BANDS]
    at_chosen_pitch = relative[np.arange(len(bands)), bands]
    of_others = at_chosen_pitch.sum(0) - at_chosen_pitch  # a strike must not vouch for itself
    return np.einsum("sbp,sp->sb", relative, _unit_rows(of_others))


def _unit_rows(rows: NDArray) -> NDArray:
    """Scale each row to a Euclidean length of one. A row of zeros stays as it is."""
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-9)


def _smoothest_path(scores: NDArray) -> NDArray:
    """Choose a band for each row of ``[strikes, bands]`` scores, for the greatest total less the cost of the leaps."""
    bands = np.arange(scores.shape[1])
    leaps = np.abs(bands[:, None] - bands)
    transitions = torch.from_numpy(-_SETTINGS.leap_cost * leaps / BANDS_PER_SEMITONE)
    durations = transitions.new_zeros(len(bands), 1)  # every segment is one strike
    (path,) = functional.viterbi(torch.from_numpy(scores)[None], transitions, durations)
    return path.states.numpy()


def _join_repeated_notes(strikes: NDArray, ends: NDArray, pitches: NDArray) -> Voice:
    """Make notes of the strikes. Those within a band of the one before run together, as they do in a pitch curve."""
    is_new_note = np.abs(np.diff(pitches, prepend=-1)) > 1 / BANDS_PER_SEMITONE
    first_strikes = np.flatnonzero(is_new_note)
    last_strikes = np.r_[first_strikes[1:], len(strikes)] - 1
    return Voice(strikes[first_strikes] * FRAME_SECONDS, ends[last_strikes] * FRAME_SECONDS, pitches[first_strikes])
