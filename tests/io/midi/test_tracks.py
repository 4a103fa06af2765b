import numpy as np
import pretty_midi
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm import InputError
from melodyhmm.io.midi.tracks import parse_tracks, read_melody
from melodyhmm.io.voices import tune_of
from tests.sounds import PITCHES, SECONDS, midi_bytes, note_events, track_chunk

NOTES = note_events()
CHORDS = [event for pitch in (43, 47, 50) for event in note_events([pitch] * 4, [0.7] * 4)]
HALF_SPEED = (0, b"\xff\x51\x03" + (1_000_000).to_bytes(3))
RUNNING = [(tick, (b"" if at else b"\x90") + bytes([data[1], data[2]])) for at, (tick, data) in enumerate(NOTES)]
FORMS = {
    "wrapped": b"RIFF\0\0\0\0RMIDdata\0\0\0\0" + midi_bytes() + b"LIST\4\0\0\0INFO",
    "wrong track count": midi_bytes([], NOTES, count=1),
    "unknown chunk": midi_bytes([], b"XFIH\0\0\0\2ab", NOTES),
    "no end of track": midi_bytes(track_chunk(NOTES, end=b"")),
    "wrong chunk size": midi_bytes(b"MTrk\0\0\0\0" + track_chunk(NOTES)[8:]),
    "bad metadata": midi_bytes(
        [
            (0, b"\xff\x59\x02\xee\xff"),
            (0, b"\xff\x51\x03\0\0\0"),
            (0, b"\xb0\x07\xc8"),
            (0, b"\xf0\x02\x7e\xf7"),
            *NOTES,
        ]
    ),
    "running status across a meta event": midi_bytes([*RUNNING, (500, b"\xff\x05\x02\x83\x89")]),
    "tempo in a later track": midi_bytes(note_events(ticks=500), [HALF_SPEED]),
    "smpte": midi_bytes([HALF_SPEED, *NOTES], division=0xE728),
    "no note-offs": midi_bytes([*NOTES[::2], (3200, b"\xff\x01\0")]),
    "drums": midi_bytes(note_events([81] * 16, [0.2] * 16, channel=9), NOTES),
    "chords in the track": midi_bytes(NOTES + CHORDS),
    "staccato over chords": midi_bytes(CHORDS, note_events(hold=0.4)),
    "legato": midi_bytes(note_events(hold=1.12)),
    "octaves": midi_bytes(NOTES + note_events([pitch - 12 for pitch in PITCHES])),
    "a channel a note": midi_bytes(
        [(tick, bytes([data[0] + at // 2]) + data[1:]) for at, (tick, data) in enumerate(NOTES)]
    ),
    "leading silence": midi_bytes(note_events(start=8)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_tune(form):
    melody = tune_of("", parse_tracks(FORMS[form]))
    assert melody.pitches == PITCHES
    assert [note.seconds for note in melody.notes[:-1]] == pytest.approx(SECONDS[:-1], abs=0.005)


def test_pitch_bends_follow_their_range():
    wide = [(0, bytes([0xB0, control, value])) for control, value in ((101, 0), (100, 0), (6, 12))]
    bend = [(400, b"\xe0\x00\x30"), (600, b"\xe0\x00\x40")]  # a quarter of the range down, for the second note
    assert tune_of("", parse_tracks(midi_bytes(bend + NOTES))).pitches[:3] == [67, 68.5, 71]
    assert tune_of("", parse_tracks(midi_bytes(wide + bend + NOTES))).pitches[:3] == [67, 66, 71]


def test_times_agree_with_pretty_midi(tmp_path):
    (path := tmp_path / "a.mid").write_bytes(
        midi_bytes([(700, HALF_SPEED[1]), (1500, b"\xff\x51\x03\x04\0\0")], NOTES, division=384)
    )
    expected = [(note.start, note.end, note.pitch) for note in pretty_midi.PrettyMIDI(str(path)).instruments[0].notes]
    np.testing.assert_allclose(np.column_stack(parse_tracks(path.read_bytes())[0].notes), expected)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"just some words", "not a MIDI file"),
        (midi_bytes()[:14], "no notes"),
        (midi_bytes(note_events(channel=9)), "only drums"),
        (midi_bytes(NOTES[:2]), "too few"),
        (midi_bytes(division=0), "zero ticks"),
        (midi_bytes(note_events(start=30_000)), "6 hours"),
        (midi_bytes() + bytes(9 << 20), "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(tmp_path, data, cause):
    (path := tmp_path / "bad.mid").write_bytes(data)
    with pytest.raises(InputError, match=rf"bad\.mid: .*{cause}"):
        read_melody(path)


@settings(max_examples=800)
@given(
    st.sampled_from(sorted(FORMS)),
    st.lists(st.tuples(st.integers(0, 250), st.integers(0, 3), st.binary(max_size=3)), max_size=6),
)
def test_mutated_bytes_give_a_melody_or_our_own_error(form, edits):
    data = bytearray(FORMS[form])
    for at, removed, inserted in edits:
        data[at % len(data) : at % len(data) + removed] = inserted
    try:
        melody = tune_of("", parse_tracks(bytes(data)))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite([melody.seconds, *melody.pitches]).all()
