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
        ("| G4 A4| B4 |C5 || D5:1|E5:1 / F5 |]", [67, 69, 71, 72, 74, 76, 77]),
        ("C4 |: D4 E4:1:| F4 :|", [60, 62, 64, 62, 64, 65, 65]),
        ("G4-A4 - B4–C5—E4-50c-F4:1/2-G4", [67, 69, 71, 72, 63.5, 65, 67]),
        ("H4 B4 Hb4 Fis4 Es4 As4 Cisis4", [71, 70, 70, 66, 63, 68, 62]),
        ("Es4 B4", [63, 70]),
        ("es4 bes4 b4", [63, 70, 71]),
        ("do-ré-MI-fa#-sol-lab-si-Ut", [60, 62, 64, 66, 67, 68, 71, 72]),
        ("doh ray me fah soh lah te", [60, 62, 64, 65, 67, 69, 71]),
        ("do me mi fi so si te ti", [60, 63, 64, 66, 67, 68, 70, 71]),
        ("fa dièse sol la bémol B-flat C sharp до", [66, 67, 68, 70, 73, 72]),
        ("C2 C4 E4 G4", [36, 60, 64, 67]),
        ("g4 a4 b4 c5", [67, 69, 71, 72]),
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
        ("G4 J4 A4", "note 2, 'J4'"),
        ("g4 c2 b8 a4", "LilyPond.*octave"),
        ("G4 C8 D8", "LilyPond"),
        ("g8 a8 b8 c8", "LilyPond"),
        ("\\relative c' { g4. a8 | b16 c }", "LilyPond"),
        ("(C D)+ E :|", "repeat signs"),
        ("G4\nA4\nB4:0", "line 3, note 3, 'B4:0'"),
        ("G4 A4:1/0", "length"),
        ("G4 A4:0,5", "'A4:0'"),
        ("G4 (A4 B4", "not closed"),
        ("G4 (A4 (B4)+)+", "another group"),
        ("G4", "too few"),
        ("G4? A4?", "too few"),
        ("G4 A4:999", "60 seconds"),
        pytest.param("G4 A4 " * 10_001, "20,000", id="too many"),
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


def test_octaves_are_known_once_a_later_note_has_one():
    assert [parse_notes(text).has_octaves for text in ("G A B", "G3 A B", "G A4 B")] == [False, False, True]
