"""The terms of the sums in ``cpu_sums``, as *plain* numbers: exponentials of log scores, relative to a log *base*.

Each sum is first tried with plain numbers that are already at hand, which needs no exponential for each term. Where it
comes out so small that terms may have underflowed, it is done again in logarithms. So it is exact either way.

The functions that work out a sum leave its plain terms in ``terms``, and return their base and their total. They share
these arguments:

- ``t`` and ``j`` are the boundary and the state, and ``reach`` is the most frames that a segment can have there.
- ``emitted`` is the sequence's ``[frames, states]`` potentials.
- ``starts[j, latest + back]`` is the plain score of entering ``j`` at ``t - 1 - back`` and emitting the frames up to
  ``t``. The latest start comes first, like the shortest duration.
- ``spans`` is the two tables of durations, one after the other, and ``span`` is the row that applies. The second table
  is for a sequence's last segment.
- ``alpha`` and ``enter`` are the sequence's ``[boundaries, states]`` log sums over the paths that end a state at a
  boundary, and over those that begin one.

Indices in the inner loops are unsigned, which spares numba's test for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.semimarkov.recursions.exponentials import exponentiate, largest

SAFE = 1e-80  # a plain sum above this can be trusted: any terms that were dropped are negligible beside it
HIGHEST = 50.0  # nats above the base, up to which a term is kept as a plain number
_LOWEST = -300.0  # nats from the base, below which a term is dropped

summing_kernel = kernel(error_model="numpy", fastmath={"reassoc", "contract"})
# The functions under `_step` allocate nothing. Counting references to their arrays would outlast their work.
_step = kernel(error_model="numpy", fastmath={"reassoc", "contract"}, forceinline=True, _nrt=False)


class PlainRows(NamedTuple):
    """A table of log scores, the largest in each row, and the table as plain numbers relative to those."""

    scores: NDArray
    peaks: NDArray
    plain: NDArray


@summing_kernel
def as_plain_rows(scores: NDArray) -> PlainRows:
    """Turn each row of a table of log scores into plain numbers, relative to its largest."""
    peaks = np.full(len(scores), -np.inf)
    plain = np.zeros(scores.shape)
    for row in range(len(scores)):
        for score in scores[row]:
            peaks[row] = max(peaks[row], score)
        for column in range(scores.shape[1]):
            plain[row, column] = plain_or_zero(scores[row, column] - peaks[row])
    return PlainRows(scores, peaks, plain)


@summing_kernel
def duration_limits(durations: NDArray) -> NDArray:
    """Find the most frames that each state can last. Some last only one, beside others that last hundreds."""
    limits = np.ones(durations.shape[1], np.int64)
    for j in range(len(limits)):
        for back in range(durations.shape[2]):
            if max(durations[0, j, back], durations[1, j, back]) > -np.inf:
                limits[j] = back + 1
    return limits


@summing_kernel
def incoming_edges(transitions: NDArray) -> tuple[PlainRows, NDArray, NDArray]:
    """List the allowed transitions into each state at the start of its row.

    Returns:
        Their scores and the states that they come from, both ``[states, states]`` with a row for each target, and how
        many each target has, ``[states]``.
    """
    scores = np.full(transitions.shape, -np.inf)
    origins = np.zeros(transitions.shape, np.uint32)
    edge_counts = np.zeros(len(transitions), np.int64)
    for i in range(len(transitions)):
        for j in range(len(transitions)):
            if transitions[i, j] > -np.inf:
                scores[j, edge_counts[j]] = transitions[i, j]
                origins[j, edge_counts[j]] = i
                edge_counts[j] += 1
    return as_plain_rows(scores), origins, edge_counts


@_step
def plain_or_zero(above: float) -> float:
    """Return the plain number for a score that is ``above`` its base by so many nats, or zero if it is out of range."""
    return math.exp(above) if _LOWEST < above < HIGHEST else 0.0


@_step
def _from_logs(terms: NDArray, count: int) -> tuple[float, float]:
    """Turn the first ``count`` log ``terms`` into plain ones, and return their base and their total."""
    peak = largest(terms, count)
    return peak, exponentiate(terms, count, peak if peak > -np.inf else 0.0)


@_step
def weigh_starts(
    starts: NDArray, j: int, latest: int, spans: PlainRows, span: int, reach: int, terms: NDArray
) -> float:
    """Multiply each start by the duration that takes it to the present boundary, and return the terms' total."""
    total = 0.0
    nearest = np.uint64(latest)
    for back in range(np.uint64(reach)):
        terms[back] = starts[j, nearest + back] * spans.plain[span, back]
        total += terms[back]
    return total


@_step
def _log_starts(enter: NDArray, emitted: NDArray, t: int, j: int, reach: int, terms: NDArray) -> float:
    """Put the log score of each start into ``terms``, and return the sum of all the frames within reach."""
    frame_sum = 0.0
    frame = np.uint64(t - 1)
    for back in range(np.uint64(reach)):
        frame_sum += emitted[frame - back, j]
        terms[back] = enter[frame - back, j] + frame_sum
    return frame_sum


@_step
def rebase_starts(
    starts: NDArray, j: int, latest: int, enter: NDArray, emitted: NDArray, t: int, reach: int, terms: NDArray
) -> tuple[float, float]:
    """Recompute state ``j``'s ``starts`` from the log scores, as plain numbers relative to the best of them.

    Returns:
        That best log score, which is their new base, and the sum of the potentials of the frames within reach.
    """
    frame_sum = _log_starts(enter, emitted, t, j, reach, terms)
    base, _ = _from_logs(terms, reach)
    nearest = np.uint64(latest)
    for back in range(np.uint64(reach)):
        starts[j, nearest + back] = terms[back]
    return base, frame_sum


@_step
def segment_terms(
    starts: NDArray,
    base: float,
    j: int,
    latest: int,
    spans: PlainRows,
    span: int,
    enter: NDArray,
    emitted: NDArray,
    t: int,
    reach: int,
    terms: NDArray,
) -> tuple[float, float]:
    """Work out ``alpha[t, j]``, with a term for each duration. ``base`` is that of the freshly filled ``starts``."""
    total = weigh_starts(starts, j, latest, spans, span, reach, terms)
    if total >= SAFE or base == -np.inf:
        return base + spans.peaks[span], total
    _log_starts(enter, emitted, t, j, reach, terms)
    for back in range(np.uint64(reach)):
        terms[back] += spans.scores[span, back]
    return _from_logs(terms, reach)


@_step
def staying_terms(
    alpha: NDArray, enter: NDArray, emitted: NDArray, t: int, j: int, duration: float, staying: float, terms: NDArray
) -> tuple[float, float]:
    """Work out ``alpha[t, j]`` for an open state, which may last for any time.

    The first term begins a segment, with the log score ``duration`` for its one frame. The second adds a frame to the
    segment before, with the log score ``staying``.
    """
    terms[0] = enter[t - 1, j] + duration
    terms[1] = alpha[t - 1, j] + staying
    base, total = _from_logs(terms, 2)
    return base + emitted[t - 1, j], total


@_step
def ended_terms(alpha: NDArray, t: int, ended: NDArray) -> float:
    """Put ``alpha[t]`` into ``ended`` as plain numbers, and return their base."""
    for j in range(alpha.shape[1]):
        ended[j] = alpha[t, j]
    base, _ = _from_logs(ended, alpha.shape[1])
    return base


@_step
def arrival_terms(
    ended: NDArray,
    peak: float,
    alpha: NDArray,
    t: int,
    j: int,
    moves: PlainRows,
    origins: NDArray,
    edge_count: int,
    terms: NDArray,
) -> tuple[float, float]:
    """Work out ``enter[t, j]``, with a term for each allowed transition into ``j``.

    ``ended`` and its base ``peak`` come from ``ended_terms``. ``moves``, ``origins`` and state ``j``'s ``edge_count``
    come from ``incoming_edges``.
    """
    total = 0.0
    for edge in range(np.uint64(edge_count)):
        terms[edge] = ended[origins[j, edge]] * moves.plain[j, edge]
        total += terms[edge]
    if total >= SAFE:
        return peak + moves.peaks[j], total
    for edge in range(np.uint64(edge_count)):
        terms[edge] = alpha[t, origins[j, edge]] + moves.scores[j, edge]
    return _from_logs(terms, edge_count)
