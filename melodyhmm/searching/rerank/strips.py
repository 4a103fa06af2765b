"""What the reranker's network sees of a candidate: for each note, a strip of the salience around its own pitch.

A strip has ``SLICES`` slices of time, of which the first lies before the note and the last after it, and then a few
facts about the note. Every value is a byte.
"""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_OCTAVE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.salience import CHROMA_FRAMES, FULL_NIBBLE
from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START, WRITTEN
from melodyhmm.searching.rerank.features import FIFTH, PAD, greatest, strongest_onsets

SLICES = 7
NEAR = 4  # bands
_OF_A_CHANNEL = 2 * NEAR + 10
_FIRST_ONSET = 2 * _OF_A_CHANNEL
_FIRST_PITCH = _FIRST_ONSET + 3
SLICE_COLUMNS, NOTE_COLUMNS = _FIRST_PITCH + 4, 17
COLUMNS = SLICES * SLICE_COLUMNS + NOTE_COLUMNS
OUTSIDE_FRAMES = 6  # in the first slice, and in the last
PRESENCE_STEP = 5  # frames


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
    """``out`` is ``[notes, COLUMNS]``. The arrays start at frame ``origin``, and are silent beyond their ends.

    ``kind`` says whether the query has a rhythm, whether it was heard, and whether it was found among the voices.
    """
    sums, row = np.zeros((2, WIDE_BANDS + 2 * PAD), np.uint16), np.empty(COLUMNS, np.float32)
    bands, tempo = notes[:, BAND].astype(np.int64), np.log2((notes[:, END] - notes[:, START]) / notes[:, WRITTEN])
    for note, band in enumerate(bands):
        start, end = (
            round(notes[note, START] / FRAME_SECONDS) - origin,
            round(notes[note, END] / FRAME_SECONDS) - origin,
        )
        before, after = bands[max(0, note - 1)], bands[min(len(bands) - 1, note + 1)]
        for part in range(SLICES):
            first, last = _slice(start, end, part)
            values, share = row[part * SLICE_COLUMNS :], 1 / FULL_NIBBLE / (last - first)
            _sum_frames(packed, first, last, sums)
            for channel in range(2):
                _of_a_channel(sums[channel], band, before, after, share, values[channel * _OF_A_CHANNEL :])
            _of_onsets(onsets, first, last, band, values[_FIRST_ONSET:])
            _of_the_curve(pitch, first, last, notes[note, PITCH] + notes[note, DETUNED], values[_FIRST_PITCH:])
        _of_the_note(packed, notes, note, (tempo[note] - tempo.mean()) * kind[0], kind, row[SLICES * SLICE_COLUMNS :])
        for column in range(COLUMNS):
            out[note, column] = np.uint8(min(max(row[column], np.float32(0)), np.float32(1)) * np.float32(255))


@kernel()
def _slice(start: int, end: int, part: int) -> tuple[int, int]:
    """Its frames, which are at least one."""
    if part == 0:
        return start - OUTSIDE_FRAMES, start
    if part == SLICES - 1:
        return end, end + OUTSIDE_FRAMES
    first = start + (end - start) * (part - 1) // (SLICES - 2)
    return first, max(first + 1, start + (end - start) * part // (SLICES - 2))


@kernel()
def _sum_frames(packed: NDArray, first: int, last: int, sums: NDArray) -> None:
    lead, voices = sums[0, PAD:], sums[1, PAD:]
    for band in range(WIDE_BANDS):
        lead[band] = voices[band] = 0
    for t in range(max(0, first), min(len(packed), last)):
        frame = packed[t]
        for band in range(WIDE_BANDS):
            lead[band] += frame[band] >> np.uint8(4)
            voices[band] += frame[band] & np.uint8(FULL_NIBBLE)


@kernel()
def _of_a_channel(sums: NDArray, band: int, before: int, after: int, share: float, out: NDArray) -> None:
    """Each near band; the best within a fifth and beyond, to either side; the octaves; the neighbours; the blur."""
    at, blur = band + PAD, 0
    for offset in range(2 * NEAR + 1):
        out[offset] = share * sums[at - NEAR + offset]
    for other in range(at - FIFTH, at + FIFTH + 1):
        blur += sums[other]
    below, above = greatest(sums, at - FIFTH, at - NEAR), greatest(sums, at + NEAR + 1, at + FIFTH + 1)
    out[9], out[10] = share * below, share * above
    out[11], out[12] = share * greatest(sums, 0, at - FIFTH), share * greatest(sums, at + FIFTH + 1, len(sums))
    out[13], out[14] = share * sums[at - BANDS_PER_OCTAVE], share * sums[at + BANDS_PER_OCTAVE]
    out[15], out[16], out[17] = share * sums[before + PAD], share * sums[after + PAD], share * blur / 16


@kernel()
def _of_onsets(onsets: NDArray, first: int, last: int, band: int, out: NDArray) -> None:
    """The strongest on the note's pitch, beside it, and anywhere."""
    own, beside, anywhere = strongest_onsets(onsets, first // CHROMA_FRAMES, (last + 1) // CHROMA_FRAMES, band)
    out[0], out[1], out[2] = np.sqrt(own / 255), np.sqrt(beside / 255), anywhere / 255


@kernel()
def _of_the_curve(pitch: NDArray, first: int, last: int, wanted: float, out: NDArray) -> None:
    """How much of the pitch curve is there, how much is in tune, how sharp it is, and how much it wavers."""
    voiced, in_tune, sharp, wavering = 0, 0.0, 0.0, 0.0
    for t in range(max(0, first), min(len(pitch), last)):
        if not np.isnan(pitch[t]):
            off, step = pitch[t] - wanted, abs(pitch[t] - pitch[max(0, t - 1)])
            voiced, in_tune = voiced + 1, in_tune + max(0.0, 1 - abs(off) / 0.6)
            sharp, wavering = sharp + off * (abs(off) < 1.5), wavering + (min(step, 0.4) if step < 1 else 0.0)
    out[0], out[1] = voiced / (last - first), in_tune / (last - first)
    out[2], out[3] = 0.5 + sharp / max(1, voiced) / 3, wavering / max(1, voiced) / 0.4


@kernel()
def _of_the_note(
    packed: NDArray, notes: NDArray, note: int, late: float, kind: tuple[bool, bool, bool], out: NDArray
) -> None:
    """``late`` is how many octaves longer it is than the candidate's tempo would make it."""
    band, final = int(notes[note, BAND]), len(notes) - 1
    out[0], out[1] = 0.6 + np.log2(notes[note, END] - notes[note, START]) / 7, 0.5 + late / 2
    out[2], out[3], out[4] = band / WIDE_BANDS, note == 0, note == final
    out[5] = notes[note + 1, START] - notes[note, END] if note < final else 0.0
    for column, other in ((6, max(0, note - 1)), (9, min(final, note + 1))):
        interval = notes[other, BAND] - band
        out[column], out[column + 1] = 0.5 + interval / (2 * FIFTH), abs(interval) / FIFTH
        out[column + 2] = other != note and interval == 0
    lead = voices = count = 0  # how much this pitch sounds in the seconds around
    for t in range(0, len(packed), PRESENCE_STEP):
        lead, voices, count = lead + (packed[t, band] >> 4), voices + (packed[t, band] & FULL_NIBBLE), count + 1
    out[12], out[13] = lead / FULL_NIBBLE / max(1, count), voices / FULL_NIBBLE / max(1, count)
    out[14], out[15], out[16] = kind
