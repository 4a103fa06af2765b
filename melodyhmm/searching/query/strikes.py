"""The notes of bells and other struck things, one for each strike.

Their partials are out of tune and outlast the note, so a pitch curve wanders among them. Here each strike gets the
pitch that begins with it, that gives it the other strikes' partials,
and that keeps the tune together.
"""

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
from melodyhmm.semimarkov.recursions.frames.inference import FrameTrellis
from melodyhmm.semimarkov.recursions.frames.potentials import Potentials

_FALL_FRAMES = 4
_STRIKE_REACH, _WEAKEST = 2, 0.5  # pooled frames; an onset's probability
_HEAD_FRAMES = 10  # of a note, in which its pitch is judged
_LEAP_COST = 0.03  # for each semitone, where a pitch that is certain earns 2
_TIMBRE_WEIGHT, _ROUNDS = 4.0, 3
_LAST_NOTE_SECONDS = 1.0


def dying_share(features: Features, heard: NDArray) -> float:
    """The share of the ``heard`` frames in which the sound is dying away; 0 if the tracker gives no onsets."""
    if "onsets" not in features or not heard.any():
        return 0.0
    level = np.convolve(features["loudness"], np.ones(_FALL_FRAMES), "full")[: len(heard)]
    return float((np.roll(level, -_FALL_FRAMES) < level)[heard].mean())


def struck_notes(features: Features, heard: NDArray, samples: NDArray) -> Voice:
    onsets, lead = features["onsets"] / 255, unpack(features["views"], LEAD) / FULL_SALIENCE
    strength, voiced = onsets.sum(1) * (onsets.max(1) > _WEAKEST), np.flatnonzero(heard)
    around = sliding_window_view(np.pad(strength, _STRIKE_REACH), 2 * _STRIKE_REACH + 1)
    strikes = np.flatnonzero((around.argmax(1) == _STRIKE_REACH) & (strength > 0)) * CHROMA_FRAMES
    strikes = strikes[[heard[at : at + _HEAD_FRAMES // 2].any() for at in strikes.tolist()]]
    if not len(strikes):
        return Voice(*np.zeros((3, 0)))
    ends = np.r_[strikes[1:], min(voiced[-1] + 1, strikes[-1] + round(_LAST_NOTE_SECONDS / FRAME_SECONDS))]
    begun = [onsets[max(0, at - 1) : at + 2].max(0).repeat(BANDS_PER_SEMITONE) for at in strikes // CHROMA_FRAMES]
    held = [lead[at : min(at + _HEAD_FRAMES, end)].mean(0) for at, end in zip(strikes, ends, strict=True)]
    scores, partials = np.add(begun, held), _new_partials(samples, strikes, ends)
    path = _smoothest(scores)
    for _ in range(_ROUNDS):
        path = _smoothest(scores + _TIMBRE_WEIGHT * _likeness(partials, path))
    pitches = LOWEST_WIDE_PITCH + path / BANDS_PER_SEMITONE
    # As in a pitch curve, repeated notes run together.
    new = np.flatnonzero(np.abs(np.diff(pitches, prepend=-1)) > 1 / BANDS_PER_SEMITONE)
    return Voice(strikes[new] * FRAME_SECONDS, ends[np.r_[new[1:] - 1, -1]] * FRAME_SECONDS, pitches[new])


def _new_partials(samples: NDArray, strikes: NDArray, ends: NDArray) -> NDArray:
    """``[strikes, bands]`` of unit length: what each strike adds to the ringing of those before."""
    levels = log_spectrum(torch.from_numpy(samples)).sqrt().numpy()
    after = [
        levels[min(at + 2, len(levels) - 1) : max(at + 3, min(at + _HEAD_FRAMES, end - 1))].mean(0)
        for at, end in zip(strikes, ends, strict=True)
    ]
    before = [levels[max(0, at - 5) : max(1, at - 1)].mean(0) for at in strikes]
    partials = np.sqrt(np.subtract(after, before).clip(0))
    partials -= partials.mean(1, keepdims=True)
    return partials / (np.linalg.norm(partials, axis=1, keepdims=True) + 1e-9)


def _likeness(partials: NDArray, path: NDArray) -> NDArray:
    """``[strikes, bands]``: each strike's fit to each pitch, if all bells have the partials that ``path`` implies."""
    padded = np.pad(partials, ((0, 0), (WIDE_BANDS, WIDE_BANDS)))
    shifted = sliding_window_view(padded, partials.shape[1] + WIDE_BANDS, 1)[:, :WIDE_BANDS]
    own = shifted[np.arange(len(path)), path]
    others = own.sum(0) - own  # a strike must not vouch for itself
    return np.einsum("sbp,sp->sb", shifted, others / (np.linalg.norm(others, axis=1, keepdims=True) + 1e-9))


def _smoothest(scores: NDArray) -> NDArray:
    """The band of each row of ``[notes, bands]`` scores, on the best path that pays for its leaps."""
    bands = np.arange(scores.shape[1])
    leaps = torch.from_numpy(-_LEAP_COST * np.abs(bands[:, None] - bands) / BANDS_PER_SEMITONE)
    free = leaps.new_zeros(len(bands))
    potentials = Potentials(free, leaps, free, free[:, None], torch.from_numpy(scores)[None])
    return FrameTrellis(potentials, torch.tensor([len(scores)]), censored=False).decode()[0].states.numpy()
