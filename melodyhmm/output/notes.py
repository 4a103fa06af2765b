"""The lists that transcribing and measuring return."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from melodyhmm.errors import FileError
from melodyhmm.io.voices import Voice
from melodyhmm.output.midi import midi_of
from melodyhmm.results.base import Results, context_of
from melodyhmm.results.notes import CONTOUR_COLUMNS, NOTE_COLUMNS, SCALE_COLUMNS, Contour, Scale, TranscribedNote

if TYPE_CHECKING:
    from pretty_midi import PrettyMIDI


class Transcription(Results[TranscribedNote]):
    """Notes, in order of file and time. Those of one file never overlap.

    Attributes:
        skipped: the ``file`` and ``reason`` of each file that could not be used.
        tunings: for each file that has notes, the cents by which they lie above equal temperament at 440 Hz.
    """

    _name = "notes"
    _columns = NOTE_COLUMNS

    def __init__(
        self,
        notes: Iterable[TranscribedNote] = (),
        skipped: Iterable[FileError] = (),
        lengths: dict[str, float] | None = None,
    ) -> None:
        super().__init__(notes, skipped, lengths)
        self.tunings: dict[str, int] = {}

    def to_dict(self) -> dict[str, Any]:
        """Return the result as ``format=json`` writes it."""
        return super().to_dict() | {"tunings": self.tunings}

    def to_midi(self) -> "PrettyMIDI":
        """Return the notes with a track for each recording. Bends carry the fractions of a semitone.

        Example:
            >>> melodyhmm.transcribe("take.wav").to_midi().write("take.mid")
        """
        return midi_of((Path(file).name, as_voice(notes)) for file, notes in by_file(self).items() if notes)


class Scales(Results[Scale]):
    """The scale of each recording that has notes, and then, if there are several, that of them all."""

    _name = "scales"
    _columns = SCALE_COLUMNS


class Contours(Results[Contour]):
    """The measures of notes or of labelled segments, in order of file and time."""

    _name = "contours"
    _columns = CONTOUR_COLUMNS


def by_file(transcription: Transcription) -> dict[str, list[TranscribedNote]]:
    """Group the notes by their recording. One that has none gets an empty list."""
    groups: dict[str, list[TranscribedNote]] = {file: [] for file in context_of(transcription).lengths}
    for note in transcription:
        groups.setdefault(note.file, []).append(note)
    return groups


def as_voice(notes: Sequence[TranscribedNote]) -> Voice:
    """Gather one recording's notes into arrays."""
    rows = np.array([(note.start, note.end, note.pitch) for note in notes], float)
    return Voice(*rows.reshape(-1, 3).T)
