"""The shipped transcriber, from Python."""

import itertools
import tracemalloc

import numpy as np
import pytest
import torch

import melodyhmm
from melodyhmm.evaluation.notes import note_scores
from melodyhmm.features.notes import decoding, transcriber
from melodyhmm.features.parts import InMemory
from melodyhmm.io.voices import Voice
from tests.notes.playing import NOTES, assert_heard, in_a_row, played, rows_of
from tests.sounds import RATE, midi_bytes, write_pitch_track, write_wav


def heard(samples, **settings):
    return melodyhmm.transcribe((samples, RATE), index=None, **settings)


def test_slurred_repeated_and_quarter_tone_notes_are_heard_with_their_fractions():
    notes = heard(played())
    assert_heard(rows_of(notes))
    assert all(0.5 < note.probability <= 1 for note in notes)
    assert notes.tunings == {"<samples>": pytest.approx(20, abs=5)}
    assert notes.to_dataframe().columns.tolist() == ["file", "start", "end", "pitch", "probability"]


@pytest.mark.parametrize("gain", [1e-3, 4])
def test_the_level_does_not_matter(gain):
    assert_heard(rows_of(heard(gain * played())))


def test_a_low_solo_instrument_has_notes_though_it_does_not_lead():
    notes = in_a_row(np.arange(40, 52, 0.74), seconds=0.5, gap=0.1)
    assert_heard(rows_of(heard(played(notes))), notes, semitones=0.2)


def test_a_wide_vibrato_is_one_note():
    notes = [(0.5, 2.5, 65), (2.5, 4.5, 69)]
    assert_heard(rows_of(heard(played(notes, lambda time: 0.7 * np.sin(11 * np.pi * time)))), notes, 0.06, 0.15)


def test_a_melody_is_heard_over_chords():
    tune = in_a_row([72, 74, 76, 76, 79, 77, 74, 72])
    chord = sum(played([(0.2, tune[-1, 1], pitch)]) for pitch in (48, 52, 55))
    rows = rows_of(heard(played(tune) + 0.2 * chord))
    assert note_scores(Voice(*tune.T), Voice(*rows.T)).starts > 0.85


@pytest.mark.parametrize("colour", ["silence", "white", "brown", "bursts"])
def test_silence_and_noise_have_no_notes_and_say_so(colour, caplog):
    noise = np.random.default_rng(0).standard_normal(20 * RATE)
    brown = np.convolve(noise, 0.98 ** np.arange(300), "same")
    bursts = noise * (np.arange(len(noise)) % RATE < RATE / 3)
    samples = {"silence": 0 * noise, "white": noise, "brown": brown / 5, "bursts": bursts}[colour]
    notes = heard(0.1 * samples)
    assert (notes, notes.tunings, notes.to_midi().instruments) == ([], {}, [])
    assert "no notes were heard in <samples>" in caplog.text


@pytest.mark.parametrize("count", [1, 200, 700, 1500])
def test_a_scrap_of_sound_is_no_error(count):
    assert all(0 <= note.start < note.end <= count / RATE + 1e-3 for note in heard(played()[RATE : RATE + count]))


def test_a_note_may_fill_the_whole_recording():
    assert_heard(rows_of(heard(played([(0, 3, 57)])[RATE : 2 * RATE])), [(0, 1, 57)])


@pytest.mark.parametrize(
    ("frontend", "pitches"),
    [("half_tone", [60, 62, 64, 64, 67, 60]), ("quarter_tone", [60, 62, 63.5, 64, 67, 60])],
)
@pytest.mark.parametrize("tuning", [-0.4, 0.0, 0.35])
def test_the_grid_is_laid_from_the_recordings_own_tuning(frontend, pitches, tuning):
    errors = [0, 0.02, 0.2 if frontend == "half_tone" else 0.1, -0.18, 0, 0]  # which cross 440 Hz's grid lines
    samples = played(in_a_row(np.add(pitches, errors) + tuning))
    assert [note.pitch for note in heard(samples, frontend=frontend)] == pitches


def test_finer_notes_keep_an_ornament():
    notes = [(0.5, 1.2, 67), (1.2, 1.26, 69), (1.26, 2, 67)]
    assert_heard(rows_of(heard(played(notes), fineness=1)), notes, semitones=0.4)
    assert np.diff(rows_of(heard(played(notes), fineness=0))[:, :2]).min() > 0.07


@pytest.mark.parametrize("tracker", ["lead", "autocorrelation"])
def test_another_tracker_serves_too(tracker):
    notes = in_a_row([60, 62, 62, 67], gap=0.1)
    assert_heard(rows_of(heard(played(notes), tracker=tracker)), notes, 0.05)


def test_a_pitch_track_has_notes_and_a_midi_file_is_skipped(tmp_path):
    curve = np.repeat([np.nan, 60.3, 64.3, np.nan, 64.3, np.nan], [25, 25, 25, 8, 25, 25])
    write_pitch_track(tmp_path / "take.f0.csv", curve)
    (tmp_path / "tune.mid").write_bytes(midi_bytes())
    notes = melodyhmm.transcribe(tmp_path)
    assert [note.pitch for note in notes] == [60.3, 64.3, 64.3]
    assert [problem.reason for problem in notes.skipped] == ["it holds written notes, and not a performance"]
    with pytest.raises(melodyhmm.InputError, match="written notes"):
        melodyhmm.transcribe(tmp_path / "tune.mid")


def test_recordings_of_one_name_in_two_folders_each_have_a_midi_track(tmp_path):
    for folder, pitch in (("monday", 60.0), ("tuesday", 67.0)):
        (tmp_path / folder).mkdir()
        write_pitch_track(tmp_path / folder / "take.f0.csv", np.repeat([np.nan, pitch, np.nan], 100))
    tracks = melodyhmm.transcribe(tmp_path).to_midi().instruments
    assert [[note.pitch for note in track.notes] for track in tracks] == [[60], [67]]


def test_an_open_collection_gives_the_same_and_takes_settings_for_one_call(tmp_path):
    write_wav(tmp_path / "a.wav", played())
    write_wav(tmp_path / "b.wav", played(in_a_row([70, 72])))
    with melodyhmm.Collection(tmp_path) as music:
        assert [note.pitch for note in music.transcribe(include="b.wav", frontend="half_tone")] == [70, 72]
        assert music.transcribe() == melodyhmm.transcribe(tmp_path)
        assert len(music.transcribe().to_midi().instruments) == 2


def test_the_windows_leave_no_seams(monkeypatch):
    notes = np.r_[NOTES, [(4.3, 14, 55)], np.add(NOTES, (14, 14, 0))]
    in_one_window = rows_of(heard(played(notes)))
    assert len(in_one_window) == len(notes)
    monkeypatch.setattr(transcriber, "_WINDOW_FRAMES", 52)
    assert_heard(rows_of(heard(played(notes))), in_one_window, seconds=0.005, semitones=0.01)


def test_the_cues_of_a_long_recording_are_never_all_in_memory():
    def peak_bytes(minutes):
        curve = np.resize(np.repeat(np.float32([60, 64, np.nan]), 100), minutes * 3000)
        performance = transcriber.Performance(InMemory({"pitch": curve}), 0.02, 60 * minutes)
        tracemalloc.start()
        assert len(transcriber.transcribe(performance).probabilities) == 20 * minutes
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    peak_bytes(1)  # which loads the network and the kernels
    assert (peak_bytes(22) - peak_bytes(2)) / (20 * 3000) < 60  # a frame's cues alone take 208 bytes


def test_the_decoder_finds_the_best_of_all_ways_to_cut_a_few_frames():
    """Each frame is a rest (0), the start of a note (1) or its continuation (2), and a note has two frames or more."""
    for seed in range(5):
        logits = 3 * torch.randn(8, decoding.LOGITS, generator=torch.Generator().manual_seed(seed))
        in_note, outside = 0.5 * logits[:, :2].log_softmax(1).T.numpy()
        onsets = decoding.onset_scores(logits[:, decoding.ONSET].sigmoid(), fineness=1).numpy()

        def score(path, in_note=in_note, outside=outside, onsets=onsets):
            return np.choose(path, (outside, in_note + onsets, in_note)).sum()

        texts = ["".join(path) for path in itertools.product("012", repeat=8)]
        allowed = [text for text in texts if "02" not in text and "1" not in text.replace("12", "")]
        # The frames may begin in the middle of a note.
        best = max((np.array(list(text), int) for text in allowed), key=score)
        answers = decoding.decode(logits, fineness=1)
        assert (2 * answers.in_note - answers.begins).tolist() == best.tolist()


@pytest.mark.parametrize(
    ("settings", "problem"),
    [({"fineness": 2}, "fineness"), ({"transcriber": 3}, "not a int"), ({"transcriber": "gone"}, "gone")],
)
def test_bad_settings_are_refused(settings, problem):
    with pytest.raises(melodyhmm.InputError, match=problem):
        heard(played(), **settings)


def test_note_scores_are_those_of_mir_eval():
    from mir_eval.transcription import precision_recall_f1_overlap

    rng = np.random.default_rng(0)
    true = in_a_row(rng.integers(60, 63, 200), seconds=0.09, gap=0.01)
    guessed = (true + rng.normal(0, (0.04, 0.04, 0.3), true.shape))[rng.random(200) < 0.9]
    guessed[:, 1] = np.maximum(guessed[:, 1], guessed[:, 0] + 0.01)
    guessed = guessed[guessed[:, 0].argsort()]
    arrays = [array for rows in (true, guessed) for array in (rows[:, :2], 440 * 2 ** ((rows[:, 2] - 69) / 12))]
    expected = [precision_recall_f1_overlap(*arrays, offset_ratio=ratio)[2] for ratio in (None, 0.2)]
    assert note_scores(Voice(*true.T), Voice(*guessed.T)) == pytest.approx(expected)
    assert 0.3 < expected[1] < expected[0] < 0.9


@pytest.mark.slow
def test_real_singing(shared):
    """The bounds guard against breakage, with room for new weights. The figures are in the benchmarks."""
    notes = melodyhmm.transcribe(shared / "sets/notes", include="take1*")
    scores = []
    for path in (shared / "sets/notes").glob("take1*.txt"):
        own = rows_of([note for note in notes if note.file.endswith(f"{path.stem}.opus")])
        scores.append(note_scores(Voice(*np.loadtxt(path).T), Voice(*own.T)))
    assert (np.mean(scores, 0) > (0.65, 0.55)).all()
