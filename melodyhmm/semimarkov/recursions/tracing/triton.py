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
    path = tl.program_id(0).to(tl.int64) * PATHS + tl.arange(0, PATHS)
    real = path < paths
    row, end = tl.load(endings + path, real, 0), tl.load(endings + paths + path, real, 0)
    state, variant = tl.load(endings + 2 * paths + path, real, _OUTSIDE), tl.load(endings + 3 * paths + path, real, 0)
    limit, count = tl.load(limits + path, real, 0), tl.zeros_like(path)
    while tl.max(state) != _OUTSIDE:
        is_open = state != _OUTSIDE
        cell = ((row * boundaries + end) * states + state) * variants + variant
        start = end - tl.load(c + cell, is_open, 0)
        count += is_open.to(tl.int64)
        at, is_kept = segments + limit - count, tl.where(total > 0, state, _OUTSIDE) != _OUTSIDE
        tl.store(at, state, is_kept)
        tl.store(at + total, start, is_kept)
        tl.store(at + 2 * total, end, is_kept)
        end, state = start, tl.load(psi + cell, is_open, _OUTSIDE).to(tl.int64)
    tl.store(found + path, count, real)
    tl.store(found + paths + path, end, real)


def walk(psi: Tensor, c: Tensor, endings: Tensor, limits: Tensor, segments: Tensor) -> Tensor:
    paths, total = endings.shape[1], segments.shape[1]
    found = endings.new_zeros(2, paths)
    if paths:
        tables = (found, psi.contiguous(), c.contiguous(), endings, limits, segments if total else found)
        with torch.cuda.device_of(found):
            launch = walk_kernel[(triton.cdiv(paths, _PATHS_IN_A_PROGRAM),)]
            launch(*tables, paths, total, *psi.shape[1:], _PATHS_IN_A_PROGRAM)
    return found
