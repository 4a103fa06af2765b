"""A source-filter singer: glides, overshoot, vibrato and drift, with vowels, consonants and breath."""

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch.nn import functional as F

from melodyhmm.features.bands import SAMPLE_RATE
from scripts.rendering.compose import Played

CONTROL_RATE = 200
_STEP = SAMPLE_RATE // CONTROL_RATE
# Typical first three formants in Hz of a man's vowels; the last row is a hum.
_VOWELS = np.array([(750, 1200, 2600), (500, 1850, 2500), (290, 2250, 3000), (500, 850, 2500), (320, 750, 2300),
                    (520, 1400, 2500), (300, 1800, 2200), (650, 1650, 2450), (250, 1100, 2300)])  # fmt: skip


def smooth(values: NDArray, seconds: float) -> NDArray:
    window = np.hanning(max(3, 2 * round(seconds * CONTROL_RATE / 2) + 1))
    return np.convolve(np.pad(values, len(window) // 2, mode="edge"), window / window.sum(), "valid")


def wander(rng: Generator, count: int, seconds: float) -> NDArray:
    noise = smooth(rng.standard_normal(count), seconds)
    return noise / (noise.std() + 1e-9)


def _to_samples(control: NDArray) -> torch.Tensor:
    rows = torch.as_tensor(control, dtype=torch.float32).reshape(1, -1, control.shape[-1])
    return F.interpolate(rows, scale_factor=_STEP, mode="linear")[0]


def sung_pitch(rng: Generator, notes: list[Played], seconds: float) -> NDArray:
    """At ``CONTROL_RATE``, and through the rests too."""
    count = round(seconds * CONTROL_RATE)
    time, target = np.arange(count) / CONTROL_RATE, np.full(count, float(notes[0].pitch))
    vibrato, ornament = np.zeros(count), np.zeros(count)
    depth, error = rng.uniform(0, 1.1) ** 2, rng.uniform(0.03, 0.3)
    steadiness = rng.choice((0.3, 1.0, 1.0, 1.4))  # from a corrected studio take to a shaky one
    for note in notes:
        start, end = round(note.start * CONTROL_RATE), round(note.end * CONTROL_RATE)
        since = time[start:end] - note.start
        target[start:] = note.pitch + rng.normal(0, error)
        vibrato[start:end] = depth * np.clip((since - rng.uniform(0, 0.3)) / 0.25, 0, 1)
        if rng.random() < 0.4:
            ornament[start:end] = rng.normal(-1, 1) * np.exp(-since / rng.uniform(0.03, 0.12))
        if rng.random() < 0.15:
            ornament[start:end] -= rng.uniform(0, 3) * np.exp((time[start:end] - note.end) / 0.06)
    glide = rng.uniform(0.04, 0.2)
    overshoot = rng.uniform(0, 0.6) * (smooth(target, glide) - smooth(target, 2.5 * glide))
    rate = rng.uniform(4.5, 7) + 0.3 * wander(rng, count, 0.5)
    pitch = smooth(target + ornament, glide) + overshoot
    pitch += smooth(vibrato, 0.08) * np.sin(2 * np.pi * np.cumsum(rate) / CONTROL_RATE)
    drift = rng.uniform(0.04, 0.2) * wander(rng, count, 0.4) + rng.uniform(0.02, 0.08) * wander(rng, count, 0.06)
    return pitch + steadiness * drift


def sing(rng: Generator, notes: list[Played], seconds: float, tuning: float | NDArray = 0.0) -> tuple[NDArray, NDArray]:
    """Return samples, and the sung pitch at ``CONTROL_RATE`` (NaN where the voice is off).

    ``tuning`` is the semitones that are added to the pitch: one number, or a curve at that rate.
    """
    pitch, hums = sung_pitch(rng, notes, seconds) + tuning, rng.random() < 0.1
    count = len(pitch)
    gain, hiss, nasal = (np.zeros(count) for _ in range(3))
    formants = np.tile(_VOWELS[0].astype(float), (count, 1))
    for note in notes:
        start, end = round(note.start * CONTROL_RATE), round(note.end * CONTROL_RATE)
        since = np.arange(count)[start:end] / CONTROL_RATE - note.start
        gain[start:end] = note.velocity / 100 * rng.uniform(0.5, 1.2) * np.exp(-since * rng.uniform(-0.3, 1.2))
        if rng.random() < 0.25 or note.end - note.start < 0.125:
            continue  # a melisma: the syllable goes on
        formants[start:] = _VOWELS[-1 if hums else rng.integers(len(_VOWELS))]
        nasal[start:] = hums
        if not hums and rng.random() < 0.5:
            formants[(start + end) // 2 :] = _VOWELS[rng.integers(len(_VOWELS))]
        consonant = slice(max(0, start - int(rng.integers(4, 20))), start + 2)
        if not hums and rng.random() < 0.55:
            gain[consonant], hiss[consonant] = 0, rng.uniform(0, 1) ** 2
        else:
            gain[consonant] *= rng.uniform(0.2, 0.7)
            formants[consonant], nasal[consonant] = _VOWELS[-1], 1
    gain = smooth(gain, rng.uniform(0.03, 0.09)) * np.exp(0.12 * wander(rng, count, 0.15))
    formants = np.stack([smooth(track, 0.09) for track in formants.T]) * rng.uniform(0.9, 1.25)
    samples = _voice(rng, pitch, gain, formants, smooth(nasal, 0.05))
    breath = torch.randn(len(samples)) * _to_samples(gain)[0] * 10 ** rng.uniform(-3, -1.1)
    fricatives = torch.randn(len(samples) + 1).diff() * _to_samples(smooth(hiss, 0.03))[0] * rng.uniform(0.02, 0.25)
    return (samples + breath + fricatives).numpy(), np.where(gain > 0.08, pitch, np.nan)


def _voice(rng: Generator, pitch: NDArray, gain: NDArray, formants: NDArray, nasal: NDArray) -> torch.Tensor:
    hz = 440 * 2 ** ((pitch - 69) / 12)
    harmonics = np.arange(1, min(48, int(6000 / hz.min())) + 1)[:, None]
    frequencies = harmonics * hz
    amplitudes = harmonics ** -rng.uniform(0.1, 1.5) * np.exp(rng.normal(0, 0.25, harmonics.shape))
    for centre, width in zip([*formants, rng.uniform(3300, 4200), 4800], (90, 120, 170, 250, 350), strict=True):
        amplitudes = (
            amplitudes * centre**2 / np.hypot(centre**2 - frequencies**2, frequencies * width * rng.uniform(1, 2))
        )
    amplitudes = amplitudes / (1 + nasal * (frequencies / 500) ** 2) * (frequencies < 0.48 * SAMPLE_RATE)
    amplitudes[0] *= 10 ** rng.uniform(-0.5, 0.5)  # pressed or breathy
    amplitudes *= gain / np.sqrt((amplitudes**2).sum(0))
    jittered = hz * (1 + rng.uniform(0, 0.004) * rng.standard_normal(len(hz)))
    cycles = (_to_samples(jittered)[0].double().cumsum(0) / SAMPLE_RATE).frac().float()
    phases = 2 * torch.pi * (torch.as_tensor(harmonics) * cycles + torch.rand(len(harmonics), 1))
    return (_to_samples(amplitudes) * phases.sin()).sum(0)
