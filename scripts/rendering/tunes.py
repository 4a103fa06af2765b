"""Public-domain tunes as typed notes, all from C4 to G5 with no accidentals, and performances of them."""

from pathlib import Path

import pretty_midi
from numpy.random import Generator

from melodyhmm.io.typed import parse_notes
from scripts.rendering.compose import Played

TUNES = {
    "amazing_grace": "G4:1 C5:2 E5:.5 C5:.5 E5:2 D5:1 C5:2 A4:1 G4:2 G4:1 C5:2 E5:.5 C5:.5 E5:2 D5:1 G5:3",
    "au_clair_de_la_lune": "C5:1 C5:1 C5:1 D5:1 E5:2 D5:2 C5:1 E5:1 D5:1 D5:1 C5:3 r:1 "
    "D5:1 D5:1 D5:1 D5:1 A4:2 A4:2 D5:1 C5:1 B4:1 A4:1 G4:3",
    "auld_lang_syne": "C4:1 F4:1.5 E4:.5 F4:1 A4:1 G4:1.5 F4:.5 G4:1 A4:1 F4:1.5 F4:.5 A4:1 C5:1 D5:3 "
    "D5:1 C5:1.5 A4:.5 A4:1 F4:1 G4:1.5 F4:.5 G4:1 A4:1 F4:1.5 D4:.5 D4:1 C4:1 F4:3",
    "frere_jacques": "C5:1 D5:1 E5:1 C5:1 C5:1 D5:1 E5:1 C5:1 E5:1 F5:1 G5:2 E5:1 F5:1 G5:2 "
    "C5:1 G4:1 C5:2 C5:1 G4:1 C5:2",
    "mary_had_a_little_lamb": "B4:1.5 A4:.5 G4:1 A4:1 B4:1 B4:1 B4:2 A4:1 A4:1 A4:2 B4:1 D5:1 D5:2 "
    "B4:1.5 A4:.5 G4:1 A4:1 B4:1 B4:1 B4:1 B4:1 A4:1 A4:1 B4:1 A4:1 G4:3",
    "ode_to_joy": "E4:1 E4:1 F4:1 G4:1 G4:1 F4:1 E4:1 D4:1 C4:1 C4:1 D4:1 E4:1 E4:1.5 D4:.5 D4:2 "
    "E4:1 E4:1 F4:1 G4:1 G4:1 F4:1 E4:1 D4:1 C4:1 C4:1 D4:1 E4:1 D4:1.5 C4:.5 C4:2",
    "scarborough_fair": "D4:2 D4:1 A4:1 A4:1 A4:1 E4:1.5 F4:.5 E4:1 D4:3 r:1 A4:1 C5:1 D5:2 C5:1 A4:1 B4:1 G4:1 A4:3 "
    "D4:2 A4:1 G4:2 F4:1 E4:1 D4:1 C4:1 D4:3",
    "this_old_man": "G4:1 E4:1 G4:2 G4:1 E4:1 G4:2 A4:1 G4:1 F4:1 E4:1 D4:1 E4:1 F4:1 E4:.5 F4:.5 "
    "G4:1 C4:1 C4:1 C4:1 C4:.5 D4:.5 E4:.5 F4:.5 G4:2 G4:1 D4:1 D4:1 F4:1 E4:1 D4:1 C4:2",
    "three_blind_mice": "E4:1.5 D4:1.5 C4:3 E4:1.5 D4:1.5 C4:3 G4:1.5 F4:1 F4:.5 E4:2.5 G4:.5 "
    "C5:1 C5:.5 B4:.5 A4:.5 B4:.5 C5:1 G4:.5 G4:1 F4:.5 E4:1.5 D4:1.5 C4:3",
    "twinkle_twinkle": "G4:1 G4:1 D5:1 D5:1 E5:1 E5:1 D5:2 C5:1 C5:1 B4:1 B4:1 A4:1 A4:1 G4:2 "
    "D5:1 D5:1 C5:1 C5:1 B4:1 B4:1 A4:2 D5:1 D5:1 C5:1 C5:1 B4:1 B4:1 A4:2",
}


def perform(
    text: str, rng: Generator, bpm: float, shift: int = 0, hold: float = 0.92, start: float = 0.5
) -> list[Played]:
    """Typed notes as a person plays them: the tempo wanders, and no two notes are quite even."""
    notes, time, pace = [], start, 0.0
    for note in parse_notes(text, bpm).notes:
        pace = 0.8 * pace + rng.normal(0, 0.02)
        seconds = note.seconds * 2 ** (pace + rng.normal(0, 0.04))
        if note.pitches:
            notes.append(
                Played(round(note.pitches[0]) + shift, time, time + hold * seconds, int(rng.integers(75, 110)))
            )
        time += seconds
    return notes


def write_midi(path: Path, notes: list[Played]) -> None:
    midi, instrument = pretty_midi.PrettyMIDI(), pretty_midi.Instrument(0)
    instrument.notes = [pretty_midi.Note(note.velocity, note.pitch, note.start, note.end) for note in notes]
    midi.instruments.append(instrument)
    midi.write(str(path))
