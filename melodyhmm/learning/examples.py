"""A classifier's examples: subfolders of clips, labelled recordings, and music that is none of the classes."""

import logging
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.features.analyser import Analyser
from melodyhmm.io.files import expand, read_text
from melodyhmm.io.folders import find_media, subfolders
from melodyhmm.io.labels.finding import find_labels
from melodyhmm.io.labels.label import Label, class_name, stretches
from melodyhmm.io.labels.owners import holds_marks
from melodyhmm.io.pieces import read_melody
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.io.typed import parse_notes
from melodyhmm.learning.clips import SILENT, Clip, cut_clip, whole_clips
from melodyhmm.melody import Melody
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace

_PROTOTYPES = ("prototype.mid", "prototype.txt")  # in order of preference
_NOTE_OR_REST = re.compile(r"[a-g][#b♯♭]?[0-9]|r|rest|sil", re.IGNORECASE)
_PAUSE = re.compile(r"[-_#.]+|<p:>|[<(\[]?(sil|silence|silent|sp|pau|pause|rest|eps)[])>]?", re.IGNORECASE)
_SLACK_SECONDS = 0.05  # by which a label may pass the next one's start, or the recording's end, without a word
_MOST_BACKGROUND = 100  # stretches
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    """The keys of ``train`` that say where things are."""

    labels: str | None = None  # a folder of label files
    tier: str | None = None
    background: str | None = None  # music that is none of the classes
    unlabelled: str = "auto"
    labels_a_class: int | None = None


class _Cut(NamedTuple):
    """A label with its clip, or with the reason why it has none."""

    label: Label
    clip: Clip | None
    problem: str = ""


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
    names = {class_name(folder.name) for folder in folders} | {label.text for own in labels.values() for label in own}
    _require_two_classes(location, names)
    classes: dict[str, list[Clip]] = {name: [] for name in sorted(names)}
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
    cuts = {r: _cut(r, labels[Path(r.name)]) for r in listing.recordings if Path(r.name) in labels}
    pauses = _pauses([cut for own in cuts.values() for cut in own], classes)
    for name in pauses:
        del classes[name]
    _require_two_classes(location, classes)
    labelled = []
    for recording, own in cuts.items():
        kept = _clips_of([cut for cut in own if cut.label.text not in pauses])
        spans = [(name, clip.start, clip.end) for name, clip in kept]
        labelled.append(Labelled(recording, sorted(spans, key=lambda span: span[1])))
        for name, clip in kept:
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


def read_labelled(location: Path, layout: Layout) -> dict[Path, list[Label]]:
    """The usable labels of each recording at ``location`` that has some."""
    return _sorted_out(location, layout, None)[1]


def _require_two_classes(location: Path, names: Collection[str]) -> None:
    if len(names) < 2:
        needs = "a subfolder of clips for each of two classes or more, or recordings with labels beside"
        raise FileError(location, f"it needs {needs} them, and has {len(names)}")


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


def _sorted_out(location: Path, layout: Layout, background: Path | None) -> tuple[list[Path], dict[Path, list[Label]]]:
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
    found = find_labels(location, recordings, kept_in, layout.tier)
    if kept_in and holds_marks(kept_in):  # a collection's folders are not classes, and few of its files have marks
        marked = {label.text for file in found.values() for label in file.labels}
        folders = [folder for folder in folders if class_name(folder.name) in marked]
    for folder in list(folders):
        inside = [path for path in recordings if path.is_relative_to(folder)]
        if inside and all(path in found for path in inside) and not all(_names_notes(found[p].labels) for p in inside):
            folders.remove(folder)
        elif unused := [found.pop(path).path.name for path in inside if path in found]:
            names = printable(", ".join(unused))
            logger.warning("%s is taken as one class, so these labels are not used: %s", printable(str(folder)), names)
    return folders, {path: _usable(file.labels) for path, file in found.items()}


def _names_notes(labels: list[Label]) -> bool:
    """Such a file is a clip's transcription, and names no classes."""
    return all(_NOTE_OR_REST.fullmatch(label.text) for label in labels)


def _usable(labels: list[Label]) -> list[Label]:
    usable = stretches(labels)
    latest = None  # of those so far, the one that ends last
    for label in sorted(usable, key=lambda label: (label.start, label.end)):
        if latest and latest.end - label.start > _SLACK_SECONDS:
            problem = f"the label overlaps that of line {latest.line}; where they overlap, this one counts"
            logger.warning("%s", label.error(problem))
        if latest is None or label.end > latest.end:
            latest = label
    return usable


def _cut(recording: Recording, labels: list[Label]) -> list[_Cut]:
    path = Path(recording.name)
    performance = path.with_name(stem_of(path))  # a recording and its pitch track are one
    ending = f"the recording ends at {recording.seconds:.1f} s"
    cuts = []
    for label in labels:
        if (label.start + label.end) / 2 > recording.seconds:
            cuts.append(_Cut(label, None, ending))
            continue
        if label.end > recording.seconds + _SLACK_SECONDS:
            logger.warning("%s", label.error(f"{ending}, so the label is cut short there"))
        try:
            clip = cut_clip(recording, label.start, min(label.end, recording.seconds))
            cuts.append(_Cut(label, clip._replace(group=performance)))
        except FileError as error:
            cuts.append(_Cut(label, None, error.reason))
    return cuts


def _pauses(cuts: list[_Cut], classes: dict[str, list[Clip]]) -> set[str]:
    """Find the labels' texts that stand for pauses, as aligners write them, and are no class.

    Those are the ones that are always silent, and the usual names of a pause where they are mostly so.
    """
    pauses = set()
    for name in (name for name, clips in classes.items() if not clips):
        own = [cut for cut in cuts if cut.label.text == name]
        silent = sum(cut.problem == SILENT for cut in own)
        is_never_heard = not any(cut.clip for cut in own)
        if silent and (is_never_heard or (_PAUSE.fullmatch(name) and 2 * silent >= len(own))):
            problem = f"{silent} of its {len(own)} labels are {SILENT}"
            logger.warning("'%s' is taken as a pause, and not as a class: %s", printable(name), problem)
            pauses.add(name)
    return pauses


def _clips_of(cuts: list[_Cut]) -> list[tuple[str, Clip]]:
    """Give each clip with its class, and warn of the labels that have none."""
    for cut in cuts:
        if cut.clip is None:
            logger.warning("left out %s", cut.label.error(cut.problem))
    return [(cut.label.text, cut.clip) for cut in cuts if cut.clip is not None]
