"""Annotated sets, and judging hits against their truth. ``docs/experiments.md`` describes the layouts."""

import logging
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError, printable, suggestion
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

RIGHT_OVERLAP = 0.5  # of the union
NEAR_OVERLAP = 0.3
logger = logging.getLogger(__name__)


class Place(NamedTuple):
    """``span`` is ``None`` where only the file is known. A place that is not ``required`` counts neither way."""

    file: str
    span: tuple[float, float] | None
    required: bool


class Names:
    """Finds a file by what a table calls it: its path in the folder, its name or its stem, in any letter case."""

    def __init__(self, files: dict[str, Path]) -> None:
        self._spellings: list[dict[str, set[str]]] = [defaultdict(set) for _ in range(4)]
        for key, path in files.items():
            exact = (path.as_posix(), path.name, path.stem)
            spellings = (*([name] for name in exact), [self._folded(name) for name in exact])
            for table, words in zip(self._spellings, spellings, strict=True):
                for word in words:
                    table[word].add(key)

    @staticmethod
    def _folded(word: str) -> str:
        return unicodedata.normalize("NFC", word).casefold().replace("\\", "/")

    def find(self, word: str, what: str, row: Row) -> str:
        for table, spelling in zip(self._spellings, (word, word, word, self._folded(word)), strict=True):
            if len(found := table.get(spelling, ())) == 1:
                return next(iter(found))
            if found:
                raise row.error(f"more than one {what} is called '{word}'; give its path in the folder")
        raise row.error(f"there is no {what} '{word}'{suggestion(word, self._spellings[1], list_all=False)}")


@dataclass(frozen=True)
class SearchSet:
    collections: list[Path]
    queries: Path
    truth: dict[str, list[Place]]  # by the query's path

    def judge(self, hits: Iterable[PlainHit]) -> dict[str, Judged]:
        by_query = defaultdict(list)
        for hit in hits:
            by_query[hit.query].append(hit)
        return {
            str(Path(query).relative_to(self.queries)): judge(by_query[query], places)
            for query, places in self.truth.items()
        }


def is_pattern_set(folder: Path) -> bool:
    return {"train", "test"} <= {path.name for path in subfolders(folder)} and not (folder / "truth.csv").exists()


def read_search_set(folder: Path, queries: str, labels: Path | None = None) -> SearchSet:
    present = {path.name for path in subfolders(folder)}
    collections = [folder / name for name in ("audio", "midi", "scores") if name in present]
    if not collections:
        raise FileError(folder, "not a set: it needs audio/, midi/ or scores/ with queries/, or train/ and test/")
    if not (folder / queries).is_dir():
        raise FileError(folder / queries, f"no such folder of queries{suggestion(queries, present, list_all=False)}")
    files = Names({str(path): path.relative_to(root) for root in collections for path in find_media(root)[0]})
    query_files, _ = find_media(folder / queries, (".txt",))
    query_names = Names({str(path): path.relative_to(folder / queries) for path in query_files})
    truth = defaultdict[str, list[Place]](list)
    for row in _truth_rows(folder, collections, labels):
        kind = row.cells.get("kind", "").lower() or "must"
        if kind not in ("must", "may"):
            raise row.error(f"kind is '{kind}'{suggestion(kind, ('must', 'may'))}")
        span = row.span() if row.cells.get("start") or row.cells.get("end") else None
        place = Place(files.find(row.cells.get("file", ""), "recording", row), span, kind == "must")
        places = truth[query_names.find(row.cells.get("query", ""), "query", row)]
        if places and (places[0].span is None) != (span is None):
            raise row.error("a query's rows must all have times, or none")
        places += [] if place in places else [place]
    if not (scored := {query: places for query, places in truth.items() if any(place.required for place in places)}):
        raise FileError(folder, "the truth has no place that must be found")
    return SearchSet(collections, folder / queries, scored)


def _truth_rows(folder: Path, collections: list[Path], labels: Path | None) -> list[Row]:
    tables = [path for path in folder.iterdir() if path.name.lower() == "truth.csv"]
    if tables and not labels:
        return read_table(tables[0], ("query", "file"))
    if not (labels := labels or folder / "labels").is_dir():
        raise FileError(folder, f"no truth: it needs truth.csv, or label files in {labels.name}/")
    rows = []
    for file, own in _marked(labels, collections) if holds_marks(labels) else _labelled(labels):
        for label in stretches(own):
            cells = {
                "file": file,
                "query": label.text.removesuffix("?").strip(),
                "kind": "may" if label.text.endswith("?") else "must",
                "start": repr(label.start),
                "end": repr(label.end),
            }
            rows.append(Row(label.path, label.line, cells))
    return rows


def _marked(folder: Path, collections: list[Path]) -> Iterator[tuple[str, list[Label]]]:
    """Give each marked recording's path in its collection, and its right marks."""
    marks = Marks(folder)
    for root in collections:
        recordings = find_media(root)[0]
        if len(collections) == 1 or marks.match(root, recordings).names:
            for recording, labels in marks.right_marks(root, recordings).items():
                yield recording.relative_to(root).as_posix(), labels


def _labelled(folder: Path) -> Iterator[tuple[str, list[Label]]]:
    """Give the name of each label file's recording, and its labels. A recording has one such file."""
    taken = set()
    paths = (path for path in folder.rglob("*") if not path.name.startswith("._") and looks_like_labels(path))
    for path in sorted(paths, key=lambda path: (path.suffix.lower() != ".txt", path)):
        name = recording_name(path)
        if name is None or (path.parent, name) in taken:
            logger.warning("%s is not used as the truth", printable(str(path)))
        else:
            taken.add((path.parent, name))
            yield name, read_labels(path).labels


def judge(hits: Sequence[PlainHit], places: Sequence[Place]) -> Judged:
    """Each required place can be claimed once. Where only files are known, each file counts once, at its best rank."""
    unclaimed, verdicts = [place for place in places if place.required], []
    total = len(unclaimed)
    if places[0].span is None:
        hits = list({hit.file: hit for hit in hits}.values())
    for hit in hits:
        shared = partial(overlap, hit.file, hit.start, hit.end)
        claimed = next((place for place in unclaimed if shared(place) >= RIGHT_OVERLAP), None)
        if claimed:
            unclaimed.remove(claimed)
        if claimed or not any(not place.required and shared(place) >= NEAR_OVERLAP for place in places):
            verdicts.append(claimed is not None)
    return Judged(verdicts, total)


def overlap(file: str, start: float, end: float, place: Place) -> float:
    """The share of their union that a hit and a place have in common."""
    if file != place.file or place.span is None:
        return float(file == place.file)
    return shared_span((start, end), place.span)


def shared_span(one: tuple[float, float], other: tuple[float, float]) -> float:
    """The same for two starts and ends; negative if they lie apart."""
    (start, end), (first, last) = one, other
    return (min(end, last) - max(start, first)) / (max(end, last) - min(start, first))
