"""The model, the tracker and the plain values with which a task runs: a collection's usual ones, or one call's.

A *plain* key, such as ``top`` or ``bpm``, is a value that one call can change without building a new model. A *group*,
such as ``model`` or ``tracker``, is a key with settings under it, like ``model.shortlist``.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from typing import Any

from omegaconf import DictConfig
from torch import nn

from melodyhmm.config import build, configure, network_of, value
from melodyhmm.config.idle_keys import warn_idle, warn_of_idle_keys
from melodyhmm.errors import InputError
from melodyhmm.features.analyser import Analyser, Tracker
from melodyhmm.io.globs import Globs
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.tasks.search import SearchSettings

_PASSAGE_KEYS = ("query_start", "query_end", "query_track")
_QUERY_KEYS = ("bpm", *_PASSAGE_KEYS)
_SEARCH_KEYS = tuple(field.name for field in fields(SearchSettings))
# The keys that one call can change without building a new model. Users' copies of older configs lack some.
_PLAIN_KEYS = (*_SEARCH_KEYS, *_QUERY_KEYS)
_PLAIN_KEYS_OF = {
    "search": _PLAIN_KEYS,
    "label": _QUERY_KEYS,
    "discover": (),
    "relate": (),
    "transcribe": (),
    "measure": (),
}
_FIXED_KEYS = ("collection", "index", "device", "workers", "executor")  # no call can change these


@dataclass(frozen=True)
class Setup:
    """What a config builds.

    Attributes:
        model: the search model. Its own tracker makes the collection's features.
        tracker: the tracker that hears recorded queries.
        keys: the values of those ``_PLAIN_KEYS`` that the config has.
        config: the config itself.
        network: makes the user's own network, for a saved classifier that was trained with it.
    """

    model: StagedModel
    tracker: Tracker
    keys: dict[str, Any]
    config: DictConfig
    network: Callable[..., nn.Module] | None = None

    def __post_init__(self) -> None:
        if "exact" in self.keys:  # only the config of a search has all of its settings
            self.search_settings()  # a bad one must be refused before any indexing

    @property
    def pitch_tracker(self) -> Tracker:
        """The model's own tracker, unless its features have no pitch."""
        return self.model.tracker if isinstance(self.model.tracker, Tracker) else self.tracker

    @property
    def cuts_queries(self) -> bool:
        """Whether only a passage or a track of each query is wanted."""
        return any(self.keys.get(key) is not None for key in _PASSAGE_KEYS)

    @property
    def grid(self) -> float | None:
        """The semitones between the pitches of ``frontend``, or ``None`` if it leaves them to the task."""
        if "steps_per_octave" not in self.config.frontend:
            return None
        return build(self.config, "frontend").semitones_per_step

    def search_settings(self) -> SearchSettings:
        return SearchSettings(**{key: self.keys[key] for key in _SEARCH_KEYS if key in self.keys})


def build_setup(config: DictConfig, tracker: Tracker | None) -> Setup:
    """Build a config's model and tracker. A caller's own ``tracker`` takes the place of the config's in both."""
    model = build(config, "model", tracker)
    if not isinstance(model, StagedModel):
        raise InputError("model: its _target_ must be a subclass of melodyhmm.Model")
    if not isinstance(model.tracker, Analyser):
        raise InputError("tracker: its _target_ must be a subclass of melodyhmm.Tracker")
    keys = {key: value(config, key) for key in _PLAIN_KEYS if key in config.keys()}  # noqa: SIM118
    return Setup(model, tracker or build(config, "tracker"), keys, config, network_of(config))


class Setups:
    """A collection's usual setup, and the others that its calls have asked for, each of which is built once.

    Args:
        config, tracker: those of the usual setup.
        keywords: those with which the collection was opened. Another setup keeps all that its call does not change.
    """

    def __init__(self, config: DictConfig, tracker: Tracker | None, keywords: dict[str, Any]) -> None:
        self.usual = build_setup(config, tracker)
        self._keywords = keywords
        self._others: dict[Hashable, Setup] = {}

    def for_call(self, command: str, settings: dict[str, Any]) -> tuple[Setup, Globs]:
        """Apply the keywords of one call of ``command`` to the usual setup, and warn of those that have no effect.

        Returns:
            The setup for that call; and its ``include`` and ``exclude`` patterns, which choose among the files.

        Raises:
            InputError: if a keyword is one that only opening the collection can set, such as ``device``.
        """
        settings = self._without_nones(command, settings)
        globs = Globs.of(settings.pop("include", None), settings.pop("exclude", None))
        plain = {key: settings.pop(key) for key in _PLAIN_KEYS if key in settings}
        for key in settings:
            if _group_of(key) in _FIXED_KEYS:
                raise InputError(f"{key} is settled when the collection is opened; give it to Collection()")
        set_keys = [key for key in plain if plain[key] is not None]
        warn_idle([key for key in set_keys if key not in _PLAIN_KEYS_OF[command]], f"{command} has no such key")

        setup = self.usual
        if settings:  # those that are left need another model or tracker
            setup = self._other(settings)
            warn_of_idle_keys(command, [setup.config], settings)
        setup = replace(setup, keys=setup.keys | plain)
        if "threshold" in set_keys and setup.keys.get("false_discovery_rate") is not None:
            warn_idle(["threshold"], "false_discovery_rate= takes its place")
        return setup, globs

    def _without_nones(self, command: str, settings: dict[str, Any]) -> dict[str, Any]:
        """Drop the keywords whose ``None`` means "as the collection has it", and keep those where it means null.

        An unknown keyword that is ``None`` is dropped with a warning.
        """
        known = {*self.usual.config.keys(), *_PLAIN_KEYS, "experiment"}
        unknown = [key for key, given in settings.items() if given is None and "." not in key and key not in known]
        warn_idle(unknown, f"{command} has no such key")
        return {key: given for key, given in settings.items() if given is not None or _can_be_null(key)}

    def _other(self, settings: dict[str, Any]) -> Setup:
        """Return the setup that these settings choose, and build it if no call has asked for it before."""
        name = tuple((key, _identity(given)) for key, given in sorted(settings.items()))
        if name not in self._others:
            # The settings inside a group that is chosen anew, such as `model.shortlist`, would not fit it.
            kept = {key: given for key, given in self._keywords.items() if _group_of(key) not in settings}
            config, tracker = configure("search", kept | settings, warn=False)
            self._others[name] = build_setup(config, tracker)
        return self._others[name]


def _identity(given: Any) -> Hashable:
    """Return what tells a keyword's value from others. Two networks' classes may have one name, as in a notebook."""
    if isinstance(given, Analyser):
        return given.fingerprint
    if callable(given) and isinstance(given, Hashable):
        return given
    return repr(given)


def _group_of(key: str) -> str:
    return key.partition(".")[0]


def _can_be_null(key: str) -> bool:
    """Check whether ``None`` in one call sets a key to null. For the other keys it leaves the collection's value."""
    if "." in key:
        return _group_of(key) not in _FIXED_KEYS
    return key in (*_QUERY_KEYS, "false_discovery_rate", "index")
