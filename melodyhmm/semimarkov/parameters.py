"""Turn users' numbers into parameters, and change those in fitting."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from melodyhmm.semimarkov.logspace import IMPOSSIBLE

Values = Tensor | NDArray | Sequence


def as_tensor(values: Any, floats: torch.dtype | None = None) -> Tensor:
    """Turn an array of any strides and byte order, or nested lists, into a tensor. A tensor is returned as it is.

    A masked value becomes NaN. Python's own floats take the type ``floats``, or by default torch's default type.
    """
    if isinstance(values, Tensor):
        return values
    if np.ma.is_masked(values):
        float_type = values.dtype if values.dtype.kind == "f" else float
        values = values.astype(float_type).filled(np.nan)

    has_own_type = hasattr(values, "__array__")
    if not has_own_type and _is_list_of_tensors(values):
        return torch.stack([as_tensor(row, floats) for row in values])
    tensor = _copy_of_array(np.asarray(values))
    if tensor.is_floating_point() and not has_own_type:
        return tensor.to(floats or torch.get_default_dtype())
    return tensor


def _is_list_of_tensors(values: Any) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and isinstance(values[0], Tensor)


def _copy_of_array(array: NDArray) -> Tensor:
    """Copy an array of numbers into a contiguous tensor, in the machine's byte order."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"numbers are needed, not {array.dtype} values")
    is_wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1  # torch can do next to nothing with those
    dtype = np.int64 if is_wide_unsigned else array.dtype.newbyteorder("=")
    return torch.from_numpy(np.array(array, dtype, order="C"))


def as_floats(values: Values, name: str, dims: int) -> Tensor:
    """Copy the argument called ``name``, and check that it is finite, is not empty, and has ``dims`` axes.

    The copy is float64 if ``values`` is, and otherwise has torch's default type.
    """
    tensor = as_tensor(values).detach().clone()
    if tensor.dtype != torch.float64:
        tensor = tensor.to(torch.get_default_dtype())
    if tensor.dim() != dims or tensor.numel() == 0:
        raise ValueError(f"{name} must be a non-empty array with {dims} axes, not one of shape {tuple(tensor.shape)}")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return tensor


def log_of(values: Values, name: str, dims: int, zero_allowed: bool = True) -> Tensor:
    """Check probabilities or scales as ``as_floats`` does, and that none is negative, and take their logarithm."""
    tensor = as_floats(values, name, dims)
    if zero_allowed and (tensor < 0).any():
        raise ValueError(f"{name} must be zero or more")
    if not zero_allowed and (tensor <= 0).any():
        raise ValueError(f"{name} must be above zero")
    return tensor.log()


@torch.no_grad()
def assign(parameter: Tensor, values: Tensor, where: Tensor) -> None:
    """Copy ``values`` into the entries of a parameter at which the mask ``where`` is true.

    Fitting uses this to change only what had data. A frozen parameter (``requires_grad=False``) stays as it is.
    """
    if parameter.requires_grad:
        parameter.copy_(torch.where(where, values.to(parameter.dtype), parameter))


def reestimate(log_probabilities: Tensor, counts: Tensor) -> Tensor:
    """Turn ``counts`` into log relative frequencies on the last axis. An empty row keeps its ``log_probabilities``."""
    totals = counts.sum(-1, keepdim=True)
    frequencies = counts.clamp(min=0) / totals
    return torch.where(totals > 0, frequencies.log(), log_probabilities)


def floored(table: Tensor, before: Tensor, least: float) -> Tensor:
    """Raise the lowest log probabilities in each row of ``table`` to a floor, and lower the rest to make room.

    The floor is the probability ``least``, divided by the row's length. ``before`` is the same table before it was
    re-estimated. An entry that was below the floor there has its old value as its floor, so a zero can stay zero.
    """
    probabilities = table.double().exp()
    floor = before.double().softmax(-1).clamp(max=least / table.shape[-1])
    is_low = probabilities < floor

    room_for_the_rest = 1 - (floor * is_low).sum(-1, keepdim=True)
    shrinking = room_for_the_rest / (probabilities * ~is_low).sum(-1, keepdim=True)
    raised = torch.where(is_low, floor, probabilities * shrinking).log().to(table.dtype)
    return torch.where(is_low.any(-1, keepdim=True), raised, table)


class LogTables(nn.Module):
    """A module with tables of log probabilities, some of which are impossible.

    An optimiser's weight decay would turn ``-inf`` into NaN. So each table is a finite parameter, and a mask that says
    what it forbids. In a state dict the two are one table again, with ``-inf``.
    """

    def _add_table(self, name: str, table: Tensor) -> None:
        """Register ``table`` as the parameter ``name`` and its mask."""
        self.register_parameter(name, nn.Parameter(table.nan_to_num(neginf=0.0)))
        self.register_buffer(f"{name}_forbidden", table == IMPOSSIBLE, persistent=False)

    def _forbidden(self, name: str) -> Tensor:
        """Return the mask of the table ``name``."""
        return getattr(self, f"{name}_forbidden")

    def _table(self, name: str) -> Tensor:
        """Return the table ``name``, with ``-inf`` where it forbids. It is differentiable."""
        return getattr(self, name).masked_fill(self._forbidden(name), IMPOSSIBLE)

    @torch.no_grad()
    def _set_table(self, name: str, table: Tensor) -> None:
        """Replace the values and the mask of the table ``name``, unless its parameter is frozen."""
        parameter = getattr(self, name)
        if parameter.requires_grad:
            parameter.copy_(table.nan_to_num(neginf=0.0))
            self._forbidden(name).copy_(table == IMPOSSIBLE)

    def _reestimate(self, name: str, counts: Tensor) -> None:
        """Set the table ``name`` to the log relative frequencies in ``counts``."""
        self._set_table(name, reestimate(self._table(name), counts))

    def _table_names(self) -> list[str]:
        """List this module's own tables, without those of its parts."""
        parameters = self.named_parameters(recurse=False, remove_duplicate=False)
        return [name for name, _ in parameters if hasattr(self, f"{name}_forbidden")]

    # Despite their underscores, torch documents these two methods as the ones that a subclass overrides.
    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        """Save each table with its ``-inf``, unless the caller asks for the parameters themselves."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if keep_vars:
            return
        for name in self._table_names():
            destination[prefix + name] = self._table(name).detach()

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *rest: Any, **options: Any) -> None:
        """Split each saved table into a mask and finite values. Torch itself reports a missing or misshapen one."""
        for name in self._table_names():
            table = state_dict.get(prefix + name)
            forbidden = self._forbidden(name)
            if isinstance(table, Tensor) and table.shape == forbidden.shape:
                forbidden.copy_(table == IMPOSSIBLE)
                # This dict is torch's own copy, so the caller's stays as it is.
                state_dict[prefix + name] = table.masked_fill(table == IMPOSSIBLE, 0)
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)
