"""Random tunes and accompaniments, as notes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 4, 7, 9), (0, 1, 4, 5, 7, 8, 10))
# General MIDI programs whose samples sound at the written pitch.
SUSTAINED = (21, 22, 23, 40, 40, 40, 41, 42, 48, 52, 53, 56, 57, 59, 60, 64, 65, 66, 68, 69, 70, 71, 71, 72, 73, 73,
             74, 75, 77, 78, 79, 80, 81, 109, 110, 111)  # fmt: skip
STRUCK = (0, 0, 1, 4, 5, 6, 11, 12, 15, 24, 25, 26, 27, 29, 30, 46, 104, 105, 107)
COMPING = (0, 0, 0, 1, 2, 4, 5, 6, 16, 18, 19, 21, 24, 24, 25, 25, 26, 27, 28, 29, 30, 46, 48, 48, 49, 50, 52, 61, 88,
           89, 90, 91, 95)  # fmt: skip
BELLS = (8, 9, 10, 14, 14, 112)
KEYBOARDS = (0, 0, 0, 0, 0, 1, 1, 2, 3, 4, 6, 24, 25, 46)
ORCHESTRA = (40, 41, 42, 44, 45, 48, 48, 49, 52, 53, 56, 57, 60, 61, 65, 66, 68, 70, 71, 73, 19)
BASSES = (0, 32, 33, 33, 34, 35, 36, 38, 39, 42, 43, 58)


@dataclass(frozen=True)
class Played:
    """A note: MIDI pitch, times in seconds."""

    pitch: Any  # whole for an instrument
    start: float
    end: float
    velocity: int = 90


@dataclass(frozen=True)
class Key:
    tonic: int
    scale: tuple[int, ...]

    @classmethod
    def random(cls, rng: Generator) -> "Key":
        return cls(int(rng.integers(12)), SCALES[rng.choice(len(SCALES), p=(0.45, 0.3, 0.15, 0.1))])

    def pitch(self, degree: int) -> int:
        octave, step = divmod(degree, len(self.scale))
        return self.tonic + 12 * octave + self.scale[step]

    def degree_near(self, pitch: float) -> int:
        return round((pitch - self.tonic) / 12 * len(self.scale))

    def nearest_degree(self, pitch: float) -> int:
        """Find the degree whose pitch is nearest. ``degree_near`` may miss it by one, in a scale of uneven steps."""
        return min(range(-7, 80), key=lambda degree: abs(self.pitch(degree) - pitch))


def tune(rng: Generator, key: Key, centre: float, beat: float, seconds: float, rests: float = 0.08) -> list[Played]:
    """A random walk on the scale around the pitch ``centre``, mostly by steps, with ``beat`` seconds a beat."""
    home = degree = key.degree_near(centre)
    unit = beat * rng.choice((0.25, 0.5, 0.5, 1.0))
    notes, time = [], 0.0
    while time < seconds:
        length = max(0.07, unit * rng.choice((0.5, 1, 1.5, 2, 3, 4), p=(0.08, 0.55, 0.06, 0.2, 0.05, 0.06)))
        if rng.random() < rests:
            time += length * rng.integers(1, 4)
            continue
        step = rng.choice((0, 1, 2, 3, 4, 7), p=(0.14, 0.52, 0.18, 0.08, 0.06, 0.02))
        degree += int(step) * (1 if rng.random() < 0.5 - 0.07 * (degree - home) else -1)
        pitch = key.pitch(degree) + int(rng.random() < 0.03)
        notes.append(
            Played(int(np.clip(pitch, 23, 103)), time, min(time + length, seconds), int(rng.integers(65, 115)))
        )
        time += length
    return notes


def characterful_tune(rng: Generator, key: Key, centre: float, beat: float, seconds: float) -> list[Played]:
    """As ``tune``, with habits of its own: it may chant, run, leap, keep one rhythm, or repeat a figure."""
    steps = rng.dirichlet(8 * np.array((0.2, 0.55, 0.17, 0.05, 0.04, 0.01)))
    lengths = rng.dirichlet(5 * np.array((0.08, 0.5, 0.08, 0.2, 0.06, 0.06, 0.02)))
    onward, recalls, rests = rng.uniform(0.3, 0.85), rng.choice((0, 0.1, 0.3)), rng.choice((0.01, 0.05, 0.1))
    home = degree = key.degree_near(centre)
    unit, direction = beat * rng.choice((0.25, 0.35, 0.5, 0.5, 0.7, 1.0)), 1
    moves, notes, time = list[tuple[int, float]](), list[Played](), 0.0
    while time < seconds:
        if len(notes) == len(moves) and len(moves) > 3 and rng.random() < recalls:
            moves += moves[-int(rng.integers(2, 7)) :]
        elif len(notes) == len(moves):
            direction *= 1 if rng.random() < onward - 0.09 * direction * (degree - home) else -1
            beats = rng.choice((0.5, 1, 1.5, 2, 3, 4, 6), p=lengths)
            moves.append((direction * int(rng.choice((0, 1, 2, 3, 4, 7), p=steps)), np.clip(unit * beats, 0.08, 2.5)))
        step, length = moves[len(notes)]
        degree += step if abs(degree + step - home) <= len(key.scale) else -step
        pitch = int(np.clip(key.pitch(degree) + (rng.random() < 0.02), 23, 103))
        notes.append(Played(pitch, time, min(time + length, seconds), int(rng.integers(65, 115))))
        time += length + (rng.random() < rests) * unit * rng.integers(1, 5)
    return notes


def freely_sung(rng: Generator, key: Key, notes: list[Played]) -> list[Played]:
    """Out of tune and drifting, with ornaments, slides between notes, and notes cut short or let fall."""
    notes = ornamented(rng, key, notes) if rng.random() < 0.2 else notes
    error, drift = rng.choice((0, 0.15, 0.35)), rng.choice((0, 0.05, 0.12))
    slides, cuts = rng.choice((0, 0.1, 0.4), 2)
    sung, off = list[Played](), 0.0
    for note, after in zip(notes, [*notes[1:], notes[-1]], strict=True):
        off, length = 0.93 * off + rng.normal(0, drift), note.end - note.start
        note = replace(note, pitch=note.pitch + off + rng.normal(0, error * min(1.5, (0.25 / length) ** 0.5)))
        if length > 0.2 and rng.random() < cuts:
            sung.append(replace(note, end=note.end - min(0.6, length * rng.uniform(0.15, 0.5))))
        elif length > 0.2 and rng.random() < slides:
            turn = note.end - min(0.3, length * rng.uniform(0.2, 0.45))
            via = rng.choice(((note.pitch + after.pitch) / 2, after.pitch, note.pitch + rng.normal(-0.5, 2)))
            sung += [replace(note, end=turn), replace(note, start=turn, pitch=via)]
        else:
            sung.append(note)
    return sung


def band(rng: Generator, key: Key, beat: float, seconds: float) -> list[tuple[int, list[Played]]]:
    """Chords, bass and perhaps a counter-melody, as General MIDI program and notes."""
    bar = beat * rng.choice((2, 3, 4))
    roots = rng.integers(len(key.scale), size=int(seconds / bar) + 1)
    parts = []
    for _ in range(rng.integers(1, 4)):
        low = key.degree_near(rng.uniform(45, 68))
        pulse = rng.choice((bar, bar, beat, beat, beat / 2, beat / 2, beat / 4))
        broken, velocity, ring = rng.random() < 0.4, int(rng.integers(50, 100)), rng.uniform(0.6, 1.0)
        notes = []
        for start in np.arange(0, seconds, pulse):
            degrees = [low + (roots[int(start / bar + 1e-6)] + third - low) % len(key.scale) for third in (0, 2, 4)]
            degrees.append(min(degrees) + len(key.scale))
            end = min(seconds, start + pulse * ring * (2 if broken else 1))
            chosen = [rng.choice(degrees)] if broken else degrees
            notes += [Played(key.pitch(int(degree)), start, end, velocity) for degree in chosen]
        parts.append((int(rng.choice(COMPING)), notes))
    if rng.random() < 0.85:
        pulse = rng.choice((bar, beat, beat / 2))
        line = [(start, key.pitch(int(roots[int(start / bar + 1e-6)]))) for start in np.arange(0, seconds, pulse)]
        low = int(rng.integers(26, 37))
        notes = [Played(low + (pitch - low) % 12, start, min(seconds, start + 0.9 * pulse)) for start, pitch in line]
        if rng.random() < 0.35:  # a walking bass
            notes = tune(rng, key, low + 7, beat * 1.5, seconds)
        parts.append((int(rng.choice(BASSES)), notes))
    return parts


def lower_voices(rng: Generator, key: Key, lead: list[Played]) -> list[tuple[int, list[Played]]]:
    """Three voices that move with the tune and lie under it, as in a chorale."""
    parts = []
    for nearest, farthest in ((2, 4), (4, 8), (7, 13)):
        notes: list[Played] = []
        for note in lead:
            degree = key.degree_near(note.pitch) - int(rng.integers(nearest, farthest + 1))
            pitch, middle = max(key.pitch(degree), 31), (note.start + note.end) / 2
            if notes and rng.random() < 0.25:
                notes[-1] = Played(notes[-1].pitch, notes[-1].start, note.end)
            elif note.end - note.start > 0.4 and rng.random() < 0.25:
                passing = max(key.pitch(degree + int(rng.choice((-1, 1)))), 31)
                notes += [Played(pitch, note.start, middle), Played(passing, middle, note.end)]
            else:
                notes.append(Played(pitch, note.start, note.end))
        parts.append((int(rng.choice(SUSTAINED)), notes))
    return parts


def parallel(key: Key, notes: list[Played], degrees: int) -> list[Played]:
    """The same tune so many degrees of the scale higher."""
    degree_of = {key.pitch(degree): degree for degree in range(-7, 80)}
    moved = [(key.pitch(degree_of[note.pitch] + degrees), note) for note in notes if note.pitch in degree_of]
    return [replace(note, pitch=pitch, velocity=note.velocity * 4 // 5) for pitch, note in moved if 22 < pitch < 104]


def ornamented(rng: Generator, key: Key, notes: list[Played]) -> list[Played]:
    """Some notes begin or end with a grace note, a mordent, a turn or a trill."""
    figures, share = (
        ((1,), (-1,), (0, 1), (0, -1), (1, 0, -1), (0, 1, 0, -1), (0, 1, 0, 1, 0, 1)),
        rng.uniform(0.2, 0.7),
    )
    played = []
    for note in notes:
        figure, step = figures[rng.integers(len(figures))], rng.uniform(0.06, 0.12)
        if rng.random() > share or step * (len(figure) + 1) > note.end - note.start:
            played.append(note)
            continue
        degree = key.nearest_degree(note.pitch)
        pitches = [note.pitch + key.pitch(degree + offset) - key.pitch(degree) for offset in figure]
        lengths = [step] * len(figure) + [note.end - note.start - step * len(figure)]
        order = slice(None, None, int(rng.choice((1, -1))))
        edges = note.start + np.cumsum([0, *lengths[order]])
        played += map(Played, [*pitches, note.pitch][order], edges[:-1], edges[1:], [note.velocity] * len(lengths))
    return played


def drums(rng: Generator, beat: float, seconds: float) -> list[Played]:
    """A bar of random rock drumming, repeated."""
    kit = (
        (36, 0.3),
        (int(rng.choice((37, 38, 39, 40))), 0.2),
        (int(rng.choice((42, 46, 51, 54, 69))), 0.8),
        (47, 0.05),
    )
    pattern = [[drum for drum, chance in kit if rng.random() < chance] for _ in range(8)]
    return [
        Played(drum, start, start + 0.1, int(rng.integers(55, 105)))
        for index, start in enumerate(np.arange(0, seconds - 0.1, beat / 2))
        for drum in pattern[index % 8]
    ]
