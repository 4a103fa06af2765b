"""A setting's default stands in its class, and a YAML file has only what differs. This puts the two together."""

import dataclasses
import inspect
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf, open_dict

from melodyhmm.moved import current_path, renamed_arguments

# `frontend` is not among them, because a model may ask whether it was given.
GROUPS = ("model", "trainer", "tracker", "features", "executor")
_PLAIN = (bool, int, float, str, type(None))


def complete(config: DictConfig, *groups: str) -> DictConfig:
    """Add each setting that those groups, or all, leave to our classes, and rename released keys. This is in place."""
    with open_dict(config):
        for group in groups or GROUPS:
            _complete(_child(config, group), None)
    return config


def is_optional(target: str, argument: str) -> bool:
    """Say whether a class's argument can be ``None``. One of a user's own class is taken to allow it."""
    if not target.startswith("melodyhmm."):
        return True
    parameters = inspect.signature(hydra.utils.get_object(current_path(target))).parameters
    parameter = parameters.get(renamed_arguments(target).get(argument, argument))
    return parameter is not None and (parameter.default is None or "None" in str(parameter.annotation))


def _child(node: DictConfig, key: Any) -> Any:
    """``None`` for an interpolation, whose value belongs to another place."""
    return None if key not in node.keys() or OmegaConf.is_interpolation(node, key) else node.get(key)  # noqa: SIM118


def _complete(node: Any, default: Any) -> None:
    """``default`` is the object that ``node`` stands in for.

    A node without a ``_target_`` changes only a part of it.
    """
    if not isinstance(node, DictConfig):
        return
    if "_target_" in node:
        defaults = _class_defaults(node._target_)
    elif dataclasses.is_dataclass(default):
        node._target_, defaults = f"{type(default).__module__}.{type(default).__qualname__}", vars(default)
    else:
        defaults = {}
    for old, new in renamed_arguments(node.get("_target_", "")).items():
        if old in node.keys():  # noqa: SIM118
            given, known = node.pop(old), _child(node, new)
            both_are_nodes = isinstance(given, DictConfig) and isinstance(known, DictConfig)
            node[new] = OmegaConf.merge(known, given) if both_are_nodes else given
    for name, setting in defaults.items():
        if name not in node.keys() and (isinstance(setting, _PLAIN) or dataclasses.is_dataclass(setting)):  # noqa: SIM118
            node[name] = setting if isinstance(setting, _PLAIN) else {}
    for key in list(node.keys()):
        _complete(_child(node, key), defaults.get(str(key)))


def _class_defaults(target: str) -> dict[str, Any]:
    if not target.startswith("melodyhmm."):
        return {}
    cls, defaults = hydra.utils.get_object(current_path(target)), {}
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if field.init and field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
        elif field.init and field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return defaults
