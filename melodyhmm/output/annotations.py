"""Stretches of recordings as Audacity, Sonic Visualiser, Praat and ELAN read them."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import InputError, printable
from melodyhmm.io.escaping import escape_sonic
from melodyhmm.io.labels.headed import SONIC_HEADER
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.io.scratch import temporary_folder

_SHORTEST_SECONDS = 0.001  # ELAN counts in these
Interval = tuple[float, float, str]  # start, end and text


class Region(NamedTuple):
    file: str
    start: float
    end: float
    text: str
    value: float  # a score or a probability
    kind: str | None = None  # regions of one kind share a tier, if they can


class Sheet(NamedTuple):
    """What goes into one file. ``seconds`` has each recording's length."""

    name: str  # of the tier
    regions: Sequence[Region]
    seconds: dict[str, float]
    names_files: bool = False  # even if there is only one
    folder: Path | None = None  # that the file goes into; by default its recording's

    def narrowed(self) -> "Sheet":
        """Without the recordings that have no regions, unless none has any."""
        return self._replace(seconds={r.file: self.seconds.get(r.file, 0.0) for r in self.regions} or self.seconds)


def _rounded(region: Region) -> Region:
    """Give it in whole milliseconds and on one line, as every format can hold it."""
    start = round(max(region.start, 0.0), 3)
    end = round(max(region.end, start + _SHORTEST_SECONDS), 3)
    return region._replace(start=start, end=end, text=printable(region.text))


def _untiered(sheet: Sheet) -> list[Region]:
    """Give the regions for a file with no tiers, in which each must name its recording if there are several."""
    several = sheet.names_files or len({region.file for region in sheet.regions}) > 1
    return [_rounded(r._replace(text=f"{r.text} in {r.file}") if several else r) for r in sheet.regions]


def _audacity(sheet: Sheet) -> str:
    return "".join(f"{region.start:.3f}\t{region.end:.3f}\t{region.text}\n" for region in _untiered(sheet))


def _sonic(sheet: Sheet) -> str:
    """Write a layer of regions. Without the header, Sonic Visualiser would take the durations for more values."""
    lines = [",".join(SONIC_HEADER)]
    for region in sorted(_untiered(sheet), key=lambda region: (region.start, region.end)):
        lines.append(f"{region.start:.3f},{region.value},{region.end - region.start:.3f},{escape_sonic(region.text)}")
    return "".join(f"{line}\n" for line in lines)


def _tiers(sheet: Sheet) -> dict[str, list[Interval]]:
    """A tier's regions must not overlap, so each row of one kind goes to the first tier that has room for all of it."""
    several = len({region.file for region in sheet.regions}) > 1
    kinds: dict[tuple[str, object], list[Region]] = {}
    for number, region in enumerate(sheet.regions):
        kinds.setdefault((region.file, region.kind or number), []).append(_rounded(region))
    tiers: dict[str, list[Interval]] = {}
    for (file, _), regions in kinds.items():
        name = printable(file) if several else sheet.name
        for row in _rows(regions):
            names = (f"{name} {number}" if number > 1 else name for number in count(1))
            free = next(tier for tier in names if not _overlap(row, tiers.get(tier, [])))
            tiers.setdefault(free, []).extend(row)
    return {name: sorted(row) for name, row in tiers.items()} or {sheet.name: []}


def _rows(regions: Iterable[Region]) -> list[list[Interval]]:
    """Put the regions in as few rows as leave each its own times."""
    rows: list[list[Interval]] = []
    for region in sorted(regions, key=lambda region: region.start):
        row = next((row for row in rows if row[-1][1] <= region.start), None)
        if row is None:
            row = []
            rows.append(row)
        row.append((region.start, region.end, region.text))
    return rows


def _overlap(row: Sequence[Interval], tier: Sequence[Interval]) -> bool:
    return any(start < last and first < end for start, end, _ in row for first, last, _ in tier)


def _saved(save: Callable[[str], object]) -> str:
    """Both libraries write only to a path."""
    try:
        with temporary_folder() as folder:
            save(str(path := folder / "labels"))
            return path.read_text(encoding="utf-8")
    except OSError as error:
        raise InputError(f"the labels cannot be written in the temporary folder: {error.strerror}") from None


def _textgrid(sheet: Sheet) -> str:
    from praatio.textgrid import IntervalTier, Textgrid

    tiers = _tiers(sheet)
    end = max(_SHORTEST_SECONDS, *sheet.seconds.values(), *(rows[-1][1] for rows in tiers.values() if rows), 0.0)
    grid = Textgrid(0, end)
    for name, rows in tiers.items():
        grid.addTier(IntervalTier(name, rows, 0, end))
    return _saved(lambda path: grid.save(path, "long_textgrid", includeBlankSpaces=True))


def _elan(sheet: Sheet) -> str:
    from pympi.Elan import Eaf

    document = Eaf(author="melodyhmm")
    document.remove_tier("default")
    for file in sheet.seconds if len(sheet.seconds) == 1 else ():
        kind = "audio/x-wav" if file.lower().endswith(".wav") else "audio/*"
        absolute, relative = _links(Path(file), sheet.folder)
        document.add_linked_file(absolute, relative, kind)
    for name, rows in _tiers(sheet).items():
        document.add_tier(name)
        for start, end, text in rows:
            document.add_annotation(name, round(1000 * start), round(1000 * end), text)
    return _saved(document.to_file)


def _links(recording: Path, folder: Path | None) -> tuple[str, str]:
    """Give the recording's absolute URL, and the one from ``folder`` on. ELAN writes both with no percent escapes."""
    path = Path(os.path.realpath(recording.parent), recording.name)
    relative = path.name
    if folder is not None:
        with suppress(ValueError):  # they are on different drives
            relative = Path(os.path.relpath(path, os.path.realpath(folder))).as_posix()
    start = "" if relative.startswith("../") else "./"
    return printable(f"file:///{path.as_posix().lstrip('/')}"), printable(start + relative)


class Format(NamedTuple):
    suffix: str
    write: Callable[[Sheet], str]


ANNOTATIONS = {
    "audacity": Format(".txt", _audacity),
    "sonic": Format(".csv", _sonic),
    "textgrid": Format(".TextGrid", _textgrid),
    "eaf": Format(".eaf", _elan),
}


def by_recording(sheet: Sheet, root: Path, suffix: str) -> dict[Path, Sheet]:
    """A sheet for each recording that has regions, under the name by which ``train`` looks for its labels."""
    regions: dict[str, list[Region]] = {}
    for region in sheet.regions:
        regions.setdefault(region.file, []).append(region)
    names = label_names(sheet.seconds | dict.fromkeys(regions, 0.0), root, suffix)
    return {names[file]: Sheet(sheet.name, its, {file: sheet.seconds.get(file, 0.0)}) for file, its in regions.items()}


def label_names(files: Iterable[str], root: Path, suffix: str) -> dict[str, Path]:
    """Each recording's path inside ``root``, with a new ``suffix``: after its own, if another shares its stem."""
    paths = {file: Path(os.path.relpath(file, root) if root.is_dir() else Path(file).name) for file in files}
    paths = {file: Path(path.name) if ".." in path.parts else path for file, path in paths.items()}
    stems = Counter((path.parent, stem_of(path).casefold()) for path in paths.values())
    return {
        file: path.with_name(
            (stem_of(path) if stems[path.parent, stem_of(path).casefold()] == 1 else path.name) + suffix
        )
        for file, path in paths.items()
    }
