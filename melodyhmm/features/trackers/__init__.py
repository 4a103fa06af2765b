"""The values of ``tracker=``: a module or a folder each. ``salience`` and ``periodicity`` hold what several share."""

import importlib
import pkgutil
from functools import cache

from melodyhmm.features.analyser import Tracker


@cache
def built_in_trackers() -> dict[str, type[Tracker]]:
    """Every tracker that this package defines, by class name."""
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(__path__, f"{__name__}.")]
    classes = [value for module in modules for value in vars(module).values() if isinstance(value, type)]
    return {cls.__name__: cls for cls in classes if issubclass(cls, Tracker) and cls.__module__.startswith(__name__)}
