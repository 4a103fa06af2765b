"""Sharing the extraction of features out among workers."""

import math

from melodyhmm.io.pieces import NOTE_SUFFIXES
from melodyhmm.store.recordings import Recording

_INDEXING_SECONDS = 4.0  # of work in a task, which is the most that a kill loses


def indexing_seconds(name: str, size: int) -> float:
    """A guess at a core's time for a file of so many bytes."""
    suffix = name[name.rfind(".") :].lower()
    bytes_a_second = 2e5 if suffix in NOTE_SUFFIXES else 1e7 if suffix in (".wav", ".flac", ".aiff", ".xml") else 2e6
    return 5e-4 + size / bytes_a_second


def indexing_tasks(
    recordings: list[Recording], seconds: list[float], workers: int, shrinking: bool
) -> list[list[Recording]]:
    """Batches that each make one pack. ``shrinking`` ones let the workers end together, and full ones suit a GPU."""
    tasks, left, taken = [list[Recording]()], sum(seconds), 0.0
    # Long files go first, since they cannot be shared.
    for recording, cost in sorted(
        zip(recordings, seconds, strict=True), key=lambda pair: -int(pair[1] / _INDEXING_SECONDS)
    ):
        if tasks[-1] and taken + cost > min(_INDEXING_SECONDS, left / (4 * workers) if shrinking else math.inf):
            tasks.append([])
            taken = 0.0
        tasks[-1].append(recording)
        left, taken = left - cost, taken + cost
    return tasks if recordings else []
