import numpy as np
import pytest

import melodyhmm
from melodyhmm.io.typed import name_pitch, parse_notes
from melodyhmm.searching.query.variants import variants_of
from tests.searching.models.built import model
from tests.sounds import RATE, midi_bytes, note_events, random_tune, tone, write_wav

PITCHES, SECONDS = random_tune(np.random.default_rng(1), 700)
TIMES = np.cumsum([0, *SECONDS])


@pytest.fixture
def others(tmp_path):
    (folder := tmp_path / "music").mkdir()
    for number in range(20):
        (folder / f"{number}.mid").write_bytes(
            midi_bytes(note_events(*random_tune(np.random.default_rng(number + 9), 80)))
        )
    return folder


def song(path, count):
    path.write_bytes(midi_bytes(note_events(PITCHES[:count], SECONDS[:count], start=2)))
    return path


def test_a_stretch_of_a_whole_song_is_one_hit_that_says_which(others, tmp_path):
    (others / "part.mid").write_bytes(midi_bytes(note_events(np.add(PITCHES[600:660], 3).tolist(), SECONDS[600:660])))
    first, second = melodyhmm.search(song(tmp_path / "song.mid", 700), others, top=2)
    assert (first.file[-8:], first.match, first.transposition, second.match) == ("part.mid", True, 3, False)
    assert (first.query_start, first.query_end) == pytest.approx(TIMES[[600, 660]] + 2, abs=1)
    assert (first.start, first.end, first.tempo) == pytest.approx((0, TIMES[660] - TIMES[600], 1), abs=1)
    assert np.diff([note.start for note in first.notes]).min() > 0


def test_two_stretches_in_one_recording_stay_apart(tmp_path, cli):
    takes = [tone(PITCHES[at : at + 30], SECONDS[at : at + 30], stretch=1.1) for at in (70, 10)]
    take, query = write_wav(tmp_path / "take.wav", np.concatenate(takes)), song(tmp_path / "song.mid", 120)
    hits = sorted((hit for hit in melodyhmm.search(query, take) if hit.match), key=lambda hit: hit.start)
    assert [hit.query_start for hit in hits] == pytest.approx(TIMES[[70, 10]] + 2, abs=2)
    assert [hit.start for hit in hits] == pytest.approx([1, len(takes[0]) / RATE + 1], abs=2)
    assert "of the query" in cli("search", f"query={query}", f"collection={take}")[1]


@pytest.mark.parametrize("name", ["auto", "rank_order"])
def test_phrases_join_across_a_long_rest(name, others):
    events = note_events(PITCHES[:14], SECONDS[:14]) + note_events(PITCHES[14:28], SECONDS[14:28], start=100)
    (path := others / "rest.mid").write_bytes(midi_bytes(events))
    hit = melodyhmm.search(path, others, model=name)[0]
    assert (hit.file, hit.start, hit.end) == (str(path), 0, pytest.approx(100 + TIMES[28] - TIMES[14], abs=0.1))


def test_a_hum_that_is_longer_than_the_clip():
    hit = melodyhmm.search(
        (tone(PITCHES[:60], SECONDS[:60], shift=-3), RATE), (tone(PITCHES[20:40], SECONDS[20:40]), RATE)
    )[0]
    assert (hit.match, round(hit.transposition), hit.query_start) == (True, 3, pytest.approx(TIMES[20] + 1, abs=2))


def test_chance_allows_for_the_windows_tried(others, tmp_path):
    (others / "part.mid").write_bytes(midi_bytes(note_events(PITCHES[10:24], SECONDS[10:24])))
    short, long = (melodyhmm.search(song(tmp_path / "song.mid", count), others)[0] for count in (70, 700))
    assert short.file == long.file
    assert 10 ** (short.score - long.score) == pytest.approx(10, rel=0.4)


def test_the_notes_searched_grow_in_proportion_to_the_query():
    def searched(count):
        melody = parse_notes(
            " ".join(f"{name_pitch(p)}:{s}" for p, s in zip(PITCHES[:count], SECONDS, strict=False)), 60
        )
        return sum(len(variant.melody.notes) for variant in variants_of(melody, model("auto"))) / count

    assert searched(700) == pytest.approx(searched(175), rel=0.15)


@pytest.mark.parametrize("kind", ["midi", "audio"])
def test_notes_without_octaves_find_a_tune_that_leaps(kind, others):
    leaps, seconds = [60, 69, 67, 64, 72, 62, 71, 69, 65, 74, 64, 72], [0.4] * 12
    (others / "leaps.mid").write_bytes(midi_bytes(note_events(leaps, seconds)))
    hit = melodyhmm.search("C A G E C D B A F D E C", others if kind == "midi" else (tone(leaps, seconds), RATE))[0]
    assert (hit.match, [note.pitch for note in hit.notes]) == (True, leaps)
