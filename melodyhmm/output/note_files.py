"""A transcription as the files that other programs read: MIDI, and the pitch curve as a pitch track."""

import io

import numpy as np

from melodyhmm.io.pitch_tracks import SUFFIX
from melodyhmm.output.notes import Transcription, by_file
from melodyhmm.results.base import context_of

FILE_SUFFIXES = {"midi": ".mid", "f0": SUFFIX}  # by the format


def midi_file(transcription: Transcription) -> bytes:
    """Write the notes as a MIDI file, with a track for each recording."""
    buffer = io.BytesIO()
    transcription.to_midi().write(buffer)
    return buffer.getvalue()


def pitch_track(transcription: Transcription) -> str:
    """Write the pitch curve of the only recording: a row of seconds and Hz for each frame, with 0 Hz for no pitch."""
    (curve,) = context_of(transcription).curves.values()
    hertz = np.nan_to_num(440 * 2 ** ((curve.pitch.astype(float) - 69) / 12))
    rows = (f"{frame * curve.step:.3f},{frequency:.2f}\n" for frame, frequency in enumerate(hertz.tolist()))
    return "time,frequency\n" + "".join(rows)


def each_recording(transcription: Transcription) -> dict[str, Transcription]:
    """Split a transcription into one for each recording that has notes, by its name."""
    context = context_of(transcription)
    parts = {}
    for file, notes in by_file(transcription).items():
        if notes:
            parts[file] = Transcription(notes, (), {file: context.lengths[file]})
            context_of(parts[file]).curves[file] = context.curves[file]
    return parts
