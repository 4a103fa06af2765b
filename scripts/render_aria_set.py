"""Render a set like the query-by-melody paper's: each tune sung four times, with rubato, over an orchestra.

    python -m scripts.render_aria_set FOLDER

The queries are the first 5, 15 and 25 seconds of each tune, in the sung key: ``queries-5`` and so on.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_wav
from melodyhmm.output.text import as_csv
from scripts.rendering import compose
from scripts.rendering.compose import Key, Played
from scripts.rendering.sing import sing
from scripts.rendering.synthesise import Score
from scripts.rendering.tunes import write_midi

TUNES, TAKES, SECONDS = 20, 4, 30
QUERY_SECONDS = (5, 15, 25)
FIRST_SEED = 2000  # clear of the seeds that the networks were trained on


def _timed(notes: list[Played], clock: NDArray) -> list[Played]:
    """``clock`` holds the played time of each written second."""
    times = np.interp([(note.start, note.end) for note in notes], np.arange(len(clock)), clock)
    return [replace(note, start=start, end=end) for note, (start, end) in zip(notes, times, strict=True)]


def _take(rng: Generator, tune: list[Played], orchestra: list[list[Played]]) -> NDArray:
    """The singer is from 9 dB under the orchestra to level with it."""
    pace = rng.normal(0, 0.2) + np.convolve(rng.normal(0, 0.6, SECONDS + 4), np.ones(4) / 4, "valid")
    clock, score = np.cumsum(2**pace), Score()
    voice = sing(rng, _timed(tune, clock), clock[-1] + 1)[0]
    for channel, notes in enumerate(orchestra):
        score.play(channel, int(rng.choice(compose.ORCHESTRA)), _timed(notes, clock))
    rest = score.render(len(voice) / SAMPLE_RATE, SAMPLE_RATE, reverb=True)
    mix = voice / voice.std() * 10 ** (rng.uniform(-9, 0) / 20) + rest / rest.std()
    return 0.9 * mix / np.abs(mix).max()


def main(folder: Path) -> None:
    truth = [("query", "file")]
    for name in ("audio", *(f"queries-{seconds}" for seconds in QUERY_SECONDS)):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for number in range(TUNES):
        rng = np.random.default_rng(FIRST_SEED + number)
        torch.manual_seed(FIRST_SEED + number)
        key, beat = Key.random(rng), rng.uniform(0.9, 1.3)
        tune = compose.tune(rng, key, rng.uniform(57, 64), beat, SECONDS, rests=0.04)
        orchestra = [notes for _, notes in compose.band(rng, key, beat, SECONDS)]
        for seconds in QUERY_SECONDS:
            opening = [note for note in tune if note.start < tune[0].start + seconds]
            write_midi(folder / f"queries-{seconds}" / f"q{number}.mid", opening)
        for take in range(TAKES):
            (folder / "audio" / f"{number}-{take}.wav").write_bytes(
                encode_wav(_take(rng, tune, orchestra), SAMPLE_RATE)
            )
            truth.append((f"q{number}", f"{number}-{take}.wav"))
    (folder / "truth.csv").write_text(as_csv(truth))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
