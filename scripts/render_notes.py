"""Render takes whose notes are known, and keep their cues, on which to train the transcriber.

    python -m scripts.render_notes SOUND FOLDER [--batches 16]

SOUND is the folder of ``scripts.fetch_sound``. A batch has about 45 minutes: singers, instruments, plain tones and
noise, alone or with a band, in rooms. It needs FluidSynth, Festival and the ``train`` extra.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.features.bands import FRAME_SECONDS, SAMPLE_RATE
from melodyhmm.features.notes import cues
from melodyhmm.features.parts import InMemory
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from scripts.rendering.compose import Played
from scripts.rendering.mixing import room_and_microphone
from scripts.rendering.recorded import backing
from scripts.rendering.scenes import Recipe, render_batch
from scripts.rendering.sing import CONTROL_RATE, wander
from scripts.rendering.soloists import Solo, melody, plain_tone, singer
from scripts.rendering.syllables import talkers

SECONDS = 12.0  # of a take
_SAMPLES = round(SECONDS * SAMPLE_RATE)
_FFT_SIZE = 204_800  # with room for the reverberation
_SINGERS, _TONES, _NOISES = 120, 22, 6  # in a batch, beside its 50 instruments, each of which is heard twice
_VOICE_SHARES = (0.68, 0.05, 0.27)  # of the singers: Festival's voices, their hums, and recorded voices
_ACCOMPANIED_SHARE = 0.25  # of the singers
_ATTACK_SECONDS = 0.012  # by which a sampled instrument sounds late


def takes(rng: Generator, seed: int, sound: Path) -> Iterator[Solo]:
    """Yield the takes of one batch, as they were recorded."""
    scenes = render_batch(seed, Recipe(None, SECONDS, free=True, instrumental=True))
    bands = scenes["band"].astype(np.float32)
    for lead, band, rows in zip(scenes["lead"].astype(np.float32), bands, scenes["performed"], strict=True):
        rows = rows[~np.isnan(rows[:, 0])]
        notes = [Played(pitch, start + _ATTACK_SECONDS, end + _ATTACK_SECONDS) for _, pitch, start, end in rows]
        yield Solo(_recorded(rng, lead), notes)
        yield Solo(_recorded(rng, lead, band), notes)

    for _ in range(_SINGERS):
        voices = talkers(sound)[rng.choice(3, p=_VOICE_SHARES)]
        tune = melody(rng, rng.uniform(47, 73), SECONDS, quarter_tones=rng.random() < 0.15)
        samples, notes = singer(rng, voices[rng.integers(len(voices))], tune, SECONDS)
        band = None
        if rng.random() < _ACCOMPANIED_SHARE:
            band = backing(rng, sound, SECONDS) if rng.random() < 0.6 else bands[rng.integers(len(bands))]
        yield Solo(_recorded(rng, samples, band), notes)

    for _ in range(_TONES):
        tune = melody(rng, rng.uniform(45, 90), SECONDS, quarter_tones=rng.random() < 0.5)
        samples, notes = plain_tone(rng, tune, SECONDS)
        yield Solo(samples / 10 if rng.random() < 0.4 else _recorded(rng, samples), notes)

    for _ in range(_NOISES):
        gusts = np.exp(rng.choice((0, 0.5, 2)) * wander(rng, round(SECONDS * CONTROL_RATE), 2 ** rng.uniform(-4, 0)))
        yield Solo(_recorded(rng, _noise(rng) * gusts.repeat(SAMPLE_RATE // CONTROL_RATE)), [])


def _noise(rng: Generator) -> NDArray:
    """Make noise at unit level, of any colour from white to brown."""
    hz = np.fft.rfftfreq(_SAMPLES, 1 / SAMPLE_RATE)
    samples = np.fft.irfft(np.fft.rfft(rng.standard_normal(_SAMPLES)) * (hz + 30) ** -rng.uniform(0, 1.1))
    return samples / samples.std()


def _recorded(rng: Generator, lead: NDArray, band: NDArray | None = None) -> NDArray:
    """Record a soloist, and perhaps a band, in a room with some noise and through any microphone."""
    spectrum = _in_a_room(rng, lead)
    if band is not None:
        spectrum += _in_a_room(rng, band) * 10 ** (rng.uniform(-14, 2) / 20)
    spectrum += _in_a_room(rng, _noise(rng)) * 10 ** (rng.uniform(-65, -15) / 20)
    if rng.random() < 0.35:
        spectrum[int(len(spectrum) * rng.uniform(0.4, 0.85)) :] = 0  # telephones and low bit rates
    samples = torch.fft.irfft(spectrum)[:_SAMPLES].numpy()
    return samples / samples.std() * 10 ** rng.uniform(-2.3, -0.8)


def _in_a_room(rng: Generator, samples: NDArray) -> torch.Tensor:
    """Return the spectrum of the samples after a room and a microphone, with a norm of 1."""
    response = room_and_microphone(rng, _FFT_SIZE, reverberant=rng.random() < 0.5)
    spectrum = torch.fft.rfft(torch.as_tensor(samples, dtype=torch.float32), _FFT_SIZE) * response
    return spectrum / (torch.view_as_real(spectrum).norm() + 1e-9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sound", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--batches", type=int, default=16)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    tracker = RealVoicesSalience()
    frames = round(SECONDS / FRAME_SECONDS)
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.batches):
        tables, notes = [], []
        for number, take in enumerate(takes(np.random.default_rng([seed, 1]), seed, arguments.sound)):
            samples = take.samples.astype(np.float32)
            table = cues.tracked_cues(InMemory(tracker.run([samples])), FRAME_SECONDS, 0, frames)
            table[:, cues.SPECTRUM] = cues.mel_spectrum(samples, frames)
            tables.append(table)
            notes += [(number, note.start, note.end, note.pitch) for note in take.notes]
        np.savez(arguments.folder / f"{seed:03}.npz", cues=np.array(tables), notes=np.array(notes))


if __name__ == "__main__":
    main()
