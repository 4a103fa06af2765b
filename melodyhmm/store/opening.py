"""Opening a collection: listing its files, indexing the new ones, and bringing its catalogues up to date.

The index caches each file's features as an *entry*, at a *place* in one of its files. Each path that the user gives has
a *catalogue* there, with a row for each file under it. A recording is ``known`` once it has such a row, which has the
digest by which its entry is found.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.io.folders import list_media
from melodyhmm.io.globs import Globs
from melodyhmm.io.samples import Samples
from melodyhmm.runtime.executors import Pool
from melodyhmm.store.catalogues import Catalogue, Rows, is_current, signature_or_none
from melodyhmm.store.folder import Index
from melodyhmm.store.indexing import Failures, index_recordings
from melodyhmm.store.listing import Listing, sources_of
from melodyhmm.store.maker import Maker
from melodyhmm.store.recordings import IN_MEMORY_NAME, Recording
from melodyhmm.store.upkeep import merge_new


class _GivenPath(NamedTuple):
    """A file or folder that the user gave, its catalogue, and its recordings by their paths in that catalogue."""

    path: Path
    catalogue: Catalogue
    members: dict[str, Recording]


def open_collection(location: Any, maker: Maker, pool: Pool, failures: Failures, globs: Globs) -> Listing:
    """List a collection, and extract the features of the files that the index does not have.

    Args:
        location: A path, ``(samples, rate)``, or a list of those.
        maker: How features are made, and where they are kept.
        pool: The workers that extract features.
        failures: The files that are not tried again. New failures are added to it.
        globs: Chooses among the files. Those left out are not indexed, but keep their rows in the catalogue.
    """
    sources = list(sources_of(location))
    index = maker.index
    index.refresh()
    listing, given_paths = _list_sources(sources, maker)
    if listing.recordings:
        listing = listing.chosen(globs)

    _find_entries(listing.recordings, maker)
    stale = [recording for recording in listing.recordings if recording.place is None]
    if stale:
        _start_catalogues(index, given_paths)
        written = index_recordings(stale, listing, pool, failures)
        listing.recordings = [recording for recording in listing.recordings if recording.known]
        for features in maker.kinds:
            merge_new(index, features, written)
    _update_catalogues(index, given_paths)
    if stale:  # the merge has moved entries
        index.refresh()
        _find_entries(listing.recordings, maker)

    for recording in listing.recordings:
        if recording.known and recording.known.problems:
            listing.skipped.extend(FileError(recording.name, problem) for problem in recording.known.problems)
    listing.skipped.sort(key=lambda problem: problem.file)
    return listing


def _list_sources(sources: list[Path | Samples], maker: Maker) -> tuple[Listing, list[_GivenPath]]:
    """Make a recording of each array of samples and of each file that is found, without extracting anything.

    Returns:
        The listing of all the recordings, and a record for each of the given paths under which files were found.
    """
    listing = Listing()
    given_paths = []
    for number, source in enumerate(sources):
        if isinstance(source, Samples):
            name = IN_MEMORY_NAME if len(sources) == 1 else f"<samples {number}>"
            listing.recordings.append(Recording(name, source, maker))
            continue
        try:
            names, problems = list_media(source)
        except FileError as error:
            names = []
            problems = [error]
        catalogue = Catalogue.of(maker.index.folder, source)
        members = _members(source, names, catalogue, maker)
        if names != ["."]:
            listing.roots.append(_prefix_of(str(source)))
        listing.recordings.extend(members.values())
        listing.skipped.extend(problems)
        if members:
            given_paths.append(_GivenPath(source, catalogue, members))
    return listing, given_paths


def _prefix_of(folder: str) -> str:
    """Return the text that goes before the names of a folder's files. The current folder needs none."""
    return "" if folder == "." else folder.rstrip(os.sep) + os.sep


def _members(root: Path, names: list[str], catalogue: Catalogue, maker: Maker) -> dict[str, Recording]:
    """Make a recording of each file that was found at ``root``, and return them by their paths relative to it.

    ``names`` are those paths, from ``list_media``. A recording gets its row from the ``catalogue`` as ``known``, unless
    the file is new or has changed.
    """
    # Paths stay text, since there may be millions.
    given_root = str(root)
    absolute_root = str(root.absolute())
    given_prefix = _prefix_of(given_root)
    absolute_prefix = _prefix_of(absolute_root)
    members = {}
    for name in names:
        is_root = name == "."
        given_path = given_root if is_root else given_prefix + name
        absolute_path = absolute_root if is_root else absolute_prefix + name
        known = catalogue.rows.get(name)
        if known and not is_current(known, absolute_path, signature_or_none(absolute_path)):
            known = None
        members[name] = Recording(given_path, absolute_path, maker, known)
    return members


def _find_entries(recordings: list[Recording], maker: Maker) -> None:
    """Set the ``place`` of each known recording to where its entry now is, unless its features are in memory."""
    midi_values = {recording.known.midi for recording in recordings if recording.known}
    contents = {midi: maker.index.contents(maker.kinds[midi]) for midi in midi_values}
    for recording in recordings:
        known = recording.known
        if known and recording.features is None:
            place = contents[known.midi].get(known.digest) or maker.find(known)
            # If none is found, the old place stays: a cluster's worker may have kept the entry to itself there.
            if place:
                recording.place = place


def _start_catalogues(index: Index, given_paths: list[_GivenPath]) -> None:
    """Write an empty catalogue for each path that has none yet.

    This is done before indexing, so that a ``prune`` that runs meanwhile can tell that the new entries are in use.
    """
    for given in given_paths:
        if not given.catalogue.root:
            _add_rows(index, given.path, {})


def _update_catalogues(index: Index, given_paths: list[_GivenPath]) -> None:
    """Save what is known of the files to each catalogue that lacks some of it."""
    for given in given_paths:
        rows = {name: recording.known for name, recording in given.members.items() if recording.known}
        is_up_to_date = given.catalogue.root and rows.items() <= given.catalogue.rows.items()
        if not is_up_to_date:
            _add_rows(index, given.path, rows)


def _add_rows(index: Index, root: Path, rows: Rows) -> None:
    """Add rows to a catalogue, if it can be written. A file that is away keeps its row, since it may come back."""
    catalogue = Catalogue.of(index.folder, root)  # read again, since other processes may have added rows meanwhile
    with suppress(FileError):  # a catalogue only saves time
        catalogue.replace(root, catalogue.rows | rows)
