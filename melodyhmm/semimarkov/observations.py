"""The sequences that a user gives, as one batch."""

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
    frames: Tensor  # [total, ...]: every frame that is neither padding nor wholly missing
    observed: Tensor  # [batch, frames]: where those lie
    lengths: Tensor  # [batch]

    def spread(self, values: Tensor) -> Tensor:
        """``[total, ...]`` values as ``[batch, frames, ...]``, with zeros where nothing was observed."""
        if len(values) == self.observed.numel():
            return values.unflatten(0, self.observed.shape) if len(values) else self._zeros(values)
        return self._zeros(values).index_put((self.observed,), values)

    def gather(self, table: Tensor) -> Tensor:
        """The inverse of ``spread``."""
        return table.flatten(0, 1) if len(self.frames) == self.observed.numel() else table[self.observed]

    def _zeros(self, values: Tensor) -> Tensor:
        return values.new_zeros(*self.observed.shape, *values.shape[1:])


def read_batch(observations: Observations, lengths: Lengths, device: torch.device, floats: torch.dtype) -> PaddedBatch:
    """NaN, or a NumPy mask, marks a missing value. Python's own floats are read as ``floats``."""
    if isinstance(observations, list | tuple):
        if lengths is not None or not observations:
            raise ValueError("a list of sequences must not be empty, and takes no lengths")
        frames, lengths = _joined([as_tensor(sequence, floats) for sequence in observations], device)
        inside = (
            torch.arange(max(lengths), device=device) < _counts(lengths, len(lengths), max(lengths), device)[:, None]
        )
    else:
        padded = as_tensor(observations, floats).to(device)
        if padded.dim() < 2:
            raise ValueError("observations must have shape [batch, frames, ...]; put a single sequence in a list")
        batch, longest = padded.shape[:2]
        counts = _counts([longest] * batch if lengths is None else lengths, batch, longest, device)
        inside = torch.arange(longest, device=device) < counts[:, None]
        frames = padded[inside]
    if frames.isinf().any():
        raise ValueError("observations must be finite, or NaN where they are missing")
    seen = ~frames.isnan()[..., None].flatten(1).all(1)
    return PaddedBatch(frames[seen], inside.masked_scatter(inside, seen), inside.sum(1))


def as_sequences(observations: Observations, lengths: Lengths, features: int | None) -> tuple[Observations, Lengths]:
    """Read a ``[frames, features]`` array as hmmlearn does: one sequence, or several end to end with ``lengths``.

    If ``features`` is unknown, such an array may also be a batch of sequences of numbers, and is then left as it is.
    """
    if not isinstance(observations, Tensor | np.ndarray) or observations.ndim != 2 or not len(observations):
        return observations, lengths
    rows, columns = observations.shape
    counts = as_tensor([rows] if lengths is None else lengths).flatten()
    if features not in (None, columns) or counts.sum() != rows or (lengths is not None and len(counts) == rows):
        return observations, lengths
    if features is None and lengths is None and columns > 1:
        if rows > columns:
            warnings.warn(
                f"an array of shape {(rows, columns)} is read as {rows} sequences of {columns} numbers; "
                f"pass [x] for one sequence with {columns} features, or list(x) for so many sequences",
                stacklevel=4,
            )
        return observations, lengths
    frames, ends = (
        observations[:, 0] if columns == 1 else observations,
        whole_numbers(counts, "lengths", 0, rows).cumsum(0),
    )
    return [frames[first:last] for first, last in pairwise([0, *ends.tolist()])], None


def as_batch(observations: Observations, lengths: Lengths) -> PaddedBatch:
    """On the data's own device."""
    observations, lengths = as_sequences(observations, lengths, None)
    first = observations[0] if isinstance(observations, list | tuple) and observations else observations
    device = first.device if isinstance(first, Tensor) else torch.device("cpu")
    return read_batch(observations, lengths, device, torch.get_default_dtype())


def whole_numbers(values: Tensor, name: str, lowest: int, highest: int) -> Tensor:
    """``values`` as int64, if they are whole numbers in that range."""
    whole = values.long()
    if values.is_floating_point() and (whole != values).any():
        raise ValueError(f"{name} must be integers")
    if ((whole < lowest) | (whole > highest)).any():
        raise ValueError(f"{name} must lie in {lowest}..{highest}")
    return whole


def _joined(sequences: list[Tensor], device: torch.device) -> tuple[Tensor, list[int]]:
    if not all(sequence.dim() for sequence in sequences):
        raise ValueError("observations must be a list of sequences; put a single sequence in a list")
    filled = [sequence for sequence in sequences if len(sequence)] or sequences[:1]
    if len(shapes := {tuple(sequence.shape[1:]) for sequence in filled}) > 1:
        raise ValueError(f"the sequences' frames must have one shape, not {sorted(shapes)}")
    dtype = reduce(torch.promote_types, (sequence.dtype for sequence in filled))
    return torch.cat([sequence.to(device, dtype) for sequence in filled]), [len(sequence) for sequence in sequences]


def _counts(lengths: Values, batch: int, longest: int, device: torch.device) -> Tensor:
    counts = as_tensor(lengths).to(device)
    if counts.shape != (batch,):
        raise ValueError(f"lengths must be {batch} numbers from 0 to {longest}")
    return whole_numbers(counts, "lengths", 0, longest)
