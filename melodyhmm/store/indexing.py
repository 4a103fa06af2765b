"""Indexing recordings in parallel: grouping them into tasks, and having workers find or extract their features.

Each task writes its features to the index as one file, called a pack. A file's signature is its size and times.
"""

from collections.abc import Generator
from contextlib import closing
from functools import partial

from melodyhmm.errors import FileError
from melodyhmm.io.pieces import NOTE_SUFFIXES
from melodyhmm.runtime.executors import Pool
from melodyhmm.store.catalogues import Signature, signature_or_none
from melodyhmm.store.listing import Listing
from melodyhmm.store.maker import PreparedFile
from melodyhmm.store.recordings import Recording, prepare_batch

# Why each file could not be used, by its name and signature, so that a server tries an unchanged file only once.
Failures = dict[tuple[str, Signature | None], str]

_TASK_SECONDS = 4.0  # the work that is planned for one task, which is the most that a kill loses
_TASKS_A_WORKER = 4  # when tasks shrink, the remaining work is cut into at least this many for each worker

# Rough speeds of one core. They decide only how the work is shared out.
_SECONDS_A_FILE = 5e-4
_NOTE_BYTES_A_SECOND = 2e5
_COMPRESSED_BYTES_A_SECOND = 2e6
_BULKY_BYTES_A_SECOND = 1e7
_BULKY_SUFFIXES = (".wav", ".flac", ".aiff", ".xml")


def index_recordings(stale: list[Recording], listing: Listing, pool: Pool, failures: Failures) -> set[str]:
    """Find or extract the features of recordings on the pool's workers.

    Args:
        stale: The recordings. Each that can be used is given its features, and any other is left with no ``known``.
        listing: Their listing, whose ``skipped``, ``extracted`` and ``unsaved`` are brought up to date.
        pool: The workers.
        failures: The files that are not tried again. New failures are added to it.

    Returns:
        The paths of the packs that were written.
    """
    signatures = {}  # the size and times of each recording that will be tried
    for recording in stale:
        recording.known = None
        signature = signature_or_none(recording.origin) if isinstance(recording.origin, str) else None
        reason = failures.get((recording.name, signature))
        if reason is None:
            signatures[recording] = signature
        else:
            listing.skipped.append(FileError(recording.name, reason))
    if not signatures:
        return set()

    costs = [_guess_seconds(recording.name, signature) for recording, signature in signatures.items()]
    written = set()
    with closing(_prepare_on_workers(list(signatures), costs, pool)) as outcomes:  # so that Ctrl-C ends the helpers
        for recording, outcome in outcomes:
            if isinstance(outcome, FileError):
                listing.skipped.append(FileError(recording.name, outcome.reason))
                if signature := signatures[recording]:
                    failures[recording.name, signature] = outcome.reason
                continue
            recording.adopt(outcome)
            if outcome.extracted:
                listing.extracted += 1
            if outcome.extracted and outcome.place:
                pack_path, _ = outcome.place
                written.add(pack_path)
            if outcome.unsaved and listing.unsaved is None:
                listing.unsaved = FileError(recording.maker.index.folder, outcome.unsaved)
    return written


def _prepare_on_workers(
    recordings: list[Recording], costs: list[float], pool: Pool
) -> Generator[tuple[Recording, PreparedFile | FileError], None, None]:
    """Run ``prepare_batch`` over the recordings on the pool's workers.

    Args:
        recordings: The recordings, which share one ``maker``.
        costs: A guess at the seconds that each takes. It sets the size of the tasks, and whether extra processes
            (helpers) are worth starting.
        pool: The workers.

    Yields:
        Each recording with what was found out about it, or with why it cannot be used, as the tasks finish.
    """
    placement = recordings[0].maker.placement
    on_local_cpu = pool.one_machine and placement.here().type == "cpu"
    on_local_gpu = pool.one_machine and not on_local_cpu
    tasks = _plan_tasks(recordings, costs, pool.size, shrinking=not on_local_gpu)
    work = partial(prepare_batch, cores=pool.cores_each(len(tasks)) if on_local_cpu else 1)
    seconds_for_helpers = sum(costs) if on_local_cpu else 0
    with pool.in_processes(seconds_for_helpers, len(tasks)) as workers:
        for task, outcomes in workers.as_finished("Indexing", work, tasks, items=len):
            yield from zip(task, outcomes, strict=True)


def _guess_seconds(name: str, signature: Signature | None) -> float:
    """Guess how long one core takes to index a file, from its suffix and its size."""
    size = signature[0] if signature else 0  # bytes
    suffix = name[name.rfind(".") :].lower()
    if suffix in NOTE_SUFFIXES:
        bytes_a_second = _NOTE_BYTES_A_SECOND
    elif suffix in _BULKY_SUFFIXES:
        bytes_a_second = _BULKY_BYTES_A_SECOND
    else:
        bytes_a_second = _COMPRESSED_BYTES_A_SECOND
    return _SECONDS_A_FILE + size / bytes_a_second


def _plan_tasks(
    recordings: list[Recording], costs: list[float], workers: int, shrinking: bool
) -> list[list[Recording]]:
    """Group recordings into tasks of a few seconds, each of which makes one pack.

    Args:
        recordings: The recordings.
        costs: A guess at the seconds that each recording takes.
        workers: The number of workers.
        shrinking: Whether tasks get smaller towards the end, so that the workers end together. Full ones suit a GPU.
    """
    # Long files go first, since they cannot be shared. Short ones keep their order, and so are neighbours in a pack.
    longest_first = sorted(zip(recordings, costs, strict=True), key=lambda pair: -int(pair[1] / _TASK_SECONDS))
    tasks: list[list[Recording]] = []
    remaining_seconds = sum(costs)
    task_seconds = 0.0
    for recording, cost in longest_first:
        most_seconds = _TASK_SECONDS
        if shrinking:
            most_seconds = min(most_seconds, remaining_seconds / (_TASKS_A_WORKER * workers))
        if not tasks or task_seconds + cost > most_seconds:
            tasks.append([])
            task_seconds = 0.0
        tasks[-1].append(recording)
        task_seconds += cost
        remaining_seconds -= cost
    return tasks
