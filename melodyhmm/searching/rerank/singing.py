"""Rerank the candidates of sung queries in MIDI files and scores, allowing for what weak singers do.

They sing intervals too small or too large and lose the key, but they keep roughly to a tune's usual tempo, and mostly
start where a phrase starts.

A *contour* is a melody's pitch at evenly spaced times, less its mean. The *verifier* is the tempo model, which scores
each candidate a second time. A *part* is one track, which has a leading voice and may have *inner lines* beside it.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.contours import Tolerance, lenient_distance
from melodyhmm.align.tempo import TempoMatcher
from melodyhmm.align.verifying import SCORE_DECIMALS, verify_places
from melodyhmm.errors import require_number
from melodyhmm.features.note_tables import joined_notes
from melodyhmm.features.parts import Part
from melodyhmm.fitted import fitted
from melodyhmm.io.voices import Voice
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.candidates import START, Candidates
from melodyhmm.searching.stages import Batch, Reranker

# The columns of the features. Those after the first are in the order of the fields of `Singing`.
_ALIGNMENT, _VERIFIER, _CONTOUR, _PHRASE_START, _TEMPO = range(5)
# A contour has so many points for each note of the query, but no fewer than the least.
_POINTS_A_NOTE = 4
_FEWEST_POINTS = 64
# How far the sung contour may be from the written one.
_LENIENT = Tolerance(3.0, 1.0, 0.15)
# The usual time between onsets is the median over so many notes to either side.
_USUAL_GAP_NOTES = 16
# A gap between onsets that is so many octaves longer than the usual one surely ends a phrase.
_BREATH_OCTAVES = 2.0


@dataclass(frozen=True)
class Singing:
    """The weights of a sung query's features, beside a weight of 1 for the score of the notes' alignment.

    Args:
        verifier: the weight of the tempo model's score.
        contour: the weight of the likeness of the sung and the written contour.
        phrase_start: the weight of starting where a phrase starts.
        tempo: the cost of each octave between the sung and the written tempo.
    """

    verifier: float = fitted("singing", "verifier")
    contour: float = fitted("singing", "contour")
    phrase_start: float = fitted("singing", "phrase_start")
    tempo: float = fitted("singing", "tempo")

    def __post_init__(self) -> None:
        for name, weight in vars(self).items():
            require_number(f"model's singing.{name}", weight, 0, 100)

    def weigh(self, features: NDArray) -> NDArray:
        """Compute the weighted mean of ``[..., 5]`` features, which is at most 1. The tempo only takes away from it."""
        weights = np.array([1, *astuple(self)])
        best_sum = 1 + self.verifier + self.contour + self.phrase_start
        return features @ weights / best_sum


@dataclass(frozen=True)
class SingingReranker(Reranker):
    """The reranker that scores the candidates of sung queries again. Those of written queries keep their scores."""

    verifier: TempoMatcher
    weights: Singing

    def rerank(self, batch: Batch, candidates: Candidates) -> Candidates:
        tables = []
        for query, rows in candidates.by_query():
            melody = batch.melodies[query]
            if melody.heard:
                scores = self.weights.weigh(self.features(melody, batch.parts, rows))
                rows = rows.where(score=scores.round(SCORE_DECIMALS))
            tables.append(rows)
        return Candidates.joined(tables)

    def features(self, melody: Melody, parts: Sequence[Part], aligned: Candidates) -> NDArray:
        """Measure what ``Singing`` weighs, for the candidates of one melody.

        Returns:
            ``[candidates, 5]``: the alignment's score, and then a column for each weight. The last three are left at
            zero if none of them has any weight.
        """
        features = np.zeros((len(aligned), 5))
        features[:, _ALIGNMENT] = aligned.score.numpy()
        features[:, _VERIFIER] = verify_places(
            self.verifier,
            melody,
            parts,
            part=aligned.part.numpy(),
            start=aligned.start.numpy(),
            end=aligned.end.numpy(),
            key=aligned.key.numpy(),
        )
        if self.weights.contour or self.weights.phrase_start or self.weights.tempo:
            features[:, _CONTOUR], features[:, _PHRASE_START], features[:, _TEMPO] = _habits(melody, parts, aligned)
        return features


def _habits(melody: Melody, parts: Sequence[Part], aligned: Candidates) -> tuple[NDArray, NDArray, NDArray]:
    """Measure how well each candidate fits the habits of singers.

    Returns:
        Three ``[candidates]`` arrays: the likeness of its contour to the sung one, up to 1; how surely it starts a
        phrase, from 0 to 1; and minus the octaves between its tempo and the sung one.
    """
    notes = melody.legato(merge_repeated=False).notes
    sung_edges = np.cumsum([0, *(note.seconds for note in notes)])
    sung_pitches = np.array([note.pitches[0] for note in notes], float)
    sung_seconds = sung_edges[-1]
    points = max(_FEWEST_POINTS, _POINTS_A_NOTE * len(notes))
    shares = (np.arange(points) + 0.5) / points  # where the contour is sampled, as shares of the query's length
    sung = _contour(sung_edges[:-1], sung_pitches, shares * sung_seconds)

    is_inner = aligned.channel.numpy() > 0
    written, rows = _written_notes(parts, aligned, is_inner)
    starts, ends = _whole_spans(aligned, sung_edges)
    starts = np.maximum(starts, written.starts[rows[:, 0]])

    likeness, starts_phrase = _compare(sung, shares, written.starts, written.pitches, rows, starts, ends, _LENIENT)
    # In an inner line, the notes before the candidate's are not at hand.
    starts_phrase[is_inner] = 0
    octaves_apart = np.abs(np.log2((ends - starts) / sung_seconds / melody.pace))
    return likeness, starts_phrase, -octaves_apart


def _written_notes(parts: Sequence[Part], aligned: Candidates, is_inner: NDArray) -> tuple[Voice, NDArray]:
    """Gather the notes from which each candidate's contour is drawn.

    They are the leading voice of its part or, for a candidate in an inner line, its own notes.

    Returns:
        All those notes end to end, and ``[candidates, 2]``: the first and the end row of each candidate's.
    """
    part_of_note, leading = joined_notes(parts)
    own_part = aligned.part.numpy()
    rows = part_of_note.searchsorted(np.column_stack((own_part, own_part + 1)))
    if not is_inner.any():
        return leading, rows

    counts = aligned.note_counts.numpy()[is_inner]
    end_rows = len(part_of_note) + np.cumsum(counts)
    rows[is_inner] = np.column_stack((end_rows - counts, end_rows))
    padded_notes = aligned.notes.numpy()[is_inner, :, :3]
    inner_notes = padded_notes[~np.isnan(padded_notes[..., START])]
    return Voice(*np.concatenate((np.array(leading), inner_notes.T), 1)), rows


def _whole_spans(aligned: Candidates, sung_edges: NDArray) -> tuple[NDArray, NDArray]:
    """Estimate where the whole query would start and end in the music, since an alignment may leave out its ends.

    The notes that were left out are taken to be at the candidate's tempo.

    Args:
        aligned: the candidates.
        sung_edges: ``[notes + 1]``, the seconds at which each of the query's notes starts, and then its end.

    Returns:
        Two ``[candidates]`` arrays of seconds: the starts and the ends.
    """
    covered_from, covered_to = aligned.covers.numpy().T
    start = aligned.start.numpy()
    mean_tempo = (covered_to - covered_from) / (aligned.end.numpy() - start)
    tempo = aligned.tempo.numpy()
    tempo = np.where(np.isnan(tempo), mean_tempo, tempo)

    # The end is reckoned from the onset of the last note that was aligned.
    last_notes = aligned.note_counts.numpy() - 1
    last_written_onset = aligned.notes.numpy()[np.arange(len(aligned)), last_notes, START]
    last_sung_onset = sung_edges[sung_edges.searchsorted(covered_to - 1e-6) - 1]
    return start - covered_from / tempo, last_written_onset + (sung_edges[-1] - last_sung_onset) / tempo


@kernel()
def _compare(
    sung: NDArray,
    shares: NDArray,
    onsets: NDArray,
    pitches: NDArray,
    rows: NDArray,
    starts: NDArray,
    ends: NDArray,
    tolerance: Tolerance,
) -> tuple[NDArray, NDArray]:
    """Measure how like the sung contour each candidate's is, and how surely the candidate starts a phrase.

    Args:
        sung: the query's contour, ``[points]``.
        shares: where its points lie, as shares of its length.
        onsets, pitches: ``[notes]``, the seconds and the MIDI numbers of all the written notes, end to end.
        rows: ``[candidates, 2]``, the first and the end row of each candidate's written notes.
        starts, ends: the seconds over which each candidate's contour is drawn.
        tolerance: how much the distance between two contours forgives.

    Returns:
        Two ``[candidates]`` arrays: 1 less the distance between the contours; and from 0 to 1, how surely each
        candidate starts a phrase.
    """
    likeness = np.empty(len(rows))
    starts_phrase = np.empty(len(rows))
    for candidate, start in enumerate(starts):
        own = slice(rows[candidate, 0], rows[candidate, 1])
        times = start + shares * (ends[candidate] - start)
        written = _contour(onsets[own], pitches[own], times)
        likeness[candidate] = 1 - lenient_distance(sung, written, tolerance)[0]
        starts_phrase[candidate] = _starts_a_phrase(onsets[own], start)
    return likeness, starts_phrase


@kernel()
def _contour(onsets: NDArray, pitches: NDArray, times: NDArray) -> NDArray:
    """Sample a melody's pitch at each of ``times``, in semitones from the mean of the samples.

    Each note lasts until the next one's onset.
    """
    latest_notes = np.maximum(np.searchsorted(onsets, times, "right") - 1, 0)
    curve = pitches[latest_notes]
    return (curve - curve.mean()).astype(np.float32)


@kernel()
def _starts_a_phrase(onsets: NDArray, time: float) -> float:
    """Judge, from 0 to 1, whether the note nearest to ``time`` starts a phrase, by the gap before its onset.

    It is 0 for a gap no longer than the median of those around, and rises with the log of their ratio to 1 at
    ``_BREATH_OCTAVES`` doublings. The very first note always starts a phrase.
    """
    note = np.abs(onsets - time).argmin()
    if note == 0:
        return 1.0
    first = max(0, note - _USUAL_GAP_NOTES)
    # A millisecond more keeps the ratio finite where notes start together.
    gaps = np.diff(onsets[first : note + _USUAL_GAP_NOTES]) + 1e-3
    usual_gap = np.sort(gaps)[len(gaps) // 2]
    octaves_longer = math.log2(gaps[note - first - 1] / usual_gap)
    return min(max(octaves_longer / _BREATH_OCTAVES, 0.0), 1.0)
