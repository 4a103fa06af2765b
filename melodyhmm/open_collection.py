"""An open collection: its files, its workers and its setup, and the tasks that are put to it.

The public ``Collection``, the one-line calls, the command line and the page are all thin users of this class.

A *setup* is the model, the pitch tracker and the plain settings that a config builds. The *usual* one is that with
which the collection was opened. A *listing* is the files, with the features of one analyser (a feature extractor).
"""

import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from omegaconf import DictConfig

from melodyhmm.config import build, globs_of, value
from melodyhmm.config.idle_keys import warn_idle
from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.analyser import Analyser, Tracker
from melodyhmm.io.passage import Passage
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hits
from melodyhmm.output.notes import Contours, Scales, Transcription
from melodyhmm.output.patterns import Patterns
from melodyhmm.output.segments import Segments
from melodyhmm.queries import ClassMelody
from melodyhmm.results.relations import Relations
from melodyhmm.runtime.devices import in_float32
from melodyhmm.runtime.executors import Progress
from melodyhmm.searching.query.reader import QueryReader
from melodyhmm.searching.query.variants import variants_of
from melodyhmm.setups import Setup, Setups
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import start_workspace
from melodyhmm.tasks.batch import search_batch, without_failed

# The memory in which a lasting collection keeps what search stages derive from the features: about 60 hours of audio.
_KEPT_BYTES = 1 << 30
_USUAL_PATTERNS = 10


class OpenCollection:
    """Holds a collection's resources, and joins each task to them. Any thread may ask it.

    The files are listed, and indexed, only when they are first needed. So a bad query is refused before hours of work.
    Each task takes the ``settings`` of that call alone, as Python keywords.

    Args:
        location: the path of a file or a folder, ``(samples, rate)``, or a list of those.
        config: the config of the command, which settles the index, the workers, the device and the usual model.
        tracker: the caller's own, in place of the config's.
        progress: is told how far long work has come.
        lasting: whether it will be asked many times, and so should keep what the stages derive from the features.
        keywords: the Python keywords from which the config was made. A call that chooses another model keeps them.
    """

    def __init__(
        self,
        location: Any,
        config: DictConfig,
        tracker: Tracker | None = None,
        progress: Progress | None = None,
        lasting: bool = False,
        keywords: dict[str, Any] | None = None,
    ) -> None:
        self.location = location
        self._keywords = keywords or {}
        self._globs = globs_of(config)
        self._listings: dict[str, Listing] = {}  # by the analyser's fingerprint; replaced whole, for other threads
        self._lock = threading.RLock()
        with in_float32(), ExitStack() as resources:
            self._setups = Setups(config, tracker, self._keywords)
            index, device, workers = (value(config, key) for key in ("index", "device", "workers"))
            executor = build(config, "executor")
            self.workspace = resources.enter_context(start_workspace(index, device, workers, executor, progress))
            self.workspace.memo.budget = _KEPT_BYTES if lasting else 0
            self.reader()  # a bad key shows before any indexing
            self._resources = resources.pop_all()
        self._release = weakref.finalize(self, self._resources.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self._release.detach():
            self._resources.__exit__(*error)

    def close(self) -> None:
        """Free the workers and the memory. Closing again does nothing."""
        self._release()

    @property
    def is_open(self) -> bool:
        return self._release.alive

    @property
    def setup(self) -> Setup:
        """The setup of a call that has no settings of its own."""
        return self._setups.usual

    @contextmanager
    def working(self) -> Iterator[None]:
        """Run the enclosed task in float32. Raise ``InputError`` if the collection is closed, or closes meanwhile."""
        if not self.is_open:
            raise InputError("the collection is closed")
        try:
            with in_float32():
                yield
        except (RuntimeError, CancelledError):
            if self.is_open:
                raise
            raise InputError("the collection is closed") from None

    @property
    def listed(self) -> Listing | None:
        """The files with the usual model's features, or ``None`` if they are not listed yet. This never waits."""
        return self._listings.get(self.setup.model.tracker.fingerprint)

    def listing(self, analyser: Analyser | None = None) -> Listing:
        """Return the files with an analyser's features, by default the usual model's. The first call extracts them."""
        analyser = analyser or self.setup.model.tracker
        if known := self._listings.get(analyser.fingerprint):
            return known
        with self._lock:
            if known := self._listings.get(analyser.fingerprint):  # another thread has just listed them
                return known
            listing = self.workspace.collection(self.location, analyser, self._globs, older=True)
            listing.require_usable().mention_older()
            self._listings = self._listings | {analyser.fingerprint: listing}
            return listing

    def refresh(self) -> None:
        """List the files again. Until that is done, other threads see them as they were.

        Only the usual model's listing is made anew, and the others are forgotten. What was derived from the features is
        dropped if any file has changed.
        """
        with self.working(), self._lock:
            analyser = self.setup.model.tracker
            before = self.listed
            try:
                listing = self.workspace.collection(self.location, analyser, self._globs, older=True)
                has_no_news = before and listing.recordings and listing.problems == before.problems
                if not has_no_news:  # the check warns of each unusable file, and once is enough
                    listing.require_usable()
            except InputError:
                self._listings = {}
                raise
            if not before:
                listing.mention_older()
            elif (before.digests, before.older) != (listing.digests, listing.older):
                self.workspace.memo.clear()
            self._listings = {analyser.fingerprint: listing}

    def reader(self, setup: Setup | None = None) -> QueryReader:
        """Make a reader of queries, with the tracker and the keys of a setup, by default the usual one."""
        setup = setup or self.setup
        bpm = setup.keys.get("bpm")
        if bpm is not None:
            require_number("bpm", bpm, 5, 2000)
        return QueryReader(
            tracker=setup.tracker,
            device=self.workspace.device,
            bpm=bpm,
            classes=partial(_class_queries, setup),
            check=partial(variants_of, model=setup.model),
            passage=Passage.of(setup.keys.get("query_start"), setup.keys.get("query_end")),
            track=setup.keys.get("query_track"),
        )

    def search(self, query: Any, settings: dict[str, Any] | None = None) -> Hits:
        """Find each of the melodies in ``query``, as ``Collection.search`` describes."""
        settings = settings or {}
        with self.working():
            setup, globs = self._setups.for_call("search", settings)
            reader = self.reader(setup)
            melodies, bad_queries = reader.melodies_of(query)
            self._warn_of_unread(reader, settings)
            listing = self.listing(setup.model.tracker).chosen(globs)
            wanted = setup.search_settings()
            hits = search_batch(melodies, listing, setup.model, wanted, self.workspace, not setup.cuts_queries)
        hits.skipped = bad_queries + hits.skipped
        return hits

    def label(
        self,
        query: Any,
        threshold: float | None,
        settings: dict[str, Any] | None = None,
        with_curves: bool = False,
        choice: dict[str, Any] | None = None,
        only: str | None = None,
    ) -> Segments:
        """Label every recording with a classifier's classes or with tunes, as ``Collection.label`` describes.

        If ``with_curves``, the result also keeps each recording's pitch curve, for a page to draw. ``choice`` has any
        of the keys ``order``, ``top``, ``labels`` and ``tier``, for which ``None`` is the default. ``only`` is the name
        of the one recording to label, if not all are wanted.
        """
        from melodyhmm.tasks import label as labelling  # a search needs none of this code
        from melodyhmm.tasks.doubt import SegmentChoice
        from melodyhmm.tasks.track_list import track_list

        settings = settings or {}
        with self.working():
            if threshold is not None:
                require_number("threshold", threshold, 0, 1)
            wanted = SegmentChoice(**{key: given for key, given in (choice or {}).items() if given is not None})
            if wanted.by_doubt and threshold is None:
                threshold = 0.0  # the usual one would hide half of what is in doubt
            for key, reason in wanted.idle_keys().items():
                warn_idle([key], reason)
            setup, globs = self._setups.for_call("label", settings)
            reader = replace(self.reader(setup), check=_refuse_class)
            bad_queries: list[FileError] = []
            if labelling.is_classifier(query):
                classifier, name = labelling.classifier_of(query, setup.tracker, setup.network)
                task = partial(labelling.label, classifier, name)
                analyser = labelling.analyser_for(classifier, setup.model)
            else:
                tunes, bad_queries = reader.melodies_of(query)
                if wanted.by_doubt:
                    raise InputError("order=doubt needs a trained classifier as the query, and not tunes")
                task = partial(track_list, tunes)
                analyser = setup.model.tracker
            self._warn_of_unread(reader, settings)
            answers = wanted.read_answers(self.location)  # first, so that bad ones are refused before the work
            listing = self.listing(analyser).chosen(globs).with_only(only)
            segments = task(listing, setup.model, threshold, self.workspace)
            segments[:] = wanted.among(segments, answers)
            failed = [problem for problem in segments.skipped if problem not in listing.skipped]
            labelled = without_failed(listing, failed)
            if with_curves:
                labelling.keep_curves(segments, labelled.recordings)
        segments.skipped = bad_queries + segments.skipped
        return segments

    def discover(
        self,
        top: int | None,
        shortest: float | None,
        longest: float | None,
        settings: dict[str, Any] | None = None,
        only: str | None = None,
    ) -> Patterns:
        """Find the patterns that come again, as ``Collection.discover`` describes, or those of the file ``only``."""
        from melodyhmm.tasks.discover import DiscoverySettings, discover  # a search needs none of this code

        with self.working():
            setup, globs = self._setups.for_call("discover", settings or {})
            wanted = DiscoverySettings(_USUAL_PATTERNS if top is None else top, shortest, longest)
            listing = self.listing(setup.pitch_tracker).chosen(globs).with_only(only)
            return discover(listing, wanted, self.workspace)

    def relate(self, settings: dict[str, Any] | None = None) -> Relations:
        """Measure how alike the tunes are, as ``Collection.relate`` describes."""
        from melodyhmm.tasks.relate import relate  # a search needs none of this code

        with self.working():
            setup, globs = self._setups.for_call("relate", settings or {})
            listing = self.listing(setup.pitch_tracker).chosen(globs)
            return relate(listing, self.workspace)

    def transcribe(
        self, transcriber: Any, fineness: float | None, settings: dict[str, Any] | None = None, only: str | None = None
    ) -> Transcription:
        """Write down the notes, as ``Collection.transcribe`` describes, or those of the file ``only``."""
        from melodyhmm.tasks.transcribe import NoteSettings, transcribe  # a search needs none of this code

        with self.working():
            setup, globs = self._setups.for_call("transcribe", settings or {})
            wanted = NoteSettings.of(transcriber, fineness, setup.grid)
            listing = self.listing(setup.pitch_tracker).chosen(globs).with_only(only)
            return transcribe(listing, wanted, self.workspace)

    def measure(
        self,
        choice: dict[str, Any],
        transcriber: Any,
        fineness: float | None,
        settings: dict[str, Any] | None = None,
        only: str | None = None,
    ) -> Scales | Contours:
        """Measure scales, notes or segments, as ``Collection.measure`` describes, or those of the file ``only``.

        ``choice`` has any of the keys ``per``, ``tonic``, ``labels`` and ``tier``.
        """
        from melodyhmm.tasks.measure import MeasureSettings, measure  # a search needs none of this code
        from melodyhmm.tasks.transcribe import NoteSettings

        with self.working():
            setup, globs = self._setups.for_call("measure", settings or {})
            wanted = MeasureSettings(**choice)
            hearing = NoteSettings.of(transcriber, fineness)
            listing = self.listing(setup.pitch_tracker).chosen(globs).with_only(only)
            return measure(listing, wanted, hearing, self.workspace)

    def _warn_of_unread(self, reader: QueryReader, settings: dict[str, Any]) -> None:
        """Warn of this call's keys that none of its queries could use.

        A key that the collection was opened with is for whichever queries can use it, and is not warned of.
        """
        for key, reason in reader.idle_keys().items():
            if key in settings or key not in self._keywords:
                warn_idle([key], reason)


def _class_queries(setup: Setup, path: Path) -> list[Melody]:
    """Load the saved classifier at ``path``, and return a query for each of its classes."""
    from melodyhmm.learning.model import class_queries  # most searches need none of this code

    return class_queries(path, setup.tracker, setup.network)


def _refuse_class(tune: Melody) -> None:
    """Refuse a classifier among the tunes of a track list."""
    if isinstance(tune, ClassMelody):
        raise InputError("a classifier labels by itself: give it alone, without tunes or other classifiers")
