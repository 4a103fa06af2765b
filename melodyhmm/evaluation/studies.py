"""Read and score the three kinds of *study*: annotated sets for track lists, for patterns and for tune families.

The *figures* are the metrics. ``docs/experiments.md`` has the layouts of the sets.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from melodyhmm.errors import FileError
from melodyhmm.evaluation.file_names import FileNames
from melodyhmm.evaluation.judging import RIGHT_OVERLAP
from melodyhmm.evaluation.metrics import Judged, figures_of
from melodyhmm.io.folders import find_media, subfolders
from melodyhmm.io.labels.finding import find_labels
from melodyhmm.io.labels.label import class_name, stretches
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.io.tables import read_table
from melodyhmm.results.patterns import Pattern
from melodyhmm.results.relations import Relations
from melodyhmm.results.segments import Segment
from melodyhmm.spans import Annotation, Span, overlap, shared_seconds

# Each kind of study goes by the name of the folder or the table that its set has.
TUNES = "tunes"
PATTERNS = "patterns.csv"
FAMILIES = "families.csv"
_FOLDERS = ("audio", "pitch", "midi", "scores")
_SHORTEST_GAP_SECONDS = 2.0  # a shorter gap between two labels is not scored
_FEWEST_SHARED_PLACES = 2  # a pattern that was found agrees with a true one if they share this many occurrences

TruePatterns = dict[str, dict[str, list[Span]]]  # the occurrences, by recording and then by the pattern's name


def study_in(folder: Path) -> str | None:
    """Return the kind of study that a set is for, or ``None``. A set with queries is for a search, and no study."""
    if (folder / "queries").exists():
        return None
    return next((kind for kind in (TUNES, PATTERNS, FAMILIES) if (folder / kind).exists()), None)


def recordings_in(folder: Path) -> list[Path]:
    """Return the folders of a set that hold its recordings or its pieces of notes."""
    roots = [path for path in subfolders(folder) if path.name in _FOLDERS]
    if not roots:
        raise FileError(folder, f"not a set: it needs its recordings in {'/, '.join(_FOLDERS)}/")
    return roots


def read_track_lists(folder: Path, labels: str | None, tier: str | None) -> dict[str, list[Annotation]]:
    """Read the labels of each recording that has any: in the folder ``labels``, in ``labels/`` or else beside it."""
    own_folder = folder / "labels" if (folder / "labels").is_dir() else None
    kept_in = Path(labels) if labels else own_folder
    truth = {}
    for root in recordings_in(folder):
        recordings, _ = find_media(root)
        for path, file in find_labels(root, recordings, kept_in, tier).items():
            if file.lacks_right_marks:
                continue
            truth[str(path)] = [Annotation(str(path), row.start, row.end, row.text) for row in stretches(file.labels)]
    if not any(truth.values()):
        raise FileError(folder, "no truth: its recordings need labels, beside them or in labels/")
    return truth


def track_list_figures(
    segments: Sequence[Segment], truth: dict[str, list[Annotation]], lengths: dict[str, float], seed: int
) -> dict[str, Any]:
    """Score track lists against their labels. ``lengths`` has each recording's seconds.

    ``named`` is the share of the labels of which more than half is covered by segments of the right tune. ``left`` is
    the share of the gaps between labels of which less than half is covered by any segment.
    """
    named = {}
    left = {}
    for file, labels in truth.items():
        in_file = [segment for segment in segments if segment.file == file]
        for label in labels:
            of_its_tune = [segment for segment in in_file if label.label.casefold() in _spellings(segment)]
            named[f"{file} at {label.start:g} s"] = float(_share_covered(label, of_its_tune) > 0.5)
        for gap in _gaps(file, labels, lengths.get(file, 0.0)):
            left[f"{file} at {gap.start:g} s"] = float(_share_covered(gap, in_file) < 0.5)
    return {"labels": len(named), "gaps": len(left)} | figures_of({"named": named, "left": left}, seed)


def _spellings(segment: Segment) -> set[str]:
    """Return the names by which a label may call a segment's tune: its title, or its file's name or stem."""
    path = Path(segment.query)
    return {class_name(name).casefold() for name in (segment.label, path.name, stem_of(path))}


def _share_covered(span: Span, segments: Sequence[Segment]) -> float:
    covered = sum(max(0.0, shared_seconds(span, segment)) for segment in segments)
    return covered / (span.end - span.start)


def _gaps(file: str, labels: Sequence[Span], seconds: float) -> Iterator[Span]:
    """List the stretches of a recording of so many ``seconds`` that no label covers, but for the shortest."""
    end_of_file = Span(file, seconds, seconds)
    reached = 0.0
    for label in [*sorted(labels, key=lambda label: label.start), end_of_file]:
        if label.start - reached >= _SHORTEST_GAP_SECONDS:
            yield Span(file, reached, label.start)
        reached = max(reached, label.end)


def read_patterns(folder: Path) -> TruePatterns:
    """Read the occurrences of each recording's true patterns."""
    recordings = FileNames(recordings_in(folder))
    truth: TruePatterns = {}
    for row in read_table(folder / PATTERNS, ("pattern", "file", "start", "end")):
        file = recordings.find(row, "file", "recording")
        patterns = truth.setdefault(file, {})
        patterns.setdefault(row.cells.get("pattern", ""), []).append(Span(file, *row.span()))
    if not truth:
        raise FileError(folder / PATTERNS, "it has no rows")
    return truth


def pattern_figures(found: Mapping[str, Sequence[Pattern]], truth: TruePatterns, seed: int) -> dict[str, Any]:
    """Score the patterns that were ``found`` in each recording. One agrees with a true one if they share two places.

    ``recall`` is the share of true patterns that agree with any, and ``precision`` that of the patterns found.
    """
    recall = {}
    precision = {}
    for file, true_patterns in truth.items():
        for name, places in true_patterns.items():
            recall[f"{file}: {name}"] = float(any(_agree(pattern, places) for pattern in found[file]))
        for rank, pattern in enumerate(found[file], 1):
            precision[f"{file} #{rank}"] = float(any(_agree(pattern, places) for places in true_patterns.values()))
    counts = {"true_patterns": len(recall), "patterns": len(precision)}
    return counts | figures_of({"recall": recall, "precision": precision}, seed)


def _agree(pattern: Pattern, places: list[Span]) -> bool:
    """Check whether a pattern's occurrences overlap enough of a true pattern's ``places`` to count as finding it."""
    shared = 0
    for place in places:
        shared += any(overlap(occurrence, place) >= RIGHT_OVERLAP for occurrence in pattern.occurrences)
    return shared >= _FEWEST_SHARED_PLACES


def read_families(folder: Path) -> dict[str, str]:
    """Read the family of each tune that has one, by the tune's path."""
    tunes = FileNames(recordings_in(folder))
    rows = read_table(folder / FAMILIES, ("file", "family"))
    cells = {tunes.find(row, "file", "recording"): row.cells.get("family") for row in rows}
    families = {file: class_name(family) for file, family in cells.items() if family}
    if max(Counter(families.values()).values(), default=0) < 2:
        raise FileError(folder / FAMILIES, "no family has two tunes")
    return families


def family_figures(relations: Relations, families: dict[str, str], seed: int) -> dict[str, Any]:
    """Score relations against the true families.

    ``map`` is for ranking each tune's relatives. ``precision`` and ``recall`` are of the pairs that the groups make.
    """
    sizes = Counter(families.values())
    precisions = {}
    for file, family in families.items():
        if sizes[family] > 1:
            verdicts = [families.get(other) == family for other in _nearest_first(relations, file)]
            precisions[file] = Judged(verdicts, sizes[family] - 1).average_precision()

    pairs = [pair for group in relations.groups for pair in combinations(group, 2)]
    right_pairs = sum(one in families and families[one] == families.get(other) for one, other in pairs)
    true_pairs = sum(math.comb(size, 2) for size in sizes.values())
    shares = {"precision": round(right_pairs / max(1, len(pairs)), 3), "recall": round(right_pairs / true_pairs, 3)}
    return {"tunes": len(precisions), "groups": len(relations.groups)} | figures_of({"map": precisions}, seed) | shares


def _nearest_first(relations: Relations, tune: str) -> list[str]:
    """List the other tunes in order of their similarity to one. A tune that could not be used has no such list."""
    if tune not in relations.tunes:
        return []
    similarities = relations.similarities[relations.tunes.index(tune)]
    ranked = [relations.tunes[number] for number in np.argsort(-similarities, kind="stable")]
    return [other for other in ranked if other != tune]
