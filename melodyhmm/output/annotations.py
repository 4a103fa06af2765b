"""Stretches of recordings as Audacity, Sonic Visualiser, Praat and ELAN read them."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import printable
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.io.scratch import temporary_folder
from melodyhmm.output.text import as_csv

_SHORTEST_SECONDS = 0.001  # ELAN counts in these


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

    def narrowed(self) -> "Sheet":
        """Without the recordings that have no regions, unless none has any."""
        return self._replace(seconds={r.file: self.seconds.get(r.file, 0.0) for r in self.regions} or self.seconds)


def _texts(sheet: Sheet) -> list[str]:
    """A file with no tiers names each region's recording, if there are several."""
    several = sheet.names_files or len({region.file for region in sheet.regions}) > 1
    return [printable(region.text + f" in {region.file}" * several) for region in sheet.regions]


def _audacity(sheet: Sheet) -> str:
    return "".join(
        f"{r.start:.3f}\t{r.end:.3f}\t{text}\n" for r, text in zip(sheet.regions, _texts(sheet), strict=True)
    )


def _sonic(sheet: Sheet) -> str:
    """A layer of regions, as it exports and imports one: time, value, duration and label."""
    rows = zip(sheet.regions, _texts(sheet), strict=True)
    return as_csv(sorted((r.start, r.value, round(r.end - r.start, 3), text) for r, text in rows))


def _tiers(sheet: Sheet) -> dict[str, list[tuple[float, float, str]]]:
    """A tier's regions must not overlap, so each kind goes to the first one that has room for all of it."""
    several, tiers = len({region.file for region in sheet.regions}) > 1, dict[str, list[tuple[float, float, str]]]()
    kinds: dict[tuple[str, object], list[Region]] = {}
    for number, region in enumerate(sheet.regions):
        kinds.setdefault((region.file, region.kind or number), []).append(region)
    for (file, _), regions in kinds.items():
        name, rows = printable(file) if several else sheet.name, _in_a_row(regions)
        names = (f"{name} {number}" if number > 1 else name for number in range(1, len(tiers) + 2))
        free = next(n for n in names if not any(a < d and c < b for a, b, _ in rows for c, d, _ in tiers.get(n, ())))
        tiers.setdefault(free, []).extend(rows)
    return {name: sorted(rows) for name, rows in tiers.items()} or {sheet.name: []}


def _in_a_row(regions: Iterable[Region]) -> list[tuple[float, float, str]]:
    """One that overlaps the one before starts where that ends."""
    rows: list[tuple[float, float, str]] = []
    for region in sorted(regions, key=lambda region: region.start):
        start = round(max(region.start, rows[-1][1] if rows else 0.0), 3)
        rows.append((start, round(max(region.end, start + _SHORTEST_SECONDS), 3), printable(region.text)))
    return rows


def _saved(save: Callable[[str], object]) -> str:
    """Both libraries write only to a path."""
    with temporary_folder() as folder:
        save(str(path := folder / "labels"))
        return path.read_text(encoding="utf-8")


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
        document.add_linked_file(Path(file).absolute().as_uri(), mimetype=kind)
    for name, rows in _tiers(sheet).items():
        document.add_tier(name)
        for start, end, text in rows:
            document.add_annotation(name, round(1000 * start), round(1000 * end), text)
    return _saved(document.to_file)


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
