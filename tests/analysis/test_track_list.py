import shutil
from pathlib import Path

import numpy as np
import pytest

import melodyhmm
from melodyhmm.tasks import track_list
from tests.sounds import RATE, midi_bytes, note_events, random_tune, tone, write_wav


@pytest.fixture(scope="module")
def dance(tmp_path_factory):
    """Tune 2 twice, an unknown one, and tune 0; and where the known ones lie."""
    folder, rng = tmp_path_factory.mktemp("set"), np.random.default_rng(1)
    tunes = [random_tune(rng, 32) for _ in range(5)]
    (folder / "tunes").mkdir()
    for number, tune in enumerate(tunes[:4]):
        (folder / f"tunes/air {number}.mid").write_bytes(midi_bytes(note_events(*tune)))
    sounds = [tone(*tunes[number], before=0, after=0, shift=2, stretch=0.9) for number in (2, 2, 4, 0)]
    write_wav(folder / "audio/dance.wav", np.concatenate(sounds))
    edges = np.cumsum([0, *map(len, sounds)]) / RATE
    (folder / "audio/dance.txt").write_text(f"0\t{edges[2]}\tAir 2\n{edges[3]}\t{edges[4]}\tair 0.mid\n")
    return folder, edges[[0, 2, 3, 4]]


@pytest.mark.parametrize("tunes_first", [False, True])
def test_repeats_join_and_an_unknown_tune_is_left_out(dance, monkeypatch, tunes_first):
    monkeypatch.setattr(track_list, "_tunes_are_cheaper", lambda *_: tunes_first)
    # A tune goes on from one stretch into the next.
    monkeypatch.setattr(track_list, "TUNING", track_list.TrackListTuning(stretch_seconds=20))
    segments = melodyhmm.label(dance[0] / "tunes", dance[0] / "audio")
    assert [(segment.label, Path(segment.query).name) for segment in segments] == [
        ("air 2", "air 2.mid"),
        ("air 0", "air 0.mid"),
    ]
    assert [time for segment in segments for time in (segment.start, segment.end)] == pytest.approx(dance[1], abs=3)


@pytest.mark.parametrize("tunes_first", [False, True])
@pytest.mark.parametrize(("count", "changed_notes"), [(6, 0), (6, 1), (20, 3)])
def test_a_tune_with_many_settings_is_named(dance, tmp_path, monkeypatch, tunes_first, count, changed_notes):
    monkeypatch.setattr(track_list, "_tunes_are_cheaper", lambda *_: tunes_first)
    book = shutil.copytree(dance[0] / "tunes", tmp_path / "book")
    rng = np.random.default_rng(1)
    pitches, seconds = [random_tune(rng, 32) for _ in range(3)][2]
    for number in range(count):
        setting = np.array(pitches)
        setting[rng.choice(32, changed_notes, replace=False)] += 2
        (book / f"air 2, setting {number}.mid").write_bytes(midi_bytes(note_events(setting.tolist(), seconds)))
    segments = melodyhmm.label(book, dance[0] / "audio")
    assert [segment.label[:5] for segment in segments] == ["air 2", "air 0"]
    assert segments[0].probability > 0.9
    assert (segments[0].start, segments[0].end) == pytest.approx(dance[1][:2], abs=3)


def test_a_segment_is_named_after_the_setting_that_was_played(tmp_path):
    pitches, seconds = random_tune(np.random.default_rng(3), 40)
    settings = [(np.array(pitches) + 2 * (np.arange(40) % 12 == number)).tolist() for number in range(4)]
    (tmp_path / "book").mkdir()
    for number, setting in enumerate(settings):
        (tmp_path / f"book/{number}.mid").write_bytes(midi_bytes(note_events(setting, seconds)))
    take = tone(settings[2], seconds), RATE
    assert [segment.label for segment in melodyhmm.label(tmp_path / "book", take)] == ["2"]


def test_the_direction_follows_the_number_of_tunes(dance):
    with melodyhmm.Collection(dance[0] / "audio") as music:
        tunes = music._open.reader().melodies_of(dance[0] / "tunes")[0]
        choices = [
            track_list._tunes_are_cheaper(tunes * n, music._open.listing(), music._open.setup.model) for n in (1, 100)
        ]
    assert choices == [True, False]


def test_titles_of_a_book_and_typed_notes(tmp_path):
    (book := tmp_path / "book.abc").write_text(
        "X:1\nT:Scale\nK:C\nCDEF GABc|\n\nX:2\nT:Leaps\nK:C\nCGE2 cAF2|DBG2 Ec2C|"
    )
    pitches, beats = [60, 67, 64, 72, 69, 65, 62, 71, 67, 64, 72, 60], [1, 1, 2, 1, 1, 2, 1, 1, 2, 1, 2, 1]
    take = tone(pitches, np.multiply(beats, 0.25)), RATE
    assert [(segment.query, segment.label) for segment in melodyhmm.label(book, take)] == [(str(book), "Leaps")]
    typed = "C4 G4 E4 C5 A4 F4 D4 B4 G4 E4 C5 C4"
    assert [segment.label for segment in melodyhmm.label(typed, take)] == [typed]


def test_evaluating(dance):
    figures = melodyhmm.evaluate(dance[0])
    assert [figures[name] for name in ("labels", "gaps", "named", "left")] == [2, 1, 1, 1]
