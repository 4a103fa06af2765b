"""How well a place explains a sung query, allowing for what weak singers do.

They sing intervals too small or too large and lose the key, but they keep roughly to a tune's usual tempo, and mostly
start where a phrase starts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.contours import distances
from melodyhmm.errors import require_number
from melodyhmm.features.parts import Part
from melodyhmm.io.voices import Voice
from melodyhmm.melody import Melody
from melodyhmm.results.occurrence import Occurrence

_FEWEST_POINTS, _POINTS_A_NOTE = 64, 4
_BREATH_OCTAVES = 2.0  # a note that is so much longer than the usual one surely ends a phrase


@dataclass(frozen=True)
class Singing:
    """Weights, beside 1 for the note alignment's score. The result is their weighted mean, and so at most 1."""

    verifier: float = 1.25
    contour: float = 1.9
    phrase_start: float = 0.2
    tempo: float = 0.22  # the cost of each octave

    def __post_init__(self) -> None:
        for name, weight in vars(self).items():
            require_number(f"model's singing.{name}", weight, 0, 100)

    def scores(
        self, melody: Melody, parts: Sequence[Part], places: Sequence[Occurrence], opinions: Sequence[float]
    ) -> list[float]:
        """``places`` have the note alignment's scores, and ``opinions`` are the verifier's."""
        notes = melody.legato(merge_repeated=False).notes
        onsets = np.cumsum([0, *(note.seconds for note in notes)])
        points = max(_FEWEST_POINTS, _POINTS_A_NOTE * len(notes))
        shares = (np.arange(points) + 0.5) / points
        sung = _contour(onsets[:-1], np.array([note.pitches[0] for note in notes]), shares * onsets[-1])
        written, priors = np.empty((len(places), points), np.float32), np.empty(len(places))
        for at, place in enumerate(places):
            voice = parts[place.part].notes
            start, end = _whole_span(place, onsets, voice)
            written[at] = _contour(voice.starts, voice.pitches, start + shares * (end - start))
            octaves = abs(math.log2((end - start) / onsets[-1] / melody.pace))
            priors[at] = self.phrase_start * _starts_a_phrase(voice, start) - self.tempo * octaves
        likeness = 1 - distances(sung[None], written)[0, :, 1]
        total = (
            [place.score for place in places] + self.verifier * np.array(opinions) + self.contour * likeness + priors
        )
        return (total / (1 + self.verifier + self.contour + self.phrase_start)).tolist()


def _whole_span(place: Occurrence, onsets: NDArray, voice: Voice) -> tuple[float, float]:
    """Where the whole query would lie, of which the alignment may have left out the ends."""
    assert place.covers and place.notes is not None
    tempo = place.tempo or (place.covers[1] - place.covers[0]) / (place.end - place.start)
    last_onset = onsets[onsets < place.covers[1] - 1e-6][-1]
    start = max(place.start - place.covers[0] / tempo, voice.starts.item(0))
    return start, place.notes.item(-1, 0) + (onsets[-1] - last_onset) / tempo


def _contour(starts: NDArray, pitches: NDArray, times: NDArray) -> NDArray:
    curve = pitches[np.maximum(starts.searchsorted(times, "right") - 1, 0)]
    return (curve - curve.mean()).astype(np.float32)


def _starts_a_phrase(voice: Voice, time: float) -> float:
    """From 0 to 1, by how long after the note before it the nearest note comes."""
    if (note := int(np.abs(voice.starts - time).argmin())) == 0:
        return 1.0
    gaps = np.diff(voice.starts[max(0, note - 16) : note + 16]) + 1e-3
    return min(max(math.log2(gaps[min(note, 16) - 1] / np.sort(gaps)[len(gaps) // 2]) / _BREATH_OCTAVES, 0.0), 1.0)
