import json

import numpy as np
import pytest

import melodyhmm
from melodyhmm.io.typed import parse_notes
from scripts.rendering.compose import Played
from scripts.rendering.sing import sing
from tests.sounds import OTHER_PITCHES, PITCHES, RATE, SECONDS, TUNE, midi_bytes, note_events, tone, write_wav


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """The tune, away from the start, in one MIDI file and one recording among others."""
    folder, rng = tmp_path_factory.mktemp("mixed"), np.random.default_rng(0)
    for number in range(30):
        (folder / f"{number}.mid").write_bytes(midi_bytes(note_events(rng.integers(60, 75, 24).tolist(), SECONDS * 3)))
    (folder / "tune.mid").write_bytes(midi_bytes(note_events(OTHER_PITCHES + PITCHES + OTHER_PITCHES, SECONDS * 3)))
    write_wav(folder / "tune.wav", np.r_[tone(OTHER_PITCHES), tone()])
    write_wav(folder / "other.wav", tone(OTHER_PITCHES))
    return folder


def sung():
    edges = 0.7 + 1.3 * np.cumsum([0, *SECONDS])
    return sing(
        np.random.default_rng(3),
        [Played(p - 15, a, b) for p, a, b in zip(PITCHES, edges, edges[1:], strict=False)],
        6.0,
    )[0], RATE


QUERIES = {
    "sung": sung,
    "drifting at 8 kHz": lambda: (tone(np.add(PITCHES, np.linspace(-12.3, -11.5, 8)), rate=8000), 8000),
    "whistled": lambda: (
        np.sin(
            2
            * np.pi
            * np.cumsum(np.repeat(440 * 2 ** ((np.array(PITCHES) - 49) / 12), (np.array(SECONDS) * RATE).astype(int)))
            / RATE
        ),
        RATE,
    ),
}


@pytest.mark.parametrize("kind", QUERIES)
def test_a_recorded_query_finds_its_tune_in_midi_and_in_audio(mixed, kind):
    hits = melodyhmm.search(QUERIES[kind](), mixed, top=2)
    assert {hit.file: hit.start for hit in hits} == pytest.approx(
        {str(mixed / "tune.mid"): 3.2, str(mixed / "tune.wav"): 6.0}, abs=0.45
    )


def test_the_heard_notes_are_shown(mixed):
    assert parse_notes(melodyhmm.search((tone(), RATE), mixed).heard["<samples>"]).pitches == PITCHES


@pytest.mark.parametrize(
    "samples",
    [np.zeros(RATE), np.zeros(4 * RATE), np.random.default_rng(0).normal(size=3 * RATE), tone([60], [2])],
    ids=["silence", "long silence", "noise", "one note"],
)
def test_a_recording_with_no_tune(mixed, samples):
    with pytest.raises(melodyhmm.InputError, match="no tune was heard"):
        melodyhmm.search((samples, RATE), mixed)


def test_a_folder_of_queries_of_every_kind(mixed, tmp_path):
    (tmp_path / "a.mid").write_bytes(midi_bytes())
    (tmp_path / "b.txt").write_bytes(TUNE.upper().replace(" ", "\r\n\r\n").encode("utf-16"))
    write_wav(tmp_path / "c.wav")
    (tmp_path / "d.txt").write_text("G4 J4")
    hits = melodyhmm.search(tmp_path, mixed / "tune.wav", top=1)
    assert [(hit.query[-5:], round(hit.start)) for hit in hits] == [("a.mid", 6), ("b.txt", 6), ("c.wav", 6)]
    assert "note 2, 'J4'" in hits.skipped[0].reason


@pytest.mark.parametrize("kind", ["wav", "mid"])
def test_a_passage_of_a_long_file(kind, mixed, tmp_path, cli):
    path = write_wav(
        tmp_path / "long.wav",
        np.r_[tone(OTHER_PITCHES, before=79), tone(before=0, after=0), tone(OTHER_PITCHES, before=0)],
    )
    if kind == "mid":
        (path := tmp_path / "long.mid").write_bytes(
            midi_bytes(note_events(OTHER_PITCHES + PITCHES + OTHER_PITCHES, SECONDS * 3, start=79.8))
        )
    keys = ("query_start=1:23", "query_end=86.2", "format=json", "top=1")
    (hit,) = json.loads(cli("search", f"query={path}", f"collection={mixed / 'tune.wav'}", *keys)[1])["hits"]
    assert [hit[key] for key in ("start", "end", "query_start", "query_end")] == pytest.approx(
        [6, 9.2, 83, 86.2], abs=0.15
    )
    assert "query ends at" in cli("search", f"query={path}", f"collection={mixed}", "query_start=5:00")[2]


def test_a_passage_of_typed_notes_and_of_samples(mixed):
    assert len(melodyhmm.search(TUNE, mixed / "tune.mid", query_start=0.6)[0].notes) == 6
    heard = melodyhmm.search((tone(), RATE), mixed, query_end=2.7).heard["<samples>"]
    assert parse_notes(heard).pitches == PITCHES[:5]
