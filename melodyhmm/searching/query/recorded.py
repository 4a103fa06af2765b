"""Turn a recording of someone humming, singing, whistling or playing into a melody."""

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
_NARROWEST_TUNE = 0.8  # notes that span fewer semitones, from the lowest to the highest, are no tune
_CONTEXT_SECONDS = 1.0  # the tracker also hears so much on each side of a passage


def hear_melody(source: Source, name: str, passage: Passage, tracker: Tracker, device: torch.device) -> Melody:
    """Transcribe a passage of a recording into a melody.

    Args:
        source: The recording.
        name: The name to give the melody.
        passage: The stretch of the recording that holds the tune.
        tracker: What finds its pitch curve.
        device: Where the tracker runs. If a GPU keeps failing, the CPU takes over.

    Returns:
        The likeliest transcription, with the other plausible ones in its ``also_heard``.

    Raises:
        InputError: The passage is too long or lies outside the recording, or no tune is heard in it.
    """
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
    """Read the samples from ``start`` to ``end`` seconds, at ``rate`` a second. ``end`` may be infinite.

    No other samples are kept, so the file may have any length. ``InputError`` is raised if the stretch itself is too
    long for a query.

    Returns:
        The samples, and the seconds that were decoded from the file's start. That is the file's length if it ends
        before ``end``.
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
