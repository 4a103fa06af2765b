"""What ``melodyhmm transcribe`` writes, read back by other programs' readers or our own."""

import csv
import io
import json

import numpy as np
import pretty_midi
import pytest
from bs4 import BeautifulSoup

from melodyhmm.io.labels.notes import notes_in
from melodyhmm.io.labels.reading import read_labels
from melodyhmm.io.pieces import read_tracks
from melodyhmm.io.pitch_tracks import read_pitch_track
from melodyhmm.output.annotations import EDITORS
from tests.notes.playing import NOTES, assert_heard, in_a_row, played
from tests.sounds import RATE, write_pitch_track, write_wav


@pytest.fixture(scope="module")
def takes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("takes")
    write_wav(folder / "take.wav", played())
    write_wav(folder / "more/=日本 <i>.wav", played(in_a_row([70, 72])))
    write_wav(folder / "quiet.wav", np.zeros(RATE))
    return folder


def test_the_table_json_and_csv(cli, takes):
    status, table, warnings = cli("transcribe", f"collection={takes}")
    assert status == 0
    assert "quiet.wav: no notes\n" in table
    assert "no notes were heard in" in warnings
    assert table.count(" C4+") == 2

    notes = json.loads(cli("transcribe", f"collection={takes}/take.wav", "format=json")[1])["notes"]
    assert_heard([(note["start"], note["end"], note["pitch"]) for note in notes])
    rows = csv.DictReader(io.StringIO(cli("transcribe", f"collection={takes}/take.wav", "format=csv")[1]))
    assert list(rows) == [{key: str(value) for key, value in note.items()} for note in notes]


def test_midi_has_bends(cli, takes, tmp_path):
    assert cli("transcribe", f"collection={takes}/take.wav", "format=midi", f"output={tmp_path}/a.mid")[0] == 0
    (instrument,) = pretty_midi.PrettyMIDI(str(tmp_path / "a.mid")).instruments
    bends = [pretty_midi.pitch_bend_to_semitones(bend.pitch) for bend in instrument.pitch_bends]
    assert_heard(
        [(note.start, note.end, note.pitch + bend) for note, bend in zip(instrument.notes, bends, strict=True)]
    )
    (track,) = read_tracks(tmp_path / "a.mid")
    assert_heard(np.column_stack(track.notes))
    assert cli("transcribe", f"collection={takes}", "format=midi", f"output={tmp_path}/a.mid")[0] == 0
    assert len(pretty_midi.PrettyMIDI(str(tmp_path / "a.mid")).instruments) == 2


@pytest.mark.parametrize("editor", EDITORS)
def test_an_editors_labels_are_notes_that_teaching_reads(cli, takes, tmp_path, editor):
    assert cli("transcribe", f"collection={takes}", f"format={editor}", f"output={tmp_path}/")[0] == 0
    labels = read_labels(tmp_path / f"take{EDITORS[editor].suffix}").labels
    assert_heard(np.column_stack(notes_in(labels)))


def test_the_pitch_curve_is_a_pitch_track(cli, takes, tmp_path):
    assert cli("transcribe", f"collection={takes}", "format=f0", f"output={tmp_path}/out/")[0] == 0
    written = {path.relative_to(tmp_path / "out").as_posix() for path in tmp_path.rglob("*.csv")}
    assert written == {"take.f0.csv", "more/=日本 <i>.f0.csv"}
    track = read_pitch_track(tmp_path / "out/take.f0.csv")
    assert track.at(NOTES[:, :2].mean(1)) == pytest.approx(NOTES[:, 2], abs=0.1)
    assert np.isnan(track.at(np.array([0.2, 2.78]))).all()


@pytest.mark.parametrize(("format", "suffix"), [("midi", ".mid"), ("f0", ".f0.csv")])
def test_a_users_own_file_is_kept_and_ours_is_replaced(cli, takes, tmp_path, format, suffix):
    own = tmp_path / f"take{suffix}"
    own.write_text("my work")
    words = ("transcribe", f"collection={takes}/take.wav", f"format={format}")
    assert cli(*words, f"output={own}")[0] == 2
    assert cli("transcribe", f"collection={takes}/take.wav", f"output={own}")[0] == 2
    assert cli("measure", f"collection={takes}/take.wav", f"output={own}")[0] == 2
    for _ in range(2):
        assert cli(*words, f"output={tmp_path}/")[0] == 0
    assert own.read_text() == "my work"
    assert {path.name for path in tmp_path.glob("take*")} == {own.name, f"take.melodyhmm{suffix}"}


def test_pitch_tracks_beside_their_recordings(cli, tmp_path):
    write_wav(tmp_path / "take.wav", played())
    own = write_pitch_track(tmp_path / "own.f0.csv", np.repeat([60, 64], 50))
    as_given = own.read_bytes()
    for _ in range(2):
        assert cli("transcribe", f"collection={tmp_path}", "format=f0", f"output={tmp_path}/", "overwrite=true")[0] == 0
    assert {path.name for path in tmp_path.glob("*.csv")} == {"own.f0.csv", "take.f0.csv"}
    assert own.read_bytes() == as_given
    assert len(json.loads(cli("transcribe", f"collection={tmp_path}", "format=json")[1])["tunings"]) == 2


def test_the_page_draws_each_note_and_plays_both(cli, takes):
    page = BeautifulSoup(cli("transcribe", f"collection={takes}", "format=html")[1], "html.parser")
    assert [len(line.select("path > title")) for line in page.select("article")] == [2, len(NOTES)]
    assert [len(line.select("audio")) for line in page.select("article")] == [2, 2]
    assert "No notes were heard." in page.text
    assert not page.select("i")


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        (["transcribe", "format=midi"], "needs output="),
        (["transcribe", "format=f0"], "output=FOLDER/"),
        (["transcribe", "format=csv", "output=out/"], "midi, f0"),
        (["transcribe", "fineness=high"], "fineness"),
        (["measure", "per=notes"], "note"),
        (["measure", "tonic=X9"], "tonic"),
        (["measure", "labels=marks"], "per=label"),
        (["measure", "per=label"], "no recording has labels"),
        (["measure", "per=note", "format=html"], "choose table"),
    ],
)
def test_bad_usage_gets_one_line(cli, takes, words, problem):
    status, output, errors = cli(*words, f"collection={takes}")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert problem in errors
