"""Compute one candidate's strips with CPU kernels.

A *strip* is the row of bytes that the reranker's network reads for one note. It describes ``SLICES`` *slices* of time
(one before the note, several within it and one after), and then the note itself. ``rerank.strips`` lists the columns.
Each is scaled to lie from 0 to 1 and clipped, with 0.5 standing for zero in a signed one.

*Salience* says how strongly each half-semitone *band* is heard in each frame. It has two *channels*: the *lead* follows
the leading voice, and the *voices* has the notes of all voices.
"""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_OCTAVE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.salience import CHROMA_FRAMES, FULL_NIBBLE
from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START, WRITTEN
from melodyhmm.searching.rerank.cpu.features import greatest, strongest_onsets
from melodyhmm.searching.rerank.features import FIFTH, FULL_ONSET, OUT_OF_TUNE, PAD
from melodyhmm.searching.rerank.strips import (
    CHANNEL_COLUMNS,
    COLUMNS,
    FIRST_ONSET_COLUMN,
    FIRST_PITCH_COLUMN,
    FULL_CROWDING,
    FULL_WAVERING,
    INNER_SLICES,
    LEAP,
    LENGTH_OCTAVES,
    NEAR,
    ONE_SECOND,
    OUTSIDE_FRAMES,
    PRESENCE_STEP,
    SAME_NOTE,
    SLICE_COLUMNS,
    SLICES,
)


@kernel()
def fill_strips(
    packed: NDArray,
    onsets: NDArray,
    pitch: NDArray,
    notes: NDArray,
    origin: int,
    kind: tuple[bool, bool, bool],
    out: NDArray,
) -> None:
    """Write a strip for each of a candidate's notes into the first rows of ``out``.

    Args:
        packed: ``[frames, WIDE_BANDS]`` salience, with the lead in each byte's high bits and the voices in its low.
        onsets: ``[frames / CHROMA_FRAMES, semitones]``, the strength of note attacks, from 0 to 255.
        pitch: ``[frames]``, the pitch curve in semitones; NaN where nothing is voiced.
        notes: ``[notes, DETUNED + 1]``, the aligned notes, with times in the recording's seconds.
        origin: the frame of the recording at which the first three arrays begin.
        kind: whether the query has a rhythm, whether the query came from a recording, and whether the candidate was
            found in the voices channel.
        out: ``[at least notes, COLUMNS]`` bytes.
    """
    has_rhythm = kind[0]
    bands = notes[:, BAND].astype(np.int64)
    tempos = np.log2((notes[:, END] - notes[:, START]) / notes[:, WRITTEN])
    mean_tempo = tempos.mean()
    sums = np.zeros((2, WIDE_BANDS + 2 * PAD), np.uint16)
    strip = np.empty(COLUMNS, np.float32)
    for note, band in enumerate(bands):
        start = round(notes[note, START] / FRAME_SECONDS) - origin
        end = round(notes[note, END] / FRAME_SECONDS) - origin
        wanted = notes[note, PITCH] + notes[note, DETUNED]
        band_before = bands[max(0, note - 1)]
        band_after = bands[min(len(bands) - 1, note + 1)]
        for number in range(SLICES):
            first, last = _frames_of_slice(start, end, number)
            columns = strip[number * SLICE_COLUMNS :]
            share = 1 / FULL_NIBBLE / (last - first)
            _sum_frames(packed, first, last, sums)
            for channel in range(2):
                _fill_channel(sums[channel], band, band_before, band_after, share, columns[channel * CHANNEL_COLUMNS :])
            _fill_onsets(onsets, first, last, band, columns[FIRST_ONSET_COLUMN:])
            _fill_pitch_curve(pitch, first, last, wanted, columns[FIRST_PITCH_COLUMN:])
        lengthening = tempos[note] - mean_tempo if has_rhythm else 0.0
        _fill_note_facts(packed, notes, note, lengthening, kind, strip[SLICES * SLICE_COLUMNS :])
        for column in range(COLUMNS):
            clipped = min(max(strip[column], np.float32(0)), np.float32(1))
            out[note, column] = np.uint8(clipped * np.float32(255))


@kernel()
def _frames_of_slice(start: int, end: int, number: int) -> tuple[int, int]:
    """Return the range of frames in one slice of a note. Even in the shortest note, it has at least one frame."""
    if number == 0:
        return start - OUTSIDE_FRAMES, start
    if number == SLICES - 1:
        return end, end + OUTSIDE_FRAMES
    first = start + (end - start) * (number - 1) // INNER_SLICES
    last = start + (end - start) * number // INNER_SLICES
    return first, max(first + 1, last)


@kernel()
def _sum_frames(packed: NDArray, first: int, last: int, sums: NDArray) -> None:
    """Sum each channel's salience over a range of frames, into ``[2, PAD + WIDE_BANDS + PAD]`` sums."""
    lead = sums[0, PAD:]
    voices = sums[1, PAD:]
    for band in range(WIDE_BANDS):
        lead[band] = 0
        voices[band] = 0
    for time in range(max(0, first), min(len(packed), last)):
        frame = packed[time]
        for band in range(WIDE_BANDS):
            lead[band] += frame[band] >> np.uint8(4)
            voices[band] += frame[band] & np.uint8(FULL_NIBBLE)


@kernel()
def _fill_channel(sums: NDArray, band: int, band_before: int, band_after: int, share: float, out: NDArray) -> None:
    """Write the ``CHANNEL_COLUMNS`` that describe one channel of the salience in one slice.

    Args:
        sums: ``[PAD + WIDE_BANDS + PAD]``, each band's salience summed over the slice's frames.
        band, band_before, band_after: the bands of the note, and of the notes before and after it.
        share: the factor that turns a sum into a mean from 0 to 1.
        out: gets the columns at its start. The first nine are the bands within ``NEAR`` of the note's.
    """
    own = band + PAD
    for offset in range(2 * NEAR + 1):
        out[offset] = share * sums[own - NEAR + offset]
    crowding = 0
    for other in range(own - FIFTH, own + FIFTH + 1):
        crowding += sums[other]
    # The strongest other band within a fifth, below and above; then the strongest beyond a fifth.
    out[9] = share * greatest(sums, own - FIFTH, own - NEAR)
    out[10] = share * greatest(sums, own + NEAR + 1, own + FIFTH + 1)
    out[11] = share * greatest(sums, 0, own - FIFTH)
    out[12] = share * greatest(sums, own + FIFTH + 1, len(sums))
    # The octaves below and above, the pitches of the neighbouring notes, and all the salience within a fifth.
    out[13] = share * sums[own - BANDS_PER_OCTAVE]
    out[14] = share * sums[own + BANDS_PER_OCTAVE]
    out[15] = share * sums[band_before + PAD]
    out[16] = share * sums[band_after + PAD]
    out[17] = share * crowding / FULL_CROWDING


@kernel()
def _fill_onsets(onsets: NDArray, first: int, last: int, band: int, out: NDArray) -> None:
    """Write the strongest onset on the note's pitch, beside it, and anywhere, from frame ``first`` up to ``last``.

    The first two are written as square roots.
    """
    own, beside, anywhere = strongest_onsets(onsets, first // CHROMA_FRAMES, (last + 1) // CHROMA_FRAMES, band)
    out[0] = np.sqrt(own / FULL_ONSET)
    out[1] = np.sqrt(beside / FULL_ONSET)
    out[2] = anywhere / FULL_ONSET


@kernel()
def _fill_pitch_curve(pitch: NDArray, first: int, last: int, wanted: float, out: NDArray) -> None:
    """Write the four columns that describe the pitch curve from frame ``first`` up to ``last``.

    They are the share of the frames that are voiced, the share that are in tune with the pitch ``wanted``, the mean
    sharpness, and the mean step from frame to frame (the wavering).
    """
    voiced = 0
    in_tune = 0.0
    sharpness = 0.0
    wavering = 0.0
    for frame in range(max(0, first), min(len(pitch), last)):
        if np.isnan(pitch[frame]):
            continue
        deviation = pitch[frame] - wanted
        step = abs(pitch[frame] - pitch[max(0, frame - 1)])  # NaN after a frame that is not voiced
        voiced += 1
        in_tune += max(0.0, 1 - abs(deviation) / OUT_OF_TUNE)
        sharpness += deviation if abs(deviation) < SAME_NOTE else 0.0
        wavering += min(step, FULL_WAVERING) if step < LEAP else 0.0
    out[0] = voiced / (last - first)
    out[1] = in_tune / (last - first)
    out[2] = 0.5 + sharpness / max(1, voiced) / (2 * SAME_NOTE)
    out[3] = wavering / max(1, voiced) / FULL_WAVERING


@kernel()
def _fill_note_facts(
    packed: NDArray, notes: NDArray, note: int, lengthening: float, kind: tuple[bool, bool, bool], out: NDArray
) -> None:
    """Write the ``NOTE_COLUMNS`` that follow a note's slices, which describe the note as a whole.

    Args:
        packed: ``[frames, WIDE_BANDS]``, both channels of the salience around the candidate.
        notes: all of the candidate's notes.
        note: the row of the one to describe.
        lengthening: how many octaves longer the note is than the candidate's tempo would make it.
        kind: the three flags of ``fill_strips``, which become the last three columns.
        out: gets the columns.
    """
    band = int(notes[note, BAND])
    final = len(notes) - 1
    # The note's length, lengthening and pitch; whether it is the first, and the last; and the seconds of rest after it.
    out[0] = ONE_SECOND + np.log2(notes[note, END] - notes[note, START]) / LENGTH_OCTAVES
    out[1] = 0.5 + lengthening / 2
    out[2] = band / WIDE_BANDS
    out[3] = note == 0
    out[4] = note == final
    out[5] = notes[note + 1, START] - notes[note, END] if note < final else 0.0

    # For the note before and the note after: the interval to it, that interval's size, and whether it repeats the
    # pitch. The first and the last note stand in for the neighbours that they lack.
    for column, neighbour in ((6, max(0, note - 1)), (9, min(final, note + 1))):
        interval = notes[neighbour, BAND] - band
        out[column] = 0.5 + interval / (2 * FIFTH)
        out[column + 1] = abs(interval) / FIFTH
        out[column + 2] = neighbour != note and interval == 0

    # The mean salience at the note's pitch over the whole excerpt, in each channel.
    lead_sum = 0
    voices_sum = 0
    sampled = 0
    for frame in range(0, len(packed), PRESENCE_STEP):
        lead_sum += packed[frame, band] >> 4
        voices_sum += packed[frame, band] & FULL_NIBBLE
        sampled += 1
    out[12] = lead_sum / FULL_NIBBLE / max(1, sampled)
    out[13] = voices_sum / FULL_NIBBLE / max(1, sampled)
    out[14], out[15], out[16] = kind
