"""The index: a folder in which extracted features are cached. ``docs/scale.md`` describes the format.

One file's features are an *entry*, and many entries are stored in one file, called a *pack*. An entry's *place* is its
pack and its number in that pack. In the older format 1, which is still read, each entry is a file of its own.

Entries are keyed by a digest of their file's content, so a moved or copied file needs no new work. Everything is
written by renaming and can be computed again, so writers need no lock: the worst that a race can do is repeat some
work.

Throughout this package, a string called ``features`` names a *kind* of features, which has a folder of its own in the
index. The name is an analyser's fingerprint for audio, and ``NOTE_FEATURES`` for MIDI and scores.
"""

import os
import secrets
import threading
import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike, expand, make_folder, reporting_unwritable
from melodyhmm.io.scratch import sweep_folders, temporary_folder
from melodyhmm.runtime.machine import is_on_a_local_disk
from melodyhmm.store.catalogues import Signature, signature_of, signature_or_none
from melodyhmm.store.packs import DamagedEntry, Entries, Pack, write_pack

FORMAT_VERSION = 2
DEFAULT = "auto"  # the value of `index=` that means the user's cache folder
NOTE_FEATURES = "notes-2"
_MOST_MAPPED_PACKS = 96  # the most memory-mapped packs that are open at once; each holds a file descriptor
_MOST_COPIED_PACKS = 8  # the same for packs that are not mapped; each holds in memory what was read of it
_LISTING_SECONDS = 5.0  # a listing of the packs is reused for this long while files are being indexed

# A pack's path, and an entry's number in that pack. It is a plain tuple because an index may have millions.
EntryPlace = tuple[str, int]


class _OpenPack(NamedTuple):
    """A pack, and the signature that its file had when it was opened."""

    pack: Pack
    signature: Signature


class _PackListing(NamedTuple):
    """The packs of one kind of features and their entries, as they were at the monotonic time ``listed_at``."""

    listed_at: float
    paths: list[str]
    places: dict[bytes, EntryPlace]


class Index:
    """Finds, reads and writes the packs of an index. Threads may share one.

    Attributes:
        folder: The index, which is read and written.
        spare: A temporary folder, which takes what cannot be written to ``folder``.
    """

    def __init__(self, folder: Path, spare: Path) -> None:
        self.folder = folder
        self.spare = spare
        self._lock = threading.RLock()
        self._open_packs: OrderedDict[str, _OpenPack] = OrderedDict()
        self._listings: dict[str, _PackListing] = {}
        self._generation = secrets.token_hex(8)  # changed by `refresh`, so that workers drop their copies too
        # Where another machine can remove a mapped file, the next look at it kills the process.
        self._maps_packs = is_on_a_local_disk(folder)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the index as a reference to the worker's own, which has its own open packs."""
        return _workers_index, (self.folder, self.spare, self._generation)

    def pack(self, path: str) -> Pack:
        """Return the pack at ``path``, and keep it open for later. Raise ``DamagedEntry`` if it cannot be read."""
        if opened := self._open_packs.get(path):
            return opened.pack
        with self._lock:
            if path not in self._open_packs:
                self._open(path)
            return self._open_packs[path].pack

    def _open(self, path: str) -> None:
        """Open a pack, and let go of the one that was opened first if too many are open."""
        try:
            self._open_packs[path] = _OpenPack(Pack(path, self._maps_packs), signature_of(path))
        except FileError as error:
            raise DamagedEntry(path) from error
        most_open = _MOST_MAPPED_PACKS if self._maps_packs else _MOST_COPIED_PACKS
        if len(self._open_packs) > most_open:
            self._open_packs.popitem(last=False)

    def refresh(self) -> None:
        """Forget whatever other processes may have changed, here and on a cluster's workers."""
        with self._lock:
            self._listings = {}
            self._generation = secrets.token_hex(8)
            for path, opened in list(self._open_packs.items()):
                if signature_or_none(path) != opened.signature:
                    del self._open_packs[path]

    def close(self) -> None:
        """Let go of all open packs. A later read opens them again."""
        with self._lock:
            self._open_packs.clear()

    def packs(self, features: str) -> list[str]:
        """List the paths of the packs of one kind of features, the oldest first. Those in ``spare`` are included."""
        roots = [self.folder] if self.folder == self.spare else [self.folder, self.spare]
        paths: list[Path] = []
        try:
            for root in roots:
                paths.extend(_features_folder(root, features).glob("*.safetensors"))
        except OSError:
            return []
        paths.sort(key=lambda path: path.name)  # a name begins with the time
        return [str(path) for path in paths]

    def places_in(self, paths: Iterable[str]) -> dict[bytes, EntryPlace]:
        """Map the digest of every entry in the packs at ``paths`` to the entry's place. Damaged packs are skipped.

        Of several entries with one digest the last counts, since a newer entry may repair an older one.
        """
        places: dict[bytes, EntryPlace] = {}
        for path in paths:
            with suppress(DamagedEntry):
                digests = self.pack(path).digests
                entry_places = product([path], range(len(digests)))
                places.update(zip(digests, entry_places, strict=True))
        return places

    def contents(self, features: str, afresh: bool = False) -> dict[bytes, EntryPlace]:
        """Map each digest to the place of its newest entry, among the packs of one kind of ``features``.

        The mapping is cached, so the caller must not change it. It may be a few seconds old, unless ``afresh`` is set.
        """
        with self._lock:
            listing = self._listings.get(features)
            if listing is None or afresh or time.monotonic() - listing.listed_at >= _LISTING_SECONDS:
                listing = self._list_packs(features, listing)
                self._listings[features] = listing
            return listing.places

    def _list_packs(self, features: str, earlier: _PackListing | None) -> _PackListing:
        """List the packs of one kind. If packs have only been added since the ``earlier`` listing, read just those."""
        paths = self.packs(features)
        if earlier is not None and paths[: len(earlier.paths)] == earlier.paths:
            places = earlier.places
            places.update(self.places_in(paths[len(earlier.paths) :]))
        else:
            places = self.places_in(paths)
        return _PackListing(time.monotonic(), paths, places)

    def find(self, features: str, digest: bytes, afresh: bool = False) -> EntryPlace | None:
        """Find the place of the entry with this ``digest``, in a pack or else in a file of format 1.

        The result is ``None`` if the index lacks it. With ``afresh``, the packs are listed again first.
        """
        if place := self.contents(features, afresh).get(digest):
            return place
        name = digest.hex()
        first_format_path = self.folder / "v1" / features / name[:2] / f"{name}.safetensors"
        if os.path.isfile(first_format_path):  # noqa: PTH113 (Path's raises if the folder may not be read)
            return str(first_format_path), 0
        return None

    def store(
        self, features: str, batches: Sequence[Entries], in_spare: bool = False, durable: bool = False
    ) -> dict[bytes, EntryPlace]:
        """Write entries into a new pack, or into several if their arrays differ in layout.

        Args:
            features: The kind of the entries.
            batches: The entries.
            in_spare: Whether to write to the temporary folder, and not to the index's own.
            durable: Whether to wait until the packs are on the disk.

        Returns:
            The place of each entry, by its digest.

        Raises:
            FileError: If the folder or a pack cannot be written.
        """
        folder = _features_folder(self.spare if in_spare else self.folder, features)
        with reporting_unwritable(folder):
            folder.mkdir(parents=True, exist_ok=True)

        by_layout: dict[tuple, list[Entries]] = {}
        for batch in batches:
            by_layout.setdefault(batch.layout, []).append(batch)

        places = {}
        for alike in by_layout.values():
            path = str(folder / f"{time.time_ns():016x}-{secrets.token_hex(4)}.safetensors")
            entries = Entries.joined(alike)
            write_pack(Path(path), entries, durable)
            for entry, digest in enumerate(entries.digests):
                places[digest] = (path, entry)
        return places

    def delete(self, path: str) -> None:
        """Delete a pack, or raise ``FileError``, as happens on Windows while another process has the pack open."""
        with self._lock, reporting_unwritable(path):
            self._open_packs.pop(path, None)
            Path(path).unlink(missing_ok=True)


def _features_folder(root: Path, features: str) -> Path:
    return root / f"v{FORMAT_VERSION}" / features


@lru_cache(maxsize=1)
def _workers_index(folder: Path, spare: Path, generation: str) -> Index:
    """Return the one ``Index`` that all tasks in a worker process share, so that they share its open packs.

    ``generation`` is only part of the cache's key: a new value makes a new ``Index``.
    """
    return Index(folder, spare)


@contextmanager
def open_index(location: PathLike | None) -> Iterator[Index]:
    """Open an index for the length of the block, and create its folder if need be.

    Args:
        location: A folder, or ``"auto"`` for one in the user's cache folder. With ``None``, features last only until
            the block ends.
    """
    sweep_folders()
    with temporary_folder() as spare:
        if location is None:
            folder = spare
        else:
            folder = platformdirs.user_cache_path("melodyhmm") / "index" if location == DEFAULT else expand(location)
            with suppress(FileError):  # what it holds can still be read; the first failed write gives the warning
                make_folder(folder)
        index = Index(folder.absolute(), spare)
        try:
            yield index
        finally:
            index.close()
