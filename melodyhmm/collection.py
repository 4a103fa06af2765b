"""The public object: a collection that is opened once, and asked many times."""

from typing import Any, Self

import torch

from melodyhmm.arguments import FilePatterns, NetworkMaker, Query, Recordings, Time
from melodyhmm.config.keywords import DEFAULT, configure, given_keywords
from melodyhmm.features.analyser import Tracker
from melodyhmm.io.files import PathLike
from melodyhmm.learning.notes.taught import Transcriber
from melodyhmm.open_collection import OpenCollection
from melodyhmm.output.hits import Hits
from melodyhmm.output.notes import Contours, Scales, Transcription
from melodyhmm.output.patterns import Patterns
from melodyhmm.output.segments import Segments
from melodyhmm.results.relations import Relations


class Collection:
    """Recordings, MIDI files and scores, with their features, their workers and their device, ready to be asked.

    Opening it lists the files, and extracts the features that the index lacks. Any thread may then ask it. Close it,
    or use it in a ``with`` block, to free the workers.

    Args:
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        include, exclude: patterns, such as ``"live/*.flac"``, for the files of a folder to take and to leave out.
        model: the name of the search model, such as ``"vdhmm"``. By default each kind of file gets the most accurate.
        tracker: the name of a pitch tracker, or your own ``Tracker``.
        network: the class of your own network, for a saved classifier that was trained with it.
        frontend: the grid to which pitches are quantised: ``"half_tone"`` or ``"quarter_tone"``.
        index: the folder that keeps the features; by default one in the user's cache. ``None`` keeps nothing.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        workers: the CPU cores to use; all by default.
        overrides: any other key of ``melodyhmm search``. Pass a dotted one as ``**{"model.audio.shortlist": 50}``.
            A keyword of ``search``, such as ``bpm``, becomes the default of every search.

    Raises:
        InputError: if a key is unknown or its value is wrong, or if no file can be used.

    Example:
        >>> with melodyhmm.Collection("music/") as music:
        ...     hits = music.search("G4 A4 B4 D5", top=5)
        ...     more = music.search(hits[0], exclude_self=True)
    """

    def __init__(
        self,
        collection: Recordings,
        *,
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
    ) -> None:
        settings = given_keywords(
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
        config, own_tracker = configure("search", settings)
        self._open = OpenCollection(collection, config, own_tracker, lasting=True, keywords=settings)
        try:
            self.refresh()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._open.__exit__(*error)

    def __repr__(self) -> str:
        listing = self._open.listed
        return f"<Collection of {len(listing.recordings)} files>" if listing and self._open.is_open else "<Collection>"

    def close(self) -> None:
        """Free the workers and the memory. Hits that were found stay usable, and closing again does nothing."""
        self._open.close()

    def refresh(self) -> None:
        """Look for new, changed and deleted files. Until that is done, other threads search the files as they were.

        Raises:
            InputError: if no file can be used any longer.
        """
        self._open.refresh()

    def search(
        self,
        query: Query,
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
        **overrides: Any,
    ) -> Hits:
        """Find a melody, and return each query's ``top`` hits, best first.

        Each keyword holds for this search alone. One that is left out has the value that the collection was given.

        Args:
            query: typed notes; the path of a MIDI file, a score, a text file, a recording, a saved classifier or a
                folder of those; ``(samples, rate)``; a ``Hit``, a ``Pattern`` or a ``Classifier``; or a list of
                queries, each of which gets the hits that it would get alone.
            top: hits for each query; 10 by default.
            threshold: a hit is a ``match`` if its ``chance`` (of unrelated music scoring as well) is under this; 0.01
                by default.
            false_discovery_rate: in place of ``threshold``, the share of a batch's matches that may be false.
            exact: whether to leave out the quick first passes, which in a large collection can miss a hit.
            exclude_self: whether to leave out the place that the query itself was taken from. If that is a whole tune
                of the collection, the default model then lists the tune's relatives first.
            bpm: the tempo of typed notes, in beats a minute.
            query_start, query_end: the passage of the query to look for, in seconds or as ``"1:23.5"``.
            query_track: the number or the name of the track to take from a MIDI file or a score.
            include, exclude: patterns for the collection's files to search, and to leave out.
            model, tracker, frontend: another search model, pitch tracker or grid of pitches, as for ``Collection``.
            network: the class of your own network, for a saved classifier that was trained with it.
            overrides: any other key of ``melodyhmm search``. The index, device and workers cannot change.

        Raises:
            InputError: if a key is unknown or its value is wrong, or if no query can be used.

        Example:
            >>> hits = music.search(["G4 A4 B4 D5", "hum.wav"], top=3, threshold=0.05)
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
            **overrides,
        )
        return self._open.search(query, settings)

    def label(
        self,
        query: Query,
        threshold: float | None = None,
        *,
        order: str = "time",
        top: int | None = None,
        labels: PathLike | None = None,
        tier: int | str | None = None,
        include: FilePatterns = DEFAULT,
        exclude: FilePatterns = DEFAULT,
        network: NetworkMaker = DEFAULT,
        **overrides: Any,
    ) -> Segments:
        """Label every recording from start to end, with classes or with tunes. What is none of them is left out.

        Args:
            query: a ``Classifier`` or the path of a saved one; or tunes, in any form that ``search`` takes.
            threshold: the least ``probability`` of a segment, from 0 to 1; 0.3 by default.
            order: ``"time"`` gives every segment. With a classifier, ``"doubt"`` gives those of the whole collection
                whose answers would teach the most, best first, and its default ``threshold`` is 0.
            top: the most segments that ``order="doubt"`` gives; 20 by default.
            labels: a folder of marks or of label files. The segments that it has answered are left out.
            tier: the name or the number of the tier to read, in label files that have several.
            include, exclude: patterns for the collection's files to label, and to leave out.
            network: the class of your own network, for a saved classifier that was trained with it.
            overrides: for tunes, the keywords of ``search`` that read a query or choose a model.

        Raises:
            InputError: if the query or every recording cannot be used.

        Example:
            >>> [(segment.start, segment.end, segment.label) for segment in music.label("book.abc")]
        """
        settings = given_keywords(include=include, exclude=exclude, network=network, **overrides)
        choice = {"order": order, "top": top, "labels": labels, "tier": tier}
        return self._open.label(query, threshold, settings, choice=choice)

    def discover(
        self,
        top: int | None = None,
        shortest: float | None = None,
        longest: float | None = None,
        *,
        include: FilePatterns = DEFAULT,
        exclude: FilePatterns = DEFAULT,
        **overrides: Any,
    ) -> Patterns:
        """Find the melodic patterns that come again, in any key and at any tempo. Chance repeats are left out.

        Args:
            top: the most patterns to give; 10 by default.
            shortest, longest: limits on a pattern's seconds.
            include, exclude: patterns for the collection's files to look in, and to leave out.
            overrides: ``tracker`` or one of its settings, for this call alone.

        Raises:
            InputError: if a setting is wrong, or if there are over 200,000 notes.

        Example:
            >>> music.search(music.discover(longest=8)[0])
        """
        settings = given_keywords(include=include, exclude=exclude, **overrides)
        return self._open.discover(top, shortest, longest, settings)

    def relate(
        self,
        *,
        include: FilePatterns = DEFAULT,
        exclude: FilePatterns = DEFAULT,
        **overrides: Any,
    ) -> Relations:
        """Measure how alike the tunes are, each taken whole, and group those that are one tune.

        Args:
            include, exclude: patterns for the collection's files to compare, and to leave out.
            overrides: ``tracker`` or one of its settings, for this call alone.

        Raises:
            InputError: unless there are from 2 to 5,000 tunes, with at most 200,000 notes.

        Example:
            >>> music.relate().groups
        """
        settings = given_keywords(include=include, exclude=exclude, **overrides)
        return self._open.relate(settings)

    def transcribe(
        self,
        *,
        transcriber: Transcriber | PathLike | None = None,
        fineness: float | None = None,
        frontend: str | None = DEFAULT,
        include: FilePatterns = DEFAULT,
        exclude: FilePatterns = DEFAULT,
        **overrides: Any,
    ) -> Transcription:
        """Write down the notes of each recording's leading voice. MIDI files and scores are skipped.

        Args:
            transcriber: a ``Transcriber`` from ``train``, or its file; by default the shipped one.
            fineness: from 0, which keeps only long and clear notes, to 1, which keeps every ornament; 0.5 by default.
            frontend: ``"half_tone"`` or ``"quarter_tone"`` takes each recording's tuning out, and rounds to that grid.
            include, exclude: patterns for the collection's files to transcribe, and to leave out.
            overrides: ``tracker`` or one of its settings, for this call alone.

        Raises:
            InputError: if a setting is wrong, or if no recording can be used.

        Example:
            >>> music.transcribe(include="take.wav").to_midi().write("take.mid")
        """
        settings = given_keywords(frontend=frontend, include=include, exclude=exclude, **overrides)
        return self._open.transcribe(transcriber, fineness, settings)

    def measure(
        self,
        *,
        per: str = "recording",
        tonic: str | float | None = None,
        labels: PathLike | None = None,
        tier: int | str | None = None,
        transcriber: Transcriber | PathLike | None = None,
        fineness: float | None = None,
        include: FilePatterns = DEFAULT,
        exclude: FilePatterns = DEFAULT,
        **overrides: Any,
    ) -> Scales | Contours:
        """Measure each recording's tuning and scale, or how the pitch moves in each note or labelled segment.

        Args:
            per: ``"recording"`` gives each one's tuning, scale and histogram. ``"note"`` and ``"label"`` give the
                range, slope and vibrato of each note or labelled segment.
            tonic: a note's name or a MIDI number near the degree from which cents count; by default the last long note.
            labels: the folder of label files or marks, if the labels do not lie beside their recordings.
            tier: the name or the number of the tier to read, in label files that have several.
            transcriber, fineness: how the notes are heard, as for ``transcribe``.
            include, exclude: patterns for the collection's files to measure, and to leave out.
            overrides: ``tracker`` or one of its settings, for this call alone.

        Raises:
            InputError: if a setting is wrong, or if no recording can be used.

        Example:
            >>> [degree.cents for degree in music.measure(tonic="D4")[0].degrees]
        """
        settings = given_keywords(include=include, exclude=exclude, **overrides)
        choice = {"per": per, "tonic": tonic, "labels": labels, "tier": tier}
        return self._open.measure(choice, transcriber, fineness, settings)
