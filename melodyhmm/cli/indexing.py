"""The steps of ``melodyhmm index``: adding a collection, dropping entries, and saying what the index holds."""

from typing import Any, NamedTuple

from omegaconf import DictConfig

from melodyhmm.config import build, globs_of, value
from melodyhmm.errors import InputError, printable
from melodyhmm.output.text import as_table, clock
from melodyhmm.store import upkeep
from melodyhmm.store.catalogues import Catalogue
from melodyhmm.store.folder import Index
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.search import prepare_search


class IndexChores(NamedTuple):
    """What is to be done to the index. With none of these, it is only described."""

    collection: str | None  # the collection whose features are to be added
    prune: bool  # whether to drop the entries of files that are gone
    drop: object  # the name of the features that are all to be dropped, or `None`

    @classmethod
    def of(cls, config: DictConfig) -> "IndexChores":
        """Read the chores from a config, and refuse one that has no index."""
        if value(config, "index") is None:
            raise InputError("index=null keeps nothing, so there is nothing to do")
        collection = _value_if_there(config, "collection")
        prune = _value_if_there(config, "prune")
        drop = _value_if_there(config, "drop")
        if not isinstance(prune, bool | None):
            raise InputError(f"prune must be true or false, not {prune!r}")
        return cls(collection, bool(prune), drop)


def _value_if_there(config: DictConfig, key: str) -> Any:
    return value(config, key) if key in config else None


def carry_out(chores: IndexChores, config: DictConfig, workspace: Workspace) -> str:
    """Do the chores on the workspace's index, and return the text that tells the user of them."""
    index = workspace.index
    report = ""
    if chores.collection is not None:
        report += _add_collection(chores.collection, config, workspace)
    if chores.drop is not None:
        upkeep.prune(index, str(chores.drop))
    if chores.prune:
        upkeep.prune(index)
    if chores.collection is None or chores.prune or chores.drop:
        report += _describe(index)
    return report


def _add_collection(location: str, config: DictConfig, workspace: Workspace) -> str:
    """Store all that the config's model needs to search a collection, and return a line that counts the files."""
    index = workspace.index
    model = build(config, "model")
    listing = workspace.collection(location, model.tracker, globs_of(config))
    if listing.unsaved:
        raise InputError(f"index: {listing.unsaved}; some or all of the new features are not kept")
    files = len(listing.require_usable().recordings)
    already_there = files - listing.extracted
    counts = f"{listing.extracted} extracted, {already_there} already there, {len(listing.skipped)} skipped"
    line = f"{files} files ({clock(listing.seconds)}) in {printable(str(index.folder))}: {counts}\n"

    prepare_search(listing, model, workspace)
    upkeep.migrate(index)
    upkeep.sweep(index)
    return line


def _describe(index: Index) -> str:
    """Write the index's folder, a table of the kinds of features in it, and one of the collections that use it."""
    tables = [_features_table(index)]
    collections = [_collection_row(catalogue) for catalogue in Catalogue.all_in(index.folder)]
    if collections:
        tables.append(as_table(("files", "length", "collection"), collections, left=(2,)))
    return f"{printable(str(index.folder))}\n" + "\n".join(tables)


def _features_table(index: Index) -> str:
    """Write a row for each kind of features, with the room that it takes."""
    rows = [
        (holding.features, holding.entries, holding.unused, holding.files, f"{holding.size / 1e6:.1f}")
        for holding in upkeep.holdings(index)
    ]
    if not rows:
        return "empty\n"
    return as_table(("features", "entries", "unused", "files", "MB"), rows, left=(0,))


def _collection_row(catalogue: Catalogue) -> tuple[object, ...]:
    """Return a collection's number of files, their length and its path."""
    seconds = sum(file.seconds for file in catalogue.rows.values())
    return len(catalogue.rows), clock(seconds), catalogue.root or "(not opened since format 1)"
