"""Measuring what was really played at a hit in a recording: each note's pitch, start and end, and the pitch curve.

A model's notes are the query's, moved into the key and the time of the hit. They say only roughly where to look. The
kernels here count time in frames of the pitch curve, from the start of the stretch that was read.

The *pitch curve* is the leading voice's pitch in each frame, as a MIDI number or NaN. A note's *level* is the pitch
about which the curve wobbles during it. *Salience* says how strongly each half-semitone band is heard in each frame. A
*strike* is a note's attack, whose strength the feature ``onsets`` holds for each semitone.
"""

import math

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_SEMITONE, FRAME_SECONDS, FULL_SALIENCE, LOWEST_WIDE_PITCH
from melodyhmm.features.parts import AudioPart
from melodyhmm.features.salience import CHROMA_FRAMES, VOICES
from melodyhmm.results.findings import PitchCurve
from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.candidates import END, PITCH, START

# The first and the last note may outlast the model's by so many seconds.
_MARGIN_SECONDS = 0.25
# A frame within so many semitones of the model's note may be that note.
_EXPECTED_SEMITONES = 1.5
# The frames of one note lie within so many semitones of its level.
_WOBBLE_SEMITONES = 0.8
# Two notes whose levels differ by fewer semitones are one pitch, repeated.
_SAME_SEMITONES = 0.35
# The curve changes so many frames late: half to the edge of a frame, and half for an attack to outgrow the note before.
_LAG_FRAMES = 1.0
# A gap of fewer frames is only the blur between two notes.
_LEGATO_FRAMES = 2.5
# A note was played at about the model's pitch if more than this share of its frames lie near it.
_LEAST_NEAR = 0.25
# A pitch is held in a note if it fills more than this share of the frames.
_LEAST_HELD = 0.5
# To find a held pitch, about so many of a note's frames are tried as its level.
_LEVELS_TRIED = 16
# A hit is in the leading voice if that holds at least this share of its notes.
_LEAST_LED = 0.6
# An inner voice sounds where its salience is above this.
_SOUNDING = 0.6 * FULL_SALIENCE
# A repeated note starts at a strike that is stronger than this, and within so many seconds of the model's onset.
_LEAST_ONSET = 60.0
_ONSET_REACH_SECONDS = 0.1


def measure(
    part: AudioPart, notes: NDArray, start: float, end: float, in_voices: bool
) -> tuple[NDArray, PitchCurve | None]:
    """Measure the notes that were played where a model found a melody.

    Args:
        part: the recording.
        notes: ``[notes, 3]``, the model's start and end in seconds, and its pitch.
        start, end: the hit's seconds.
        in_voices: whether it was found in the channel of all voices, so that it may be an inner one.

    Returns:
        The notes as they were played, in the same form, with NaN for a pitch that was not heard; and the pitch curve
        from ``start`` to ``end``. A recording without a curve gives the model's times, no pitches, and ``None``.
    """
    if not part.store.has("pitch"):  # the note HMM keeps only its own features
        return notes * (1, 1, math.nan), None
    step = part.frame_seconds
    first = max(0, math.floor((start - _MARGIN_SECONDS) / step))
    last = math.ceil((end + _MARGIN_SECONDS) / step) + 1

    # Count the notes' starts and ends, which are the columns before PITCH, in frames from `first`.
    in_frames = notes - (first * step, first * step, 0)
    in_frames[:, :PITCH] /= step
    pitch = part.pitch(first, last)
    if in_voices and part.store.has("views") and _share_led(pitch, in_frames) < _LEAST_LED:
        salience = part.channel(VOICES, first, first + len(pitch))
        pitch = _inner_voice(salience, in_frames)

    played = _played_notes(pitch, in_frames, _read_onsets(part, first, last), first % CHROMA_FRAMES)
    played_seconds = (played[:, :PITCH] + first) * step
    played[:, :PITCH] = played_seconds.clip(0, part.seconds)

    curve_first = max(0, math.ceil(start / step) - first)
    curve_last = math.floor(end / step) + 1 - first
    return played, PitchCurve((first + curve_first) * step, step, pitch[curve_first:curve_last])


def _read_onsets(part: AudioPart, first: int, last: int) -> NDArray:
    """Read the strength of each semitone's strikes from frame ``first`` to ``last``, as ``[rows, semitones]``.

    A row lasts ``CHROMA_FRAMES`` frames. The array is empty if the recording has no onsets stored.
    """
    if not part.store.has("onsets"):
        return np.zeros((0, 0), np.uint8)
    return part.store.read("onsets", first // CHROMA_FRAMES, last // CHROMA_FRAMES + 1)


@kernel()
def _frames_of(note: NDArray, frames: int) -> tuple[int, int]:
    """Return a note's first frame and the one after its last, kept within so many ``frames``."""
    first = min(max(round(note[START]), 0), frames)
    last = min(max(round(note[END]), 0), frames)
    return first, last


@kernel()
def _near(pitch: NDArray, first: int, last: int, level: float, reach: float) -> tuple[int, float]:
    """Count the frames from ``first`` up to ``last`` whose pitch is within ``reach`` semitones of ``level``.

    Returns:
        The count, and the mean pitch of those frames. If there are none, the mean is ``level``.
    """
    count = 0
    total = 0.0
    for frame in range(first, last):
        if abs(pitch[frame] - level) < reach:
            count += 1
            total += pitch[frame]
    mean = total / count if count else level
    return count, mean


@kernel()
def _share_led(pitch: NDArray, notes: NDArray) -> float:
    """Compute the share of the notes that the leading voice plays: its curve is near them for most of their frames."""
    led = 0
    for note in notes:
        first, last = _frames_of(note, len(pitch))
        near_frames, _ = _near(pitch, first, last, note[PITCH], _EXPECTED_SEMITONES)
        if near_frames > _LEAST_HELD * (last - first):
            led += 1
    return led / max(1, len(notes))


@kernel()
def _inner_voice(salience: NDArray, notes: NDArray) -> NDArray:
    """Estimate the pitch curve of a voice that does not lead, from the peak of salience near each of the model's notes.

    ``salience`` is ``[frames, bands]``. The curve is ``[frames]``, and is NaN between notes and where the peak is weak.
    A peak is placed between bands by the centroid of the squared salience around it.
    """
    pitch = np.full(len(salience), np.nan, np.float32)
    for note in notes:
        band = round((note[PITCH] - LOWEST_WIDE_PITCH) * BANDS_PER_SEMITONE)
        if not 2 <= band < salience.shape[1] - 2:  # a peak beside it would lack a neighbour
            continue
        first, last = _frames_of(note, len(salience))
        for frame in range(first, last):
            bands = salience[frame]
            peak = band
            for neighbour in (band - 1, band + 1):
                if bands[neighbour] > bands[peak]:
                    peak = neighbour
            if bands[peak] > _SOUNDING:
                offset = _centroid(float(bands[peak - 1]) ** 2, float(bands[peak]) ** 2, float(bands[peak + 1]) ** 2)
                pitch[frame] = LOWEST_WIDE_PITCH + (peak + offset) / BANDS_PER_SEMITONE
    return pitch


@kernel()
def _centroid(below: float, middle: float, above: float) -> float:
    """Compute the centre of mass of three weights that lie at -1, 0 and 1."""
    return (above - below) / (below + middle + above)


@kernel()
def _level(pitch: NDArray, first: int, last: int, expected: float) -> float:
    """Estimate the pitch of the note that lasts from frame ``first`` up to ``last``.

    If enough of the frames lie near the ``expected`` pitch, it is their mean without outliers. Otherwise it is any
    pitch that is held for most of the frames, or NaN if none is.
    """
    frames = last - first
    count, level = _near(pitch, first, last, expected, _EXPECTED_SEMITONES)
    if count > _LEAST_NEAR * frames:
        _, level = _near(pitch, first, last, level, _WOBBLE_SEMITONES)
        return level
    # The expected pitch was not played, so look for the pitch that the most frames lie near.
    count_to_beat = _LEAST_HELD * frames
    held_level = np.nan
    for frame in range(first, last, 1 + frames // _LEVELS_TRIED):
        count, level = _near(pitch, first, last, float(pitch[frame]), _WOBBLE_SEMITONES)
        if count > count_to_beat:
            count_to_beat = count
            held_level = level
    return held_level


@kernel()
def _played_notes(pitch: NDArray, notes: NDArray, onsets: NDArray, onset_lead: int) -> NDArray:
    """Move the model's notes to where the pitch curve has them, and measure their pitches.

    Each note reaches out from its middle for as long as its pitch holds. So each boundary is looked for between the
    middles of two notes, with the curve's ends as silent notes.

    Args:
        pitch: ``[frames]``, the pitch curve.
        notes: ``[notes, 3]``, the model's start and end in frames, and its pitch.
        onsets: ``[rows, semitones]``, the strength of strikes, by which repeated notes are told apart.
        onset_lead: the frames by which ``onsets`` begins before ``pitch``.

    Returns:
        ``[notes, 3]`` in the same form, with NaN for a pitch that was not heard.
    """
    played = notes.copy()
    count = len(notes)
    middle_before = 0
    level_before = np.nan
    for note in range(count + 1):
        if note < count:
            first, last = _frames_of(notes[note], len(pitch))
            level = _level(pitch, first, last, notes[note, PITCH])
            played[note, PITCH] = level
        else:
            first = last = len(pitch)
            level = np.nan
        middle = (first + last) // 2

        if abs(level_before - level) < _SAME_SEMITONES:  # the curve cannot part a repeated note, but its strike can
            played[note, START] = _onset_near(onsets, onset_lead, level, first, middle_before, middle)
        else:
            end_before, start = _parting(pitch, middle_before, middle, level_before, level)
            if not np.isnan(level_before):
                played[note - 1, END] = end_before - _LAG_FRAMES
            if not np.isnan(level):
                played[note, START] = start - _LAG_FRAMES
        if 0 < note < count and played[note - 1, END] > played[note, START] - _LEGATO_FRAMES:
            played[note - 1, END] = played[note, START]
        middle_before = middle
        level_before = level

    # A note that was left with no length gets the model's times back.
    for note in range(count):
        if played[note, END] <= played[note, START]:
            played[note, START] = notes[note, START]
            played[note, END] = notes[note, END]
        played[note, PITCH] = _steady_pitch(pitch, played[note])
    return played


@kernel()
def _steady_pitch(pitch: NDArray, note: NDArray) -> float:
    """Measure a note's pitch again without its first quarter and its last eighth, which are scoops and blurs."""
    first, last = _frames_of(note, len(pitch))
    frames = last - first
    _, level = _near(pitch, first + frames // 4, last - frames // 8, note[PITCH], _WOBBLE_SEMITONES)
    return level


@kernel()
def _parting(pitch: NDArray, low: int, high: int, before: float, after: float) -> tuple[int, int]:
    """Find where one note ends and the next begins in the pitch curve.

    A frame votes for a level if it is near it, and otherwise against. The end and the start are chosen to maximise the
    votes for the first level before the end, plus those for the second from the start on.

    Args:
        pitch: ``[frames]``, the pitch curve.
        low, high: the frames between which to look.
        before, after: the levels of the two notes; NaN for one that was not heard.

    Returns:
        The frame at which the first note ends, and that at which the second starts. Any frames between belong to
        neither.
    """
    if np.isnan(before) or np.isnan(after):
        reach = _WOBBLE_SEMITONES
    else:
        reach = min(abs(before - after) / 2, _EXPECTED_SEMITONES)
    # The votes for each level from the frames so far. The second level loses its own by starting at this frame, so
    # the best pair of frames has the greatest `most_votes_before - votes_after`.
    votes_before = 0
    votes_after = 0
    # The best end so far for the first level alone, and its votes.
    most_votes_before = 0
    likeliest_end = low

    best_total = -(1 << 30)
    end = low
    start = high
    for frame in range(low, high + 1):
        if votes_before > most_votes_before:
            most_votes_before = votes_before
            likeliest_end = frame
        if most_votes_before - votes_after > best_total:
            best_total = most_votes_before - votes_after
            end = likeliest_end
            start = frame
        if frame < high:
            votes_before += 1 if abs(pitch[frame] - before) < reach else -1
            votes_after += 1 if abs(pitch[frame] - after) < reach else -1
    return end, start


@kernel()
def _onset_near(onsets: NDArray, onset_lead: int, pitch: float, frame: int, low: int, high: int) -> float:
    """Find when a repeated note is struck again, from the strongest strike of its pitch near its expected start.

    Args:
        onsets: ``[rows, semitones]``, the strength of strikes. A row lasts ``CHROMA_FRAMES`` frames.
        onset_lead: the frames by which ``onsets`` begins before the pitch curve.
        pitch: the note's, as a MIDI number.
        frame: where the model starts the note.
        low, high: the frames between which the strike must lie.

    Returns:
        The strike's time in frames, interpolated between rows; or ``frame`` if no strike is strong enough.
    """
    onset = float(frame)
    semitone = int(pitch - LOWEST_WIDE_PITCH + 0.25)
    if not 0 <= semitone < onsets.shape[1]:
        return onset
    reach = _ONSET_REACH_SECONDS / FRAME_SECONDS
    earliest = max(low, frame - reach) + onset_lead
    latest = min(high, frame + reach) + onset_lead
    first_row = max(1, round(earliest / CHROMA_FRAMES))
    last_row = min(len(onsets) - 1, int(latest / CHROMA_FRAMES) + 1)

    strongest = _LEAST_ONSET
    for row in range(first_row, last_row):
        strength = float(onsets[row, semitone])
        if strength > strongest:
            strongest = strength
            offset = _centroid(float(onsets[row - 1, semitone]), strength, float(onsets[row + 1, semitone]))
            onset = (row + offset) * CHROMA_FRAMES + 0.5 - onset_lead
    return onset
