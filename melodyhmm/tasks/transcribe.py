"""Write down the notes of each recording of a collection."""

import logging
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

from melodyhmm.errors import FileError, InputError, printable, require_number
from melodyhmm.features.notes import transcriber
from melodyhmm.features.notes.transcriber import USUAL_FINENESS, HeardNotes
from melodyhmm.features.notes.tuning import rounded_to_grid, tuning_of
from melodyhmm.features.notes.weights import NoteWeights, read_weights
from melodyhmm.features.parts import AudioPart
from melodyhmm.io.labels.exports import is_unchanged_export
from melodyhmm.learning.notes.taught import Transcriber, weights_of
from melodyhmm.output.notes import Transcription
from melodyhmm.results.base import context_of
from melodyhmm.results.findings import PitchCurve, Provenance
from melodyhmm.results.notes import TranscribedNote
from melodyhmm.runtime.devices import in_float32
from melodyhmm.store.listing import Listing, tracks_beside_their_sound
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class NoteSettings:
    """How notes are heard.

    Attributes:
        fineness: From 0, which keeps only long and clear notes, to 1, which keeps every ornament.
        weights: Those of a transcriber that the user has taught, or ``None`` for the shipped one.
        grid: The semitones to which pitches are rounded, or ``None`` to keep their fractions.
    """

    fineness: float = USUAL_FINENESS
    weights: NoteWeights | None = None
    grid: float | None = None

    def __post_init__(self) -> None:
        require_number("fineness", self.fineness, 0, 1)

    @classmethod
    def of(cls, taught: object, fineness: float | None, grid: float | None = None) -> "NoteSettings":
        """Make settings from a user's keys. ``taught`` is a ``Transcriber``, the path of a saved one, or ``None``."""
        weights = None
        if isinstance(taught, Transcriber):
            weights = weights_of(taught)
        elif isinstance(taught, str | os.PathLike):
            weights = read_weights(taught)
        elif taught is not None:
            raise InputError(f"transcriber must be one that was trained, or its file, not a {type(taught).__name__}")
        return cls(USUAL_FINENESS if fineness is None else fineness, weights, grid)


class HeardRecording(NamedTuple):
    """A recording with its notes, of which there may be none, and its whole pitch curve."""

    recording: Recording
    notes: HeardNotes
    curve: PitchCurve


def transcribe(listing: Listing, settings: NoteSettings, workspace: Workspace) -> Transcription:
    """Transcribe every recording and pitch track of a listing."""
    heard, skipped = hear_all(listing, settings, workspace)
    transcription = Transcription((), skipped, {each.recording.name: each.recording.seconds for each in heard})
    for recording, (voice, probabilities), curve in heard:
        context_of(transcription).curves[recording.name] = curve
        if not len(probabilities):
            continue
        tuning = tuning_of(voice)
        transcription.tunings[recording.name] = round(100 * tuning)
        pitches = voice.pitches if settings.grid is None else rounded_to_grid(voice.pitches, tuning, settings.grid)
        columns = (voice.starts.round(3), voice.ends.round(3), pitches.round(2), probabilities.round(3))
        provenance = Provenance(recording.source)
        for row in zip(*(column.tolist() for column in columns), strict=True):
            transcription.append(TranscribedNote(recording.name, *row, _provenance=provenance))
    return transcription


def hear_all(
    listing: Listing, settings: NoteSettings, workspace: Workspace
) -> tuple[list[HeardRecording], list[FileError]]:
    """Hear the notes of each recording on the workers, and warn of those that have none.

    Returns:
        The recordings that could be heard, in order; and an error for each file that was skipped, now or before.

    Raises:
        FileError: If none could be heard.
    """
    recordings, failed = recordings_with_sound(listing)
    outcomes = dict(workspace.pool.as_finished("Transcribing", partial(_hear, settings), recordings))
    heard = []
    for recording in recordings:
        outcome = outcomes[recording]
        if isinstance(outcome, FileError):
            failed.append(outcome)
        else:
            heard.append(HeardRecording(recording, *outcome))
    if not heard:
        raise failed[0]
    for problem in failed:
        logger.warning("skipped %s", problem)
    for recording, notes, _ in heard:
        if not len(notes.probabilities):
            logger.warning("no notes were heard in %s", printable(recording.name))
    return heard, [*listing.skipped, *failed]


def recordings_with_sound(listing: Listing) -> tuple[list[Recording], list[FileError]]:
    """Return a listing's recordings and pitch tracks, and an error for each of its MIDI files and scores.

    A pitch track that we wrote beside its recording is left out, so that the performance does not count twice.
    """
    written = [recording.name for recording in listing.recordings if recording.midi]
    errors = [FileError(name, "it holds written notes, and not a performance") for name in written]
    performed = [recording for recording in listing.recordings if not recording.midi]
    ours = {track for track in tracks_beside_their_sound(performed) if is_unchanged_export(cast(Path, track.source))}
    return [recording for recording in performed if recording not in ours], errors


def whole_curve(recording: Recording) -> PitchCurve:
    """Read a recording's pitch curve from start to end."""
    part = cast(AudioPart, recording.parts()[0])
    return PitchCurve(0.0, part.frame_seconds, part.store.read("pitch"))


@in_float32()
def _hear(settings: NoteSettings, recording: Recording) -> tuple[HeardNotes, PitchCurve] | FileError:
    """Transcribe one recording. If it cannot be read, the error is returned and not raised."""
    try:
        part = cast(AudioPart, recording.parts()[0])
        notes = transcriber.transcribe(part.performance(recording.source), settings.fineness, settings.weights)
        return notes, whole_curve(recording)
    except FileError as error:
        return FileError(recording.name, error.reason)
