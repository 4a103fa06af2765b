import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm import InputError
from melodyhmm.io.typed import format_notes, parse_notes
from melodyhmm.melody import Note


@pytest.mark.parametrize(
    ("text", "pitches"),
    [
        ("F#4 F♯4 f#4 Bb3 B♭3 bb3 BB3 b3", [66, 66, 66, 58, 58, 58, 58, 59]),
        ("G4,A4, B4", [67, 69, 71]),
        ("G A B D C G", [67, 69, 71, 74, 72, 67]),
        ("F B F", [65, 71, 65]),
        ("E4-50c E4+25C E−50c", [63.5, 64.25, 63.5]),
        ("B#3 Cb4", [60, 59]),
    ],
)
def test_pitches(text, pitches):
    assert parse_notes(text).pitches == pitches


def test_every_form_together():
    melody = parse_notes("bpm=60 G4:1 A4:1/2? r:1 (B4:0.5 A4|Bb4:2)+")
    assert melody.notes == (Note((67,), 1), Note((69,), 0.5, True), Note((), 1), Note((71,), 0.5), Note((69, 70), 2))
    assert melody.repeats == ((3, 4),)
    again = parse_notes(format_notes(melody))
    assert (again.notes, again.repeats) == (melody.notes, melody.repeats)


@pytest.mark.parametrize(
    ("text", "bpm", "known"),
    [
        ("G A", None, (False, False)),
        ("G A", 90, (False, False)),
        ("G:1 A:2", None, (False, True)),
        ("G:1 A:2", 90, (True, True)),
    ],
)
def test_what_is_known(text, bpm, known):
    melody = parse_notes(text, bpm)
    assert (melody.has_tempo, melody.has_rhythm) == known


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("G4 H4 A4", "note 2, 'H4'"),
        ("G4\nA4\nB4:0", "line 3, note 3, 'B4:0'"),
        ("G4 A4:1/0", "length"),
        ("G4 A4:0,5", "'A4:0'"),
        ("G4 (A4 B4", "not closed"),
        ("G4 (A4 (B4)+)+", "another group"),
        ("G4", "too few"),
        ("G4? A4?", "too few"),
        ("G4 A4:999", "60 seconds"),
        ("G4 A4 " * 300, "500"),
        ("G4 B9", "range"),
        ("bpm=0 G4 A4", "bpm"),
    ],
)
def test_mistakes_are_pointed_at(text, message):
    with pytest.raises(InputError, match=message):
        parse_notes(text)


PIECES = [*"GAbr#♭409:/.?|()+-, \n", "50c", "bpm=", ")+", " G4 ", " A4:1 ", "e9", "\0", "٣"]


@settings(max_examples=600)
@given(
    st.one_of(
        st.text(max_size=20),
        st.lists(st.sampled_from(PIECES), max_size=14).map(lambda pieces: "C D " + "".join(pieces)),
    )
)
def test_any_text_gives_a_melody_or_our_own_error(text):
    try:
        melody = parse_notes(text)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert len(melody.legato(merge_repeated=True).notes) >= 2
