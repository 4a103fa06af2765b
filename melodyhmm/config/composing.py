"""From overrides, as they are typed, to a config. Each of Hydra's errors becomes one clear sentence."""

import difflib
import re
import threading
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from melodyhmm.config.defaults import GROUPS, complete
from melodyhmm.config.keys import quoted
from melodyhmm.config_files import CONFIG_FOLDER
from melodyhmm.errors import InputError, printable, suggestion
from melodyhmm.moved import renamed_arguments

_composing = threading.Lock()  # Hydra's state is global


def compose(command: str, overrides: Sequence[str], config_dir: str | None = None) -> DictConfig:
    """Return the config of a ``command``. Any mistake in the ``overrides`` is an ``InputError``.

    ``config_dir`` is a folder of the user's own configs, in which groups are looked for too.
    """
    return compose_with_overrides(command, overrides, config_dir)[0]


def compose_with_overrides(
    command: str, overrides: Sequence[str], config_dir: str | None = None
) -> tuple[DictConfig, list[str]]:
    """Return the config as ``compose`` does, and the overrides in the form in which Hydra accepted them.

    A class's setting need not be in any YAML file, and Hydra refuses such a key unless ``++`` stands before it.
    """
    search_path = _search_path(config_dir)
    try:
        try:
            return _hydra_compose(command, [*search_path, *overrides]), list(overrides)
        except HydraException as error:
            if not str(error).startswith("Could not override"):
                raise
        _refuse_unknown_keys(command, overrides, search_path)
        forced = [_forced(override) for override in overrides]
        return _hydra_compose(command, [*search_path, *forced]), forced
    except InputError:
        raise
    except (HydraException, OmegaConfBaseException, ImportError, ValueError) as error:
        raise InputError(_explain(error)) from None


def sweep_of(command: str, experiment: str, config_dir: str | None = None) -> dict[str, str]:
    """Return the keys that an experiment sweeps, each with its values as they would be typed: ``1,3,10``.

    An experiment lists them under ``hydra.sweeper.params``. One that cannot be composed by itself has none, and its
    mistake is left for ``compose`` to explain.
    """
    try:
        config = _hydra_compose(command, [*_search_path(config_dir), f"experiment={experiment}"], with_hydra=True)
        swept = OmegaConf.select(config, "hydra.sweeper.params") or {}
        return {str(key): str(values) for key, values in swept.items()}
    except (HydraException, OmegaConfBaseException, ValueError):
        return {}


def _search_path(config_dir: str | None) -> list[str]:
    """Return the overrides that make Hydra look in a folder of the user's own configs, if there is one."""
    return [f"hydra.searchpath=[{quoted('file://' + config_dir)}]"] if config_dir else []


def _hydra_compose(command: str, overrides: list[str], with_hydra: bool = False) -> DictConfig:
    """Compose with a Hydra of our own, and leave the caller's as it was, since it may be a Hydra application."""
    with _composing:
        state = GlobalHydra.instance()
        theirs = state.hydra
        state.hydra = None
        try:
            with hydra.initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
                return hydra.compose(command, overrides, return_hydra_config=with_hydra)
        finally:
            GlobalHydra.instance().hydra = theirs  # leaving the block may have replaced the instance


def _key_of(override: str) -> str:
    return override.partition("=")[0]


def _is_plain(key: str) -> bool:
    """Check whether a key is a bare name or dotted path, with no ``+``, ``~`` or ``@``, and not under ``hydra.``."""
    return re.fullmatch(r"(?!hydra\.)[\w.]+", key) is not None


def _forced(override: str) -> str:
    """Put ``++`` before a plain dotted key, so that Hydra adds it if no YAML file has it."""
    key = _key_of(override)
    return f"++{override}" if _is_plain(key) and "." in key else override


def _refuse_unknown_keys(command: str, overrides: Sequence[str], search_path: list[str]) -> None:
    """Raise an ``InputError`` for a plain key that is neither in the config nor a setting of one of its classes."""
    groups = {path.name for path in CONFIG_FOLDER.iterdir() if path.is_dir()}
    settings = [each for each in overrides if _is_plain(_key_of(each)) and _key_of(each) not in groups]
    choices = [each for each in overrides if each not in settings]
    try:
        config = _hydra_compose(command, search_path + choices)
    except HydraException as error:
        if refused := re.match(r"Could not override '(.*?)'", str(error)):
            raise InputError(f"{printable(refused[1])}: {command} has no such key; see --help") from None
        raise
    completed = OmegaConf.to_container(complete(config, *GROUPS, "frontend"))
    known = {*_dotted_keys(completed), "experiment"}
    for key in map(_key_of, settings):
        # The user's own network takes whatever arguments its class does.
        is_for_network = key.startswith("network.") and "network" in known
        if key not in known and not is_for_network:
            raise InputError(f"{printable(key)}: {command} has no such key; {_hint(key, known)}")


def _dotted_keys(node: Any, prefix: str = "") -> Iterator[str]:
    """Yield the dotted path of every key in a nested dictionary. A renamed key is listed under its old name too."""
    if not isinstance(node, dict):
        return
    renamed = renamed_arguments(node.get("_target_", ""))
    released = {old: node[new] for old, new in renamed.items() if new in node}
    for key, child in (node | released).items():
        yield f"{prefix}{key}"
        yield from _dotted_keys(child, f"{prefix}{key}.")


def _hint(key: str, known: Collection[str]) -> str:
    """Suggest the key that was meant: one that has the same name further down, or else one that is spelt much alike."""
    nested = [other for other in sorted(known) if other.endswith(f".{key}")]
    near = nested or difflib.get_close_matches(key.lower(), known, n=1)
    return f"did you mean {near[0]}?" if near else "see --help"


def _explain(error: Exception) -> str:
    """Explain in one line what an error of Hydra's means to the user who typed the keys."""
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
