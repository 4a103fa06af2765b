"""The public object: a collection that is opened once, and asked many times."""

import threading
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import groupby
from typing import Any, Self

from omegaconf import DictConfig

from melodyhmm.config import build, configure, globs_of, value
from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.analyser import Analyser, Tracker
from melodyhmm.idle_keys import warn_idle, warn_of_idle_keys
from melodyhmm.io.globs import Globs
from melodyhmm.io.passage import Passage
from melodyhmm.io.typed import format_notes
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit, Hits
from melodyhmm.output.patterns import Patterns
from melodyhmm.output.segments import Segments
from melodyhmm.results.relations import Relations
from melodyhmm.runtime.devices import in_float32
from melodyhmm.runtime.executors import Progress
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.query.reader import QueryReader
from melodyhmm.searching.query.variants import variants_of
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import start_workspace
from melodyhmm.tasks import search as searching
from melodyhmm.tasks.search import SearchSettings

_KEPT_BYTES = 1 << 30  # of what stages derive from the features: about 60 hours of audio
_TOP = 10  # patterns
_SETTINGS = tuple(field.name for field in fields(SearchSettings))
_QUERY_KEYS = ("bpm", "query_start", "query_end", "query_track")
# These need no new model. Users' copies of older configs lack some.
_PLAIN_KEYS = (*_SETTINGS, *_QUERY_KEYS)
_KEYS_OF_TASKS = {"search": _PLAIN_KEYS, "label": _QUERY_KEYS, "discover": (), "relate": ()}
_FIXED_KEYS = ("collection", "index", "device", "workers", "executor")


@dataclass(frozen=True)
class _Setup:
    """What a config builds."""

    model: StagedModel
    tracker: Tracker  # hears queries; the model's own makes the collection's features
    keys: dict[str, Any]
    config: DictConfig

    @classmethod
    def of(cls, config: DictConfig, tracker: Tracker | None) -> "_Setup":
        model = build(config, "model", **({"tracker": tracker} if tracker else {}))
        if not isinstance(model, StagedModel):
            raise InputError("model: its _target_ must be a subclass of melodyhmm.Model")
        if not isinstance(model.tracker, Analyser):
            raise InputError("tracker: its _target_ must be a subclass of melodyhmm.Tracker")
        keys = {key: value(config, key) for key in _PLAIN_KEYS if key in config.keys()}  # noqa: SIM118
        return cls(model, tracker or build(config, "tracker"), keys, config)

    def __post_init__(self) -> None:
        if "exact" in self.keys:  # only a search has them all
            _ = self.settings  # which checks them

    @property
    def pitch_tracker(self) -> Tracker:
        """The model's own, unless its features have no pitch."""
        return self.model.tracker if isinstance(self.model.tracker, Tracker) else self.tracker

    @property
    def settings(self) -> SearchSettings:
        return SearchSettings(**{key: self.keys[key] for key in _SETTINGS if key in self.keys})


class Collection:
    """Recordings, MIDI files and scores, with their features, their workers and their device, ready to be asked.

    Opening it lists the files, and extracts the features that the index lacks. Any thread may then ask it. Close it,
    or use it in a ``with`` block, to free the workers.

    Args:
        collection: the path of a file or a folder, ``(samples, rate)`` as an array or a tensor, or a list of those.
        settings: the keys of ``melodyhmm search``, such as ``device="cuda"``, ``index=None`` or ``include="*.flac"``.
            Pass a dotted one as ``**{"model.audio.shortlist": 50}``. ``tracker`` may be your own ``Tracker``.

    Raises:
        InputError: if a setting is wrong, or if no file can be used.

    Example:
        >>> with melodyhmm.Collection("music/") as music:
        ...     hits = music.search("G4 A4 B4 D5", top=5)
        ...     more = music.search(hits[0], exclude_self=True)
    """

    def __init__(self, collection: Any, **settings: Any) -> None:
        self._start(collection, *configure("search", settings))
        self._given = settings
        try:
            self._workspace.memo.budget = _KEPT_BYTES
            self.refresh()
        except BaseException:
            self.close()
            raise

    @classmethod
    def _unlisted(
        cls,
        location: Any,
        config: DictConfig,
        tracker: Tracker | None = None,
        progress: Progress | None = None,
        lasting: bool = False,
    ) -> Self:
        """It lists its files when they are first needed, so that a bad query is refused before hours of indexing."""
        collection = cls.__new__(cls)
        collection._start(location, config, tracker, progress)
        collection._workspace.memo.budget = _KEPT_BYTES * lasting
        return collection

    def _start(
        self, location: Any, config: DictConfig, tracker: Tracker | None, progress: Progress | None = None
    ) -> None:
        self._location, self._given, self._globs = location, dict[str, Any](), globs_of(config)
        self._listings, self._setups, self._lock = dict[str, Listing](), dict[str, _Setup](), threading.RLock()
        with in_float32(), ExitStack() as stack:
            self._setup = _Setup.of(config, tracker)
            index, device, workers = (value(config, key) for key in ("index", "device", "workers"))
            executor = build(config, "executor")
            self._workspace = stack.enter_context(start_workspace(index, device, workers, executor, progress))
            self._reader()  # a bad key shows before any indexing
            self._resources = stack.pop_all()
        self._release = weakref.finalize(self, self._resources.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self._release.detach():
            self._resources.__exit__(*error)

    def __repr__(self) -> str:
        listing = self._listed
        return f"<Collection of {len(listing.recordings)} files>" if listing and self._release.alive else "<Collection>"

    def close(self) -> None:
        """Free the workers and the memory. Hits that were found stay usable, and closing again does nothing."""
        self._release()

    def refresh(self) -> None:
        """Look for new, changed and deleted files. Until that is done, other threads search the files as they were.

        Raises:
            InputError: if no file can be used any longer.
        """
        with self._working(), self._lock:
            analyser, before = self._setup.model.tracker, self._listed
            try:
                listing = self._workspace.collection(self._location, analyser, self._globs, older=True)
                if not (before and listing.recordings and listing.problems == before.problems):
                    listing.require_usable()  # which warns, and so only when there is news
            except InputError:
                self._listings = {}
                raise
            if not before:
                listing.mention_older()
            elif (before.digests, before.older) != (listing.digests, listing.older):
                self._workspace.memo.clear()
            self._listings = {analyser.fingerprint: listing}

    def search(self, query: Any, top: int | None = None, **settings: Any) -> Hits:
        """Find a melody, and return each query's ``top`` hits, best first.

        Args:
            query: typed notes; the path of a MIDI file, a score, a text file, a recording, a saved classifier or a
                folder of those; ``(samples, rate)``; a ``Hit``, a ``Pattern`` or a ``Classifier``; or a list of
                queries. With the collection itself as the query, each tune's hits are its relatives.
            top: hits for each query; 10 by default.
            settings: keys for this search alone, such as ``exclude_self=True``, ``include="live/*"``, ``bpm=90``,
                ``query_start=83.5`` (seconds) or ``model="vdhmm"``. The index, device and workers cannot change.

        Raises:
            InputError: if a setting is wrong, or if no query can be used.

        Example:
            >>> hits = music.search(["G4 A4 B4 D5", "hum.wav"], top=3, threshold=0.05)
        """
        with self._working():
            setup, globs = self._with("search", {"top": top} | settings)
            reader = self._reader(setup)
            melodies, bad_queries = reader.melodies_of(query)
            self._warn_of_unread(reader, settings)
            hits = self._search(melodies, self._listing(setup.model.tracker).chosen(globs), setup)
        hits.skipped[:0] = bad_queries
        return hits

    def label(self, query: Any, threshold: float | None = None, **settings: Any) -> Segments:
        """Label every recording from start to end, with classes or with tunes. What is none of them is left out.

        Args:
            query: a ``Classifier`` or the path of a saved one; or tunes, in any form that ``search`` takes.
            threshold: the least ``probability`` of a segment, from 0 to 1; 0.3 by default.
            settings: ``include`` and ``exclude``, for this call alone.

        Raises:
            InputError: if the query or every recording cannot be used.

        Example:
            >>> [(segment.start, segment.end, segment.label) for segment in music.label("book.abc")]
        """
        return self._label(query, threshold, settings)

    def discover(
        self, top: int | None = None, shortest: float | None = None, longest: float | None = None, **settings: Any
    ) -> Patterns:
        """Find the melodic patterns that come again, in any key and at any tempo. Chance repeats are left out.

        Args:
            top: the most patterns to give; 10 by default.
            shortest, longest: limits on a pattern's seconds.
            settings: ``include`` and ``exclude``, for this call alone.

        Raises:
            InputError: if a setting is wrong, or if there are over 200,000 notes.

        Example:
            >>> music.search(music.discover(longest=8)[0])
        """
        from melodyhmm.tasks.discover import DiscoverySettings, discover  # a search needs none of that code

        with self._working():
            setup, globs = self._with("discover", settings)
            wanted = DiscoverySettings(_TOP if top is None else top, shortest, longest)
            return discover(self._listing(setup.pitch_tracker).chosen(globs), wanted, self._workspace)

    def relate(self, **settings: Any) -> Relations:
        """Say how alike the tunes are, each taken whole, and group those that are one tune.

        Args:
            settings: ``include`` and ``exclude``, for this call alone.

        Raises:
            InputError: unless there are from 2 to 5,000 tunes, with at most 200,000 notes.

        Example:
            >>> music.relate().groups
        """
        from melodyhmm.tasks.relate import relate

        with self._working():
            setup, globs = self._with("relate", settings)
            return relate(self._listing(setup.pitch_tracker).chosen(globs), self._workspace)

    def _label(self, query: Any, threshold: float | None, settings: dict[str, Any], sketched: bool = False) -> Segments:
        from melodyhmm.tasks import label as labelling
        from melodyhmm.tasks.track_list import track_list

        with self._working():
            if threshold is not None:
                require_number("threshold", threshold, 0, 1)
            setup, globs = self._with("label", settings)
            reader = replace(self._reader(setup), check=_is_no_class)
            bad_queries: list[FileError] = []
            if labelling.is_classifier(query):
                classifier, name = labelling.classifier_of(query, setup.tracker)
                task, tracker = partial(labelling.label, classifier, name), classifier._labeller and classifier._tracker
            else:
                tunes, bad_queries = reader.melodies_of(query)
                task, tracker = partial(track_list, tunes), None
            self._warn_of_unread(reader, settings)
            listing = self._listing(tracker or setup.model.tracker).chosen(globs)
            segments = task(listing, setup.model, threshold, self._workspace)
            failed = [problem for problem in segments.skipped if problem not in listing.skipped]
            usable = [r for r in listing.recordings if r.name not in {problem.file for problem in failed}]
            Listing(usable, failed).require_usable()
            segments._sketches = {recording.name: labelling.sketch(recording) for recording in usable if sketched}
        segments.skipped[:0] = bad_queries
        return segments

    def _search(self, melodies: Sequence[Melody], listing: Listing, setup: _Setup) -> Hits:
        hits, failed = list[Hit](), dict[str, FileError]()
        batches = [(owner, list(group)) for owner, group in groupby(melodies, lambda m: getattr(m, "classifier", None))]
        for classifier, batch in batches:
            task = _spotting(classifier) if classifier else _searching(batch, listing, setup)
            found, problems = task(batch, listing, setup.model, setup.settings, self._workspace)
            hits += found
            failed = {problem.file: problem for problem in problems} | failed
        if failed:
            Listing([r for r in listing.recordings if r.name not in failed], list(failed.values())).require_usable()
        heard = {melody.name: format_notes(melody) for melody in melodies if melody.heard}
        # A class's `chance` is for one stretch, and not for the whole collection.
        tunes = {melody.name for classifier, batch in batches if not classifier for melody in batch}
        hits, expected = searching.judge_batch(hits, tunes, setup.settings)
        result = Hits(hits, [*listing.skipped, *failed.values()], [melody.name for melody in melodies], heard)
        result.query_tracks = {melody.name: melody.track for melody in melodies if melody.track}
        result.expected_false_matches = expected
        result._of_classes = all(classifier for classifier, _ in batches)
        result._melodies = {melody.name: melody for melody in melodies}
        result._lengths = listing.lengths
        return result

    @contextmanager
    def _working(self) -> Iterator[None]:
        try:
            if self._release.alive:
                with in_float32():
                    yield
                return
        except (RuntimeError, CancelledError):
            if self._release.alive:
                raise
        raise InputError("the collection is closed") from None

    @property
    def _listed(self) -> Listing | None:
        return self._listings.get(self._setup.model.tracker.fingerprint)

    def _listing(self, analyser: Analyser | None = None) -> Listing:
        analyser = analyser or self._setup.model.tracker
        if listing := self._listings.get(analyser.fingerprint):
            return listing
        with self._lock:
            if not (listing := self._listings.get(analyser.fingerprint)):
                listing = self._workspace.collection(self._location, analyser, self._globs, older=True)
                listing.require_usable().mention_older()
                self._listings = self._listings | {analyser.fingerprint: listing}
            return listing

    def _with(self, command: str, settings: dict[str, Any]) -> tuple[_Setup, Globs]:
        """Give the collection's setup as these keys change it for one task, and the files that they choose."""
        nones = (key for key, given in settings.items() if given is None and "." not in key)
        known = {*self._setup.config.keys(), *_PLAIN_KEYS, "experiment"}
        warn_idle((key for key in nones if key not in known), f"{command} has no such key")
        settings = {key: given for key, given in settings.items() if given is not None or _can_be_null(key)}
        globs = Globs.of(settings.pop("include", None), settings.pop("exclude", None))
        plain = {key: settings.pop(key) for key in _PLAIN_KEYS if key in settings}
        if fixed := [key for key in settings if key.partition(".")[0] in _FIXED_KEYS]:
            raise InputError(f"{fixed[0]} is settled when the collection is opened; give it to Collection()")
        set_keys = [key for key in plain if plain[key] is not None]
        warn_idle((key for key in set_keys if key not in _KEYS_OF_TASKS[command]), f"{command} has no such key")
        setup = self._setup
        if settings:
            setup = self._setup_for(settings)
            warn_of_idle_keys(command, [setup.config], settings)
        setup = replace(setup, keys=setup.keys | plain)
        if "threshold" in set_keys and setup.keys.get("false_discovery_rate") is not None:
            warn_idle(["threshold"], "false_discovery_rate= takes its place")
        return setup, globs

    def _setup_for(self, settings: dict[str, Any]) -> _Setup:
        """Build the model that these keys choose in place of the collection's, once for each choice of them."""
        name = repr(sorted((key, getattr(given, "fingerprint", given)) for key, given in settings.items()))
        if name not in self._setups:
            self._setups[name] = _Setup.of(*configure("search", self._inherited(settings) | settings, warn=False))
        return self._setups[name]

    def _warn_of_unread(self, reader: QueryReader, settings: dict[str, Any]) -> None:
        """Warn of this call's keys that none of its queries could use.

        A key that the collection was opened with is for whichever queries can use it, and is not warned of.
        """
        for key, reason in reader.idle_keys().items():
            if key in settings or key not in self._given:
                warn_idle([key], reason)

    def _inherited(self, settings: dict[str, Any]) -> dict[str, Any]:
        """The collection's keys, but for those inside a group that ``settings`` choose anew."""
        return {key: given for key, given in self._given.items() if key.partition(".")[0] not in settings}

    def _reader(self, setup: _Setup | None = None) -> QueryReader:
        setup = setup or self._setup
        bpm, start, end, track = map(setup.keys.get, ("bpm", "query_start", "query_end", "query_track"))
        if bpm is not None:
            require_number("bpm", bpm, 5, 2000)
        classes, check = partial(_class_queries, setup.tracker), partial(variants_of, model=setup.model)
        return QueryReader(setup.tracker, self._workspace.device, bpm, classes, check, Passage.of(start, end), track)


def _can_be_null(key: str) -> bool:
    """For the other keys of one call, ``None`` leaves the collection's value."""
    return ("." in key and not key.startswith(_FIXED_KEYS)) or key in (*_QUERY_KEYS, "false_discovery_rate", "index")


def _class_queries(tracker: Tracker, path: Any) -> list[Melody]:
    from melodyhmm.learning.model import class_queries  # most searches need none of that code

    return class_queries(path, tracker)


def _is_no_class(tune: Melody) -> None:
    if hasattr(tune, "classifier"):
        raise InputError("a classifier labels by itself: give it alone, without tunes or other classifiers")


def _searching(queries: Sequence[Melody], listing: Listing, setup: _Setup) -> Any:
    """A paper's model, or a passage, is never asked about whole tunes."""
    is_cut = any(setup.keys.get(key) is not None for key in ("query_start", "query_end", "query_track"))
    if (
        len(queries) < 2
        or setup.model.as_written
        or is_cut
        or not listing.are_all_of([query.source for query in queries])
    ):
        return searching.search
    from melodyhmm.tasks.relate import search_relatives

    return search_relatives


def _spotting(classifier: Any) -> Any:
    from melodyhmm.tasks.spot import spot

    return partial(spot, classifier)
