"""Read the sequences that a user gives, in any of the accepted forms, into one batch."""

import warnings
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.semimarkov.parameters import Values, as_tensor

Observations = Tensor | NDArray | Sequence[Values]
Lengths = Values | None


class PaddedBatch(NamedTuple):
    """The observed frames of some sequences, end to end, and their places in a padded batch."""

    frames: Tensor  # [total, ...]: every frame that is neither padding nor wholly missing
    observed: Tensor  # [batch, frames]: true at the places of those frames in the padded batch
    lengths: Tensor  # [batch]

    def spread(self, values: Tensor) -> Tensor:
        """Lay ``[total, ...]`` values out as ``[batch, frames, ...]``, with zeros where nothing was observed."""
        is_all_observed = len(values) == self.observed.numel()
        if is_all_observed and len(values):
            return values.unflatten(0, self.observed.shape)
        zeros = values.new_zeros(*self.observed.shape, *values.shape[1:])
        return zeros if is_all_observed else zeros.index_put((self.observed,), values)

    def gather(self, table: Tensor) -> Tensor:
        """Take the ``[total, ...]`` values of the observed frames from a ``[batch, frames, ...]`` table."""
        is_all_observed = len(self.frames) == self.observed.numel()
        return table.flatten(0, 1) if is_all_observed else table[self.observed]


class JoinedSequences(NamedTuple):
    """The frames of some sequences, end to end, with NaN where a value is missing."""

    frames: Tensor  # [total, ...]
    lengths: Tensor  # [batch]
    width: int  # the frames that the caller's padded tensor had, or else those of the longest sequence


def read_sequences(
    observations: Observations, lengths: Lengths, device: torch.device, floats: torch.dtype
) -> JoinedSequences:
    """Join a user's sequences end to end on a device, and check that they hold no infinity.

    Args:
        observations: A list of ``[frames, ...]`` sequences, or a padded ``[batch, frames, ...]`` array. NaN, or a NumPy
            mask, marks a missing value.
        lengths: ``[batch]``, the frames in each row of a padded array; ``None`` for whole rows, and for a list.
        device: Where the result is to lie.
        floats: The type in which Python's own floats are read. Arrays keep their own type.
    """
    if isinstance(observations, list | tuple):
        if not observations:
            raise ValueError("a list of sequences must not be empty")
        if lengths is not None:
            raise ValueError("a list of sequences takes no lengths, which are for a padded tensor")
        joined = _join_list([as_tensor(sequence, floats) for sequence in observations], device)
    else:
        joined = _join_rows(as_tensor(observations, floats).to(device), lengths)
    if joined.frames.isinf().any():
        raise ValueError("observations must be finite, or NaN where they are missing")
    return joined


def read_batch(observations: Observations, lengths: Lengths, device: torch.device, floats: torch.dtype) -> PaddedBatch:
    """Read sequences as ``read_sequences`` does, and leave out the frames in which every value is missing."""
    joined = read_sequences(observations, lengths, device, floats)
    is_inside = frames_inside(joined.lengths, joined.width)
    is_missing = joined.frames.isnan()[..., None].flatten(1).all(1)
    observed = is_inside.masked_scatter(is_inside, ~is_missing)
    return PaddedBatch(joined.frames[~is_missing], observed, joined.lengths)


def as_batch(observations: Observations, lengths: Lengths) -> PaddedBatch:
    """Read sequences for which there is no model yet, and leave them on their own device."""
    observations, lengths = as_sequences(observations, lengths, None)
    is_filled_list = isinstance(observations, list | tuple) and len(observations) > 0
    first = observations[0] if is_filled_list else observations
    device = first.device if isinstance(first, Tensor) else torch.device("cpu")
    return read_batch(observations, lengths, device, torch.get_default_dtype())


def as_sequences(observations: Observations, lengths: Lengths, features: int | None) -> tuple[Observations, Lengths]:
    """Split a ``[frames, features]`` array as hmmlearn does: into one sequence, or by ``lengths`` into several.

    An array with two axes can also be a padded batch of sequences of single numbers. It is taken for one if ``lengths``
    has an entry for each row, if the number of columns is not ``features``, or if it has several columns and both
    ``lengths`` and ``features`` are ``None``.

    Args:
        observations: The sequences, in any of the accepted forms.
        lengths: The frames in each sequence, if the user gave them.
        features: How many numbers the model expects in a frame, or ``None`` if there is no model yet.

    Returns:
        A list of sequences and ``None`` if the array was split, and otherwise ``observations`` and ``lengths``.
    """
    is_table = isinstance(observations, Tensor | np.ndarray) and observations.ndim == 2 and len(observations) > 0
    if not is_table:
        return observations, lengths
    assert isinstance(observations, Tensor | np.ndarray)
    rows, columns = observations.shape
    counts = as_tensor([rows] if lengths is None else lengths).flatten()
    has_length_for_each_row = lengths is not None and len(counts) == rows
    if has_length_for_each_row or features not in (None, columns):
        return observations, lengths

    if features is None and lengths is None and columns > 1:
        if rows > columns:
            warnings.warn(
                f"an array of shape {(rows, columns)} is read as {rows} sequences of {columns} numbers; "
                f"pass [x] for one sequence with {columns} features, or list(x) for so many sequences",
                stacklevel=4,
            )
        return observations, lengths

    if counts.sum() != rows:
        raise ValueError(
            f"lengths add up to {counts.sum().item()}, but the array has {rows} frames; "
            f"if its rows are padded sequences, lengths must be {rows} numbers"
        )
    frames = observations[:, 0] if columns == 1 else observations
    ends = whole_numbers(counts, "lengths", 0, rows).cumsum(0).tolist()
    return [frames[start:end] for start, end in pairwise([0, *ends])], None


def whole_numbers(values: Tensor, name: str, lowest: int, highest: int) -> Tensor:
    """Return ``values`` as int64, or raise an error with their ``name`` unless they are whole numbers in range."""
    whole = values.long()
    if values.is_floating_point() and (whole != values).any():
        raise ValueError(f"{name} must be integers")
    if ((whole < lowest) | (whole > highest)).any():
        raise ValueError(f"{name} must lie in {lowest}..{highest}")
    return whole


def _join_list(sequences: list[Tensor], device: torch.device) -> JoinedSequences:
    """Join sequences in a type that holds them all. Empty ones do not affect the type or the shape of a frame."""
    if not all(sequence.dim() for sequence in sequences):
        raise ValueError("observations must be a list of sequences; put a single sequence in a list")
    filled = [sequence for sequence in sequences if len(sequence)] or sequences[:1]
    shapes = {tuple(sequence.shape[1:]) for sequence in filled}
    if len(shapes) > 1:
        raise ValueError(f"the sequences' frames must have one shape, not {sorted(shapes)}")
    dtype = reduce(torch.promote_types, (sequence.dtype for sequence in filled))
    frames = torch.cat([sequence.to(device, dtype) for sequence in filled])
    lengths = [len(sequence) for sequence in sequences]
    return JoinedSequences(frames, torch.tensor(lengths, device=device), max(lengths))


def _join_rows(padded: Tensor, lengths: Lengths) -> JoinedSequences:
    """Join the rows of a ``[batch, frames, ...]`` tensor, without their padding."""
    if padded.dim() < 2:
        raise ValueError("observations must have shape [batch, frames, ...]; put a single sequence in a list")
    batch, width = padded.shape[:2]
    counts = as_tensor([width] * batch if lengths is None else lengths).to(padded.device)
    if counts.shape != (batch,):
        raise ValueError(f"lengths must be {batch} numbers from 0 to {width}")
    counts = whole_numbers(counts, "lengths", 0, width)
    return JoinedSequences(padded[frames_inside(counts, width)], counts, width)


def frames_inside(lengths: Tensor, width: int) -> Tensor:
    """Return the ``[batch, width]`` mask of the frames that are not padding."""
    return torch.arange(width, device=lengths.device) < lengths[:, None]
