"""The public one-line calls. Each opens what it needs, does one task and closes it again.

Their keywords are the command line's keys. One that is left at ``DEFAULT`` has the value that the config gives it.
"""

from typing import Any

import torch

from melodyhmm import jobs
from melodyhmm.arguments import FilePatterns, NetworkMaker, Query, Recordings, Time
from melodyhmm.config.keywords import DEFAULT, configure, given_keywords
from melodyhmm.config.networks import maker_of
from melodyhmm.features.analyser import Tracker
from melodyhmm.io.files import PathLike
from melodyhmm.learning.model import Classifier, load_classifier
from melodyhmm.learning.notes.taught import Transcriber
from melodyhmm.open_collection import OpenCollection
from melodyhmm.output.hits import Hits
from melodyhmm.output.notes import Contours, Scales, Transcription
from melodyhmm.output.patterns import Patterns
from melodyhmm.output.segments import Segments
from melodyhmm.results.relations import Relations


def search(
    query: Query,
    collection: Recordings,
    top: int | None = None,
    *,
    threshold: float | None = DEFAULT,
    false_discovery_rate: float | None = DEFAULT,
    exact: bool | None = DEFAULT,
    exclude_self: bool | None = DEFAULT,
    bpm: float | None = DEFAULT,
    query_start: Time = DEFAULT,
    query_end: Time = DEFAULT,
    query_track: int | str | None = DEFAULT,
    include: FilePatterns = DEFAULT,
    exclude: FilePatterns = DEFAULT,
    model: str | None = DEFAULT,
    tracker: str | Tracker | None = DEFAULT,
    network: NetworkMaker = DEFAULT,
    frontend: str | None = DEFAULT,
    index: PathLike | None = DEFAULT,
    device: str | torch.device | None = DEFAULT,
    workers: int | None = DEFAULT,
    **overrides: Any,
) -> Hits:
    """Find a melody, and return each query's ``top`` hits, best first. To ask many times, open a ``Collection``.

    Args:
        query: typed notes; the path of a MIDI file, a score, a text file, a recording, a saved classifier or a folder
            of those; ``(samples, rate)``; a ``Hit``, a ``Pattern`` or a ``Classifier``; or a list of queries.
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        top: hits for each query; 10 by default.
        threshold: a hit is a ``match`` if its ``chance`` (of unrelated music scoring as well) is under this; 0.01 by
            default.
        false_discovery_rate: in place of ``threshold``, the share of a batch's matches that may be false.
        exact: whether to leave out the quick first passes, which in a large collection can miss a hit.
        exclude_self: whether to leave out the place that the query itself was taken from. If that is a whole tune of
            the collection, the default model then lists the tune's relatives first.
        bpm: the tempo of typed notes, in beats a minute.
        query_start, query_end: the passage of the query to look for, in seconds or as ``"1:23.5"``.
        query_track: the number or the name of the track to take from a MIDI file or a score.
        include, exclude: patterns, such as ``"live/*.flac"``, for the files of a folder to take and to leave out.
        model: the name of the search model, such as ``"vdhmm"``. By default each kind of file gets the most accurate.
        tracker: the name of a pitch tracker, or your own ``Tracker``.
        network: the class of your own network, for a saved classifier that was trained with it.
        frontend: the grid to which pitches are quantised: ``"half_tone"`` or ``"quarter_tone"``.
        index: the folder that keeps the features; by default one in the user's cache. ``None`` keeps nothing.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        workers: the CPU cores to use; all by default.
        overrides: any other key of ``melodyhmm search``. Pass a dotted one as ``**{"model.audio.shortlist": 50}``.

    Raises:
        InputError: if a key is unknown or its value is wrong, or if no query or no recording can be used.

    Example:
        >>> hits = melodyhmm.search("G4 A4 B4 D5", "music/", top=5)
        >>> hits[0].file, hits[0].start, hits[0].match
    """
    settings = given_keywords(
        top=top,
        threshold=threshold,
        false_discovery_rate=false_discovery_rate,
        exact=exact,
        exclude_self=exclude_self,
        bpm=bpm,
        query_start=query_start,
        query_end=query_end,
        query_track=query_track,
        include=include,
        exclude=exclude,
        model=model,
        tracker=tracker,
        network=network,
        frontend=frontend,
        index=index,
        device=device,
        workers=workers,
        **overrides,
    )
    with _opened("search", collection, settings) as music:
        return music.search(query)


def label(
    query: Query,
    collection: Recordings,
    threshold: float | None = None,
    *,
    order: str = "time",
    top: int | None = None,
    labels: PathLike | None = None,
    tier: int | str | None = None,
    include: FilePatterns = DEFAULT,
    exclude: FilePatterns = DEFAULT,
    tracker: str | Tracker | None = DEFAULT,
    network: NetworkMaker = DEFAULT,
    index: PathLike | None = DEFAULT,
    device: str | torch.device | None = DEFAULT,
    workers: int | None = DEFAULT,
    **overrides: Any,
) -> Segments:
    """Label whole recordings with a classifier's classes, or with tunes. What is none of them is left out.

    Args:
        query: a ``Classifier``, or the path of a saved one; or tunes, in any form that ``search`` takes.
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        threshold: the least ``probability`` of a segment, from 0 to 1; 0.3 by default.
        order: ``"time"`` gives every segment. With a classifier, ``"doubt"`` gives those of the whole collection
            whose answers would teach the most, best first, and its default ``threshold`` is 0.
        top: the most segments that ``order="doubt"`` gives; 20 by default.
        labels: a folder of marks or of label files. The segments that it has answered are left out.
        tier: the name or the number of the tier to read, in label files that have several.
        include, exclude: patterns, such as ``"live/*.flac"``, for the files of a folder to take and to leave out.
        tracker: the name of a pitch tracker, or your own ``Tracker``.
        network: the class of your own network, for a saved classifier that was trained with it.
        index: the folder that keeps the features; by default one in the user's cache. ``None`` keeps nothing.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        workers: the CPU cores to use; all by default.
        overrides: any other key of ``melodyhmm label``.

    Raises:
        InputError: if the query or every recording cannot be used.

    Example:
        >>> for segment in melodyhmm.label("figures.safetensors", "takes/"):
        ...     print(segment.file, segment.start, segment.end, segment.label)
    """
    settings = given_keywords(
        include=include,
        exclude=exclude,
        tracker=tracker,
        network=network,
        index=index,
        device=device,
        workers=workers,
        **overrides,
    )
    choice = {"order": order, "top": top, "labels": labels, "tier": tier}
    with _opened("label", collection, settings) as music:
        return music.label(query, threshold, choice=choice)


def discover(
    collection: Recordings,
    top: int | None = None,
    shortest: float | None = None,
    longest: float | None = None,
    *,
    include: FilePatterns = DEFAULT,
    exclude: FilePatterns = DEFAULT,
    tracker: str | Tracker | None = DEFAULT,
    index: PathLike | None = DEFAULT,
    device: str | torch.device | None = DEFAULT,
    workers: int | None = DEFAULT,
    **overrides: Any,
) -> Patterns:
    """Find the melodic patterns that come again, in any key and at any tempo. Chance repeats are left out.

    Args:
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        top: the most patterns to give; 10 by default.
        shortest, longest: limits on a pattern's seconds.
        include, exclude: patterns, such as ``"live/*.flac"``, for the files of a folder to take and to leave out.
        tracker: the name of a pitch tracker, or your own ``Tracker``.
        index: the folder that keeps the features; by default one in the user's cache. ``None`` keeps nothing.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        workers: the CPU cores to use; all by default.
        overrides: any other key of ``melodyhmm discover``.

    Raises:
        InputError: if a setting is wrong, if no recording can be used, or if there are over 200,000 notes.

    Example:
        >>> for occurrence in melodyhmm.discover("concert.mp3", longest=8)[0].occurrences:
        ...     print(occurrence.start, occurrence.end, occurrence.transposition)
    """
    settings = given_keywords(
        include=include, exclude=exclude, tracker=tracker, index=index, device=device, workers=workers, **overrides
    )
    with _opened("discover", collection, settings) as music:
        return music.discover(top, shortest, longest)


def relate(
    collection: Recordings,
    *,
    include: FilePatterns = DEFAULT,
    exclude: FilePatterns = DEFAULT,
    tracker: str | Tracker | None = DEFAULT,
    index: PathLike | None = DEFAULT,
    device: str | torch.device | None = DEFAULT,
    workers: int | None = DEFAULT,
    **overrides: Any,
) -> Relations:
    """Measure how alike a collection's tunes are, each taken whole, and group those that are one tune.

    Args:
        collection: the path of a folder or of a file of several tunes, or a list of files or of ``(samples, rate)``.
        include, exclude: patterns, such as ``"live/*.flac"``, for the files of a folder to take and to leave out.
        tracker: the name of a pitch tracker, or your own ``Tracker``.
        index: the folder that keeps the features; by default one in the user's cache. ``None`` keeps nothing.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        workers: the CPU cores to use; all by default.
        overrides: any other key of ``melodyhmm relate``.

    Raises:
        InputError: unless there are from 2 to 5,000 usable tunes, with at most 200,000 notes.

    Example:
        >>> melodyhmm.relate("songs/").groups
    """
    settings = given_keywords(
        include=include, exclude=exclude, tracker=tracker, index=index, device=device, workers=workers, **overrides
    )
    with _opened("relate", collection, settings) as music:
        return music.relate()


def transcribe(
    collection: Recordings,
    *,
    transcriber: Transcriber | PathLike | None = None,
    fineness: float | None = None,
    frontend: str | None = DEFAULT,
    include: FilePatterns = DEFAULT,
    exclude: FilePatterns = DEFAULT,
    tracker: str | Tracker | None = DEFAULT,
    index: PathLike | None = DEFAULT,
    device: str | torch.device | None = DEFAULT,
    workers: int | None = DEFAULT,
    **overrides: Any,
) -> Transcription:
    """Write down the notes of each recording's leading voice. MIDI files and scores are skipped.

    Args:
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        transcriber: a ``Transcriber`` from ``train``, or its file; by default the shipped one.
        fineness: from 0, which keeps only long and clear notes, to 1, which keeps every ornament; 0.5 by default.
        frontend: ``"half_tone"`` or ``"quarter_tone"`` takes each recording's tuning out, and rounds to that grid.
        include, exclude: patterns, such as ``"live/*.flac"``, for the files of a folder to take and to leave out.
        tracker: the name of a pitch tracker, or your own ``Tracker``.
        index: the folder that keeps the features; by default one in the user's cache. ``None`` keeps nothing.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        workers: the CPU cores to use; all by default.
        overrides: any other key of ``melodyhmm transcribe``.

    Raises:
        InputError: if a setting is wrong, or if no recording can be used.

    Example:
        >>> melodyhmm.transcribe("take.wav").to_midi().write("take.mid")
    """
    settings = given_keywords(
        frontend=frontend,
        include=include,
        exclude=exclude,
        tracker=tracker,
        index=index,
        device=device,
        workers=workers,
        **overrides,
    )
    with _opened("transcribe", collection, settings) as music:
        return music.transcribe(transcriber, fineness)


def measure(
    collection: Recordings,
    *,
    per: str = "recording",
    tonic: str | float | None = None,
    labels: PathLike | None = None,
    tier: int | str | None = None,
    transcriber: Transcriber | PathLike | None = None,
    fineness: float | None = None,
    include: FilePatterns = DEFAULT,
    exclude: FilePatterns = DEFAULT,
    tracker: str | Tracker | None = DEFAULT,
    index: PathLike | None = DEFAULT,
    device: str | torch.device | None = DEFAULT,
    workers: int | None = DEFAULT,
    **overrides: Any,
) -> Scales | Contours:
    """Measure each recording's tuning and scale, or how the pitch moves in each note or labelled segment.

    Args:
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        per: ``"recording"`` gives each one's tuning, scale and histogram. ``"note"`` and ``"label"`` give the
            range, slope and vibrato of each note or labelled segment.
        tonic: a note's name or a MIDI number near the degree from which cents count; by default the last long note.
        labels: the folder of label files or marks, if the labels do not lie beside their recordings.
        tier: the name or the number of the tier to read, in label files that have several.
        transcriber, fineness: how the notes are heard, as for ``transcribe``.
        include, exclude: patterns, such as ``"live/*.flac"``, for the files of a folder to take and to leave out.
        tracker: the name of a pitch tracker, or your own ``Tracker``.
        index: the folder that keeps the features; by default one in the user's cache. ``None`` keeps nothing.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        workers: the CPU cores to use; all by default.
        overrides: any other key of ``melodyhmm measure``.

    Raises:
        InputError: if a setting is wrong, or if no recording can be used.

    Example:
        >>> melodyhmm.measure("take.wav", per="note").to_dataframe().vibrato_rate.median()
    """
    settings = given_keywords(
        include=include, exclude=exclude, tracker=tracker, index=index, device=device, workers=workers, **overrides
    )
    with _opened("measure", collection, settings) as music:
        return music.measure({"per": per, "tonic": tonic, "labels": labels, "tier": tier}, transcriber, fineness)


def train(
    examples: PathLike,
    *,
    labels: PathLike | None = DEFAULT,
    tier: int | str | None = DEFAULT,
    background: PathLike | None = DEFAULT,
    unlabelled: str | None = DEFAULT,
    labels_a_class: int | None = DEFAULT,
    inputs: str | None = DEFAULT,
    network: NetworkMaker = DEFAULT,
    learning_rate: float | None = DEFAULT,
    steps: int | None = DEFAULT,
    folds: int | None = DEFAULT,
    seed: int | None = DEFAULT,
    model: str | None = DEFAULT,
    trainer: str | None = DEFAULT,
    tracker: str | Tracker | None = DEFAULT,
    frontend: str | None = DEFAULT,
    index: PathLike | None = DEFAULT,
    device: str | torch.device | None = DEFAULT,
    workers: int | None = DEFAULT,
    **overrides: Any,
) -> Any:
    """Train a ``Classifier`` on examples of each class.

    Args:
        examples: a folder with one subfolder of clips for each class, or with labelled recordings.
        labels: the folder of the label files, if they do not lie beside their recordings; or of the marks that were
            made in the web page.
        tier: the name or the number of the tier to read, in label files that have several.
        background: a folder of music that is none of the classes.
        unlabelled: what the rest of a recording with labels is: ``"none"`` of the classes, or ``"unknown"``. The
            default, ``"auto"``, is ``"unknown"`` for marks and ``"none"`` for label files.
        labels_a_class: keep only so many labels of each class, as for a learning curve; all by default.
        inputs: what the networks read: ``"pitch"``, ``"mel"``, ``"pitch_mel"`` or ``"files"``. The default,
            ``"auto"``, chooses from the examples.
        network: your own network, as a class or a function that is called with ``inputs=`` and ``outputs=``. The
            module that it makes maps ``[batch, frames, inputs]`` to ``[batch, frames, outputs]``.
        learning_rate: that of the networks; by default the trainer's own.
        steps: the steps for which each network is trained; by default they are chosen from the examples.
        folds: the folds of the cross-validation in the report; 5 by default, and 0 for none.
        seed: the seed of every random choice; 0 by default.
        model: with ``"note_hmm"`` or ``"rank_order"``, that model is trained, and has only ``save`` and ``report``.
        trainer: with ``"transcriber"``, the examples are recordings with note labels, and a ``Transcriber`` is taught.
        tracker: the name of a pitch tracker, or your own ``Tracker``.
        frontend: the grid to which pitches are quantised: ``"half_tone"`` or ``"quarter_tone"``.
        index: the folder that keeps the features; by default one in the user's cache. ``None`` keeps nothing.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        workers: the CPU cores to use; all by default.
        overrides: any other key of ``melodyhmm train``.

    Raises:
        InputError: if a setting is wrong, or if a class has no usable example.

    Example:
        >>> classifier = melodyhmm.train("examples/", folds=0)
        >>> classifier.save("figures.safetensors")
    """
    settings = given_keywords(
        labels=labels,
        tier=tier,
        background=background,
        unlabelled=unlabelled,
        labels_a_class=labels_a_class,
        inputs=inputs,
        network=network,
        learning_rate=learning_rate,
        steps=steps,
        folds=folds,
        seed=seed,
        model=model,
        trainer=trainer,
        tracker=tracker,
        frontend=frontend,
        index=index,
        device=device,
        workers=workers,
        **overrides,
    )
    config, own_tracker = configure("train", settings)
    return jobs.train(examples, config, own_tracker)


def load(path: PathLike, tracker: Tracker | None = None, network: NetworkMaker = None) -> Classifier:
    """Read a saved classifier. This runs no code from the file.

    Args:
        path: a file from ``Classifier.save`` or ``melodyhmm train``, of this release or an earlier one.
        tracker: needed only if it was trained with your own ``Tracker``.
        network: needed only if it was trained with your own network, and then the same as ``train`` was given.

    Raises:
        InputError: if the file is damaged, is no classifier, or needs a tracker or a network that was not given.

    Example:
        >>> melodyhmm.load("figures.safetensors").labels
    """
    maker = None if network is None else maker_of(network)
    return load_classifier(path, tracker, maker)


def evaluate(
    set: PathLike,
    *,
    queries: str | None = DEFAULT,
    top: int | None = DEFAULT,
    unlabelled: str | None = DEFAULT,
    labels_a_class: int | None = DEFAULT,
    inputs: str | None = DEFAULT,
    network: NetworkMaker = DEFAULT,
    learning_rate: float | None = DEFAULT,
    steps: int | None = DEFAULT,
    seed: int | None = DEFAULT,
    model: str | None = DEFAULT,
    tracker: str | Tracker | None = DEFAULT,
    frontend: str | None = DEFAULT,
    index: PathLike | None = DEFAULT,
    device: str | torch.device | None = DEFAULT,
    workers: int | None = DEFAULT,
    **overrides: Any,
) -> dict[str, Any]:
    """Measure a model on an annotated set, and return the figures that ``melodyhmm evaluate format=json`` writes.

    Args:
        set: a folder with recordings, ``queries/`` and ``truth.csv``; with ``train/`` and ``test/``; or with
            recordings and ``tunes/``, ``patterns.csv`` or ``families.csv``.
        queries: the name of the set's folder of queries; ``"queries"`` by default.
        top: the hits of each query that are judged; 100 by default.
        unlabelled, labels_a_class, inputs, network, learning_rate, steps: as for ``train``, on a classifier's set.
        seed: the seed of training, and of the resampling that gives the intervals.
        model: the name of the search model or the classifier to measure, such as ``"tempo"`` or ``"vdhmm"``.
        tracker: the name of a pitch tracker, or your own ``Tracker``.
        frontend: the grid to which pitches are quantised: ``"half_tone"`` or ``"quarter_tone"``.
        index: the folder that keeps the features; by default one in the user's cache. ``None`` keeps nothing.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        workers: the CPU cores to use; all by default.
        overrides: any other key of ``melodyhmm evaluate``.

    Returns:
        Shares from 0 to 1, such as ``map`` or ``accuracy``; their ``intervals``; and times in seconds.

    Example:
        >>> melodyhmm.evaluate("violin/", model="tempo")["map"]
    """
    settings = given_keywords(
        queries=queries,
        top=top,
        unlabelled=unlabelled,
        labels_a_class=labels_a_class,
        inputs=inputs,
        network=network,
        learning_rate=learning_rate,
        steps=steps,
        seed=seed,
        model=model,
        tracker=tracker,
        frontend=frontend,
        index=index,
        device=device,
        workers=workers,
        **overrides,
    )
    config, own_tracker = configure("evaluate", settings)
    return jobs.evaluate(set, config, own_tracker)


def _opened(command: str, collection: Recordings, settings: dict[str, Any]) -> OpenCollection:
    """Open a collection for one call, with the config that a command has under the call's keywords."""
    config, own_tracker = configure(command, settings)
    return OpenCollection(collection, config, own_tracker)
