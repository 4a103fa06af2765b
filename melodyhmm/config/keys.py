"""Which keys hold text and which can be null; and how a value is written into a config, and read from one."""

import os
import re
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from melodyhmm.errors import InputError
from melodyhmm.io.globs import Globs

_REQUIRED_TEXTS = frozenset(
    {"query", "collection", "clips", "examples", "classifier", "set", "queries", "host", "baseline", "run"}
)
_NULLABLE_TEXTS = frozenset(
    {
        "query_track",
        "include",
        "exclude",
        "labels",
        "tier",
        "background",
        "output",
        "clips_to",
        "index",
        "run_dir",
        "marks",
        "transcriber",
        "tonic",
        "model.weights",
        "executor.address",
        "model.reranker.coefficients",
        "model.audio.reranker.coefficients",
        "model.judge.coefficients",  # `judge` is the reranker's released name
        "model.audio.judge.coefficients",
    }
)
_NULLABLE_NUMBERS = {
    "bpm",
    "query_start",
    "query_end",
    "false_discovery_rate",
    "shortest",
    "longest",
    "workers",
    "labels_a_class",
    "learning_rate",
    "steps",
}
# These are taken as typed, where Hydra's grammar would refuse them or change them.
TEXT_KEYS = _REQUIRED_TEXTS | _NULLABLE_TEXTS
NULLABLE_KEYS = _NULLABLE_TEXTS | _NULLABLE_NUMBERS


def escaped(text: str) -> str:
    """Write ``text`` as a config's value, so that a ``${`` in it starts no interpolation."""
    # A backslash escapes only before `${`, so only those must be doubled.
    return re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + r"\${", text)


def quoted(text: str) -> str:
    """Write ``text`` as the value of an override, so that it comes out of the config unchanged."""
    return QuotedString(escaped(text), Quote.single).with_quotes()


def as_override(key: str, given: object) -> str:
    """Write a key's value in Hydra's grammar. It is a Python value, or the text after ``key=`` on the command line."""
    says_null = isinstance(given, str) and given in ("null", "None")
    if given is None or (says_null and key not in _REQUIRED_TEXTS):
        return f"{key}=null"
    if key in TEXT_KEYS and isinstance(given, str | os.PathLike):
        return f"{key}={quoted(os.fspath(given))}"
    return f"{key}={given}"


def value(config: DictConfig, key: str) -> Any:
    """Read one top-level key of a config. One that is missing, empty or cannot be resolved is an ``InputError``."""
    if OmegaConf.is_missing(config, key):
        raise InputError(f"{key}= is missing; see --help")
    try:
        found = config[key]
    except OmegaConfBaseException as error:
        raise InputError(f"{key}: {str(error).splitlines()[0]}") from None
    if key not in TEXT_KEYS or found is None:
        return found
    if found == "":
        raise InputError(f"{key}= is empty")
    return str(found)


def globs_of(config: DictConfig) -> Globs:
    """Read ``include`` and ``exclude``, each of which may be absent, one pattern or a list of them."""
    given = [config.get(key) for key in Globs._fields]
    include, exclude = (list(globs) if isinstance(globs, ListConfig) else globs for globs in given)
    return Globs.of(include, exclude)
