"""Maintaining an index, the folder of cached features: merging its files, migrating them, and dropping unused ones.

An *entry* is one file's features, keyed by a digest of the file's content, and a *pack* is a file of many entries. In
the older format 1, each entry is a file of its own. Each *kind* of features, named by a string called ``features``, has
its own packs. A collection's *catalogue* has a row with the digest of each of its files, and so shows which entries are
in use.
"""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from melodyhmm.errors import FileError, InputError, printable, suggestion
from melodyhmm.io import scratch
from melodyhmm.io.files import reporting_unwritable
from melodyhmm.io.folders import list_media
from melodyhmm.store.catalogues import Catalogue, content_key, is_current, signature_of
from melodyhmm.store.derived import RUNS, sketches
from melodyhmm.store.folder import NOTE_FEATURES, EntryPlace, Index
from melodyhmm.store.merging import PACK_BYTES, file_size, rewrite_packs, undamaged_entries

_SMALL_BYTES = PACK_BYTES // 3  # a smaller pack is worth merging
_MOST_SMALL_PACKS = 32  # when earlier runs have left this many small packs, those are merged too
_OLD_NOTES = ("midi-1", "notes-1")  # kinds that nothing uses, since their readers were wrong about some files


class Holding(NamedTuple):
    """What an index holds of one kind of features.

    Attributes:
        features: The name of the kind.
        entries: The number of distinct contents.
        unused: How many of those belong to no collection.
        files: The number of packs and files of format 1.
        size: Their bytes.
    """

    features: str
    entries: int
    unused: int
    files: int
    size: int


def holdings(index: Index) -> Iterator[Holding]:
    """Describe each kind of features of which the index has any files."""
    used = {digest.hex() for digest in _used_digests(index)}
    for features in _kinds(index):
        first_format_paths = _first_format_paths(index, features)
        digests = {digest.hex() for digest in index.contents(features, afresh=True)}
        digests.update(Path(path).stem for path in first_format_paths)
        unused = digests if features in _OLD_NOTES else digests - used
        paths = index.packs(features) + first_format_paths
        if paths:
            yield Holding(features, len(digests), len(unused), len(paths), sum(map(file_size, paths)))


def merge_new(index: Index, features: str, written: Collection[str]) -> None:
    """Merge the small packs that were just ``written``. Older small packs join them only when there are many.

    Nothing is done if the index cannot be written or another process is tidying it, since packs work as they are.
    """
    sizes = {path: file_size(path) for path in index.packs(features) if Path(path).is_relative_to(index.folder)}
    small = [path for path, size in sizes.items() if size < _SMALL_BYTES]
    chosen = {path for path in small if path in written}
    if len(small) - len(chosen) >= _MOST_SMALL_PACKS:
        chosen.update(_worth_merging(small, sizes))
    if len(chosen) > 1:
        with suppress(FileError), _upkeep_lock(index, wait=False):
            rewrite_packs(index, features, sorted(chosen))


def _worth_merging(paths: list[str], sizes: dict[str, int]) -> list[str]:
    """Choose which packs to merge: drop the largest from ``paths`` for as long as it outweighs all the rest together.

    So an entry is rewritten only when its pack at least doubles. ``sizes`` has each pack's bytes.
    """
    paths = sorted(paths, key=lambda path: sizes[path])
    while len(paths) > 1 and sizes[paths[-1]] > sum(sizes[path] for path in paths[:-1]):
        paths.pop()
    return paths


def migrate(index: Index) -> None:
    """Move the audio entries of format 1 into packs, as far as the index can be written."""
    for features in _kinds(index):
        if features not in _OLD_NOTES:
            _migrate_kind(index, features)


def _migrate_kind(index: Index, features: str) -> None:
    """Move one kind's entries of format 1 into packs, and drop those that a pack has already."""
    paths = _first_format_paths(index, features)
    if paths:
        with suppress(FileError), _upkeep_lock(index, wait=False):
            packed = index.contents(features, afresh=True)
            rewrite_packs(index, features, paths, lambda digest: digest not in packed)


def prune(index: Index, dropped: str | None = None) -> None:
    """Drop the entries of deleted files, and damaged and duplicate ones. Other processes may index meanwhile.

    Args:
        index: The index.
        dropped: The name of a kind of features. If one is given, all of that kind is dropped, and nothing else.

    Raises:
        InputError: If there is no such kind, or the index cannot be written.
    """
    if dropped is not None:
        kinds = _kinds(index)
        if dropped not in kinds:
            raise InputError(f"drop: the index has no '{printable(dropped)}'{suggestion(dropped, kinds)}")
    with _upkeep_lock(index, wait=True):
        if dropped is None:
            _drop_unused(index)
        else:
            _keep_only(index, dropped, index.packs(dropped), newest={}, used=set())


def _drop_unused(index: Index) -> None:
    """Drop the entries of every kind that no catalogued collection uses."""
    # The packs are listed first. So indexers' later packs are left alone, and the earlier ones' files will be found.
    packs = {features: index.packs(features) for features in _kinds(index)}
    newest = {features: index.places_in(paths) for features, paths in packs.items()}
    stored_files: set[bytes] = set()
    for features, places in newest.items():
        if features not in (RUNS, *_OLD_NOTES):
            stored_files.update(places)

    _forget_deleted_files(index)
    used = _used_digests(index, stored_files)
    for features, paths in packs.items():
        _keep_only(index, features, paths, newest[features], set() if features in _OLD_NOTES else used)


def _keep_only(
    index: Index, features: str, paths: list[str], newest: dict[bytes, EntryPlace], used: set[bytes]
) -> None:
    """Rewrite some packs so as to leave one undamaged entry for each ``used`` digest, and no other.

    The index's first format kept a file for each entry. Any such files of this kind are rewritten into packs too.

    Args:
        index: The index.
        features: The kind of the packs.
        paths: The packs. One that has nothing to drop is not rewritten.
        newest: The place of each content's newest entry in those packs.
        used: The digests of the contents to keep.
    """
    to_place = set(used)  # the digests that are not yet in a pack which stays as it is
    to_rewrite = _first_format_paths(index, features)
    for path in paths:
        places = index.places_in([path])
        undamaged_digests = [digest for batch in undamaged_entries(index, path) for digest in batch.digests]
        is_whole = len(places) > 0 and undamaged_digests == list(places)
        all_are_needed = all(digest in to_place for digest in places)
        all_are_newest = all(newest.get(digest) == place for digest, place in places.items())
        if is_whole and all_are_needed and all_are_newest:
            to_place.difference_update(places)
        else:
            to_rewrite.append(path)
    rewrite_packs(index, features, to_rewrite, lambda digest: digest in to_place)


def _forget_deleted_files(index: Index) -> None:
    """Drop the catalogues' rows of files that are gone, and the catalogues of collections that are gone."""
    for catalogue in Catalogue.all_in(index.folder):
        root = catalogue.root
        if not root:  # format 1 does not say where its collection is
            continue
        rows = {name: known for name, known in catalogue.rows.items() if not _is_gone(Path(root, name))}
        if rows or _media_in(root):
            catalogue.replace(root, rows)
        else:
            catalogue.delete()


def sweep(index: Index) -> None:
    """Delete the temporary files that killed writers left."""
    scratch.sweep(index.folder, "v[12]/**/.*.tmp")


@contextmanager
def _upkeep_lock(index: Index, wait: bool) -> Iterator[None]:
    """Hold the index's lock on moving entries, for the length of the block.

    Two processes that moved entries at once might each count on the other's copy. ``FileError`` is raised if the lock's
    file cannot be written, or if another process has the lock and ``wait`` is false.
    """
    with ExitStack() as stack:
        with reporting_unwritable(index.folder), suppress(NotImplementedError):  # some network disks have no locks
            stack.enter_context(FileLock(index.folder / ".upkeep.lock", timeout=-1 if wait else 0))
        yield


def _kinds(index: Index) -> list[str]:
    """List the kinds of features that have a folder in either format, by name but with the notes last."""
    names = {folder.name for version in ("v1", "v2") for folder in (index.folder / version).glob("*/")}
    names.discard("catalogues")
    return sorted(names, key=lambda name: (name == NOTE_FEATURES, name))


def _first_format_paths(index: Index, features: str) -> list[str]:
    """List one kind's files of format 1, each of which holds one entry."""
    paths = (index.folder / "v1" / features).glob("??/*.safetensors")
    return sorted(map(str, paths))


def _used_digests(index: Index, stored_files: Collection[bytes] = ()) -> set[bytes]:
    """Return the keys of the entries that some collection uses: those of its files, and of tables derived from them.

    ``stored_files`` are the digests of the files that the index has entries for. One that is in no catalogue may belong
    to a file that was renamed, or is being indexed. So the collections' files without a row are hashed, until all such
    digests are accounted for.
    """
    catalogues = Catalogue.all_in(index.folder)
    files = {known.digest for catalogue in catalogues for known in catalogue.rows.values()}
    unclaimed = set(stored_files) - files
    if unclaimed:
        for digest in _uncatalogued_digests(catalogues):
            files.add(digest)
            unclaimed.discard(digest)
            if not unclaimed:
                break
    # A table made from many files keeps a sample of their digests, its sketch. It is in use if all of those are.
    derived = {key for key, _, sketch in sketches(index) if sketch <= files}
    return files | derived


def _uncatalogued_digests(catalogues: list[Catalogue]) -> Iterator[bytes]:
    """Read the collections' files that have no current row, one at a time, and yield their content keys."""
    for catalogue in catalogues:
        if not catalogue.root:
            continue
        for name in _media_in(catalogue.root):
            path = Path(catalogue.root, name)
            known = catalogue.rows.get(name)
            with suppress(FileError):
                if not known or not is_current(known, path, signature_of(path)):
                    yield content_key(path)


def _media_in(root: str) -> list[str]:
    """List a collection's files by their paths in its catalogue. A collection that cannot be listed has none."""
    try:
        names, _ = list_media(Path(root))
    except FileError:
        return []
    return names


def _is_gone(path: Path) -> bool:
    """Check whether a file certainly does not exist. Any other error, such as a lack of permission, gives ``False``."""
    try:
        path.stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError)
    return False
