"""A setting's default stands in its class, and a YAML file has only what differs. This puts the two together.

OmegaConf's structured configs would do that, but they take only fields of plain types. They refuse every one of our
models, and the classifier's trainer, whose fields hold trackers and stages that a user may replace with their own.

A *node* is a dictionary in the config's tree, and a *group* is a top-level node such as ``model``. An argument's
*released* name is one that it had in an earlier release, and that users' configs may still have.
"""

import dataclasses
import inspect
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf, open_dict

from melodyhmm.moved import current_path, renamed_arguments

# `frontend` is not among them, because a model may ask whether it was given.
GROUPS = ("model", "trainer", "tracker", "features", "executor")
_PLAIN_TYPES = (bool, int, float, str, type(None))


def complete(config: DictConfig, *groups: str) -> DictConfig:
    """Fill in, in place, the defaults that the classes in these groups declare, and return the config.

    With no ``groups``, all of ``GROUPS`` are completed. Keys that have been renamed are moved to their new names.
    """
    with open_dict(config):
        for group in groups or GROUPS:
            _complete(_child(config, group), None)
    return config


def is_optional(target: str, argument: str) -> bool:
    """Check whether the class at the path ``target`` accepts ``None`` for an argument. A user's own is assumed to."""
    if not target.startswith("melodyhmm."):
        return True
    cls = hydra.utils.get_object(current_path(target))
    name = renamed_arguments(target).get(argument, argument)
    parameter = inspect.signature(cls).parameters.get(name)
    return parameter is not None and (parameter.default is None or "None" in str(parameter.annotation))


def _has(node: DictConfig, key: Any) -> bool:
    """Check whether a node has a key. Unlike ``in``, this is true of ``???`` too, and resolves nothing."""
    return key in node.keys()  # noqa: SIM118


def _child(node: DictConfig, key: Any) -> Any:
    """Return the value of a key, or ``None`` if it is absent or an interpolation, which belongs to another place."""
    if not _has(node, key) or OmegaConf.is_interpolation(node, key):
        return None
    return node.get(key)


def _complete(node: Any, default: Any) -> None:
    """Add the missing settings to a node and to those under it.

    ``default`` is the object that the node stands in for. A node with no ``_target_`` changes only a part of that.
    """
    if not isinstance(node, DictConfig):
        return
    defaults = {}
    if "_target_" in node:
        defaults = _class_defaults(node["_target_"])
    elif dataclasses.is_dataclass(default):
        node["_target_"] = f"{type(default).__module__}.{type(default).__qualname__}"
        defaults = vars(default)
    _rename_released_keys(node)
    for name, setting in defaults.items():
        if _has(node, name):
            continue
        if isinstance(setting, _PLAIN_TYPES):
            node[name] = setting
        elif dataclasses.is_dataclass(setting):
            node[name] = {}  # the loop below fills it
    for key in list(node.keys()):
        _complete(_child(node, key), defaults.get(str(key)))


def _rename_released_keys(node: DictConfig) -> None:
    """Move what a node has under an argument's released name to its name of today."""
    for old, new in renamed_arguments(node.get("_target_", "")).items():
        if _has(node, old):
            given = node.pop(old)
            known = _child(node, new)
            both_are_nodes = isinstance(given, DictConfig) and isinstance(known, DictConfig)
            node[new] = OmegaConf.merge(known, given) if both_are_nodes else given


def _class_defaults(target: str) -> dict[str, Any]:
    """Return the default of each argument of one of our dataclasses. A user's own class is left to itself."""
    if not target.startswith("melodyhmm."):
        return {}
    cls = hydra.utils.get_object(current_path(target))
    if not dataclasses.is_dataclass(cls):
        return {}
    defaults = {}
    for field in dataclasses.fields(cls):
        if field.init and field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
        elif field.init and field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return defaults
