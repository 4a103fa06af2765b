"""Copying entries from some packs into new ones, which is how an index is merged, migrated and pruned.

An entry is one file's cached features, and a pack is a file of many entries.
A pack is deleted only after its undamaged entries are safely in another.
"""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from melodyhmm.errors import FileError
from melodyhmm.store.folder import Index
from melodyhmm.store.packs import DamagedEntry, Entries

PACK_BYTES = 96 << 20  # the size that a pack is filled to
IsWanted = Callable[[bytes], bool]  # called with an entry's digest


def any_entry(digest: bytes) -> bool:
    """Accept every entry, as an ``IsWanted``."""
    return True


def rewrite_packs(index: Index, features: str, paths: Iterable[str], is_wanted: IsWanted = any_entry) -> None:
    """Copy the undamaged, wanted entries of some packs into new packs, and delete the old packs.

    Args:
        index: The index that has the packs.
        features: The name of the packs' kind of features.
        paths: The packs. Of several entries with one digest, only the first undamaged one is copied.
        is_wanted: Says, from an entry's digest, whether to keep it.

    Raises:
        FileError: If a pack cannot be read, written or deleted.
    """
    copied: set[bytes] = set()

    def is_still_wanted(digest: bytes) -> bool:
        return digest not in copied and is_wanted(digest)

    batches: list[Entries] = []
    batch_bytes = 0
    emptied: list[str] = []
    for path in paths:
        if batch_bytes + file_size(path) > PACK_BYTES:
            _replace_packs(index, features, emptied, batches)
            batches = []
            batch_bytes = 0
            emptied = []
        for batch in undamaged_entries(index, path, is_still_wanted):
            batches.append(batch)
            batch_bytes += batch.size
            copied.update(batch.digests)
        emptied.append(path)
    _replace_packs(index, features, emptied, batches)


def _replace_packs(index: Index, features: str, paths: list[str], batches: list[Entries]) -> None:
    """Write the entries to the disk, and only then delete the packs at ``paths``, which they came from."""
    if batches:
        index.store(features, batches, durable=True)
    for path in paths:
        index.delete(path)


def undamaged_entries(index: Index, path: str, is_wanted: IsWanted = any_entry) -> Iterator[Entries]:
    """Yield the wanted entries of a pack in order, in as few batches as its damage allows, without the damaged ones."""
    try:
        pack = index.pack(path)
        wanted = [entry for entry, digest in enumerate(pack.digests) if is_wanted(digest)]
    except DamagedEntry as error:
        _require_readable(path, error)
        return
    # A batch with damage in it is halved, until the damaged entries stand alone.
    pending = [wanted] if wanted else []
    while pending:
        entries = pending.pop()
        try:
            yield pack.take(entries)
        except DamagedEntry as error:
            _require_readable(path, error)
            if len(entries) > 1:
                middle = len(entries) // 2
                pending.append(entries[middle:])
                pending.append(entries[:middle])


def _require_readable(path: str, error: DamagedEntry) -> None:
    """Raise ``FileError`` if a pack seems damaged only because the system would not read it.

    Such a pack may be undamaged, so it must not be deleted.
    """
    cause = error.__cause__
    if isinstance(cause, OSError) and not isinstance(cause, FileNotFoundError):
        raise FileError(path, cause) from None


def file_size(path: str) -> int:
    """Return a file's size in bytes, or 0 if another process has removed it."""
    try:
        return Path(path).stat().st_size
    except OSError:
        return 0
