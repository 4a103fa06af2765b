"""Hydra's part: overrides to a config, and a config to objects. Nothing below this module knows Hydra."""

import copy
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
from omegaconf import DictConfig, ListConfig, OmegaConf, open_dict
from omegaconf.errors import InterpolationKeyError, OmegaConfBaseException

from melodyhmm.config_files import CONFIG_FOLDER
from melodyhmm.defaults import GROUPS, complete, is_optional
from melodyhmm.errors import InputError, printable, suggestion
from melodyhmm.idle_keys import warn_idle, warn_of_idle_keys
from melodyhmm.io.globs import Globs
from melodyhmm.moved import current_path, renamed_arguments

_RERANKER_KEYS = tuple(f"model.{kind}{name}.coefficients" for kind in ("", "audio.") for name in ("reranker", "judge"))
_NULLABLE_KEYS = frozenset(
    ("query_track", "include", "exclude", "labels", "tier", "background", "output", "clips_to", "index", "run_dir")
) | {"marks", "model.weights", "executor.address", *_RERANKER_KEYS}
# Taken as typed, where Hydra's grammar would refuse them or change them.
TEXT_KEYS = _NULLABLE_KEYS | {"query", "collection", "clips", "examples", "classifier", "set", "queries", "host"}
TEXT_KEYS |= {"baseline", "run"}
_NULLABLE_NUMBERS = ("bpm", "query_start", "query_end", "false_discovery_rate", "shortest", "longest", "workers")
_COMMAND_LINE_ONLY = ("format", "output", "overwrite", "clips_to", "run_dir")
_composing = threading.Lock()


def escaped(text: str) -> str:
    """``text`` as a config value in which ``${`` is no interpolation."""
    return re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + r"\${", text)


def quoted(text: str) -> str:
    """``text`` as the value of an override that comes out unchanged."""
    return QuotedString(escaped(text), Quote.single).with_quotes()


def as_override(key: str, value: object) -> str:
    """A Python value, or the text after ``key=`` on the command line, in Hydra's grammar."""
    is_null = isinstance(value, str) and value in ("null", "None") and (key in _NULLABLE_KEYS or key not in TEXT_KEYS)
    if value is None or is_null:
        return f"{key}=null"
    return f"{key}={quoted(os.fspath(value)) if key in TEXT_KEYS and isinstance(value, str | os.PathLike) else value}"


def configure(command: str, settings: dict[str, Any], warn: bool = True) -> tuple[DictConfig, Any]:
    """Give the config for a Python call's keywords, and the caller's own tracker if one is among them.

    ``None`` is ``null`` for every key that can be null. For any other, such as ``model``, it asks for the default.
    """
    for key in _COMMAND_LINE_ONLY:
        if key in settings:
            raise InputError(f"{key} belongs to the command line; in Python, use the result that is returned")
    # `index=None` is common and always null, so it goes in at once and spares a second composing.
    chosen = {key: given for key, given in settings.items() if given is not None or key == "index"}
    tracker = chosen.pop("tracker") if hasattr(chosen.get("tracker"), "track") else None
    lists = {key: chosen.pop(key) for key in Globs._fields if not isinstance(chosen.get(key, ""), str)}
    overrides = [as_override(key, given) for key, given in chosen.items()]
    config = compose(command, overrides)
    nones = [key for key, given in settings.items() if given is None and key != "index"]
    if nulls := [f"{key}=null" for key in nones if _takes_null(command, config, key)]:
        config = compose(command, overrides + nulls)
    for key, globs in lists.items():
        with open_dict(config):
            config[key] = [escaped(glob) for glob in getattr(Globs.of(**{key: globs}), key)]
    if warn:
        warn_of_idle_keys(command, [config], chosen)
    return config, tracker


def _takes_null(command: str, config: DictConfig, key: str) -> bool:
    """Say whether ``None`` for a key must be passed on as null. A key that has no use for either gets a warning."""
    parent, _, name = key.rpartition(".")
    if not parent:
        if key not in config.keys() and key != "experiment":  # noqa: SIM118
            warn_idle([key], f"{command} has no such key")
        can_be_null = key in _NULLABLE_KEYS or key in _NULLABLE_NUMBERS
        return can_be_null and OmegaConf.select(config, key) is not None
    node = OmegaConf.select(complete(copy.deepcopy(config)), parent)
    if not isinstance(node, DictConfig) or not is_optional(node.get("_target_", ""), name):
        warn_idle([key], "it is not a key that can be null")
        return False
    return True


def globs_of(config: DictConfig) -> Globs:
    given = (config.get(key) for key in Globs._fields)
    return Globs.of(*(list(globs) if isinstance(globs, ListConfig) else globs for globs in given))


def compose(command: str, overrides: Sequence[str], config_dir: str | None = None) -> DictConfig:
    """The config of ``command``. Any mistake in ``overrides`` is an ``InputError``."""
    return compose_with_overrides(command, overrides, config_dir)[0]


def compose_with_overrides(
    command: str, overrides: Sequence[str], config_dir: str | None = None
) -> tuple[DictConfig, list[str]]:
    """The config, and the overrides as Hydra needs them: with ``++`` before dotted keys, if YAML lacks one."""
    search_path = [f"hydra.searchpath=[{quoted('file://' + config_dir)}]"] if config_dir else []
    try:
        try:
            return _compose(command, [*search_path, *overrides]), list(overrides)
        except HydraException as error:
            if not str(error).startswith("Could not override"):
                raise
        forced = _with_class_settings(command, overrides, search_path)
        return _compose(command, [*search_path, *forced]), forced
    except InputError:
        raise
    except (HydraException, OmegaConfBaseException, ImportError, ValueError) as error:
        raise InputError(_explain(error)) from None


def _with_class_settings(command: str, overrides: Sequence[str], search_path: list[str]) -> list[str]:
    """Each key must be in the config, or be a setting of one of its classes."""
    groups = {path.name for path in CONFIG_FOLDER.iterdir() if path.is_dir()}
    keys = [override.partition("=")[0] for override in overrides]
    choices = [override for key, override in zip(keys, overrides, strict=True) if key in groups or not _is_plain(key)]
    try:
        config = _compose(command, search_path + choices)
    except HydraException as error:
        if not (group := re.match(r"Could not override '(.*?)'", str(error))):
            raise
        raise InputError(f"{printable(group[1])}: {command} has no such key; see --help") from None
    known = {*_keys(OmegaConf.to_container(complete(config, *GROUPS, "frontend"))), "experiment"}
    for key in keys:
        if _is_plain(key) and key not in known | groups:
            nested = [other for other in sorted(known) if other.endswith(f".{key}")]
            near = nested or difflib.get_close_matches(key.lower(), known, n=1)
            hint = f"did you mean {near[0]}?" if near else "see --help"
            raise InputError(f"{printable(key)}: {command} has no such key; {hint}")
    return ["++" * (_is_plain(key) and "." in key) + override for key, override in zip(keys, overrides, strict=True)]


def _is_plain(key: str) -> bool:
    """Whether a key sets one value of the job, and asks for nothing more of Hydra."""
    return re.fullmatch(r"(?!hydra\.)[\w.]+", key) is not None


def _compose(command: str, overrides: list[str]) -> DictConfig:
    with _composing:
        # The caller may be a Hydra application itself.
        theirs, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
        try:
            with hydra.initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
                return hydra.compose(command, overrides)
        finally:
            GlobalHydra.instance().hydra = theirs


def _explain(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        hint = suggestion(option, error.options or (), bool(error.options))
        return f"{group}: there is no '{printable(option)}'{hint}"
    message = str(error).strip().splitlines()[0]
    if "Config group override must be" in message:
        return "a group such as model= or tracker= cannot be null; leave it out to get its default"
    if "Ambiguous value for argument" in message:
        return f"{message.replace('Ambiguous value for argument', 'several values in')}: add --multirun to sweep them"
    culprit = getattr(error, "override", None)
    return printable(f"cannot read {culprit}: {message}" if culprit else message)


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    """Every dotted key, under its released name too."""
    if not isinstance(node, dict):
        return
    released = {old: node[new] for old, new in renamed_arguments(node.get("_target_", "")).items() if new in node}
    for key, child in (node | released).items():
        yield f"{prefix}{key}"
        yield from _keys(child, f"{prefix}{key}.")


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
        complete(config, key)
        try:
            plain = OmegaConf.to_container(config[key], resolve=True, throw_on_missing=True)
        except InterpolationKeyError:  # a user's config may refer to a setting that another group leaves to its class
            plain = OmegaConf.to_container(
                complete(config, *GROUPS, "frontend")[key], resolve=True, throw_on_missing=True
            )
        node = _with_current_targets(plain)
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
