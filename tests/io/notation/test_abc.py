import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm import InputError
from melodyhmm.io.pieces import parse_scores
from tests.io.notation.reading import EDITS, check_mutant, piece_of, spelled

HEAD = "X:1\nM:4/4\nL:1/4\n"
TUNES = {
    "K:C\nC, c' C2 D/ E3/2 F// z G": "C3 C6 C4:2 D4:0.5 E4:1.5 F4:0.25 G4",
    "K:G\n^C c =F F|C F": "C#4 C#5 F4 F4 C4 F#4",
    "%%propagate-accidentals octave\nK:C\n^C c C": "C#4 C5 C#4",
    "K:Edor\nF C G": "F#4 C#4 G4",
    "K:Bb minor\nG C": "F#4 C4",
    "K:F#m\nG D": "Ab4 D4",
    "K:D exp _b ^g\nB F G": "Bb4 F4 Ab4",
    "K:Dphr ^f\nE F": "Eb4 F#4",
    "K:C\n_/E E ^3/2F|E": "E4-50c E4-50c G4-50c E4",
    "K:C\nC^F-|F F (G2-|G) [CE]-[CE]": "C4 F#4:2 F4 G4:3 C4:2 E4:2",
    "K:C\nC>D E<<F [GB]>A": "C4:1.5 D4:0.5 E4:0.25 F4:1.75 G4:1.5 B4:1.5 A4:0.5",
    "K:C\n(3CDE (3:2:2F2G A": "C4:0.667 D4:0.667 E4:0.667 F4:1.333 G4:0.667 A4",
    "M:6/8\nK:C\n(2CD (5:0:1E": "C4:1.5 D4:1.5 E4:0.6",
    'K:C\n"Am"{gab}C !fermata!~D +f+.E % FGA\nw: face bad\nvF': "C4 D4 E4 F4",
    "K:C\nC|:D|1E:|2F||G:|": "C4 D4 E4 D4 F4 G4 G4",
    "K:Hm\nC[|]:|D": "C#4 C#4 D4",
    "K:C\nC::D||E:|": "C4 C4 D4 E4 D4 E4",
    "K:C\n|:C|[1,3 D:|[2 E:|[4 F|]": "C4 D4 C4 E4 C4 D4 C4 F4",
    "K:C\nC|1D:|2E|F|1G:|2A|": "C4 D4 C4 E4 F4 G4 F4 A4",
    "K:C\n|:C!fine!:|D!D.C.!|]": "C4 C4 D4 C4",
    "K:C\nC|!segno!D!coda!|E!D.S.!|!coda!F|]": "C4 D4 E4 D4 F4",
    "P:(AB)2A\nK:C\nP:A\nC|\nP:B\nD|": "C4 D4 C4 D4 C4",
    "K:C\nF[K:G]F[L:1/8]F|\nK:F\nB": "F4 F#4 F#4:0.5 Bb4:0.5",
    "K:C clef=treble-8 transpose=-2\nCD": "Bb2 C3",
    "V:1\nV:2 clef=perc\nK:C\n[V:1]CD|\n[V:2]ee|\n[V:1]E": "C4 D4 E4",
    "K:C\nCD|\n\nEF|\n\nA good tune, learned from a friend\n": "C4 D4 E4 F4",
}


@pytest.mark.parametrize("text", TUNES)
def test_notes(text):
    (track,) = piece_of(HEAD + text, "ABC").tracks
    assert spelled(track) == TUNES[text]


def test_voices_and_overlays_are_lines_of_their_own():
    piece = piece_of(HEAD + 'K:C\nV:S name="Soprano"\ncd & EF|\nw:la la\nV:B octave=-1\nC2|', "ABC")
    assert [(t.number, t.name, t.has_lyrics, spelled(t), t.notes.starts[0]) for t in piece.tracks] == [
        (1, "Soprano", True, "C5 D5", 0),
        (1, "Soprano", True, "E4 F4", 0),
        (2, "B", False, "C3:2", 0),
    ]


def test_bars_are_numbered_as_written_and_timed_as_played():
    piece = piece_of("X:1\nM:2/4\nQ:1/4=60\nK:C\nC4|D8|E4:|F4|G8|Z2|A8|", "ABC")
    assert piece.bars.tolist() == [[0, 0], [1, 1], [3, 2], [4, 0], [5, 1], [7, 2], [8, 2], [9, 3], [11, 4], [15, 6]]
    assert (piece.has_tempo, piece_of(HEAD + "K:C\nCD", "ABC").has_tempo) == (True, False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_book_keeps_its_good_tunes(encoding):
    book = 'L:1/4\n\nX:1\nT:Bourrée\nK:C\nCD\n\nX:2\nT:Odd\nK:Q\nCD\n\nX:3\nT:Sl\\"angpolska &aring;\nK:C\nEF\n'
    pieces, problems = parse_scores(book.encode(encoding), "ABC")
    assert [(p.number, p.title, spelled(p.tracks[0])) for p in pieces] == [
        (1, "Bourrée", "C4 D4"),
        (3, "Slängpolska å", "E4 F4"),
    ]
    assert problems == ["tune 2 (Odd): K:Q is not a key such as K:G or K:Ador"]


@pytest.mark.parametrize("text", ["P:(((A99)99)99)99\nK:C\nP:A\nC", "K:C\n|:CD|[1-99 E:|", "K:C\nCZ9999Z9999D"])
def test_endless_music_is_refused(text):
    with pytest.raises(InputError, match="the limit is"):
        piece_of(HEAD + text, "ABC")


@settings(max_examples=1000)
@given(st.sampled_from(sorted(TUNES)), EDITS)
def test_mutants_give_melodies_or_our_own_error(text, edits):
    check_mutant((HEAD + text).encode(), "ABC", edits)
