"""Real speech made to sing by the WORLD vocoder (Morise, Yokomori and Ozawa, 2016), so that its pitch is known.

Each syllable's vowel is stretched over its notes, and its consonants keep their speed.
"""

import pickle
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyworld
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import find_peaks

from melodyhmm.features.bands import SAMPLE_RATE
from scripts.rendering.compose import Played
from scripts.rendering.recorded import samples_of
from scripts.rendering.sing import CONTROL_RATE, smooth, sung_pitch, wander

_SPEECH_SECONDS = 200  # of each speaker
SPEECH_RATE = 100  # frames a second
_BINS = 257
BIN_HZ = np.linspace(0, SAMPLE_RATE / 2, _BINS)
NATS_PER_DECIBEL = np.log(10) / 10
_VOWEL_DECIBELS, _AUDIBLE_DECIBELS = 4.0, 20.0  # below a syllable's peak
_LONGEST_CONSONANT = 14  # frames


class Speaker(NamedTuple):
    envelope: NDArray  # [frames, _BINS] log power
    aperiodicity: NDArray  # [frames, _BINS]
    tremor: NDArray  # [frames]: the quick part of the pitch, in semitones; NaN where there is no voice
    level: NDArray  # [frames] log power
    syllables: NDArray  # [syllables, 4]: the first frame, its vowel's first and last, and the last


@cache
def speakers(sound: Path) -> list[Speaker]:
    """They are analysed once, and kept in ``sound``."""
    if not (kept := sound / "speakers.pickle").exists():
        kept.write_bytes(pickle.dumps([_analysed(folder) for folder in sorted(sound.glob("speech/*"))]))
    return pickle.loads(kept.read_bytes())


def _analysed(folder: Path) -> Speaker:
    pieces = list[NDArray]()
    for path in np.random.default_rng(0).permutation(np.array(sorted(folder.iterdir()))):
        # Short files are single words, or tones.
        if path.stat().st_size > 16_000 and "silence" not in path.name:
            pieces.append(samples_of(path)[: 10 * SAMPLE_RATE])
        if sum(map(len, pieces)) > _SPEECH_SECONDS * SAMPLE_RATE:
            break
    return speaker_of(np.concatenate(pieces))


def speaker_of(speech: NDArray) -> Speaker:
    """Analyse ``[samples]`` of one person's speech."""
    samples = speech.astype(float)
    hz, times = pyworld.dio(samples, SAMPLE_RATE, f0_ceil=500, frame_period=1000 / SPEECH_RATE, allowed_range=0.2)
    hz = pyworld.stonemask(samples, hz, times, SAMPLE_RATE)
    envelope, aperiodicity = (
        analyse(samples, hz, times, SAMPLE_RATE)[:, ::2] for analyse in (pyworld.cheaptrick, pyworld.d4c)
    )
    voiced = (hz > 0) & (aperiodicity[:, 10] < 0.5)
    pitch = np.interp(times, times[voiced], 12 * np.log2(hz[voiced]))
    tremor = np.where(voiced, (pitch - smooth(pitch, 0.04)).clip(-0.5, 0.5), np.nan)
    level = np.log(envelope[:, BIN_HZ < 3000].sum(1) + 1e-9)
    logs = np.log(envelope + 1e-14).astype(np.float32)
    return Speaker(logs, aperiodicity.astype(np.float32), tremor, level, _syllables(smooth(level, 0.02), voiced))


def _syllables(level: NDArray, voiced: NDArray) -> NDArray:
    loud = np.percentile(level, 95) - 12 * NATS_PER_DECIBEL
    peaks = find_peaks(level, height=loud, prominence=3 * NATS_PER_DECIBEL)[0]
    dips = [left + int(level[left:right].argmin()) for left, right in pairwise(peaks)]
    syllables = []
    for first, peak, last in zip(dips, peaks[1:], dips[1:], strict=False):
        vowel = voiced[first:last] & (level[first:last] > level[peak] - _VOWEL_DECIBELS * NATS_PER_DECIBEL)
        outside = first + np.r_[-1, np.flatnonzero(~vowel), len(vowel)]
        low, high = outside[outside <= peak].max() + 1, outside[outside >= peak].min() - 1
        if high - low >= 3:
            syllables.append((max(first, low - _LONGEST_CONSONANT), low, high, min(last, high + _LONGEST_CONSONANT)))
    return np.array(syllables)


def _sung_syllables(rng: Generator, notes: list[Played]) -> list[tuple[float, float, float]]:
    """The start, the end and the log power of each. A melisma joins several notes."""
    melisma, spans = rng.choice((0.1, 0.25, 0.6)), list[tuple[float, float, float]]()
    for note in notes:
        joins = spans and note.start - spans[-1][1] < 0.01 and (rng.random() < melisma or note.end - note.start < 0.11)
        if joins:
            spans[-1] = (spans[-1][0], note.end, spans[-1][2])
        else:
            spans.append((note.start, note.end, 2 * np.log(note.velocity / 100) + rng.normal(0, 0.35)))
    return spans


def _reading(rng: Generator, speaker: Speaker, notes: list[Played], time: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """At each time: the frame of speech, its level against its syllable's peak, and the log gain."""
    spans = _sung_syllables(rng, notes)
    first = rng.integers(len(speaker.syllables) - len(spans))
    syllables, speed = speaker.syllables[first : first + len(spans)], SPEECH_RATE * rng.uniform(0.8, 1.5)
    rooms = np.diff([-1, *(start for start, _, _ in spans)])
    leads = np.minimum((syllables[:, 1] - syllables[:, 0]) / speed, 0.35 * rooms)
    begins = np.array([start for start, _, _ in spans]) - 0.8 * leads
    frames, peaks, gains = np.zeros(len(time)), np.zeros(len(time)), np.full(len(time), -40.0)
    for (start, end, gain), syllable, begin, after in zip(spans, syllables, begins, [*begins[1:], np.inf], strict=True):
        stop = min(end + 0.03, after)
        coda = min((syllable[3] - syllable[2]) / speed, 0.25 * (stop - start))
        inside = (time >= begin) & (time < stop)
        frames[inside] = np.interp(time[inside], (begin, start + (start - begin) / 4, stop - coda, stop), syllable)
        peaks[inside] = speaker.level[syllable[1] : syllable[2] + 1].max()
        gains[inside] = gain - peaks[inside] - rng.uniform(-0.4, 1.6) * (time[inside] - start).clip(0, 1.5)
    # A held vowel is never quite still.
    frames = (frames + 0.4 * wander(rng, len(time), 0.1)).clip(0, len(speaker.level) - 2)
    return frames, np.where(gains > -40, rows_at(speaker.level, frames) - peaks, -40), gains


def rows_at(rows: NDArray, frames: NDArray) -> NDArray:
    before, share = frames.astype(int), (frames % 1).astype(np.float32).reshape(-1, *[1] * (rows.ndim - 1))
    return rows[before] * (1 - share) + rows[before + 1] * share


def timbre(rng: Generator, centre: float) -> tuple[NDArray, NDArray]:
    """Another throat, shorter for a higher voice: the bin that each bin reads, and the log gain of each."""
    length = 2 ** rng.normal((centre - 58) / 90, 0.1)
    brightness = rng.uniform(-0.3, 1.1) * np.log2(1 + BIN_HZ / 500)
    ring = rng.uniform(0, 2) * np.exp(-0.5 * ((BIN_HZ - rng.uniform(2500, 3400)) / 500) ** 2)  # the singer's formant
    pressing = rng.uniform(-4.5, 0.5) / (1 + (BIN_HZ / rng.uniform(250, 500)) ** 4)  # speech has a strong fundamental
    return (np.arange(_BINS) / length).round().clip(max=_BINS - 1).astype(int), brightness + ring + pressing


def vocode(
    rng: Generator, sound: Path, notes: list[Played], seconds: float, tuning: float | NDArray
) -> tuple[NDArray, NDArray]:
    """As ``sing``, with a speaker of ``sound``."""
    time, everyone = np.arange(round(seconds * CONTROL_RATE)) / CONTROL_RATE, speakers(sound)
    speaker = everyone[rng.integers(len(everyone))]
    frames, level, gains = _reading(rng, speaker, notes, time)
    tremor = speaker.tremor[frames.round().astype(int)]
    pitch = sung_pitch(rng, notes, seconds) + tuning + rng.uniform(0, 1) * smooth(np.nan_to_num(tremor), 0.02)
    bins, colour = timbre(rng, float(np.median(pitch)))
    compression = rng.uniform(0, 0.5) * level.clip(-4, 0)
    gains = gains - compression + 0.25 * wander(rng, len(time), 0.15)
    envelope = rows_at(speaker.envelope, frames)[:, bins] + colour + gains[:, None]
    aperiodicity = rows_at(speaker.aperiodicity, frames) ** 2 ** rng.uniform(-1.3, 1)  # from breathy to clear
    jitter = rng.choice((0.02, 0.05, 0.25), p=(0.5, 0.35, 0.15)) * rng.standard_normal(len(time))
    hz = np.where(np.isnan(tremor), 0, 440 * 2 ** ((pitch + jitter - 69) / 12))
    tables = (np.ascontiguousarray(table, float) for table in (hz, np.exp(envelope), aperiodicity))
    samples = pyworld.synthesize(*tables, SAMPLE_RATE, 1000 / CONTROL_RATE)
    heard = (hz > 0) & (level - compression > -_AUDIBLE_DECIBELS * NATS_PER_DECIBEL)
    count = round(seconds * SAMPLE_RATE)
    return np.pad(samples, (0, count))[:count].astype(np.float32), np.where(heard, pitch, np.nan)
