import json

import numpy as np
import pytest

import melodyhmm
from melodyhmm.io.folders import find_media
from tests.sounds import PITCHES, RATE, midi_bytes, note_events, tone

TUNE = "G2ABd2c2|A2F2G4|"
BOOK = f"""X:1
T:Other
K:C
CEGc BGDB,|C8|

X:2
T:Broken
K:Q
C

X:3
T:=Air <b>
M:4/4
L:1/8
K:G
g8|D8|{TUNE}
"""
QUERY = "G4:1 A4:.5 B4:.5 D5:1 C5:1 A4:1 F#4:1 G4:2"


@pytest.fixture
def scores(tmp_path):
    folder = tmp_path / "scores"
    folder.mkdir()
    (folder / "book.abc").write_text(BOOK)
    (folder / "notes.txt").write_text("K: is for key")
    (folder / "playlist.xml").write_text("<playlist/>")
    return folder


def test_a_hit_in_a_book_names_its_tune_and_bar(scores, tmp_path):
    for _ in ("read", "from the index"):
        hits = melodyhmm.search(QUERY, scores, index=tmp_path / "index")
        assert (hits[0].title, hits[0].measure, hits[0].start, hits[0].end) == ("=Air <b>", 3, 4, 8)
        assert [problem.reason[:15] for problem in hits.skipped] == ["tune 2 (Broken)"]
    samples, rate = hits[0].samples()
    assert np.abs(np.fft.rfft(samples[: rate // 2], rate)).argmax() == 392
    assert hits[0].plot().images


def test_a_title_stays_text(scores, cli):
    outputs = {
        own: cli("search", f"query={QUERY}", f"collection={scores}", f"format={own}")[1] for own in ("csv", "html")
    }
    assert "'=Air <b>,3" in outputs["csv"]
    assert "=Air &lt;b&gt;, part 1, bar 3" in outputs["html"]


def test_a_book_is_a_batch_of_queries(scores):
    hits = melodyhmm.search(scores / "book.abc", (tone(), RATE), top=1)
    assert [name.partition("#")[2] for name in hits.queries] == ["1 Other", "3 =Air <b>"]
    assert len(hits.skipped) == 1


def test_abc_text_is_a_query_with_no_tempo(scores):
    hit = melodyhmm.search(f"L:1/2\nK:G\n{TUNE}", scores)[0]
    assert (hit.query, hit.measure, hit.tempo) == ("ABC", 3, None)


@pytest.mark.parametrize("slower", [1 / 8, 8])
def test_a_written_tempo_may_be_far_off(slower, scores):
    assert melodyhmm.search(QUERY, scores, bpm=120 / slower)[0].notes == melodyhmm.search(QUERY, scores)[0].notes


def test_scores_are_known_by_their_content(scores):
    (scores / "tunes.txt").write_text(BOOK)
    (scores / "song.xml").write_text('<?xml version="1.0"?>\n<score-partwise/>')
    (scores / "chorale").write_text("!! A comment\n**kern\n4c\n*-")
    assert [path.name for path in find_media(scores)[0]] == ["book.abc", "chorale", "song.xml", "tunes.txt"]


def test_a_set_of_scores(scores):
    (scores.parent / "queries").mkdir()
    (scores.parent / "queries/q.abc").write_text(f"K:G\n{TUNE}")
    (scores.parent / "truth.csv").write_text("query,file\nq,book")
    assert melodyhmm.evaluate(scores.parent)["mrr"] == 1


def test_the_track_taken_is_shown(tmp_path, cli):
    path = tmp_path / "duet.mid"
    path.write_bytes(midi_bytes(note_events(), note_events(sorted(PITCHES), channel=1)))
    arguments = ("search", f"query={path}", f"collection={path}", "query_track=2")
    assert "taken from track 2" in cli(*arguments)[1]
    found = json.loads(cli(*arguments, "format=json")[1])
    assert (found["query_tracks"], found["hits"][0]["track"]) == ({str(path): "track 2"}, 2)


def test_a_refusal_for_size_is_kept_in_the_index(tmp_path, monkeypatch):
    (tmp_path / "music").mkdir()
    (tmp_path / "music/tune.mid").write_bytes(midi_bytes())
    (tmp_path / "music/long.abc").write_text("X:1\nQ:1/4=6\nK:C\n" + "CDEF|\n" * 4000)
    first = melodyhmm.search("C D E", tmp_path / "music").skipped
    monkeypatch.setattr("melodyhmm.store.recordings.read_pieces", None)
    assert list(map(str, melodyhmm.search("C D E", tmp_path / "music").skipped)) == list(map(str, first)) != []
