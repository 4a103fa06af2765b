"""Reading an annotated set for a search. ``docs/experiments.md`` describes the layouts.

The *truth* is the places where each query is really played. It comes from ``truth.csv``, from label files, or from
*marks*: the verdicts that a user gave to results in the web page.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from melodyhmm.errors import FileError, printable, suggestion
from melodyhmm.evaluation.file_names import FileNames
from melodyhmm.evaluation.judging import Place, judge
from melodyhmm.evaluation.metrics import Judged
from melodyhmm.io.folders import find_media, subfolders
from melodyhmm.io.labels.finding import recording_name
from melodyhmm.io.labels.label import Label, stretches
from melodyhmm.io.labels.marks import Marks
from melodyhmm.io.labels.owners import holds_marks
from melodyhmm.io.labels.reading import read_labels
from melodyhmm.io.labels.telling import looks_like_labels
from melodyhmm.io.tables import Row, read_table
from melodyhmm.results.hit import PlainHit

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SearchSet:
    """The folders that are searched, the folder of queries, and each query's true places, by its path."""

    collections: list[Path]
    queries: Path
    truth: dict[str, list[Place]]

    def judge(self, hits: Iterable[PlainHit]) -> dict[str, Judged]:
        """Judge the hits of each query that has a truth, under its path inside the folder of queries."""
        by_query = defaultdict(list)
        for hit in hits:
            by_query[hit.query].append(hit)
        judged = {}
        for query, places in self.truth.items():
            name = str(Path(query).relative_to(self.queries))
            judged[name] = judge(by_query[query], places)
        return judged


def is_pattern_set(folder: Path) -> bool:
    """Check whether a set is for a classifier: it has ``train/`` and ``test/``, and no truth for a search."""
    return {"train", "test"} <= {path.name for path in subfolders(folder)} and not (folder / "truth.csv").exists()


def read_search_set(folder: Path, queries: str, labels: Path | None = None) -> SearchSet:
    """Read a set and its truth. A query that has no required place is left out.

    Args:
        folder: the set.
        queries: the name of its folder of queries.
        labels: a folder of label files or of marks, to take as the truth in place of ``truth.csv``.
    """
    present = {path.name for path in subfolders(folder)}
    collections = [folder / name for name in ("audio", "midi", "scores") if name in present]
    if not collections:
        raise FileError(folder, "not a set: it needs audio/, midi/ or scores/ with queries/, or train/ and test/")
    if not (folder / queries).is_dir():
        raise FileError(folder / queries, f"no such folder of queries{suggestion(queries, present, list_all=False)}")
    recordings = FileNames(collections)
    query_files = FileNames([folder / queries], also=(".txt",))

    truth: dict[str, list[Place]] = {}
    for row in _truth_rows(folder, collections, labels):
        place = _place_in(row, recordings)
        places = truth.setdefault(query_files.find(row, "query", "query"), [])
        if places and places[0].is_whole_file != place.is_whole_file:
            raise row.error("a query's rows must all have times, or none")
        if place not in places:
            places.append(place)
    scored = {query: places for query, places in truth.items() if any(place.required for place in places)}
    if not scored:
        raise FileError(folder, "the truth has no place that must be found")
    return SearchSet(collections, folder / queries, scored)


def _place_in(row: Row, recordings: FileNames) -> Place:
    """Read one row of the truth. One with no times is for its whole file, and one with no kind is required."""
    kind = row.cells.get("kind", "").lower() or "must"
    if kind not in ("must", "may"):
        raise row.error(f"kind is '{kind}'{suggestion(kind, ('must', 'may'))}")
    has_times = row.cells.get("start") or row.cells.get("end")
    start, end = row.span() if has_times else (0.0, math.inf)
    return Place(recordings.find(row, "file", "recording"), start, end, required=kind == "must")


def _truth_rows(folder: Path, collections: list[Path], labels: Path | None) -> list[Row]:
    """Return the rows of ``truth.csv``, or else rows like them that are made from marks or from label files."""
    tables = [path for path in folder.iterdir() if path.name.lower() == "truth.csv"]
    if tables and not labels:
        return read_table(tables[0], ("query", "file"))
    labels = labels or folder / "labels"
    if not labels.is_dir():
        raise FileError(folder, f"no truth: it needs truth.csv, or label files in {labels.name}/")
    by_recording = _marked(labels, collections) if holds_marks(labels) else _labelled(labels)
    rows = []
    for file, its_labels in by_recording:
        rows += [_as_row(file, label) for label in stretches(its_labels)]
    return rows


def _as_row(file: str, label: Label) -> Row:
    """Make a row of the truth from a label, whose text names the query. A question mark after it means "may"."""
    cells = {
        "file": file,
        "query": label.text.removesuffix("?").strip(),
        "kind": "may" if label.text.endswith("?") else "must",
        "start": repr(label.start),
        "end": repr(label.end),
    }
    return Row(label.path, label.line, cells)


def _marked(folder: Path, collections: list[Path]) -> Iterator[tuple[str, list[Label]]]:
    """Yield the path of each marked recording inside its collection, and the stretches that were marked as right.

    Of several collections, one in which the marks name no recording is passed over.
    """
    marks = Marks(folder)
    for root in collections:
        recordings = find_media(root)[0]
        if len(collections) == 1 or marks.match(root, recordings).names:
            for recording, labels in marks.right_marks(root, recordings).items():
                yield recording.relative_to(root).as_posix(), labels


def _labelled(folder: Path) -> Iterator[tuple[str, list[Label]]]:
    """Yield the name of each label file's recording, and its labels.

    Only one file is read for a recording, a ``.txt`` by preference. Any other gets a warning.
    """
    taken = set()
    paths = (path for path in folder.rglob("*") if not path.name.startswith("._") and looks_like_labels(path))
    for path in sorted(paths, key=lambda path: (path.suffix.lower() != ".txt", path)):
        name = recording_name(path)
        if name is None or (path.parent, name) in taken:
            logger.warning("%s is not used as the truth", printable(str(path)))
        else:
            taken.add((path.parent, name))
            yield name, read_labels(path).labels
