"""Short scenes of random music: a leading voice and a band on separate stems, with every note's pitch and onset."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_SEMITONE, FRAME_SECONDS, LOWEST_WIDE_PITCH, SAMPLE_RATE, WIDE_BANDS
from scripts.rendering import compose
from scripts.rendering.compose import Key, Played
from scripts.rendering.sing import CONTROL_RATE, sing
from scripts.rendering.synthesise import DRUM_CHANNEL, SOUND_FONTS, Score

SECONDS = 6.0
SCENES_PER_BATCH = 100
FRAME_TIMES = np.arange(round(SECONDS / FRAME_SECONDS)) * FRAME_SECONDS
FULL_LEVEL = 255
_SOUNDING = SECONDS - 0.1
_ATTACK_SECONDS = 0.015
_ROLL_WIDTH = 0.33  # semitones
BAND_PITCHES = LOWEST_WIDE_PITCH + np.arange(WIDE_BANDS) / BANDS_PER_SEMITONE


def _frames_of(note: Played) -> NDArray:
    return (note.start + _ATTACK_SECONDS <= FRAME_TIMES) & (note.end + _ATTACK_SECONDS > FRAME_TIMES)


def _around(pitches: NDArray) -> NDArray:
    """``[..., WIDE_BANDS]`` levels that peak at each pitch."""
    nearness = np.exp(-0.5 * ((BAND_PITCHES - pitches[..., None]) / _ROLL_WIDTH) ** 2)
    return (FULL_LEVEL * np.nan_to_num(1.3 * nearness).clip(max=1)).astype(np.uint8)


@dataclass
class _Stem:
    """One scene's share of a score, its singers, and ``roll``: ``[frames, 2, WIDE_BANDS]`` of notes and of onsets."""

    rng: Generator
    score: Score
    offset: float
    tuning: float
    channels: int = 0
    sung: NDArray = field(default_factory=lambda: np.zeros(round(SECONDS * SAMPLE_RATE), np.float32))
    roll: NDArray = field(default_factory=lambda: np.zeros((len(FRAME_TIMES), 2, WIDE_BANDS), np.uint8))

    def play_line(self, program: int, notes: list[Played], ring: float = 1.0) -> NDArray:
        """One note at a time, with its own intonation and vibrato. Gives the pitch in each frame."""
        rng, sustained = self.rng, program in compose.SUSTAINED + compose.ORCHESTRA
        depth = rng.uniform(0, 0.45) * (sustained and rng.random() < 0.6)
        bend = self.tuning + depth * np.sin(2 * np.pi * rng.uniform(4.5, 7) * FRAME_TIMES)
        pitch, spread = np.full(len(FRAME_TIMES), np.nan), rng.choice((0, 0.05, 0.12)) * sustained
        for note in notes:
            pitch[_frames_of(note)] = note.pitch
            bend[_frames_of(note)] += rng.normal(0, spread)
        for frame in np.flatnonzero(np.diff(bend, prepend=np.inf)):
            self.score.bend(self.channels, self.offset + max(0, (frame - 0.5) * FRAME_SECONDS), bend[frame])
        ringing = [replace(n, end=min(_SOUNDING, n.start + ring * (n.end - n.start))) for n in notes]
        self._add(program, ringing)
        return self._mark_line(pitch + bend, notes)

    def play_chords(self, program: int, notes: list[Played]) -> None:
        self.score.bend(self.channels, self.offset, self.tuning)
        self._add(program, notes)
        for note in notes:
            self._mark(note, _around(np.array(note.pitch + self.tuning)), sounding=True)

    def sing(self, notes: list[Played], gain: float = 1.0) -> NDArray:
        samples, contour = sing(self.rng, notes, SECONDS, self.tuning)
        self.sung += gain * samples / (samples.std() + 1e-6)
        return self._mark_line(contour[:: round(CONTROL_RATE * FRAME_SECONDS)], notes)

    def _add(self, program: int, notes: list[Played]) -> None:
        self.score.play(self.channels, program, notes, self.offset)
        self.channels += 1 + (self.channels + 1 == DRUM_CHANNEL)

    def _mark_line(self, pitch: NDArray, notes: list[Played]) -> NDArray:
        np.maximum(self.roll[:, 0], _around(pitch), out=self.roll[:, 0])
        for note in notes:
            if len(heard := pitch[_frames_of(note) & ~np.isnan(pitch)]):
                self._mark(note, _around(np.array(np.median(heard))), sounding=False)
        return pitch

    def _mark(self, note: Played, levels: NDArray, sounding: bool) -> None:
        at_onset = np.abs(FRAME_TIMES - note.start - _ATTACK_SECONDS) < 1.5 * FRAME_SECONDS
        for kind, frames in enumerate((_frames_of(note) & sounding, at_onset)):
            self.roll[frames, kind] = np.maximum(self.roll[frames, kind], levels)


def _tune(rng: Generator, key: Key, centre: float, beat: float, ornaments: float = 0.0) -> list[Played]:
    notes = compose.tune(rng, key, centre, beat, _SOUNDING) or [Played(60, 0, 1)]
    return compose.ornamented(rng, key, notes) if rng.random() < ornaments else notes


def _detached(rng: Generator, notes: list[Played]) -> list[Played]:
    hold = rng.choice((1.0, 1.0, 0.92, 0.75))
    return [replace(note, end=note.start + hold * (note.end - note.start)) for note in notes]


def _accompany(rng: Generator, key: Key, beat: float, band: _Stem, drums: float) -> None:
    for program, notes in compose.band(rng, key, beat, _SOUNDING):
        band.play_chords(program, notes)
    if rng.random() < drums:
        band.score.play(DRUM_CHANNEL, int(rng.choice((0, 8, 16, 25))), compose.drums(rng, beat, _SOUNDING), band.offset)


def _song(rng: Generator, key: Key, beat: float, lead: _Stem, band: _Stem) -> NDArray:
    notes = _tune(rng, key, rng.uniform(46, 74), beat, ornaments=0.25)
    _accompany(rng, key, beat, band, drums=0.75)
    if rng.random() < 0.6:
        counter = compose.tune(rng, key, rng.uniform(58, 86), beat * rng.choice((1, 2, 4)), _SOUNDING, 0.2)
        band.play_chords(int(rng.choice(compose.SUSTAINED + compose.STRUCK * 2)), counter)
    if rng.random() < 0.15:
        lead.sing(notes, rng.uniform(0.3, 0.8))  # double tracking
    if rng.random() < 0.15 and (harmony := compose.parallel(key, notes, int(rng.choice((-5, -3, -2, 2, 2, 3))))):
        lead.sing(harmony, rng.uniform(0.25, 0.6))
    return lead.sing(notes)


def _solo_and_band(rng: Generator, key: Key, beat: float, lead: _Stem, band: _Stem) -> NDArray:
    kind = rng.choice(4, p=(0.6, 0.2, 0.1, 0.1))
    program = int(rng.choice((compose.SUSTAINED, compose.STRUCK, compose.BELLS, compose.BASSES)[kind]))
    centre = (rng.triangular(38, 72, 98), rng.triangular(40, 70, 95), rng.uniform(62, 84), rng.uniform(29, 50))[kind]
    notes = _detached(rng, _tune(rng, key, centre, beat, ornaments=0.15 * (kind == 0)))
    _accompany(rng, key, beat, band, drums=0.55)
    if kind < 2 and rng.random() < 0.2:
        lead.play_line(int(rng.choice(compose.ORCHESTRA)), compose.parallel(key, notes, -len(key.scale)))
    return lead.play_line(program, notes, ring=rng.uniform(1, 3) if kind == 2 else 1)


def _ensemble(rng: Generator, key: Key, beat: float, lead: _Stem, band: _Stem) -> NDArray:
    """A chorale, or counterpoint."""
    centre, programs = rng.uniform(62, 80), compose.SUSTAINED if rng.random() < 0.5 else compose.ORCHESTRA
    notes = _tune(rng, key, centre, beat * rng.choice((1, 2, 2)))
    voices = [voice for _, voice in compose.lower_voices(rng, key, notes)]
    if rng.random() < 0.35:
        voices = [_tune(rng, key, centre - below, beat * rng.choice((1, 2, 3))) for below in (8, 15, 25)]
    for voice in voices:
        band.play_line(int(rng.choice(programs)), _detached(rng, voice))
    if rng.random() < 0.25:
        band.play_line(43, compose.parallel(key, voices[-1], -len(key.scale)))
    return lead.play_line(int(rng.choice(programs)), notes)


def _keyboard(rng: Generator, key: Key, beat: float, lead: _Stem, band: _Stem) -> NDArray:
    """Both hands on one instrument, often with the pedal down."""
    program, centre = int(rng.choice(compose.KEYBOARDS)), rng.uniform(64, 86)
    notes = _detached(rng, _tune(rng, key, centre, beat * rng.choice((0.7, 1, 1.5)), ornaments=0.25))
    parts = compose.band(rng, key, beat, _SOUNDING)
    for _, played in (parts[0], parts[-1])[: len(parts)]:
        band.play_chords(program, played)
    if rng.random() < 0.3:
        lead.play_chords(program, compose.parallel(key, notes, -int(rng.choice((2, 5, *[len(key.scale)] * 3)))))
    return lead.play_line(program, notes, ring=rng.choice((1, 1, 1.3, 2.5, 4)))


_KINDS = {_song: 0.46, _solo_and_band: 0.24, _ensemble: 0.17, _keyboard: 0.13}


def render_batch(seed: int) -> dict[str, NDArray]:
    """Stems ``lead`` and ``band`` ``[scenes, samples]``, each one's ``roll``, and the lead's ``pitch``."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    scores, leads, bands, pitches = (Score(), Score()), list[_Stem](), list[_Stem](), []
    kinds = [list(_KINDS)[at] for at in rng.choice(len(_KINDS), SCENES_PER_BATCH, p=list(_KINDS.values()))]
    for scene, kind in enumerate(kinds):
        tuning = rng.uniform(-0.5, 0.5)
        for stems, score in zip((leads, bands), scores, strict=True):
            stems.append(_Stem(rng, score, scene * SECONDS, tuning))
            score.silence((scene + 1) * SECONDS - 0.01)
        pitches.append(kind(rng, Key.random(rng), 60 / rng.uniform(60, 150), leads[-1], bands[-1]))
    batch = {"pitch": np.array(pitches, np.float32), "sung": np.array([kind is _song for kind in kinds])}
    for name, stems, score in zip(("lead", "band"), (leads, bands), scores, strict=True):
        played = score.render(SCENES_PER_BATCH * SECONDS, SAMPLE_RATE, SOUND_FONTS[seed % len(SOUND_FONTS)])
        batch[name] = played.reshape(SCENES_PER_BATCH, -1) + [stem.sung for stem in stems]
        batch[f"{name}_roll"] = np.array([stem.roll for stem in stems])
    audible = batch["lead"].std(1) > 1e-4  # a sound font has no samples for an instrument far outside its range
    batch |= {name: _unit_level(batch[name]) for name in ("lead", "band")}
    return {name: values[audible] for name, values in batch.items()}


def _unit_level(stems: NDArray) -> NDArray:
    return (stems / (stems.std(1, keepdims=True) + 1e-6)).astype(np.float16)
