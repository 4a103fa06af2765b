"""A collection, with every file's features ready."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch

from melodyhmm.errors import FileError, InputError
from melodyhmm.frontend.analyser import Analyser
from melodyhmm.io.audio import Samples
from melodyhmm.io.files import expand
from melodyhmm.io.folders import find_media
from melodyhmm.retrieval.executors import Pool
from melodyhmm.retrieval.index.folder import Index
from melodyhmm.retrieval.index.recordings import IN_MEMORY_NAME, Recording

logger = logging.getLogger(__name__)


@dataclass
class Collection:
    recordings: list[Recording] = field(default_factory=list)
    skipped: list[FileError] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return sum(recording.seconds for recording in self.recordings)

    def require_usable(self) -> "Collection":
        """Raise one error if nothing can be used, and otherwise warn of each file that cannot."""
        if not self.recordings:
            if len(self.skipped) == 1:
                raise self.skipped[0]
            raise InputError(f"none of the {len(self.skipped)} files can be used; the first is {self.skipped[0]}")
        for problem in self.skipped:
            logger.warning("skipped %s", problem)
        return self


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


def open_collection(location: Any, analyser: Analyser, index: Index, device: torch.device, pool: Pool) -> Collection:
    """Find the files, and extract the features of those that the index does not have."""
    collection, sources = Collection(), list(sources_of(location))
    catalogues: list[tuple[Path, dict, dict[str, Recording]]] = []
    for number, source in enumerate(sources):
        if isinstance(source, Samples):
            name = IN_MEMORY_NAME if len(sources) == 1 else f"<samples {number}>"
            collection.recordings.append(Recording(name, source, analyser, index, device))
            continue
        try:
            files, problems = find_media(source)
        except FileError as error:
            files, problems = [], [error]
        catalogue, members = index.read_catalogue(source) if files else {}, {}
        for path in files:
            key = os.path.relpath(path, source)
            members[key] = Recording(str(path), path.absolute(), analyser, index, device, catalogue.get(key))
        collection.recordings += members.values()
        collection.skipped += problems
        catalogues.append((source, catalogue, members))

    stale = [recording for recording in collection.recordings if not recording.is_current()]
    cores = pool.cores_each(len(stale)) if device.type == "cpu" else 1
    for recording, outcome in pool.as_finished("Indexing", partial(_prepare, cores), stale):
        if isinstance(outcome, FileError):
            recording.known = None
            collection.skipped.append(FileError(recording.name, outcome.reason))
        else:
            vars(recording).update(vars(outcome))  # a cluster's worker prepared a copy
    collection.recordings = [recording for recording in collection.recordings if recording.known]
    for recording in collection.recordings:
        collection.skipped += [FileError(recording.name, problem) for problem in recording.problems]
    collection.skipped.sort(key=lambda problem: problem.file)
    if reason := next((recording.unsaved for recording in stale if recording.unsaved), None):
        logger.warning("the index %s, so features will be extracted again next time", FileError(index.folder, reason))
    for root, old, members in catalogues:
        index.write_catalogue(
            root, old, {key: recording.known for key, recording in members.items() if recording.known}
        )
    return collection


def _prepare(cores: int, recording: Recording) -> Recording | FileError:
    try:
        return recording.prepare(cores=cores)
    except FileError as error:
        return error
