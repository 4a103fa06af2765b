"""Sets for track lists, patterns and tune families, and their figures. ``docs/experiments.md`` has the layouts."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from melodyhmm.errors import FileError
from melodyhmm.evaluation.events import Event
from melodyhmm.evaluation.metrics import Judged, figures_of
from melodyhmm.evaluation.sets import RIGHT_OVERLAP, Names, shared_span
from melodyhmm.io.folders import find_media, subfolders
from melodyhmm.io.labels.finding import find_labels
from melodyhmm.io.labels.label import class_name, stretches
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.io.tables import read_table
from melodyhmm.results.patterns import Pattern
from melodyhmm.results.relations import Relations
from melodyhmm.results.segments import Segment

TUNES, PATTERNS, FAMILIES = "tunes", "patterns.csv", "families.csv"
_FOLDERS = ("audio", "pitch", "midi", "scores")
_SHORTEST_GAP_SECONDS = 2.0  # between two labels, that counts as a stretch to be left alone


def study_in(folder: Path) -> str | None:
    """Which of the three kinds of set it is, if any."""
    return next(
        (
            kind
            for kind in (TUNES, PATTERNS, FAMILIES)
            if (folder / kind).exists() and not (folder / "queries").exists()
        ),
        None,
    )


def recordings_in(folder: Path) -> list[Path]:
    if not (roots := [path for path in subfolders(folder) if path.name in _FOLDERS]):
        raise FileError(folder, f"not a set: it needs its recordings in {'/, '.join(_FOLDERS)}/")
    return roots


def _names(folder: Path) -> Names:
    return Names({str(path): path.relative_to(root) for root in recordings_in(folder) for path in find_media(root)[0]})


def read_track_lists(folder: Path, labels: str | None, tier: str | None) -> dict[str, list[Event]]:
    """The labels of each recording that has a file of them."""
    kept_in, truth = Path(labels) if labels else folder / "labels", {}
    for root in recordings_in(folder):
        found = find_labels(root, find_media(root)[0], kept_in if labels or kept_in.is_dir() else None, tier)
        for path, file in found.items():
            truth[str(path)] = [Event(str(path), own.start, own.end, own.text) for own in stretches(file.labels)]
    if not any(truth.values()):
        raise FileError(folder, "no truth: its recordings need labels, beside them or in labels/")
    return truth


def track_list_figures(
    segments: Sequence[Segment], truth: dict[str, list[Event]], lengths: dict[str, float], seed: int
) -> dict[str, Any]:
    """``named``: labels that are mostly given their tune. ``left``: gaps between labels that are mostly left alone."""

    def share(file: str, start: float, end: float, label: str | None) -> float:
        alike = (s for s in segments if s.file == file and (label is None or label.casefold() in _spellings(s)))
        return sum(max(0.0, min(end, s.end) - max(start, s.start)) for s in alike) / (end - start)

    named, left = dict[str, float](), dict[str, float]()
    for file, events in truth.items():
        named |= {f"{file} at {event.start:g} s": float(share(*event) > 0.5) for event in events}
        reached = np.maximum.accumulate([0.0, *(event.end for event in sorted(events))]).tolist()
        for start, end in zip(reached, [*sorted(event.start for event in events), lengths.get(file, 0.0)], strict=True):
            if end - start >= _SHORTEST_GAP_SECONDS:
                left[f"{file} at {start:g} s"] = float(share(file, start, end, None) < 0.5)
    return {"labels": len(named), "gaps": len(left)} | figures_of({"named": named, "left": left}, seed)


def _spellings(segment: Segment) -> set[str]:
    path = Path(segment.query)
    return {class_name(name).casefold() for name in (segment.label, path.name, stem_of(path))}


def read_patterns(folder: Path) -> dict[str, dict[str, list[tuple[float, float]]]]:
    """Each recording's patterns, with their spans of seconds."""
    files, truth = _names(folder), dict[str, dict[str, list[tuple[float, float]]]]()
    for row in read_table(folder / PATTERNS, ("pattern", "file", "start", "end")):
        file = files.find(row.cells.get("file", ""), "recording", row)
        truth.setdefault(file, {}).setdefault(row.cells.get("pattern", ""), []).append(row.span())
    if not truth:
        raise FileError(folder / PATTERNS, "it has no rows")
    return truth


def pattern_figures(
    found: dict[str, Sequence[Pattern]], truth: dict[str, dict[str, list[tuple[float, float]]]], seed: int
) -> dict[str, Any]:
    """A listed pattern and a true one agree if they share two places. The figures are the shares of each that do."""
    recall, precision = dict[str, float](), dict[str, float]()
    for file, patterns in truth.items():
        agree = np.array([[_shared_places(p, spans) >= 2 for p in found[file]] for spans in patterns.values()], bool)
        recall |= {f"{file}: {name}": float(row.any()) for name, row in zip(patterns, agree, strict=True)}
        precision |= {f"{file} #{rank}": float(column.any()) for rank, column in enumerate(agree.T, 1)}
    counts = {"true_patterns": len(recall), "patterns": len(precision)}
    return counts | figures_of({"recall": recall, "precision": precision}, seed)


def _shared_places(pattern: Pattern, spans: list[tuple[float, float]]) -> int:
    return sum(any(shared_span((o.start, o.end), span) >= RIGHT_OVERLAP for o in pattern.occurrences) for span in spans)


def read_families(folder: Path) -> dict[str, str]:
    files, rows = _names(folder), read_table(folder / FAMILIES, ("file", "family"))
    families = {files.find(row.cells.get("file", ""), "recording", row): row.cells.get("family") for row in rows}
    named = {file: class_name(family) for file, family in families.items() if family}
    if max(Counter(named.values()).values(), default=0) < 2:
        raise FileError(folder / FAMILIES, "no family has two tunes")
    return named


def family_figures(relations: Relations, families: dict[str, str], seed: int) -> dict[str, Any]:
    """``map`` ranks each tune's relatives. ``precision`` and ``recall`` are of the pairs that the groups make."""
    sizes, precisions = Counter(families.values()), {}
    for file in (file for file, family in families.items() if sizes[family] > 1):
        row = relations.similarities[relations.tunes.index(file)] if file in relations.tunes else np.zeros(0)
        ranked = (relations.tunes[at] for at in np.argsort(-row, kind="stable"))
        verdicts = [families.get(other) == families[file] for other in ranked if other != file]
        precisions[file] = Judged(verdicts, sizes[families[file]] - 1).average_precision()
    pairs = [a in families and families[a] == families.get(b) for g in relations.groups for a, b in combinations(g, 2)]
    true_pairs = sum(size * (size - 1) // 2 for size in sizes.values())
    shares = {"precision": round(sum(pairs) / max(1, len(pairs)), 3), "recall": round(sum(pairs) / true_pairs, 3)}
    return {"tunes": len(precisions), "groups": len(relations.groups)} | figures_of({"map": precisions}, seed) | shares
