"""Notes as samples, so that a hit in a MIDI file can be heard."""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.io.voices import Voice

_VELOCITY = 80  # of every note, on MIDI's scale up to 127
_FEWEST_NOTE_SAMPLES = 2  # a shorter note is left out
_PEAK = 0.7  # of full scale


def synthesise(voices: list[Voice], rate: int, start: float, end: float) -> NDArray:
    """Play the notes from ``start`` to ``end`` seconds in a plain tone, as ``[samples]`` float32 at ``rate`` Hz."""
    import pretty_midi  # slow to import, and a search does not need it

    instrument = pretty_midi.Instrument(program=0)
    for voice in voices:
        sounding = voice.pick((voice.starts < end) & (voice.ends > start))
        for note_start, note_end, pitch in zip(sounding.starts, sounding.ends, sounding.pitches, strict=True):
            onset = max(0.0, note_start - start)
            offset = min(note_end, end) - start
            if (offset - onset) * rate >= _FEWEST_NOTE_SAMPLES:
                instrument.notes.append(pretty_midi.Note(_VELOCITY, pitch, onset, offset))
    sound = instrument.synthesize(rate, _waveform)

    # The sound is padded or cut to the length of the span.
    samples = np.zeros(round((end - start) * rate), np.float32)
    samples[: len(sound)] = sound[: len(samples)]
    return samples * (_PEAK / np.abs(samples).max(initial=1.0))


def _waveform(phase: NDArray) -> NDArray:
    """Return a tone of three harmonics at each ``phase``, in radians, of the fundamental."""
    return np.sin(phase) + 0.4 * np.sin(2 * phase) + 0.2 * np.sin(3 * phase)
