"""Render a search set whose queries are inner voices and bass lines, from which the reranker learns to trust them.

python -m scripts.render_voices_set FOLDER
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_wav
from melodyhmm.output.text import as_csv
from scripts.rendering import compose
from scripts.rendering.compose import Key, Played
from scripts.rendering.synthesise import DRUM_CHANNEL, SOUND_FONTS, Score
from scripts.rendering.tunes import write_midi

PIECES = 60
SECONDS = 20.0
FIRST_SEED = 1000  # clear of the seeds that the networks were trained on
_RANGES = ((60, 68), (53, 60), (40, 50))  # of the centres of alto, tenor and bass


def _steady_line(rng: Generator, key: Key, centre: float, beat: float) -> list[Played]:
    """A voice of a chorale: mostly by steps, and mostly one note a beat."""
    home = degree = key.degree_near(centre)
    notes, time = [], 0.0
    while time < SECONDS - 2 * beat:
        for beats in ((1,), (0.5, 0.5), (2,))[rng.choice(3, p=(0.7, 0.2, 0.1))]:
            step = rng.choice(5, p=(0.2, 0.55, 0.12, 0.09, 0.04))
            degree += int(step) * (1 if rng.random() < 0.5 - 0.12 * (degree - home) else -1)
            notes.append(Played(key.pitch(degree), time, time + beats * beat, int(rng.integers(70, 105))))
            time += beats * beat
    return notes


def _piece(rng: Generator) -> tuple[list[tuple[int, list[Played]]], list[Played]]:
    """Programs with their notes, of which the last is a voice that does not lead; and the drums."""
    key, beat, kind = Key.random(rng), 60 / rng.uniform(60, 120), rng.choice(3, p=(0.6, 0.2, 0.2))
    if kind == 2:  # a band and its bass
        tune = (int(rng.choice(compose.SUSTAINED)), compose.tune(rng, key, 70, beat, SECONDS))
        bass = (int(rng.choice(compose.BASSES)), compose.tune(rng, key, rng.uniform(33, 45), beat * 1.3, SECONDS))
        return [tune, compose.band(rng, key, beat, SECONDS)[0], bass], compose.drums(rng, beat, SECONDS)
    lower = [rng.uniform(*_RANGES[voice]) for voice in rng.permutation(3)]
    programs = rng.choice(compose.ORCHESTRA, 4) if kind == 0 else np.full(4, rng.choice(compose.KEYBOARDS))
    lines = [_steady_line(rng, key, centre, beat) for centre in (rng.uniform(68, 76), *lower)]
    return list(zip(programs.tolist(), lines, strict=True)), []


def _performed(rng: Generator, notes: list[Played], clock: NDArray) -> list[Played]:
    """``clock`` holds the played time of each written second."""
    times = np.interp([(note.start, note.end) for note in notes], np.arange(len(clock)), clock)
    times += rng.uniform(0, 0.05, (len(notes), 1))
    return [replace(note, start=start, end=end - 0.03) for note, (start, end) in zip(notes, times, strict=True)]


def main(folder: Path) -> None:
    truth: list[tuple] = [("query", "file", "start", "end", "kind")]
    for name in ("audio", "queries"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for number in range(PIECES):
        rng, score = np.random.default_rng(FIRST_SEED + number), Score()
        (parts, drums), tuning = _piece(rng), rng.uniform(-0.3, 0.3)
        pace = rng.normal(0, 0.15) + rng.normal(0, 0.06, round(SECONDS) + 1)
        clock = np.cumsum(2**pace)
        for channel, (program, written) in enumerate(parts):
            score.bend(channel, 0, tuning + rng.normal(0, 0.06))
            score.play(channel, program, played := _performed(rng, written, clock))
        score.play(DRUM_CHANNEL, 0, _performed(rng, drums, clock) if drums else [])
        samples = score.render(clock[-1] + 1, SAMPLE_RATE, SOUND_FONTS[number % 2], reverb=True)
        samples = samples / np.abs(samples).max() + rng.normal(0, 0.003, len(samples))
        (folder / "audio" / f"{number}.wav").write_bytes(encode_wav(samples * 0.9, SAMPLE_RATE))
        count = min(int(rng.integers(8, 17)), len(written))
        first = rng.integers(len(written) - count + 1)
        write_midi(folder / "queries" / f"q{number}.mid", written[first : first + count])
        span = (round(played[first].start, 3), round(played[first + count - 1].end, 3))
        truth.append((f"q{number}", f"{number}.wav", *span, "must"))
    (folder / "truth.csv").write_text(as_csv(truth))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
