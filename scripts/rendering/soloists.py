"""Soloists whose every note is known to start and end where a listener would say: a singer, and a plain tone.

A sung note starts with its vowel, and ends where the next consonant or a rest begins. Two notes on one syllable, or in
one slur, differ only in pitch. Control signals have ``CONTROL_RATE`` values a second.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyworld
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.features.bands import SAMPLE_RATE
from scripts.rendering import compose
from scripts.rendering.compose import Played
from scripts.rendering.sing import CONTROL_RATE, smooth, sung_pitch, wander
from scripts.rendering.syllables import Syllable, Talker
from scripts.rendering.vocode import BIN_HZ, NATS_PER_DECIBEL, SPEECH_RATE, rows_at, timbre

_SHORTEST_SYLLABLE = 0.14  # seconds; a shorter note is slurred to the one before
# Slurred notes that are fewer semitones apart are one. A voice wavers too much for a smaller step to be heard.
_LEAST_SUNG_STEP = 0.7
_LEAST_PLAYED_STEP = 0.35
_SILENT = -16.0  # log power


class Solo(NamedTuple):
    samples: NDArray
    notes: list[Played]


class _SungSyllable(NamedTuple):
    """A syllable of speech, and the seconds at which each of its fields is reached when it is sung."""

    spoken: Syllable
    sung: Syllable
    is_before_rest: bool


def melody(rng: Generator, centre: float, seconds: float, quarter_tones: bool) -> list[Played]:
    """Compose a tune around a pitch, perhaps ornamented, with each degree of its scale a little out of tune."""
    key = compose.Key.random(rng)
    write = compose.characterful_tune if rng.random() < 0.7 else compose.tune
    lead_in = rng.uniform(0.1, 0.8)
    notes = write(rng, key, centre, 2 ** rng.uniform(-1.2, 0.7), seconds - lead_in - 0.2) or [
        Played(round(centre), 0, 1)
    ]
    recited_share = rng.choice((0.0, 0.15, 0.35))  # of the notes, which repeat the pitch before
    for number in np.flatnonzero(rng.random(len(notes) - 1) < recited_share):
        notes[number + 1] = replace(notes[number + 1], pitch=notes[number].pitch)
    if rng.random() < 0.2:
        notes = compose.ornamented(rng, key, notes)
    detunings = rng.uniform(-0.5, 0.5) + rng.normal(0, 0.05, 12) + 0.5 * quarter_tones * (rng.random(12) < 0.4)
    return [
        Played(note.pitch + detunings[note.pitch % 12], note.start + lead_in, note.end + lead_in, note.velocity)
        for note in notes
        if note.end - note.start > 0.05
    ]


def _slurs(rng: Generator, notes: list[Played], share: float, shortest: float, least_step: float) -> list[list[Played]]:
    """Group notes that are sung on one syllable. A ``share`` of them join the note before, as do all short ones."""
    groups: list[list[Played]] = []
    for note in notes:
        is_legato = bool(groups) and note.start - groups[-1][-1].end < 0.01
        is_cramped = is_legato and min(note.end - note.start, note.start - groups[-1][0].start) < shortest
        is_repeat = is_legato and abs(note.pitch - groups[-1][-1].pitch) < least_step
        if is_repeat and is_cramped:
            groups[-1][-1] = replace(groups[-1][-1], end=note.end)
        elif is_cramped or (is_legato and not is_repeat and rng.random() < share):
            groups[-1].append(note)
        else:
            groups.append([note])
    return groups


def _timed_syllables(rng: Generator, talker: Talker, groups: list[list[Played]]) -> list[_SungSyllable]:
    """Give each group of notes the next syllable. Its consonant takes its time from the note before."""
    first = rng.integers(len(talker.syllables))
    spoken = [talker.syllables[(first + number) % len(talker.syllables)] for number in range(len(groups))]
    slowness = 2 ** rng.uniform(-0.7, 0.6) / SPEECH_RATE  # seconds for a consonant's frame
    detached = rng.choice((0.03, 0.15, 0.7), p=(0.5, 0.35, 0.15))
    begins = []
    for syllable, group, before in zip(spoken, groups, [None, *groups], strict=False):
        room = group[0].start - (before[-1].start if before else -1)
        consonant = slowness * rng.uniform(0.75, 1.3) * (syllable.vowel_start - syllable.first)
        begins.append(group[0].start - min(consonant, 0.42 * room))
    timed = []
    for syllable, group, begin, following in zip(spoken, groups, begins, [*begins[1:], np.inf], strict=True):
        last_note = group[-1]
        stop = min(last_note.end, following)
        if rng.random() < detached:
            stop -= min(0.3, rng.uniform(0.1, 0.4) * (stop - last_note.start))
        coda_frames = syllable.last - syllable.vowel_end
        pace = min(slowness, 0.3 * (stop - last_note.start) / max(coda_frames, 1))
        vowel_end = stop - pace * coda_frames
        note_end = stop - pace * (syllable.last - syllable.note_end)
        sung = Syllable(begin, group[0].start, vowel_end, note_end, stop)
        timed.append(_SungSyllable(syllable, sung, is_before_rest=following - stop > 0.02))
    return timed


def _reading(rng: Generator, talker: Talker, timed: list[_SungSyllable], time: NDArray) -> tuple[NDArray, NDArray]:
    """Find the frame of speech that is sung at each time, and the log power of the nearest vowel's peak."""
    frames = np.zeros(len(time))
    peak_times, peaks = [], []
    for spoken, sung, is_before_rest in timed:
        # A vowel's edges keep about their speed, and its middle is stretched.
        edge_frames = min(4, (spoken.vowel_end - spoken.vowel_start) / 3)
        edge_seconds = min(rng.uniform(1, 3) * edge_frames / SPEECH_RATE, (sung.vowel_end - sung.vowel_start) / 3)
        seconds = [sung.first, sung.vowel_start, sung.vowel_start + edge_seconds, sung.vowel_end - edge_seconds]
        places = [spoken.first, spoken.vowel_start, spoken.vowel_start + edge_frames, spoken.vowel_end - edge_frames]
        # Before a rest, an open vowel must not move towards the consonant that followed it in speech.
        if not (is_before_rest and spoken.last == spoken.vowel_end):
            seconds += [sung.vowel_end, sung.last]
            places += [spoken.vowel_end, spoken.last]
        onward = time >= sung.first - 0.015
        frames[onward] = np.interp(time[onward], seconds, places)
        peak = talker.speech.level[round(spoken.vowel_start) : round(spoken.vowel_end) + 1].max()
        peak_times += [sung.vowel_start, sung.vowel_end]
        peaks += [peak, peak]
    frames += 0.3 * wander(rng, len(time), 0.1)
    return frames.clip(0, len(talker.speech.level) - 2), np.interp(time, peak_times, peaks)


def _dynamics(rng: Generator, timed: list[_SungSyllable], time: NDArray) -> NDArray:
    """Shape the log power: each note swells or fades, rests are silent, and a bare vowel begins after a dip."""
    knots = np.ravel([(sung.vowel_start, sung.vowel_end) for _, sung, _ in timed])
    levels = rng.normal(0, rng.uniform(0.2, 0.8), (len(timed), 2))
    levels[:, 1] = levels[:, 0] + levels[:, 1] - rng.uniform(-0.3, 1.5)
    gains = np.interp(time, knots, levels.ravel()) + rng.uniform(0.1, 0.4) * wander(rng, len(time), 0.15)
    gate = np.full(len(time), _SILENT)
    release = 2 ** rng.uniform(-6, -4)  # seconds in which the power falls by a nat
    for spoken, sung, is_before_rest in timed:
        rising = (time - sung.first) / rng.uniform(0.003, 0.012) - 1.5
        falling = (sung.last - time) / (release / 2) - 2.0 if is_before_rest else (sung.last + 0.04 - time) / 0.002
        gate = np.maximum(gate, np.minimum(np.minimum(rising, falling), 0))
        if spoken.first == spoken.vowel_start:
            dip = np.exp(-0.5 * ((time - sung.first + 0.025) / rng.uniform(0.015, 0.035)) ** 2)
            gains -= rng.uniform(6, 22) * NATS_PER_DECIBEL * dip
    return gains + gate


def _effort(rng: Generator, timed: list[_SungSyllable], time: NDArray) -> NDArray:
    """Shape the log power that a singer holds back: a gentle note starts soft and dull, and only then opens."""
    effort = rng.uniform(0, 0.3) * wander(rng, len(time), 0.25)
    gentle_share = rng.choice((0.0, 0.15, 0.7))
    after_rests = [True, *(syllable.is_before_rest for syllable in timed)]
    for (_, sung, _), is_after_rest in zip(timed, after_rests, strict=False):
        if rng.random() < gentle_share + 0.45 * is_after_rest:
            opening = min(rng.uniform(0.06, 0.3), 0.6 * (sung.note_end - sung.vowel_start))
            held_back = rng.uniform(0.3, 2.0 + is_after_rest)
            knots = (sung.first - 0.04, sung.vowel_start, sung.vowel_start + opening)
            effort -= np.interp(time, knots, (0, held_back, 0))
    return effort


def _untrained_pitch(rng: Generator, aimed: list[Played], heard: list[Played], time: NDArray) -> NDArray:
    """Make the pitch of a singer who slides at any speed, scoops into notes, lets them go and wavers slowly.

    ``aimed`` notes start where the voice is halfway to them, and the same notes in ``heard`` start with their vowels.
    """
    pitch = np.full(len(time), aimed[0].pitch)
    slide = 2 ** rng.uniform(-4, -2)  # the usual seconds
    for before, note in pairwise(aimed):
        room = min(note.start - before.start, note.end - note.start)
        seconds = np.clip(slide * 2 ** rng.normal(0, 0.5), 0.03, max(0.03, 0.8 * room))
        progress = ((time - note.start) / seconds + 0.5).clip(0, 1)
        pitch += (note.pitch - before.pitch) * (1 - np.cos(np.pi * progress)) / 2
    scoops, falls = rng.uniform(0, 0.8, 2)
    for note in heard:
        room = note.end - note.start
        if rng.random() < scoops:
            settling = min(rng.uniform(0.03, 0.16), room / 3.5)
            since = time - note.start - rng.uniform(-0.02, 0.04)
            pitch += rng.normal(-0.5, 0.9) * np.exp(-np.square(since / np.where(since < 0, 0.05, settling)))
        if rng.random() < falls:
            pitch += rng.normal(-0.2, 0.8) * np.exp(-np.square((time - note.end) / min(0.06, room / 5)))
    if rng.random() < 0.4:
        rate = rng.uniform(4, 7.5) + 0.5 * wander(rng, len(time), 0.4)
        depth = rng.uniform(0.1, 0.7) * (1 + 0.5 * wander(rng, len(time), 0.6)).clip(0, 2)
        pitch += depth * np.sin(2 * np.pi * rate.cumsum() / CONTROL_RATE)
    for seconds, most_semitones in ((0.06, 0.1), (0.2, 0.25), (0.6, 0.25)):
        pitch += rng.uniform(0.1, 1) * most_semitones * wander(rng, len(time), seconds)
    return pitch


def _breaths(rng: Generator, timed: list[_SungSyllable], time: NDArray) -> NDArray:
    """Make the log power of breaths, in some of the longer rests."""
    power = np.full(len(time), 2 * _SILENT)
    for (_, before, _), (_, after, _) in pairwise(timed):
        rest = after.first - before.last
        if rest > 0.25 and rng.random() < 0.6:
            from_middle = (time - (after.first - min(rest / 2, 0.3))) / min(rest / 7, 0.1)
            power = np.maximum(power, rng.uniform(-9, -4) - from_middle**2 / 2)
    return power


def singer(rng: Generator, talker: Talker, notes: list[Played], seconds: float) -> Solo:
    """Make a talker sing the notes, by the WORLD vocoder."""
    time = np.arange(round(seconds * CONTROL_RATE)) / CONTROL_RATE
    slurred_share = rng.choice((0.0, 0.1, 0.3, 0.8), p=(0.35, 0.3, 0.2, 0.15))
    groups = _slurs(rng, notes, slurred_share, _SHORTEST_SYLLABLE, _LEAST_SUNG_STEP)
    timed = _timed_syllables(rng, talker, groups)
    heard, aimed = [], []
    in_consonant = np.zeros(len(time))
    for group, (_, sung, _) in zip(groups, timed, strict=True):
        heard += [*group[:-1], replace(group[-1], end=sung.note_end)]
        # The voice moves to its next pitch during the consonant.
        turn = sung.vowel_start - rng.uniform(0.1, 0.9) * (sung.vowel_start - sung.first)
        aimed += [replace(group[0], start=max(0.0, turn)), *group[1:]]
        in_consonant[(time >= sung.first - 0.02) & (time < sung.vowel_start)] = rng.uniform(-0.3, 1)

    frames, peaks = _reading(rng, talker, timed, time)
    speech = talker.speech
    tremor = speech.tremor[frames.round().astype(int)]
    pitch = sung_pitch(rng, aimed, seconds) if rng.random() < 0.3 else _untrained_pitch(rng, aimed, heard, time)
    pitch += rng.uniform(0, 1) * smooth(np.nan_to_num(tremor), 0.02)
    pitch -= rng.uniform(0, 1.2) ** 3 * smooth(in_consonant, 0.08)

    bins, colour = timbre(rng, float(np.median(pitch)))
    if rng.random() < 0.4:  # a soft or a head voice, in which the fundamental is far the loudest partial
        fundamental = 440 * 2 ** ((np.median(pitch) - 69) / 12)
        colour = colour + rng.uniform(2, 6) / (1 + (BIN_HZ / (1.6 * fundamental)) ** 6)
    # A legato singer keeps the voiced consonants as loud as the vowels.
    under_peak = (rows_at(speech.level, frames) - peaks).clip(-4, 0)
    evenness = rng.uniform(-0.2, 1.2) * smooth(np.where(np.isnan(tremor), 0.4, 1.0), 0.03)
    gains = _dynamics(rng, timed, time) - peaks - evenness.clip(max=1) * under_peak
    # Effort changes the high partials more than the low ones.
    opened = _effort(rng, timed, time)[:, None] * (0.7 + rng.uniform(0, 0.5) * np.log2(1 + BIN_HZ / 500))
    envelope = np.exp(rows_at(speech.envelope, frames)[:, bins] + colour + gains[:, None] + opened)
    aperiodicity = rows_at(speech.aperiodicity, frames) ** 2 ** rng.uniform(-1.3, 1)  # from breathy to clear
    jitter = rng.choice((0.02, 0.05, 0.2), p=(0.5, 0.35, 0.15)) * rng.standard_normal(len(time))
    hz = np.where(np.isnan(tremor), 0, 440 * 2 ** ((pitch + jitter - 69) / 12))
    voice = _vocoded(hz, envelope, aperiodicity)

    breath_colour = np.interp(BIN_HZ, np.linspace(0, 8000, 12), rng.normal(0, 1.5, 12)) - BIN_HZ / 3000
    breath_envelope = np.exp(_breaths(rng, timed, time)[:, None] + breath_colour) * voice.var()
    breath = _vocoded(np.zeros(len(time)), breath_envelope, np.ones_like(breath_envelope))
    return Solo(np.resize(voice + breath, round(seconds * SAMPLE_RATE)).astype(np.float32), heard)


def _vocoded(hz: NDArray, envelope: NDArray, aperiodicity: NDArray) -> NDArray:
    tables = (np.ascontiguousarray(table, float) for table in (hz, envelope + 1e-30, aperiodicity))
    return pyworld.synthesize(*tables, SAMPLE_RATE, 1000 / CONTROL_RATE)


def plain_tone(rng: Generator, notes: list[Played], seconds: float) -> Solo:
    """Play the notes on a few partials, as a whistle, a pipe or a synthesiser, steady or with a singer's slides."""
    time = np.arange(round(seconds * CONTROL_RATE)) / CONTROL_RATE
    groups = _slurs(rng, notes, rng.choice((0.0, 0.5, 1.0)), 0.08, _LEAST_PLAYED_STEP)
    longest_gap = rng.choice((0.03, 0.06, 0.15))
    gain = np.zeros(len(time))
    heard = []
    for group in groups:
        end = group[-1].end - min(rng.uniform(0.4, 1) * longest_gap, 0.35 * (group[-1].end - group[-1].start))
        heard += [*group[:-1], replace(group[-1], end=end)]
        gain[(time >= group[0].start) & (time < end)] = group[0].velocity / 100
    gain = smooth(gain, rng.uniform(0.01, 0.06)) * np.exp(rng.choice((0, 0.1, 0.25)) * wander(rng, len(time), 0.2))

    if rng.random() < 0.5:
        pitch = sung_pitch(rng, heard, seconds)
    else:
        latest = np.searchsorted([note.start for note in heard], time, "right").clip(min=1) - 1
        pitch = smooth(np.array([note.pitch for note in heard])[latest], rng.choice((0.01, 0.01, 0.05)))
        pitch += rng.choice((0, 0, 0.2, 0.5, 0.9)) * np.sin(2 * np.pi * rng.uniform(4, 8) * time)

    sample_times = np.arange(round(seconds * SAMPLE_RATE)) / SAMPLE_RATE
    hz = 440 * 2 ** ((np.interp(sample_times, time, pitch) - 69) / 12)
    phase = (2 * np.pi * (hz.cumsum() / SAMPLE_RATE % 1)).astype(np.float32)
    samples = rng.standard_normal(len(hz)) * 10 ** rng.uniform(-4, -1)
    dullness = rng.uniform(0.5, 2.5)
    for partial in range(1, 1 + min(rng.choice((1, 3, 6, 12)), int(SAMPLE_RATE / 2 / hz.max()))):
        samples += np.sin(partial * phase) * rng.uniform(0.4, 1) / partial**dullness
    return Solo((samples * np.interp(sample_times, time, gain)).astype(np.float32), heard)
