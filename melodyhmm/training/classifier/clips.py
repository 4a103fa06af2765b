"""Clips as pitch curves, and folders of them by class."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.frontend.analyser import Analyser
from melodyhmm.frontend.parts import AudioPart
from melodyhmm.frontend.transcription import foreground
from melodyhmm.io.folders import subfolders
from melodyhmm.io.midi.tracks import read_melody
from melodyhmm.melody import Melody
from melodyhmm.retrieval.collection import Collection
from melodyhmm.retrieval.index.recordings import Recording
from melodyhmm.retrieval.workspace import Workspace

LONGEST_CLIP_SECONDS = 120
PROTOTYPE_NAME = "prototype.mid"
_LEAST_VOICED_SECONDS = 0.1
logger = logging.getLogger(__name__)


class Clip(NamedTuple):
    name: str
    pitch: NDArray  # at the tracker's step; NaN where there is none


class Examples(NamedTuple):
    clips: dict[str, list[Clip]]  # by label
    prototypes: dict[str, Melody]
    skipped: list[FileError]


def _clip(recording: Recording) -> Clip:
    if recording.seconds > LONGEST_CLIP_SECONDS:
        raise FileError(
            recording.name, f"too long for a clip: the limit is {LONGEST_CLIP_SECONDS} s; search it instead"
        )
    step, parts = recording.analyser.frame_seconds, recording.parts()
    if isinstance(parts[0], AudioPart):
        pitch = foreground(parts[0].store.read("pitch"), parts[0].store.read("loudness"))
    else:
        part = max(parts, key=lambda part: part.notes.pitches.mean())
        pitch = part.pitch(0, part.frames())
        pitch = pitch[np.arange(0, len(pitch), step / part.frame_seconds).astype(int).clip(max=len(pitch) - 1)]
    if np.count_nonzero(~np.isnan(pitch)) * step < _LEAST_VOICED_SECONDS:
        raise FileError(recording.name, "silent, or with no pitch in it")
    return Clip(recording.name, pitch)


def _clips_of(collection: Collection) -> list[Clip]:
    """Moves each unusable recording to the collection's skipped files."""
    clips = []
    for recording in list(collection.recordings):
        try:
            clips.append(_clip(recording))
        except FileError as error:
            collection.recordings.remove(recording)
            collection.skipped.append(error)
    collection.require_usable()
    return clips


def read_clips(location: Any, tracker: Analyser, workspace: Workspace) -> tuple[list[Clip], list[FileError]]:
    collection = workspace.collection(location, tracker)
    return _clips_of(collection), collection.skipped


def read_examples(folder: Path, tracker: Analyser, workspace: Workspace) -> Examples:
    """Each subfolder is a class."""
    classes: dict[str, list[Clip]] = {path.name: [] for path in subfolders(folder)}
    if len(classes) < 2:
        raise FileError(
            folder, f"it needs a subfolder of clips for each of two classes or more, and has {len(classes)}"
        )
    collection, prototypes = workspace.collection(folder, tracker), {}
    for label in classes:
        for path in (folder / label).iterdir():
            if path.name.lower() == PROTOTYPE_NAME:
                prototypes[label] = read_melody(path)
    collection.recordings = [r for r in collection.recordings if Path(r.name).name.lower() != PROTOTYPE_NAME]
    if not collection.recordings and not collection.skipped:
        raise FileError(folder, "the classes have no clips")
    for clip in _clips_of(collection):
        if (label := Path(clip.name).relative_to(folder).parts[0]) in classes:
            classes[label].append(clip)
        else:
            logger.warning("left out %s: it is in no class's folder", printable(clip.name))
    for label, clips in classes.items():
        if not clips:
            raise InputError(
                f"class {printable(label)} has no usable clips: "
                f"add some to {printable(str(folder / label))}, or remove it"
            )
    return Examples(classes, prototypes, collection.skipped)
