"""Warn of *idle* keys: those that were given, and that the task cannot use.

Such a key is not refused, because programs pass one set of keys to several tasks, and earlier releases let them.
"""

import json
import logging
from collections.abc import Iterable, Iterator
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from melodyhmm.config_files import CONFIG_FOLDER
from melodyhmm.errors import printable

_TRAINER_KEYS = ("model", "tracker", "frontend", "features", "folds", "seed")  # not every trainer uses these
logger = logging.getLogger(__name__)


def warn_idle(keys: Iterable[str], reason: str) -> None:
    """Log a warning that each of the ``keys`` does nothing, for the ``reason`` given."""
    for key in keys:
        logger.warning("%s= does nothing here: %s", printable(key), reason)


def warn_of_idle_keys(command: str, configs: Iterable[DictConfig], keys: Iterable[str]) -> None:
    """Warn of each of the ``keys``, as they were typed, that has no use in any of a command's ``configs``."""
    plain = [cast(dict[str, Any], OmegaConf.to_container(config)) for config in configs]
    for key in keys:
        reasons = [_why_idle(command, config, key) for config in plain]
        if all(reasons):
            warn_idle([key], str(reasons[0]))


def changed_keys(command: str, config: DictConfig, keys: Iterable[str]) -> Iterator[str]:
    """Return those of a command's own ``keys`` that do not have their default values."""
    defaults = _own_config(command)
    return (key for key in keys if key in config and config[key] != defaults[key])


def _own_config(command: str) -> dict[str, Any]:
    """Load a command's default keys from ``shared.yaml`` and its own YAML file, without composing any group."""
    files = (CONFIG_FOLDER / f"{name}.yaml" for name in ("shared", command))
    return cast(dict[str, Any], OmegaConf.to_container(OmegaConf.merge(*map(OmegaConf.load, files))))


def _why_idle(command: str, config: dict[str, Any], key: str) -> str | None:
    """Return the reason why a key does nothing in one config, or ``None`` if it may do something."""
    group, _, setting = key.lstrip("+~").partition(".")
    # A top-level key that was added with `+`, and is not a config group, is idle unless something reads it.
    if key.startswith("+") and not setting and not (CONFIG_FOLDER / group.partition("@")[0]).is_dir():
        is_known = group in _own_config(command) or _refers_to(config, group) or group.startswith("hydra")
        return None if is_known or isinstance(config.get(group), dict) else f"{command} has no such key"
    if command in ("discover", "relate"):
        if group in ("model", "frontend", "features") and not setting.startswith("tracker"):
            return f"{command} compares the notes that tracker= hears, with no model"
    elif command in ("transcribe", "measure"):
        is_used = setting.startswith("tracker") or (command, group) == ("transcribe", "frontend")
        if group in ("model", "frontend", "features") and not is_used:
            return f"{command} takes the notes that tracker= hears, with no model"
    elif command == "train" and "trainer" in config:
        # `users` are the parts of the config that will be built, and so could refer to the key.
        users = [config["trainer"], config["model"]] if _refers_to(config["trainer"], "model") else config["trainer"]
        if group in _TRAINER_KEYS and key != "model" and not _refers_to(users, group):
            return "this model's training does not use it"
    elif group in ("frontend", "features") or (command == "index" and group == "tracker"):
        users = [config.get("model"), config.get("trainer")]
        if not _refers_to(users, group):
            return "this model does not use it"
    if key == "threshold" and config.get("false_discovery_rate") is not None:
        return "false_discovery_rate= takes its place"
    if key == "overwrite" and config.get("output") is None:
        return "there is no output="
    return None


def _refers_to(node: Any, key: str) -> bool:
    """Check whether a part of a config interpolates a top-level key, which is the only way for it to get that value."""
    text = json.dumps(node, default=str)
    return any(f"{before}{key}{after}" in text for before in ("${", "${oc.select:") for after in "}.,")
