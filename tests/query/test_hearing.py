import numpy as np
import pytest

from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.io.audio import stream_audio
from melodyhmm.query.hearing import hear
from melodyhmm.runtime.devices import CPU
from tests.sounds import PITCHES, RATE, ROOT, tone

TALK = np.concatenate(list(stream_audio(ROOT / "tests/fixtures/sentence.ogg", RATE)))
HUM = tone(shift=-17, stretch=1.3, before=0.3, after=0.3)


def heard(samples):
    return hear(np.float32(samples), RealVoicesSalience(), CPU)[0]


@pytest.mark.parametrize("order", ["before", "after", "around"])
def test_talk_is_left_out(order):
    before, after = TALK[: len(TALK) * (order != "after")], TALK[: len(TALK) * (order != "before")]
    voice = heard(np.r_[before, HUM, after])
    assert voice.pitches == pytest.approx(np.subtract(PITCHES, 17), abs=0.3)
    assert voice.starts[0] == pytest.approx(len(before) / RATE + 0.3, abs=0.1)


def test_twelve_notes_a_second_with_a_knock_among_them():
    samples = 0.02 * tone(PITCHES + PITCHES[1:], [1 / 12] * 15)
    samples[round(1.6 * RATE) :][:40] = 1
    assert heard(samples).pitches == pytest.approx(PITCHES + PITCHES[1:], abs=0.4)


def test_bells_that_ring_on():
    time, samples = np.arange(3 * RATE) / RATE, np.zeros(7 * RATE)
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
