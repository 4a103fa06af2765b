"""How near a hit's notes come to what was played, on rendered solos. It needs FluidSynth.

python -m benchmarks.measuring
"""

from typing import Any

import numpy as np

import melodyhmm
from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.melody import Melody, Note
from scripts.rendering.compose import Played
from scripts.rendering.synthesise import Score

INSTRUMENTS = {"piano": 0, "guitar": 24, "violin": 40, "cello": 42, "trumpet": 56, "sax": 65, "oboe": 68}
INSTRUMENTS |= {"clarinet": 71, "flute": 73, "square wave": 80}
_TUNES, _NOTES = 5, 14


def errors(program: int, seed: int) -> Any:
    """``[notes, 3]``: in cents, and in seconds at the start and the end. Each note is out of tune and out of time."""
    rng, score = np.random.default_rng(seed), Score()
    pitches = (55 if program == 42 else 67) + np.abs(
        np.cumsum(rng.choice((-4, -3, -2, -1, 1, 2, 3, 5), _NOTES)) % 24 - 12
    )
    pitches += np.r_[False, np.diff(pitches) == 0] * 2
    written, off = rng.choice((0.25, 0.5, 0.5, 0.75), _NOTES), rng.uniform(-0.3, 0.3, _NOTES)
    times = 0.5 + np.cumsum(np.r_[0, written * np.exp(rng.normal(0, 0.1, _NOTES))])
    for at, pitch in enumerate(pitches.tolist()):
        score.bend(at % 8, times[at] - 0.01, off[at])
        score.play(at % 8, program, [Played(pitch, times[at], times[at + 1])])
    samples = score.render(times[-1] + 1, SAMPLE_RATE)
    query = Melody("tune", tuple(Note((float(p),), s) for p, s in zip(pitches, written.tolist(), strict=True)))
    notes = melodyhmm.search(query, (samples / np.abs(samples).max(), SAMPLE_RATE), 1, index=None, workers=1)[0].notes
    if len(notes) != _NOTES:
        return np.full((_NOTES, 3), np.inf)
    found = np.array([(note.played or np.inf, note.start, note.end) for note in notes])
    return (found - np.column_stack((pitches + off, times[:-1], times[1:]))) * (100, 1, 1)


def main() -> None:
    rows = {
        name: np.concatenate([errors(program, seed) for seed in range(_TUNES)]) for name, program in INSTRUMENTS.items()
    }
    print("| | Within 10 cents | Starts within 30 ms | Ends | All three | Median errors |")
    for name, table in (rows | {"All": np.concatenate(list(rows.values()))}).items():
        near = np.abs(table) <= (10, 0.03, 0.03)
        shares = " | ".join(f"{share:.2f}" for share in (*near.mean(0), near.all(1).mean()))
        print(f"| {name} | {shares} | {np.median(table, 0).round(3).tolist()} |")


if __name__ == "__main__":
    main()
