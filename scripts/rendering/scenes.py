"""Short scenes of random music: a leading voice and a band on separate stems, with every note's pitch and onset."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_SEMITONE, FRAME_SECONDS, LOWEST_WIDE_PITCH, SAMPLE_RATE, WIDE_BANDS
from scripts.rendering import compose, ornaments, teacher
from scripts.rendering.compose import Key, Played
from scripts.rendering.recorded import backing
from scripts.rendering.sing import CONTROL_RATE, sing
from scripts.rendering.synthesise import DRUM_CHANNEL, SOUND_FONTS, Score
from scripts.rendering.vocode import vocode

_BATCH_SECONDS = 600
_MOST_WRITTEN_NOTES = 400
FULL_LEVEL = 255
_ATTACK_SECONDS = 0.015
_ROLL_WIDTH = 0.33  # semitones
_CONTROL_STEPS_A_FRAME = round(CONTROL_RATE * FRAME_SECONDS)
_VOCODED_SHARE, _RECORDED_SHARE = 0.8, 0.7  # of the singers, and of their bands, if there is real sound
BAND_PITCHES = LOWEST_WIDE_PITCH + np.arange(WIDE_BANDS) / BANDS_PER_SEMITONE


class Recipe(NamedTuple):
    """``sound`` is the folder of ``scripts.fetch_sound``. ``free`` scenes have more kinds of tune, and of singer."""

    sound: Path | None = None
    seconds: float = 6.0
    free: bool = False
    instrumental: bool = False  # whether to leave out the songs
    ornamented: bool = False  # whether all the scenes are of singers and wind players who ornament


def _around(pitches: NDArray) -> NDArray:
    """``[..., WIDE_BANDS]`` levels that peak at each pitch."""
    nearness = np.exp(-0.5 * ((BAND_PITCHES - pitches[..., None]) / _ROLL_WIDTH) ** 2)
    return (FULL_LEVEL * np.nan_to_num(1.3 * nearness).clip(max=1)).astype(np.uint8)


@dataclass
class _Stem:
    """One scene's share of a score, other ``samples``, and a ``roll``: ``[frames, 2, WIDE_BANDS]`` notes and onsets.

    A stem of real music has the ``lead`` that the teacher hears in it.
    """

    rng: Generator
    score: Score
    offset: float
    tuning: float
    recipe: Recipe
    channels: int = 0
    lines: list[list[Played]] = field(default_factory=list)  # as written
    performed: list[Played] = field(default_factory=list)  # the line that an instrument played last, with its ornaments

    def __post_init__(self) -> None:
        self.times = np.arange(round(self.recipe.seconds / FRAME_SECONDS)) * FRAME_SECONDS
        self.sounding = self.recipe.seconds - 0.1
        self.samples = np.zeros(round(self.recipe.seconds * SAMPLE_RATE), np.float32)
        self.roll = np.zeros((len(self.times), 2, WIDE_BANDS), np.uint8)
        self.lead = np.zeros((len(self.times), WIDE_BANDS + 1), np.float16)

    def tune(self, key: Key, centre: float, beat: float, ornaments: float = 0.0) -> list[Played]:
        """Write a line, and give its notes as they are performed."""
        make = compose.characterful_tune if self.recipe.free and self.rng.random() < 0.75 else compose.tune
        self.lines.append(notes := make(self.rng, key, centre, beat, self.sounding) or [Played(60, 0, 1)])
        return compose.ornamented(self.rng, key, notes) if self.rng.random() < ornaments else notes

    def _frames_of(self, note: Played) -> NDArray:
        return (note.start + _ATTACK_SECONDS <= self.times) & (note.end + _ATTACK_SECONDS > self.times)

    def play_line(self, program: int, notes: list[Played], ring: float = 1.0, bend: float | NDArray = 0.0) -> NDArray:
        """One note at a time, with its own intonation and vibrato. Gives the pitch in each frame.

        ``bend`` is the semitones that are added to the pitch in each frame.
        """
        rng, sustained = self.rng, program in compose.SUSTAINED + compose.ORCHESTRA
        depth = rng.uniform(0, 0.45) * (sustained and rng.random() < 0.6)
        bend = bend + self.tuning + depth * np.sin(2 * np.pi * rng.uniform(4.5, 7) * self.times)
        pitch, spread = np.full(len(self.times), np.nan), rng.choice((0, 0.05, 0.12)) * sustained
        for note in notes:
            pitch[self._frames_of(note)] = note.pitch
            bend[self._frames_of(note)] += rng.normal(0, spread)
        for frame in np.flatnonzero(np.diff(bend, prepend=np.inf)):
            self.score.bend(self.channels, self.offset + max(0, (frame - 0.5) * FRAME_SECONDS), bend[frame])
        ringing = [replace(n, end=min(self.sounding, n.start + ring * (n.end - n.start))) for n in notes]
        self._add(program, ringing)
        self.performed = notes
        return self._mark_line(pitch + bend, notes)

    def play_chords(self, program: int, notes: list[Played]) -> None:
        self.score.bend(self.channels, self.offset, self.tuning)
        self._add(program, notes)
        for note in notes:
            self._mark(note, _around(np.array(note.pitch + self.tuning)), sounding=True)

    def sing(self, notes: list[Played], gain: float = 1.0, bend: float | NDArray = 0.0) -> NDArray:
        """Sing the notes, with ``bend`` semitones added at ``CONTROL_RATE``. Gives the pitch in each frame."""
        tuning = self.tuning + bend
        if (sound := self.recipe.sound) and self.rng.random() < _VOCODED_SHARE:
            samples, contour = vocode(self.rng, sound, notes, self.recipe.seconds, tuning)
        else:
            samples, contour = sing(self.rng, notes, self.recipe.seconds, tuning)
        self.samples += gain * samples / (samples.std() + 1e-6)
        return self._mark_line(contour[::_CONTROL_STEPS_A_FRAME], notes)

    def play_recording(self, sound: Path) -> tuple[Key, float]:
        """Gives its key and its tuning."""
        self.samples = backing(self.rng, sound, self.recipe.seconds)
        self.lead, roll = teacher.labels(self.samples)
        self.roll = (FULL_LEVEL * roll).round().astype(np.uint8)
        return teacher.key_of(roll[:, 0])

    def _add(self, program: int, notes: list[Played]) -> None:
        self.score.play(self.channels, program, notes, self.offset)
        self.channels += 1 + (self.channels + 1 == DRUM_CHANNEL)

    def _mark_line(self, pitch: NDArray, notes: list[Played]) -> NDArray:
        np.maximum(self.roll[:, 0], _around(pitch), out=self.roll[:, 0])
        for note in notes:
            if len(heard := pitch[self._frames_of(note) & ~np.isnan(pitch)]):
                self._mark(note, _around(np.array(np.median(heard))), sounding=False)
        return pitch

    def _mark(self, note: Played, levels: NDArray, sounding: bool) -> None:
        at_onset = np.abs(self.times - note.start - _ATTACK_SECONDS) < 1.5 * FRAME_SECONDS
        for kind, frames in enumerate((self._frames_of(note) & sounding, at_onset)):
            self.roll[frames, kind] = np.maximum(self.roll[frames, kind], levels)


def _detached(rng: Generator, notes: list[Played]) -> list[Played]:
    hold = rng.choice((1.0, 1.0, 0.92, 0.75))
    return [replace(note, end=note.start + hold * (note.end - note.start)) for note in notes]


def _accompany(rng: Generator, key: Key, beat: float, band: _Stem, drums: float) -> None:
    for program, notes in compose.band(rng, key, beat, band.sounding):
        band.play_chords(program, notes)
    if rng.random() < drums:
        band.score.play(
            DRUM_CHANNEL, int(rng.choice((0, 8, 16, 25))), compose.drums(rng, beat, band.sounding), band.offset
        )


def _song(rng: Generator, key: Key, beat: float, lead: _Stem, band: _Stem) -> NDArray:
    if band.recipe.sound and rng.random() < _RECORDED_SHARE:
        key, lead.tuning = band.play_recording(band.recipe.sound)
    else:
        _accompany(rng, key, beat, band, drums=0.75)
        if rng.random() < 0.6:
            counter = compose.tune(rng, key, rng.uniform(58, 86), beat * rng.choice((1, 2, 4)), band.sounding, 0.2)
            band.play_chords(int(rng.choice(compose.SUSTAINED + compose.STRUCK * 2)), counter)
    notes = lead.tune(key, rng.uniform(46, 74), beat, ornaments=0.25)
    notes = compose.freely_sung(rng, key, notes) if lead.recipe.free else notes
    if rng.random() < 0.15:
        lead.sing(notes, rng.uniform(0.3, 0.8))  # double tracking
    if rng.random() < 0.15 and (harmony := compose.parallel(key, notes, int(rng.choice((-5, -3, -2, 2, 2, 3))))):
        lead.sing(harmony, rng.uniform(0.25, 0.6))
    return lead.sing(notes)


def _solo_and_band(rng: Generator, key: Key, beat: float, lead: _Stem, band: _Stem) -> NDArray:
    kind = rng.choice(4, p=(0.6, 0.2, 0.1, 0.1))
    program = int(rng.choice((compose.SUSTAINED, compose.STRUCK, compose.BELLS, compose.BASSES)[kind]))
    centre = (rng.triangular(38, 72, 98), rng.triangular(40, 70, 95), rng.uniform(62, 84), rng.uniform(29, 50))[kind]
    notes = _detached(rng, lead.tune(key, centre, beat, ornaments=0.15 * (kind == 0)))
    _accompany(rng, key, beat, band, drums=0.55)
    if kind < 2 and rng.random() < 0.2:
        lead.play_line(int(rng.choice(compose.ORCHESTRA)), compose.parallel(key, notes, -len(key.scale)))
    return lead.play_line(program, notes, ring=rng.uniform(1, 3) if kind == 2 else 1)


def _ensemble(rng: Generator, key: Key, beat: float, lead: _Stem, band: _Stem) -> NDArray:
    """A chorale, or counterpoint."""
    centre, programs = rng.uniform(62, 80), compose.SUSTAINED if rng.random() < 0.5 else compose.ORCHESTRA
    notes = lead.tune(key, centre, beat * rng.choice((1, 2, 2)))
    if rng.random() < 0.35:
        voices = [band.tune(key, centre - below, beat * rng.choice((1, 2, 3))) for below in (8, 15, 25)]
    else:
        band.lines = voices = [voice for _, voice in compose.lower_voices(rng, key, notes)]
    for voice in voices:
        band.play_line(int(rng.choice(programs)), _detached(rng, voice))
    if rng.random() < 0.25:
        band.play_line(43, compose.parallel(key, voices[-1], -len(key.scale)))
    return lead.play_line(int(rng.choice(programs)), notes)


def _keyboard(rng: Generator, key: Key, beat: float, lead: _Stem, band: _Stem) -> NDArray:
    """Both hands on one instrument, often with the pedal down."""
    program, centre = int(rng.choice(compose.KEYBOARDS)), rng.uniform(64, 86)
    notes = _detached(rng, lead.tune(key, centre, beat * rng.choice((0.7, 1, 1.5)), ornaments=0.25))
    parts = compose.band(rng, key, beat, band.sounding)
    for _, played in (parts[0], parts[-1])[: len(parts)]:
        band.play_chords(program, played)
    if rng.random() < 0.3:
        lead.play_chords(program, compose.parallel(key, notes, -int(rng.choice((2, 5, *[len(key.scale)] * 3)))))
    return lead.play_line(program, notes, ring=rng.choice((1, 1, 1.3, 2.5, 4)))


def _ornamented_tune(
    rng: Generator, key: Key, beat: float, centre: float, lead: _Stem, band: _Stem
) -> ornaments.Performance:
    """Write and ornament a tune for the lead, which is alone or has a drone, a player who follows it, or a band."""
    tune = compose.characterful_tune(rng, key, centre, beat * rng.choice((1, 1.5, 2)), lead.sounding)
    performance = ornaments.perform(rng, key, tune, lead.recipe.seconds)
    lead.lines.append(performance.written)

    company = rng.choice(("none", "drone", "follower", "band"), p=(0.5, 0.1, 0.2, 0.2))
    if company == "drone":
        tonic = 43 + (key.tonic - 43) % 12
        drone = [Played(pitch, 0, band.sounding) for pitch in (tonic, tonic + 7)]
        band.play_chords(int(rng.choice(compose.SUSTAINED)), drone)
    elif company == "follower":
        own_version = ornaments.perform(rng, key, tune, band.recipe.seconds)
        band.play_line(int(rng.choice(compose.SUSTAINED + compose.STRUCK)), own_version.notes)
    elif company == "band":
        _accompany(rng, key, beat, band, drums=0.5)
    return performance


def _ornamented_song(rng: Generator, key: Key, beat: float, lead: _Stem, band: _Stem) -> NDArray:
    performance = _ornamented_tune(rng, key, beat, rng.uniform(48, 72), lead, band)
    return lead.sing(performance.notes, bend=performance.bend)


def _ornamented_wind(rng: Generator, key: Key, beat: float, lead: _Stem, band: _Stem) -> NDArray:
    performance = _ornamented_tune(rng, key, beat, rng.uniform(60, 80), lead, band)
    bend = performance.bend[::_CONTROL_STEPS_A_FRAME].clip(-1, 1)  # with the tuning, within the range of MIDI's bend
    return lead.play_line(int(rng.choice(ornaments.WINDS)), performance.notes, bend=bend)


_Shares = dict[Callable[..., NDArray], float]  # of each kind of scene
_KINDS: _Shares = {_song: 0.6, _solo_and_band: 0.17, _ensemble: 0.13, _keyboard: 0.1}
_INSTRUMENTAL_KINDS: _Shares = {_solo_and_band: 0.7, _ensemble: 0.15, _keyboard: 0.15}
_ORNAMENTED_KINDS: _Shares = {_ornamented_song: 0.7, _ornamented_wind: 0.3}
_SUNG_KINDS = (_song, _ornamented_song)


def render_batch(seed: int, recipe: Recipe) -> dict[str, NDArray]:
    """Stems ``lead`` and ``band`` ``[scenes, samples]``, each one's ``roll``, and the lead's ``pitch``.

    With real sound, most songs have a real voice and a real band, whose own lead is ``band_lead``. ``written`` is
    ``[scenes, notes, 4]``, padded with NaN: each note's line, of which 0 leads, and its pitch, start and end.
    ``performed`` has a leading instrument's notes in the same form, as they were played.
    """
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    scores, leads, bands, pitches = (Score(), Score()), list[_Stem](), list[_Stem](), []
    count = round(_BATCH_SECONDS / recipe.seconds)
    shares = _kinds_of(recipe)
    kinds = [list(shares)[at] for at in rng.choice(len(shares), count, p=list(shares.values()))]
    for scene, kind in enumerate(kinds):
        tuning = rng.uniform(-0.5, 0.5)
        for stems, score in zip((leads, bands), scores, strict=True):
            stems.append(_Stem(rng, score, scene * recipe.seconds, tuning, recipe))
            score.silence((scene + 1) * recipe.seconds - 0.01)
        pitches.append(kind(rng, Key.random(rng), 60 / rng.uniform(60, 150), leads[-1], bands[-1]))
    batch = {"pitch": np.array(pitches, np.float32), "sung": np.array([kind in _SUNG_KINDS for kind in kinds])}
    batch["ornamented"] = np.full(count, recipe.ornamented)
    for name, stems, score in zip(("lead", "band"), (leads, bands), scores, strict=True):
        played = score.render(count * recipe.seconds, SAMPLE_RATE, SOUND_FONTS[seed % len(SOUND_FONTS)])
        batch[name] = played.reshape(count, -1) + [stem.samples for stem in stems]
        batch[f"{name}_roll"] = np.array([stem.roll for stem in stems])
    batch["band_lead"] = np.array([stem.lead for stem in bands])
    batch["written"] = np.array([_written(lead.lines + band.lines) for lead, band in zip(leads, bands, strict=True)])
    batch["performed"] = np.array([_written([lead.performed]) for lead in leads])
    audible = batch["lead"].std(1) > 1e-4  # a sound font has no samples for an instrument far outside its range
    batch |= {name: _unit_level(batch[name]) for name in ("lead", "band")}
    return {name: values[audible] for name, values in batch.items()}


def _kinds_of(recipe: Recipe) -> _Shares:
    """Give the kinds of scene that a recipe has, and the share of each."""
    if recipe.ornamented:
        return _ORNAMENTED_KINDS
    return _INSTRUMENTAL_KINDS if recipe.instrumental else _KINDS


def _written(lines: list[list[Played]]) -> NDArray:
    rows = [(line, note.pitch, note.start, note.end) for line, notes in enumerate(lines) for note in notes]
    return np.array([*rows, *[(np.nan,) * 4] * _MOST_WRITTEN_NOTES][:_MOST_WRITTEN_NOTES])


def _unit_level(stems: NDArray) -> NDArray:
    return (stems / (stems.std(1, keepdims=True) + 1e-6)).astype(np.float16)
