"""Write annotations in the formats of four editors: Audacity, Sonic Visualiser, Praat and ELAN.

A *sheet* is the annotations for one output file. A *tier* is a named row of annotations in Praat or ELAN, in which no
two may overlap.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import InputError, printable
from melodyhmm.io.escaping import escape_sonic
from melodyhmm.io.labels.headed import SONIC_HEADER
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.io.scratch import temporary_folder
from melodyhmm.spans import Annotation

_SHORTEST_SECONDS = 0.001  # the shortest annotation, since ELAN counts in milliseconds
Interval = tuple[float, float, str]  # start, end and label, as praatio takes them


class Sheet(NamedTuple):
    """What goes into one editor's file.

    Attributes:
        name: the name of its tier.
        annotations: the labelled spans, of one recording or of several.
        lengths: the seconds of each recording, by its name, even of one that has no annotations.
        names_files: whether each label must name its recording, even if there is only one.
        folder: the folder that the file goes into; by default its recording's.
    """

    name: str
    annotations: Sequence[Annotation]
    lengths: dict[str, float]
    names_files: bool = False
    folder: Path | None = None

    @property
    def has_several_files(self) -> bool:
        return len({annotation.file for annotation in self.annotations}) > 1

    def narrowed(self) -> "Sheet":
        """Leave out the recordings that have no annotations, unless none has any."""
        lengths = {annotation.file: self.lengths.get(annotation.file, 0.0) for annotation in self.annotations}
        return self._replace(lengths=lengths or self.lengths)


def _rounded(annotation: Annotation) -> Annotation:
    """Round an annotation to milliseconds, at least one long, and put its label on one line, as every format needs."""
    start = round(max(annotation.start, 0.0), 3)
    end = round(max(annotation.end, start + _SHORTEST_SECONDS), 3)
    return replace(annotation, start=start, end=end, label=printable(annotation.label))


def _untiered(sheet: Sheet) -> list[Annotation]:
    """Return the annotations for a file with no tiers, in which each must name its recording if there are several."""
    annotations = sheet.annotations
    if sheet.names_files or sheet.has_several_files:
        annotations = [replace(each, label=f"{each.label} in {each.file}") for each in annotations]
    return [_rounded(annotation) for annotation in annotations]


def _audacity(sheet: Sheet) -> str:
    """Write an Audacity label track: a line of start, end and label for each annotation, with tabs between."""
    return "".join(f"{each.start:.3f}\t{each.end:.3f}\t{each.label}\n" for each in _untiered(sheet))


def _sonic(sheet: Sheet) -> str:
    """Write a layer of regions. Without the header, Sonic Visualiser would take the durations for more values."""
    lines = [",".join(SONIC_HEADER)]
    for region in sorted(_untiered(sheet), key=lambda region: (region.start, region.end)):
        lines.append(f"{region.start:.3f},{region.value},{region.end - region.start:.3f},{escape_sonic(region.label)}")
    return "".join(f"{line}\n" for line in lines)


def _tiers(sheet: Sheet) -> dict[str, list[Interval]]:
    """Share the annotations among named tiers, in none of which two may overlap.

    Each group is first put into rows, and each row goes to the first tier that has room for all of it. An annotation
    that is in no group is a row by itself. Several recordings get tiers of their own, under their names.
    """
    groups: dict[tuple[str, object], list[Annotation]] = {}
    for number, annotation in enumerate(sheet.annotations):
        groups.setdefault((annotation.file, annotation.group or number), []).append(_rounded(annotation))
    several = sheet.has_several_files
    tiers: dict[str, list[Interval]] = {}
    for (file, _), annotations in groups.items():
        first_name = printable(file) if several else sheet.name
        for row in _rows(annotations):
            names = (f"{first_name} {number}" if number > 1 else first_name for number in count(1))
            free = next(name for name in names if not _overlap(row, tiers.get(name, [])))
            tiers.setdefault(free, []).extend(row)
    return {name: sorted(row) for name, row in tiers.items()} or {sheet.name: []}


def _rows(annotations: Iterable[Annotation]) -> list[list[Interval]]:
    """Pack the annotations into as few rows as possible, so that no two in a row overlap."""
    rows: list[list[Interval]] = []
    for annotation in sorted(annotations, key=lambda annotation: annotation.start):
        row = next((row for row in rows if _end_of(row) <= annotation.start), None)
        if row is None:
            row = []
            rows.append(row)
        row.append((annotation.start, annotation.end, annotation.label))
    return rows


def _end_of(row: Sequence[Interval]) -> float:
    """Return the time at which the last interval of a row ends, or 0 if the row is empty."""
    return row[-1][1] if row else 0.0


def _overlap(row: Sequence[Interval], tier: Sequence[Interval]) -> bool:
    """Check whether any interval of a row overlaps any interval of a tier."""
    return any(start < last and first < end for start, end, _ in row for first, last, _ in tier)


def _saved(save: Callable[[str], object]) -> str:
    """Return the text that ``save`` writes to a path, since neither praatio nor pympi can write to memory."""
    try:
        with temporary_folder() as folder:
            path = folder / "labels"
            save(str(path))
            return path.read_text(encoding="utf-8")
    except OSError as error:
        raise InputError(f"the labels cannot be written in the temporary folder: {error.strerror}") from None


def _textgrid(sheet: Sheet) -> str:
    """Write Praat's long text format, with an interval tier for each tier."""
    from praatio.textgrid import IntervalTier, Textgrid

    tiers = _tiers(sheet)
    end = max(_SHORTEST_SECONDS, *sheet.lengths.values(), *map(_end_of, tiers.values()))
    grid = Textgrid(0, end)
    for name, rows in tiers.items():
        grid.addTier(IntervalTier(name, rows, 0, end))
    return _saved(lambda path: grid.save(path, "long_textgrid", includeBlankSpaces=True))


def _elan(sheet: Sheet) -> str:
    """Write an ELAN document. It links to its recording, if it is of only one."""
    from pympi.Elan import Eaf

    document = Eaf(author="melodyhmm")
    document.remove_tier("default")
    if len(sheet.lengths) == 1:
        [file] = sheet.lengths
        kind = "audio/x-wav" if file.lower().endswith(".wav") else "audio/*"
        absolute, relative = _links(Path(file), sheet.folder)
        document.add_linked_file(absolute, relative, kind)
    for name, rows in _tiers(sheet).items():
        document.add_tier(name)
        for start, end, text in rows:
            document.add_annotation(name, round(1000 * start), round(1000 * end), text)
    return _saved(document.to_file)


def _links(recording: Path, folder: Path | None) -> tuple[str, str]:
    """Return the two URLs by which ELAN links to a recording: the absolute one, and the one relative to ``folder``.

    ELAN writes both with no percent escapes. With no ``folder``, the file is taken to lie beside the recording.
    """
    path = Path(os.path.realpath(recording.parent), recording.name)
    relative = path.name
    if folder is not None:
        with suppress(ValueError):  # they are on different drives
            relative = Path(os.path.relpath(path, os.path.realpath(folder))).as_posix()
    start = "" if relative.startswith("../") else "./"
    return printable(f"file:///{path.as_posix().lstrip('/')}"), printable(start + relative)


class Editor(NamedTuple):
    """The suffix of an editor's files, and the function that writes one."""

    suffix: str
    write: Callable[[Sheet], str]


EDITORS = {
    "audacity": Editor(".txt", _audacity),
    "sonic": Editor(".csv", _sonic),
    "textgrid": Editor(".TextGrid", _textgrid),
    "eaf": Editor(".eaf", _elan),
}


def by_recording(sheet: Sheet) -> dict[str, Sheet]:
    """Split a sheet into one for each recording that has annotations, by its name."""
    by_file: dict[str, list[Annotation]] = {}
    for annotation in sheet.annotations:
        by_file.setdefault(annotation.file, []).append(annotation)
    return {
        file: Sheet(sheet.name, annotations, {file: sheet.lengths.get(file, 0.0)})
        for file, annotations in by_file.items()
    }


def label_names(files: Iterable[str], root: Path, suffix: str) -> dict[str, Path]:
    """Name each recording's label file: its path inside the collection at ``root``, with a new ``suffix``.

    That is where ``train`` looks for a recording's labels.
    Where two recordings of a folder share a stem, as ``a.wav`` and ``a.mp3`` do, the suffix is added to the whole name.
    """
    paths = {file: _inside(file, root) for file in files}
    stems = Counter((path.parent, stem_of(path).casefold()) for path in paths.values())
    names = {}
    for file, path in paths.items():
        is_alone = stems[path.parent, stem_of(path).casefold()] == 1
        stem = stem_of(path) if is_alone else path.name
        names[file] = path.with_name(stem + suffix)
    return names


def _inside(file: str, root: Path) -> Path:
    """Return a file's path from the folder ``root`` on, or its bare name if it is in no such folder."""
    relative = Path(os.path.relpath(file, root)) if root.is_dir() else None
    if relative is None or ".." in relative.parts:
        return Path(Path(file).name)
    return relative
