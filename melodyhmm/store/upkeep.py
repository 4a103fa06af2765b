"""Keeping an index in few files: merging packs, moving format 1 into them, and dropping what is no longer used.

A pack is deleted only after its sound entries are safely in another.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from melodyhmm.errors import FileError, InputError, printable, suggestion
from melodyhmm.io import scratch
from melodyhmm.io.folders import list_media
from melodyhmm.store.catalogues import Catalogue, content_key, reporting_unwritable, signature_of
from melodyhmm.store.derived import RUNS, sketches
from melodyhmm.store.folder import NOTE_FEATURES, Index
from melodyhmm.store.packs import DamagedEntry, Entries

PACK_BYTES = 96 << 20
_SMALL_BYTES, _MOST_SMALL_PACKS = PACK_BYTES // 3, 32
_OLD_NOTES = ("midi-1", "notes-1")  # their readers were wrong about some files
_Wanted = Callable[[bytes], bool]


class Holding(NamedTuple):
    features: str
    entries: int
    unused: int  # by any collection
    files: int
    size: int  # bytes


def merge_new(index: Index, features: str, written: Collection[str]) -> None:
    """Merge the small packs that were just ``written``. Older ones join them only when there are many."""
    sizes = {path: size for path in index.packs(features) if (size := _size(path)) < _SMALL_BYTES}
    small = sorted((path for path in sizes if Path(path).is_relative_to(index.folder)), key=sizes.__getitem__)
    chosen = {path for path in small if path in written}
    if len(small) - len(chosen) >= _MOST_SMALL_PACKS:
        while len(small) > 1 and sizes[small[-1]] > sum(map(sizes.__getitem__, small[:-1])):
            small.pop()  # so that an entry is rewritten only when its pack at least doubles
        chosen.update(small)
    if len(chosen) > 1:
        with suppress(FileError), _alone(index, wait=False):  # they work as they are
            _rewrite(index, features, sorted(chosen), lambda _: True)


def migrate(index: Index) -> None:
    """Move the audio entries of format 1 into packs, as far as the index can be written."""
    for features in _kinds(index):
        if features not in _OLD_NOTES and (paths := _first_format(index, features)):
            with suppress(FileError), _alone(index, wait=False):
                packed = index.contents(features, afresh=True)
                _rewrite(index, features, paths, lambda digest: digest not in packed)  # noqa: B023


def prune(index: Index, dropped: str | None = None) -> None:
    """Drop deleted files' entries, damaged and doubled ones, and all of the features called ``dropped``."""
    if dropped is not None and dropped not in (kinds := _kinds(index)):
        raise InputError(f"drop: the index has no '{printable(dropped)}'{suggestion(dropped, kinds)}")
    with _alone(index, wait=True):
        # Indexers go on meanwhile. Their later packs are left alone, and the earlier ones' files are looked for after.
        kinds = _kinds(index) if dropped is None else [dropped]
        packs = {features: index.packs(features) for features in kinds}
        newest = {features: _newest(index, paths) for features, paths in packs.items()}
        used = set[bytes]()
        if dropped is None:
            _forget_deleted_files(index)
            used = _used(
                index, {d for features in kinds if features not in (RUNS, *_OLD_NOTES) for d in newest[features]}
            )
        for features, paths in packs.items():
            _tidy(index, features, paths, newest[features], set() if features in _OLD_NOTES else set(used))


@contextmanager
def _alone(index: Index, wait: bool) -> Iterator[None]:
    """Two that move entries at once might each count on the other's copy. Raises ``FileError``."""
    with ExitStack() as stack:
        with reporting_unwritable(index.folder), suppress(NotImplementedError):  # some network disks have no locks
            stack.enter_context(FileLock(index.folder / ".upkeep.lock", timeout=-1 if wait else 0))
        yield


def _newest(index: Index, paths: list[str]) -> dict[bytes, str]:
    newest: dict[bytes, str] = {}
    for path in paths:
        with suppress(DamagedEntry):
            newest |= dict.fromkeys(index.pack(path).digests, path)
    return newest


def _forget_deleted_files(index: Index) -> None:
    for catalogue in Catalogue.all_in(index.folder):
        if root := catalogue.root:
            rows = {name: known for name, known in catalogue.rows.items() if not _is_gone(Path(root, name))}
            catalogue.replace(root, rows) if rows or _media_in(root) else catalogue.delete()


def _tidy(index: Index, features: str, paths: list[str], newest: dict[bytes, str], wanted: set[bytes]) -> None:
    untidy = _first_format(index, features)
    for path in paths:
        digests = [digest for batch in _sound(index, path, lambda _: True) for digest in batch.digests]
        is_whole = digests and digests == list(_newest(index, [path]))
        if is_whole and all(digest in wanted and newest.get(digest) == path for digest in digests):
            wanted.difference_update(digests)
        else:
            untidy.append(path)
    _rewrite(index, features, untidy, wanted.__contains__)


def sweep(index: Index) -> None:
    """Delete the temporary files that killed writers left."""
    scratch.sweep(index.folder, "v[12]/**/.*.tmp")


def holdings(index: Index) -> Iterator[Holding]:
    used = _used(index)
    for features in _kinds(index):
        singles = _first_format(index, features)
        digests = {digest.hex() for digest in index.contents(features, afresh=True)} | {Path(p).stem for p in singles}
        unused = len(digests if features in _OLD_NOTES else digests - {digest.hex() for digest in used})
        if paths := index.packs(features) + singles:
            yield Holding(features, len(digests), unused, len(paths), sum(map(_size, paths)))


def _rewrite(index: Index, features: str, paths: Iterable[str], wanted: _Wanted) -> None:
    """Put the packs' wanted entries into new ones, each content once, and delete them."""
    batches, emptied, seen, size = list[Entries](), list[str](), set[bytes](), 0

    def flush() -> None:
        if batches:
            index.store(features, batches, durable=True)
        for path in emptied:
            index.delete(path)
        batches.clear()
        emptied.clear()

    for path in paths:
        if size + _size(path) > PACK_BYTES:
            flush()
            size = 0
        for batch in _sound(index, path, lambda digest: digest not in seen and wanted(digest)):
            batches.append(batch)
            seen.update(batch.digests)
            size += batch.size
        emptied.append(path)
    flush()


def _sound(index: Index, path: str, wanted: _Wanted) -> Iterator[Entries]:
    try:
        pack = index.pack(path)
        pending = [[at for at, digest in enumerate(pack.digests) if wanted(digest)]]
    except DamagedEntry as error:
        _require_readable(path, error)
        return
    while pending:
        if entries := pending.pop():
            try:
                yield pack.take(entries)
            except DamagedEntry as error:
                _require_readable(path, error)
                pending += [entries[len(entries) // 2 :], entries[: len(entries) // 2]] * (len(entries) > 1)


def _require_readable(path: str, error: DamagedEntry) -> None:
    if isinstance(error.__cause__, OSError) and not isinstance(error.__cause__, FileNotFoundError):
        raise FileError(path, error.__cause__) from None  # it may be sound, so it must not be deleted


def _kinds(index: Index) -> list[str]:
    folders = (path for version in ("v1", "v2") for path in (index.folder / version).glob("*/"))
    return sorted({path.name for path in folders} - {"catalogues"}, key=lambda name: (name == NOTE_FEATURES, name))


def _first_format(index: Index, features: str) -> list[str]:
    return sorted(map(str, (index.folder / "v1" / features).glob("??/*.safetensors")))


def _used(index: Index, stored: Collection[bytes] = ()) -> set[bytes]:
    """For ``stored`` content without a row, the files without one are read: they may be renamed, or being indexed."""
    catalogues = Catalogue.all_in(index.folder)
    files = {known.digest for catalogue in catalogues for known in catalogue.rows.values()}
    unclaimed, digests = set(stored) - files, _uncatalogued(catalogues)
    while unclaimed and (digest := next(digests, None)):
        files.add(digest)
        unclaimed.discard(digest)
    return files | {digest for digest, _, sketch in sketches(index) if sketch <= files}


def _uncatalogued(catalogues: list[Catalogue]) -> Iterator[bytes]:
    for catalogue in catalogues:
        for name in _media_in(catalogue.root) if catalogue.root else ():
            with suppress(FileError):
                path, known = Path(catalogue.root or "", name), catalogue.rows.get(name)
                if not known or known.signature != signature_of(path):
                    yield content_key(path)


def _media_in(root: str) -> list[str]:
    with suppress(FileError):
        return list_media(Path(root))[0]
    return []


def _is_gone(path: Path) -> bool:
    try:
        path.stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError)
    return False


def _size(path: str) -> int:
    with suppress(OSError):
        return Path(path).stat().st_size
    return 0
