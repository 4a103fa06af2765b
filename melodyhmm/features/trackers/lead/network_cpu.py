"""Run the costly layers of the trackers' networks on the CPU. ``network.py`` has the torch code that defines them.

A *cell* is one frame and band. Arrays have a cell's channels innermost, so that 16 of them make one vector. ``load``
and ``store`` take an offset into the flattened array.

A 3 by 3 layer gives a *tile* of four frames at a time from six, by Winograd's F(4, 3) along time, which halves its
products (Lavin and Gray, "Fast algorithms for convolutional neural networks", 2016). In the paper's terms, the six
frames ``d`` and the three taps ``g`` give the outputs ``Aᵀ[(G g) ⊙ (Bᵀ d)]``. Both are treated as polynomials, and
multiplied at the six *points* 0, 1, -1, 2, -2 and infinity.
"""

# These kernels take about 30% off indexing as a whole. With the default tracker on one core, five minutes of Ogg
# Vorbis take 1.35 s of CPU time with them, and 1.96 s with the torch code.

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import FLOAT_LANES, load, multiply_add, splat, store, sum_lanes, where_less

CHANNELS = FLOAT_LANES
# So many cells are summed at once, so that no sum waits for its own last step. The number of bands is a multiple of it.
_SIDE_BY_SIDE = 6
_TILE = 4  # frames
_POINTS = 6
# This is the paper's G.
_TAPS_TO_POINTS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], np.float32) / 24
Layer = tuple[NDArray, NDArray]  # [inputs, CHANNELS] weights, and [CHANNELS] bias


@kernel(inline="always")
def _relu(vector: NDArray) -> NDArray:
    return where_less(vector, splat(0.0), splat(0.0), vector)


@kernel()
def _mix(inputs: NDArray, stride: int, offsets: NDArray, layer: Layer, rectify: bool, out: NDArray) -> None:
    """Apply a linear layer to each band of one frame.

    The result is ``out[band] = bias + Σ inputs[band * stride + offsets[k]] * w[k]``. Six bands' sums are written out
    side by side, so that each stays in a register.

    Args:
        inputs: The frame's values, flattened.
        stride: The distance in ``inputs`` from one band to the next.
        offsets: Where the first band reads each of the layer's inputs. They are unsigned, which spares numba's test
            for negative indices.
        layer: The weights ``w`` and the bias.
        rectify: Whether to apply a ReLU.
        out: The result, ``[bands, CHANNELS]``.
    """
    weights, bias = layer
    for band in range(0, len(out), _SIDE_BY_SIDE):
        start = band * stride
        inputs_0 = inputs[start:]
        inputs_1 = inputs[start + stride :]
        inputs_2 = inputs[start + 2 * stride :]
        inputs_3 = inputs[start + 3 * stride :]
        inputs_4 = inputs[start + 4 * stride :]
        inputs_5 = inputs[start + 5 * stride :]
        sum_0 = sum_1 = sum_2 = sum_3 = sum_4 = sum_5 = load(bias, 0)
        for k in range(len(offsets)):
            weight = load(weights, k * CHANNELS)
            offset = offsets[k]
            sum_0 = multiply_add(splat(inputs_0[offset]), weight, sum_0)
            sum_1 = multiply_add(splat(inputs_1[offset]), weight, sum_1)
            sum_2 = multiply_add(splat(inputs_2[offset]), weight, sum_2)
            sum_3 = multiply_add(splat(inputs_3[offset]), weight, sum_3)
            sum_4 = multiply_add(splat(inputs_4[offset]), weight, sum_4)
            sum_5 = multiply_add(splat(inputs_5[offset]), weight, sum_5)
        sums = (sum_0, sum_1, sum_2, sum_3, sum_4, sum_5)
        if rectify:
            sums = (_relu(sum_0), _relu(sum_1), _relu(sum_2), _relu(sum_3), _relu(sum_4), _relu(sum_5))
        for cell, total in enumerate(sums):
            store(out, (band + cell) * CHANNELS, total)


@kernel()
def mix_columns(inputs: NDArray, columns: NDArray, layer: Layer, out: NDArray) -> None:
    """Apply the first layer, which mixes the columns of the input that hold each band's partials.

    The result is ``out[frame, band] = relu(layer(inputs[frame, band + columns]))``.

    Args:
        inputs: ``[frames, input columns]``.
        columns: The columns that the lowest band reads, as unsigned integers.
        layer: ``[len(columns), CHANNELS]`` weights, and the bias.
        out: The result, ``[frames, bands, CHANNELS]``.
    """
    for frame in range(len(inputs)):
        _mix(inputs[frame], 1, columns, layer, True, out[frame])


def convolve(features: NDArray, weight: NDArray, bias: NDArray, dilation: tuple[int, ...]) -> None:
    """Replace ``features`` by ``relu(features + conv2d(features, weight) + bias)``, with zeros beyond the edges.

    Args:
        features: ``[frames, bands, channels]``, where the channels are a multiple of ``CHANNELS``.
        weight: ``[channels out, channels in, 3 frames, 3 bands]``, as torch has it.
        bias: ``[frames, channels]``.
        dilation: The distance between taps, in frames and in bands.
    """
    channels = len(weight)
    frame_step, band_step = dilation
    # The output channels fall into groups of one vector each.
    grouped = weight.reshape(-1, CHANNELS, channels, 3, 3)
    by_point = np.tensordot(_TAPS_TO_POINTS, grouped, (1, 3))  # [points, groups, CHANNELS, channels in, 3 bands]
    # Each point and group is then a `Layer`, whose inputs are all the channels of three bands.
    weights = by_point.transpose(0, 1, 4, 3, 2).reshape(_POINTS, -1, 3 * channels, CHANNELS)
    band_offsets = np.arange(3) * band_step * channels
    offsets = (band_offsets[:, None] + np.arange(channels)).ravel().astype(np.uint64)
    _convolve(features, np.ascontiguousarray(weights), bias, offsets, frame_step, band_step)


@kernel()
def _convolve(
    features: NDArray, weights: NDArray, bias: NDArray, offsets: NDArray, frame_step: int, band_step: int
) -> None:
    """Do the work of ``convolve`` in place, tile by tile.

    Args:
        features: ``[frames, bands, channels]``.
        weights: ``G g``, as ``[points, groups of output channels, 3 * channels, CHANNELS]``.
        bias: ``[frames, channels]``.
        offsets: ``[3 * channels]``, where in a padded frame the lowest band reads each channel of its three taps.
        frame_step: The dilation in frames.
        band_step: The dilation in bands.
    """
    frames, bands, channels = features.shape
    groups = channels // CHANNELS
    no_bias = np.zeros(CHANNELS, np.float32)
    points = np.zeros((_POINTS, (bands + 2 * band_step) * channels), np.float32)  # with zeros at each side
    products = np.empty((groups, _POINTS, bands, CHANNELS), np.float32)
    before_tile = np.empty_like(features[0])
    beyond_end = np.zeros_like(features[0])
    # A dilated layer is a plain one on each of `frame_step` interleaved sequences of frames.
    for phase in range(frame_step):
        before_tile[:] = 0
        for first in range(phase, frames, _TILE * frame_step):
            # The list has the tile's frames, and then the one after them.
            numbers = range(first, first + (_TILE + 1) * frame_step, frame_step)
            tile = [features[frame] if frame < frames else beyond_end for frame in numbers]
            _to_points(before_tile, tile, points, band_step * channels)
            for group in range(groups):
                for point in range(_POINTS):
                    layer = (weights[point, group], no_bias)
                    _mix(points[point], channels, offsets, layer, False, products[group, point])
                _from_points(products[group], bias, first, frame_step, group * CHANNELS, tile)


@kernel()
def _to_points(before_tile: NDArray, tile: list[NDArray], points: NDArray, margin: int) -> None:
    """Apply Winograd's input transform ``Bᵀ d``, where ``d`` is a tile and the frame to either side of it.

    Args:
        before_tile: ``[bands, channels]``, the frame before the tile. The tile is about to be overwritten, so its last
            frame is saved here for the next tile.
        tile: The tile's four frames, and then the one after them.
        points: The result, with a flattened frame in the row of each point.
        margin: How many values of zero padding to skip at the start of each row.
    """
    first, second, third, fourth, after_tile = tile
    two = splat(2.0)
    four = splat(4.0)
    five = splat(5.0)
    for offset in range(0, before_tile.size, CHANNELS):
        d0 = load(before_tile, offset)
        d1 = load(first, offset)
        d2 = load(second, offset)
        d3 = load(third, offset)
        d4 = load(fourth, offset)
        d5 = load(after_tile, offset)
        # A point and its negative share their even terms, and differ in the sign of the odd ones.
        even_1 = d4 - four * d2
        odd_1 = d3 - four * d1
        even_2 = d4 - d2
        odd_2 = two * (d3 - d1)
        at_zero = four * d0 - five * d2 + d4
        at_infinity = four * d1 - five * d3 + d5
        values = (at_zero, even_1 + odd_1, even_1 - odd_1, even_2 + odd_2, even_2 - odd_2, at_infinity)
        for point, value in enumerate(values):
            store(points, point * points.shape[1] + margin + offset, value)
        store(before_tile, offset, d4)


@kernel()
def _from_points(
    products: NDArray, bias: NDArray, first_frame: int, frame_step: int, first_channel: int, tile: list[NDArray]
) -> None:
    """Apply Winograd's output transform ``Aᵀ m`` for one group of ``CHANNELS`` output channels of a tile.

    The result and the bias are added to the tile in place, and the ReLU is applied.

    Args:
        products: ``m = (G g) ⊙ (Bᵀ d)``, as ``[points, bands, CHANNELS]``.
        bias: ``[frames, channels]``, for the whole input.
        first_frame: The number of the tile's first frame in the whole input.
        frame_step: The distance between the tile's frames.
        first_channel: The first channel of the group.
        tile: The tile's frames, each ``[bands, channels]``.
    """
    point_size = products[0].size
    bands, channels = tile[0].shape
    two = splat(2.0)
    four = splat(4.0)
    eight = splat(8.0)
    for position in range(_TILE):
        frame = first_frame + position * frame_step
        if frame >= len(bias):
            return
        out = tile[position]
        frame_bias = load(bias, frame * channels + first_channel)
        for band in range(bands):
            source = band * CHANNELS
            m1 = load(products, point_size + source)
            m2 = load(products, 2 * point_size + source)
            m3 = load(products, 3 * point_size + source)
            m4 = load(products, 4 * point_size + source)
            if position == 0:
                m0 = load(products, source)
                total = m1 + m2 + m3 + m4 + m0
            elif position == 1:
                total = m1 - m2 + two * (m3 - m4)
            elif position == 2:
                total = m1 + m2 + four * (m3 + m4)
            else:
                m5 = load(products, 5 * point_size + source)
                total = m1 - m2 + eight * (m3 - m4) + m5
            target = band * channels + first_channel
            store(out, target, _relu(total + frame_bias + load(out, target)))


@kernel()
def read_out(local: NDArray, context: NDArray, merge: Layer, readout: NDArray, out: NDArray) -> None:
    """Apply a head: ``out[frame, k, band] = readout[k] · relu(merge(relu(local[frame, band] + its context)))``.

    Args:
        local: ``[frames, bands, CHANNELS]``, the features at full resolution.
        context: Features that cover the same frames and bands on a coarser grid, with ``CHANNELS`` innermost.
        merge: The hidden layer's weights and bias.
        readout: ``[outputs, CHANNELS]``, the last layer's weights. The caller adds its bias.
        out: The result, ``[frames, outputs, bands]``.
    """
    frames, bands, _ = local.shape
    context_bands = np.arange(bands) * context.shape[1] // bands
    channels = np.arange(CHANNELS).astype(np.uint64)
    joined = np.empty_like(local[0])
    merged = np.empty_like(local[0])
    for frame in range(frames):
        local_row = local[frame]
        context_row = context[frame * len(context) // frames]
        for band in range(bands):
            total = load(local_row, band * CHANNELS) + load(context_row, context_bands[band] * CHANNELS)
            store(joined, band * CHANNELS, _relu(total))
        _mix(joined.ravel(), CHANNELS, channels, merge, True, merged)
        for k in range(len(readout)):
            for band in range(bands):
                out[frame, k, band] = sum_lanes(load(merged, band * CHANNELS) * load(readout, k * CHANNELS))
