"""What was really played at a hit in a recording: each note's pitch, its start and its end, and the curve."""

import math

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_SEMITONE, FRAME_SECONDS, FULL_SALIENCE, LOWEST_WIDE_PITCH
from melodyhmm.features.parts import AudioPart
from melodyhmm.features.salience import CHROMA_FRAMES, VOICES
from melodyhmm.results.findings import PitchCurve
from melodyhmm.runtime.compiling import kernel

_MARGIN_SECONDS = 0.25  # by which the first and the last note may outlast the model's
_EXPECTED, _WOBBLE, _SAME = 1.5, 0.8, 0.35  # semitones: from the query's note; within one; between two of one pitch
_LAG_FRAMES = 1.0  # half to the edge of a frame, and half for an attack to outgrow the note before
_LEGATO_FRAMES = 2.5  # a shorter gap is only the blur between two notes
_LEAST_NEAR, _LEAST_HELD, _LEAST_LED = 0.25, 0.5, 0.6  # shares of a note's frames; and of the notes
_SOUNDING = 0.6 * FULL_SALIENCE
_LEAST_ONSET, _ONSET_REACH_SECONDS = 60.0, 0.1
_START, _END, _PITCH = range(3)


def measure(
    part: AudioPart, notes: NDArray, start: float, end: float, in_voices: bool
) -> tuple[NDArray, PitchCurve | None]:
    """From the model's ``[notes, 3]`` start, end and pitch to those played, with NaN for an unheard pitch."""
    step, store = part.frame_seconds, part.store
    if not store.has("pitch"):  # the note HMM keeps only its own features
        return notes * (1, 1, math.nan), None
    first, last = max(0, math.floor((start - _MARGIN_SECONDS) / step)), math.ceil((end + _MARGIN_SECONDS) / step) + 1
    pitch, frames = part.pitch(first, last), notes - (first * step, first * step, 0)
    frames[:, :_PITCH] /= step
    if in_voices and store.has("views") and _share_led(pitch, frames) < _LEAST_LED:
        pitch = _inner_voice(part.channel(VOICES, first, first + len(pitch)), frames)
    onsets = np.zeros((0, 0), np.uint8)
    if store.has("onsets"):
        onsets = store.read("onsets", first // CHROMA_FRAMES, last // CHROMA_FRAMES + 1)
    played = _played(pitch, frames, onsets, first % CHROMA_FRAMES)
    played[:, :_PITCH] = ((played[:, :_PITCH] + first) * step).clip(0, part.seconds)
    low, high = max(0, math.ceil(start / step) - first), math.floor(end / step) + 1 - first
    return played, PitchCurve((first + low) * step, step, pitch[low:high])


@kernel()
def _frames_of(note: NDArray, count: int) -> tuple[int, int]:
    return min(max(round(note[_START]), 0), count), min(max(round(note[_END]), 0), count)


@kernel()
def _near(pitch: NDArray, first: int, last: int, level: float, reach: float) -> tuple[int, float]:
    """How many of these frames lie within ``reach`` of ``level``, and their mean."""
    count, total = 0, 0.0
    for t in range(first, last):
        if abs(pitch[t] - level) < reach:
            count, total = count + 1, total + pitch[t]
    return count, total / count if count else level


@kernel()
def _share_led(pitch: NDArray, notes: NDArray) -> float:
    led = 0
    for note in notes:
        first, last = _frames_of(note, len(pitch))
        led += _near(pitch, first, last, note[_PITCH], _EXPECTED)[0] > _LEAST_HELD * (last - first)
    return led / max(1, len(notes))


@kernel()
def _inner_voice(salience: NDArray, notes: NDArray) -> NDArray:
    """The curve of a voice that does not lead, from the peak beside each of its notes."""
    pitch = np.full(len(salience), np.nan, np.float32)
    for note in notes:
        band = round((note[_PITCH] - LOWEST_WIDE_PITCH) * BANDS_PER_SEMITONE)
        first, last = _frames_of(note, len(salience))
        for t in range(first, last if 2 <= band < salience.shape[1] - 2 else first):
            row, peak = salience[t], band
            for other in (band - 1, band + 1):
                peak = other if row[other] > row[peak] else peak
            below, top, above = float(row[peak - 1]) ** 2, float(row[peak]) ** 2, float(row[peak + 1]) ** 2
            if row[peak] > _SOUNDING:
                pitch[t] = LOWEST_WIDE_PITCH + (peak + (above - below) / (below + top + above)) / BANDS_PER_SEMITONE
    return pitch


@kernel()
def _level(pitch: NDArray, first: int, last: int, expected: float) -> float:
    """The pitch of one note's frames: that near the ``expected`` one if there is any, or else what holds there."""
    count, level = _near(pitch, first, last, expected, _EXPECTED)
    if count > _LEAST_NEAR * (last - first):
        return _near(pitch, first, last, level, _WOBBLE)[1]
    most, best = _LEAST_HELD * (last - first), np.nan
    for t in range(first, last, 1 + (last - first) // 16):
        count, level = _near(pitch, first, last, float(pitch[t]), _WOBBLE)
        if count > most:
            most, best = count, level
    return best


@kernel()
def _played(pitch: NDArray, notes: NDArray, onsets: NDArray, odd: int) -> NDArray:
    """In frames. Each note reaches out from its middle for as long as its pitch holds."""
    played, count, low, before = notes.copy(), len(notes), 0, np.nan
    for at in range(count + 1):
        first, last = _frames_of(notes[at], len(pitch)) if at < count else (len(pitch), len(pitch))
        high, after = (first + last) // 2, _level(pitch, first, last, notes[at, _PITCH]) if at < count else np.nan
        ends, starts = _parting(pitch, low, high, before, after)
        is_repeat = abs(before - after) < _SAME  # so that the curve cannot part them
        if not (np.isnan(before) or is_repeat):
            played[at - 1, _END] = ends - _LAG_FRAMES
        if not np.isnan(after):
            played[at, _START] = (
                _onset_near(onsets, odd, after, first, low, high) if is_repeat else starts - _LAG_FRAMES
            )
        if 0 < at < count and played[at - 1, _END] > played[at, _START] - _LEGATO_FRAMES:
            played[at - 1, _END] = played[at, _START]
        if at < count:
            played[at, _PITCH], low, before = after, high, after
    for at in range(count):
        if played[at, _END] <= played[at, _START]:
            played[at, _START], played[at, _END] = notes[at, _START], notes[at, _END]
        first, last = _frames_of(played[at], len(pitch))  # a note's edges are scoops and blurs
        played[at, _PITCH] = _near(
            pitch, first + (last - first) // 4, last - (last - first) // 8, played[at, _PITCH], _WOBBLE
        )[1]
    return played


@kernel()
def _parting(pitch: NDArray, low: int, high: int, before: float, after: float) -> tuple[int, int]:
    """The frame at which one level ends, and that at which the next begins. What lies between is neither."""
    reach = _WOBBLE if np.isnan(before - after) else min(abs(before - after) / 2, _EXPECTED)
    best, ends, starts, held, most_held, best_end, passed = -1 << 30, low, high, 0, 0, low, 0
    for t in range(low, high + 1):
        if held > most_held:
            most_held, best_end = held, t
        if most_held - passed > best:
            best, ends, starts = most_held - passed, best_end, t
        if t < high:
            held += 1 if abs(pitch[t] - before) < reach else -1
            passed += 1 if abs(pitch[t] - after) < reach else -1
    return ends, starts


@kernel()
def _onset_near(onsets: NDArray, odd: int, pitch: float, frame: float, low: int, high: int) -> float:
    """The strike of this pitch, if one was heard near ``frame``; or else that frame."""
    cell, reach = int(pitch - LOWEST_WIDE_PITCH + 0.25), _ONSET_REACH_SECONDS / FRAME_SECONDS
    first = max(1, round((max(low, frame - reach) + odd) / CHROMA_FRAMES))
    last = min(len(onsets) - 1, int((min(high, frame + reach) + odd) / CHROMA_FRAMES) + 1)
    strongest = _LEAST_ONSET
    for t in range(first, last if 0 <= cell < onsets.shape[1] else first):
        earlier, level, later = float(onsets[t - 1, cell]), float(onsets[t, cell]), float(onsets[t + 1, cell])
        if level > strongest:
            strongest, frame = level, (t + (later - earlier) / (earlier + level + later)) * CHROMA_FRAMES + 0.5 - odd
    return frame
