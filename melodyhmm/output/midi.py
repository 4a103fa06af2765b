"""Notes as MIDI, with a bend for each note's fraction of a semitone."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from melodyhmm.io.voices import Voice

if TYPE_CHECKING:
    from pretty_midi import PrettyMIDI

_TICKS_A_BEAT = 960  # at 120 beats a minute, which is finer than a millisecond
_VELOCITY = 80


def midi_of(tracks: Iterable[tuple[str, Voice]]) -> "PrettyMIDI":
    """Write a track for each pair of a name and a voice. Several tracks may have one name.

    The notes of a voice must not overlap. A note whose pitch is NaN is left out.
    """
    import pretty_midi  # slow to import

    midi = pretty_midi.PrettyMIDI(resolution=_TICKS_A_BEAT)
    for name, voice in tracks:
        # A MIDI file does not say how its texts are encoded, so only ASCII is safe.
        instrument = pretty_midi.Instrument(0, name=name.encode("ascii", "replace").decode())
        for start, end, pitch in zip(*(column.tolist() for column in voice), strict=True):
            if 0 <= pitch <= 127 and end > start:
                key = round(pitch)
                bend = pretty_midi.semitones_to_pitch_bend(pitch - key)
                instrument.notes.append(pretty_midi.Note(_VELOCITY, key, start, end))
                instrument.pitch_bends.append(pretty_midi.PitchBend(bend, start))
        midi.instruments.append(instrument)
    return midi
