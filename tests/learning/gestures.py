"""Gestures that are no notes, as pitch curves with a value every 10 ms."""

from itertools import pairwise

import numpy as np

from tests.sounds import RATE, write_pitch_track

GESTURES = {
    "held": lambda times: 0 * times,
    "slide": lambda times: 5 * times / times[-1] - 2.5,
    "vibrato <b>": lambda times: 0.8 * np.sin(2 * np.pi * 5.5 * times),
}
# The lowest and the highest mean pitch of a gesture.
ANY_REGISTER = (60, 66)
ONE_REGISTER = (62.5, 63.5)


def gesture(name, rng, gestures=GESTURES, register=ANY_REGISTER):
    return rng.uniform(*register) + gestures[name](np.arange(rng.integers(80, 120)) / 100)


def performance(seed, count, gestures=GESTURES, register=ANY_REGISTER):
    """A curve and its labels: gestures between quick notes and rests."""
    rng, pieces, labels = np.random.default_rng(seed), [], []
    for name in np.resize(list(gestures), count)[rng.permutation(count)].tolist():
        pieces += [np.repeat(63 + np.cumsum(rng.choice([-2, 2], rng.integers(2, 6))), 14), np.full(10, np.nan)]
        start = sum(map(len, pieces)) / 100
        pieces += [gesture(name, rng, gestures, register), np.full(12, np.nan)]
        labels.append((start, start + len(pieces[-2]) / 100, name))
    return np.concatenate(pieces), labels


def sung(curve):
    """Give the samples of a voice with four harmonics that follows a curve."""
    pitches = np.repeat(curve, RATE // 100)
    phases = 2 * np.pi * np.nancumsum(440 * 2 ** ((pitches - 69) / 12)) / RATE
    harmonics = sum(np.sin(number * phases) / number for number in range(1, 5))
    return (0.2 * harmonics * np.isfinite(pitches)).astype(np.float32)


def write_performance(folder, seed, count, register=ANY_REGISTER):
    curve, labels = performance(seed, count, register=register)
    path = write_pitch_track(folder / f"take{seed}.f0.csv", curve)
    write_labels(folder / f"take{seed}.txt", labels)
    return path, labels


def write_labels(path, labels):
    path.write_text("".join(f"{start}\t{end}\t{name}\n" for start, end, name in labels))


def assert_labelled(segments, labels):
    assert [segment.label for segment in segments] == [name for _, _, name in labels]
    np.testing.assert_allclose([(s.start, s.end) for s in segments], [row[:2] for row in labels], atol=0.2)
    assert all(before.end <= after.start for before, after in pairwise(segments))
