"""Score transcribed notes against true ones, by the rules of MIREX and mir_eval.

A note is right if it starts within 50 ms of an unclaimed true one and lies within 50 cents of it. To have the right end
too, it must end within 50 ms, or a fifth of the true note's length if that is more.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from melodyhmm.io.voices import Voice

_SECONDS = 0.05005  # with room for rounding
_SEMITONES = 0.5
_SHARE_OF_LENGTH = 0.2


class NoteScores(NamedTuple):
    """The F1 of the notes whose start and pitch are right, and of those whose end is right too."""

    starts: float
    ends: float


def note_scores(true: Voice, heard: Voice) -> NoteScores:
    """Score one recording's notes. Both voices are in order of their starts."""
    firsts = heard.starts.searchsorted(true.starts - _SECONDS)
    lasts = heard.starts.searchsorted(true.starts + _SECONDS, "right")
    pairs = [(row, column) for row in range(len(firsts)) for column in range(firsts[row], lasts[row])]
    rows, columns = np.array(pairs, int).reshape(-1, 2).T
    has_pitch = np.abs(true.pitches[rows] - heard.pitches[columns]) <= _SEMITONES
    allowed = np.maximum(_SECONDS, _SHARE_OF_LENGTH * (true.ends - true.starts))
    has_end = np.abs(true.ends[rows] - heard.ends[columns]) <= allowed[rows]
    shape = (len(true.starts), len(heard.starts))
    return NoteScores(*(_f1(rows[right], columns[right], shape) for right in (has_pitch, has_pitch & has_end)))


def _f1(rows: NDArray, columns: NDArray, shape: tuple[int, int]) -> float:
    """Compute the F1 of the largest matching among some pairs of a true and a heard note."""
    if not len(rows):
        return 0.0
    pairs = csr_array((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), shape)
    return 2 * int(np.count_nonzero(maximum_bipartite_matching(pairs) >= 0)) / sum(shape)
