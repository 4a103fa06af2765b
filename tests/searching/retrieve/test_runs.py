"""The first pass over MIDI: its index against a plain listing, its recall, and its life in the index folder."""

import shutil

import numpy as np
import pytest

import melodyhmm
from melodyhmm.align.notes import HEARD, WRITTEN
from melodyhmm.align.runs import CELLS, index_runs, openings_of
from melodyhmm.melody import Melody, Note
from melodyhmm.runtime.devices import CPU
from melodyhmm.searching.retrieve import notes as scanning
from melodyhmm.searching.retrieve.notes import NoteScan, RunIndex
from melodyhmm.searching.stages import SearchOptions
from tests.sounds import ROOT, TUNE, midi_bytes, note_events, random_tune

pytestmark = pytest.mark.slow

INDEXED = {"model.midi.first_pass.from_notes": 1}


def table_of(tunes):
    pitches, starts = np.concatenate([tune[0] for tune in tunes]), [np.cumsum([0, *tune[1][:-1]]) for tune in tunes]
    times = np.round(np.concatenate(starts)[:, None] * [1e5, 1e5]).astype(np.uint32)
    first_rows = np.cumsum([0, *(len(tune[0]) for tune in tunes)])
    return first_rows, np.ones(len(pitches), bool), times[:, 0], pitches.astype(np.float32)


def test_runs_share_a_cell_if_they_differ_only_in_key_octaves_tempo_and_repeated_notes():
    same = [
        ([60, 62, 67, 64], [0.2, 0.4, 0.4, 1]),
        ([53.5, 55.5, 72.5, 57.5], [0.3, 0.6, 0.6, 0.1]),
        ([60, 62, 62, 67, 64], [0.2, 0.2, 0.2, 0.4, 1]),
    ]
    others = [([60, 62, 67, 65], [0.2, 0.4, 0.4, 1]), ([60, 62, 67, 64], [0.4, 0.4, 0.4, 1]), ([60, 62, 67], [1, 1, 1])]
    runs = index_runs(*table_of(same + others))
    cells = np.repeat(np.arange(CELLS), np.diff(runs.edges))
    rows = sorted(runs.changes[runs.postings[cells == cell]].tolist() for cell in set(cells))
    assert rows == [[0, 4, 8], [13], [17]]


def test_its_recall_of_poor_singers_and_its_growth():
    rng, first_pass = np.random.default_rng(0), RunIndex(windows=4.5)
    tunes = [random_tune(rng, 100) for _ in range(1600)]
    small, large = (index_runs(*table_of(tunes[:count])) for count in (200, 1600))
    found, sizes = [], []
    for number, (pitches, seconds) in enumerate(tunes[:40]):
        sung = zip(pitches[40:56] + rng.normal(3, 0.4, 16), seconds[40:56] * 2 ** rng.normal(0.3, 0.2, 16), strict=True)
        notes = [Note((pitch,), length) for pitch, length in sung]
        del notes[rng.integers(16)]
        rows = [first_pass.rows(runs, Melody("", tuple(notes), heard=True), 1) for runs in (small, large)]
        found.append(((rows[1][:, 0] <= 100 * number + 41) & (rows[1][:, 1] >= 100 * number + 55)).any())
        sizes.append([np.diff(own).sum() for own in rows])
    assert np.mean(found) >= 0.9
    assert np.sum(sizes, 0)[1] < min(3 * np.sum(sizes, 0)[0], 0.06 * 40 * 160_000)


def test_a_poor_hum_of_an_opening_is_found_more_often_and_at_no_more_cost():
    rng, first_pass = np.random.default_rng(0), RunIndex(windows=3)
    tunes = [random_tune(rng, 100) for _ in range(1600)]
    table = table_of(tunes)
    runs = index_runs(*table)
    found, sizes = [], []
    for number, (pitches, seconds) in enumerate(tunes[:400]):
        sung = zip(pitches[:11] + rng.normal(3, 0.8, 11), seconds[:11] * 2 ** rng.normal(0.3, 0.4, 11), strict=True)
        melody = Melody("", tuple(Note((pitch,), length) for pitch, length in sung), heard=True)
        rows = [first_pass.rows(runs, melody, 1, openings) for openings in (None, openings_of(runs, table[0]))]
        found.append([((own[:, 0] <= 100 * number + 1) & (own[:, 1] >= 100 * number + 10)).any() for own in rows])
        sizes.append([np.diff(own).sum() for own in rows])
    recall_without, recall_with = np.mean(found, 0)
    assert recall_with > recall_without + 0.1
    size_without, size_with = np.sum(sizes, 0)
    assert size_with < 1.5 * size_without


def test_the_shortlist_grows_with_the_collection_up_to_a_limit():
    scan = NoteScan(WRITTEN, HEARD, shortlist=40, steps_heard=24)
    sizes = [scan.shortlist_size(SearchOptions(10, CPU, hours=hours)) for hours in (0, 30, 120, 500, 10_000)]
    assert sizes == [50, 50, 90, 170, 170]


@pytest.fixture
def music(tmp_path):
    (folder := tmp_path / "music").mkdir()
    for number in range(12):
        (folder / f"{number}.mid").write_bytes(midi_bytes(note_events(*random_tune(np.random.default_rng(number), 60))))
    (folder / "tune.mid").write_bytes(midi_bytes())
    return folder


@pytest.mark.parametrize("query", [TUNE, f"{TUNE} C4?", "G4 A4 B4 D5 C5 A4 F#4 G4", "G A B D C A F# G", "G4 A4 B4 D5"])
def test_it_keeps_the_hit(query, music):
    indexed, whole = (melodyhmm.search(query, music, 1, **settings)[0] for settings in (INDEXED, {}))
    assert (indexed.file, indexed.notes, indexed.transposition) == (whole.file, whole.notes, whole.transposition)


def test_the_index_keeps_the_runs_up_to_date(music, cli, monkeypatch):
    index, made = music.parent / "index", []
    monkeypatch.setattr(scanning, "index_runs", lambda *table: made.append(1) or index_runs(*table))

    def state(query=TUNE, **settings):
        best = melodyhmm.search(query, music, 1, index=index, **INDEXED, **settings)[0]
        return best.file.rpartition("/")[2], len(made), len(list(index.glob("v2/runs-1/*")))

    def tidy():
        words = (f"collection={music}", f"index={index}", "model.midi.first_pass.from_notes=1", "prune=true")
        assert cli("index", *words)[0] == 0

    assert state(exact=True) == ("tune.mid", 0, 0)
    tidy()
    assert (len(made), state()) == (1, ("tune.mid", 1, 1))
    (music / "new.mid").write_bytes(midi_bytes(note_events([60, 71, 61, 70, 62, 69, 63], [0.3] * 7)))
    assert state("C4 B4 C#4 A#4 D4 A4 D#4") == ("new.mid", 2, 1)
    (stored,) = index.glob("v2/runs-1/*")
    stored.write_bytes(stored.read_bytes()[:-9000] + b"\xff" * 9000)
    assert state() == state() == ("tune.mid", 3, 1)
    shutil.rmtree(music)
    assert (cli("index", f"index={index}", "prune=true")[0], list(index.glob("v2/runs-1/*"))) == (0, [])


def test_stored_runs_of_the_first_version_are_read(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/fixtures/runs-1", tmp_path / "v2/runs-1")
    monkeypatch.setattr(scanning, "index_runs", None)
    assert melodyhmm.search(TUNE, ROOT / "tests/fixtures/index-v1/music/tune.mid", index=tmp_path, **INDEXED)[0].match
