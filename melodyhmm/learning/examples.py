"""Reading a classifier's examples: folders of clips, recordings with or without labels, and a background.

``example_folders.py`` tells the classes' folders from the recordings, ``example_labels.py`` cuts labels into clips,
and ``example_records.py`` has the records that come of it.
"""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.features.analyser import Analyser
from melodyhmm.io.files import expand
from melodyhmm.io.labels.label import Label, LabelFile, class_name
from melodyhmm.learning.clips import Clip, cut_clip, whole_clips
from melodyhmm.learning.example_folders import ExampleFolder, is_example
from melodyhmm.learning.example_labels import CutLabel, cut_labels, is_pause, performance_of, usable_labels, wrong_spans
from melodyhmm.learning.example_records import Examples, Labelled, LabelledSpan, Layout
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace

__all__ = [
    "Examples",
    "Labelled",
    "LabelledSpan",
    "Layout",
    "background_clips",
    "marked_examples",
    "read_examples",
    "read_labelled",
]

_MOST_BACKGROUND_CLIPS = 100  # every clip that is classified is compared with each of them
_SPARSE_LABELS = 10  # of the median class; someone who labels more has probably gone through the recordings
_SPARSE_SHARE = 0.15  # of the time; complete labels of chant, bowing and bird song cover at least twice as much
logger = logging.getLogger(__name__)


def read_examples(
    location: Path, tracker: Analyser, workspace: Workspace, layout: Layout | None = None, seed: int = 0
) -> Examples:
    """Read and index a folder of examples, and warn of whatever in it cannot be used.

    Each subfolder of clips is a class, and so is each label's text. Any other recording is kept as unknown throughout.

    Args:
        location: The folder, or a single labelled recording.
        tracker: Hears the recordings.
        workspace: The index and the workers.
        layout: Where the labels and the background are, and how to take the labels.
        seed: Chooses the examples that ``layout.labels_a_class`` keeps.

    Raises:
        InputError: If there is no class, or a class has no usable example.
    """
    layout = layout or Layout()
    background = expand(layout.background) if layout.background else None
    folder = ExampleFolder.at(location, layout, background)
    has_labels = any(file.labels for file in folder.label_files.values())
    if not folder.class_folders and not has_labels:  # said before the wait for the index
        raise _no_class_error(location)

    listing = workspace.collection(location, tracker)
    listing.recordings = [recording for recording in listing.recordings if is_example(_path(recording), background)]
    if not listing.recordings and not listing.skipped:
        raise FileError(location, "the classes have no clips")
    folder = folder.knowing_lengths({_path(recording): recording.seconds for recording in listing.recordings})
    prototypes = folder.prototypes()
    label_files = folder.empty_label_files | folder.label_files_in_use()

    clips = _clips_in_folders(folder, listing)
    whole = [recording for recording in listing.recordings if folder.class_of(_path(recording)) is None]
    cuts = _cut_recordings(whole, label_files, classes_with_clips=[name for name in clips if clips[name]])
    clips = _with_cut_clips(clips, cuts)
    if not clips:
        raise _no_class_error(location)
    _require_clips(clips, folder.class_folders)

    recordings = _recordings_to_learn_from(whole, cuts, label_files, clips, layout.unlabelled)
    others = workspace.collection(background, tracker).require_usable().recordings if background else []
    examples = Examples(clips, prototypes, recordings, others)
    if layout.labels_a_class is not None:
        examples = examples.with_only(_drawn(clips, layout.labels_a_class, seed))
    if layout.unlabelled == "auto":
        from_files = {path for path, file in label_files.items() if not file.is_marks}
        _warn_if_sparse([labelled for labelled in examples.recordings if _path(labelled.recording) in from_files])
    return examples


def marked_examples(recordings: list[Recording], marks: dict[Path, LabelFile]) -> Examples:
    """Make examples of some recordings' marks alone. No label file is looked for, and no subfolder is a class.

    Raises:
        InputError: If there is no class, or a class has no usable example.
    """
    cuts = _cut_recordings(recordings, marks, classes_with_clips=())
    clips = _with_cut_clips({}, cuts)
    if not clips:
        raise InputError("every mark lies on silence, or is too long; mark a figure that can be heard")
    _require_clips(clips, class_folders=())
    return Examples(clips, {}, _recordings_to_learn_from(recordings, cuts, marks, clips, "unknown"), [])


def read_labelled(location: Path, layout: Layout) -> dict[Path, list[Label]]:
    """Read the usable labels of each recording at ``location`` that has a label file or right marks, as a truth."""
    label_files = ExampleFolder.at(location, layout, None).label_files_in_use()
    return {path: usable_labels(file.labels) for path, file in label_files.items() if not file.lacks_right_marks}


def background_clips(examples: Examples, seed: int) -> list[Clip]:
    """Draw clips that have a pitch from the background: its short recordings whole, and stretches of the long ones.

    The stretches are as long as the examples are.
    """
    random = np.random.default_rng(seed)
    lengths = [clip.end - clip.start for clips in examples.clips.values() for clip in clips]
    spans: list[tuple[Recording, float, float]] = []
    for recording in examples.background:
        if recording.seconds <= 2 * max(lengths):
            spans.append((recording, 0, recording.seconds))
            continue
        count = int(2 * recording.seconds / np.median(lengths))  # enough to cover it twice
        for length in random.choice(lengths, min(count, _MOST_BACKGROUND_CLIPS)).tolist():
            start = random.uniform(0, recording.seconds - length)
            spans.append((recording, start, start + length))

    clips = []
    for number in random.permutation(len(spans))[:_MOST_BACKGROUND_CLIPS]:
        with suppress(FileError):  # it has no pitch there
            clips.append(cut_clip(*spans[number]))
    return clips


def _path(recording: Recording) -> Path:
    return Path(recording.name)


def _clips_in_folders(folder: ExampleFolder, listing: Listing) -> dict[str, list[Clip]]:
    """Read the clips of each class that has a folder. Those that cannot be used move to the listing's skipped files."""
    clips: dict[str, list[Clip]] = {class_name(path.name): [] for path in folder.class_folders}
    classes = {recording.name: folder.class_of(_path(recording)) for recording in listing.recordings}
    in_folders = [recording for recording in listing.recordings if classes[recording.name] is not None]
    for clip in whole_clips(in_folders, listing):
        clips[str(classes[clip.name])].append(clip)
    return clips


def _cut_recordings(
    recordings: list[Recording], label_files: dict[Path, LabelFile], classes_with_clips: Collection[str]
) -> dict[Recording, list[CutLabel]]:
    """Cut the labels of each recording that has a label file, leaving out those that stand for pauses.

    The name of a folder of clips, which is one of ``classes_with_clips``, never stands for a pause.
    """
    cuts = {}
    by_text: dict[str, list[CutLabel]] = {}
    for recording in recordings:
        if _path(recording) in label_files:
            labels = usable_labels(label_files[_path(recording)].labels)
            cuts[recording] = cut_labels(recording, labels)
            for cut in cuts[recording]:
                by_text.setdefault(cut.label.text, []).append(cut)
    pauses = {text for text in sorted(by_text) if text not in classes_with_clips and is_pause(text, by_text[text])}
    return {recording: [cut for cut in own if cut.label.text not in pauses] for recording, own in cuts.items()}


def _with_cut_clips(clips: dict[str, list[Clip]], cuts: dict[Recording, list[CutLabel]]) -> dict[str, list[Clip]]:
    """Add the labels' clips to those of the folders, in sorted classes, and warn of each label that has no clip."""
    joined = {name: list(members) for name, members in clips.items()}
    for own in cuts.values():
        for cut in own:
            members = joined.setdefault(cut.label.text, [])
            if cut.clip is None:
                logger.warning("left out %s", cut.label.error(cut.problem))
            else:
                members.append(cut.clip)
    return {name: joined[name] for name in sorted(joined)}


def _require_clips(clips: dict[str, list[Clip]], class_folders: Collection[Path]) -> None:
    """Raise ``InputError`` unless every class has a clip."""
    folders = {class_name(folder.name): folder for folder in class_folders}
    for name, members in clips.items():
        if not members:
            remedy = f"add some to {printable(str(folders[name]))}" if name in folders else "label some"
            raise InputError(f"class {printable(name)} has no usable clips: {remedy}, or remove it")


def _no_class_error(location: Path) -> FileError:
    needs = "a subfolder of short clips for each class, or recordings with labels beside them"
    return FileError(location, f"it has no class to learn: it needs {needs}")


def _recordings_to_learn_from(
    recordings: list[Recording],
    cuts: dict[Recording, list[CutLabel]],
    label_files: dict[Path, LabelFile],
    classes: Collection[str],
    unlabelled: str,
) -> list[Labelled]:
    """Put together what is known about each recording. ``unlabelled`` is as in ``Layout``.

    A recording with no labels is left out if its pitch track has some, and the other way round, since the two are one
    performance.
    """
    labelled_performances = {performance_of(_path(recording)) for recording in cuts}
    kept = []
    unlabelled_seconds = 0.0
    for recording in recordings:
        if recording in cuts:
            kept.append(_labelled(recording, cuts[recording], label_files[_path(recording)], classes, unlabelled))
        elif performance_of(_path(recording)) not in labelled_performances:
            kept.append(Labelled(recording, labels=[], wrong=[], complete=[]))
            unlabelled_seconds += recording.seconds
    if unlabelled_seconds:
        logger.info("%.1f minutes of recordings have no labels, and are learned from too", unlabelled_seconds / 60)
    return kept


def _labelled(
    recording: Recording, cuts: list[CutLabel], file: LabelFile, classes: Collection[str], unlabelled: str
) -> Labelled:
    labels = [LabelledSpan(cut.label.text, cut.clip.start, cut.clip.end) for cut in cuts if cut.clip is not None]
    labels.sort(key=lambda span: span.start)
    is_complete = unlabelled == "none" or (unlabelled == "auto" and not file.is_marks)
    complete = [(0.0, recording.seconds)] if is_complete else list(file.complete)
    return Labelled(recording, labels, wrong_spans(recording, list(file.wrong), classes), complete)


def _drawn(clips: dict[str, list[Clip]], most: int, seed: int) -> dict[str, list[Clip]]:
    """Draw up to ``most`` examples of each class. With one seed, those of a smaller number are among a larger one's.

    A label on a recording and on its pitch track is one example, which has two clips.
    """
    drawn = {}
    for number, (name, members) in enumerate(clips.items()):
        places = [(performance_of(Path(clip.name)), clip.start) for clip in members]
        distinct = list(dict.fromkeys(places))
        order = np.random.default_rng([seed, number]).permutation(len(distinct))
        chosen = {distinct[position] for position in order[:most]}
        drawn[name] = [clip for clip, place in zip(members, places, strict=True) if place in chosen]
    return drawn


def _warn_if_sparse(recordings: Sequence[Labelled]) -> None:
    """Warn if the labels that are taken as complete are few for each class, and cover little of their recordings."""
    complete = [labelled for labelled in recordings if labelled.complete and labelled.labels]
    if not complete:
        return
    labels = [span for labelled in complete for span in labelled.labels]
    counts = Counter(span.label for span in labels)
    covered_seconds = sum(span.end - span.start for span in labels)
    share = covered_seconds / sum(labelled.recording.seconds for labelled in complete)
    if np.median(list(counts.values())) <= _SPARSE_LABELS and share < _SPARSE_SHARE:
        logger.warning(
            "the labels cover only %.1f%% of their recordings, and all the rest is taught as none of the classes; "
            "give unlabelled=unknown if some figures have no label, or unlabelled=none if all have one",
            100 * share,
        )
