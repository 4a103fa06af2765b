import re
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import melodyhmm
from melodyhmm.io.globs import Globs
from melodyhmm.store import recordings
from tests.sounds import OTHER_PITCHES, PITCHES, RATE, SECONDS, TUNE, midi_bytes, note_events, tone, write_wav


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The tune twice in one recording, once in another, and once as MIDI; and something else."""
    folder = tmp_path_factory.mktemp("collection")
    write_wav(folder / "twice.wav", np.r_[tone(), tone(shift=2)])
    write_wav(folder / "live/once.wav", tone(shift=-3))
    write_wav(folder / "live/other.wav", tone(OTHER_PITCHES))
    (folder / "tune.mid").write_bytes(midi_bytes())
    return folder


@pytest.fixture(scope="module")
def music(folder):
    with melodyhmm.Collection(folder) as music:
        yield music


def matches(hits):
    return sorted((hit.file.rpartition("/")[2], round(hit.start)) for hit in hits if hit.match)


EVERY = [("once.wav", 1), ("tune.mid", 0), ("twice.wav", 1), ("twice.wav", 6)]


@pytest.mark.parametrize(
    "settings", [{}, {"model": "vdhmm", "top": 3}, {"tracker": "lead"}, {"model.audio.prefilter.from_hours": 0.001}]
)
def test_it_gives_what_a_single_search_gives_time_after_time(settings, music, folder):
    expected = melodyhmm.search(TUNE, folder, **settings)
    assert music.search(TUNE, **settings) == music.search(TUNE, **settings) == expected
    assert matches(music.search(TUNE)) == EVERY


def test_threads_get_their_own_answers(music):
    questions = [(query, top) for query in (TUNE, "C4 G4 Eb4 Bb4 D4", (tone(shift=5), RATE)) for top in (1, 4)]
    expected = [music.search(*question) for question in questions]
    with ThreadPoolExecutor(6) as threads:
        refreshed = threads.submit(music.refresh)
        assert list(threads.map(lambda question: music.search(*question), questions * 2)) == expected * 2
    refreshed.result()


@pytest.mark.parametrize("origin", EVERY)
def test_a_hit_is_a_query_and_can_leave_itself_out(origin, music):
    hit = next(hit for hit in music.search(TUNE) if matches([hit]) == [origin])
    assert matches(music.search(hit)) == EVERY
    others = music.search([hit], top=3, exclude_self=True)
    assert matches(others) == [place for place in EVERY if place != origin]
    assert others.queries[0].startswith(f"{hit.file}, 0:0")


def test_a_passage_leaves_itself_out_under_any_name_of_its_file(music, folder, tmp_path):
    (link := tmp_path / "link.wav").symlink_to(folder / "twice.wav")
    assert matches(music.search(link, query_start=0.5, query_end=4.5, exclude_self=True)) == [*EVERY[:2], EVERY[3]]
    samples = np.r_[tone(), tone(shift=2)], RATE
    assert matches(melodyhmm.search(samples, samples, query_end=4.5, exclude_self=True)) == [("<samples>", 6)]


def test_a_tune_of_a_book_leaves_out_only_itself(tmp_path):
    (book := tmp_path / "book.abc").write_text(
        "".join(f"X:{n}\nT:{n}\nL:1/8\nK:C\nCEGc BAFD|EGBd cAFC|\n\n" for n in "12")
    )
    hits = melodyhmm.search(book, book, top=1, exclude_self=True)
    assert [(hit.query[-1], hit.title, hit.match) for hit in hits] == [("1", "2", True), ("2", "1", True)]


def test_include_and_exclude_choose_the_files(music, folder, cli):
    assert matches(music.search(TUNE, include="*.wav", exclude=["live"])) == EVERY[2:]
    assert matches(melodyhmm.search(TUNE, folder, include=["live/*", "*.MID"])) == EVERY[:2]
    out = cli("search", f"query={TUNE}", f"collection={folder}", "exclude=[t]wice.*,*.mid", "format=csv")[1]
    assert set(re.findall(r"\w+\.(?:wav|mid)", out)) == {"once.wav", "other.wav"}
    with pytest.raises(melodyhmm.InputError, match="left by include="):
        music.search(TUNE, include="*.flac")


@pytest.mark.parametrize(
    ("glob", "fits"),
    [("b.wav", True), ("**/*.wav", True), ("a", True), ("a/", True), ("./a/*", True), ("/data/music/a/*", True),
     ("A/B.WAV", True), ("music", False), ("*music*", False), ("b", False), ("*.mid", False)],
)  # fmt: skip
def test_a_glob_is_about_the_path_within_the_collection(glob, fits):
    assert Globs.of(glob).choose("a/b.wav", "/data/music/a/b.wav") == fits


def test_files_that_are_left_out_are_neither_read_nor_forgotten(folder, tmp_path, monkeypatch):
    read, extract = [], recordings.extract
    monkeypatch.setattr(recordings, "extract", lambda sources, *rest: read.extend(sources) or extract(sources, *rest))
    for include, extracted in (("once.wav", 1), ("*.mid", 2), (None, 4), ("*.mid", 4), (None, 4)):
        melodyhmm.search(TUNE, folder, include=include, index=tmp_path / "index")
        assert len(read) == extracted


def test_files_are_seen_as_they_were_until_a_refresh(tmp_path):
    (tmp_path / "a.mid").write_bytes(midi_bytes())
    with melodyhmm.Collection(tmp_path) as music:
        assert matches(music.search(TUNE)) == [("a.mid", 0)]
        (tmp_path / "a.mid").write_bytes(midi_bytes(note_events(PITCHES, SECONDS, start=7)))
        (tmp_path / "b.mid").write_bytes(midi_bytes())
        assert matches(music.search(TUNE)) == [("a.mid", 0)]
        music.refresh()
        assert matches(music.search(TUNE)) == [("a.mid", 7), ("b.mid", 0)]


def test_closing_frees_the_workers_and_leaves_the_hits(folder):
    before = set(threading.enumerate())
    torch.set_default_dtype(torch.float64)
    try:
        hits = (music := melodyhmm.Collection(folder, workers=2)).search(TUNE)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    workers = set(threading.enumerate()) - before
    music.close(), music.close()
    assert workers and not any(thread.join(10) or thread.is_alive() for thread in workers)
    assert len(hits[0].samples()[0])
    with pytest.raises(melodyhmm.InputError, match="closed"):
        music.search(TUNE)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"device": "cpu"}, "when the collection is opened"), ({"top": 0}, "top must"), ({"tpo": 1}, "did you mean top"),
     ({"exclude_self": "yes"}, "true or false"), ({"include": 3}, "must be a glob"), ({"bpm": -1}, "bpm")],
)  # fmt: skip
def test_a_bad_key(settings, message, music):
    with pytest.raises(melodyhmm.InputError, match=message):
        music.search(TUNE, **settings)


def test_every_query_has_a_name_of_its_own(music):
    abc = "X:1\nL:1/8\nK:C\n{}|"
    queries = [(tone(), RATE), (tone(OTHER_PITCHES), RATE), abc.format("CEGc"), abc.format("DFAd")]
    assert music.search(queries, top=1).queries == ["<samples 0>", "<samples 1>", "ABC", "ABC (2)"]


def test_the_dotted_keys_in_the_docstrings_exist(folder):
    keys = re.findall(r'"(model\.[\w.]+)": (\d+)', melodyhmm.search.__doc__ + melodyhmm.Collection.__doc__)
    assert keys and all(melodyhmm.search(TUNE, folder, **{key: int(value)}) for key, value in keys)
