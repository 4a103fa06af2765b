"""Hydra's part: from a user's keys to a config, and from a config to objects. Nothing below this package knows Hydra.

A command line's overrides go to ``compose``, and a Python call's keywords to ``configure``. From the config that
either gives, ``value`` reads a plain key and ``build`` makes the object of a group such as ``model``.
"""

from melodyhmm.config.building import build
from melodyhmm.config.composing import compose
from melodyhmm.config.keys import as_override, globs_of, value
from melodyhmm.config.keywords import configure
from melodyhmm.config.networks import network_of

__all__ = ["as_override", "build", "compose", "configure", "globs_of", "network_of", "value"]
