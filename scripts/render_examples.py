"""Render everything in ``examples/``.

python -m scripts.render_examples examples
"""

import sys
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_compressed
from scripts.rendering.compose import Played
from scripts.rendering.sing import sing
from scripts.rendering.synthesise import Score
from scripts.rendering.tunes import TUNES, perform, write_midi

RATE = 22_050
PROGRAMS = {"piano": 0, "guitar": 24, "violin": 40, "cello": 42, "oboe": 68, "clarinet": 71, "flute": 73}
# tune, lead, accompaniment, semitones, beats a minute
RECORDINGS = (
    ("ode_to_joy", "flute", None, 14, 126),
    ("ode_to_joy", "cello", "piano", -5, 104),
    ("amazing_grace", "violin", "guitar", 2, 92),
    ("scarborough_fair", "oboe", None, 7, 132),
    ("frere_jacques", "clarinet", "piano", -7, 120),
)
ORNAMENTS = {
    "turn": "C5:1 D5:.5 C5:.5 B4:.5 C5:1.5",
    "slide": "A4:.5 B4:.5 C5:.5 E5:2",
    "mordent": "E5:.5 D5:.5 E5:1 A4:2",
}


def _chords(tune: list[Played], shift: int) -> list[Played]:
    """Under every other note, the triad on C, G or F that holds it."""
    chords = []
    for note, following in zip(tune[::2], [*tune[2::2], None], strict=True):
        triads = [(root, root + 4, root + 7) for root in (48, 43, 41)]
        triad = next(triad for triad in triads if (note.pitch - shift) % 12 in [pitch % 12 for pitch in triad])
        end = following.start if following else tune[-1].end
        chords += [Played(pitch + shift, note.start, end, 62) for pitch in triad]
    return chords


def _save(path: Path, samples: NDArray, rate: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(encode_compressed(0.8 * samples / np.abs(samples).max(), rate))


def _play(path: Path, *parts: tuple[str, list[Played]]) -> None:
    score = Score()
    for channel, (instrument, notes) in enumerate(parts):
        score.play(channel, PROGRAMS[instrument], notes)
    _save(path, score.render(parts[0][1][-1].end + 0.5, RATE, reverb=True), RATE)


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    for tune, lead, band, shift, bpm in RECORDINGS:
        notes = perform(TUNES[tune], rng, bpm, shift)
        name = f"{tune}_{lead}{f'_and_{band}' if band else ''}.mp3"
        _play(folder / "music" / name, (lead, notes), *([(band, _chords(notes, shift))] if band else []))
    for ornament, text in ORNAMENTS.items():
        for number, instrument in enumerate(("flute", "violin", "clarinet", "oboe", "cello")):
            notes = perform(
                text, rng, rng.uniform(110, 190), int(rng.integers(-7, 4)) - 12 * (instrument == "cello"), start=0.1
            )
            place = (
                Path("clips", ornament, f"{instrument}.mp3")
                if number < 4
                else Path("new_clips", f"{ornament}_{instrument}.mp3")
            )
            _play(folder / place, (instrument, notes))
    hummed = perform(" ".join(TUNES["amazing_grace"].split()[:9]), rng, 110, -17)
    _save(folder / "hum.mp3", sing(rng, hummed, round(hummed[-1].end + 0.5, 1))[0], SAMPLE_RATE)
    write_midi(folder / "ode_to_joy.mid", perform(" ".join(TUNES["ode_to_joy"].split()[:12]), rng, 120, start=0))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
