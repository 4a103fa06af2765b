"""Salience as ``[frames, bands]`` uint8 arrays: packed, drawn from known pitches, and as chroma for a cheap first pass.

A *channel* is one account of the salience. ``LEAD`` follows the leading voice, and ``VOICES`` has the notes of all.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FULL_SALIENCE, LOWEST_WIDE_PITCH, WIDE_BANDS
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import BYTE_LANES, add_bytes, greater_bytes, load, multiply_bytes, splat, splat_like, store

LEAD, VOICES = CHANNELS = ("lead", "voices")
FULL_NIBBLE = 15
CHROMA_FRAMES = 2
_HALF_WIDTH = 1.4  # semitones from a drawn pitch at which its salience reaches zero


def unpack(packed: NDArray, channel: str) -> NDArray:
    """One channel, from bytes whose high four bits are the lead's and whose low four are the voices'."""
    levels = np.empty(packed.size, np.uint8)
    unpack_into(levels, np.ascontiguousarray(packed).ravel(), channel == LEAD)
    return levels.reshape(packed.shape)


@kernel()
def unpack_into(levels: NDArray, packed: NDArray, high: bool) -> None:
    for at in range(len(packed)):
        nibble = np.uint8(packed[at] >> 4 if high else packed[at] & FULL_NIBBLE)
        levels[at] = nibble << 2 | nibble >> 2  # 15 becomes FULL_SALIENCE


@kernel()
def pool_onsets(onsets: NDArray) -> NDArray:
    """The greatest of each ``CHROMA_FRAMES`` frames and each semitone's bands."""
    pooled = np.zeros((-(-len(onsets) // CHROMA_FRAMES), WIDE_BANDS // BANDS_PER_SEMITONE), np.uint8)
    for t in range(len(onsets)):
        frame, row = onsets[t], pooled[t // CHROMA_FRAMES]
        for cell in range(len(row)):
            row[cell] = max(row[cell], frame[BANDS_PER_SEMITONE * cell], frame[BANDS_PER_SEMITONE * cell + 1])
    return pooled


@kernel()
def to_chroma(salience: NDArray) -> NDArray:
    """The best octave of each pitch class, averaged over ``CHROMA_FRAMES`` frames: ``[frames / 2, 24]``."""
    (frames, width), count = salience.shape, -(-len(salience) // CHROMA_FRAMES)
    levels, tail = np.ascontiguousarray(salience).reshape(-1), np.zeros(width + BYTE_LANES, np.uint8)
    # A vector is wider than an octave. What it stores beyond one, the next overwrites.
    chroma = np.empty(count * BANDS_PER_OCTAVE + BYTE_LANES, np.uint8)
    for at in range(count):
        total = splat_like(0, chroma)
        for t in range(at * CHROMA_FRAMES, min(frames, (at + 1) * CHROMA_FRAMES)):
            if (t + 1) * width + BYTE_LANES <= len(levels):
                total = add_bytes(total, _best_octave(levels, t * width, width))
            else:
                for band in range(width):
                    tail[band] = levels[t * width + band]
                total = add_bytes(total, _best_octave(tail, 0, width))
        store(chroma, at * BANDS_PER_OCTAVE, multiply_bytes(total, splat(1), 1))  # the mean of two
    return chroma[: count * BANDS_PER_OCTAVE].reshape(count, BANDS_PER_OCTAVE)


@kernel(inline="always")
def _best_octave(levels: NDArray, first: int, width: int) -> Any:
    best = load(levels, first)
    for octave in range(1, width // BANDS_PER_OCTAVE):
        best = greater_bytes(best, load(levels, first + octave * BANDS_PER_OCTAVE))
    return best


@kernel()
def draw(firsts: NDArray, lasts: NDArray, pitches: NDArray, strengths: NDArray, frames: int) -> NDArray:
    """A soft piano roll. Note ``i`` covers frames ``firsts[i]`` up to ``lasts[i]``; a NaN pitch draws nothing."""
    salience = np.zeros((frames, WIDE_BANDS), np.uint8)
    for note in range(len(pitches)):
        if np.isnan(pitches[note]) or firsts[note] >= frames or lasts[note] <= 0:
            continue
        centre = (pitches[note] - LOWEST_WIDE_PITCH) * BANDS_PER_SEMITONE
        for band in range(max(0, round(centre) - 3), min(WIDE_BANDS, round(centre) + 4)):
            distance = (band - centre) / BANDS_PER_SEMITONE / _HALF_WIDTH
            level = round(FULL_SALIENCE * strengths[note] * max(0.0, 1 - distance**2))
            for t in range(max(0, firsts[note]), min(frames, lasts[note])):
                salience[t, band] = max(salience[t, band], level)
    return salience
