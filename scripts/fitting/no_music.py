"""Make recordings that hold no melody at all: silence, noise, drones and speech. Every hit in them is false."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_wav
from scripts.rendering.recorded import samples_of

_SECONDS = 40  # of each recording, which leaves room for a long query
_SAMPLES = _SECONDS * SAMPLE_RATE
_NOISE_SLOPES = {"white": 0.0, "pink": 0.5, "brown": 1.0}  # the amplitude falls as the frequency to this power
_DRONES = {"hum": (35,), "fifth": (48, 55), "cluster": (57, 59, 60, 64)}  # MIDI numbers
_HARMONICS = 8


def write_no_music(sound: Path, folder: Path) -> list[Path]:
    """Write the recordings into ``folder``, and list them. The speech is from ``scripts.fetch_sound``'s ``sound``."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, samples in _sounds(sound, np.random.default_rng(0)):
        path = folder / f"{name}.wav"
        peak = np.abs(samples).max() or 1.0
        path.write_bytes(encode_wav(0.5 * samples / peak, SAMPLE_RATE))
        paths.append(path)
    return paths


def _sounds(sound: Path, rng: Generator) -> Iterator[tuple[str, NDArray]]:
    """Yield the name and the samples of each recording."""
    yield "silence", np.zeros(_SAMPLES)
    for name, slope in _NOISE_SLOPES.items():
        yield name, _noise(rng, slope)
    for name, pitches in _DRONES.items():
        yield name, _drone(pitches) + 0.01 * _noise(rng, 0.5)
    for speaker in sorted(sound.glob("speech/*")):
        yield speaker.name, _speech(speaker, rng)


def _noise(rng: Generator, slope: float) -> NDArray:
    spectrum = np.fft.rfft(rng.standard_normal(_SAMPLES))
    hz = np.fft.rfftfreq(_SAMPLES, 1 / SAMPLE_RATE).clip(min=20)
    samples = np.fft.irfft(spectrum / hz**slope)
    return samples / samples.std()


def _drone(pitches: tuple[int, ...]) -> NDArray:
    times = np.arange(_SAMPLES) / SAMPLE_RATE
    samples = np.zeros(_SAMPLES)
    for pitch in pitches:
        hz = 440 * 2 ** ((pitch - 69) / 12)
        for harmonic in range(1, _HARMONICS + 1):
            samples += np.sin(2 * np.pi * harmonic * hz * times) / harmonic
    return samples


def _speech(speaker: Path, rng: Generator) -> NDArray:
    """Join random sentences of one speaker."""
    files = sorted(speaker.iterdir())
    samples = np.zeros(0)
    while len(samples) < _SAMPLES:
        sentence = samples_of(files[rng.integers(len(files))])
        samples = np.r_[samples, sentence[: 8 * SAMPLE_RATE]]
    return samples[:_SAMPLES]
