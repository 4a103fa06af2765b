"""Clips as pitch curves."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.classify import pinned
from melodyhmm.errors import FileError
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.transcription import foreground
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace

LONGEST_CLIP_SECONDS = 120
_LEAST_VOICED_SECONDS = 0.1


class Clip(NamedTuple):
    name: str
    pitch: NDArray  # at the tracker's step; NaN where there is none


def pitch_between(part: Part, start: float, end: float, step: float) -> NDArray:
    """The pitch curve of a stretch, in seconds, with a frame every ``step`` seconds."""
    first, last = max(0, round(start / part.frame_seconds)), max(0, round(end / part.frame_seconds)) + 1
    pitch = part.pitch(first, last)
    if isinstance(part, AudioPart):
        return foreground(pitch, part.store.read("loudness", first, last), pinned.QUIETEST)
    return pitch[np.arange(0, len(pitch), step / part.frame_seconds).astype(int).clip(max=len(pitch) - 1)]


def has_pitch(pitch: NDArray, step: float) -> bool:
    return int(np.count_nonzero(~np.isnan(pitch))) * step >= _LEAST_VOICED_SECONDS


def cut_clip(recording: Recording, start: float, end: float) -> Clip:
    """Of a MIDI file, the highest track."""
    if end - start > LONGEST_CLIP_SECONDS:
        raise FileError(
            recording.name, f"too long for a clip: the limit is {LONGEST_CLIP_SECONDS} s; search it instead"
        )
    step, parts = recording.analyser.frame_seconds, recording.parts()
    part = max(parts, key=lambda part: part.notes.pitches.mean()) if recording.midi else parts[0]
    if not has_pitch(pitch := pitch_between(part, start, end, step), step):
        raise FileError(recording.name, "silent, or with no pitch in it")
    return Clip(recording.name, pitch)


def whole_clips(recordings: list[Recording], collection: Listing) -> list[Clip]:
    """One clip a recording. Each that is unusable moves to the collection's skipped files."""
    clips = []
    for recording in list(recordings):
        try:
            clips.append(cut_clip(recording, 0, recording.seconds))
        except FileError as error:
            collection.recordings.remove(recording)
            collection.skipped.append(error)
    collection.require_usable()
    return clips


def read_clips(location: Any, tracker: Analyser, workspace: Workspace) -> tuple[list[Clip], list[FileError]]:
    collection = workspace.collection(location, tracker)
    return whole_clips(collection.recordings, collection), collection.skipped
