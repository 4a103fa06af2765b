"""Present a recording, or a track of MIDI or of a score, as a *part*: one interface that any model can search.

Whatever it was made from, a part can be read as a pitch curve, as notes, or as *salience*, which says how strongly each
pitch is heard in each frame. Salience is uint8, with a column for each half-semitone *band*. It comes in two
*channels*: ``LEAD`` for the leading voice, and ``VOICES`` for all voices. Its *chroma* has the octaves folded into one.
To *draw* notes is to make salience of them, as in a piano roll.

Ranges of frames run from ``first`` up to, but not including, ``last``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features import bands
from melodyhmm.features.analyser import Features, FeatureStore
from melodyhmm.features.notes.transcriber import Performance, transcribe
from melodyhmm.features.salience import CHROMA_FRAMES, LEAD, draw, to_chroma, unpack
from melodyhmm.io.audio import Source
from melodyhmm.io.voices import Voice

_INNER_VOICE_STRENGTH = 0.75  # the salience of a written note outside the top voice, whose own is 1
_EARLY_SECONDS = 0.03  # models that work in frames may start a hit this early, and it still counts as in its bar
_HELD_SECONDS = 1.0  # a MIDI note is drawn on to the next onset, but for no longer than this after its end


class InMemory:
    """A ``FeatureStore`` of arrays that are already in memory."""

    def __init__(self, features: Features) -> None:
        self._features = features

    def has(self, name: str) -> bool:
        return name in self._features

    def read(self, name: str, first: int = 0, last: int | None = None) -> NDArray:
        return self._features[name][first:last]

    def peek(self, name: str, first: int, last: int) -> NDArray:
        rows = np.ascontiguousarray(self.read(name, first, last))
        rows.flags.writeable = False
        return rows


class Origin(NamedTuple):
    """Where in its file a part is. A recording has the defaults."""

    track: int | None = None
    piece: int = 1
    title: str | None = None
    bars: NDArray | None = None  # [bars, 2]: each one's start in seconds, and its number

    def measure_at(self, seconds: float) -> int | None:
        """Return the number of the bar that is played at a time, or ``None`` if the part has no bars."""
        if self.bars is None:
            return None
        later_starts = self.bars[1:, 0]
        row = np.count_nonzero(later_starts < seconds + _EARLY_SECONDS)
        return int(self.bars[row, 1])


class Part(ABC):
    """A recording, or one track of a written piece.

    ``frame_seconds`` is the step of ``pitch``. Salience always has the step ``bands.FRAME_SECONDS``, and chroma has
    ``CHROMA_FRAMES`` times that.
    """

    seconds: float
    frame_seconds: float
    origin = Origin()
    _siblings: Sequence["Part"] = ()  # empty if the part is alone in its piece

    @property
    def track(self) -> int | None:
        """The number of the part's track, or ``None`` for a recording."""
        return self.origin.track

    @property
    def song(self) -> Sequence["Part"]:
        """All the parts of this one's piece, itself included."""
        return self._siblings or (self,)

    @property
    @abstractmethod
    def notes(self) -> Voice:
        """The leading voice, one note at a time."""

    @abstractmethod
    def pitch(self, first: int, last: int) -> NDArray:
        """Return the MIDI number of each frame, NaN where there is none. The result is shorter at the part's end."""

    def frames(self, chroma: bool = False) -> int:
        """Count the part's frames of salience, or of chroma."""
        frames_in_a_row = CHROMA_FRAMES if chroma else 1
        return math.ceil(self.seconds / bands.FRAME_SECONDS / frames_in_a_row)

    def evidence(self, first: int, last: int, folded: bool = False) -> NDArray:
        """Return the leading voice's salience from A1 up, as ``[last - first, BANDS]``, with zeros outside the part.

        With ``folded``, the result is its chroma, as in ``channel``.
        """
        return self.channel(LEAD, first, last, folded)[:, -bands.BANDS :].copy()

    def channel(self, name: str, first: int, last: int, chroma: bool = False) -> NDArray:
        """Return one channel's salience from A0 up, as ``[last - first, WIDE_BANDS]``, with zeros outside the part.

        Args:
            name: ``LEAD`` or ``VOICES``. A part with only one channel gives it under any name.
            first: The first frame, which may be negative.
            last: The frame after the last, which may lie beyond the part.
            chroma: Fold the octaves into ``BANDS_PER_OCTAVE`` columns. The range then counts frames of chroma.
        """
        shape = (last - first, bands.BANDS_PER_OCTAVE if chroma else bands.WIDE_BANDS)
        first_inside = max(first, 0)
        last_inside = min(last, self.frames(chroma))
        if first_inside >= last_inside:
            return np.zeros(shape, np.uint8)
        read = self._chroma if chroma else self._channel
        inside = read(name, first_inside, last_inside)
        if inside.shape == shape:
            return inside
        padded = np.zeros(shape, np.uint8)
        offset = first_inside - first
        padded[offset : offset + len(inside), -inside.shape[1] :] = inside
        return padded

    @abstractmethod
    def _channel(self, name: str, first: int, last: int) -> NDArray:
        """Return the salience of frames that lie inside the part. The lowest octave's bands may be left out."""

    def _chroma(self, name: str, first: int, last: int) -> NDArray:
        """Return frames of chroma that lie inside the part."""
        return to_chroma(self.channel(name, first * CHROMA_FRAMES, last * CHROMA_FRAMES))


class AudioPart(Part):
    """A recording, read from the features that its tracker stored. A pitch track is one without ``dynamics``."""

    def __init__(self, store: FeatureStore, seconds: float, frame_seconds: float, dynamics: bool = True) -> None:
        self.store = store
        self.seconds = seconds
        self.frame_seconds = frame_seconds
        self.dynamics = dynamics

    def performance(self, sound: Source | None = None) -> Performance:
        """Describe the recording to the transcriber, which hears a little better if it has the ``sound`` too."""
        return Performance(
            self.store, self.frame_seconds, self.seconds, self.dynamics, sound if self.dynamics else None
        )

    @cached_property
    def notes(self) -> Voice:
        # A matcher can pass over an extra note, but cannot find one that was missed.
        return transcribe(self.performance(), fineness=1.0).voice

    def pitch(self, first: int, last: int) -> NDArray:
        return self.store.read("pitch", first, last)

    def _channel(self, name: str, first: int, last: int) -> NDArray:
        if self.store.has("views"):  # the tracker stored both channels, in four bits each
            return unpack(self.store.peek("views", first, last), name)
        if self.store.has("evidence"):  # the tracker stored only one channel
            return self.store.read("evidence", first, last)
        return self._draw_pitch_curve(first, last)

    def _chroma(self, name: str, first: int, last: int) -> NDArray:
        for stored_name in (f"folded.{name}", "folded"):
            if self.store.has(stored_name):
                return self.store.peek(stored_name, first, last)
        return super()._chroma(name, first, last)

    def _draw_pitch_curve(self, first: int, last: int) -> NDArray:
        """Make salience for a tracker that gives only a pitch, by drawing each frame as a note of its own."""
        times = np.arange(first, last) * bands.FRAME_SECONDS
        pitch_frames = np.round(times / self.frame_seconds).astype(int)
        curve = self.pitch(pitch_frames[0], pitch_frames[-1] + 1)
        # Frames beyond the curve's end are clipped to the NaN, and so draw nothing.
        pitches = np.r_[curve, np.nan].take(pitch_frames - pitch_frames[0], mode="clip")
        frames = np.arange(last - first)
        strengths = np.ones(len(frames))
        return draw(frames, frames + 1, pitches.astype(float), strengths, len(frames))


class Drawn(NamedTuple):
    """The notes of several parts, end to end, in the form that ``salience.draw`` takes."""

    edges: NDArray  # [parts + 1]: each part's first note, and the end
    firsts: NDArray  # [notes]: each one's first frame
    lasts: NDArray  # [notes]: the frame after its last
    pitches: NDArray  # [notes]: MIDI numbers
    strengths: NDArray  # [notes]: the salience of each, from 0 to 1


def drawn_notes(edges: NDArray, notes: Voice, is_top: NDArray) -> Drawn:
    """Convert the written notes of several parts to the frames and strengths at which they are drawn.

    Each note of a top voice lasts until the next one begins, but no more than ``_HELD_SECONDS`` past its own end. Notes
    outside the top voice keep their lengths, and are weaker.

    Args:
        edges: ``[parts + 1]``, the position in ``notes`` of each part's first note, and then the number of notes.
        notes: The notes of all parts, end to end.
        is_top: ``[notes]``, whether each is in its part's top voice.
    """
    top_notes = np.flatnonzero(is_top)
    has_successor = np.diff(edges.searchsorted(top_notes, "right")) == 0  # the next top note is in the same part
    held = top_notes[:-1][has_successor]
    successors = top_notes[1:][has_successor]
    ends = notes.ends.copy()
    ends[held] = np.minimum(notes.starts[successors], ends[held] + _HELD_SECONDS)
    strengths = np.where(is_top, 1.0, _INNER_VOICE_STRENGTH)
    return Drawn(edges, _nearest_frames(notes.starts), _nearest_frames(ends), notes.pitches, strengths)


def _nearest_frames(seconds: NDArray) -> NDArray:
    return np.round(seconds / bands.FRAME_SECONDS).astype(np.int64)


class MidiPart(Part):
    """A track of a MIDI file or a score, whose pitch curve and salience are drawn from its notes.

    ``everything`` holds all the track's notes, and ``is_top`` marks those of its leading voice.
    """

    frame_seconds = bands.FRAME_SECONDS

    def __init__(self, origin: Origin, everything: Voice, is_top: NDArray) -> None:
        self.origin = origin
        self.everything = everything
        self.seconds = float(everything.ends.max())
        self._is_top = is_top

    @cached_property
    def notes(self) -> Voice:
        return self.everything.pick(self._is_top)

    def pitch(self, first: int, last: int) -> NDArray:
        frames = np.arange(first, min(last, self.frames()))
        note_firsts = self._drawn.firsts[self._is_top]
        note_lasts = self._drawn.lasts[self._is_top]
        latest_note = np.searchsorted(note_firsts, frames, "right") - 1
        is_sounding = (latest_note >= 0) & (frames < note_lasts[latest_note])
        return np.where(is_sounding, self.notes.pitches[latest_note], np.nan)

    @cached_property
    def _drawn(self) -> Drawn:
        edges = np.array([0, len(self._is_top)])
        return drawn_notes(edges, self.everything, self._is_top)

    def _channel(self, name: str, first: int, last: int) -> NDArray:
        drawn = self._drawn
        return draw(drawn.firsts - first, drawn.lasts - first, drawn.pitches, drawn.strengths, last - first)
