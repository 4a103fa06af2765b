import io
import zipfile
from contextlib import suppress

import pytest
from hypothesis import given, settings

from melodyhmm import InputError
from melodyhmm.io.notation.xml import unpacked_score
from melodyhmm.io.pieces import read_pieces
from tests.io.notation.reading import EDITS, check_mutant, piece_of, spelled


def note(step, length=1, more="", alter=0):
    pitch = f"<pitch><step>{step}</step><alter>{alter}</alter><octave>4</octave></pitch>"
    return f"<note>{pitch}<duration>{length}</duration>{more}</note>"


def score(*measures, before=""):
    body = "".join(f'<measure number="{number}">{own}</measure>' for number, own in enumerate(measures, 1))
    return (
        f'{before}<score-partwise><movement-title>Bourrée</movement-title><part id="P">{body}</part></score-partwise>'
    )


def ending(number, content, more=""):
    start, stop = (f'<ending number="{number}" type="{kind}"/>' for kind in ("start", "stop"))
    return f'<barline location="left">{start}</barline>{content}<barline>{stop}{more}</barline>'


def archive(*members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members:
            file.writestr(name, content)
    return buffer.getvalue()


BACK = '<repeat direction="backward"/>'
SCORES = {
    score(note("C", 2), "<attributes><divisions>3</divisions></attributes>" + note("D") + note("E", 2)): [
        "C4:2 D4:0.333 E4:0.667"
    ],
    score(
        note("C", 1, '<tie type="start"/>'), note("C") + note("D", 0, "<grace/>") + note("E", 1, "<cue/>") + note("F")
    ): ["C4:2 F4"],
    score(
        note("G", 2)
        + note("B", 2, "<chord/>")
        + "<backup><duration>2</duration></backup>"
        + note("C", 1, "<voice>2</voice>"),
        note("A", 1, "<voice>2</voice>"),
    ): ["G4:2 B4:2 A4", "C4"],
    score(
        "<attributes><transpose><chromatic>-2</chromatic><octave-change>-1</octave-change></transpose></attributes>"
        + note("D")
    ): ["C3"],
    score(note("E", alter=-0.5) + note("B", 1, "<accidental>quarter-flat</accidental>") + note("B"), note("B")): [
        "E4-50c B4-50c B4-50c B4"
    ],
    score(
        "<harmony><root><root-step>A</root-step></root></harmony><note><unpitched/><duration>1</duration></note>"
        + note("C"),
        "<attributes><clef><sign>percussion</sign></clef></attributes>" + note("D"),
    ): ["C4"],
    score(note("C"), ending(1, note("D"), BACK), ending(2, note("E")), note("F")): ["C4 D4 C4 E4 F4"],
    score(note("C") + '<barline><repeat direction="backward" times="3"/></barline>'): ["C4 C4 C4"],
    score(note("C") + '<sound fine="yes"/>', note("D") + '<direction><sound dacapo="yes"/></direction>'): ["C4 D4 C4"],
    score(note("C") + '<direction><sound tempo="60"/></direction>' + note("D")): ["C4 D4:2"],
    f'<score-timewise><measure><part id="a">{note("G")}</part><part id="b">{note("C")}</part></measure>'
    "</score-timewise>": ["G4", "C4"],
}
PLAIN = score(note("C") + note("D"))
CONTAINER = ("META-INF/container.xml", '<container><rootfiles><rootfile full-path="b.xml"/></rootfiles></container>')


@pytest.mark.parametrize("text", SCORES, ids=range(len(SCORES)))
def test_notes(text):
    assert [spelled(track) for track in piece_of(text, "MusicXML").tracks] == SCORES[text]


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode("utf-16"),
        ('\n<?xml version="1.0" encoding="ISO-8859-1"?>' + PLAIN).encode("latin-1"),
        archive(("a.xml", "<other/>"), CONTAINER, ("b.xml", PLAIN)),
        archive(("b.musicxml", PLAIN)),
    ],
    ids=["utf-16", "latin-1", "archive", "bare archive"],
)
def test_forms_of_the_file(data, tmp_path):
    path = tmp_path / "a.mxl"
    path.write_bytes(data)
    assert read_pieces(path).pieces[0].title == "Bourrée"


def test_a_bars_rest_of_the_wrong_length_delays_nobody():
    rest = '<part id="R"><measure><note><rest/><duration>8</duration></note></measure></part><part'
    assert piece_of(score(note("C"), note("D")).replace("<part", rest), "MusicXML").tracks[0].notes.starts[1] == 0.5


def test_a_measure_may_begin_with_notes_that_all_claim_to_join_a_chord():
    text = score(note("C", 1, "<chord/>") + note("E", 1, "<chord/>") + note("G"))
    assert spelled(piece_of(text, "MusicXML").tracks[0]) == "C4 E4 G4"


def test_no_other_file_is_opened(tmp_path):
    outside = tmp_path / "outside.dtd"
    outside.write_text('<!ENTITY word "secret">')
    text = score(note("C"), before=f'<!DOCTYPE score-partwise SYSTEM "{outside.as_uri()}">')
    assert piece_of(text.replace("Bourrée", "a&word;"), "MusicXML").title == "a"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (score(before='<!DOCTYPE a [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>').encode(), "entities"),
        (score(before='<!DOCTYPE a [<!ENTITY a SYSTEM "other.xml">]>').encode(), "entities"),
        (archive(("a.xml", b" " * (65 << 20))), "unpacks too large"),
        (score(note("C") + '<barline><repeat direction="backward" times="999999999"/></barline>').encode(), "endless"),
        (score(note("C", "nan")).encode(), "measure 1: <duration> is 'nan'"),
        (score("<a>" * 200_000 + "</a>" * 200_000).encode(), "no pitched notes"),
        (PLAIN[:-9].encode(), "damaged XML"),
        (b"<playlist/>", "its root is <playlist>"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(data, cause, tmp_path):
    path = tmp_path / "a.mxl"
    path.write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_pieces(path)


@settings(max_examples=600)
@given(EDITS)
def test_mutants_give_melodies_or_our_own_error(edits):
    for text in SCORES:
        check_mutant(text.encode(), "MusicXML", edits[:2])
    data = bytearray(archive(CONTAINER, ("b.xml", PLAIN)))
    for at, _, inserted in edits:
        data[at % len(data) : at % len(data) + len(inserted)] = inserted
    with suppress(InputError):
        assert unpacked_score(bytes(data)) == PLAIN.encode()
