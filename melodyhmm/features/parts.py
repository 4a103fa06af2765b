"""What models search: a recording, or a track of MIDI or of a score, as a pitch curve, as salience or as notes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features import bands
from melodyhmm.features.analyser import Features
from melodyhmm.features.salience import CHROMA_FRAMES, LEAD, draw, to_chroma, unpack
from melodyhmm.features.transcription import transcribe
from melodyhmm.io.voices import Voice

_INNER_VOICE_STRENGTH = 0.75
_EARLY_SECONDS = 0.03  # models that work in frames may start a hit so much before its bar
_HELD_SECONDS = 1.0  # a MIDI note is drawn on to the next onset, but for no longer than this after its end


class FeatureStore(Protocol):
    """One file's named arrays, wherever they are kept."""

    def has(self, name: str) -> bool: ...

    def read(self, name: str, first: int = 0, last: int | None = None) -> NDArray: ...

    def peek(self, name: str, first: int, last: int) -> NDArray:
        """As ``read`` but with no copy, so read-only and not to be kept."""


class InMemory:
    def __init__(self, features: Features) -> None:
        self._features = features

    def has(self, name: str) -> bool:
        return name in self._features

    def read(self, name: str, first: int = 0, last: int | None = None) -> NDArray:
        return self._features[name][first:last]

    def peek(self, name: str, first: int, last: int) -> NDArray:
        (rows := np.ascontiguousarray(self.read(name, first, last))).flags.writeable = False
        return rows


class Origin(NamedTuple):
    """Where in its file a part is. ``bars`` is as a ``Piece`` has it."""

    track: int | None = None
    piece: int = 1
    title: str | None = None
    bars: NDArray | None = None

    def measure_at(self, seconds: float) -> int | None:
        if self.bars is None:
            return None
        return int(self.bars[np.count_nonzero(self.bars[1:, 0] < seconds + _EARLY_SECONDS), 1])


class Part(ABC):
    """One line of time. ``frame_seconds`` is the step of ``pitch``; salience has the step of ``bands``."""

    seconds: float
    frame_seconds: float
    origin = Origin()
    _siblings: Sequence["Part"] = ()

    @property
    def track(self) -> int | None:
        return self.origin.track

    @property
    def song(self) -> Sequence["Part"]:
        """All the parts of this one's piece."""
        return self._siblings or (self,)

    @abstractmethod
    def pitch(self, first: int, last: int) -> NDArray:
        """MIDI numbers of those frames, NaN where there is none. The result is shorter at the part's end."""

    @property
    @abstractmethod
    def notes(self) -> Voice:
        """The leading voice, one note at a time."""

    @abstractmethod
    def _channel(self, name: str, first: int, last: int) -> NDArray: ...

    def _chroma(self, name: str, first: int, last: int) -> NDArray:
        return to_chroma(self.channel(name, first * CHROMA_FRAMES, last * CHROMA_FRAMES))

    def frames(self, chroma: bool = False) -> int:
        """How many frames of salience there are."""
        return math.ceil(self.seconds / bands.FRAME_SECONDS / (CHROMA_FRAMES if chroma else 1))

    def evidence(self, first: int, last: int, folded: bool = False) -> NDArray:
        """``[last - first, bands]`` salience of the leading voice from A1 up, zero outside the part."""
        return self.channel(LEAD, first, last, folded)[:, -bands.BANDS :].copy()

    def channel(self, name: str, first: int, last: int, chroma: bool = False) -> NDArray:
        """As ``evidence``, but from A0 up. A part with only one channel gives it under any name."""
        low, high = max(first, 0), min(last, self.frames(chroma))
        shape = (last - first, bands.BANDS_PER_OCTAVE if chroma else bands.WIDE_BANDS)
        if low >= high:
            return np.zeros(shape, np.uint8)
        inside = self._chroma(name, low, high) if chroma else self._channel(name, low, high)
        if inside.shape == shape:
            return inside
        window = np.zeros(shape, np.uint8)
        window[low - first : low - first + len(inside), -inside.shape[1] :] = inside
        return window


class AudioPart(Part):
    def __init__(self, store: FeatureStore, seconds: float, frame_seconds: float) -> None:
        self.store, self.seconds, self.frame_seconds = store, seconds, frame_seconds

    def pitch(self, first: int, last: int) -> NDArray:
        return self.store.read("pitch", first, last)

    @cached_property
    def notes(self) -> Voice:
        return transcribe(self.store.read("pitch"), self.frame_seconds)

    def _channel(self, name: str, first: int, last: int) -> NDArray:
        if self.store.has("views"):
            return unpack(self.store.peek("views", first, last), name)
        if self.store.has("evidence"):
            return self.store.read("evidence", first, last)
        wanted = np.round(np.arange(first, last) * bands.FRAME_SECONDS / self.frame_seconds).astype(int)
        pitch = np.r_[self.pitch(wanted[0], wanted[-1] + 1), np.nan].take(wanted - wanted[0], mode="clip")
        frames = np.arange(last - first)
        return draw(frames, frames + 1, pitch.astype(float), np.ones(len(frames)), len(frames))

    def _chroma(self, name: str, first: int, last: int) -> NDArray:
        stored = next(filter(self.store.has, (f"folded.{name}", "folded")), None)
        return self.store.peek(stored, first, last) if stored else super()._chroma(name, first, last)


class Drawn(NamedTuple):
    """Parts' notes as ``draw`` takes them, end to end."""

    edges: NDArray  # each part's first note, and the end
    firsts: NDArray
    lasts: NDArray
    pitches: NDArray
    strengths: NDArray


def drawn_notes(edges: NDArray, notes: Voice, is_top: NDArray) -> Drawn:
    """The top voice is measured from onset to onset."""
    top, ends = np.flatnonzero(is_top), notes.ends.copy()
    goes_on = np.diff(edges.searchsorted(top, "right")) == 0
    own, following = top[:-1][goes_on], top[1:][goes_on]
    ends[own] = np.minimum(notes.starts[following], ends[own] + _HELD_SECONDS)
    firsts, lasts = np.round(np.stack((notes.starts, ends)) / bands.FRAME_SECONDS).astype(np.int64)
    return Drawn(edges, firsts, lasts, notes.pitches, np.where(is_top, 1.0, _INNER_VOICE_STRENGTH))


class MidiPart(Part):
    frame_seconds = bands.FRAME_SECONDS

    def __init__(self, origin: Origin, everything: Voice, is_top: NDArray) -> None:
        self.origin, self.everything, self._is_top = origin, everything, is_top
        self.seconds = float(everything.ends.max())

    @cached_property
    def notes(self) -> Voice:
        return self.everything.pick(self._is_top)

    @cached_property
    def _drawn(self) -> Drawn:
        return drawn_notes(np.array([0, len(self._is_top)]), self.everything, self._is_top)

    def pitch(self, first: int, last: int) -> NDArray:
        frames = np.arange(first, min(last, self.frames()))
        firsts, lasts = (edges[self._is_top] for edges in self._drawn[1:3])
        note = np.searchsorted(firsts, frames, "right") - 1
        return np.where((note >= 0) & (frames < lasts[note]), self.notes.pitches[note], np.nan)

    def _channel(self, name: str, first: int, last: int) -> NDArray:
        _, firsts, lasts, pitches, strengths = self._drawn
        return draw(firsts - first, lasts - first, pitches, strengths, last - first)
