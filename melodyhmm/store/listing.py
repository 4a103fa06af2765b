"""A snapshot of a collection: the files that it had when it was listed, with their features ready."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from melodyhmm.errors import FileError, InputError
from melodyhmm.io.files import expand
from melodyhmm.io.globs import Globs
from melodyhmm.io.pitch_tracks import is_pitch_track, stem_of
from melodyhmm.io.samples import Samples
from melodyhmm.store.catalogues import signature_or_none
from melodyhmm.store.recordings import Recording
from melodyhmm.store.shelves import Shelf

logger = logging.getLogger(__name__)


@dataclass
class Listing:
    """The members of a collection at one time. A recording's *number* is its position in ``recordings``.

    Attributes:
        recordings: The files and samples that can be used.
        skipped: An error for each file, folder, or tune in a file of several, that cannot be used.
        extracted: The number of recordings whose features were not in the index, and had to be extracted.
        unsaved: Why the index could not keep all that was extracted, if it could not.
        roots: The folders that were given, each as the prefix of its files' names.
    """

    recordings: list[Recording] = field(default_factory=list)
    skipped: list[FileError] = field(default_factory=list)
    extracted: int = 0
    unsaved: FileError | None = None
    roots: list[str] = field(default_factory=list)

    @cached_property
    def shelves(self) -> dict[bool, Shelf]:
        """The recordings in two groups that are searched separately: audio under ``False``, then notes under ``True``.

        Each group, called a shelf, maps a recording's number to the recording. An empty one is left out.
        """
        shelves = {False: Shelf(), True: Shelf()}
        for number, recording in enumerate(self.recordings):
            shelves[recording.midi][number] = recording
        return {midi: shelf for midi, shelf in shelves.items() if shelf}

    @property
    def seconds(self) -> float:
        """The total length of the recordings."""
        return sum(shelf.seconds for shelf in self.shelves.values())

    @cached_property
    def by_name(self) -> dict[str, Recording]:
        """Each recording, by its name."""
        return {recording.name: recording for recording in self.recordings}

    @cached_property
    def lengths(self) -> dict[str, float]:
        """Each recording's seconds, by its name."""
        return {recording.name: recording.seconds for recording in self.recordings}

    @property
    def problems(self) -> list[str]:
        """The message of each error in ``skipped``."""
        return [str(problem) for problem in self.skipped]

    @property
    def digests(self) -> list[bytes]:
        """The recordings' content keys, in order."""
        return [recording.known.digest for recording in self.recordings if recording.known]

    @property
    def older(self) -> int:
        """The number of recordings whose features come from an earlier release's pitch tracker."""
        return sum(recording.has_older_features for recording in self.recordings)

    def mention_older(self) -> None:
        """Warn that some recordings have an earlier tracker's features, if any do."""
        if count := self.older:
            logger.warning(
                "%d of the files were indexed by an earlier tracker, which hears less well; "
                "`melodyhmm index` with this collection and index gives them the better features",
                count,
            )

    def inside(self, name: str) -> str:
        """Return a file's path relative to the folder that the user gave, or its name if it was given by itself."""
        for root in self.roots:
            if name.startswith(root):
                return name.removeprefix(root)
        return Path(name).name

    def chosen(self, globs: Globs) -> "Listing":
        """Return a listing of only the files that ``globs`` chooses, or raise ``InputError`` if none is left."""
        if not globs:
            return self

        def is_chosen(name: str) -> bool:
            return globs.choose(self.inside(name), name)

        recordings = [recording for recording in self.recordings if is_chosen(recording.name)]
        if not recordings:
            raise InputError(f"no usable file of the collection is left by {globs}")
        skipped = [problem for problem in self.skipped if is_chosen(problem.file)]
        return replace(self, recordings=recordings, skipped=skipped)

    def with_only(self, name: str | None) -> "Listing":
        """Return a listing of the one recording that has exactly this name; or with no name, this listing."""
        if name is None:
            return self
        if name not in self.by_name:
            raise FileError(name, "it is not among the collection's usable files")
        return replace(self, recordings=[self.by_name[name]], skipped=[])

    def copies_of(self, source: object) -> dict[int, Recording]:
        """Find the recordings, by number, that are this very file under any name, or that have these very samples."""
        numbered = enumerate(self.recordings)
        if isinstance(source, Samples):
            return {number: recording for number, recording in numbered if _has_samples(recording, source)}
        if not isinstance(source, Path):
            return {}
        signature = signature_or_none(source)
        # Comparing signatures first spares a call to the system for nearly every file.
        return {
            number: recording
            for number, recording in numbered
            if recording.known and recording.known.signature == signature and _is_file(recording, source)
        }

    def require_usable(self) -> "Listing":
        """Warn of each file that cannot be used, and return this listing. Raise ``InputError`` if none can be."""
        if not self.recordings:
            if len(self.skipped) == 1:
                raise self.skipped[0]
            raise InputError(f"none of the {len(self.skipped)} files can be used; the first is {self.skipped[0]}")
        for problem in self.skipped:
            logger.warning("skipped %s", problem)
        if self.unsaved:
            logger.warning("the index %s, so features will be extracted again next time", self.unsaved)
        return self


def tracks_beside_their_sound(recordings: Sequence[Recording]) -> list[Recording]:
    """Find the pitch tracks whose sound is among the ``recordings`` too, as ``take.wav`` is for ``take.f0.csv``.

    Such a track and its sound are one performance.
    """
    paths = {each: each.source for each in recordings if isinstance(each.source, Path) and not each.midi}
    sounds = {path.with_name(stem_of(path)) for path in paths.values() if not is_pitch_track(path)}
    return [each for each, path in paths.items() if is_pitch_track(path) and path.with_name(stem_of(path)) in sounds]


def _has_samples(recording: Recording, samples: Samples) -> bool:
    """Check whether a recording is samples in memory with the same values as ``samples``."""
    return isinstance(recording.origin, Samples) and np.array_equal(recording.origin.channels, samples.channels)


def _is_file(recording: Recording, path: Path) -> bool:
    """Check whether a recording is the file at ``path``, under that name or through a link."""
    try:
        return isinstance(recording.origin, str) and path.samefile(recording.origin)
    except OSError:
        return False


def sources_of(location: Any) -> Iterator[Path | Samples]:
    """Yield the paths and samples that a user has given, or raise ``InputError``.

    ``location`` is a path, ``(samples, rate)``, or a list of those, which may be nested. Folders are not entered.
    """
    if isinstance(location, str | os.PathLike):
        if not os.fspath(location):
            raise InputError("the path of the recordings is empty")
        yield expand(location)
    elif _is_samples_and_rate(location):
        yield Samples.checked(*location)
    elif isinstance(location, Sequence) and len(location):
        for item in location:
            yield from sources_of(item)
    else:
        raise InputError(f"expected a path, (samples, rate) or a list of them, not {type(location).__name__}")


def _is_samples_and_rate(location: Any) -> bool:
    """Check whether a value is ``(samples, rate)``: an array or tensor, and then a value that is not an array."""
    if not isinstance(location, tuple | list) or len(location) != 2:
        return False
    samples, rate = location
    return hasattr(samples, "shape") and not getattr(rate, "shape", ())
