"""Make the running sums of salience that the CPU's chain kernels read, laid out for vectors along time.

The sums are int16 and wrap around, which does no harm, since only their differences are used.

A *row* is one band of pitch, and a *shift* is a transposition in rows. There is a sum at each *boundary* between
frames, and ``stride`` is the padded length of a row of them.
"""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import LANES, load, store

_CACHED_FRAMES = 1024  # so many frames of salience stay in the cache while all their rows are added up


@kernel()
def row_stride(boundaries: int) -> int:
    """Choose the length of a table's rows, with room for a whole vector from the last boundary on.

    It is an odd number of vectors, which keeps the rows in different sets of the cache.
    """
    vectors = (boundaries + LANES - 1) // LANES + 1
    return (vectors | 1) * LANES


@kernel()
def aligned_table(rows: int, stride: int) -> NDArray:
    """Allocate an empty ``[rows, stride]`` int16 table whose address is a multiple of a vector's size."""
    memory = np.empty(rows * stride + LANES, np.int16)
    bytes_to_skip = -np.int64(memory.ctypes.data) & (2 * LANES - 1)
    first = bytes_to_skip // 2
    return memory[first : first + rows * stride].reshape(rows, stride)


@kernel()
def running_sums(salience: NDArray) -> NDArray:
    """Add up ``[frames, rows]`` salience into ``[rows, frames + 1]`` sums, as ``definition.running_sums`` does."""
    # With the definition in its place, a search of three hours of indexed audio for one query takes 6% longer, and an
    # exact search of half an hour 30% longer.
    frames, rows = salience.shape
    sums = np.zeros((rows, frames + 1), np.int16)
    for first in range(0, frames, _CACHED_FRAMES):
        for row in range(rows):
            column = salience[first : first + _CACHED_FRAMES, row]
            row_sums = sums[row, first + 1 :]
            total = np.int64(sums[row, first])
            for t in range(len(column)):
                total += column[t]
                row_sums[t] = total
    return sums


@kernel()
def sums_of_rows(salience: NDArray, rows: NDArray, shifts: NDArray) -> NDArray:
    """Compute the running sums of only those rows of the salience that a melody reads.

    Args:
        salience: ``[frames, all rows]``.
        rows: The row that each of the melody's notes reads.
        shifts: The transpositions that will be tried, which add to those rows.

    Returns:
        An aligned ``[all rows, stride]`` table, whose other rows are not filled in.
    """
    salience = np.ascontiguousarray(salience)
    frames, row_count = salience.shape
    is_read = np.zeros(row_count, np.bool_)
    for shift in shifts:
        for row in rows:
            is_read[(row + shift) % row_count] = True

    sums = aligned_table(row_count, row_stride(frames + 1))
    for row in np.nonzero(is_read)[0]:
        column = salience[:, row]
        row_sums = sums[row]
        row_sums[0] = 0
        total = 0
        for t in range(frames):
            total += column[t]
            row_sums[t + 1] = total
        row_sums[frames + 1 :] = total
    return sums


@kernel()
def gather_sums(sums: NDArray, firsts: NDArray, frames: int, shifts: NDArray, lows: NDArray, highs: NDArray) -> NDArray:
    """Copy windows of ``running_sums`` into an aligned ``[windows, rows, stride]`` table.

    Args:
        sums: ``[rows, boundaries]``.
        firsts: ``[windows]``. Each window's first frame.
        frames: The frames in every window.
        shifts: ``[windows]``. Row ``r`` of a window is copied from row ``r + shift``, modulo the number of rows.
        lows: ``[windows]``. A window has no salience before this frame.
        highs: ``[windows]``. Nor has it any from this frame on.
    """
    rows = len(sums)
    stride = row_stride(frames + 1)
    windows = aligned_table(len(firsts) * rows, stride).reshape(len(firsts), rows, stride)
    for window, first in enumerate(firsts):
        low = lows[window]
        high = highs[window]
        for row in range(rows):
            source = sums[(row + shifts[window]) % rows]
            target = windows[window, row]
            if first >= low and first + stride <= high + 1:
                for t in range(0, stride, LANES):
                    store(target, t, load(source, first + t))
            else:
                for t in range(stride):
                    target[t] = source[min(max(first + t, low), high)]
    return windows
