"""What was played at a hit: as a curve, as MIDI, and in the query's own key and time."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import FRAME_SECONDS
from melodyhmm.io.voices import Voice
from melodyhmm.output.midi import midi_of
from melodyhmm.results.findings import provenance_of
from melodyhmm.results.hit import PlainHit

if TYPE_CHECKING:
    from pretty_midi import PrettyMIDI


def played_notes(hit: PlainHit) -> Voice:
    """Return a hit's notes with the pitches that were measured, which are NaN where none was heard."""
    rows = [(note.start, note.end, np.nan if note.played is None else note.played) for note in hit.notes]
    starts, ends, pitches = np.array(rows, float).reshape(-1, 3).T
    return Voice(starts, ends, pitches)


def contour_of(hit: PlainHit) -> tuple[NDArray, NDArray]:
    """Return a hit's pitch curve as seconds and MIDI numbers. If none was measured, it is drawn from the notes."""
    curve = provenance_of(hit).curve
    if curve is not None:
        seconds = curve.origin + curve.step * np.arange(len(curve.pitch))
        return seconds, curve.pitch.astype(float)
    seconds = np.arange(hit.start, hit.end, FRAME_SECONDS)
    notes = played_notes(hit)
    # An empty note goes in front, for the frames before the first.
    ends = np.r_[0, notes.ends]
    pitches = np.r_[np.nan, notes.pitches]
    latest = notes.starts.searchsorted(seconds, "right")
    is_sounding = seconds < ends[latest]
    return seconds, np.where(is_sounding, pitches[latest], np.nan)


def as_midi(hit: PlainHit) -> "PrettyMIDI":
    """Write the notes that were heard at a hit as MIDI, each with a bend for its fraction of a semitone."""
    return midi_of([("", played_notes(hit))])


def in_query_terms(hit: PlainHit, written: Voice) -> tuple[NDArray, NDArray]:
    """Move a hit's pitch curve into the time and the key of its query, whose notes are ``written``.

    Returns:
        Seconds in the query, and MIDI numbers with NaN where there is no pitch, both ``[frames]``.
    """
    seconds, pitches = contour_of(hit)
    played_times, written_times = _paired_times(hit, written)
    return np.interp(seconds, played_times, written_times), pitches - _key_of(hit, written)


def _paired_times(hit: PlainHit, written: Voice) -> tuple[NDArray, NDArray]:
    """Pair times in the recording with the corresponding times in the query, to interpolate between.

    The pairs are each note's start and the hit's end, if the hit has as many notes as its stretch of the query.
    Otherwise they are only the two ends of the hit.

    Returns:
        The seconds in the recording, and the seconds in the query, as two arrays of one length.
    """
    if hit.query_end is None:
        first, last = written.starts[0], written.ends[-1]
    else:
        first, last = hit.query_start or 0, hit.query_end
    covered = written.pick((written.starts > first - FRAME_SECONDS) & (written.starts < last - FRAME_SECONDS))
    # Some models take a repeated pitch as one long note.
    without_repeats = covered.pick(np.diff(covered.pitches, prepend=np.inf) != 0)
    played = played_notes(hit)
    for notes in (without_repeats, covered):
        if len(notes.starts) == len(played.starts) > 0:
            return np.r_[played.starts, hit.end], np.r_[notes.starts, last]
    return np.array([hit.start, hit.end]), np.array([first, last])


def _key_of(hit: PlainHit, written: Voice) -> float:
    """Return the semitones by which a hit lies above its query. If the model does not say, the median pitches do."""
    if hit.transposition is not None:
        return hit.transposition
    if not hit.notes:
        return 0.0
    return float(np.median([note.pitch for note in hit.notes]) - np.median(written.pitches))
