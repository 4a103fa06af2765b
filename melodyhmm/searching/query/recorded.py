"""A recording of someone humming, singing, whistling or playing, as a melody."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.features.analyser import Tracker
from melodyhmm.io.audio import Source, stream_audio
from melodyhmm.io.passage import Passage
from melodyhmm.io.voices import Voice, melody_of
from melodyhmm.melody import Melody
from melodyhmm.runtime.devices import patiently
from melodyhmm.searching.query.hearing import hear

LONGEST_RECORDING_MINUTES = 30
FEWEST_HEARD_NOTES = 3
_NARROWEST_TUNE = 0.8  # semitones from the lowest note to the highest
_CONTEXT_SECONDS = 1.0  # that the tracker hears on each side of a passage


def hear_melody(source: Source, name: str, passage: Passage, tracker: Tracker, device: torch.device) -> Melody:
    """Hear the notes in a passage of a recording. Other ways to hear them are in the melody's ``also_heard``."""
    rate = tracker.sample_rate
    origin = max(0.0, passage.start - _CONTEXT_SECONDS)
    samples, seconds_read = _read_between(source, rate, origin, passage.end + _CONTEXT_SECONDS)
    passage.check(seconds_read)
    first = round((passage.start - origin) * rate)
    last = round(min((passage.end - origin) * rate, len(samples)))

    def hear_on(chosen_device: torch.device, audio: NDArray) -> list[Voice]:
        return hear(audio, tracker, chosen_device, slice(first, last))

    melodies = []
    for starts, ends, pitches in patiently(hear_on, device, samples):
        if len(pitches) >= FEWEST_HEARD_NOTES and np.ptp(pitches) >= _NARROWEST_TUNE:
            melodies.append(melody_of(name, Voice(starts + origin, ends + origin, pitches), heard=True))
    if not melodies:
        raise InputError(f"no tune was heard in the recording: it needs {FEWEST_HEARD_NOTES} clear notes or more")
    best, *others = dict.fromkeys(melodies)
    return replace(best, also_heard=tuple(others))


def _read_between(source: Source, rate: int, start: float, end: float) -> tuple[NDArray, float]:
    """Give the samples between two times, and the seconds that were read to get them.

    No others are kept, so the file may have any length. ``end`` may be infinite.
    """
    first = round(start * rate)
    last = end * rate
    most = (LONGEST_RECORDING_MINUTES * 60 + 2 * _CONTEXT_SECONDS) * rate
    kept = [np.zeros(0, np.float32)]
    taken = 0
    for block in stream_audio(source, rate):
        if taken + len(block) > first:
            kept.append(block[max(0, first - taken) : round(min(last - taken, len(block)))])
        taken += len(block)
        if min(taken, last) - first > most:
            limit = f"the limit is {LONGEST_RECORDING_MINUTES} minutes"
            raise InputError(f"too long for a query: {limit}; choose a passage with query_start and query_end")
        if taken >= last:
            break
    return np.concatenate(kept), taken / rate
