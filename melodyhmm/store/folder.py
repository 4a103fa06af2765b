"""The folder that keeps extracted features. ``docs/scale.md`` describes the format.

Entries are known by their file's content, so a moved or copied file needs no new work. Everything is written by
renaming and can be computed again, so writers need no lock: the worst that a race can do is repeat some work.
"""

import os
import secrets
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import count, repeat
from pathlib import Path
from typing import Any

import platformdirs

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike, expand, make_folder
from melodyhmm.io.scratch import sweep_folders, temporary_folder
from melodyhmm.runtime.machine import is_on_a_local_disk
from melodyhmm.store.catalogues import Signature, reporting_unwritable, signature_of
from melodyhmm.store.packs import DamagedEntry, Entries, Pack, write_pack

FORMAT_VERSION = 2
DEFAULT = "auto"
NOTE_FEATURES = "notes-2"
_MOST_OPEN_PACKS = 96  # each holds a file descriptor
_MOST_COPIED_PACKS = 8  # each holds in memory what was read of it
_LISTING_SECONDS = 5.0  # for which a listing is trusted while files are being indexed

Place = tuple[str, int]  # a pack's path, and an entry's number in it


class Index:
    """``folder`` is read and written. ``spare`` is a temporary one, which takes what cannot be written there."""

    def __init__(self, folder: Path, spare: Path) -> None:
        self.folder, self.spare, self._lock = folder, spare, threading.RLock()
        self._open: OrderedDict[str, tuple[Pack, Signature]] = OrderedDict()
        self._listings: dict[str, tuple[float, list[str], dict[bytes, Place]]] = {}
        self._generation = secrets.token_hex(8)
        # Where another machine can remove a mapped file, the next look at it kills the process.
        self._maps = is_on_a_local_disk(folder)

    def __reduce__(self) -> tuple[Any, ...]:
        return _of_a_worker, (self.folder, self.spare, self._generation)

    def _features_folder(self, features: str, in_spare: bool) -> Path:
        return (self.spare if in_spare else self.folder) / f"v{FORMAT_VERSION}" / features

    def pack(self, path: str) -> Pack:
        if opened := self._open.get(path):
            return opened[0]
        with self._lock:
            if path not in self._open:
                try:
                    self._open[path] = (Pack(path, self._maps), signature_of(path))
                except FileError as error:
                    raise DamagedEntry(path) from error
                if len(self._open) > (_MOST_OPEN_PACKS if self._maps else _MOST_COPIED_PACKS):
                    self._open.popitem(last=False)
            return self._open[path][0]

    def refresh(self) -> None:
        """Forget whatever others may have changed, here and on a cluster's workers."""
        with self._lock:
            self._listings, self._generation = {}, secrets.token_hex(8)
            for path, (_, signature) in list(self._open.items()):
                with suppress(FileError):
                    if signature_of(path) == signature:
                        continue
                del self._open[path]

    def close(self) -> None:
        with self._lock:
            self._open.clear()

    def packs(self, features: str) -> list[str]:
        """Their paths, the oldest first."""
        folders = dict.fromkeys(self._features_folder(features, in_spare) for in_spare in (False, True))
        with suppress(OSError):
            return [
                str(path)
                for path in sorted(
                    (p for folder in folders for p in folder.glob("*.safetensors")), key=lambda p: p.name
                )
            ]
        return []

    def contents(self, features: str, afresh: bool = False) -> dict[bytes, Place]:
        """Where each content is. The newest entry counts, since it may repair an older one."""
        with self._lock:
            listed, paths, places = self._listings.get(features, (-_LISTING_SECONDS, [], {}))
            if afresh or time.monotonic() - listed >= _LISTING_SECONDS:
                current = self.packs(features)
                if current[: len(paths)] != paths:
                    paths, places = [], {}
                for path in current[len(paths) :]:
                    with suppress(DamagedEntry):
                        places.update(zip(self.pack(path).digests, zip(repeat(path), count()), strict=False))
                self._listings[features] = (time.monotonic(), current, places)
            return places

    def first_format_path(self, features: str, digest: bytes) -> Path:
        return self.folder / "v1" / features / digest.hex()[:2] / f"{digest.hex()}.safetensors"

    def find(self, features: str, digest: bytes, afresh: bool = False) -> Place | None:
        if place := self.contents(features, afresh).get(digest):
            return place
        return (str(path), 0) if os.path.isfile(path := self.first_format_path(features, digest)) else None  # noqa: PTH113

    def store(
        self, features: str, batches: Sequence[Entries], in_spare: bool = False, durable: bool = False
    ) -> dict[bytes, Place]:
        """Write a new pack, or several if the arrays differ in kind. Raises ``FileError``."""
        folder, places = self._features_folder(features, in_spare), dict[bytes, Place]()
        with reporting_unwritable(folder):
            folder.mkdir(parents=True, exist_ok=True)
        by_layout: dict[tuple, list[Entries]] = {}
        for batch in batches:
            by_layout.setdefault(batch.layout, []).append(batch)
        for alike in by_layout.values():
            path, entries = folder / f"{time.time_ns():016x}-{secrets.token_hex(4)}.safetensors", Entries.joined(alike)
            write_pack(path, entries, durable)
            places |= {digest: (str(path), at) for at, digest in enumerate(entries.digests)}
        return places

    def delete(self, path: str) -> None:
        """Raises ``FileError``, as on Windows while another process has the pack open."""
        with self._lock, reporting_unwritable(path):
            self._open.pop(path, None)
            Path(path).unlink(missing_ok=True)


@lru_cache(maxsize=1)
def _of_a_worker(folder: Path, spare: Path, generation: str) -> Index:
    """A worker's tasks share its open packs."""
    return Index(folder, spare)


@contextmanager
def open_index(location: PathLike | None) -> Iterator[Index]:
    """``"auto"`` is in the user's cache folder. With ``None``, features last only until the block ends."""
    sweep_folders()
    with temporary_folder() as spare:
        folder = spare
        if location is not None:
            folder = platformdirs.user_cache_path("melodyhmm") / "index" if location == DEFAULT else expand(location)
            with suppress(FileError):  # what it holds can still be read; the first failed write gives the warning
                make_folder(folder)
        index = Index(folder.absolute(), spare)
        try:
            yield index
        finally:
            index.close()
