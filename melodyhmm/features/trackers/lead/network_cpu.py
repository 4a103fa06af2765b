"""The lead network's costly layers for the CPU, with 16 channels of a cell in one vector.

A 3 by 3 layer gives four frames at a time from six, by Winograd's F(4, 3) along time, which halves its products (Lavin
and Gray, "Fast algorithms for convolutional neural networks", 2016).
"""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import FLOAT_LANES, load, multiply_add, splat, store, sum_lanes, where_less

CHANNELS = FLOAT_LANES
_SIDE_BY_SIDE = 6  # cells, so that no sum waits for its own last step; the number of bands is a multiple of it
_TILE, _POINTS = 4, 6  # a polynomial is multiplied by its values at 0, 1, -1, 2, -2 and infinity
_TAPS_TO_POINTS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], np.float32) / 24
Layer = tuple[NDArray, NDArray]  # [inputs, CHANNELS] weights, and bias


@kernel(inline="always")
def _relu(vector: NDArray) -> NDArray:
    return where_less(vector, splat(0.0), splat(0.0), vector)


@kernel()
def _mix(inputs: NDArray, stride: int, offsets: NDArray, layer: Layer, rectify: bool, out: NDArray) -> None:
    """``out[band] = bias + Σ inputs[band * stride + offsets[k]] * weights[k]``. ``offsets`` are unsigned."""
    weights, bias = layer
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
        if rectify:
            a, b, c, d, e, f = _relu(a), _relu(b), _relu(c), _relu(d), _relu(e), _relu(f)
        for cell, total in enumerate((a, b, c, d, e, f)):
            store(out, (band + cell) * CHANNELS, total)


@kernel()
def mix_columns(channels: NDArray, columns: NDArray, layer: Layer, out: NDArray) -> None:
    """``out[t, band] = relu(layer(channels[t, band + columns]))``."""
    for t in range(len(channels)):
        _mix(channels[t], 1, columns, layer, True, out[t])


def convolve(features: NDArray, weight: NDArray, bias: NDArray, dilation: tuple[int, ...]) -> None:
    """In place, ``features = relu(features + conv2d(features, weight) + bias)``.

    ``features`` are ``[frames, bands, channels]``, ``weight`` is laid out as torch's, and ``bias`` is by frame.
    """
    channels, (time_step, band_step) = len(weight), dilation
    by_point = np.tensordot(_TAPS_TO_POINTS, weight.reshape(-1, CHANNELS, channels, 3, 3), (1, 3))
    weights = by_point.transpose(0, 1, 4, 3, 2).reshape(_POINTS, -1, 3 * channels, CHANNELS)
    taps = (np.arange(3)[:, None] * band_step * channels + np.arange(channels)).ravel().astype(np.uint64)
    _convolve(features, np.ascontiguousarray(weights), bias, taps, time_step, band_step)


@kernel()
def _convolve(features: NDArray, weights: NDArray, bias: NDArray, taps: NDArray, step: int, band_step: int) -> None:
    frames, bands, channels = features.shape
    groups, no_bias = channels // CHANNELS, np.zeros(CHANNELS, np.float32)
    points = np.zeros((_POINTS, (bands + 2 * band_step) * channels), np.float32)  # with zeros at each side
    products = np.empty((groups, _POINTS, bands, CHANNELS), np.float32)
    before, beyond = np.empty_like(features[0]), np.zeros_like(features[0])
    for phase in range(step):
        before[:] = 0
        for first in range(phase, frames, _TILE * step):
            tile = [features[t] if t < frames else beyond for t in range(first, first + (_TILE + 1) * step, step)]
            _to_points(before, tile, points, band_step * channels)
            for group in range(groups):
                for point in range(_POINTS):
                    _mix(points[point], channels, taps, (weights[point, group], no_bias), False, products[group, point])
                _from_points(products[group], bias, first, step, group * CHANNELS, tile)


@kernel()
def _to_points(before: NDArray, tile: list[NDArray], points: NDArray, margin: int) -> None:
    """Transform the tile and the frame to either side. ``before`` then keeps the tile's last frame for the next."""
    first, second, third, fourth, after = tile
    two, four, five = splat(2.0), splat(4.0), splat(5.0)
    for at in range(0, before.size, CHANNELS):
        a, b, c = load(before, at), load(first, at), load(second, at)
        d, e, f = load(third, at), load(fourth, at), load(after, at)
        even, odd, even_2, odd_2 = e - four * c, d - four * b, e - c, two * (d - b)
        at_zero, at_infinity = four * a - five * c + e, four * b - five * d + f
        for point, value in enumerate((at_zero, even + odd, even - odd, even_2 + odd_2, even_2 - odd_2, at_infinity)):
            store(points, point * points.shape[1] + margin + at, value)
        store(before, at, e)


@kernel()
def _from_points(products: NDArray, bias: NDArray, first: int, step: int, channel: int, tile: list[NDArray]) -> None:
    """Transform one vector of channels back, and add it and the bias to the tile."""
    size, (bands, channels) = products[0].size, tile[0].shape
    two, four, eight = splat(2.0), splat(4.0), splat(8.0)
    for frame in range(_TILE):
        if first + frame * step >= len(bias):
            return
        out, own_bias = tile[frame], load(bias, (first + frame * step) * channels + channel)
        for band in range(bands):
            at = band * CHANNELS
            b, c = load(products, size + at), load(products, 2 * size + at)
            d, e = load(products, 3 * size + at), load(products, 4 * size + at)
            if frame == 0:
                total = b + c + d + e + load(products, at)
            elif frame == 1:
                total = b - c + two * (d - e)
            elif frame == 2:
                total = b + c + four * (d + e)
            else:
                total = b - c + eight * (d - e) + load(products, 5 * size + at)
            at = band * channels + channel
            store(out, at, _relu(total + own_bias + load(out, at)))


@kernel()
def read_out(local: NDArray, context: NDArray, merge: Layer, readout: NDArray, out: NDArray) -> None:
    """``out[t, k, band] = readout[k] · relu(merge(relu(local[t, band] + its cell of context)))``."""
    frames, bands, _ = local.shape
    context_band, channels = np.arange(bands) * context.shape[1] // bands, np.arange(CHANNELS).astype(np.uint64)
    joined, merged = np.empty_like(local[0]), np.empty_like(local[0])
    for t in range(frames):
        near, around = local[t], context[t * len(context) // frames]
        for band in range(bands):
            total = load(near, band * CHANNELS) + load(around, context_band[band] * CHANNELS)
            store(joined, band * CHANNELS, _relu(total))
        _mix(joined.ravel(), CHANNELS, channels, merge, True, merged)
        for k in range(len(readout)):
            for band in range(bands):
                out[t, k, band] = sum_lanes(load(merged, band * CHANNELS) * load(readout, k * CHANNELS))
