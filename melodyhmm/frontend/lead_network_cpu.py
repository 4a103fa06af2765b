"""The lead network's layers at full resolution, for the CPU, with the 16 channels of a cell in one vector.

Torch takes each layer's large tensor through memory. Here a frame goes through several layers while it is in the cache.
Weights are ``[inputs, CHANNELS]``.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from melodyhmm.semimarkov.simd import FLOAT_LANES, load, multiply_add, splat, store, sum_lanes, where_less

CHANNELS = FLOAT_LANES
_SIDE_BY_SIDE = 6  # cells, so that no sum waits for its own last step; the number of bands is a multiple of it
Layer = tuple[NDArray, NDArray]  # weights and bias


@njit(cache=True, nogil=True)
def _mix(inputs: NDArray, stride: int, offsets: NDArray, layer: Layer, out: NDArray) -> None:
    """``out[band] = relu(bias + Σ inputs[band * stride + offsets[k]] * weights[k])``. ``offsets`` are unsigned."""
    (weights, bias), zero = layer, splat(0.0)
    for band in range(0, len(out), _SIDE_BY_SIDE):
        at = band * stride
        in_a, in_b, in_c = inputs[at:], inputs[at + stride :], inputs[at + 2 * stride :]
        in_d, in_e, in_f = inputs[at + 3 * stride :], inputs[at + 4 * stride :], inputs[at + 5 * stride :]
        a = b = c = d = e = f = load(bias, 0)
        for k in range(len(offsets)):
            weight, offset = load(weights, k * CHANNELS), offsets[k]
            a, b = multiply_add(splat(in_a[offset]), weight, a), multiply_add(splat(in_b[offset]), weight, b)
            c, d = multiply_add(splat(in_c[offset]), weight, c), multiply_add(splat(in_d[offset]), weight, d)
            e, f = multiply_add(splat(in_e[offset]), weight, e), multiply_add(splat(in_f[offset]), weight, f)
        for cell, total in enumerate((a, b, c, d, e, f)):
            store(out, (band + cell) * CHANNELS, where_less(total, zero, zero, total))


@njit(cache=True, nogil=True)
def local_layers(views: NDArray, columns: NDArray, partials: Layer, detail: Layer, out: NDArray) -> None:
    """Mix the ``columns`` of ``[frames, width]`` views, and convolve them into ``[frames, bands, CHANNELS]``."""
    frames, bands, _ = out.shape
    recent = np.zeros((3, bands + 2, CHANNELS), np.float32)  # a ring of frames, with a band of zeros at each side
    taps = np.empty((3, 9 * CHANNELS), np.uint64)
    for oldest, age, tap in np.ndindex(3, 3, 3 * CHANNELS):
        taps[oldest, age * 3 * CHANNELS + tap] = (oldest + age) % 3 * recent[0].size + tap
    for t in range(frames + 1):
        if t < frames:
            _mix(views[t], 1, columns, partials, recent[t % 3, 1:-1])
        else:
            recent[t % 3] = 0
        if t:
            _mix(recent.ravel(), CHANNELS, taps[(t + 1) % 3], detail, out[t - 1])


@njit(cache=True, nogil=True)
def read_out(local: NDArray, context: NDArray, merge: Layer, readout: NDArray, out: NDArray) -> None:
    """``out[t, band] = readout · relu(merge(relu(local[t, band] + its cell of context)))``."""
    frames, bands, _ = local.shape
    context_band, channels = np.arange(bands) * context.shape[1] // bands, np.arange(CHANNELS).astype(np.uint64)
    zero, joined, merged = splat(0.0), np.empty_like(local[0]), np.empty_like(local[0])
    for t in range(frames):
        own, around = local[t], context[t * len(context) // frames]
        for band in range(bands):
            total = load(own, band * CHANNELS) + load(around, context_band[band] * CHANNELS)
            store(joined, band * CHANNELS, where_less(total, zero, zero, total))
        _mix(joined.ravel(), CHANNELS, channels, merge, merged)
        for band in range(bands):
            out[t, band] = sum_lanes(load(merged, band * CHANNELS) * load(readout, 0))
