import math
from dataclasses import replace

import numpy as np
import pytest

import melodyhmm
from melodyhmm.io.typed import name_pitch, parse_notes
from melodyhmm.searching.significance import Chance
from tests.sounds import (
    OTHER_PITCHES,
    PITCHES,
    RATE,
    SECONDS,
    TUNE,
    midi_bytes,
    note_events,
    random_tune,
    tone,
    write_wav,
)

pytestmark = pytest.mark.slow

# One place an hour reaches a score of 5, and e times fewer each score above.
PLAIN = Chance([[5.0], [0.0]], [[5.0], [0.0]], sample=90)


@pytest.fixture(scope="module")
def unrelated(tmp_path_factory):
    """Random tunes: four minutes of audio in short files, and an hour of MIDI."""
    folder, rng = tmp_path_factory.mktemp("unrelated"), np.random.default_rng(0)
    (folder / "midi").mkdir()
    for number in range(16):
        write_wav(folder / f"audio/{number}.wav", tone(*random_tune(rng, 36), before=0.1, after=0.1))
    for number in range(100):
        (folder / f"midi/{number}.mid").write_bytes(midi_bytes(note_events(*random_tune(rng, 90))))
    return folder


def queries(kind, count=40):
    rng = np.random.default_rng(1)
    for _ in range(count):
        pitches, seconds = random_tune(rng, rng.integers(7, 16))
        if kind == "hummed":
            yield tone(pitches + rng.normal(0, 0.2, len(pitches)), seconds, 0.2, 0.2), RATE
        elif kind == "no rhythm":
            yield " ".join(map(name_pitch, pitches))
        else:
            yield "bpm=60 " + " ".join(f"{name_pitch(pitch)}:{n}" for pitch, n in zip(pitches, seconds, strict=True))


@pytest.mark.parametrize("kind", ["written", "no rhythm", "hummed"])
@pytest.mark.parametrize("where", ["audio", "audio/{}.wav", "midi", "midi/{}.mid"])
def test_the_best_chance_in_unrelated_music_is_spread_evenly(kind, where, unrelated):
    batch = list(queries(kind))
    searches = [melodyhmm.search(batch[at::8], unrelated / where.format(at), top=1) for at in range(8)]
    chances = np.array([hit.chance for hits in searches for hit in hits])
    assert len(chances) == 40
    # These bounds catch a null model that is broken, and leave room for a refit. The benchmarks measure how good it is.
    # A rate that is twice too low would pass the first in 99 runs of 100.
    assert ((chances < 0.01).sum() <= 3, (chances < 0.05).sum() <= 9) == (True, True)
    # The median search expects log 2 candidates as good as its best. That must hold to within a factor of four.
    expected_count = -np.log1p(-np.median(chances))
    assert 1 / 4 < expected_count / math.log(2) < 4


@pytest.mark.parametrize("where", ["audio", "midi"])
@pytest.mark.parametrize("kind", ["written", "hummed"])
def test_chance_depends_on_neither_top_nor_workers_nor_the_batch(where, kind, unrelated):
    batch = list(queries(kind, 4))
    alone = [melodyhmm.search(query, unrelated / where, top=2, workers=1) for query in batch]
    for top, workers in ((100, 2), (400, 3)):
        hits = melodyhmm.search(batch, unrelated / where, top=top, workers=workers)
        assert {replace(hit, query=name) for name, found in zip(hits.queries, alone, strict=True) for hit in found} <= {
            melodyhmm.Hit(**vars(hit) | {"rank": rank}) for hit in hits for rank in (1, 2)
        }


@pytest.mark.parametrize("midi", [False, True])
def test_a_tune_that_is_played_hundreds_of_times_matches_every_time(midi, tmp_path):
    rng, copies = np.random.default_rng(0), 200
    pitches = [pitch + shift for shift in rng.integers(-4, 5, copies).tolist() for pitch in PITCHES]
    seconds = np.tile(SECONDS, copies) * rng.uniform(0.9, 1.1, len(pitches))
    if midi:
        (tmp_path / "a.mid").write_bytes(midi_bytes(note_events(pitches, seconds)))
    else:
        write_wav(tmp_path / "a.wav", tone(pitches, seconds))
    assert sum(hit.match for hit in melodyhmm.search(TUNE, tmp_path, top=copies + 50)) == pytest.approx(copies, abs=4)


@pytest.mark.parametrize("hours", [0.1, 1, 100])
@pytest.mark.parametrize("commoner", [0.2, 1, 10])
def test_a_collections_own_scores_correct_a_null_model_that_is_wrong_for_it(hours, commoner):
    """Poisson counts with a known rate."""
    rng, melody, errors = np.random.default_rng(0), parse_notes(TUNE), []
    for _ in range(200):
        scores = 5 - np.log(np.cumsum(rng.exponential(size=90)) / hours / commoner)
        errors.append(PLAIN.log_rates(melody, np.array([5.0]), scores, hours).item() - math.log(commoner))
    assert np.mean(errors) == pytest.approx(0, abs=0.4)


@pytest.mark.parametrize(("sample", "factor"), [([], 2 / 12), ([5.0], 3 / 12), ([5.0, 4.0, -9.0], 4 / 12)])
def test_a_short_file_with_few_fits_lowers_the_rate(sample, factor):
    """A minute is expected to have ten candidates that count, and the null model weighs as much as two."""
    arguments = (parse_notes(TUNE), np.array([5.0]), np.array(sample), 1 / 60)
    assert replace(PLAIN, confidence=(1, 15, 2)).log_rates(*arguments).item() == pytest.approx(math.log(factor))
    assert PLAIN.log_rates(*arguments).item() == 0


def test_true_hits_raise_the_rate_only_so_far():
    assert PLAIN.log_rates(parse_notes(TUNE), np.array([5.0]), np.full(500, 40.0), 1).item() == pytest.approx(
        math.log(31)
    )


def test_chance_grows_with_the_collection_and_falls_with_the_querys_length():
    def chance(notes, minutes):
        return melodyhmm.search(" ".join(TUNE.split()[: notes + 1]), (tone(after=60 * minutes), RATE))[0].chance

    assert chance(8, 0) < chance(8, 2) < chance(4, 2)
    assert [melodyhmm.search(TUNE, (tone(), RATE), threshold=limit)[0].match for limit in (None, 0)] == [True, False]
    assert not melodyhmm.search(TUNE, (tone(OTHER_PITCHES), RATE))[0].match
