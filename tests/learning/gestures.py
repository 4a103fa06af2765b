"""Gestures that are no notes, as pitch curves with a value every 10 ms."""

import numpy as np

from tests.sounds import write_pitch_track

GESTURES = {
    "held": lambda times: 0 * times,
    "slide": lambda times: 5 * times / times[-1] - 2.5,
    "vibrato <b>": lambda times: 0.8 * np.sin(2 * np.pi * 5.5 * times),
}


def gesture(name, rng):
    return rng.uniform(60, 66) + GESTURES[name](np.arange(rng.integers(80, 120)) / 100)


def performance(seed, count):
    """A curve and its labels: gestures between quick notes and rests."""
    rng, pieces, labels = np.random.default_rng(seed), [], []
    for name in np.resize(list(GESTURES), count)[rng.permutation(count)].tolist():
        pieces += [np.repeat(63 + np.cumsum(rng.choice([-2, 2], rng.integers(2, 6))), 14), np.full(10, np.nan)]
        start = sum(map(len, pieces)) / 100
        pieces += [gesture(name, rng), np.full(12, np.nan)]
        labels.append((start, start + len(pieces[-2]) / 100, name))
    return np.concatenate(pieces), labels


def write_performance(folder, seed, count):
    curve, labels = performance(seed, count)
    path = write_pitch_track(folder / f"take{seed}.f0.csv", curve)
    (folder / f"take{seed}.txt").write_text("".join(f"{start}\t{end}\t{name}\n" for start, end, name in labels))
    return path, labels
