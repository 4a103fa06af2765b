"""This package holds the pitch trackers that ``tracker=`` can name, in a module or a folder each.

``salience``, ``periodicity`` and ``peaks`` hold what several trackers share.
"""

import importlib
import pkgutil
from functools import cache

from melodyhmm.features.analyser import Tracker


@cache
def built_in_trackers() -> dict[str, type[Tracker]]:
    """Find every tracker that this package defines, and return them by the names of their classes."""
    trackers = {}
    for found in pkgutil.walk_packages(__path__, f"{__name__}."):
        module = importlib.import_module(found.name)
        for value in vars(module).values():
            if isinstance(value, type) and issubclass(value, Tracker) and value.__module__.startswith(__name__):
                trackers[value.__name__] = value
    return trackers
