import json

import numpy as np
import pytest

import melodyhmm
from melodyhmm.analysis import lines
from tests.sounds import midi_bytes, note_events, random_tune, tone, write_pitch_track, write_wav

pytestmark = pytest.mark.slow


def part(seed, count=28):
    pitches, seconds = random_tune(np.random.default_rng(seed), count)
    return np.array(pitches), np.array(seconds)


def played(*parts):
    """Their pitches and seconds end to end, and each one's span."""
    edges = np.cumsum([0, *(seconds.sum() for _, seconds in parts)])
    return *(np.concatenate(column).tolist() for column in zip(*parts, strict=True)), np.c_[edges[:-1], edges[1:]]


def write(path, pitches, seconds):
    if path.suffix == ".wav":
        return write_wav(path, tone(pitches, seconds, before=0))
    if path.suffix == ".csv":
        return write_pitch_track(
            path, np.repeat(pitches, np.diff(np.round(100 * np.cumsum([0, *seconds]))).astype(int))
        )
    path.write_bytes(midi_bytes(note_events(pitches, seconds)))
    return path


def has(patterns, spans):
    """Whether one pattern has just these places, to within a tenth of their length."""
    places = [np.array([(o.start, o.end) for o in pattern.occurrences]) for pattern in patterns]
    return any(len(p) == len(spans) and (np.abs(p - spans) < 0.1 * np.diff(spans)).all() for p in places)


@pytest.mark.parametrize("name", ["tune.wav", "tune.f0.csv", "tune.mid"])
def test_an_aabb_tune_gives_its_a_and_its_b(tmp_path, name):
    *notes, spans = played(part(1), part(1), part(2), part(2))
    patterns = melodyhmm.discover(write(tmp_path / name, *notes))
    assert has(patterns[:2], spans[:2])
    assert has(patterns[:2], spans[2:])


def test_a_section_and_a_motif_inside_it_in_any_key_and_tempo(tmp_path):
    pitches, seconds = motif = part(3, 14)
    section = part(4, 16), motif, part(5, 16)
    *notes, spans = played(
        *section, part(6), (pitches + 5, seconds * 1.3), part(7), *section, part(8), (pitches - 3, seconds)
    )
    path = write(tmp_path / "piece.mid", *notes)
    patterns = melodyhmm.discover(path)
    assert len(patterns) == 2
    assert has(patterns, spans[[1, 4, 7, 10]])
    assert has(patterns, np.c_[spans[[0, 6], 0], spans[[2, 8], 1]])
    short = patterns[1]
    assert has(melodyhmm.discover(path, longest=7, top=1), spans[[1, 4, 7, 10]])
    assert not has(melodyhmm.discover(path, shortest=10), spans[[1, 4, 7, 10]])
    assert [occurrence.transposition for occurrence in short.occurrences] == [0, 5, 0, -3]
    hits = [hit for hit in melodyhmm.search(short, path) if hit.match]
    assert sorted(hit.start for hit in hits) == pytest.approx([o.start for o in short.occurrences], abs=0.7)
    assert len([hit for hit in melodyhmm.search(short, path, exclude_self=True) if hit.match]) == 3


@pytest.mark.parametrize(("name", "count"), [("a.mid", 60), ("b.mid", 1500), ("c.f0.csv", 300), ("d.wav", 3)])
def test_music_with_no_repeats_has_no_pattern(tmp_path, name, count):
    assert melodyhmm.discover(write(tmp_path / name, *played(part(count, count))[:2])) == []


def has_turns(pattern, spans):
    """Whether it has one place for each turn of a riff, and they are a turn long. A turn may begin at any note."""
    places = np.array([(o.start, o.end) for o in pattern.occurrences])
    is_a_turn_long = np.median(np.diff(places)) == pytest.approx(np.diff(spans).mean(), rel=0.05)
    return len(places) == len(spans) and is_a_turn_long and (np.abs(places - spans) < np.diff(spans)).all()


def leaping(seed, count):
    """A figure within an octave, in which no pitch follows itself."""
    rng = np.random.default_rng(seed)
    return 60 + np.cumsum(rng.integers(1, 13, count)) % 13, rng.choice([0.2, 0.2, 0.4], count)


@pytest.mark.parametrize(("name", "times"), [("a.mid", 100), ("b.mid", 300), ("c.f0.csv", 100)])
def test_a_frequent_motif_has_all_its_occurrences(tmp_path, name, times):
    parts = [each for time in range(times) for each in (leaping(100 + time, 8 + time % 7), leaping(1, 12))]
    *notes, spans = played(*parts)
    best = melodyhmm.discover(write(tmp_path / name, *notes), longest=7)[0]
    middles = spans[1::2].mean(axis=1)
    assert [sum(o.start < middle < o.end for o in best.occurrences) for middle in middles] == [1] * times
    assert len(best.occurrences) == times


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("count", "times"), [(5, 20), (8, 20), (8, 100), (12, 6)])
def test_a_riff_is_one_pattern_with_every_turn(tmp_path, seed, count, times):
    *notes, spans = played(*[leaping(seed, count)] * times)
    patterns = melodyhmm.discover(write(tmp_path / "riff.mid", *notes))
    assert len(patterns) == 1
    assert has_turns(patterns[0], spans)


@pytest.mark.parametrize("name", ["riff.mid", "riff.f0.csv"])
def test_a_riff_amid_other_music_comes_first(tmp_path, name):
    *notes, spans = played(part(1, 40), *[leaping(2, 8)] * 8, part(3, 40))
    assert has_turns(melodyhmm.discover(write(tmp_path / name, *notes))[0], spans[1:-1])


@pytest.mark.parametrize("seed", range(3))
def test_no_piece_of_a_tune_that_is_played_twice_is_a_pattern(tmp_path, seed):
    pitches, seconds = leaping(seed, 40)
    unevenness = np.random.default_rng(seed).lognormal(0, 0.05, 40)
    write(tmp_path / "takes/a.f0.csv", pitches, seconds)
    write(tmp_path / "takes/b.f0.csv", pitches + 2, seconds * unevenness)
    [pattern] = melodyhmm.discover(tmp_path / "takes")
    assert [o.end - o.start > 0.8 * seconds.sum() for o in pattern.occurrences] == [True, True]


@pytest.mark.parametrize(
    ("track", "pace", "count"),
    [("audio/take", 1, 0), ("pitch/take", 1, 0), ("audio/other", 1, 1), ("pitch/take", 1.2, 1)],
)
def test_a_recording_is_not_paired_with_its_own_pitch_track(tmp_path, track, pace, count):
    pitches, seconds = leaping(1, 40)
    write_wav(tmp_path / "music/audio/take.wav", tone(pitches, seconds, before=0, after=0))
    write(tmp_path / f"music/{track}.f0.csv", pitches, pace * seconds)
    assert len(melodyhmm.discover(tmp_path / "music")) == count


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_music_on_one_pitch_has_no_pattern_and_no_warning(tmp_path):
    assert melodyhmm.discover(write(tmp_path / "drone.mid", [60] * 200, [0.25] * 200)) == []


def test_a_subject_under_other_voices_has_only_its_own_notes(tmp_path):
    pitches, seconds = part(9, 20)
    free = [part(seed, 20)[0].tolist() for seed in (10, 11)]
    upper = [*pitches + 12, *np.add(free[0], 12)]
    lower = [*np.subtract(free[1], 24), *pitches - 17]
    tracks = [note_events(list(map(int, voice)), [*seconds, *seconds], at) for at, voice in enumerate((upper, lower))]
    path = tmp_path / "fugue.mid"
    path.write_bytes(midi_bytes(*tracks))
    first, second = melodyhmm.discover(path)[0].occurrences
    assert (first.track, second.track, second.transposition) == (1, 2, -29)
    assert [note.pitch for note in second.notes] == (pitches - 17).tolist()


def test_every_format_and_training_on_the_labels(tmp_path, cli):
    a, b = (part(seed, 14) for seed in (12, 13))
    for take in range(2):
        write(
            tmp_path / f"takes/<{take}>.wav",
            *played(a, part(20 + take, 6), b, part(30 + take, 6), a, part(40 + take, 6), b)[:2],
        )
    words = "discover", f"collection={tmp_path / 'takes'}", "top=2", "longest=7"
    patterns = json.loads(cli(*words, "format=json")[1])["patterns"]
    assert [len(pattern["occurrences"]) for pattern in patterns] == [4, 4]
    assert cli(*words)[1].startswith("pattern 1: 4 times")
    assert len(cli(*words, "format=csv")[1].splitlines()) == 9
    page = cli(*words, "format=html")[1]
    assert (page.count("<audio"), page.count("The time line"), "<0>" in page) == (8, 4, False)
    assert cli(*words, "format=audacity", "output=labels/")[0] == 0
    classifier = melodyhmm.train(tmp_path / "takes", labels="labels", folds=0, model="vdhmm_strict")
    assert list(classifier.labels) == ["pattern 1", "pattern 2"]


def test_limits_are_refused_clearly(tmp_path, monkeypatch):
    path = write(tmp_path / "a.mid", *played(part(1))[:2])
    with pytest.raises(melodyhmm.InputError, match="shortest"):
        melodyhmm.discover(path, shortest=5, longest=2)
    monkeypatch.setattr(lines, "MOST_NOTES", 20)
    with pytest.raises(melodyhmm.InputError, match="28 notes are too many"):
        melodyhmm.discover(path)


def test_evaluating(tmp_path):
    *notes, spans = played(part(1), part(1), part(2), part(2), part(3))
    (tmp_path / "midi").mkdir()
    write(tmp_path / "midi/a[1].mid", *notes)
    rows = (f"{name},a[1].mid,{start},{end}\n" for name, (start, end) in zip("AABCC", spans, strict=True))
    (tmp_path / "patterns.csv").write_text("pattern,file,start,end\n" + "".join(rows))
    figures = melodyhmm.evaluate(tmp_path)
    assert figures["each"]["recall"] == {f"{tmp_path / 'midi/a[1].mid'}: {name}": name == "A" for name in "ABC"}
    assert 0 < figures["precision"] < 1


def test_phrases_of_a_real_performance(shared):
    assert melodyhmm.evaluate(shared / "sets/discovery-sancaras")["recall"] >= 0.75
