"""Perform a written tune in an ornamented style: in microtones, with melismas, slides, shakes and breaths.

A performance is some notes on whole semitones, and a *bend*, which is a curve of semitones that is added to their
pitch. A singer and a sampled wind instrument can both follow that.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from scripts.rendering import compose
from scripts.rendering.compose import Key, Played
from scripts.rendering.sing import CONTROL_RATE, smooth, wander

# General MIDI's saxophones, reeds and flutes, the shakuhachi, the bagpipe and the shanai.
WINDS = (64, 65, 68, 69, 71, 71, 73, 73, 74, 75, 77, 77, 109, 111)
_SHORTEST_ORNAMENTED = 0.25  # seconds; a shorter note has no room for a melisma or a slide
_SHORTEST_WITH_BREATH = 0.8  # seconds


@dataclass(frozen=True)
class Style:
    """The habits of one performer. The first four are the shares of the longer notes that get each treatment.

    Attributes:
        melismas: the note's end gives way to a run of neighbouring notes.
        slides: the note is reached by a slow slide.
        shakes: the note has a wide vibrato.
        breaths: the performer breathes in the middle of a long note.
        shake_depth: the semitones that a shake reaches to either side.
        shake_rate: its cycles a second.
        intonation: the standard deviation of the semitones by which each degree is played off its written pitch.
    """

    melismas: float
    slides: float
    shakes: float
    breaths: float
    shake_depth: float
    shake_rate: float
    intonation: float

    @classmethod
    def random(cls, rng: Generator) -> "Style":
        return cls(
            melismas=rng.uniform(0, 0.5),
            slides=rng.uniform(0, 0.5),
            shakes=rng.uniform(0.1, 1),
            breaths=rng.uniform(0, 0.3),
            shake_depth=rng.uniform(0.2, 1.3),
            shake_rate=rng.uniform(4, 7),
            intonation=rng.uniform(0.05, 0.3),
        )


class Performance(NamedTuple):
    """A tune as it is written and as it is performed, on one time axis."""

    written: list[Played]  # with the microtones of its scale
    notes: list[Played]  # on whole semitones, with the ornaments
    bend: NDArray  # semitones, at CONTROL_RATE


def perform(rng: Generator, key: Key, tune: list[Played], seconds: float) -> Performance:
    """Give a tune a microtonal scale and a random performer, who ornaments it."""
    style = Style.random(rng)
    written_offsets = rng.choice((-0.5, -0.35, -0.2, 0.2, 0), 12, p=(0.1, 0.1, 0.1, 0.1, 0.6))  # by pitch class
    played_offsets = written_offsets + rng.normal(0, style.intonation, 12)
    written = [replace(note, pitch=note.pitch + written_offsets[note.pitch % 12]) for note in tune]

    notes = []
    for note, following in zip(tune, [*tune[1:], tune[-1]], strict=True):
        notes += _embellished(rng, key, style, note, following.pitch)
    if rng.random() < 0.5:
        notes = compose.ornamented(rng, key, notes)
    return Performance(written, notes, _bend(rng, style, notes, played_offsets, seconds))


def _embellished(rng: Generator, key: Key, style: Style, note: Played, next_pitch: int) -> list[Played]:
    """Play one written note plainly, or with a breath in it, or with a melisma at its end."""
    length = note.end - note.start
    if length > _SHORTEST_WITH_BREATH and rng.random() < style.breaths:
        breath = note.start + length * rng.uniform(0.3, 0.6)
        resumed = breath + rng.uniform(0.12, 0.3)
        return [replace(note, end=breath), replace(note, start=resumed)]
    if length < _SHORTEST_ORNAMENTED or rng.random() > style.melismas:
        return [note]

    run_seconds = min(1.0, length * rng.uniform(0.3, 0.65))
    count = max(1, round(run_seconds / rng.uniform(0.08, 0.18)))
    edges = np.linspace(note.end - run_seconds, note.end, count + 1)
    pitches = _run_of_steps(rng, key, note.pitch, next_pitch, count)
    run = [Played(pitch, edges[at], edges[at + 1], note.velocity) for at, pitch in enumerate(pitches)]
    return [replace(note, end=edges[0]), *run]


def _run_of_steps(rng: Generator, key: Key, pitch: int, next_pitch: int, count: int) -> list[int]:
    """Walk ``count`` steps of the scale from ``pitch``: at first at random, and then towards ``next_pitch``."""
    degree = key.nearest_degree(pitch)
    goal = key.nearest_degree(next_pitch)
    pitches = []
    for steps_left in range(count, 0, -1):
        must_head_home = abs(goal - degree) > steps_left
        degree += int(np.sign(goal - degree) if must_head_home else rng.choice((-1, 1)))
        pitches.append(key.pitch(degree))
    return pitches


def _bend(rng: Generator, style: Style, notes: list[Played], offsets: NDArray, seconds: float) -> NDArray:
    """Add up the notes' microtones, slides and shakes. ``offsets`` has the semitones for each of 12 pitch classes."""
    count = round(seconds * CONTROL_RATE)
    times = np.arange(count) / CONTROL_RATE
    bend = np.zeros(count)
    depths = np.zeros(count)
    for before, note in zip([notes[0], *notes[:-1]], notes, strict=True):
        during = (times >= note.start) & (times < note.end)
        bend[during] = offsets[note.pitch % 12]
        length = note.end - note.start
        if rng.random() < style.shakes:
            depths[during] = style.shake_depth * rng.uniform(0.6, 1.2)
        if length > _SHORTEST_ORNAMENTED and rng.random() < style.slides:
            # A slide comes from the note before, or from below if that has the same pitch.
            origin = np.clip(before.pitch - note.pitch, -3, 3) or -rng.uniform(0.5, 2)
            progress = (times[during] - note.start) / min(0.4, length * rng.uniform(0.25, 0.6))
            bend[during] += origin * (1 - progress).clip(min=0)

    rates = style.shake_rate + 0.4 * wander(rng, count, 0.5)
    swing = np.sin(2 * np.pi * np.cumsum(rates) / CONTROL_RATE)
    lean = rng.uniform(-0.3, 0.5)  # a shake need not be centred on its note
    return smooth(bend, 0.03) + smooth(depths, 0.1) * (swing + lean)
