"""Sound whose notes and pitch curve are known exactly."""

import numpy as np

from tests.sounds import RATE

# Start, end and pitch. The third and the fourth are one pitch, and the fifth lies a quarter tone above them.
NOTES = np.array(
    [
        (0.5, 0.9, 60.2),
        (0.9, 1.3, 62.2),
        (1.3, 1.65, 64.2),
        (1.7, 2.1, 64.2),
        (2.1, 2.6, 64.7),
        (2.9, 3.2, 67.2),
        (3.2, 4.0, 60.2),
    ]
)


def sounded(pitch_at, gain_at, seconds):
    """A tone of six partials, from two functions of time."""
    time = np.arange(round(seconds * RATE)) / RATE
    phase = 2 * np.pi * np.cumsum(440 * 2 ** ((pitch_at(time) - 69) / 12)) / RATE
    gain = np.convolve(gain_at(time), np.hanning(161) / 80, "same")
    return (0.2 * gain * sum(np.sin(partial * phase) / partial for partial in range(1, 7))).astype(np.float32)


def played(notes=NOTES, bend=np.zeros_like):
    """The notes, slurred wherever one ends as the next starts. ``bend`` gives semitones to add at each time."""
    starts, ends, pitches = np.array(notes, float).T

    def latest(time):
        return (starts.searchsorted(time, "right") - 1).clip(0)

    def gain_at(time):
        return 1.0 * ((time >= starts[0]) & (time < ends[latest(time)]))

    return sounded(lambda time: pitches[latest(time)] + bend(time), gain_at, ends[-1] + 0.5)


def in_a_row(pitches, seconds=0.4, gap=0.06):
    starts = 0.5 + seconds * np.arange(len(pitches))
    return np.column_stack((starts, starts + seconds - gap, pitches))


def rows_of(notes):
    return np.array([(note.start, note.end, note.pitch) for note in notes]).reshape(-1, 3)


def assert_heard(rows, notes=NOTES, seconds=0.04, semitones=0.1):
    assert np.shape(rows) == np.shape(notes), rows
    assert (np.abs(np.subtract(rows, notes)) <= (seconds, seconds, semitones)).all(), rows
