"""``definition.walk`` for CUDA devices. Each lane follows one path."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.semimarkov.recursions.trellis import OUTSIDE

_PATHS_IN_A_PROGRAM = 128
_OUTSIDE = tl.constexpr(OUTSIDE)


@triton.jit
def walk_kernel(
    found: tl.tensor,
    psi: tl.tensor,
    c: tl.tensor,
    endings: tl.tensor,
    limits: tl.tensor,
    segments: tl.tensor,
    paths: tl.tensor,
    total: tl.tensor,
    boundaries: tl.tensor,
    states: tl.tensor,
    variants: tl.tensor,
    PATHS: tl.constexpr,
) -> None:
    """Follow ``PATHS`` paths back side by side, until the last of them has reached its start.

    The first six arguments point to the result and the arguments of ``definition.walk``. ``paths`` is the number of
    endings, ``total`` is the number of columns in ``segments``, and the next three are sizes of ``psi`` and ``c``.
    """
    path = tl.program_id(0).to(tl.int64) * PATHS + tl.arange(0, PATHS)
    is_real = path < paths
    row = tl.load(endings + path, is_real, 0)
    end = tl.load(endings + paths + path, is_real, 0)
    state = tl.load(endings + 2 * paths + path, is_real, _OUTSIDE)
    variant = tl.load(endings + 3 * paths + path, is_real, 0)
    limit = tl.load(limits + path, is_real, 0)
    count = tl.zeros_like(path)
    while tl.max(state) != _OUTSIDE:
        is_unfinished = state != _OUTSIDE
        cell = ((row * boundaries + end) * states + state) * variants + variant
        start = end - tl.load(c + cell, is_unfinished, 0)
        count += is_unfinished.to(tl.int64)
        column = segments + limit - count
        is_written = tl.where(total > 0, state, _OUTSIDE) != _OUTSIDE
        tl.store(column, state, is_written)
        tl.store(column + total, start, is_written)
        tl.store(column + 2 * total, end, is_written)
        state = tl.load(psi + cell, is_unfinished, _OUTSIDE).to(tl.int64)
        end = start
    tl.store(found + path, count, is_real)
    tl.store(found + paths + path, end, is_real)


def walk(psi: Tensor, c: Tensor, endings: Tensor, limits: Tensor, segments: Tensor) -> Tensor:
    """Follow paths back from their endings on a GPU, count their segments, and write those down if there is room.

    Args:
        psi: ``[batch, boundaries, states, variants]``, the state before each cell's segment.
        c: The steps in each cell's segment, in the same shape.
        endings: ``[4, paths]``, each path's sequence in the batch, last boundary, last state and variant.
        limits: ``[paths]``, the column of ``segments`` before which each path's last segment goes.
        segments: ``[3, total]``, to be filled with states, starts and ends. If it is empty, nothing is written.

    Returns:
        ``[2, paths]``: each path's number of segments, and its first boundary.
    """
    paths = endings.shape[1]
    total = segments.shape[1]
    found = endings.new_zeros(2, paths)
    if not paths:
        return found
    # An empty tensor has no address to pass. Nothing is written in that case, so any other tensor will do.
    destination = segments if total else found
    tables = (found, psi.contiguous(), c.contiguous(), endings, limits, destination)
    programs = triton.cdiv(paths, _PATHS_IN_A_PROGRAM)
    with torch.cuda.device_of(found):
        walk_kernel[(programs,)](*tables, paths, total, *psi.shape[1:], _PATHS_IN_A_PROGRAM)
    return found
