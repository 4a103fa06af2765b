"""What was played at a hit: as a curve, as MIDI, and in the query's own key and time."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import FRAME_SECONDS
from melodyhmm.io.voices import Voice
from melodyhmm.results.hit import PlainHit

if TYPE_CHECKING:
    from pretty_midi import PrettyMIDI

_TICKS_A_BEAT = 960  # at 120 beats a minute, which is finer than a millisecond


def played_notes(hit: PlainHit) -> Voice:
    """With NaN for a pitch that was not heard."""
    rows = [(note.start, note.end, np.nan if note.played is None else note.played) for note in hit.notes]
    return Voice(*np.array(rows, float).reshape(-1, 3).T)


def contour_of(hit: PlainHit) -> tuple[NDArray, NDArray]:
    if (curve := hit._curve) is not None:
        return curve.origin + curve.step * np.arange(len(curve.pitch)), curve.pitch.astype(float)
    seconds, notes = np.arange(hit.start, hit.end, FRAME_SECONDS), played_notes(hit)
    latest = notes.starts.searchsorted(seconds, "right")
    return seconds, np.where(seconds < np.r_[0, notes.ends][latest], np.r_[np.nan, notes.pitches][latest], np.nan)


def as_midi(hit: PlainHit) -> "PrettyMIDI":
    import pretty_midi  # slow to import

    midi, instrument = pretty_midi.PrettyMIDI(resolution=_TICKS_A_BEAT), pretty_midi.Instrument(0)
    for start, end, pitch in zip(*(column.tolist() for column in played_notes(hit)), strict=True):
        if 0 <= pitch <= 127 and end > start:
            instrument.notes.append(pretty_midi.Note(80, round(pitch), start, end))
            bend = pretty_midi.semitones_to_pitch_bend(pitch - round(pitch))
            instrument.pitch_bends.append(pretty_midi.PitchBend(bend, start))
    midi.instruments.append(instrument)
    return midi


def in_query_terms(hit: PlainHit, written: Voice) -> tuple[NDArray, NDArray]:
    """The hit's curve in the query's seconds and key. Where their notes pair off, each one gets its written time."""
    (seconds, pitches), notes = contour_of(hit), played_notes(hit)
    first, last = (
        (written.starts[0], written.ends[-1]) if hit.query_end is None else (hit.query_start or 0, hit.query_end)
    )
    covered = written.pick((written.starts > first - FRAME_SECONDS) & (written.starts < last - FRAME_SECONDS))
    times, places = np.array([hit.start, hit.end]), np.array([first, last])
    for ours in (covered, covered.pick(np.diff(covered.pitches, prepend=np.inf) != 0)):
        if len(ours.starts) == len(notes.starts) > 0:
            times, places = np.r_[notes.starts, hit.end], np.r_[ours.starts, last]
    key = hit.transposition
    if key is None:
        key = np.median([note.pitch for note in hit.notes] or [0]) - np.median(written.pitches) * bool(hit.notes)
    return np.interp(seconds, times, places), pitches - key
