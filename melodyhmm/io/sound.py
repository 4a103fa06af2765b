"""Notes as samples, so that a hit in a MIDI file can be heard."""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.io.voices import Voice


def synthesise(voices: list[Voice], rate: int, start: float, end: float) -> NDArray:
    """The notes from ``start`` to ``end`` seconds, in a plain tone."""
    import pretty_midi  # slow to import, and a search does not need it

    instrument = pretty_midi.Instrument(0)
    for voice in voices:
        for onset, offset, pitch in zip(*voice.pick((voice.starts < end) & (voice.ends > start)), strict=True):
            onset, offset = max(0.0, onset - start), min(offset, end) - start
            if (offset - onset) * rate >= 2:
                instrument.notes.append(pretty_midi.Note(80, pitch, onset, offset))
    samples = np.zeros(round((end - start) * rate), np.float32)
    sound = instrument.synthesize(rate, lambda phase: np.sin(phase) + 0.4 * np.sin(2 * phase) + 0.2 * np.sin(3 * phase))
    samples[: len(sound)] = sound[: len(samples)]
    return samples * (0.7 / np.abs(samples).max(initial=1.0))
