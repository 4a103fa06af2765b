from itertools import cycle

import numpy as np
import pretty_midi
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm import InputError
from melodyhmm.io.midi.tracks import parse_midi
from melodyhmm.io.pieces import read_melody
from melodyhmm.io.tune_choice import tune_of
from tests.sounds import PITCHES, SECONDS, midi_bytes, note_events, number, track_chunk

NOTES = note_events()
CHORDS = [event for pitch in (43, 47, 50) for event in note_events([pitch] * 4, [0.7] * 4)]
HALF_SPEED = (0, b"\xff\x51\x03" + (1_000_000).to_bytes(3))
RUNNING = [(tick, (b"" if at else b"\x90") + bytes([data[1], data[2]])) for at, (tick, data) in enumerate(NOTES)]
TICKS = np.round(np.cumsum([0, *SECONDS]) * 1000).astype(int).tolist()
TUNE = list(zip(PITCHES, TICKS, TICKS[1:], strict=False))
KIT = [86, 91, 88, 93] * 4


def parse_tracks(data):
    return [track for piece in parse_midi(data) for track in piece.tracks]


def note(key, on, off, channel=0, velocity=90):
    return [(on, bytes([0x90 | channel, key, velocity])), (off, bytes([0x80 | channel, key, 0]))]


def each(make):
    """The events that ``make(number, pitch, on, off)`` gives for the notes of the tune."""
    return [event for number, own in enumerate(TUNE) for event in make(number, *own)]


def controls(*pairs, channel=0, tick=0):
    return [(tick, bytes([0xB0 | channel, *pair])) for pair in pairs]


def exclusive(text):
    body = bytes.fromhex(text) + b"\xf7"
    return [(0, b"\xf0" + number(len(body)) + body)]


def meta(kind, data, tick=0):
    return [(tick, bytes([0xFF, kind, len(data)]) + data)]


def bend(semitones, tick, channel=0, reach=12):
    value = 8192 + round(semitones / reach * 8192)
    return [(tick, bytes([0xE0 | channel, value & 127, value >> 7]))]


def kit(channel):
    return note_events(KIT, [0.2] * 16, channel=channel)


def strikes(keys, on, off, step):
    """Strike the keys in turn, one every ``step`` ticks from ``on`` until ``off``."""
    events = []
    for key, tick in zip(cycle(keys), range(on, off, step)):
        events += note(key, tick, tick + step - 5)
    return events


WIDE = controls((101, 0), (100, 0), (6, 12))
BASS = note_events([36, 43, 38, 41], [0.8] * 4, channel=12)
GS_ON = exclusive("4110421240007f0041")
XG_ON = exclusive("43104c00007e00")
SPREAD = {
    "MPE, with bends of four octaves": midi_bytes(
        controls((101, 0), (100, 6), (6, 11))
        + each(lambda n, p, on, off: bend(p - 64, on, n + 3, 48) + note(64, on, off, n + 3))
        + BASS
    ),
    "a channel a string": midi_bytes(each(lambda n, p, on, off: note(p, on, off, p // 3 - 21)), BASS),
    "a channel a string, with chords": midi_bytes(each(lambda n, p, on, off: note(p, on, off, p // 3 - 21)) + BASS),
    "a track a string": midi_bytes(
        *(each(lambda n, p, on, off, own=own: note(p, on, off, own) * (n % 3 == own)) for own in range(3)),
        [(0, b"\xcc\x20"), *BASS],
    ),
}
DRUMS = {
    "GS drums": midi_bytes(GS_ON + exclusive("41104212401a15020f") + NOTES, kit(10)),
    "XG drums by bank": midi_bytes(XG_ON + NOTES, controls((0, 127), channel=3) + kit(3)),
    "XG drums by part mode": midi_bytes(XG_ON + exclusive("43104c08030702") + NOTES, kit(3)),
    "GM2 drums, and then the tune": midi_bytes(
        controls((0, 120)) + note(90, 0, 50) + controls((0, 121), tick=90) + note_events(start=0.1)
    ),
    "GS melody in bank 127": midi_bytes(GS_ON + controls((0, 127)) + NOTES),
    "GS tune on channel 10": midi_bytes(exclusive("41104212401015001b") + note_events(channel=9), GS_ON),
    "XG tune on channel 10": midi_bytes(XG_ON + controls((0, 0), channel=9) + note_events(channel=9)),
    "GM2 tune on channel 10": midi_bytes(controls((0, 121), channel=9) + note_events(channel=9)),
    "bank 0 leaves channel 10 to drums": midi_bytes(NOTES, controls((0, 0), channel=9) + kit(9)),
}
RETUNED = each(lambda n, p, on, off: note(40 + n, on, off))
PITCHED = {
    "tuned key by key": midi_bytes(
        exclusive("7f7f08020008" + "".join(f"{40 + n:02x}{p:02x}0000" for n, p in enumerate(PITCHES))) + RETUNED
    ),
    "tuned by a dump": midi_bytes(
        exclusive("7e7f080105" + "20" * 16 + "7f" * 120 + "".join(f"{p:02x}0000" for p in PITCHES) + "7f" * 240 + "00")
        + controls((101, 0), (100, 3), (6, 5))
        + RETUNED
    ),
    "slides": midi_bytes(WIDE + each(lambda n, p, on, off: bend(p - 70, on)) + note(70, 0, TICKS[-1])),
    "vibrato": midi_bytes(
        WIDE + [e for tick in range(0, 3200, 10) for e in bend(0.6 * np.sin(tick * np.pi / 100), tick)] + NOTES
    ),
    "falls that are reset": midi_bytes(
        WIDE + each(lambda n, p, on, off: bend(-5, off - 50) + controls((121, 0), tick=off - 5)) + NOTES
    ),
    "another port's bends": midi_bytes(NOTES, meta(0x21, b"\1") + WIDE + bend(3, 500)),
    "bends for another track's notes": midi_bytes(NOTES, WIDE + bend(3, 500) + note_events([36, 40, 43], [1] * 3)),
}
RELEASES = {
    "struck twice, released once": midi_bytes(NOTES + [e for e in NOTES[::2] if e[1][1] in (69, 74)]),
    "never released": midi_bytes(NOTES[:3] + NOTES[4:]),
    "ended by All Notes Off": midi_bytes(each(lambda n, p, on, off: [note(p, on, off)[0], (off - 9, b"\xb0\x7b\0")])),
    "empty notes": midi_bytes(NOTES + note(90, 500, 500) + note(88, 1300, 1300)),
    "all notes empty": midi_bytes(each(lambda n, p, on, off: note(p, on, on))),
    "left ringing": midi_bytes(each(lambda n, p, on, off: note(p, on, off + 600))),
}
ORNAMENTS = {
    "rolled chords": midi_bytes(
        each(lambda n, p, on, off: [e for k in range(4) for e in note(p - 4 * k, on + 150 - 40 * k, off + 20)])
    ),
    "keyswitches": midi_bytes(
        note_events(start=0.1) + note(100, 50, 1500) + note(101, 1550, 3000) + note(24, 0, 40) + note(25, 3400, 3450)
    ),
    "trills": midi_bytes(each(lambda n, p, on, off: strikes([p, p + 2], on, off, 50 if off - on > 300 else off - on))),
    "tremolo": midi_bytes(each(lambda n, p, on, off: strikes([p], on, off, 100))),
    "ghosts": midi_bytes(NOTES + each(lambda n, p, on, off: note(p + 19, on + 20, off - 30, velocity=30) * (n % 2))),
    "broken chords under a detached tune": midi_bytes(
        note_events(hold=0.45) + strikes([48, 55, 52], 0, TICKS[-2] + 100, 200)
    ),
}
HIGH = note_events([84, 88, 86, 91, 89], [0.6] * 5, channel=1)
CHOICES = {
    "a click track": midi_bytes(NOTES, note_events([84, 79, 79, 79] * 2, [0.4] * 8, channel=1)),
    "wood blocks": midi_bytes(NOTES, [(0, b"\xc1\x73"), *HIGH]),
    "a pad": midi_bytes(NOTES, [(0, b"\xc1\x59"), *HIGH]),
    "named": midi_bytes(meta(3, "Mélodie".encode("cp1252")) + NOTES, HIGH),
    "lyrics in their own track": midi_bytes(each(lambda n, p, on, off: meta(1, b"la ", on)), NOTES, HIGH),
    "format 2": b"MThd\0\0\0\6\0\2" + midi_bytes([HALF_SPEED, *BASS], NOTES)[10:],
}
FORMS = {
    **SPREAD,
    **DRUMS,
    **PITCHED,
    **RELEASES,
    **ORNAMENTS,
    **CHOICES,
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
    assert melody.pitches == pytest.approx(PITCHES, abs=0.15 * (form == "vibrato") + 0.01)
    assert [note.seconds for note in melody.notes[:-1]] == pytest.approx(SECONDS[:-1], abs=0.005)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("chord", [(-12, -8, -5), (-17, -12, -9, -5), (-9, -5)])
def test_the_last_note_of_a_roll_stays_in_the_tune_after_a_wide_fall(seed, chord):
    rng = np.random.default_rng(seed)
    pitches = rng.choice([66, 68, 70, 71, 73, 75, 77, 78], 16).tolist()
    events, on = [], 500
    for pitch, length in zip(pitches, rng.choice([250, 500, 500, 750], 16).tolist(), strict=True):
        events += note(pitch, on, on + length - 20)
        for place, interval in enumerate(chord if length > 250 else (), -len(chord)):
            events += note(pitch + interval, on + 35 * place, on + length - 100)
        on += length
    assert tune_of("", parse_tracks(midi_bytes(events))).pitches == pitches


def test_pitch_bends_follow_their_range():
    wide = [(0, bytes([0xB0, control, value])) for control, value in ((101, 0), (100, 0), (6, 12))]
    bend = [(400, b"\xe0\x00\x30"), (600, b"\xe0\x00\x40")]  # a quarter of the range down, for the second note
    assert tune_of("", parse_tracks(midi_bytes(bend + NOTES))).pitches[:3] == [67, 68.5, 71]
    assert tune_of("", parse_tracks(midi_bytes(wide + bend + NOTES))).pitches[:3] == [67, 66, 71]


@pytest.mark.parametrize(
    "message", ["7e7f0808037f7f" + "40" * 11 + "0e", "4110421240114b0e00", "43104c08004c0e"], ids=["MTS", "GS", "XG"]
)
def test_scale_tunings(message):
    assert tune_of("", parse_tracks(midi_bytes(exclusive(message) + NOTES))).pitches[:4] == [67, 69, 70.5, 74]


def test_voices_that_share_a_track_stay_apart():
    voices = [note_events([pitch - 5 * own for pitch in PITCHES], channel=own) for own in range(4)]
    tracks = parse_tracks(midi_bytes([event for voice in voices for event in voice]))
    assert [track.notes.pitches[0] for track in tracks] == [67, 62, 57, 52]


def test_repeated_notes_whose_strikes_come_before_the_releases():
    events = [note(60, on, on + 300)[0] for on in (0, 300, 600)] + [note(60, 0, off)[1] for off in (300, 600, 900)]
    assert parse_tracks(midi_bytes(events))[0].notes.ends == pytest.approx([0.3, 0.6, 0.9])


@pytest.mark.parametrize("wanted", [2, "2", "flu", "channel2", "track 2 (Flute)"])
def test_another_track_can_be_chosen(wanted):
    tracks = parse_tracks(midi_bytes(meta(3, b"Vocal") + NOTES, meta(3, b"Flute") + HIGH))
    assert (tune_of("", tracks).track, tune_of("", tracks, wanted).track) == ("track 1 (Vocal)", "track 2 (Flute)")
    with pytest.raises(InputError, match=r"choose among track 1 \(Vocal\); track 2"):
        tune_of("", tracks, 7)


def test_times_agree_with_pretty_midi(tmp_path):
    path = tmp_path / "a.mid"
    path.write_bytes(midi_bytes([(700, HALF_SPEED[1]), (1500, b"\xff\x51\x03\x04\0\0")], NOTES, division=384))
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
    path = tmp_path / "bad.mid"
    path.write_bytes(data)
    with pytest.raises(InputError, match=rf"bad\.mid: .*{cause}"):
        read_melody(path)


@settings(max_examples=800)
@given(
    st.sampled_from(sorted(FORMS)),
    st.lists(st.tuples(st.integers(0, 600), st.integers(0, 3), st.binary(max_size=3)), max_size=6),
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


def parameter(channel, low, value):
    return [(0, bytes([0xB0 | channel, control, data])) for control, data in ((101, 0), (100, low), (6, value))]


@pytest.mark.parametrize(
    ("events", "shift"),
    [
        ([*exclusive("7F 7F 04 04 00 43")], 3),
        ([*exclusive("7F 7F 04 03 00 60")], 0.5),
        ([*exclusive("41 10 42 12 40 00 05 3E 00")], -2),
        ([*exclusive("41 10 42 12 40 00 00 00 04 0C 08 00")], 0.2),
        ([*exclusive("41 10 42 12 40 12 16 45 00"), *exclusive("41 10 42 12 40 13 16 30 00")], 5),
        ([*exclusive("43 10 4C 00 00 06 41"), *exclusive("43 10 4C 08 01 08 42")], 3),
        ([*parameter(0, 6, 7), (0, b"\xe0\0\x60")], 1),
        ([*parameter(0, 6, 7), *parameter(3, 0, 24), (0, b"\xe1\0\x60")], 12),
        ([(0, b"\xc1\x49"), (0, b"\xb1\0\x78"), (9000, b"\xc1\0")], 0),
    ],
)
def test_what_moves_a_whole_channel(events, shift):
    (track,) = parse_tracks(midi_bytes(events + note_events(channel=1, start=0.1)))
    assert track.notes.pitches == pytest.approx([pitch + shift for pitch in PITCHES])
