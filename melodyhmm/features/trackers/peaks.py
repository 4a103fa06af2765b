"""Find the peak of a curve that says how well each period or frequency fits a frame."""

import torch
from torch import Tensor


def highest_peak(curve: Tensor, first: int = 1, last: int | None = None) -> Tensor:
    """Find the index of the highest local maximum on the last axis, from ``first`` up to but not including ``last``.

    By default every point that has two neighbours is tried. Where there is no maximum, the result is ``first``.
    """
    if last is None:
        last = curve.shape[-1] - 1
    centre = curve[..., first:last]
    left = curve[..., first - 1 : last - 1]
    right = curve[..., first + 1 : last + 1]
    is_peak = (centre > left) & (centre >= right)
    return centre.masked_fill(~is_peak, -torch.inf).argmax(-1) + first


def refined_peak(curve: Tensor, index: Tensor) -> Tensor:
    """Refine the ``index`` of a peak on the last axis to a fraction, by a parabola through it and its neighbours."""
    index = index.clamp(1, curve.shape[-1] - 2)
    left = value_at(curve, index - 1)
    centre = value_at(curve, index)
    right = value_at(curve, index + 1)
    offset = 0.5 * (left - right) / (left - 2 * centre + right)
    offset = offset.nan_to_num(nan=0, posinf=0, neginf=0)  # three points on a line have no vertex
    return index + offset.clamp(-0.5, 0.5)


def value_at(curve: Tensor, index: Tensor) -> Tensor:
    """Read each curve of ``[..., points]`` at its own ``[...]`` index."""
    return curve.gather(-1, index[..., None])[..., 0]
