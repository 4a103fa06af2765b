"""What sounds, where that is not simply what is written."""

import pytest

from melodyhmm.errors import InputError
from melodyhmm.io.pieces import parse_scores, read_pieces
from melodyhmm.io.typed import parse_notes


def pitches(text, kind):
    return [
        track.notes.pitches.tolist() for piece in parse_scores(text.encode(), kind).pieces for track in piece.tracks
    ]


def note(name, more="", chord=False):
    pitch = f"<pitch><step>{name[0]}</step><octave>{name[1]}</octave></pitch>"
    return f"<note>{'<chord/>' * chord}{pitch}<duration>1</duration>{more}</note>"


def musicxml(*parts):
    body = "".join(f'<part id="{at}"><measure>{part}</measure></part>' for at, part in enumerate(parts))
    return pitches(f"<score-partwise>{body}</score-partwise>", "MusicXML")


def harmonic(role):
    return f"<notations><technical><harmonic><{role}-pitch/></harmonic></technical></notations>"


DIAMOND = "<notehead>diamond</notehead>"


@pytest.mark.parametrize(
    ("chord", "expected"),
    [
        (note("C4") + note("F4", DIAMOND, True), [84]),
        (note("C4", harmonic("base")) + note("G4", harmonic("touching"), True), [79]),
        (note("C4") + note("E4", DIAMOND, True), [88]),
        (note("C4") + note("F4", DIAMOND, True) + note("C6", "", True), [84]),
        (note("A4", harmonic("touching")) + note("A5", harmonic("sounding"), True), [81]),
        (note("C4") + note("F4", "", True), [60, 65]),
    ],
)
def test_harmonics(chord, expected):
    assert musicxml(chord) == [expected]


@pytest.mark.parametrize(
    ("glyph", "semitones"),
    [
        ("QuarterToneFlatStein", -0.5),
        ("ThreeQuarterTonesSharpStein", 1.5),
        ("Koron", -0.5),
        ("BakiyeFlat", -48 / 53),
        ("Natural", 0),
    ],
)
def test_accidentals_named_by_glyph(glyph, semitones):
    assert musicxml(note("C4", f'<accidental smufl="accidental{glyph}">other</accidental>')) == [
        [pytest.approx(60 + semitones)]
    ]


def test_tablature_is_dropped_only_where_it_is_a_copy():
    tab = "<attributes><clef><sign>TAB</sign></clef></attributes>"
    assert musicxml(note("C4") + note("D4"), tab + note("C3") + note("D3")) == [[60, 62]]
    assert musicxml(note("C4") + note("D4"), tab + note("C3") + note("G3")) == [[60, 62], [48, 55]]


def test_a_transposition_of_all_staves_ends_that_of_one():
    moved = "<attributes><transpose{}><chromatic>{}</chromatic></transpose></attributes>".format
    assert musicxml(moved(' number="1"', -7) + note("C4") + moved("", 0) + note("C4")) == [[53, 60]]


def test_kern_drums_and_cues_take_time_and_make_no_sound():
    text = "**kern\n*clefX\n4c\n*clefG2\n4d\n*cue\n4e\n*Xcue\n4f\n*-"
    starts, _, heard = parse_scores(text.encode(), "kern").pieces[0].tracks[0].notes
    assert (starts.tolist(), heard.tolist()) == ([0.5, 1.5], [62, 65])


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        ("D=c", [66, 72, 71]),
        ("D_b", [66, 73, 70]),
        ("Dmix=f", [65, 72, 71]),
        ("Dm=b", [65, 72, 71]),
        ("D m=b", [66, 73, 71]),
        ("Dminclef=bass", [65, 72, 70]),
        ("Dclef=bass", [66, 73, 71]),
        ("D\nK:soprano", [66, 73, 71]),
        ("D\nK:Baritone", [66, 73, 71]),
        ("D\nK:mezzosoprano-8", [54, 61, 59]),
    ],
)
def test_abc_keys(key, expected):
    assert pitches(f"X:1\nK:{key}\nFcB|", "ABC") == [expected]


def test_a_second_title_keeps_the_key_and_words_after_a_tune_are_no_music():
    assert pitches("X:1\nT:One\nK:D\nFc|\n\nT:Two\nL:1/4\ncF|\n\nAdded in December | Edited | Back", "ABC") == [
        [66, 73],
        [73, 66],
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("E2A3Bc2|f2dBG4|", [64, 69, 71, 72, 77, 74, 71, 67]),
        ("E2 A3 B c2 | f2 d B G4 |]", [64, 69, 71, 72, 77, 74, 71, 67]),
        ("|:A/B/ c ^F|G,3:|", [69, 71, 72, 66, 55] * 2),
        ("C4 D4 | E4 F4 | G4 A4", [60, 62, 64, 65, 67, 69]),
        ("A4|Bb4 C5|D5", [69, 72]),
        ("G A B | D C B", [67, 69, 71, 74, 72, 71]),
    ],
)
def test_abc_with_no_header_is_told_from_typed_notes(text, expected):
    assert parse_notes(text).pitches == expected


@pytest.mark.parametrize("name", ["air.mscz", "air.GP5", "air.sib"])
def test_other_programs_files_get_advice(tmp_path, name):
    (tmp_path / name).write_bytes(b"PK\x03\x04 anything")
    with pytest.raises(InputError, match="export it as MusicXML"):
        read_pieces(tmp_path / name)
