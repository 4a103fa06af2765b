"""Render a synthetic singer who recites with six figures, as recordings on which to practise marking.

python -m scripts.render_practice practice

The folder becomes a performer: ``train/`` and ``test/`` each have recordings, and a file of true labels for each.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_compressed
from scripts.rendering.compose import Played
from scripts.rendering.sing import sing

# Each figure's notes, as semitones from the reciting tone and seconds.
FIGURES = {
    "turn": ((0, 0.3), (2, 0.14), (0, 0.14), (-1, 0.14), (0, 0.4)),
    "mordent": ((4, 0.16), (2, 0.14), (4, 0.55)),
    "slide": ((-3, 0.2), (-1, 0.16), (0, 0.16), (4, 0.55)),
    "trill": ((2, 0.14), (4, 0.13), (2, 0.13), (4, 0.13), (2, 0.13), (4, 0.13), (2, 0.35)),
    "arch": ((0, 0.2), (4, 0.2), (7, 0.4), (4, 0.2), (0, 0.3)),
    "cadence": ((2, 0.25), (0, 0.25), (-1, 0.25), (-3, 0.25), (-5, 0.7)),
}
_RECITING_TONE = 60
_RECITING_STEPS = (0, 0, 0, 0, 2, -1, -3)
_PHRASES = 10  # in each recording
_TAKES = {"train": range(1, 5), "test": range(5, 7)}
_VELOCITY = 90
Labels = list[tuple[float, float, str]]


def _phrase(rng: Generator, time: float, key: int) -> tuple[list[Played], Labels]:
    """Compose a few figures from a time on, each after some recited syllables. The last is a cadence."""
    notes = []
    labels = []
    openings = rng.choice([name for name in FIGURES if name != "cadence"], rng.integers(2, 4), replace=False)
    for name in (*openings.tolist(), "cadence"):
        recited = [(rng.choice(_RECITING_STEPS), rng.uniform(0.16, 0.32)) for _ in range(rng.integers(2, 6))]
        pace = rng.uniform(0.8, 1.25)
        figure = [(step, pace * seconds * rng.uniform(0.85, 1.15)) for step, seconds in FIGURES[name]]
        for step, seconds in recited + figure:
            notes.append(Played(round(key + step), time, time + seconds, _VELOCITY))
            time += seconds
        labels.append((notes[-len(figure)].start, time, name))
        time += rng.uniform(0.05, 0.25)
    return notes, labels


def _write_take(path: Path, rng: Generator) -> None:
    """Write a recording, and its labels beside it. Each phrase is sung by itself, and so in a manner of its own."""
    key = _RECITING_TONE + int(rng.integers(-2, 3))
    pieces = []
    rows = []
    start = 0.0
    for _ in range(_PHRASES):
        notes, labels = _phrase(rng, 0.5, key)
        samples, _ = sing(rng, notes, round(notes[-1].end + 0.3, 1))
        pieces.append(0.8 * samples / np.abs(samples).max())
        rows += [f"{start + first:.3f}\t{start + last:.3f}\t{name}\n" for first, last, name in labels]
        start += len(samples) / SAMPLE_RATE
    path.write_bytes(encode_compressed(np.concatenate(pieces), SAMPLE_RATE))
    path.with_suffix(".txt").write_text("".join(rows))


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    for part, numbers in _TAKES.items():
        (folder / part).mkdir(parents=True)
        for number in numbers:
            _write_take(folder / part / f"take-{number}.mp3", rng)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
