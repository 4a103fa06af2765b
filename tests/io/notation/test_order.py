"""The order of playing. Each bar has one note, so a string of letters says what was played."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from melodyhmm.errors import InputError
from melodyhmm.io.pieces import parse_scores

LETTERS = {60: "C", 62: "D", 64: "E", 65: "F", 67: "G", 69: "A", 71: "B"}


def played(data, kind):
    return "".join(LETTERS[pitch] for pitch in parse_scores(data.encode(), kind).pieces[0].tracks[0].notes.pitches)


def abc(music, header=""):
    return played(f"X:1\nM:1/4\nL:1/4\n{header}K:C\n{music}", "ABC")


@pytest.mark.parametrize(
    ("music", "expected"),
    [
        ('C|D!fine!|E"^D.C. al Fine"|F|G!fine!|A!D.C.!|B|', "CDECDFGAFGB"),
        ("C|SD|E!fine!|F!D.S.!|]", "CDEFDE"),
        ('C O|D|E"D.C. al Coda"|OF|G|', "CDECFG"),
        ('C"To Coda"|D"D.C. al Coda"|\nP:Coda\n|:E:|', "CDCEE"),
        ('C"To Coda"|D"Da Capo al Coda"||E|', "CDCE"),
        ('C!fine!|SD!dacoda!|E"D.S. al Coda"|OF"D.C. al Fine"|', "CDEDFC"),
        ('SC!fine!|D O|E"D.S. al Coda"|OF|', "CDECDF"),
        ("SC O|D!D.S.!|OE|SF O|G!D.S.!|OA|", "CDCEFGFA"),
        ("|:C|:D:|E:|F|", "CDDECDDEF"),
        ("|:C|:D|1E:|2F|G:|", "CDEDFGCDEDFG"),
        ("|:C||:D:|E:|", "CDDEE"),
        ("C|1D|2E|", "CDE"),
        ('C|"DC"D|E"Refine"|', "CDE"),
    ],
)
def test_abc(music, expected):
    assert abc(music) == expected


def test_letters_that_a_tune_defines():
    assert abc("tC|WtD|tE!fine!|tF J|", "U:W=!segno!\nU:J = !D.S.!\nU:t=!tenuto!\n") == "CDEFDE"


@pytest.mark.parametrize(
    ("bars", "expected"),
    [
        (["C", "D>Fine", "E>D.C. al Fine", "F"], "CDECDF"),
        (["C", "segno<D>To Coda", "E>D.S. al Coda", "coda<F"], "CDEDF"),
        (["C>coda", "D>Dal Segno", "Coda<E"], "CDCE"),
        (["C", "D>Fine tuning", "E>D.C. only on Sundays"], "CDE"),
    ],
)
def test_musicxml_marks_that_are_only_printed(bars, expected):
    def direction(text):
        sign = f"<{text}/>" if text in ("segno", "coda") else f"<words>{text}</words>"
        return f"<direction><direction-type>{sign}</direction-type></direction>" if text else ""

    def measure(bar):
        before, _, rest = bar.rpartition("<")
        note = f"<note><pitch><step>{rest[0]}</step><octave>4</octave></pitch><duration>1</duration></note>"
        return f"<measure>{direction(before)}{note}{direction(rest[2:])}</measure>"

    assert (
        played(f"<score-partwise><part>{''.join(map(measure, bars))}</part></score-partwise>", "MusicXML") == expected
    )


def test_kern_sections_are_endings_only_in_a_repeat():
    assert played("**kern\n*>A\n4c\n=\n*>A2\n4d\n=\n*>B\n4e\n*-", "kern") == "CDE"
    assert played("**kern\n*>[A,A]\n*>A\n4c\n=\n*>B\n4d\n*-", "kern") == "CCD"


SIGNS = ["", "", "S", "O", "!fine!", "!D.C.!", "!D.S.!", "!dacoda!"]
BAR_LINES = ["|", "|", "|:", ":|", "::", "||", "|1", ":|2", "|3", "|]"]


@given(st.lists(st.tuples(*map(st.sampled_from, (SIGNS, SIGNS, BAR_LINES))), min_size=7, max_size=7))
def test_no_written_note_is_lost_whatever_the_signs(bars):
    music = "".join(
        f"{before}{note}{after}{line} " for note, (before, after, line) in zip("CDEFGAB", bars, strict=True)
    )
    try:
        assert set(abc(music)) == set("CDEFGAB")
    except InputError as error:
        assert "endless repeats" in str(error)
