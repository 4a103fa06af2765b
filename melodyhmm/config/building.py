"""From a group of a config, such as ``model``, to the object that it describes.

A *node* is any value in the config's tree. One with a ``_target_`` names a class, and its other keys are the arguments.
"""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import InterpolationKeyError, OmegaConfBaseException

from melodyhmm.config.defaults import GROUPS, complete
from melodyhmm.errors import InputError, printable
from melodyhmm.moved import current_path

_SPECIAL_KEYS = {"_partial_", "_args_", "_convert_", "_recursive_"}  # of Hydra's `instantiate`


def build(config: DictConfig, group: str, tracker: object = None) -> Any:
    """Make the object that ``config[group]`` describes. Any mistake in it is an ``InputError``.

    A caller's own ``tracker`` is given to that object in place of the one that the config names.
    """
    with _as_input_error(group):
        node = _with_current_targets(_resolved(config, group))
        if tracker and isinstance(node, dict):
            node["tracker"] = tracker
        return _instantiate(node)


def build_arguments(config: DictConfig, group: str) -> dict[str, Any]:
    """Make the arguments of the ``_target_`` of ``config[group]``, by their names, without calling it."""
    with _as_input_error(group):
        node = OmegaConf.to_container(config[group], resolve=True, throw_on_missing=True)
        assert isinstance(node, dict)
        names = [name for name in node if name != "_target_" and name not in _SPECIAL_KEYS]
        return {str(name): _instantiate(node[name]) for name in names}


@contextmanager
def _as_input_error(group: str) -> Iterator[None]:
    """Turn what goes wrong in building a group into an ``InputError`` of one line."""
    try:
        yield
    except InputError:
        raise
    except (OmegaConfBaseException, HydraException, ImportError, TypeError, ValueError) as error:
        raise InputError(f"{group}: {printable(str(error).splitlines()[0])}") from None


def _resolved(config: DictConfig, group: str) -> Any:
    """Return a group as plain dictionaries and lists, with its classes' defaults added and no interpolation left."""
    complete(config, group)
    try:
        return OmegaConf.to_container(config[group], resolve=True, throw_on_missing=True)
    except InterpolationKeyError:  # a user's config may refer to a setting that another group leaves to its class
        complete(config, *GROUPS, "frontend")
        return OmegaConf.to_container(config[group], resolve=True, throw_on_missing=True)


def _with_current_targets(node: Any) -> Any:
    """Copy a node, with today's path in place of each ``_target_`` that has moved since it was released."""
    if isinstance(node, list):
        return [_with_current_targets(child) for child in node]
    if not isinstance(node, dict):
        return node
    children = {name: _with_current_targets(child) for name, child in node.items()}
    if "_target_" in node:
        children["_target_"] = current_path(node["_target_"])
    return children


def _instantiate(node: Any) -> Any:
    """Call each ``_target_`` with its arguments, from the inside out. Hydra's own does the nodes with special keys.

    ``hydra.utils.instantiate`` is not used throughout, for two reasons. It fails on a path that has ``${`` in it,
    even an escaped one. And it takes 48 ms for the default model, where this takes 0.3 ms. That would add a fifth to a
    call of ``melodyhmm.search`` on a few indexed recordings.
    """
    if isinstance(node, list):
        return [_instantiate(child) for child in node]
    if not isinstance(node, dict):
        return node
    if node.keys() & _SPECIAL_KEYS:
        return hydra.utils.instantiate(node)
    arguments = {name: _instantiate(child) for name, child in node.items() if name != "_target_"}
    if "_target_" not in node:
        return arguments
    make_importable(node["_target_"])
    return hydra.utils.get_object(node["_target_"])(**arguments)


def make_importable(target: str) -> None:
    """Let Python find a user's ``_target_`` in the working folder, if its module is there and nowhere else.

    An installed command does not look there, as ``python -m`` does. The folder goes last, so that it hides no package,
    and it stays, so that worker processes find the module too.
    """
    module = target.partition(".")[0]
    if module in sys.modules or not module.isidentifier() or importlib.util.find_spec(module):
        return
    folder = str(Path.cwd())
    if PathFinder.find_spec(module, [folder]):
        sys.path.append(folder)
