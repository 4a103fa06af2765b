"""A collection's files as they were when it was listed, with their features ready."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from melodyhmm.errors import FileError, InputError
from melodyhmm.io.audio import Samples
from melodyhmm.io.files import expand
from melodyhmm.io.folders import list_media
from melodyhmm.io.globs import Globs
from melodyhmm.runtime.executors import Pool
from melodyhmm.store.catalogues import Catalogue, Rows, Signature, is_current, signature_of
from melodyhmm.store.folder import Index
from melodyhmm.store.indexing import indexing_seconds, indexing_tasks
from melodyhmm.store.recordings import IN_MEMORY_NAME, Maker, Recording, prepare_batch
from melodyhmm.store.shelves import Shelf
from melodyhmm.store.upkeep import merge_new

Failures = dict[tuple[str, Signature | None], str]  # why each file could not be used, so that a server tries it once
logger = logging.getLogger(__name__)


@dataclass
class Listing:
    recordings: list[Recording] = field(default_factory=list)
    skipped: list[FileError] = field(default_factory=list)
    extracted: int = 0
    unsaved: FileError | None = None  # why the index could not keep all that was extracted
    roots: list[str] = field(default_factory=list)  # the folders that were given, each with a separator at its end

    @cached_property
    def shelves(self) -> dict[bool, Shelf]:
        """The audio and then the notes, as far as there are any."""
        shelves = {False: Shelf(), True: Shelf()}
        for number, recording in enumerate(self.recordings):
            shelves[recording.midi][number] = recording
        return {midi: shelf for midi, shelf in shelves.items() if shelf}

    @property
    def seconds(self) -> float:
        return sum(shelf.seconds for shelf in self.shelves.values())

    @cached_property
    def by_name(self) -> dict[str, Recording]:
        return {recording.name: recording for recording in self.recordings}

    def inside(self, name: str) -> str:
        """A file's path from the folder that was given."""
        return next((name.removeprefix(root) for root in self.roots if name.startswith(root)), Path(name).name)

    @cached_property
    def lengths(self) -> dict[str, float]:
        """Each file's seconds, by its name."""
        return {recording.name: recording.seconds for recording in self.recordings}

    @property
    def problems(self) -> list[str]:
        return [str(problem) for problem in self.skipped]

    @property
    def digests(self) -> list[bytes]:
        return [recording.known.digest for recording in self.recordings if recording.known]

    @property
    def older(self) -> int:
        """How many recordings have only the features of their tracker's forerunner."""
        return sum(recording.has_older_features for recording in self.recordings)

    def mention_older(self) -> None:
        if count := self.older:
            logger.warning(
                "%d of the files were indexed by an earlier tracker, which hears less well; "
                "`melodyhmm index` with this collection and index gives them the better features",
                count,
            )

    def chosen(self, globs: Globs) -> "Listing":
        if not globs:
            return self
        if not (recordings := [r for r in self.recordings if globs.choose(self.inside(r.name), r.name)]):
            raise InputError(f"no usable file of the collection is left by {globs}")
        skipped = [problem for problem in self.skipped if globs.choose(self.inside(problem.file), problem.file)]
        return replace(self, recordings=recordings, skipped=skipped)

    def are_all_of(self, sources: Sequence[object]) -> bool:
        """Whether these are the collection's own files, and nearly all of them: one may hold no tune."""
        if not all(isinstance(source, Path) for source in sources) or len(set(sources)) < 0.9 * len(self.recordings):
            return False
        return {os.path.realpath(str(source)) for source in sources} <= {
            os.path.realpath(r.name) for r in self.recordings
        }

    def copies_of(self, source: object) -> dict[int, Recording]:
        """The recordings, by number, that are this very file under any name, or these very samples."""
        if isinstance(source, Samples):
            held = ((at, r, r.origin) for at, r in enumerate(self.recordings) if isinstance(r.origin, Samples))
            return {at: r for at, r, other in held if np.array_equal(other.channels, source.channels)}
        if not isinstance(source, Path) or not (signature := _signature(str(source))):
            return {}
        alike = ((at, r) for at, r in enumerate(self.recordings) if r.known and r.known.signature == signature)
        return {at: r for at, r in alike if _is_same_file(source, r.source)}

    def require_usable(self) -> "Listing":
        """Raise one error if nothing can be used, and otherwise warn of each file that cannot."""
        if not self.recordings:
            if len(self.skipped) == 1:
                raise self.skipped[0]
            raise InputError(f"none of the {len(self.skipped)} files can be used; the first is {self.skipped[0]}")
        for problem in self.skipped:
            logger.warning("skipped %s", problem)
        if self.unsaved:
            logger.warning("the index %s, so features will be extracted again next time", self.unsaved)
        return self


def _before(root: str) -> str:
    return "" if root == "." else root.rstrip(os.sep) + os.sep


def _is_same_file(path: Path, other: object) -> bool:
    with suppress(OSError):
        return isinstance(other, Path) and path.samefile(other)
    return False


def sources_of(location: Any) -> Iterator[Path | Samples]:
    """A path, ``(samples, rate)``, or a list of those, one by one."""
    if isinstance(location, str | os.PathLike):
        if not os.fspath(location):
            raise InputError("the path of the recordings is empty")
        yield expand(location)
    elif (
        isinstance(location, tuple | list)
        and len(location) == 2
        and hasattr(location[0], "shape")
        and not getattr(location[1], "shape", ())
    ):
        yield Samples.checked(*location)
    elif isinstance(location, Sequence) and len(location):
        for item in location:
            yield from sources_of(item)
    else:
        raise InputError(f"expected a path, (samples, rate) or a list of them, not {type(location).__name__}")


def open_collection(location: Any, maker: Maker, pool: Pool, failures: Failures, globs: Globs) -> Listing:
    """Find the files, and extract the features of those that the index does not have and that are not ``failures``."""
    collection, sources, index = Listing(), list(sources_of(location)), maker.index
    index.refresh()
    listed: list[tuple[Path, Catalogue, dict[str, Recording]]] = []
    for number, source in enumerate(sources):
        if isinstance(source, Samples):
            name = IN_MEMORY_NAME if len(sources) == 1 else f"<samples {number}>"
            collection.recordings.append(Recording(name, source, maker))
            continue
        try:
            names, problems = list_media(source)
        except FileError as error:
            names, problems = [], [error]
        catalogue = Catalogue.of(index.folder, source)
        members = _members(source, names, catalogue, maker)
        collection.roots += [] if names == ["."] else [_before(str(source))]
        collection.recordings += members.values()
        collection.skipped += problems
        listed.append((source, catalogue, members))
    if collection.recordings:
        collection = collection.chosen(globs)  # the files left out keep their rows in the catalogue
    _locate(collection.recordings, maker)
    if stale := [recording for recording in collection.recordings if recording.place is None]:
        for root, catalogue, members in listed:
            if members and not catalogue.root:  # first, so that `prune` knows whose the new entries are
                _record(index, root, {})
        written = _index(stale, collection, pool, failures)
        collection.recordings = [recording for recording in collection.recordings if recording.known]
        for features in maker.kinds:
            merge_new(index, features, written)
    for root, catalogue, members in listed:
        rows = {key: recording.known for key, recording in members.items() if recording.known}
        if members and not (catalogue.root and rows.items() <= catalogue.rows.items()):
            _record(index, root, rows)
    if stale:
        index.refresh()
        _locate(collection.recordings, maker)
    for recording in collection.recordings:
        if recording.known and recording.known.problems:
            collection.skipped += [FileError(recording.name, problem) for problem in recording.known.problems]
    collection.skipped.sort(key=lambda problem: problem.file)
    return collection


def _record(index: Index, root: Path, rows: Rows) -> None:
    """A file that is away keeps its row, since its drive may come back."""
    catalogue = Catalogue.of(index.folder, root)  # others may have added rows meanwhile
    with suppress(FileError):  # it only saves time
        catalogue.replace(root, catalogue.rows | rows)


def _members(root: Path, names: list[str], catalogue: Catalogue, maker: Maker) -> dict[str, Recording]:
    """Those that the catalogue still describes are ``known``. Paths stay text, since there may be millions."""
    given, absolute, members = str(root), str(root.absolute()), {}
    before, whole_before = _before(given), absolute.rstrip(os.sep) + os.sep
    for name in names:
        path, known = whole_before + name if name != "." else absolute, catalogue.rows.get(name)
        known = known if known and is_current(known, path, _signature(path)) else None
        members[name] = Recording(before + name if name != "." else given, path, maker, known)
    return members


def _locate(recordings: list[Recording], maker: Maker) -> None:
    places = {
        midi: maker.index.contents(maker.kinds[midi])
        for midi in {recording.known.midi for recording in recordings if recording.known}
    }
    for recording in recordings:
        if (known := recording.known) and recording.features is None:
            found = places[known.midi].get(known.digest) or maker.find(known)
            recording.place = found or recording.place  # a cluster's worker may have kept it to itself


def _index(stale: list[Recording], collection: Listing, pool: Pool, failures: Failures) -> set[str]:
    """Prepare the recordings, and give the packs that were written."""
    signatures, written, unsaved = {recording: _signature(recording.origin) for recording in stale}, set(), None
    for recording in stale:
        recording.known = None
        if reason := failures.get((recording.name, signatures[recording])):
            collection.skipped.append(FileError(recording.name, reason))
    wanted = [recording for recording in stale if (recording.name, signatures[recording]) not in failures]
    costs = [indexing_seconds(recording.name, (signatures[recording] or (0,))[0]) for recording in wanted]
    maker = stale[0].maker
    on_cpu = pool.one_machine and maker.placement.here().type == "cpu"
    tasks = indexing_tasks(wanted, costs, pool.size, shrinking=on_cpu or not pool.one_machine)
    work = partial(prepare_batch, cores=pool.cores_each(len(tasks)) if on_cpu else 1)
    with pool.in_processes(sum(costs) if on_cpu else 0, len(tasks)) as workers:
        for batch, outcomes in workers.as_finished("Indexing", work, tasks, len):
            for recording, outcome in zip(batch, outcomes, strict=True):
                if isinstance(outcome, FileError):
                    collection.skipped.append(FileError(recording.name, outcome.reason))
                    failures.update(
                        {
                            (recording.name, signature): outcome.reason
                            for signature in [signatures[recording]]
                            if signature
                        }
                    )
                    continue
                recording.known, recording.place, recording.features = outcome.known, outcome.place, outcome.features
                collection.extracted += outcome.extracted
                written |= {outcome.place[0]} if outcome.extracted and outcome.place else set()
                unsaved = unsaved or outcome.unsaved
    if unsaved:
        collection.unsaved = FileError(maker.index.folder, unsaved)
    return written


def _signature(origin: str | Samples) -> Signature | None:
    with suppress(FileError):
        return signature_of(origin) if isinstance(origin, str) else None
    return None
