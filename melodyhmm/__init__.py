"""Find a melody in recordings, and learn pattern classifiers from examples.

The names in ``__all__`` and those of ``melodyhmm.semimarkov`` are public, and keep working in later releases. Every
other module is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "Classifier",
    "Collection",
    "Hit",
    "Hits",
    "InputError",
    "Model",
    "Occurrence",
    "Pattern",
    "Patterns",
    "Prediction",
    "Predictions",
    "Relations",
    "Segment",
    "Segments",
    "Tracker",
    "Transcriber",
    "Transcription",
    "discover",
    "evaluate",
    "label",
    "load",
    "measure",
    "relate",
    "search",
    "train",
    "transcribe",
]

# Names load on first use, because importing torch takes seconds and `melodyhmm --help` must not. This table
# has the module of each class. The functions are all in `api`.
_HOMES = {
    "Classifier": "learning.model",
    "Collection": "collection",
    "Hit": "output.hits",
    "Hits": "output.hits",
    "InputError": "errors",
    "Model": "searching.models.base",
    "Occurrence": "searching.models.occurrence",
    "Pattern": "results.patterns",
    "Patterns": "output.patterns",
    "Prediction": "results.predictions",
    "Predictions": "results.predictions",
    "Relations": "results.relations",
    "Segment": "results.segments",
    "Segments": "output.segments",
    "Tracker": "features.analyser",
    "Transcriber": "learning.notes.taught",
    "Transcription": "output.notes",
}

if TYPE_CHECKING:
    from melodyhmm.api import discover, evaluate, label, load, measure, relate, search, train, transcribe
    from melodyhmm.collection import Collection
    from melodyhmm.errors import InputError
    from melodyhmm.features.analyser import Tracker
    from melodyhmm.learning.model import Classifier
    from melodyhmm.learning.notes.taught import Transcriber
    from melodyhmm.output.hits import Hit, Hits
    from melodyhmm.output.notes import Transcription
    from melodyhmm.output.patterns import Patterns
    from melodyhmm.output.segments import Segments
    from melodyhmm.results.patterns import Pattern
    from melodyhmm.results.predictions import Prediction, Predictions
    from melodyhmm.results.relations import Relations
    from melodyhmm.results.segments import Segment
    from melodyhmm.searching.models.base import Model
    from melodyhmm.searching.models.occurrence import Occurrence


def __getattr__(name: str) -> Any:
    """Import a public name from its module, when it is first asked for."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES.get(name, "api")
    module = importlib.import_module(f"{__name__}.{home}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
