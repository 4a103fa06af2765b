"""Hydra's part: overrides to a config, and a config to objects. Nothing below this module knows Hydra."""

import difflib
import os
import re
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from melodyhmm.config_files import CONFIG_FOLDER
from melodyhmm.errors import InputError, printable, suggestion
from melodyhmm.moved import current_path

_JUDGE_KEYS = ("model.judge.coefficients", "model.audio.judge.coefficients")
# Taken as typed, where Hydra's grammar would refuse them or change them.
TEXT_KEYS = frozenset(
    (
        "query",
        "query_track",
        "collection",
        "clips",
        "examples",
        "classifier",
        "set",
        "queries",
        "output",
        "clips_to",
        "index",
        "run_dir",
        "host",
    )
) | {"model.weights", "executor.address", *_JUDGE_KEYS}
_NULLABLE_KEYS = frozenset(
    ("query_track", "output", "clips_to", "index", "run_dir", "model.weights", "executor.address", *_JUDGE_KEYS)
)
_composing = threading.Lock()


def escaped(text: str) -> str:
    """``text`` as a config value in which ``${`` is no interpolation."""
    return re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + r"\${", text)


def quoted(text: str) -> str:
    """``text`` as the value of an override that comes out unchanged."""
    return QuotedString(escaped(text), Quote.single).with_quotes()


def as_override(key: str, value: object) -> str:
    """A Python value, or the text after ``key=`` on the command line, in Hydra's grammar."""
    if value is None or (value == "null" and key in _NULLABLE_KEYS):
        return f"{key}=null"
    return f"{key}={quoted(os.fspath(value)) if key in TEXT_KEYS and isinstance(value, str | os.PathLike) else value}"


def compose(command: str, overrides: Sequence[str], config_dir: str | None = None) -> DictConfig:
    """The config of ``command``. Any mistake in ``overrides`` is an ``InputError``."""
    search_path = [f"hydra.searchpath=[{quoted('file://' + config_dir)}]"] if config_dir else []
    try:
        return _compose(command, [*search_path, *overrides])
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        raise InputError(_explain(error, command, overrides, search_path)) from None


def _compose(command: str, overrides: list[str]) -> DictConfig:
    with _composing:
        # The caller may be a Hydra application itself.
        theirs, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
        try:
            with hydra.initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
                return hydra.compose(command, overrides)
        finally:
            GlobalHydra.instance().hydra = theirs


def _explain(error: Exception, command: str, overrides: Sequence[str], search_path: list[str]) -> str:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        hint = suggestion(option, error.options or (), bool(error.options))
        return f"{group}: there is no '{printable(option)}'{hint}"
    message = str(error).strip().splitlines()[0]
    if match := re.match(r"Could not override '(.*?)'", message):
        key = match[1]
        groups = [str(path.relative_to(CONFIG_FOLDER)) for path in CONFIG_FOLDER.rglob("*/") if path.name.isalpha()]
        chosen = [override for override in overrides if override.partition("=")[0] in set(groups) - {key}]
        try:
            keys = {*_keys(OmegaConf.to_container(_compose(command, search_path + chosen))), "experiment"}
        except HydraException:
            keys = {*_keys(OmegaConf.to_container(_compose(command, [])))}
        nested = [other for other in sorted(keys) if other.endswith(f".{key}")]
        near = nested or difflib.get_close_matches(key.lower(), keys, n=1)
        hint = f"did you mean {near[0]}?" if near else "see --help"
        return f"{printable(key)}: {command} has no such key; {hint}"
    if "Ambiguous value for argument" in message:
        return f"{message.replace('Ambiguous value for argument', 'several values in')}: add --multirun to sweep them"
    culprit = getattr(error, "override", None)
    return printable(f"cannot read {culprit}: {message}" if culprit else message)


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else ():
        if not key.startswith("_"):
            yield prefix + key
            yield from _keys(value, f"{prefix}{key}.")


def value(config: DictConfig, key: str) -> Any:
    if OmegaConf.is_missing(config, key):
        raise InputError(f"{key}= is missing; see --help")
    try:
        found = config[key]
    except OmegaConfBaseException as error:
        raise InputError(f"{key}: {str(error).splitlines()[0]}") from None
    if key in TEXT_KEYS and found == "":
        raise InputError(f"{key}= is empty")
    return str(found) if key in TEXT_KEYS and found is not None else found


def build(config: DictConfig, key: str, **replacements: Any) -> Any:
    """The object that ``config[key]`` describes."""
    try:
        node = _with_current_targets(OmegaConf.to_container(config[key], resolve=True, throw_on_missing=True))
        return _build({**node, **replacements} if isinstance(node, dict) else node)
    except InputError:
        raise
    except (OmegaConfBaseException, HydraException, ImportError, TypeError, ValueError) as error:
        raise InputError(f"{key}: {printable(str(error).splitlines()[0])}") from None


def _with_current_targets(node: Any) -> Any:
    if isinstance(node, list):
        return [_with_current_targets(child) for child in node]
    if not isinstance(node, dict):
        return node
    children = {name: _with_current_targets(child) for name, child in node.items()}
    return children | ({"_target_": current_path(node["_target_"])} if "_target_" in node else {})


def _build(node: Any) -> Any:
    """As ``hydra.utils.instantiate``, which reads ``${`` in a path a second time and is far slower."""
    if isinstance(node, list):
        return [_build(child) for child in node]
    if not isinstance(node, dict):
        return node
    if node.keys() & {"_partial_", "_args_", "_convert_", "_recursive_"}:
        return hydra.utils.instantiate(node)
    arguments = {name: _build(child) for name, child in node.items() if name != "_target_"}
    return hydra.utils.get_object(node["_target_"])(**arguments) if "_target_" in node else arguments
