"""The public Python calls.

``settings`` are the command line's keys; pass a dotted one as ``**{"model.shortlist": 50}``.
"""

from typing import Any

from omegaconf import DictConfig

from melodyhmm import jobs
from melodyhmm.classify.model import Classifier, load_classifier
from melodyhmm.config import as_override, compose
from melodyhmm.errors import InputError
from melodyhmm.features.analyser import Tracker
from melodyhmm.io.files import PathLike
from melodyhmm.output.hits import Hits

_COMMAND_LINE_ONLY = ("format", "output", "clips_to", "run_dir")


def _configure(command: str, settings: dict[str, Any]) -> tuple[DictConfig, Tracker | None]:
    for key in _COMMAND_LINE_ONLY:
        if key in settings:
            raise InputError(f"{key} belongs to the command line; in Python, use the result that is returned")
    tracker = settings.pop("tracker") if isinstance(settings.get("tracker"), Tracker) else None
    chosen = {key: value for key, value in settings.items() if value is not None or key == "index"}
    return compose(command, [as_override(key, value) for key, value in chosen.items()]), tracker


def search(query: Any, collection: Any, top: int | None = None, **settings: Any) -> Hits:
    """Find a melody, and return each query's ``top`` hits (10 by default), best first.

    Args:
        query: typed notes; the path of a MIDI file, a text file, a recording, a saved classifier or a folder of those;
            ``(samples, rate)``; a ``Classifier``; or a list of queries.
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        settings: such as ``model="vdhmm"``, ``frontend="quarter_tone"``, ``bpm=90`` or ``index=None``.
            ``tracker`` may also be an instance of your own ``Tracker``.

    Raises:
        InputError: if a setting is wrong, or if no query or no recording can be used.

    Example:
        >>> hits = melodyhmm.search("G4 A4 B4 D5", "music/", top=5)
        >>> hits[0].file, hits[0].start, hits[0].match
    """
    config, tracker = _configure("search", settings | {"top": top})
    with jobs.workspace_for(config) as workspace:
        queries = query._queries() if isinstance(query, Classifier) else query
        return jobs.Searcher(config, workspace, tracker).find_hits(queries, collection)


def train(examples: PathLike, **settings: Any) -> Any:
    """Train a ``Classifier`` from a folder with one subfolder of clips a class, or from labelled recordings.

    With ``model="note_hmm"`` or ``model="rank_order"`` it trains that model instead, and the result has only ``save``
    and ``report``.
    """
    config, tracker = _configure("train", settings)
    with jobs.workspace_for(config) as workspace:
        return jobs.train(config, examples, workspace, tracker)


def load(path: PathLike, tracker: Tracker | None = None) -> Classifier:
    """Read a saved classifier. This runs no code from the file.

    A classifier that was trained with your own ``tracker`` needs it again.
    """
    return load_classifier(path, tracker)


def evaluate(set: PathLike, **settings: Any) -> dict[str, Any]:
    """The figures of a model on an annotated set, as ``melodyhmm evaluate format=json`` gives them."""
    config, tracker = _configure("evaluate", settings)
    with jobs.workspace_for(config) as workspace:
        return jobs.evaluate(config, set, workspace, tracker)
