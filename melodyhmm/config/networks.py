"""From the key ``network`` to the maker of the user's own network.

A *maker* is called as ``maker(inputs=columns, outputs=columns)``, and returns a new torch module. A config never builds
the module itself, because only the trainer knows those numbers, and it trains several networks.
"""

import inspect
import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any

from omegaconf import DictConfig, open_dict

from melodyhmm.config.building import build_arguments, make_importable
from melodyhmm.config.idle_keys import warn_idle
from melodyhmm.config.keys import value
from melodyhmm.errors import InputError, printable

_HOW_TO_NAME = "name its class, as in network._target_=my_module.MyNetwork"


def network_of(config: DictConfig) -> Callable[..., Any] | None:
    """Return the maker of the user's own network, with the user's arguments, or ``None`` for the package's own.

    The key holds a node with a ``_target_`` and arguments, or only the class's path. Older configs lack it.
    """
    if config.get("network") is None:
        return None
    node = value(config, "network")
    if isinstance(node, str):
        return maker_of(node)
    if not isinstance(node, DictConfig) or "_target_" not in node:
        raise InputError(f"network: {_HOW_TO_NAME}")
    target = node["_target_"]
    if target is None:  # as in one run of a sweep that compares the user's network with ours
        warn_idle([f"network.{name!s}" for name in node if name != "_target_"], "there is no network._target_=")
        return None
    return maker_of(target, **build_arguments(config, "network"))


def maker_of(target: Any, /, **arguments: Any) -> Callable[..., Any]:
    """Bind the user's ``arguments`` to a class, a function or the path of one. Refuse one that cannot be a maker."""
    if isinstance(target, str):
        target = _imported(target)
    _require_maker(target)
    try:
        inspect.signature(target).bind(inputs=1, outputs=1, **arguments)
    except TypeError as error:
        raise InputError(f"network: it must take inputs=, outputs= and your own arguments: {error}") from None
    except ValueError:  # a compiled function may have no signature to check
        pass
    return partial(target, **arguments)


def set_network(config: DictConfig, maker: Any) -> None:
    """Make a Python caller's own ``maker`` the ``_target_`` of a config's ``network``, beside any arguments there."""
    _require_maker(maker)
    node = config.get("network")
    arguments = dict(node) if isinstance(node, DictConfig) else {}
    # The wrapper keeps OmegaConf from taking a dataclass for a schema.
    with_target = arguments | {"_target_": partial(maker)}
    with open_dict(config):
        config["network"] = DictConfig(with_target, flags={"allow_objects": True})


def _require_maker(target: Any) -> None:
    """Refuse what cannot be called, and a module that is already made, whose call would run it."""
    is_instance = hasattr(target, "state_dict") and not isinstance(target, type)
    if is_instance or not callable(target):
        kind = type(target).__name__
        raise InputError(f"network: give a class or a function that makes the module, and not an instance of {kind}")


def _imported(path: str) -> Any:
    """Import the class or the function at a dotted path."""
    make_importable(path)
    try:
        return pkgutil.resolve_name(path)
    except Exception as error:  # the user's module may raise anything
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(printable(f"network: cannot import {path}: {reason}")) from None
