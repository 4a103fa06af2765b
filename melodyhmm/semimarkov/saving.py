"""Save a model as a safetensors file that names only built-in distributions, and so runs no code when it is read.

The file holds the state dict, and a description of each argument of the model's constructor:

- ``{"value": ...}`` is a setting.
- ``{"shape": [...]}`` is a table, whose values the state dict has.
- ``{"law": name, "arguments": {...}}`` is a built-in distribution, with its own arguments described in the same way.
- ``{"law": name}`` is a module of the user's own, of which ``load`` must be given an object.

A class gives each argument back as an attribute of that name, or of that name after an underscore.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored, read_stored, reporting_damage, write_stored
from melodyhmm.semimarkov.durations.counting import NegativeBinomialDurations, PoissonDurations
from melodyhmm.semimarkov.durations.location_scale import GaussianDurations, LogNormalDurations, LogStudentDurations
from melodyhmm.semimarkov.durations.tabular import TabularDurations
from melodyhmm.semimarkov.emissions.categorical import CategoricalEmissions
from melodyhmm.semimarkov.emissions.full_gaussian import FullGaussianEmissions
from melodyhmm.semimarkov.emissions.gaussian import GaussianEmissions
from melodyhmm.semimarkov.emissions.mixture import GaussianMixtureEmissions
from melodyhmm.semimarkov.emissions.poisson import PoissonEmissions

Model = TypeVar("Model", bound=nn.Module)
Description = dict[str, Any]

_BUILT_IN = (
    GaussianDurations,
    LogNormalDurations,
    LogStudentDurations,
    PoissonDurations,
    NegativeBinomialDurations,
    TabularDurations,
    CategoricalEmissions,
    GaussianEmissions,
    FullGaussianEmissions,
    GaussianMixtureEmissions,
    PoissonEmissions,
)
_DISTRIBUTIONS = {distribution.__name__: distribution for distribution in _BUILT_IN}


def save(model: nn.Module, kind: type, path: PathLike) -> None:
    """Write a model, which is an instance of the public class ``kind`` or of a subclass, to a file."""
    arrays: dict[str, NDArray] = {}
    in_bfloat16: list[str] = []
    for name, tensor in model.state_dict().items():
        if tensor.dtype == torch.bfloat16:  # NumPy has no such type
            in_bfloat16.append(name)
            tensor = tensor.float()
        arrays[name] = tensor.detach().cpu().numpy()

    frozen = [name for name, parameter in model.named_parameters() if not parameter.requires_grad]
    details: dict[str, Any] = {"arguments": _describe_arguments(model, kind), "frozen": frozen}
    if in_bfloat16:
        details["bfloat16"] = in_bfloat16
    write_stored(path, kind.__name__, Stored(details, arrays))


def load(build: Callable[..., Model], kind: type, path: PathLike, own_parts: dict[str, nn.Module | None]) -> Model:
    """Read a model that ``save`` wrote.

    Args:
        build: The constructor to call, which is ``kind`` or a subclass.
        kind: The public class that the file must hold.
        path: The file.
        own_parts: The user's own modules, by the name of the constructor's argument. They are filled from the file.
    """
    details, arrays = read_stored(path, kind.__name__)
    for name, part in own_parts.items():
        if part is not None:
            _require_fit(name, part, arrays, path)
    with reporting_damage(path):
        stored_values = sum(array.size for array in arrays.values())
        model = build(**_build_arguments(details["arguments"], own_parts, stored_values, path))

        state = {name: torch.from_numpy(array) for name, array in arrays.items()}
        for name in details.get("bfloat16", ()):
            state[name] = state[name].bfloat16()
        model.load_state_dict(state, assign=True)
        for name in details["frozen"]:
            model.get_parameter(name).requires_grad_(False)
    return model


def _require_fit(name: str, part: nn.Module, arrays: dict[str, NDArray], path: PathLike) -> None:
    """Refuse a module of the user's own whose tensors are not those in the file, which would seem to be damaged."""
    if not isinstance(part, nn.Module):
        raise FileError(path, f"{name}= must be an instance of a torch.nn.Module, not {part!r}")
    prefix = f"{name}."
    stored = {key.removeprefix(prefix) for key in arrays if key.startswith(prefix)}
    given = part.state_dict()
    for key in sorted(stored | given.keys()):
        if key not in stored or key not in given:
            raise FileError(path, f"the {name}= that was given is not like the saved one: only one of them has {key}")
        # A lazy module has no shapes until it is loaded.
        if not nn.parameter.is_lazy(given[key]) and given[key].shape != arrays[prefix + key].shape:
            shapes = f"{list(given[key].shape)}, and not {list(arrays[prefix + key].shape)}"
            raise FileError(path, f"the {name}= that was given is not like the saved one: its {key} is {shapes}")


def _describe_arguments(module: nn.Module, kind: type) -> dict[str, Description]:
    """Describe each argument with which the constructor of ``kind`` would build a module like this one."""
    descriptions = {}
    for name in inspect.signature(kind).parameters:
        attribute = name if hasattr(module, name) else f"_{name}"
        descriptions[name] = _describe(getattr(module, attribute))
    return descriptions


def _describe(value: Any) -> Description:
    """Describe one argument, in one of the four forms that head this module."""
    if isinstance(value, Tensor):
        return {"shape": list(value.shape)}
    if not isinstance(value, nn.Module):
        is_numpy_number = hasattr(value, "item")
        return {"value": value.item() if is_numpy_number else value}
    kind = type(value)
    if kind in _BUILT_IN:
        return {"law": kind.__name__, "arguments": _describe_arguments(value, kind)}
    return {"law": kind.__name__}


def _build_arguments(
    descriptions: dict[str, Description], own_parts: dict[str, nn.Module | None], stored_values: int, path: PathLike
) -> dict[str, Any]:
    """Make a constructor's arguments from their descriptions, with placeholders for the tables.

    Args:
        descriptions: What ``_describe_arguments`` wrote, by the name of the argument.
        own_parts: The user's own modules, by the same names. One that is given replaces the described distribution.
        stored_values: How many numbers the file holds in all, which bounds the size of a table.
        path: The file, for an error message.
    """
    arguments = {}
    for name, description in descriptions.items():
        if "value" in description:
            arguments[name] = description["value"]
        elif "shape" in description:
            arguments[name] = _stand_in(name, description["shape"], stored_values)
        elif own_parts.get(name) is not None:
            arguments[name] = own_parts[name]
        elif "arguments" in description:
            distribution = _DISTRIBUTIONS[description["law"]]
            arguments[name] = distribution(**_build_arguments(description["arguments"], own_parts, stored_values, path))
        else:
            raise FileError(path, f"its {name} are your own {description['law']}; give such an object as {name}=")
    return arguments


def _stand_in(name: str, shape: list[int], stored_values: int) -> Tensor:
    """Make a placeholder for a table, until the state dict is loaded: ones, or identity matrices for a covariance.

    A damaged shape must not use up the memory, so a table may have no more values than the file.
    """
    if torch.Size(shape).numel() > stored_values:
        raise ValueError(f"{name} is larger than the file")
    ones = torch.ones(shape)
    return ones.tril().triu() if name == "covariance" else ones
