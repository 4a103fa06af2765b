"""Hear the notes of a recording of any length, a window at a time.

The network is small, and always runs on the CPU. So the notes do not depend on the device.
"""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.features.analyser import FeatureStore
from melodyhmm.features.bands import BANDS_PER_SEMITONE, FRAME_SECONDS, FULL_SALIENCE, LOWEST_WIDE_PITCH, SAMPLE_RATE
from melodyhmm.features.notes.cues import PITCH, SPECTRUM, mel_spectrum, tracked_cues
from melodyhmm.features.notes.decoding import FrameAnswers, decode
from melodyhmm.features.notes.inputs import features_of
from melodyhmm.features.notes.plain_cases import insist_on_gaps, insist_on_steps
from melodyhmm.features.notes.weights import NoteWeights, shipped_weights
from melodyhmm.features.salience import VOICES, unpack
from melodyhmm.io.audio import Source, stream_excerpts
from melodyhmm.io.voices import Voice
from melodyhmm.runtime.executors import until_cancelled

USUAL_FINENESS = 0.5
_WINDOW_FRAMES = 3000  # a minute
_MARGIN_FRAMES = 128  # of context at each side of a window, beyond which the network hardly looks
_LEAST_VOICED = 0.3  # the share of a note's frames that must have a pitch
_LEAST_SALIENCE = 0.7  # or else, the share of the full salience that some pitch must have in it


class Performance(NamedTuple):
    """What can be known of a recording.

    Attributes:
        features: What a tracker made of it.
        step: The seconds from one of the tracker's frames to the next.
        seconds: Its length.
        dynamics: Whether it is sound, and not a pitch track.
        sound: The file or the samples, if they are to be heard again for their spectrum, which shows the consonants.
        curve: A pitch curve to take in place of the tracker's, such as that one without its background.
    """

    features: FeatureStore
    step: float
    seconds: float
    dynamics: bool = True
    sound: Source | None = None
    curve: NDArray | None = None

    @property
    def frames(self) -> int:
        """The number of the transcriber's frames."""
        return int(self.seconds / FRAME_SECONDS) + 1


class HeardNotes(NamedTuple):
    """Notes that never overlap, and the ``[notes]`` probability that each one begins about there and sounds."""

    voice: Voice
    probabilities: NDArray


def transcribe(
    performance: Performance, fineness: float = USUAL_FINENESS, weights: NoteWeights | None = None
) -> HeardNotes:
    """Find the notes of a recording's leading voice.

    Args:
        performance: The recording.
        fineness: From 0, which keeps only long and clear notes, to 1, which keeps every ornament.
        weights: Those of a transcriber that a user has taught; by default the shipped ones.
    """
    return transcribe_at_each(performance, [fineness], weights)[0]


def transcribe_at_each(
    performance: Performance, finenesses: Sequence[float], weights: NoteWeights | None = None
) -> list[HeardNotes]:
    """Find the notes at each of several finenesses, as ``transcribe`` does, but run the network only once."""
    network, transposition = weights or shipped_weights()
    pitches = []
    answers: list[list[FrameAnswers]] = [[] for _ in finenesses]  # for each fineness, those of each window
    for cues, kept in cue_windows(performance):
        with torch.inference_mode():
            logits = network(features_of(torch.from_numpy(cues)[None]))[0]
            if weights is None:  # a teacher may well count two pitches as one note
                insist_on_steps(logits, cues[:, PITCH])
            if not performance.dynamics:
                insist_on_gaps(logits, cues[:, PITCH])
        pitches.append(cues[kept, PITCH].copy())
        for fineness, windows in zip(finenesses, answers, strict=True):
            with_margins = decode(logits, fineness)
            windows.append(FrameAnswers(*(column[kept] for column in with_margins)))
    pitch = np.concatenate(pitches)
    return [_notes_in(_joined(windows), pitch, performance, transposition) for windows in answers]


def _joined(windows: Sequence[FrameAnswers]) -> FrameAnswers:
    """Put the answers of consecutive windows end to end."""
    return FrameAnswers(*(np.concatenate(column) for column in zip(*windows, strict=True)))


def cue_windows(performance: Performance) -> Iterator[tuple[NDArray, slice]]:
    """Yield the ``[frames, COLUMNS]`` cues of each window with its margins, and the slice that is without them."""
    frames = performance.frames
    firsts = range(0, frames, _WINDOW_FRAMES)
    spans = [(max(0, first - _MARGIN_FRAMES), min(frames, first + _WINDOW_FRAMES + _MARGIN_FRAMES)) for first in firsts]
    sounds: Iterator[NDArray | None] = repeat(None)
    if performance.sound is not None:
        times = [(first * FRAME_SECONDS, last * FRAME_SECONDS) for first, last in spans]
        sounds = stream_excerpts(performance.sound, SAMPLE_RATE, times)
    for first_kept, (first, last), samples in zip(until_cancelled(firsts), spans, sounds, strict=False):
        cues = tracked_cues(
            performance.features, performance.step, first, last, performance.dynamics, performance.curve
        )
        if samples is not None:
            cues[:, SPECTRUM] = mel_spectrum(samples, last - first)
        yield cues, slice(first_kept - first, first_kept - first + _WINDOW_FRAMES)


def _notes_in(answers: FrameAnswers, pitch: NDArray, performance: Performance, transposition: float) -> HeardNotes:
    """Gather the decoder's frames into notes, each at the median of the ``[frames]`` pitch curve in it.

    A note that has no pitch is left out, so noise has none.
    """
    was_in_note = np.r_[False, answers.in_note[:-1]]
    firsts = np.flatnonzero(answers.begins | (answers.in_note & ~was_in_note))
    edges = np.r_[np.flatnonzero(answers.begins | ~answers.in_note), len(pitch)]
    lasts = edges[edges.searchsorted(firsts, "right")]

    # A note that is followed at once by another ends where that one starts.
    delays = np.r_[np.where(answers.begins, answers.delay, -0.5), -0.5]
    rows = []
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        heard = pitch[first:last]
        heard = heard[~np.isnan(heard)]
        is_led = len(heard) >= max(2, _LEAST_VOICED * (last - first))
        level = float(np.median(heard)) if is_led else _salient_pitch(performance, first, last)
        if level is None:
            continue
        probability = answers.onset_probability[first] * answers.note_probability[first:last].mean()
        rows.append((first + delays[first], last + delays[last], level + transposition, probability))
    starts, ends, pitches, probabilities = np.array(rows, float).reshape(-1, 4).T
    starts = np.clip(starts * FRAME_SECONDS, 0, performance.seconds)
    ends = np.clip(ends * FRAME_SECONDS, 0, performance.seconds)
    return HeardNotes(Voice(starts, ends, pitches), probabilities)


def _salient_pitch(performance: Performance, first: int, last: int) -> float | None:
    """Find the pitch of a note that the pitch curve lacks, from the salience of all voices, if that has a clear one.

    The tracker takes a low, steady instrument for an accompaniment, even where it plays alone.
    """
    is_trackers_own = performance.dynamics and performance.curve is None
    if not is_trackers_own or not performance.features.has("views"):
        return None
    packed = performance.features.read("views", first, last)
    salience = np.pad(unpack(packed, VOICES).sum(0) / (last - first), 1)
    peak = int(salience.argmax())
    if salience[peak] < _LEAST_SALIENCE * FULL_SALIENCE:
        return None
    # Salience is logarithmic, so a parabola through the peak and its neighbours places the pitch between bands.
    below, top, above = salience[peak - 1 : peak + 2]
    band = peak - 1 + (above - below) / (2 * (2 * top - below - above))
    return float(LOWEST_WIDE_PITCH + band / BANDS_PER_SEMITONE)
