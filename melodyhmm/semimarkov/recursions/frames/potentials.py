"""The inputs of the frame recursion, as the definition and all kernels take them."""

from typing import NamedTuple

from torch import Tensor


class Potentials(NamedTuple):
    """Everything that scores a path, as log potentials; or, in the same shapes, how often each of them is used.

    Attributes:
        initial: ``[states]``, for the first segment's state.
        transitions: ``[states, states]``, from row to column.
        final: ``[states]``, for the last segment's state.
        durations: ``[2, states, longest]``, where column ``d`` is for ``d + 1`` frames. The second table is for the
            segment that ends a sequence, and the first is for all others.
        staying: ``[states]``, for each frame after a segment's first. It is finite only for an *open* state, which may
            last for any time. Such a state has a duration of one frame and no other, in both tables.
        boundaries: ``[batch, frames, states]``, for the frame at which a segment begins.
        frames: ``[batch, frames, states]``, for every frame of a segment.
    """

    initial: Tensor
    transitions: Tensor
    final: Tensor
    durations: Tensor
    staying: Tensor
    boundaries: Tensor
    frames: Tensor


class Extents(NamedTuple):
    """Where the segments of each sequence may lie. Both tensors are int64.

    Attributes:
        lengths: ``[batch]``, the frames in each sequence.
        reaches: ``[batch, frames]``, the most frames that a segment can have if it ends with this frame. They count
            up from 1, and start again from 1 at each frame where a segment must begin.
    """

    lengths: Tensor
    reaches: Tensor
