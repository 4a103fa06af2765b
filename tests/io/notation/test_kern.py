import pytest
from hypothesis import given, settings

from melodyhmm import InputError
from melodyhmm.io.pieces import parse_scores
from tests.io.notation.reading import EDITS, check_mutant, piece_of, spelled

SONG = """!!!OTL: Air
**kern;**kern;**text
*;*I"Cantus;*
4r;4g;la
=1!|:;=1!|:;=1!|:
2.C 2.E-;8qb;.
.;12cc#L;la
.;12dd;.
.;12eeJ;.
.;[2ff;la
=2;=2;=2
*;*^;*
0GG;0ff_;1a;.
.;.;1b;.
*;*v;*v;*
=3;=3;=3
3%2r;3%2ff];.
=:|!;=:|!;=:|!
*-;*-;*-
""".replace(";", "\t")


def test_notes():
    piece = piece_of(SONG, "kern")
    strain = " C#5:0.333 D5:0.333 E5:0.333 F5:12.667"
    assert [(t.number, spelled(t)) for t in piece.tracks] == [
        (1, "G4" + 2 * strain),
        (1, "A4:4 B4:4 A4:4 B4:4"),
        (2, "C3:3 Eb3:3 G2:8 C3:3 Eb3:3 G2:8"),
    ]
    assert (piece.title, piece.tracks[0].name, piece.tracks[0].has_lyrics) == ("Air", "Cantus", True)
    assert piece.bars[:5, 1].tolist() == [0, 1, 2, 3, 1]


def test_a_list_of_sections_gives_the_order():
    text = "**kern *>[A,A1,A,A2] *>A 4c *>A1 4d =:|! *>A2 4e == *-".replace(" ", "\n")
    assert spelled(piece_of(text, "kern").tracks[0]) == "C4 D4 C4 E4"


def test_works_follow_one_another():
    assert [p.title for p in parse_scores((SONG + SONG.replace("Air", "Jig")).encode(), "kern").pieces] == [
        "Air",
        "Jig",
    ]


def test_a_missing_field_names_its_line():
    with pytest.raises(InputError, match="line 4: 2 fields for 3 spines"):
        piece_of(SONG.replace("4r\t", ""), "kern")


@settings(max_examples=600)
@given(EDITS)
def test_mutants_give_melodies_or_our_own_error(edits):
    check_mutant(SONG.encode(), "kern", edits)
