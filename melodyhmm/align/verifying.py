"""Score again, frame by frame with the tempo model, the places at which an alignment of notes found a melody.

Cutting a sung melody into notes makes errors. They cost an alignment of notes much, and one of frames little.

The tempo model lays the melody's *chain*, which is its graph of notes, over the *salience*, which says how strongly
each half-semitone *band* is heard in each frame. A *shift* is a transposition in bands.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.chain.cpu import best_score
from melodyhmm.align.chain.graph import Chain
from melodyhmm.align.tempo import TempoMatcher
from melodyhmm.features.note_tables import NoteParts
from melodyhmm.features.parts import Drawn, Part
from melodyhmm.features.salience import LEAD, draw
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel

# A verified score is mixed with others and rounded to so many decimals, so that equal matches tie exactly.
SCORE_DECIMALS = 12
# The verifier looks beyond each end of a place by this share of its length, and by so many seconds more. Saved
# classifiers rely on both.
_SLACK_SHARE = 0.3
_SLACK_SECONDS = 0.5


def verify_places(
    verifier: TempoMatcher,
    melody: Melody,
    parts: Sequence[Part],
    *,
    part: NDArray,
    start: NDArray,
    end: NDArray,
    key: NDArray,
) -> NDArray:
    """Find the tempo model's best score around each place, in its key or one band to either side.

    Args:
        verifier: how the melody becomes a chain.
        melody: what was found.
        parts: the music in which it was found.
        part: ``[places]`` positions in ``parts``.
        start, end: ``[places]`` seconds.
        key: ``[places]`` transpositions in semitones.

    Returns:
        ``[places]`` scores, from 0 to about 1.
    """
    chain = verifier.chain(melody, chroma=False)
    last_frames, shifts = chain.locate(end, key)
    first_frames = np.round(start / chain.frame_seconds).astype(np.int64)
    slack_frames = _SLACK_SHARE * (last_frames - first_frames) + _SLACK_SECONDS / chain.frame_seconds
    slack_frames = np.round(slack_frames).astype(np.int64)
    spans = np.column_stack((first_frames - slack_frames, last_frames + slack_frames))
    tried_shifts = (shifts[:, None] + np.arange(-1, 2)).clip(0)

    if isinstance(parts, NoteParts):
        scores = _score_drawn_spans(parts.drawn, np.ascontiguousarray(part), spans, chain.chain, tried_shifts)
    else:
        scores = np.empty(len(part), np.int64)
        for row, (first, last) in enumerate(spans.tolist()):
            salience = parts[part.item(row)].channel(LEAD, first, last)
            scores[row] = _score_span(salience, chain.chain, tried_shifts[row])
    return np.maximum(scores, 0) / chain.full_score


@kernel()
def _score_span(salience: NDArray, chain: Chain, shifts: NDArray) -> int:
    """Find the score of the best path that ends in the later half of ``[frames, bands]`` salience."""
    return best_score(salience, len(salience) // 2, chain, shifts)


@kernel()
def _score_drawn_spans(notes: Drawn, parts: NDArray, spans: NDArray, chain: Chain, shifts: NDArray) -> NDArray:
    """Score spans of written music, drawing the salience of each straight from a table of notes.

    Args:
        notes: The notes of all parts, with their times in frames.
        parts: ``[places]``. The part that each span lies in.
        spans: ``[places, 2]``. Each one's first frame and its end.
        chain: The melody.
        shifts: ``[places, shifts]``. The transpositions to try in each span.

    Returns:
        ``[places]`` scores, in the chain's whole numbers.
    """
    scores = np.empty(len(parts), np.int64)
    for row, part in enumerate(parts):
        own = slice(notes.edges[part], notes.edges[part + 1])
        origin = spans[row, 0]
        frames = spans[row, 1] - origin
        firsts = notes.firsts[own] - origin
        lasts = notes.lasts[own] - origin
        salience = draw(firsts, lasts, notes.pitches[own], notes.strengths[own], frames)
        scores[row] = _score_span(salience, chain, shifts[row])
    return scores
