"""Users' numbers as parameters, and how fitting may change them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from melodyhmm.semimarkov.logspace import IMPOSSIBLE

Values = Tensor | NDArray | Sequence


def as_tensor(values: Any, floats: torch.dtype | None = None) -> Tensor:
    """Any array, whatever its strides and byte order. Python's own floats become ``floats``, and a masked value NaN."""
    if isinstance(values, Tensor):
        return values
    if np.ma.is_masked(values):
        values = values.astype(values.dtype if values.dtype.kind == "f" else float).filled(np.nan)
    array = np.asarray(values) if hasattr(values, "__array__") or not _holds_tensors(values) else None
    if array is None:
        return torch.stack([as_tensor(row, floats) for row in values])
    if array.dtype.kind not in "biuf":
        raise ValueError(f"numbers are needed, not {array.dtype} values")
    is_wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1  # torch can do next to nothing with those
    tensor = torch.from_numpy(
        np.array(array, np.int64 if is_wide_unsigned else array.dtype.newbyteorder("="), order="C")
    )
    is_python = tensor.is_floating_point() and not hasattr(values, "__array__")
    return tensor.to(floats or torch.get_default_dtype()) if is_python else tensor


def _holds_tensors(values: Any) -> bool:
    return isinstance(values, list | tuple) and any(isinstance(row, Tensor) for row in values[:1])


def as_floats(values: Values, name: str, dims: int) -> Tensor:
    """A finite copy of ``values`` with ``dims`` axes: float64 if it is so already, else torch's default type."""
    tensor = as_tensor(values).detach().clone()
    if tensor.dtype != torch.float64:
        tensor = tensor.to(torch.get_default_dtype())
    if tensor.dim() != dims or tensor.numel() == 0:
        raise ValueError(f"{name} must be a non-empty array with {dims} axes, not one of shape {tuple(tensor.shape)}")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return tensor


def log_of(values: Values, name: str, dims: int, zero_allowed: bool = True) -> Tensor:
    """The logarithm of probabilities or scales that a user gave."""
    tensor = as_floats(values, name, dims)
    if (tensor < 0).any() or not (zero_allowed or tensor.all()):
        raise ValueError(f"{name} must be {'zero or more' if zero_allowed else 'above zero'}")
    return tensor.log()


@torch.no_grad()
def assign(parameter: Tensor, values: Tensor, where: Tensor) -> None:
    """Set a parameter to an estimate ``where`` there was data for one, unless it is frozen."""
    if parameter.requires_grad:
        parameter.copy_(torch.where(where, values.to(parameter.dtype), parameter))


def reestimate(log_probabilities: Tensor, counts: Tensor) -> Tensor:
    """Log relative frequencies along the last axis. A row that was never seen keeps its old values."""
    totals = counts.sum(-1, keepdim=True)
    return torch.where(totals > 0, (counts.clamp(min=0) / totals).log(), log_probabilities)


def floored(table: Tensor, before: Tensor, least: float) -> Tensor:
    """Log probabilities, none below ``least`` over a row's length unless it was lower ``before``."""
    probabilities, floor = table.double().exp(), before.double().softmax(-1).clamp(max=least / table.shape[-1])
    is_low = probabilities < floor
    rest = (1 - (floor * is_low).sum(-1, keepdim=True)) / (probabilities * ~is_low).sum(-1, keepdim=True)
    raised = torch.where(is_low, floor, probabilities * rest).log().to(table.dtype)
    return torch.where(is_low.any(-1, keepdim=True), raised, table)


class LogTables(nn.Module):
    """A module with tables of log probabilities, some of which are impossible.

    An optimiser's weight decay would turn ``-inf`` into NaN. So a parameter is finite, and a mask says what it forbids.
    In a state dict the two are one table again, with ``-inf``.
    """

    def _add_table(self, name: str, table: Tensor) -> None:
        self.register_parameter(name, nn.Parameter(table.nan_to_num(neginf=0.0)))
        self.register_buffer(f"{name}_forbidden", table == IMPOSSIBLE, persistent=False)

    def _table(self, name: str) -> Tensor:
        return getattr(self, name).masked_fill(getattr(self, f"{name}_forbidden"), IMPOSSIBLE)

    @torch.no_grad()
    def _set_table(self, name: str, table: Tensor) -> None:
        """It leaves a frozen one alone."""
        if getattr(self, name).requires_grad:
            getattr(self, name).copy_(table.nan_to_num(neginf=0.0))
            getattr(self, f"{name}_forbidden").copy_(table == IMPOSSIBLE)

    def _reestimate(self, name: str, counts: Tensor) -> None:
        self._set_table(name, reestimate(self._table(name), counts))

    def _table_names(self) -> list[str]:
        parameters = self.named_parameters(recurse=False, remove_duplicate=False)
        return [name for name, _ in parameters if hasattr(self, f"{name}_forbidden")]

    # Despite their underscores, torch documents these two methods as the ones that a subclass overrides.
    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in () if keep_vars else self._table_names():
            destination[prefix + name] = self._table(name).detach()

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *rest: Any, **options: Any) -> None:
        for name in self._table_names():
            table, forbidden = state_dict.get(prefix + name), getattr(self, f"{name}_forbidden")
            if isinstance(table, Tensor) and table.shape == forbidden.shape:
                forbidden.copy_(table == IMPOSSIBLE)
                state_dict[prefix + name] = table.masked_fill(table == IMPOSSIBLE, 0)  # torch's own copy of the dict
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)
