"""A model as a safetensors file, which names only built-in distributions, and so runs no code when it is read.

The file holds the state dict, and each class's arguments: the settings, and the shapes of the tables. A class
gives each argument back as an attribute of that name, or of that name after an underscore.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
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
_DURATIONS = (GaussianDurations, LogNormalDurations, LogStudentDurations, PoissonDurations, NegativeBinomialDurations)
_EMISSIONS = (
    CategoricalEmissions,
    GaussianEmissions,
    FullGaussianEmissions,
    GaussianMixtureEmissions,
    PoissonEmissions,
)
_DISTRIBUTIONS = {distribution.__name__: distribution for distribution in (*_DURATIONS, TabularDurations, *_EMISSIONS)}


def save(model: nn.Module, kind: type, path: PathLike) -> None:
    tensors = {name: tensor.detach().cpu() for name, tensor in model.state_dict().items()}
    halved = [name for name, tensor in tensors.items() if tensor.dtype == torch.bfloat16]  # NumPy has no such type
    state = {name: (tensor.float() if name in halved else tensor).numpy() for name, tensor in tensors.items()}
    frozen = [name for name, parameter in model.named_parameters() if not parameter.requires_grad]
    details = {"arguments": _arguments(model, kind), "frozen": frozen} | ({"bfloat16": halved} if halved else {})
    write_stored(path, kind.__name__, Stored(details, state))


def load(build: Callable[..., Model], kind: type, path: PathLike, own_parts: dict[str, nn.Module | None]) -> Model:
    details, arrays = read_stored(path, kind.__name__)

    def value_of(name: str, described: dict[str, Any]) -> Any:
        if "value" in described:
            return described["value"]
        if "shape" in described:  # the state dict has the values
            if torch.Size(described["shape"]).numel() > sum(array.size for array in arrays.values()):
                raise ValueError(f"{name} is larger than the file")
            ones = torch.ones(described["shape"])
            return ones.tril().triu() if name == "covariance" else ones
        if own_parts.get(name) is not None:
            return own_parts[name]
        if "arguments" not in described:
            raise FileError(path, f"its {name} are your own {described['law']}; give such an object as {name}=")
        return _DISTRIBUTIONS[described["law"]](**values_of(described["arguments"]))

    def values_of(arguments: dict[str, Any]) -> dict[str, Any]:
        return {name: value_of(name, described) for name, described in arguments.items()}

    with reporting_damage(path):
        model = build(**values_of(details["arguments"]))
        state = {name: torch.from_numpy(array) for name, array in arrays.items()}
        model.load_state_dict(
            state | {name: state[name].bfloat16() for name in details.get("bfloat16", ())}, assign=True
        )
        for name in details["frozen"]:
            model.get_parameter(name).requires_grad_(False)
    return model


def _arguments(module: nn.Module, kind: type) -> dict[str, Any]:
    names = inspect.signature(kind).parameters
    return {name: _describe(getattr(module, name if hasattr(module, name) else f"_{name}")) for name in names}


def _describe(value: Any) -> dict[str, Any]:
    if isinstance(value, Tensor):
        return {"shape": list(value.shape)}
    if not isinstance(value, nn.Module):
        return {"value": value.item() if hasattr(value, "item") else value}
    distribution = type(value)
    return {"law": distribution.__name__} | (
        {"arguments": _arguments(value, distribution)}
        if _DISTRIBUTIONS.get(distribution.__name__) is distribution
        else {}
    )
