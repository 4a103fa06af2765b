"""Tell one set's truth from another's, so that only runs of the same set are tested against each other.

A *fingerprint* is a digest of the right answers, in which each recording stands for its bytes and not for its path. So
a set that is moved or copied keeps it. The queries' own files, the training examples and the recordings that no answer
names do not count, since changing those is an experiment on the same set.
"""

import json
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import xxhash

from melodyhmm.errors import FileError
from melodyhmm.evaluation.sets import SearchSet
from melodyhmm.io.files import PathLike, digest_of


class RightAnswer(NamedTuple):
    """One row of a set's truth: a recording, or a stretch of it in seconds, is the query, class or tune ``name``."""

    recording: PathLike
    name: str
    start: float = 0.0
    end: float = 0.0


def fingerprint_of(truth: Iterable[RightAnswer]) -> str:
    """Compute the fingerprint of a set's right answers, whose order does not matter.

    Recorded runs keep this, so a change to it would part them from new runs of their sets.
    """
    content_of = cache(_content_of)
    rows = [(content_of(Path(row.recording)), row.name, f"{row.start:.3f}", f"{row.end:.3f}") for row in truth]
    return xxhash.xxh3_64_hexdigest(json.dumps(sorted(rows)).encode())


def search_truth(annotated: SearchSet) -> list[RightAnswer]:
    """List the places that a search must find, each under its query's name without the suffix."""
    truth = []
    for query, places in annotated.truth.items():
        name = Path(query).relative_to(annotated.queries).with_suffix("").as_posix()
        truth += [RightAnswer(place.file, name, place.start, place.end) for place in places if place.required]
    return truth


def _content_of(recording: Path) -> str:
    try:
        return digest_of(recording).hex()
    except (OSError, FileError):  # the evaluation has skipped it too, and has said so
        return "unreadable"
