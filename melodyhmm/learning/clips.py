"""Clips, which are the stretches of recordings that a classifier learns from and names, and their pitch curves.

Saved classifiers rely on the pitch curves being computed just so. Times are in seconds, and pitches are MIDI numbers,
with NaN where there is none.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.features.analyser import SILENT_AMPLITUDE, Analyser
from melodyhmm.features.bands import BANDS_PER_SEMITONE, FULL_SALIENCE, LOWEST_WIDE_PITCH, WIDE_BANDS
from melodyhmm.features.notes.repairs import foreground
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.salience import VOICES
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.io.audio import Source, read_excerpts
from melodyhmm.learning import pinned
from melodyhmm.learning.curves import raw_rows
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording, has_dynamics
from melodyhmm.store.workspace import Workspace

LONGEST_CLIP_SECONDS = 120  # the time to align a clip grows with its length
_LEAST_VOICED_SECONDS = 0.1  # less pitch than this has no contour
_SURELY_SOUNDING = 0.85  # of full salience; a pitch that is weaker may be an echo

SILENT = "silent"  # the reason that is given for leaving a clip out
_AUDIBLE_AMPLITUDE = 1e-4  # -80 dB of full scale: above the dither of 16 bits, and far below the noise of a room
_AUDIBLE_LOUDNESS = 40 * math.log10(_AUDIBLE_AMPLITUDE / SILENT_AMPLITUDE)  # the same on a tracker's scale
_LISTENING_RATE = 48_000  # Hz, which keeps all that a person can hear
_RINGING_SECONDS = 0.002  # resampling smears a neighbouring sound so far into a clip


class Clip(NamedTuple):
    """A stretch of a recording, with what the tracker heard in it.

    Attributes:
        name: The name of its file.
        pitch: ``[frames]``, its pitch curve at the tracker's step. It may be all NaN; see ``is_pitched``.
        rows: ``[3, frames]``, its pitch, loudness and onsets, as ``raw_rows`` gives them.
        row_seconds: The step of ``rows``.
        start: Where it starts in its file.
        end: Where it ends in its file.
        source: The file or the samples, from which it can be played.
        group: A value that is the same for clips that cross-validation must keep together.
        recording: The recording that it was cut from.
    """

    name: str
    pitch: NDArray
    rows: NDArray
    row_seconds: float
    start: float
    end: float
    source: Source
    group: object = None
    recording: Recording | None = None

    @property
    def is_pitched(self) -> bool:
        """Whether the clip has enough pitch for the models that read a pitch curve."""
        step = self.recording.analyser.frame_seconds if self.recording else self.row_seconds
        return has_pitch(self.pitch, step)

    @property
    def has_loudness(self) -> bool:
        """Whether the clip's loudness is known, as that of a pitch track or of notes is not."""
        return bool(np.isfinite(self.rows[1]).any())


def pitch_between(part: Part, start: float, end: float, step: float, analyser: Analyser) -> NDArray:
    """Return the pitch curve of a stretch of a part, as ``[frames]``. In audio, far quieter sounds are taken out.

    Args:
        part: A recording, or a track of notes.
        start: The time of the first frame.
        end: The time of the last frame.
        step: The seconds between the frames that are drawn from notes. Audio keeps its tracker's step.
        analyser: The tracker that heard the part.
    """
    first = max(0, round(start / part.frame_seconds))
    last = max(0, round(end / part.frame_seconds)) + 1
    pitch = part.pitch(first, last)
    if not isinstance(part, AudioPart):
        frames = np.arange(0, len(pitch), step / part.frame_seconds).astype(int)
        return pitch[frames.clip(max=len(pitch) - 1)]
    if isinstance(analyser, RealVoicesSalience):
        pitch = _sustained(pitch, part.channel(VOICES, first, first + len(pitch)))
    loudness = part.store.read("loudness", first, last)
    return foreground(pitch, loudness, pinned.QUIETEST)


def _sustained(pitch: NDArray, voices: NDArray) -> NDArray:
    """Hold each pitch for as long as it surely sounds, since the tracker may come to take a long note for backing.

    Args:
        pitch: ``[frames]``, the leading voice.
        voices: ``[frames, WIDE_BANDS]``, the salience of all voices.
    """
    frames = np.arange(len(pitch))
    latest_voiced = np.maximum.accumulate(np.where(np.isnan(pitch), 0, frames))
    held = pitch[latest_voiced]
    bands = np.nan_to_num((held - LOWEST_WIDE_PITCH) * BANDS_PER_SEMITONE).round().astype(int)
    salience = voices[frames, bands.clip(0, WIDE_BANDS - 1)]
    breaks_so_far = np.cumsum(salience < _SURELY_SOUNDING * FULL_SALIENCE)
    is_unbroken = breaks_so_far == breaks_so_far[latest_voiced]
    return np.where(is_unbroken, held, np.nan)


def has_pitch(pitch: NDArray, step: float) -> bool:
    """Check whether a pitch curve, with a frame every ``step`` seconds, is voiced long enough to have a contour."""
    voiced_frames = int(np.count_nonzero(~np.isnan(pitch)))
    return voiced_frames * step >= _LEAST_VOICED_SECONDS


def leading_part(recording: Recording) -> Part:
    """Return the only part of audio, or the highest track of a MIDI file or a score."""
    parts = recording.parts()
    if not recording.midi:
        return parts[0]
    return max(parts, key=lambda part: part.notes.pitches.mean())


def clip_between(recording: Recording, part: Part, start: float, end: float) -> Clip:
    """Make a clip of any stretch of one part of a recording."""
    analyser = recording.analyser
    return Clip(
        name=recording.name,
        pitch=pitch_between(part, start, end, analyser.frame_seconds, analyser),
        rows=raw_rows(part, start, end, has_dynamics(recording)),
        row_seconds=part.frame_seconds,
        start=start,
        end=end,
        source=recording.source,
        group=recording.known.digest if recording.known else None,  # so that copies of a file stay together
        recording=recording,
    )


def leading_clip(recording: Recording, start: float, end: float) -> Clip:
    """Make a clip of a recording's leading part, or raise ``FileError`` if it would be too long."""
    if end - start > LONGEST_CLIP_SECONDS:
        problem = f"too long for a clip: the limit is {LONGEST_CLIP_SECONDS} s; label or search it instead"
        raise FileError(recording.name, problem)
    return clip_between(recording, leading_part(recording), start, end)


def cut_clip(recording: Recording, start: float, end: float) -> Clip:
    """Make a clip of a recording's leading part, or raise ``FileError`` if it would be too long or lack a pitch."""
    clip = leading_clip(recording, start, end)
    if not clip.is_pitched:
        raise FileError(recording.name, "silent, or with no pitch in it")
    return clip


def whole_clips(recordings: list[Recording], listing: Listing) -> list[Clip]:
    """Make one clip of each recording. One that is too long or silent moves to the listing's skipped files.

    Every skipped file of the listing gets a warning, and ``InputError`` is raised if the listing has no other.
    """
    clips = []
    for recording in list(recordings):
        try:
            clips.append(_whole_clip(recording))
        except FileError as error:
            listing.recordings.remove(recording)
            listing.skipped.append(error)
    listing.require_usable()
    return clips


def _whole_clip(recording: Recording) -> Clip:
    clip = leading_clip(recording, 0, recording.seconds)
    (is_silent,) = are_silent([clip])
    if is_silent:
        raise FileError(recording.name, SILENT)
    return clip


def read_clips(location: Any, tracker: Analyser, workspace: Workspace) -> tuple[list[Clip], list[FileError]]:
    """Read each recording at ``location`` as one clip, which has sound but may have no pitch.

    Returns:
        The clips, and an error for each file that could not be used.
    """
    listing = workspace.collection(location, tracker)
    clips = whole_clips(listing.recordings, listing)
    return clips, listing.skipped


def are_silent(clips: Sequence[Clip]) -> list[bool]:
    """Check whether each clip of one recording is silent. One of a pitch track or of notes is, if it has no pitch.

    The index settles nearly every clip. But most trackers hear nothing above 8 kHz, so the samples are read where the
    index has no sound.
    """
    silent = [not _has_sound_in_index(clip) for clip in clips]
    doubtful = [number for number, clip in enumerate(clips) if silent[number] and clip.has_loudness]
    if doubtful:
        spans = [_without_ringing(clips[number]) for number in doubtful]
        excerpts = read_excerpts(clips[0].source, _LISTENING_RATE, spans)
        for number, samples in zip(doubtful, excerpts, strict=True):
            silent[number] = bool(np.abs(samples).max(initial=0) < _AUDIBLE_AMPLITUDE)
    return silent


def _has_sound_in_index(clip: Clip) -> bool:
    if clip.is_pitched:
        return True
    pitch, loudness, _ = _inner_frames(clip.rows)
    if clip.has_loudness:
        return bool((loudness >= _AUDIBLE_LOUDNESS).any())
    return not np.isnan(pitch).all()


def _inner_frames(rows: NDArray) -> NDArray:
    """Drop the first and the last of ``[rows, frames]``, which reach outside the clip, unless that leaves none."""
    return rows[:, 1:-1] if rows.shape[1] > 2 else rows


def _without_ringing(clip: Clip) -> tuple[float, float]:
    """Return a clip's start and end, each moved a little inwards."""
    margin = min(_RINGING_SECONDS, (clip.end - clip.start) / 4)
    return clip.start + margin, clip.end - margin
