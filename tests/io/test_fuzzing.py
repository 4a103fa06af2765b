"""Any bytes give notes or a clear refusal. ``FUZZ_ROUNDS`` makes the search longer."""

import os
import random

import numpy as np
import pytest

from melodyhmm.errors import InputError
from melodyhmm.features.note_tables import NoteParts, note_table
from melodyhmm.io.pieces import read_pieces
from melodyhmm.io.typed import parse_notes
from tests.sounds import PITCHES, midi_bytes, note_events

pytestmark = pytest.mark.slow

_CONTROLS = [
    b"\xb0\x65\0",
    b"\xb0\x64\6",
    b"\xb0\6\7",
    b"\xe0\0\x50",
    b"\xb1\0\x78",
    b"\xc1\5",
    b"\xf0\7\x7f\x7f\4\4\0\x43\xf7",
]
SEEDS = {
    "a.mid": midi_bytes([(0, event) for event in _CONTROLS] + note_events(channel=1), note_events() + note_events([p - 4 for p in PITCHES])),
    "a.abc": b'X:1\nT:A\nM:6/8\nL:1/8\nQ:3/8=90\nP:AB2\nU:W=!fine!\nV:1\nV:2 clef=bass\nK:Dmix=c\nP:A\n[V:1]|:S(3A>B^c [CEG]2- & z3 {g}A/|1 Z2 O:|2 W|]\nP:B\n[V:2]"D.S."_/B,,3 [K:alto]!coda!c\'|\n\nT:B\nAB|',
    "a.krn": b"**kern\t**kern\n*>[A,B]\t*>[A,B]\n*>A\t*>A\n*MM90\t*clefX\n*^\t*cue\n4.c# 4e\t[8d\t2r\n.\t8d]\t.\n*v\t*v\t*Xcue\n=2:|!\t=2:|!\n*>B\t*>B\n3%2GG-\t4qa\n*-\t*-\n",
    "a.musicxml": b'''<score-partwise><part id="1"><measure number="1"><attributes><divisions>2</divisions><clef number="2"><sign>TAB</sign></clef><transpose><chromatic>-2</chromatic></transpose></attributes>
<direction><direction-type><segno/><words>To Coda</words></direction-type><sound tempo="90"/></direction><note><pitch><step>C</step><alter>1</alter><octave>4</octave></pitch><duration>2</duration><tie type="start"/></note>
<note><chord/><pitch><step>F</step><octave>4</octave></pitch><duration>2</duration><notehead>diamond</notehead></note><backup><duration>2</duration></backup><note><pitch><step>E</step><octave>3</octave></pitch><duration>3</duration><voice>2</voice><staff>2</staff><accidental smufl="accidentalKoron"/></note>
<barline><ending number="1" type="start"/><repeat direction="backward" times="3"/></barline><sound dalsegno="a"/></measure></part></score-partwise>''',
}  # fmt: skip
NUMBERS = [b"0", b"-1", b"99999999", b"1e308", b"nan", b"0.0001", b"/0", b"\xff"]
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 300))


def mutated(data, rng):
    """Damage the bytes in a few places: change one, drop some, copy some, or put an odd number for a digit."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        other = rng.randrange(len(data) + 1)
        digits = [place for place, byte in enumerate(data) if 48 <= byte < 58] or [0]
        copied = data[other : other + rng.randint(1, 40)] * rng.choice((1, 1, 30))
        at, size, new = rng.choice(
            [
                (at, 1, rng.randbytes(1)),
                (at, rng.randint(1, 9), b""),
                (at, 0, copied),
                (rng.choice(digits), 1, rng.choice(NUMBERS)),
            ]
        )
        data[at : at + size] = new
    return bytes(data)


@pytest.mark.parametrize("name", SEEDS)
def test_damaged_files(tmp_path, name):
    rng = random.Random(0)
    read = 0
    for _ in range(ROUNDS):
        (tmp_path / name).write_bytes(mutated(SEEDS[name], rng))
        try:
            parts = NoteParts(note_table(read_pieces(tmp_path / name)))
        except InputError as error:
            assert "\n" not in str(error)
            continue
        read += 1
        for starts, ends, pitches in (part.notes for part in parts):
            assert len(starts) and np.isfinite(pitches).all()
            assert (np.diff(starts) >= 0).all() and (ends >= starts).all()
    assert read > ROUNDS // 30  # most changes to XML leave it ill-formed


@pytest.mark.parametrize("seed", ["|:E2A>B (3c^de|f2d/B/ G,4:|", "bpm=90 G4:1 (A4|Bb4:1/2? r)+ E4-50c | do re"])
def test_damaged_text(seed):
    rng = random.Random(0)
    read = 0
    for _ in range(ROUNDS):
        try:
            read += len(parse_notes(mutated(seed.encode(), rng).decode("latin-1")).pitches) >= 2
        except InputError as error:
            assert "\n" not in str(error)
    assert read > ROUNDS // 30
