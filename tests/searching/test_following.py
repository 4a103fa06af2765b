"""A performance against its score: which of the query's notes a hit's are, and their tempo and cents."""

import csv
import io
import pickle

import numpy as np
import pytest
from bs4 import BeautifulSoup

import melodyhmm
from melodyhmm.io.pieces import melodies_in, parse_scores
from melodyhmm.io.typed import name_pitch, parse_notes
from melodyhmm.searching.following import NO_NOTE, SoundingNotes, follow
from tests.sounds import PITCHES, RATE, SECONDS, TUNE, midi_bytes, note_events, tone, write_wav

WALTZ = "X:1\nM:3/4\nL:1/4\nQ:1/4=120\nK:G\nD | G A B | d2 c/B/ | A z F | G3 |]\n"
WALTZ_PITCHES = [62, 67, 69, 71, 74, 72, 71, 69, 66, 67]
WALTZ_BEATS = np.array([1, 1, 1, 1, 2, 0.5, 0.5, 2, 1, 3])


def followed(query, pitches, key=0.0, start=0.0):
    (positions,) = follow(SoundingNotes.of(parse_notes(query, 60)), [np.array(pitches, float)], [key], [start])
    return positions.tolist()


@pytest.mark.parametrize(
    ("query", "pitches", "expected"),
    [
        ("C4 r D4 E4", [60, 62, 64], [0, 1, 2]),
        ("C4 C4 C4 D4 D4 E4", [60, 62, 64], [0, 3, 5]),
        ("C4 D4? E4 F4", [60, 64, 65], [0, 2, 3]),
        ("C4 (D4 E4)+ F4", [60, 62, 64, 62, 64, 65], [0, 1, 2, 1, 2, 3]),
        ("C4 D4|Eb4 G4", [60, 63, 67], [0, 1, 2]),
        ("C4 D4 E4 F4 G4", [60, 62, 70, 65, 67], [0, 1, 2, 3, 4]),
        ("C4 D4 E4 F4 G4", [60, 62, 70, 64, 65, 67], [0, 1, NO_NOTE, 2, 3, 4]),
        ("C4 D4 E4", [], []),
    ],
)
def test_merged_missing_repeated_wrong_and_extra_notes(query, pitches, expected):
    assert followed(query, pitches) == expected
    assert followed(query, np.add(pitches, 5), key=5) == expected


def test_of_two_equal_phrases_the_hits_own_is_taken():
    assert followed("C4:1 D4:1 D4:1 E4:1 C4:1 D4:1 D4:1 E4:1", [60, 62, 64], start=4) == [4, 5, 7]


def test_a_long_hit_with_gaps():
    rng = np.random.default_rng(0)
    pitches = 60 + np.cumsum(rng.choice([1, 2, 3], 900)) % 12
    kept = np.flatnonzero(np.arange(900) % 7 != 3)[200:]
    assert followed(" ".join(f"{name_pitch(pitch)}:1" for pitch in pitches), pitches[kept], start=kept[0]) == list(kept)


@pytest.mark.parametrize(
    ("music", "places"),
    [
        ("D | G2 [Q:1/4=60] A/B/ | c3 |]", [(0, 3), (1, 1), (1, 3), (1, 3.5), (2, 1)]),
        ("|: C3 | D2 :| E | F3 |]", [(1, 1), (2, 1), (1, 1), (2, 1), (2, 3), (3, 1)]),
        ("[M:2/4] C D | E F | [M:4/4] G4 |]", [(1, 1), (1, 2), (2, 1), (2, 2), (3, 1)]),
        ("C3 | [M:4/4] G4 |]", [(1, 1), (2, 1)]),
    ],
)
def test_bars_and_beats_through_upbeats_repeats_and_changes_of_tempo(music, places):
    (melody,), _ = melodies_in(parse_scores(f"X:1\nM:3/4\nL:1/4\nK:C\n{music}\n".encode(), "ABC"), "tune")
    assert list(melody.places) == places


def test_a_performance_gives_its_tempo_curve_and_its_cents(cli, tmp_path):
    tempos = np.linspace(1.2, 0.85, 10)
    cents = np.array([0, 0, 25, 0, 0, 0, 0, -20, 0, 0])
    write_wav(tmp_path / "take.wav", tone(np.add(WALTZ_PITCHES, cents / 100), WALTZ_BEATS / 2 / tempos, shift=2.2))
    (tmp_path / "waltz.abc").write_text(WALTZ)
    words = ("search", f"query={tmp_path}/waltz.abc", f"collection={tmp_path}/take.wav", "top=1")
    rows = list(csv.DictReader(io.StringIO(cli(*words, "format=notes")[1])))
    assert [int(row["query_note"]) for row in rows] == list(range(1, 11))
    assert [int(row["bar"]) for row in rows] == [0, 1, 1, 1, 2, 2, 2, 3, 3, 4]
    assert [float(row["beat"]) for row in rows] == [3, 1, 2, 3, 1, 3, 3.5, 1, 3, 1]
    assert [float(row["tempo"]) for row in rows[:-1]] == pytest.approx(tempos[:-1], rel=0.1)
    assert [int(row["cents"]) for row in rows] == pytest.approx(cents, abs=8)
    page = BeautifulSoup(cli(*words, "format=html")[1], "html.parser")
    assert len(page.select_one("svg polyline")["points"].split()) == 9
    assert len(page.select("svg path > title")) == 10


@pytest.mark.parametrize("model", ["tempo", "vdhmm", "note_alignment"])
@pytest.mark.parametrize("sharp", [0.0, 0.12, 0.24, 0.37])
def test_cents_count_from_the_performances_tuning(model, sharp):
    (hit,) = melodyhmm.search(TUNE, (tone(shift=sharp), RATE), top=1, model=model)
    assert abs(np.median([note.cents for note in hit.notes])) <= 5
    assert max(abs(note.cents) for note in hit.notes) <= 12  # the tracker's own error at some pitches
    assert [note.query_note for note in hit.notes] == list(range(1, 9))
    assert pickle.loads(pickle.dumps(hit)).to_dict() == hit.to_dict()


@pytest.mark.parametrize("model", ["tempo", "vdhmm", "note_alignment", "rank_order"])
def test_every_model_shows_a_mistuned_note(model):
    cents = np.array([0, 0, 0, 30, 0, 0, 0, 0])
    (hit,) = melodyhmm.search(TUNE, (tone(PITCHES + cents / 100), RATE), top=1, model=model)
    assert [note.cents for note in hit.notes] == pytest.approx(cents, abs=12)


def test_a_hit_in_midi_with_a_note_that_the_query_lacks(tmp_path):
    pitches = [*PITCHES[:4], 73, *PITCHES[4:]]
    (tmp_path / "a.mid").write_bytes(midi_bytes(note_events(pitches, [*SECONDS[:3], 0.5, 0.1, *SECONDS[4:]])))
    (hit,) = melodyhmm.search(TUNE, tmp_path, top=1)
    assert {note.query_note: note.pitch for note in hit.notes if note.query_note} == dict(enumerate(PITCHES, 1))
    assert {(note.bar, note.beat) for note in hit.notes} == {(None, None)}
