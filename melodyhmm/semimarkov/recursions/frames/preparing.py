"""Check the arguments of ``semimarkov.functional``, and turn them into the tables that the recursion reads.

Shapes, types and devices are checked in plain Python, which ``torch.compile`` runs once, while it traces. Values can be
checked only when there are some, so a custom operator does that.

An *open* state is one with a finite ``staying``, which may last for any time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from melodyhmm.semimarkov.logspace import IMPOSSIBLE, at_least, widest_float
from melodyhmm.semimarkov.recursions.frames.operators import define_operator
from melodyhmm.semimarkov.recursions.frames.potentials import Extents, Potentials

FrameCounts = Tensor | Sequence[int]

# What to say if a table holds NaN or +inf, in the order in which `prepare` checks them.
_BAD_VALUES = (
    "initial must not hold NaN or +inf",
    "transitions must not hold NaN or +inf",
    "final must not hold NaN or +inf, and with censored=True staying must be below zero",
    "durations must not hold NaN or +inf",
    "staying must not hold NaN or +inf",
    "boundaries must not hold NaN or +inf, except in padding",
    "frames must not hold NaN or +inf, except in padding",
)


class Prepared(NamedTuple):
    """The recursion's inputs, and what is needed to turn its results into the caller's."""

    tables: Potentials
    extents: Extents
    offsets: Tensor  # [batch]: what was taken off the score of every path through a sequence
    censored: bool
    result_type: torch.dtype


def prepare(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: FrameCounts | None,
    initial: Tensor | None,
    boundaries: Tensor | None,
    final: Tensor | None,
    staying: Tensor | None,
    cuts: Tensor | None,
    censored: bool,
    precise: bool = True,
) -> Prepared:
    """Check the arguments of a function in ``semimarkov.functional``, and turn them into the recursion's inputs.

    ``functional.log_partition`` describes the arguments, and ``functional.viterbi`` describes ``precise``. Defaults are
    filled in, padding becomes zeros, and ``censored`` is folded into the tables. If ``precise``, the tables become
    float64, and each frame's best score is taken off it. The caller must add ``offsets`` back to a path's score.
    """
    _check_layout(frames, transitions, durations, initial, boundaries, final, staying, cuts)
    batch, frame_count, states = frames.shape
    result_type = torch.promote_types(frames.dtype, torch.float32)
    # Scores add up over a sequence, so they need more digits than any one potential has.
    dtype = widest_float(frames.device) if precise else result_type

    if lengths is None:
        lengths = torch.full((batch,), frame_count, device=frames.device)
    else:
        lengths = _as_lengths(lengths, batch, frames.device)
        is_padding = torch.arange(frame_count, device=frames.device) >= lengths[:, None]
        frames = frames.masked_fill(is_padding[..., None], 0)
        if boundaries is not None:
            boundaries = boundaries.masked_fill(is_padding[..., None], 0)

    frames = frames.to(dtype)
    transitions = transitions.to(dtype)
    durations = durations.to(dtype)
    boundaries = frames.new_zeros(()) if boundaries is None else boundaries.to(dtype)
    initial = frames.new_zeros(states) if initial is None else initial.to(dtype)
    final = frames.new_zeros(states) if final is None else final.to(dtype)
    if staying is None:
        staying = frames.new_full((states,), IMPOSSIBLE)
    else:
        staying = staying.to(dtype)
        durations = _with_one_frame_for_open_states(durations, staying)
        if censored:
            final = final + _log_of_all_further_stays(staying)

    # Take each frame's best score off all its states, which lowers every path alike. Otherwise a frame that all states
    # score very low would make the running sums so large that later frames were lost to rounding.
    if precise:
        to_check = frames.detach().amax(2)  # any NaN or +inf shows in these, so the check need not read all frames
        peaks = to_check.nan_to_num(neginf=0.0, posinf=0.0)
        frames = frames - peaks[..., None]
        offsets = peaks.sum(1)
    else:
        to_check = frames
        offsets = frames.new_zeros(batch)

    last_durations = at_least(durations) if censored else durations
    both_durations = torch.stack((durations, last_durations))

    checked = (initial, transitions, final, durations, staying, boundaries, to_check)
    largest = torch.stack([_largest(table) for table in checked]).detach()
    lengths = torch.ops.melodyhmm.checked_lengths(lengths, frame_count, largest)

    boundaries = boundaries.expand_as(frames)  # by default they are one zero, which is quicker to check
    tables = Potentials(initial, transitions, final, both_durations, staying, boundaries, frames)
    return Prepared(tables, Extents(lengths, _reaches(frames, cuts)), offsets, censored, result_type)


def _with_one_frame_for_open_states(durations: Tensor, staying: Tensor) -> Tensor:
    """Forbid every duration but the first to the states that grow by ``staying``."""
    is_open = staying > IMPOSSIBLE
    is_longer = torch.arange(durations.shape[1], device=durations.device) > 0
    return durations.masked_fill(is_open[:, None] & is_longer, IMPOSSIBLE)


def _log_of_all_further_stays(staying: Tensor) -> Tensor:
    """Return the log weight of all the ways in which an open state's last segment might have gone on, ``[states]``.

    Each further frame weighs ``exp(staying)``, so this geometric series comes to ``-log(1 - exp(staying))``.
    """
    return -torch.log(-torch.expm1(staying))


def _reaches(frames: Tensor, cuts: Tensor | None) -> Tensor:
    """Return the most frames that a segment can have if it ends with each frame, ``[batch, frames]``.

    They are counted from the sequence's start, or from the latest frame at which ``cuts`` makes a segment begin.
    """
    batch, frame_count, _ = frames.shape
    positions = torch.arange(frame_count, device=frames.device).expand(batch, -1)
    if cuts is None:
        return positions + 1
    latest_cut = positions.where(cuts, 0).cummax(1).values
    return positions - latest_cut + 1


def _largest(table: Tensor) -> Tensor:
    """Return a table's largest value, which is NaN if any is."""
    return table.amax() if table.numel() else table.new_zeros(())


def _as_lengths(lengths: FrameCounts, batch: int, device: torch.device) -> Tensor:
    """Return the caller's lengths as int64 on the device, wherever they were."""
    counts = torch.as_tensor(lengths)
    if counts.shape != (batch,):
        raise ValueError(f"lengths must have shape [{batch}], one for each sequence, not {list(counts.shape)}")
    if batch and (counts.is_floating_point() or counts.is_complex() or counts.dtype == torch.bool):
        raise TypeError(f"lengths must be integers, not {counts.dtype}")
    return counts.to(device, torch.int64)


def _check_layout(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    initial: Tensor | None,
    boundaries: Tensor | None,
    final: Tensor | None,
    staying: Tensor | None,
    cuts: Tensor | None,
) -> None:
    """Raise an error that names the first argument whose type, device or shape is wrong."""
    for name, table in (("frames", frames), ("transitions", transitions), ("durations", durations)):
        _check_type(name, table, frames)
    if frames.dim() != 3 or frames.shape[2] == 0:
        raise ValueError(f"frames must have shape [batch, frames, states], with a state, not {list(frames.shape)}")
    states = frames.shape[2]
    _check_shape("transitions", transitions, "states, states", (states, states))
    if durations.dim() != 2 or durations.shape[0] != states or durations.shape[1] == 0:
        wanted = f"[states, longest] = [{states}, 1 or more]"
        raise ValueError(f"durations must have shape {wanted}, not {list(durations.shape)}")

    for name, by_state in (("initial", initial), ("final", final), ("staying", staying)):
        if by_state is not None:
            _check_type(name, by_state, frames)
            _check_shape(name, by_state, "states", (states,))
    if boundaries is not None:
        _check_type("boundaries", boundaries, frames)
        _check_shape("boundaries", boundaries, "batch, frames, states", frames.shape)
    if cuts is not None:
        _check_type("cuts", cuts, frames, is_mask=True)
        _check_shape("cuts", cuts, "batch, frames", frames.shape[:2])


def _check_type(name: str, table: object, frames: Tensor, is_mask: bool = False) -> None:
    """Require a tensor of floats, or of booleans for a mask, on the device of ``frames``."""
    if not isinstance(table, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(table).__name__}")
    if is_mask and table.dtype != torch.bool:
        raise TypeError(f"{name} must hold booleans, not {table.dtype}")
    if not is_mask and not table.is_floating_point():
        raise TypeError(f"{name} must hold floating-point log potentials, not {table.dtype}")
    if table.device != frames.device:
        raise ValueError(f"{name} is on the device {table.device}, but frames is on {frames.device}")


def _check_shape(name: str, table: Tensor, axes: str, shape: Sequence[int]) -> None:
    if tuple(table.shape) != tuple(shape):
        raise ValueError(f"{name} must have shape [{axes}] = {list(shape)}, not {list(table.shape)}")


def _checked_lengths(lengths: Tensor, frame_count: int, largest: Tensor) -> Tensor:
    """Return a copy of ``lengths``, if they are in range and the ``largest`` value of each table is below +inf.

    ``largest`` has a value for each table, in the order of ``_BAD_VALUES``. A failed check raises a ``ValueError``.
    The kernels take their lengths from here, so that a compiler can neither drop the check nor put it off.
    """
    inside = lengths.clamp(0, frame_count)
    verdicts = torch.cat(((largest < torch.inf).flatten(), (inside == lengths).flatten()))
    if verdicts.all():  # a GPU is waited for only here
        return inside
    if not torch.equal(inside, lengths):
        raise ValueError(f"lengths must lie in 0..{frame_count}")
    first_bad = verdicts.tolist().index(False)
    raise ValueError(_BAD_VALUES[first_bad % len(_BAD_VALUES)])  # under `vmap`, each case has a row of tables


def _fake_checked_lengths(lengths: Tensor, *_: Any) -> Tensor:
    return torch.empty_like(lengths)


def _vmap_checked_lengths(
    _: Any, mapped_axes: tuple[int | None, ...], lengths: Tensor, frame_count: int, largest: Tensor
) -> tuple[Tensor, int | None]:
    """Check all the cases of a ``torch.vmap`` at once."""
    lengths_axis, _, largest_axis = mapped_axes
    if largest_axis is not None:
        largest = largest.movedim(largest_axis, 0)
    return torch.ops.melodyhmm.checked_lengths(lengths, frame_count, largest), lengths_axis


define_operator("checked_lengths", _checked_lengths, _fake_checked_lengths)
torch.library.register_vmap("melodyhmm::checked_lengths", _vmap_checked_lengths)
