"""The public Python calls. Their ``settings`` are the command line's keys."""

from typing import Any

from melodyhmm import jobs
from melodyhmm.collection import Collection
from melodyhmm.config import configure
from melodyhmm.features.analyser import Tracker
from melodyhmm.io.files import PathLike
from melodyhmm.learning.model import Classifier, load_classifier
from melodyhmm.output.hits import Hits
from melodyhmm.output.patterns import Patterns
from melodyhmm.output.segments import Segments
from melodyhmm.results.relations import Relations


def search(query: Any, collection: Any, top: int | None = None, **settings: Any) -> Hits:
    """Find a melody, and return each query's ``top`` hits, best first. To ask many times, open a ``Collection``.

    Args:
        query: typed notes; the path of a MIDI file, a score, a text file, a recording, a saved classifier or a folder
            of those; ``(samples, rate)``; a ``Hit``, a ``Pattern`` or a ``Classifier``; or a list of queries.
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        top: hits for each query; 10 by default.
        settings: such as ``model="vdhmm"``, ``frontend="half_tone"``, ``bpm=90`` or ``index=None``. Pass a dotted key
            as ``**{"model.audio.shortlist": 50}``. ``tracker`` may also be an instance of your own ``Tracker``.

    Raises:
        InputError: if a setting is wrong, or if no query or no recording can be used.

    Example:
        >>> hits = melodyhmm.search("G4 A4 B4 D5", "music/", top=5)
        >>> hits[0].file, hits[0].start, hits[0].match
    """
    with Collection._unlisted(collection, *configure("search", settings | {"top": top})) as music:
        return music.search(query)


def label(query: Any, collection: Any, threshold: float | None = None, **settings: Any) -> Segments:
    """Label whole recordings with a classifier's classes, or with tunes. What is none of them is left out.

    Args:
        query: a ``Classifier``, or the path of a saved one; or tunes, in any form that ``search`` takes.
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        threshold: the least ``probability`` of a segment, from 0 to 1; 0.3 by default.
        settings: such as ``include="*.wav"``, ``device="cpu"`` or ``index=None``.

    Raises:
        InputError: if the query or every recording cannot be used.

    Example:
        >>> for segment in melodyhmm.label("figures.safetensors", "takes/"):
        ...     print(segment.file, segment.start, segment.end, segment.label)
    """
    with Collection._unlisted(collection, *configure("label", settings)) as music:
        return music.label(query, threshold)


def discover(
    collection: Any,
    top: int | None = None,
    shortest: float | None = None,
    longest: float | None = None,
    **settings: Any,
) -> Patterns:
    """Find the melodic patterns that come again, in any key and at any tempo. Chance repeats are left out.

    Args:
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        top: the most patterns to give; 10 by default.
        shortest, longest: limits on a pattern's seconds.
        settings: such as ``include="*.wav"``, ``device="cpu"`` or ``index=None``.

    Raises:
        InputError: if a setting is wrong, if no recording can be used, or if there are over 200,000 notes.

    Example:
        >>> for occurrence in melodyhmm.discover("concert.mp3", longest=8)[0].occurrences:
        ...     print(occurrence.start, occurrence.end, occurrence.transposition)
    """
    with Collection._unlisted(collection, *configure("discover", settings)) as music:
        return music.discover(top, shortest, longest)


def relate(collection: Any, **settings: Any) -> Relations:
    """Say how alike a collection's tunes are, each taken whole, and group those that are one tune.

    Args:
        collection: the path of a folder or a book, or a list of files or of ``(samples, rate)``.
        settings: such as ``include="*.mid"``, ``device="cpu"`` or ``index=None``.

    Raises:
        InputError: unless there are from 2 to 5,000 usable tunes, with at most 200,000 notes.

    Example:
        >>> melodyhmm.relate("songs/").groups
    """
    with Collection._unlisted(collection, *configure("relate", settings)) as music:
        return music.relate()


def train(examples: PathLike, **settings: Any) -> Any:
    """Train a ``Classifier``.

    Args:
        examples: a folder with one subfolder of clips a class, or with labelled recordings.
        settings: such as ``frontend="quarter_tone"``, ``folds=0`` or ``tier="figures"``. With ``model="note_hmm"`` or
            ``model="rank_order"`` it trains that model instead, and the result has only ``save`` and ``report``.

    Raises:
        InputError: if a setting is wrong, or if a class has no usable example.

    Example:
        >>> classifier = melodyhmm.train("examples/", folds=0)
        >>> classifier.save("figures.safetensors")
    """
    return jobs.train(examples, *configure("train", settings))


def load(path: PathLike, tracker: Tracker | None = None) -> Classifier:
    """Read a saved classifier. This runs no code from the file.

    Args:
        path: a file from ``Classifier.save`` or ``melodyhmm train``, of this release or an earlier one.
        tracker: needed only if it was trained with your own ``Tracker``.

    Raises:
        InputError: if the file is damaged, or is no classifier.

    Example:
        >>> melodyhmm.load("figures.safetensors").labels
    """
    return load_classifier(path, tracker)


def evaluate(set: PathLike, **settings: Any) -> dict[str, Any]:
    """The figures of a model on an annotated set, as ``melodyhmm evaluate format=json`` gives them.

    Args:
        set: a folder with recordings, ``queries/`` and ``truth.csv``; with ``train/`` and ``test/``; or with
            recordings and ``tunes/``, ``patterns.csv`` or ``families.csv``.
        settings: such as ``model="vdhmm"`` or ``queries="queries-rough"``.

    Returns:
        Shares from 0 to 1, such as ``map`` or ``accuracy``; their ``intervals``; and times in seconds.

    Example:
        >>> melodyhmm.evaluate("violin/", model="tempo")["map"]
    """
    return jobs.evaluate(set, *configure("evaluate", settings))
