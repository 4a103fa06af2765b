"""Correct the notes that were heard in a solo by its attacks, as when a flute plays in a hall.

There each note rings on under the next. The tracker takes the louder and higher of the two for the lead, so its pitch
curve misses a low note after a high one. But it also marks where a note of any voice begins, and in a solo every such
*attack* is a note of the tune.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.features.analyser import Features
from melodyhmm.features.bands import FRAME_SECONDS, LOWEST_WIDE_PITCH
from melodyhmm.features.notes.repairs import without_octave_slips
from melodyhmm.features.salience import CHROMA_FRAMES
from melodyhmm.io.voices import Voice


@dataclass(frozen=True)
class _AttackSettings:
    """The hand-set numbers by which attacks are found, and are compared with notes."""

    weakest: float = 0.75  # the probability of an onset from which it is an attack
    reach_rows: int = 2  # an attack is the likeliest onset within so many rows of time, and within a semitone
    same_pitch: float = 1.0  # semitones; an attack has a whole pitch, and a note any
    earliest_seconds: float = 0.15  # a note may be heard so long after its attack
    together_seconds: float = 0.07  # what begins within this time is one note and its partials, or else a chord
    brief_seconds: float = 0.1  # a shorter note needs an attack,
    brief_share: float = 0.6  # if it is also shorter than this share of the usual note, and so is not part of a run
    solo_share: float = 0.7  # in a solo, the notes that were heard have at least this share of the attacks


_SETTINGS = _AttackSettings()


class Attacks(NamedTuple):
    """The moments at which a note of any voice begins, in order. Each array is ``[attacks]``."""

    times: NDArray  # seconds
    pitches: NDArray  # whole MIDI numbers
    strengths: NDArray  # probabilities


def find_attacks(features: Features, is_wanted: NDArray) -> Attacks:
    """Find the attacks in the frames that the ``[frames]`` mask ``is_wanted`` marks. Some trackers give none."""
    if "onsets" not in features:
        return Attacks(*np.zeros((3, 0)))
    onsets = features["onsets"] / np.float32(255)
    reach = _SETTINGS.reach_rows
    rows, semitones = np.nonzero(onsets >= _SETTINGS.weakest)
    surroundings = sliding_window_view(np.pad(onsets, ((reach, reach), (1, 1))), (2 * reach + 1, 3))
    around = surroundings[rows, semitones].reshape(len(rows), 3 * (2 * reach + 1))
    is_peak = around.argmax(1) == around.shape[1] // 2
    frames = np.minimum(rows * CHROMA_FRAMES, len(is_wanted) - 1)
    kept = is_peak & is_wanted[frames]
    return Attacks(frames[kept] * FRAME_SECONDS, LOWEST_WIDE_PITCH + semitones[kept], onsets[rows, semitones][kept])


def is_solo(voice: Voice, attacks: Attacks) -> bool:
    """Tell whether a voice has so many of a recording's attacks that the rest must be notes that it missed."""
    owners = _owners(voice, attacks)
    return len(owners) > 0 and bool(np.mean(owners >= 0) >= _SETTINGS.solo_share)


def as_attacked(voice: Voice, attacks: Attacks) -> Voice:
    """Add to a solo's notes those that it missed, and drop those that only ring on. ``is_solo`` must hold.

    Slips by an octave are mended only in notes that have no attack, since an instrument, unlike a singer, often leaps
    to a single note far from the rest.
    """
    owners = _owners(voice, attacks)
    is_attacked = np.isin(np.arange(len(voice.starts)), owners)
    pitches = np.where(is_attacked, voice.pitches, without_octave_slips(voice).pitches)

    missed = _missed_attacks(voice, attacks, owners >= 0)
    new_starts = attacks.times[missed]
    tuning = np.median(voice.pitches - voice.pitches.round())
    added = Voice(new_starts, np.full(len(missed), voice.ends[-1]), attacks.pitches[missed] + tuning)

    # A note without an attack is only an earlier one that rings on, if it is brief or begins with a missed attack.
    lengths = voice.ends - voice.starts
    is_brief = lengths < min(_SETTINGS.brief_seconds, _SETTINGS.brief_share * np.median(lengths))
    is_ringing = ~is_attacked & (is_brief | _come_with(voice.starts, new_starts))
    kept = voice._replace(pitches=pitches).pick(~is_ringing)
    return _one_at_a_time(kept, added)


def _missed_attacks(voice: Voice, attacks: Attacks, is_owned: NDArray) -> list[int]:
    """List the attacks within the time of a voice that are notes which it lacks. ``is_owned`` marks those it has.

    Of the attacks that come together, only one is a note: that which the voice has, or else the strongest.
    """
    times = attacks.times
    is_within = (voice.starts[0] - _SETTINGS.earliest_seconds <= times) & (times < voice.ends[-1])
    missed: list[int] = []
    for attack in np.flatnonzero(is_within & ~_come_with(times, times[is_owned])).tolist():
        if not missed or times[attack] - times[missed[-1]] > _SETTINGS.together_seconds:
            missed.append(attack)
        elif attacks.strengths[attack] > attacks.strengths[missed[-1]]:
            missed[-1] = attack
    return missed


def _come_with(times: NDArray, others: NDArray) -> NDArray:
    """Mark the ``times`` that come together with any of the sorted ``others``. Both are in seconds."""
    firsts = others.searchsorted(times - _SETTINGS.together_seconds)
    ends = others.searchsorted(times + _SETTINGS.together_seconds)
    return firsts < ends


def _owners(voice: Voice, attacks: Attacks) -> NDArray:
    """Find the number of the note to which each attack belongs, or -1 if no note has its pitch at that time."""
    owners = np.full(len(attacks.times), -1)
    firsts = attacks.times.searchsorted(voice.starts - _SETTINGS.earliest_seconds)
    ends = attacks.times.searchsorted(voice.ends)
    for note, (first, end) in enumerate(zip(firsts, ends, strict=True)):
        has_its_pitch = np.abs(attacks.pitches[first:end] - voice.pitches[note]) < _SETTINGS.same_pitch
        owners[first + np.flatnonzero(has_its_pitch)] = note
    return owners


def _one_at_a_time(one: Voice, other: Voice) -> Voice:
    """Put the notes of two voices in order, and end each no later than the next one starts."""
    notes = Voice(*np.concatenate((one, other), axis=1))
    notes = notes.pick(np.argsort(notes.starts, kind="stable"))
    next_starts = np.append(notes.starts[1:], np.inf)
    return notes._replace(ends=np.minimum(notes.ends, next_starts))
