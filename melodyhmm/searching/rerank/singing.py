"""The reranker of sung queries in notes: how well a candidate explains one, allowing for what weak singers do.

They sing intervals too small or too large and lose the key, but they keep roughly to a tune's usual tempo, and mostly
start where a phrase starts.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.chain.cpu import best_score
from melodyhmm.align.chain.graph import Chain
from melodyhmm.align.contours import Tolerance, lenient_distance
from melodyhmm.align.tempo import TempoMatcher
from melodyhmm.errors import require_number
from melodyhmm.features.note_tables import NoteParts, joined_notes
from melodyhmm.features.parts import Drawn, Part
from melodyhmm.features.salience import LEAD, draw
from melodyhmm.fitted import fitted
from melodyhmm.io.voices import Voice
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.candidates import START, Candidates
from melodyhmm.searching.stages import Batch, Reranker

_FEWEST_POINTS, _POINTS_A_NOTE = 64, 4
_LENIENT = Tolerance(3.0, 1.0, 0.15)
_BREATH_OCTAVES = 2.0  # a note that is so much longer than the usual one surely ends a phrase
_SLACK, _SLACK_SECONDS = 0.3, 0.5  # how far the verifier looks beyond a candidate: a share of its length, and more


@dataclass(frozen=True)
class Singing:
    """Weights, beside 1 for the note alignment's score. The result is their weighted mean, and so at most 1."""

    verifier: float = fitted("singing", "verifier")
    contour: float = fitted("singing", "contour")
    phrase_start: float = fitted("singing", "phrase_start")
    tempo: float = fitted("singing", "tempo")  # the cost of each octave

    def __post_init__(self) -> None:
        for name, weight in vars(self).items():
            require_number(f"model's singing.{name}", weight, 0, 100)

    def weigh(self, features: NDArray) -> NDArray:
        return features @ np.array([1, *astuple(self)]) / (1 + self.verifier + self.contour + self.phrase_start)


@dataclass(frozen=True)
class SingingReranker(Reranker):
    """Written queries keep their scores."""

    verifier: TempoMatcher
    weights: Singing

    def rerank(self, batch: Batch, candidates: Candidates) -> Candidates:
        tables = []
        for query, rows in candidates.by_query():
            if (melody := batch.melodies[query]).heard:
                rows = rows.where(score=self.weights.weigh(self.features(melody, batch.parts, rows)).round(12))
            tables.append(rows)
        return Candidates.joined(tables)

    def features(self, melody: Melody, parts: Sequence[Part], aligned: Candidates) -> NDArray:
        """``[candidates, 5]``: the alignment's score, and then a column for each of the weights."""
        features = np.zeros((len(aligned), 5))
        features[:, 0], features[:, 1] = aligned.score.numpy(), self._verified(melody, parts, aligned)
        if not (self.weights.contour or self.weights.phrase_start or self.weights.tempo):
            return features
        notes = melody.legato(merge_repeated=False).notes
        onsets = np.cumsum([0, *(note.seconds for note in notes)])
        points = max(_FEWEST_POINTS, _POINTS_A_NOTE * len(notes))
        shares = (np.arange(points) + 0.5) / points
        sung = _contour(onsets[:-1], np.array([note.pitches[0] for note in notes], float), shares * onsets[-1])
        (numbers, voice), (starts, ends) = joined_notes(parts), _whole_spans(aligned, onsets)
        rows = numbers.searchsorted(aligned.part.numpy()[:, None] + np.arange(2))
        if (inner := aligned.channel.numpy() > 0).any():  # each is compared by its own notes
            found, counts = aligned.notes.numpy()[inner, :, :3], aligned.note_counts.numpy()[inner]
            rows[inner] = len(numbers) + np.cumsum(counts)[:, None] - counts[:, None] * (1, 0)
            voice = Voice(*np.concatenate((np.array(voice), found[~np.isnan(found[..., START])].T), 1))
        starts = np.maximum(starts, voice.starts[rows[:, 0]])
        features[:, 2:4] = _compare(sung, shares, voice.starts, voice.pitches, rows, starts, ends, _LENIENT)
        features[inner, 3] = 0
        features[:, 4] = -np.abs(np.log2((ends - starts) / onsets[-1] / melody.pace))
        return features

    def _verified(self, melody: Melody, parts: Sequence[Part], aligned: Candidates) -> NDArray:
        """The tempo model's score of each candidate, in about its key."""
        chain = self.verifier.chain(melody, chroma=False)
        ends, shifts = chain.locate(aligned.end.numpy(), aligned.key.numpy())
        starts = np.round(aligned.start.numpy() / chain.frame_seconds).astype(np.int64)
        slacks = np.round(_SLACK * (ends - starts) + _SLACK_SECONDS / chain.frame_seconds).astype(np.int64)
        spans, tried = np.column_stack((starts - slacks, ends + slacks)), (shifts[:, None] + np.arange(-1, 2)).clip(0)
        if isinstance(parts, NoteParts):
            scores = _verify_drawn(parts.drawn, aligned.part.contiguous().numpy(), spans, chain.chain, tried)
        else:
            windows = (
                parts[part].channel(LEAD, *span)
                for part, span in zip(aligned.part.tolist(), spans.tolist(), strict=True)
            )
            scores = np.array(
                [_verify(salience, chain.chain, own) for salience, own in zip(windows, tried, strict=True)]
            )
        return np.maximum(scores, 0) / chain.full_score


def _whole_spans(aligned: Candidates, onsets: NDArray) -> tuple[NDArray, NDArray]:
    """Where the whole query would start and end, of which an alignment may have left out the ends."""
    (first, last), start, tempo = aligned.covers.numpy().T, aligned.start.numpy(), aligned.tempo.numpy()
    tempo = np.where(np.isnan(tempo), (last - first) / (aligned.end.numpy() - start), tempo)
    played = aligned.notes.numpy()[np.arange(len(aligned)), aligned.note_counts.numpy() - 1, START]
    return start - first / tempo, played + (onsets[-1] - onsets[onsets.searchsorted(last - 1e-6) - 1]) / tempo


@kernel()
def _verify(salience: NDArray, chain: Chain, shifts: NDArray) -> int:
    return best_score(salience, len(salience) // 2, chain, shifts)


@kernel()
def _verify_drawn(notes: Drawn, parts: NDArray, spans: NDArray, chain: Chain, shifts: NDArray) -> NDArray:
    scores = np.empty(len(parts), np.int64)
    for at, part in enumerate(parts):
        own, first = slice(notes.edges[part], notes.edges[part + 1]), spans[at, 0]
        firsts, lasts, frames = notes.firsts[own] - first, notes.lasts[own] - first, spans[at, 1] - first
        scores[at] = _verify(draw(firsts, lasts, notes.pitches[own], notes.strengths[own], frames), chain, shifts[at])
    return scores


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
) -> NDArray:
    """``[candidates, 2]``: how like the sung contour each one's is, and whether it starts a phrase."""
    features = np.empty((len(rows), 2))
    for at, start in enumerate(starts):
        own = slice(rows[at, 0], rows[at, 1])
        written = _contour(onsets[own], pitches[own], start + shares * (ends[at] - start))
        features[at, 0] = 1 - lenient_distance(sung, written, tolerance)[0]
        features[at, 1] = _starts_a_phrase(onsets[own], start)
    return features


@kernel()
def _contour(starts: NDArray, pitches: NDArray, times: NDArray) -> NDArray:
    curve = pitches[np.maximum(np.searchsorted(starts, times, "right") - 1, 0)]
    return (curve - curve.mean()).astype(np.float32)


@kernel()
def _starts_a_phrase(starts: NDArray, time: float) -> float:
    """From 0 to 1, by how long after the note before it the nearest note comes."""
    note = np.abs(starts - time).argmin()
    if note == 0:
        return 1.0
    gaps = np.diff(starts[max(0, note - 16) : note + 16]) + 1e-3
    return min(max(math.log2(gaps[min(note, 16) - 1] / np.sort(gaps)[len(gaps) // 2]) / _BREATH_OCTAVES, 0.0), 1.0)
