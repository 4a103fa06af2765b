"""A classifier's examples: subfolders of clips, labelled recordings, and music that is none of the classes."""

import logging
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from melodyhmm.classify.clips import Clip, cut_clip, whole_clips
from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.features.analyser import Analyser
from melodyhmm.io.files import expand, read_text
from melodyhmm.io.folders import find_media, subfolders
from melodyhmm.io.labels import LabelFiles, class_name, read_regions
from melodyhmm.io.marks import holds_marks
from melodyhmm.io.pieces import read_melody
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.io.tables import Row
from melodyhmm.io.typed import parse_notes
from melodyhmm.melody import Melody
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace

_PROTOTYPES = ("prototype.mid", "prototype.txt")  # in order of preference
_NOTE_OR_REST = re.compile(r"[a-g][#b♯♭]?[0-9]|r|rest|sil", re.IGNORECASE)
_SLACK_SECONDS = 0.05  # by which a label may pass the next one's start, or the recording's end, without a word
_MOST_BACKGROUND = 100  # stretches
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    """The keys of ``train`` that say where things are."""

    labels: str | None = None  # a folder of label files
    tier: str | None = None
    background: str | None = None  # music that is none of the classes


class Labelled(NamedTuple):
    recording: Recording
    labels: list[tuple[str, float, float]]  # class, start and end, in order of time


class Examples(NamedTuple):
    clips: dict[str, list[Clip]]  # by class, with those of the labelled recordings
    prototypes: dict[str, Melody]
    labelled: list[Labelled]
    background: list[Recording]

    @property
    def dynamics(self) -> bool:
        """Whether any clip has loudness, as pitch tracks and MIDI do not."""
        return any(np.isfinite(clip.rows[1]).any() for clips in self.clips.values() for clip in clips)

    @property
    def labelled_seconds(self) -> float:
        """The length of the labelled recordings."""
        return sum(recording.seconds for recording, _ in self.labelled)


def read_examples(location: Path, tracker: Analyser, workspace: Workspace, layout: Layout | None = None) -> Examples:
    """Each subfolder is a class, unless all its recordings have labels. Each label's text is a class."""
    layout = layout or Layout()
    background = expand(layout.background) if layout.background else None
    folders, labels = _sorted_out(location, layout, background)
    names = sorted(
        {*(class_name(f.name) for f in folders), *(row.cells["label"] for r in labels.values() for row in r)}
    )
    if len(names) < 2:
        needs = "a subfolder of clips for each of two classes or more, or recordings with labels beside"
        raise FileError(location, f"it needs {needs} them, and has {len(names)}")
    classes: dict[str, list[Clip]] = {name: [] for name in names}
    prototypes = {class_name(folder.name): melody for folder in folders if (melody := _prototype_in(folder))}
    listing = workspace.collection(location, tracker)
    listing.recordings = [r for r in listing.recordings if _is_example(Path(r.name), background)]
    if not listing.recordings and not listing.skipped:
        raise FileError(location, "the classes have no clips")
    for clip in whole_clips([r for r in listing.recordings if Path(r.name) not in labels], listing):
        if (folder := location / Path(clip.name).relative_to(location).parts[0]) in folders:
            classes[class_name(folder.name)].append(clip)
        else:
            logger.warning("left out %s: it is in no class's folder, and has no labels beside it", printable(clip.name))
    labelled = []
    for recording in (recording for recording in listing.recordings if Path(recording.name) in labels):
        cut = [(row.cells["label"], c) for row in labels[Path(recording.name)] if (c := _clip_of(recording, row))]
        labelled.append(
            Labelled(recording, sorted(((name, c.start, c.end) for name, c in cut), key=lambda row: row[1]))
        )
        for name, clip in cut:
            classes[name].append(clip)
    for name, clips in classes.items():
        if not clips:
            remedy = f"add some to {printable(str(location / name))}" if location / name in folders else "label some"
            raise InputError(f"class {printable(name)} has no usable clips: {remedy}, or remove it")
    others = workspace.collection(background, tracker).require_usable().recordings if background else []
    return Examples(classes, prototypes, labelled, others)


def background_clips(examples: Examples, seed: int) -> list[Clip]:
    """A sample of the background: its short recordings whole, and stretches of the others, as long as the examples."""
    lengths, rng = [c.end - c.start for clips in examples.clips.values() for c in clips], np.random.default_rng(seed)
    spans, clips = list[tuple[Recording, float, float]](), []
    for recording in examples.background:
        count = 0 if recording.seconds <= 2 * max(lengths) else int(2 * recording.seconds / np.median(lengths))
        chosen = rng.choice(lengths, min(count, _MOST_BACKGROUND)).tolist()
        starts = [rng.uniform(0, recording.seconds - length) for length in chosen]
        spans += [(recording, a, a + n) for a, n in zip(starts, chosen, strict=True)] or [
            (recording, 0, recording.seconds)
        ]
    for at in rng.permutation(len(spans))[:_MOST_BACKGROUND]:
        with suppress(FileError):  # it is silent there
            clips.append(cut_clip(*spans[at]))
    return clips


def read_labelled(location: Path, layout: Layout) -> dict[Path, list[Row]]:
    """The usable labels of each recording at ``location`` that has some."""
    return _sorted_out(location, layout, None)[1]


def _is_example(path: Path, background: Path | None) -> bool:
    return not (_is_prototype(path) or _lies_in(path, background))


def _lies_in(path: Path, folder: Path | None) -> bool:
    return folder is not None and (path.parent.resolve() / path.name).is_relative_to(
        folder.parent.resolve() / folder.name
    )


def _is_prototype(path: Path) -> bool:
    return path.name.lower() in _PROTOTYPES


def _prototype_in(folder: Path) -> Melody | None:
    path = min(filter(_is_prototype, folder.iterdir()), key=lambda path: path.name.lower(), default=None)
    if path is None or path.suffix.lower() == ".mid":
        return read_melody(path) if path else None
    text = read_text(path)
    try:
        return parse_notes(text, None, str(path))
    except InputError as error:
        raise FileError(path, str(error)) from None


def _sorted_out(location: Path, layout: Layout, background: Path | None) -> tuple[list[Path], dict[Path, list[Row]]]:
    """The folders that are classes, and the labels of each recording outside them."""
    try:
        recordings = [path for path in find_media(location)[0] if _is_example(path, background)]
    except FileError:  # the caller says what is missing
        recordings = []
    usual, kept_in = location / "labels", expand(layout.labels) if layout.labels else None
    if kept_in is None and usual.is_dir() and not any(path.is_relative_to(usual) for path in recordings):
        kept_in = usual
    folders = [] if location.is_file() else subfolders(location)
    folders = [folder for folder in folders if not (_lies_in(folder, kept_in) or _lies_in(folder, background))]
    files = LabelFiles(location, kept_in)
    found = {path: (file, read_regions(file, layout.tier)) for path in recordings if (file := files.of(path))}
    if kept_in and holds_marks(kept_in):  # a collection's folders are not classes, and few of its files have marks
        marked = {row.cells["label"] for _, rows in found.values() for row in rows}
        folders = [folder for folder in folders if class_name(folder.name) in marked]
    for folder in list(folders):
        inside = [path for path in recordings if path.is_relative_to(folder)]
        if inside and all(path in found for path in inside) and not all(_names_notes(found[p][1]) for p in inside):
            folders.remove(folder)
        elif unused := [found.pop(path)[0] for path in inside if path in found]:
            logger.warning(
                "%s is taken as one class, so %s is not used", *map(printable, map(str, (folder, unused[0])))
            )
    return folders, {path: _usable(rows) for path, (_, rows) in found.items()}


def _names_notes(rows: list[Row]) -> bool:
    """Such a file is a clip's transcription, and names no classes."""
    return all(_NOTE_OR_REST.fullmatch(row.cells["label"]) for row in rows)


def _usable(rows: list[Row]) -> list[Row]:
    usable = []
    for row in rows:
        if row.is_point():
            logger.warning("left out %s", row.error("the label marks a point, and an example needs a stretch"))
        elif row.span() and not row.cells["label"]:
            logger.warning("left out %s", row.error("the label has no text to name its class"))
        else:
            usable.append(row)
    latest = None  # of those so far, the one that ends last
    for row in sorted(usable, key=Row.span):
        if latest and latest.span()[1] - row.span()[0] > _SLACK_SECONDS:
            problem = f"the label overlaps that of line {latest.line}; where they overlap, this one counts"
            logger.warning("%s", row.error(problem))
        latest = row if latest is None or row.span()[1] > latest.span()[1] else latest
    return usable


def _clip_of(recording: Recording, row: Row) -> Clip | None:
    """The label's clip, or nothing and a warning."""
    (start, end), path = row.span(), Path(recording.name)
    ending = f"the recording ends at {recording.seconds:.1f} s"
    try:
        if (start + end) / 2 > recording.seconds:
            raise FileError(recording.name, ending)
        if end > recording.seconds + _SLACK_SECONDS:
            logger.warning("%s", row.error(f"{ending}, so the label is cut short there"))
        # A recording and its pitch track are one performance.
        return cut_clip(recording, start, min(end, recording.seconds))._replace(group=path.with_name(stem_of(path)))
    except FileError as error:
        logger.warning("left out %s", row.error(error.reason))
        return None
