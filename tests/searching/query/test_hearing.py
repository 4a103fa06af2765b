from difflib import SequenceMatcher

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve

import melodyhmm
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.io.audio import stream_audio
from melodyhmm.runtime.devices import CPU
from melodyhmm.searching.query.duet import duet_curves
from melodyhmm.searching.query.echo import without_echo
from melodyhmm.searching.query.hearing import hear
from tests.sounds import PITCHES, RATE, ROOT, midi_bytes, note_events, random_tune, tone

TALK = np.concatenate(list(stream_audio(ROOT / "tests/fixtures/sentence.ogg", RATE)))
HUM = tone(shift=-17, stretch=1.3, before=0.3, after=0.3)


def heard(samples):
    return hear(np.float32(samples), RealVoicesSalience(), CPU)[0]


@pytest.mark.parametrize("order", ["before", "after", "around"])
def test_talk_is_left_out(order):
    before = [] if order == "after" else TALK
    after = [] if order == "before" else TALK
    voice = heard(np.r_[before, HUM, after])
    assert voice.pitches == pytest.approx(np.subtract(PITCHES, 17), abs=0.3)
    assert voice.starts[0] == pytest.approx(len(before) / RATE + 0.3, abs=0.1)


def test_twelve_notes_a_second_with_a_knock_among_them():
    samples = 0.02 * tone(PITCHES + PITCHES[1:], [1 / 12] * 15)
    samples[round(1.6 * RATE) :][:40] = 1
    assert heard(samples).pitches == pytest.approx(PITCHES + PITCHES[1:], abs=0.4)


def test_bells_that_ring_on():
    time = np.arange(3 * RATE) / RATE
    samples = np.zeros(7 * RATE)
    for number, pitch in enumerate(PITCHES):
        partials = ((0.5, 0.3, 1.2), (1, 1, 0.5), (1.2, 0.5, 0.8), (2, 0.8, 0.4), (3, 0.4, 0.3), (4.2, 0.4, 0.9))
        hz = 440 * 2 ** ((pitch - 69) / 12)
        bell = sum(
            gain * np.sin(2 * np.pi * ratio * hz * time) * np.exp(-time / ring) for ratio, gain, ring in partials
        )
        samples[(number + 1) * RATE // 2 :][: len(bell)] += 0.1 * bell * np.minimum(1, 3 - time)
    voice = heard(samples)
    assert np.diff(voice.pitches) == pytest.approx(np.diff(PITCHES), abs=0.5)
    assert voice.starts == pytest.approx(np.arange(1, 9) / 2, abs=0.06)


def first_hit(samples, tmp_path):
    (tmp_path / "tune.mid").write_bytes(midi_bytes(note_events(*LONG_TUNE)))
    return melodyhmm.search((samples, RATE), tmp_path, top=1)[0]


LONG_TUNE = [67, 72, 71, 69, 76, 74, 72, 69, 65, 67, 71, 74, 67, 64], [0.45, 0.7, 0.25, 0.45, 0.45, 0.25, 0.25] * 2


@pytest.mark.parametrize("repeats", [1, 5])
def test_an_echo_is_taken_out(repeats):
    dry = tone(*LONG_TUNE) + np.random.default_rng(0).normal(0, 0.003, len(tone(*LONG_TUNE)))
    dry = np.pad(dry, (0, 2 * RATE))
    wet = sum(0.7**n * np.roll(dry, 4321 * n) for n in range(repeats + 1))
    assert np.std(without_echo(wet, RATE) - dry) < 0.4 * np.std(wet - dry)
    assert without_echo(dry, RATE) is None


@pytest.mark.parametrize("dropped", [slice(7, None), slice(4, 7), slice(0, 4)])
def test_a_singer_who_changes_octave(tmp_path, dropped):
    pitches = np.array(LONG_TUNE[0])
    pitches[dropped] -= 12 if dropped.start != 4 else -12
    hit = first_hit(tone(pitches, LONG_TUNE[1]), tmp_path)
    assert (hit.match, len(hit.notes)) == (True, 14)


def test_bells_with_a_strong_minor_third_are_heard_at_their_strike_notes():
    time = np.arange(15 * RATE) / RATE
    starts = 2 * np.cumsum([0.25, *LONG_TUNE[1]])
    partials = ((0.5, 0.4, 1.8), (1, 0.7, 1.2), (1.2, 0.6, 1), (1.5, 0.3, 0.8), (2, 1, 0.8), (3, 0.4, 0.4))
    samples = sum(
        (time > start)
        * gain
        * np.exp((start - time) / decay)
        * np.sin(2765 * 2 ** ((pitch - 69) / 12) * ratio * (time - start))
        for pitch, start in zip(LONG_TUNE[0], starts, strict=False)
        for ratio, gain, decay in partials
    )
    voice = heard(samples / 10)
    struck = np.array(LONG_TUNE[0])[starts.searchsorted(voice.starts + 0.1) - 1]
    assert len(struck) >= 12 and voice.pitches == pytest.approx(struck, abs=0.4)


def hearings_of(samples, **passage):
    return hear(np.float32(samples), RealVoicesSalience(), CPU, **passage)


def without_repeated(pitches):
    return [pitch for pitch, before in zip(pitches, [None, *pitches], strict=False) if pitch != before]


def share_heard(voice, pitches):
    """The likeness of the heard and the true pitches, from 0 to 1, which falls with each wrong, added or lost note."""
    return SequenceMatcher(None, np.round(voice.pitches).tolist(), without_repeated(pitches), autojunk=False).ratio()


def hummed(pitches, seconds, rng):
    """A voice with glides and a vibrato of its own."""
    held = np.repeat(pitches, np.round(np.multiply(seconds, RATE)).astype(int))
    time = np.arange(len(held)) / RATE
    curve = uniform_filter1d(held.astype(float), 600) + 0.2 * np.sin(2 * np.pi * rng.uniform(5, 6) * time)
    phase = 2 * np.pi * np.cumsum(440 * 2 ** ((curve - 69) / 12)) / RATE
    return np.pad(0.1 * sum(np.sin(partial * phase) / partial**1.5 for partial in range(1, 7)), RATE // 2)


@pytest.mark.parametrize("intervals", [(-4, -3), (3, 4), (-9, -8)])
def test_a_hum_is_heard_beside_a_harmony(intervals):
    shares = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        pitches, seconds = random_tune(rng, 14)
        harmony = [pitch + intervals[pitch % 2] for pitch in pitches]
        samples = hummed(pitches, seconds, rng) + 0.8 * hummed(harmony, seconds, rng)
        shares.append(max(share_heard(voice, pitches) for voice in hearings_of(samples)))
    assert np.mean(shares) > 0.85


def test_a_lone_hum_is_not_heard_as_two_voices():
    rng = np.random.default_rng(0)
    features = RealVoicesSalience().run([np.float32(hummed(*random_tune(rng, 14), rng))], CPU)
    assert duet_curves(features, np.ones(len(features["pitch"]), bool)) == []


def flute_in_a_hall(pitches, rng, note_seconds=0.2):
    """Nearly pure notes, the low ones softer, that die away by 60 dB in a second and a half."""
    time = np.arange(round(note_seconds * RATE)) / RATE
    envelope = np.minimum(1, np.minimum(time, time[::-1]) / 0.02)
    notes = []
    for pitch in pitches:
        phase = 2 * np.pi * 440 * 2 ** ((pitch - 69) / 12) * time
        wave = np.sin(phase) + 0.4 * np.sin(2 * phase) + 0.15 * np.sin(3 * phase)
        notes.append(0.1 * 2 ** ((pitch - 84) / 24) * envelope * wave)
    delays = np.arange(RATE) / RATE
    hall = rng.normal(size=RATE) * 10 ** (-2 * delays) * (delays > 0.015)
    hall *= 0.6 / np.linalg.norm(hall)
    hall[0] = 1
    return fftconvolve(np.concatenate(notes), hall)


def test_a_flute_keeps_its_leaps_to_single_notes():
    shares = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        pitches = 82 + rng.permutation(7)[np.arange(14) % 7]
        pitches[2::4] -= rng.integers(13, 20, 3)
        shares.append(share_heard(heard(flute_in_a_hall(pitches, rng)), pitches.tolist()))
    assert np.mean(shares) > 0.92


@pytest.mark.parametrize("seed", range(4))
def test_a_passage_does_not_start_with_the_note_before_it(seed):
    pitches = [79, 83, 88, 76, 78, 81, 79, 84, 83]
    samples = flute_in_a_hall(pitches, np.random.default_rng(seed))
    cut = round(0.58 * RATE)
    for voice in (heard(samples[cut:]), hearings_of(samples, wanted=slice(cut, None))[0]):
        assert voice.pitches[:3] == pytest.approx(pitches[3:6], abs=0.4)
