"""Clips as pitch curves."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.bands import BANDS_PER_SEMITONE, FULL_SALIENCE, LOWEST_WIDE_PITCH, WIDE_BANDS
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.salience import VOICES
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.features.transcription import foreground
from melodyhmm.io.audio import Source
from melodyhmm.io.pitch_tracks import is_pitch_track
from melodyhmm.learning import pinned
from melodyhmm.learning.curves import raw_rows
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace

LONGEST_CLIP_SECONDS = 120
SILENT = "silent, or with no pitch in it"
_LEAST_VOICED_SECONDS = 0.1
_SURELY_SOUNDING = 0.85


class Clip(NamedTuple):
    name: str  # of its file
    pitch: NDArray  # at the tracker's step; NaN where there is none
    rows: NDArray  # as `raw_rows` gives them
    row_seconds: float
    start: float  # in its file
    end: float
    source: Source
    group: object = None  # the same for clips that cross-validation must keep together


def pitch_between(part: Part, start: float, end: float, step: float, analyser: Analyser) -> NDArray:
    """The pitch curve of a stretch, in seconds, with a frame every ``step`` seconds. ``analyser`` heard it."""
    first, last = max(0, round(start / part.frame_seconds)), max(0, round(end / part.frame_seconds)) + 1
    pitch = part.pitch(first, last)
    if isinstance(part, AudioPart) and isinstance(analyser, RealVoicesSalience):
        pitch = _sustained(pitch, part.channel(VOICES, first, first + len(pitch)))
    if isinstance(part, AudioPart):
        return foreground(pitch, part.store.read("loudness", first, last), pinned.QUIETEST)
    return pitch[np.arange(0, len(pitch), step / part.frame_seconds).astype(int).clip(max=len(pitch) - 1)]


def _sustained(pitch: NDArray, voices: NDArray) -> NDArray:
    """A pitch goes on for as long as it surely sounds, though the tracker may come to take a long note for backing."""
    frames = np.arange(len(pitch))
    latest = np.maximum.accumulate(np.where(np.isnan(pitch), 0, frames))
    band = np.nan_to_num((pitch[latest] - LOWEST_WIDE_PITCH) * BANDS_PER_SEMITONE).round().astype(int)
    breaks = np.cumsum(voices[frames, band.clip(0, WIDE_BANDS - 1)] < _SURELY_SOUNDING * FULL_SALIENCE)
    return np.where(breaks == breaks[latest], pitch[latest], np.nan)


def has_pitch(pitch: NDArray, step: float) -> bool:
    return int(np.count_nonzero(~np.isnan(pitch))) * step >= _LEAST_VOICED_SECONDS


def has_dynamics(recording: Recording) -> bool:
    return not (recording.midi or is_pitch_track(recording.name))


def leading_part(recording: Recording) -> Part:
    """Of a MIDI file or a score, the highest track."""
    parts = recording.parts()
    return max(parts, key=lambda part: part.notes.pitches.mean()) if recording.midi else parts[0]


def clip_between(recording: Recording, part: Part, start: float, end: float) -> Clip:
    pitch = pitch_between(part, start, end, recording.analyser.frame_seconds, recording.analyser)
    rows, group = raw_rows(part, start, end, has_dynamics(recording)), recording.known and recording.known.digest
    return Clip(recording.name, pitch, rows, part.frame_seconds, start, end, recording.source, group)


def cut_clip(recording: Recording, start: float, end: float) -> Clip:
    if end - start > LONGEST_CLIP_SECONDS:
        raise FileError(
            recording.name, f"too long for a clip: the limit is {LONGEST_CLIP_SECONDS} s; label or search it instead"
        )
    clip = clip_between(recording, leading_part(recording), start, end)
    if not has_pitch(clip.pitch, recording.analyser.frame_seconds):
        raise FileError(recording.name, SILENT)
    return clip


def whole_clips(recordings: list[Recording], listing: Listing) -> list[Clip]:
    """One clip a recording. Each that is unusable moves to the listing's skipped files."""
    clips = []
    for recording in list(recordings):
        try:
            clips.append(cut_clip(recording, 0, recording.seconds))
        except FileError as error:
            listing.recordings.remove(recording)
            listing.skipped.append(error)
    listing.require_usable()
    return clips


def read_clips(location: Any, tracker: Analyser, workspace: Workspace) -> tuple[list[Clip], list[FileError]]:
    listing = workspace.collection(location, tracker)
    return whole_clips(listing.recordings, listing), listing.skipped
