"""A recorded query as notes."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.features.analyser import Tracker
from melodyhmm.features.transcription import (
    FINE,
    foreground,
    in_one_register,
    transcribe,
    without_octave_slips,
    without_scoops,
)
from melodyhmm.io.voices import Voice
from melodyhmm.searching.query.echo import without_echo
from melodyhmm.searching.query.speech import talkiness, without_talk
from melodyhmm.searching.query.strikes import dying_share, struck_notes

_STEADY_SEMITONES_A_SECOND, _STEADY_SHARE = 3.0, 0.6  # as most instruments are, and no singer
_PERHAPS_STRUCK, _SURELY_STRUCK = 0.56, 0.66
_ON_PITCH_SEMITONES, _ON_PITCH_SHARE = 0.15, 0.8
_BLOCK_SECONDS = 0.01
_CLICK_BLOCKS, _LOUDEST = 12, 2.0  # a click is briefer, and louder than so many times its surroundings


def hear(samples: NDArray, tracker: Tracker, device: torch.device, wanted: slice = slice(None)) -> list[Voice]:
    """The notes in the ``wanted`` samples, in several ways, the likeliest first. The other samples are context."""
    samples = without_clicks(samples, tracker.sample_rate)
    hearings = _hearings(samples, tracker, device, wanted)
    if (dry := without_echo(samples, tracker.sample_rate)) is not None:
        # A machine repeats itself as exactly as an echo does. Taking out an echo that is not there adds notes.
        likelier, other = sorted([_hearings(dry, tracker, device, wanted), hearings], key=lambda h: len(h[0].starts))
        hearings = likelier + other[:1]
    return hearings + [voice for voice in map(in_one_register, hearings[:1]) if voice is not None]


def _hearings(samples: NDArray, tracker: Tracker, device: torch.device, wanted: slice) -> list[Voice]:
    features, step = tracker.run([samples], device), tracker.frame_seconds
    first, last, _ = wanted.indices(len(samples))
    centres = np.arange(len(features["pitch"])) * tracker.hop
    curve = np.where((first <= centres) & (centres <= last), features["pitch"], np.nan)
    curve = foreground(curve, features["loudness"])
    curve = without_talk(curve, talkiness(samples, tracker.sample_rate, curve, tracker.hop), step)
    coarse = without_scoops(without_octave_slips(transcribe(curve, step)))
    fine = without_octave_slips(transcribe(curve, step, FINE))
    if not _is_steady(curve, fine, step):
        return [coarse, fine]
    if (dying := dying_share(features, heard := ~np.isnan(curve))) < _PERHAPS_STRUCK:
        return [fine, coarse]
    struck = struck_notes(features, heard, samples)
    return [struck, fine, coarse] if dying > _SURELY_STRUCK else [fine, struck, coarse]


def _is_steady(curve: NDArray, notes: Voice, step: float) -> bool:
    """Whether the pitch seldom moves or, in quick playing, seldom lies between its notes."""
    moves, voiced = np.abs(np.diff(curve)), np.flatnonzero(~np.isnan(curve))
    if np.count_nonzero(moves < _STEADY_SEMITONES_A_SECOND * step) > _STEADY_SHARE * np.count_nonzero(moves >= 0):
        return True
    pitches = np.r_[np.inf, notes.pitches][notes.starts.searchsorted(voiced * step, "right")]
    return bool(np.count_nonzero(np.abs(curve[voiced] - pitches) < _ON_PITCH_SEMITONES) > _ON_PITCH_SHARE * len(voiced))


def without_clicks(samples: NDArray, rate: int) -> NDArray:
    """Turn down each knock on the microphone. A network hears by contrast, and would be deaf around it."""
    size = round(_BLOCK_SECONDS * rate)
    peaks = np.abs(np.pad(samples, (0, size - len(samples) % size))).reshape(-1, size).max(1)
    around = sliding_window_view(np.pad(peaks, 4 * _CLICK_BLOCKS), 8 * _CLICK_BLOCKS + 1)
    limits = _LOUDEST * np.partition(around, -_CLICK_BLOCKS, 1)[:, -_CLICK_BLOCKS] + 1e-12
    gains = sliding_window_view(np.pad(limits / np.maximum(peaks, limits), 1, mode="edge"), 3).min(1)
    if gains.min() == 1:
        return samples
    return samples * np.interp(np.arange(len(samples)), (np.arange(len(gains)) + 0.5) * size, gains).astype(np.float32)
