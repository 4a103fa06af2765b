"""Render short scenes, each a leading voice and a band on separate stems, to train the lead network.

python -m scripts.render_scenes FOLDER [--batches 36]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.frontend.bands import BANDS, BANDS_PER_SEMITONE, FRAME_SECONDS, LOWEST_PITCH, SAMPLE_RATE
from scripts.rendering import compose
from scripts.rendering.sing import CONTROL_RATE, sing
from scripts.rendering.synthesise import DRUM_CHANNEL, SOUND_FONTS, Score

SECONDS = 6.0
SCENES_PER_BATCH = 100
FRAME_TIMES = np.arange(round(SECONDS / FRAME_SECONDS)) * FRAME_SECONDS
_SOUNDING = SECONDS - 0.1
_ATTACK_SECONDS = 0.015


def _frames_of(note: compose.Played) -> NDArray:
    return (note.start + _ATTACK_SECONDS <= FRAME_TIMES) & (note.end + _ATTACK_SECONDS > FRAME_TIMES)


def _play_lead(rng: Generator, score: Score, notes: list[compose.Played], offset: float, tuning: float) -> NDArray:
    """Add an instrument's lead to ``score``, and return its pitch in each frame."""
    sustained = rng.random() < 0.72
    hold = rng.choice((1.0, 1.0, 0.92, 0.75))
    notes = [replace(note, end=note.start + hold * (note.end - note.start)) for note in notes]
    score.play(0, int(rng.choice(compose.SUSTAINED if sustained else compose.STRUCK)), notes, offset)
    depth = rng.uniform(0, 0.45) * (sustained and rng.random() < 0.6)
    bend = tuning + depth * np.sin(2 * np.pi * rng.uniform(4.5, 7) * FRAME_TIMES)
    pitch, spread = np.full(len(FRAME_TIMES), np.nan), rng.choice((0, 0.05, 0.12))
    for note in notes:
        pitch[_frames_of(note)] = note.pitch
        bend[_frames_of(note)] += rng.normal(0, spread)
    for time, semitones in zip(FRAME_TIMES, bend, strict=True):
        score.bend(0, offset + max(0, time - FRAME_SECONDS / 2), semitones)
    return pitch + bend


def render_batch(seed: int) -> dict[str, NDArray]:
    """Stems ``lead`` and ``band`` ``[scenes, samples]``, the lead's ``pitch`` and the band's piano ``roll``."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    lead_score, band_score = Score(), Score()
    voices = np.zeros((SCENES_PER_BATCH, round(SECONDS * SAMPLE_RATE)), np.float32)
    pitch = np.zeros((SCENES_PER_BATCH, len(FRAME_TIMES)), np.float32)
    roll = np.zeros((*pitch.shape, BANDS), bool)
    sung = rng.random(SCENES_PER_BATCH) < 0.48
    for scene in range(SCENES_PER_BATCH):
        key, beat, offset = compose.Key.random(rng), 60 / rng.uniform(60, 150), scene * SECONDS
        tuning = rng.uniform(-0.5, 0.5)
        chorale = not sung[scene] and rng.random() < 0.25
        centre = rng.uniform(46, 73) if sung[scene] else rng.uniform(62, 78) if chorale else rng.triangular(36, 72, 98)
        notes = compose.tune(rng, key, centre, beat * (2 if chorale else 1), _SOUNDING) or [compose.Played(60, 0, 1)]
        parts = compose.lower_voices(rng, key, notes) if chorale else compose.band(rng, key, beat, _SOUNDING)
        if sung[scene]:
            voices[scene], contour = sing(rng, notes, SECONDS)
            pitch[scene] = contour[:: round(CONTROL_RATE * FRAME_SECONDS)]
            if rng.random() < 0.6:
                counter = compose.tune(rng, key, rng.uniform(60, 86), beat * rng.choice((1, 2, 4)), _SOUNDING, 0.2)
                parts.append((int(rng.choice(compose.SUSTAINED + compose.STRUCK * 2)), counter))
        else:
            pitch[scene] = _play_lead(rng, lead_score, notes, offset, tuning)
        for channel, (program, played) in enumerate(parts):
            band_score.play(channel, program, played, offset)
            band_score.bend(channel, offset, tuning)
            for note in played:
                row = round((note.pitch + tuning - LOWEST_PITCH) * BANDS_PER_SEMITONE)
                if 0 <= row < BANDS:
                    roll[scene, _frames_of(note), row] = True
        if not chorale and rng.random() < 0.65:
            band_score.play(DRUM_CHANNEL, 0, compose.drums(rng, beat, _SOUNDING), offset)
        for score in (lead_score, band_score):
            score.silence(offset + SECONDS - 0.01)
    font, total = SOUND_FONTS[seed % len(SOUND_FONTS)], SCENES_PER_BATCH * SECONDS
    lead = voices + lead_score.render(total, SAMPLE_RATE, font).reshape(voices.shape) * ~sung[:, None]
    band = band_score.render(total, SAMPLE_RATE, font).reshape(voices.shape)
    audible = lead.std(1) > 1e-4  # a sound font has no samples for an instrument far outside its range
    stems = {"lead": _unit_level(lead), "band": _unit_level(band), "pitch": pitch, "roll": roll, "sung": sung}
    return {name: values[audible] for name, values in stems.items()}


def _unit_level(stems: NDArray) -> NDArray:
    return (stems / (stems.std(1, keepdims=True) + 1e-6)).astype(np.float16)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--batches", type=int, default=36)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.batches):
        np.savez(arguments.folder / f"{seed:03}.npz", allow_pickle=False, **render_batch(seed))


if __name__ == "__main__":
    main()
