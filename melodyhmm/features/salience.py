"""Unpack salience, draw it from known pitches, and fold it into chroma for a cheap first pass.

*Salience* says how strongly each pitch is heard in each frame. It is a ``[frames, bands]`` array of uint8, from 0 to
``FULL_SALIENCE``, and a band is half a semitone wide. There are two *channels* of it: ``LEAD`` follows the leading
voice, and ``VOICES`` has the notes of all voices. *Chroma* is salience with its octaves folded into one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FULL_SALIENCE, LOWEST_WIDE_PITCH, WIDE_BANDS
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import BYTE_LANES, add_bytes, greater_bytes, load, multiply_bytes, splat, splat_like, store

LEAD = "lead"
VOICES = "voices"
CHANNELS = (LEAD, VOICES)
FULL_NIBBLE = 15  # full salience in a packed channel, which has four bits
CHROMA_FRAMES = 2  # frames of salience in one frame of chroma, or of onsets
_HALF_WIDTH = 1.4  # semitones from a drawn pitch at which its salience reaches zero
_DRAWN_REACH = 3  # bands to either side of a drawn pitch, which cover that width


def unpack(packed: NDArray, channel: str) -> NDArray:
    """Extract one channel's salience from bytes whose high four bits are the lead's and low four the voices'."""
    levels = np.empty(packed.size, np.uint8)
    unpack_into(levels, np.ascontiguousarray(packed).ravel(), channel == LEAD)
    return levels.reshape(packed.shape)


@kernel()
def unpack_into(levels: NDArray, packed: NDArray, high: bool) -> None:
    """Fill ``levels`` with the salience in the ``high`` or the low four bits of ``packed``. Both arrays are flat."""
    for index in range(len(packed)):
        nibble = np.uint8(packed[index] >> 4 if high else packed[index] & FULL_NIBBLE)
        levels[index] = nibble << 2 | nibble >> 2  # repeating the top bits takes FULL_NIBBLE to FULL_SALIENCE


@kernel()
def pool_onsets(onsets: NDArray) -> NDArray:
    """Max-pool ``[frames, WIDE_BANDS]`` onset strengths over ``CHROMA_FRAMES`` frames and the two bands of a semitone.

    The result is ``[ceil(frames / CHROMA_FRAMES), semitones]``.
    """
    pooled_frames = (len(onsets) + CHROMA_FRAMES - 1) // CHROMA_FRAMES
    pooled = np.zeros((pooled_frames, WIDE_BANDS // BANDS_PER_SEMITONE), np.uint8)
    for frame in range(len(onsets)):
        by_band = onsets[frame]
        by_semitone = pooled[frame // CHROMA_FRAMES]
        for semitone in range(len(by_semitone)):
            band = BANDS_PER_SEMITONE * semitone
            by_semitone[semitone] = max(by_semitone[semitone], by_band[band], by_band[band + 1])
    return pooled


@kernel()
def to_chroma(salience: NDArray) -> NDArray:
    """Fold salience into one octave: take each pitch class's best octave, and average over ``CHROMA_FRAMES`` frames.

    ``salience`` is ``[frames, bands]``, in whole octaves. The result is ``[ceil(frames / 2), BANDS_PER_OCTAVE]``.
    """
    frames, width = salience.shape
    chroma_frames = (frames + CHROMA_FRAMES - 1) // CHROMA_FRAMES
    levels = np.ascontiguousarray(salience).reshape(-1)
    # A SIMD vector is wider than an octave, so each store spills into the next row, which is then written over it.
    chroma = np.empty(chroma_frames * BANDS_PER_OCTAVE + BYTE_LANES, np.uint8)
    # The last frames are copied here first, so that no vector is loaded from beyond the end of `levels`.
    padded_frame = np.zeros(width + BYTE_LANES, np.uint8)
    for row in range(chroma_frames):
        total = splat_like(0, chroma)
        for frame in range(row * CHROMA_FRAMES, min(frames, (row + 1) * CHROMA_FRAMES)):
            if (frame + 1) * width + BYTE_LANES <= len(levels):
                total = add_bytes(total, _best_octave(levels, frame * width, width))
            else:
                for band in range(width):
                    padded_frame[band] = levels[frame * width + band]
                total = add_bytes(total, _best_octave(padded_frame, 0, width))
        mean = multiply_bytes(total, splat(1), 1)  # the shift by one bit halves the total of two frames
        store(chroma, row * BANDS_PER_OCTAVE, mean)
    return chroma[: chroma_frames * BANDS_PER_OCTAVE].reshape(chroma_frames, BANDS_PER_OCTAVE)


@kernel(inline="always")
def _best_octave(levels: NDArray, first: int, width: int) -> Any:
    """Take the maximum over the octaves of one frame, which is ``levels[first : first + width]``.

    The result is a SIMD vector, of which only the first ``BANDS_PER_OCTAVE`` lanes have a meaning.
    """
    best = load(levels, first)
    for octave in range(1, width // BANDS_PER_OCTAVE):
        best = greater_bytes(best, load(levels, first + octave * BANDS_PER_OCTAVE))
    return best


@kernel()
def draw(firsts: NDArray, lasts: NDArray, pitches: NDArray, strengths: NDArray, frames: int) -> NDArray:
    """Draw notes as ``[frames, WIDE_BANDS]`` salience: a piano roll in which each note fades to either side in pitch.

    Args:
        firsts: ``[notes]``, each one's first frame. Whatever lies outside the result is left out.
        lasts: The frame after each note's last.
        pitches: MIDI numbers, which may be fractional. A NaN draws nothing.
        strengths: Each note's salience at its own pitch, from 0 to 1.
        frames: The length of the result.
    """
    salience = np.zeros((frames, WIDE_BANDS), np.uint8)
    for note in range(len(pitches)):
        if np.isnan(pitches[note]) or firsts[note] >= frames or lasts[note] <= 0:
            continue
        centre = (pitches[note] - LOWEST_WIDE_PITCH) * BANDS_PER_SEMITONE
        first_band = max(0, round(centre) - _DRAWN_REACH)
        end_band = min(WIDE_BANDS, round(centre) + _DRAWN_REACH + 1)
        for band in range(first_band, end_band):
            distance = (band - centre) / BANDS_PER_SEMITONE / _HALF_WIDTH
            # Salience falls off as a parabola, to zero at `_HALF_WIDTH` semitones from the pitch.
            level = round(FULL_SALIENCE * strengths[note] * max(0.0, 1 - distance**2))
            for frame in range(max(0, firsts[note]), min(frames, lasts[note])):
                salience[frame, band] = max(salience[frame, band], level)
    return salience
