"""A stretch of sound as a spectrogram or a waveform. The work depends on the picture's size, and not on the stretch's.

A picture is *ink*: ``[rows, columns]`` from 0 to 1, with the top row first. Its PNG is black, with the ink as its
opacity, so that the page can give it the colour of its theme.
"""

import io
import math

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import fft

from melodyhmm.web.sound.decoded import BLOCK, RATE, DecodedSound

_MEL_CORNER = 700.0  # Hz; the scale is linear below it, and logarithmic above. The page draws its axis in the same way
_WINDOW_COLUMNS = 8  # a window spans about so many columns, so that zooming in sharpens time and blurs frequency
_SHORTEST_WINDOW = 320  # samples
_LONGEST_WINDOW = 1536
_WINDOWS_A_COLUMN = 3  # the most that are averaged, where a column is longer than a window
_RANGE = 58.0  # decibels, from full ink to none
_FULL_INK = -5.0  # decibels from the recording's loud passages; a sound's power is shared among its partials
_TILT_FROM = 1000.0  # Hz; above it, the power is raised by 3 dB an octave, since most sounds fall off so
_HEADROOM = 4.0  # the top of a waveform, over the root mean square of the recording's loud passages
LOOKAHEAD_SECONDS = _LONGEST_WINDOW / RATE  # a picture reads up to this far past its end


def spectrogram(
    sound: DecodedSound, start: float, end: float, shape: tuple[int, int], highest: float, loud: float
) -> NDArray:
    """Draw the sound between two times on the mel scale.

    Args:
        sound: It must be decoded up to the ``end``.
        start, end: Seconds.
        shape: The rows and the columns.
        highest: The frequency at the top, in Hz.
        loud: The root mean square of the recording's loud passages.
    """
    rows, columns = shape
    column_samples = (end - start) * RATE / columns
    length = round(np.clip(_WINDOW_COLUMNS * column_samples, _SHORTEST_WINDOW, _LONGEST_WINDOW))
    count = min(_WINDOWS_A_COLUMN, int(column_samples // length) + 1)
    centres = start * RATE + (np.arange(columns * count) + 0.5) * column_samples / count
    window = np.hanning(length).astype(np.float32)
    frames = _frames(sound, np.round(centres - length / 2).astype(int), length) * (window / window.sum())
    size = fft.next_fast_len(2 * length, real=True)  # the padding makes the low rows smooth
    power = np.abs(fft.rfft(frames, size)) ** 2
    power = power.reshape(columns, count, -1).mean(1)

    edges = _MEL_CORNER * np.expm1(np.linspace(0, math.log1p(highest / _MEL_CORNER), rows + 1))
    power = _by_row(power, edges * size / RATE) * np.maximum(1, edges[1:] / _TILT_FROM)
    decibels = 10 * np.log10(power / loud**2 + 1e-20)
    ink = (1 + (decibels - _FULL_INK) / _RANGE).clip(0, 1)
    return ink.T[::-1] ** 2  # squaring keeps the noise of a room faint


def _frames(sound: DecodedSound, firsts: NDArray, length: int) -> NDArray:
    """Read ``[frames, length]`` samples: in one piece if the frames overlap, and otherwise each by itself."""
    span = firsts[-1] + length - firsts[0]
    if span > len(firsts) * length:
        return np.stack([sound.samples(first, length) for first in firsts.tolist()])
    samples = sound.samples(int(firsts[0]), int(span))
    return np.lib.stride_tricks.sliding_window_view(samples, length)[firsts - firsts[0]]


def _by_row(power: NDArray, edges: NDArray) -> NDArray:
    """Turn ``[columns, bins]`` into ``[columns, rows]``, given the ``[rows + 1]`` edges of the rows in bins.

    A row that is narrower than a bin is interpolated, and a wider one takes the strongest of its bins.
    """
    middles = (edges[:-1] + edges[1:]) / 2
    below = middles.astype(int).clip(max=power.shape[1] - 2)
    share = middles - below
    between = power[:, below] * (1 - share) + power[:, below + 1] * share
    firsts = np.round(edges).astype(int).clip(max=power.shape[1] - 1)
    strongest = np.maximum.reduceat(power, firsts, axis=1)[:, :-1]
    return np.where(np.diff(edges) > 1, strongest, between)


def waveform(sound: DecodedSound, start: float, end: float, shape: tuple[int, int], loud: float) -> NDArray:
    """Draw the range of the samples in each column. The arguments are those of ``spectrogram``."""
    rows, columns = shape
    edges = np.linspace(start, end, columns + 1) * RATE
    if edges[1] - edges[0] >= BLOCK:
        peaks = np.append(sound.peaks, np.float32(0))
        highs = np.maximum.reduceat(peaks, (edges // BLOCK).astype(int).clip(max=len(peaks) - 1))[:-1]
        lows = -highs
    else:
        firsts = edges.astype(int) - int(edges[0])
        samples = sound.samples(int(edges[0]), int(firsts[-1]) + 1)
        following = samples[firsts[1:]]  # each column reaches the next one's first sample, so that the line is unbroken
        highs = np.maximum(np.maximum.reduceat(samples, firsts)[:-1], following)
        lows = np.minimum(np.minimum.reduceat(samples, firsts)[:-1], following)
    top = _HEADROOM * loud
    levels = np.linspace(top, -top, rows)[:, None]
    half_row = top / (rows - 1)
    return ((lows - half_row <= levels) & (levels <= highs + half_row)).astype(np.float32)


def as_png(ink: NDArray) -> bytes:
    opacity = (255 * ink).astype(np.uint8)
    buffer = io.BytesIO()
    Image.fromarray(np.dstack((np.zeros_like(opacity), opacity))).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()
