"""A note of a transcription, and what is measured of notes, segments and whole recordings."""

from dataclasses import asdict, dataclass, field
from typing import Any

from melodyhmm.results.findings import Finding

NOTE_COLUMNS = ("file", "start", "end", "pitch", "probability")
CONTOUR_COLUMNS = ("file", "start", "end", "label", "pitch", "range", "slope", "vibrato_rate", "vibrato_extent")
SCALE_COLUMNS = ("file", "tuning", "a4", "tonic", "degrees", "histogram")


@dataclass(frozen=True)
class TranscribedNote(Finding):
    """A note that was heard in a recording.

    Attributes:
        file: the recording.
        start, end: seconds.
        pitch: a MIDI number with its fraction.
        probability: the network's belief that a note begins about there, and sounds until about its end.
    """

    pitch: float
    probability: float

    def to_dict(self) -> dict[str, Any]:
        """Return the note as ``format=json`` writes it."""
        return {name: getattr(self, name) for name in NOTE_COLUMNS}


@dataclass(frozen=True)
class Contour(Finding):
    """How the pitch moves in a note or a labelled segment. What cannot be measured is ``None``.

    Attributes:
        file: the recording.
        start, end: seconds.
        label: the segment's label, or the note's name.
        pitch: the median, as a MIDI number.
        range: cents from the lowest pitch to the highest.
        slope: cents a second, of the straight line that fits best.
        vibrato_rate: cycles a second, if there is vibrato.
        vibrato_extent: the cents by which it swings to either side.
    """

    label: str
    pitch: float | None = None
    range: int | None = None
    slope: int | None = None
    vibrato_rate: float | None = None
    vibrato_extent: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the measures as ``format=json`` writes them."""
        return {name: getattr(self, name) for name in CONTOUR_COLUMNS}


@dataclass(frozen=True)
class Degree:
    """A degree of a scale.

    Attributes:
        cents: above the tonic, within one octave.
        share: of the notes' time, from 0 to 1.
        spread: the standard deviation of its notes, in cents.
    """

    cents: int
    share: float
    spread: int


@dataclass(frozen=True)
class Scale:
    """The pitches that a recording dwells on.

    Attributes:
        file: the recording; or ``None`` for all of them together, each counted from its own tonic.
        tuning: cents above equal temperament at 440 Hz, from -50 to 49. Like the next two, it is ``None`` for all.
        a4: the same as the frequency of A4, in Hz.
        tonic: the MIDI number from which the cents count.
        degrees: in order from the tonic up.
        histogram: the seconds of the pitch curve in each bin of ten cents, by the cents of its centre.
    """

    file: str | None
    tuning: int | None
    a4: float | None
    tonic: float | None
    degrees: tuple[Degree, ...]
    histogram: dict[int, float] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the scale as ``format=json`` writes it."""
        bins = [{"cents": cents, "seconds": seconds} for cents, seconds in self.histogram.items()]
        return asdict(self) | {"degrees": [asdict(degree) for degree in self.degrees], "histogram": bins}
