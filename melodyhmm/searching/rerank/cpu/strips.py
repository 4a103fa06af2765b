"""Work out one candidate's strips, as ``rerank.strips`` lays them out."""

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
    """Write a strip for each of a candidate's notes into the first rows of ``out``, which have ``COLUMNS`` bytes.

    ``kind`` says whether the query has a rhythm, whether it was heard, and whether it was found among the voices.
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
        lateness = tempos[note] - mean_tempo if has_rhythm else 0.0
        _fill_note_facts(packed, notes, note, lateness, kind, strip[SLICES * SLICE_COLUMNS :])
        for column in range(COLUMNS):
            clipped = min(max(strip[column], np.float32(0)), np.float32(1))
            out[note, column] = np.uint8(clipped * np.float32(255))


@kernel()
def _frames_of_slice(start: int, end: int, number: int) -> tuple[int, int]:
    """Give the range of frames in one slice of a note. Even in the shortest note, it has at least one frame."""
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
    """Write a slice's columns of one channel. ``share`` turns its ``sums`` into means from 0 to 1."""
    own = band + PAD
    for offset in range(2 * NEAR + 1):
        out[offset] = share * sums[own - NEAR + offset]
    crowding = 0
    for other in range(own - FIFTH, own + FIFTH + 1):
        crowding += sums[other]
    out[9] = share * greatest(sums, own - FIFTH, own - NEAR)
    out[10] = share * greatest(sums, own + NEAR + 1, own + FIFTH + 1)
    out[11] = share * greatest(sums, 0, own - FIFTH)
    out[12] = share * greatest(sums, own + FIFTH + 1, len(sums))
    out[13] = share * sums[own - BANDS_PER_OCTAVE]
    out[14] = share * sums[own + BANDS_PER_OCTAVE]
    out[15] = share * sums[band_before + PAD]
    out[16] = share * sums[band_after + PAD]
    out[17] = share * crowding / FULL_CROWDING


@kernel()
def _fill_onsets(onsets: NDArray, first: int, last: int, band: int, out: NDArray) -> None:
    """Write the strongest onset of a slice on the note's pitch, beside it, and anywhere."""
    own, beside, anywhere = strongest_onsets(onsets, first // CHROMA_FRAMES, (last + 1) // CHROMA_FRAMES, band)
    out[0] = np.sqrt(own / FULL_ONSET)
    out[1] = np.sqrt(beside / FULL_ONSET)
    out[2] = anywhere / FULL_ONSET


@kernel()
def _fill_pitch_curve(pitch: NDArray, first: int, last: int, wanted: float, out: NDArray) -> None:
    """Write how much of a slice is voiced, how much is in tune with ``wanted``, how sharp it is, and how it wavers."""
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
    packed: NDArray, notes: NDArray, note: int, lateness: float, kind: tuple[bool, bool, bool], out: NDArray
) -> None:
    """Write the columns that follow a note's slices.

    ``lateness`` is how many octaves longer the note is than the candidate's tempo would make it.
    """
    band = int(notes[note, BAND])
    final = len(notes) - 1
    out[0] = ONE_SECOND + np.log2(notes[note, END] - notes[note, START]) / LENGTH_OCTAVES
    out[1] = 0.5 + lateness / 2
    out[2] = band / WIDE_BANDS
    out[3] = note == 0
    out[4] = note == final
    out[5] = notes[note + 1, START] - notes[note, END] if note < final else 0.0

    # The first and the last note stand in for the neighbours that they lack.
    for column, neighbour in ((6, max(0, note - 1)), (9, min(final, note + 1))):
        interval = notes[neighbour, BAND] - band
        out[column] = 0.5 + interval / (2 * FIFTH)
        out[column + 1] = abs(interval) / FIFTH
        out[column + 2] = neighbour != note and interval == 0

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
