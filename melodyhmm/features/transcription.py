"""Cut a pitch curve into notes, and repair what trackers and singers commonly get wrong in them.

A pitch curve is ``[frames]`` MIDI numbers, with NaN wherever a frame is unvoiced.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.quantiser import Quantiser
from melodyhmm.io.voices import Voice

_EIGHTH_TONES = Quantiser(steps_per_octave=48)
_LONGEST_GAP_SECONDS = 1.0  # after a longer silence, the same pitch is a new note
_LOUD_PERCENTILE = 90  # this percentile of the voiced frames' loudness is taken as the loudness of the notes
_QUIETEST = 56  # half decibels; a frame so far under the notes' loudness is background


class Grain(NamedTuple):
    """How finely a pitch curve is cut into notes."""

    change_cost: float  # seconds times semitones; a new note must bring the notes this much nearer to the curve
    same_note: float  # semitones; neighbours that are closer than this are joined
    shortest_seconds: float  # a pitch that is held for less is dropped


COARSE = Grain(change_cost=0.05, same_note=0.8, shortest_seconds=0.09)  # tolerates a singer's wobble
FINE = Grain(change_cost=0.02, same_note=0.5, shortest_seconds=0.06)  # keeps quick notes, and steps sung too small


@dataclass(frozen=True)
class _RepairSettings:
    """The hand-set numbers of the three repairs. Intervals are in semitones."""

    # An octave slip is the tracker's mistake in a single note.
    slip_context: int = 4  # notes to either side, whose median says where the tune is
    fewest_in_context: int = 3  # notes; the median of fewer says nothing
    slip_from_median: float = 10.5  # a slip is farther from the median: nearly an octave, since the tune moves too
    slip_from_neighbours: float = 7.5  # a slip is farther than this from both neighbours, as tunes often leap a fifth

    # A change of register is the singer's, and lasts for several notes.
    fewest_in_register: int = 3  # at least so many notes must be moved, and as many must stay
    most_in_hum: int = 120  # notes; a longer query is left as it is
    least_break: float = 4.5  # the register changes only at a leap that is wider than this
    most_breaks: int = 24  # every pair of such leaps is tried, so only the last so many are kept
    added_travel: float = 2  # how much the repair may add to the sum of all intervals
    narrower: float = 0.75  # the share of its spread to which the repair must narrow the tune

    # A scoop is a slide into a note.
    scoop_seconds: float = 0.17  # a longer note is no scoop
    scoop_interval: float = 3.0  # a note farther than this from the next is no scoop
    legato_seconds: float = 0.06  # a note with a longer gap before the next is no scoop


_REPAIRS = _RepairSettings()


class _HeardNote(NamedTuple):
    """A note while it is being transcribed."""

    first_frame: int
    end_frame: int  # the frame after its last
    pitch: float
    voiced_frames: int

    def joined_with(self, later: "_HeardNote") -> "_HeardNote":
        """Make one note of this and a later one, at the mean pitch of their voiced frames."""
        voiced_frames = self.voiced_frames + later.voiced_frames
        pitch = (self.pitch * self.voiced_frames + later.pitch * later.voiced_frames) / voiced_frames
        return _HeardNote(self.first_frame, later.end_frame, pitch, voiced_frames)


def foreground(pitch: NDArray, loudness: NDArray, quietest: int = _QUIETEST) -> NDArray:
    """Take breaths, echoes and other sounds that are far quieter than the notes out of a solo's pitch curve.

    Args:
        pitch: The pitch curve.
        loudness: ``[frames]`` half decibels.
        quietest: A frame becomes unvoiced if it lies so many half decibels under the loud frames.
    """
    is_voiced = ~np.isnan(pitch)
    if not is_voiced.any():
        return pitch
    loud = np.percentile(loudness[is_voiced], _LOUD_PERCENTILE)
    return np.where(loudness > loud - quietest, pitch, np.nan)


def transcribe(pitch: NDArray, frame_seconds: float, grain: Grain = COARSE) -> Voice:
    """Cut a pitch curve into notes, each at the median pitch of its frames.

    Repeated notes run together, since a pitch curve does not show them reliably.

    Args:
        pitch: The pitch curve.
        frame_seconds: The time from one of its frames to the next.
        grain: How short a note, and how small a step, to keep.
    """
    notes: list[_HeardNote] = []
    for frames in _steady_runs(pitch, frame_seconds, grain):
        if len(frames) * frame_seconds < grain.shortest_seconds:
            continue
        note = _HeardNote(frames[0], frames[-1] + 1, float(np.median(pitch[frames])), len(frames))
        if notes and _continues(notes[-1], note, frame_seconds, grain):
            notes[-1] = notes[-1].joined_with(note)
        else:
            notes.append(note)
    first_frames, end_frames, pitches, _ = np.array(notes, float).reshape(-1, 4).T
    return Voice(first_frames * frame_seconds, end_frames * frame_seconds, pitches)


def _steady_runs(pitch: NDArray, frame_seconds: float, grain: Grain) -> list[NDArray]:
    """Group the voiced frames into runs that stay on one pitch and have no long silence. List each run's frames."""
    voiced = np.flatnonzero(~np.isnan(pitch))
    levels = _EIGHTH_TONES.levels(pitch[voiced], hysteresis=grain.change_cost / frame_seconds)
    changes = np.diff(levels) != 0
    pauses = np.diff(voiced) * frame_seconds > _LONGEST_GAP_SECONDS
    return np.split(voiced, np.flatnonzero(changes | pauses) + 1)


def _continues(earlier: _HeardNote, later: _HeardNote, frame_seconds: float, grain: Grain) -> bool:
    """Tell whether two notes are close enough, in pitch and in time, to be one."""
    if abs(later.pitch - earlier.pitch) >= grain.same_note:
        return False
    return (later.first_frame - earlier.end_frame) * frame_seconds < _LONGEST_GAP_SECONDS


def without_octave_slips(voice: Voice) -> Voice:
    """Repair single notes that the tracker put in the wrong octave.

    Such a note lies about an octave or more from the median of the notes around it, and far from both its neighbours.
    It is moved by whole octaves towards that median.

    Each note is judged against the others as they were heard, so one repair does not lead to another.
    """
    repaired = voice.pitches.copy()
    for index, pitch in enumerate(voice.pitches):
        context = _pitches_around(voice.pitches, index, _REPAIRS.slip_context)
        if len(context) < _REPAIRS.fewest_in_context:
            continue
        distance = pitch - np.median(context)
        if abs(distance) > _REPAIRS.slip_from_median:
            neighbours = _pitches_around(voice.pitches, index, 1)
            if np.abs(neighbours - pitch).min() > _REPAIRS.slip_from_neighbours:
                repaired[index] -= 12 * round(distance / 12)
    return voice._replace(pitches=repaired)


def _pitches_around(pitches: NDArray, index: int, reach: int) -> NDArray:
    """Return the pitches of up to ``reach`` notes to either side of one note, without its own."""
    before = pitches[max(0, index - reach) : index]
    after = pitches[index + 1 : index + 1 + reach]
    return np.concatenate((before, after))


def in_one_register(voice: Voice) -> Voice | None:
    """Undo the change of octave that a singer makes when the tune leaves their range.

    One run of notes is moved by an octave, and the run that leaves the most compact tune is chosen.

    Returns:
        The repaired notes, or ``None`` if no move makes the tune much narrower without adding to its leaps.
    """
    pitches = voice.pitches
    if not 2 * _REPAIRS.fewest_in_register <= len(pitches) <= _REPAIRS.most_in_hum:
        return None
    best = min(_register_changes(pitches), key=_roughness, default=pitches)
    is_as_smooth = _travel(best) < _travel(pitches) + _REPAIRS.added_travel
    is_narrower = best.std() < _REPAIRS.narrower * pitches.std()
    if is_as_smooth and is_narrower:
        return voice._replace(pitches=best)
    return None


def _register_changes(pitches: NDArray) -> Iterator[NDArray]:
    """Yield every candidate repair: a copy of ``pitches`` with one run of notes moved an octave down, or up.

    A run starts after a wide leap, and ends at a later one or at the tune's end.
    """
    after_leaps = np.flatnonzero(np.abs(np.diff(pitches)) > _REPAIRS.least_break) + 1
    breaks = [*after_leaps.tolist(), len(pitches)]
    for first, end in combinations(breaks[-_REPAIRS.most_breaks :], 2):
        if _REPAIRS.fewest_in_register <= end - first <= len(pitches) - _REPAIRS.fewest_in_register:
            for octave in (-12, 12):
                moved = pitches.copy()
                moved[first:end] += octave
                yield moved


def _roughness(pitches: NDArray) -> float:
    """Measure how wide and jumpy a tune is: the variance of its pitches plus the mean square of its intervals."""
    return pitches.var() + np.mean(np.diff(pitches) ** 2)


def _travel(pitches: NDArray) -> float:
    """Add up the sizes of a tune's intervals."""
    return np.abs(np.diff(pitches)).sum()


def without_scoops(voice: Voice) -> Voice:
    """Join each scoop, which is a singer's slide into a note, to the note that it leads into.

    A scoop is heard as a short note that runs straight into a near one of more than twice its length.
    """
    starts, ends, pitches = voice
    lengths = ends - starts
    is_short = lengths[:-1] < np.minimum(_REPAIRS.scoop_seconds, lengths[1:] / 2)
    is_legato = starts[1:] - ends[:-1] < _REPAIRS.legato_seconds
    is_near = np.abs(np.diff(pitches)) < _REPAIRS.scoop_interval
    is_scoop = np.zeros(len(starts), bool)
    is_scoop[:-1] = is_short & is_legato & is_near
    kept = np.flatnonzero(~is_scoop)
    # A kept note starts with whatever follows the kept note before it: its first scoop, or itself.
    openings = np.r_[0, kept + 1][:-1]
    return Voice(starts[openings], ends[kept], pitches[kept])
