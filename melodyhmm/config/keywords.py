"""From the keywords of a Python call to a config."""

import copy
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig, OmegaConf, open_dict

from melodyhmm.config.composing import compose, sweep_of
from melodyhmm.config.defaults import complete, is_optional
from melodyhmm.config.idle_keys import warn_idle, warn_of_idle_keys
from melodyhmm.config.keys import NULLABLE_KEYS, as_override, escaped
from melodyhmm.config.networks import set_network
from melodyhmm.errors import InputError
from melodyhmm.io.globs import Globs

if TYPE_CHECKING:
    from melodyhmm.features.analyser import Tracker

_COMMAND_LINE_ONLY = ("format", "output", "overwrite", "clips_to", "run_dir")


class _Default:
    def __repr__(self) -> str:
        return "DEFAULT"


# The value of a keyword that was left out. `None` cannot stand for that, since `index=None` or `bpm=None` means null.
DEFAULT: Any = _Default()


def given_keywords(**keywords: Any) -> dict[str, Any]:
    """Keep the keywords that the caller gave, and drop those that were left at ``DEFAULT``."""
    return {key: given for key, given in keywords.items() if given is not DEFAULT}


def configure(command: str, settings: dict[str, Any], warn: bool = True) -> tuple[DictConfig, "Tracker | None"]:
    """Compose the config of a ``command`` from the keywords of a Python call.

    Args:
        command: the command whose config is wanted, such as ``"search"``.
        settings: the keywords. ``None`` is ``null`` for every key that can be null. For any other, such as ``model``,
            it asks for the default.
        warn: whether to warn of each key that does nothing in that config.

    Returns:
        The config; and the caller's own tracker if ``tracker`` was an object, which a config cannot hold.
    """
    for key in _COMMAND_LINE_ONLY:
        if key in settings:
            raise InputError(f"{key} belongs to the command line; in Python, use the result that is returned")
    _refuse_sweep(command, settings)
    # `index=None` is common and always null, so it goes in at once and spares a second composing.
    nones = [key for key, given in settings.items() if given is None and key != "index"]
    chosen = {key: given for key, given in settings.items() if key not in nones}
    # An override is text, so it cannot hold a tracker, a network's class or a list of patterns.
    tracker = chosen.pop("tracker") if hasattr(chosen.get("tracker"), "track") else None
    network = None if isinstance(chosen.get("network", ""), str) else chosen.pop("network")
    glob_lists = {key: chosen.pop(key) for key in Globs._fields if not isinstance(chosen.get(key, ""), str)}

    overrides = [as_override(key, given) for key, given in chosen.items()]
    config = compose(command, overrides)
    nulls = [f"{key}=null" for key in nones if _takes_null(command, config, key)]
    if nulls:
        config = compose(command, overrides + nulls)
    _set_globs(config, glob_lists)
    if network is not None:
        if "network" not in config.keys():  # noqa: SIM118
            warn_idle(["network"], f"{command} has no such key")
        set_network(config, network)
    if warn:
        warn_of_idle_keys(command, [config], chosen)
    return config, tracker


def _refuse_sweep(command: str, settings: dict[str, Any]) -> None:
    """Refuse an experiment that is a sweep, unless the call gives each swept key a value. One call is one run."""
    experiment = settings.get("experiment")
    if experiment is None:
        return
    for key in sweep_of(command, experiment):
        if key not in settings:
            raise InputError(f"experiment={experiment} is a sweep; in Python, call once for each value of {key}=")


def _set_globs(config: DictConfig, glob_lists: dict[str, Any]) -> None:
    """Check the lists that were given as ``include`` or ``exclude``, and put them into the config."""
    checked = Globs.of(**glob_lists)._asdict()
    with open_dict(config):
        for key in glob_lists:
            config[key] = [escaped(glob) for glob in checked[key]]


def _takes_null(command: str, config: DictConfig, key: str) -> bool:
    """Decide whether a keyword that is ``None`` must be set to null in the config, or else left at its default.

    This warns of a top-level key that does not exist, and of a dotted key that cannot be null.
    """
    parent, _, name = key.rpartition(".")
    if not parent:
        if key not in config.keys() and key != "experiment":  # noqa: SIM118
            warn_idle([key], f"{command} has no such key")
        return key in NULLABLE_KEYS and OmegaConf.select(config, key) is not None
    completed = complete(copy.deepcopy(config))
    node = OmegaConf.select(completed, parent)
    if not isinstance(node, DictConfig) or not is_optional(node.get("_target_", ""), name):
        warn_idle([key], "it is not a key that can be null")
        return False
    return True
