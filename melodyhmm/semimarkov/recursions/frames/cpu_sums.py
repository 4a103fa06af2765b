"""Forward-backward over frame segments, compiled for the CPU. Everything is float64.

Each sum is first tried in plain numbers, relative to a base, which needs no exponential for each term. Where it comes
out so small that terms may have underflowed, it is done again in logarithms. So it is exact either way.

The backward pass hands each boundary's probability back to the terms that made its score, in their proportions. So it
loses none of their sum to rounding, and never subtracts one probability from another.

Rows that run over a state's recent starts have the latest first, like its durations. Their indices are unsigned, which
spares numba's test for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.semimarkov.recursions.exponentials import exponentiate, largest, room_for

_SAFE = 1e-80  # beside a sum above this, whatever was dropped is nothing
_HIGHEST, _LOWEST = 50.0, -300.0  # nats from the base, between which a term is kept as a plain number
_NEGLIGIBLE = 1e-100  # a probability that is not handed back
_kernel = kernel(error_model="numpy", fastmath={"reassoc", "contract"})
# These allocate nothing. Counting references to their arrays would take longer than their work.
_step = kernel(error_model="numpy", fastmath={"reassoc", "contract"}, forceinline=True, _nrt=False)


class _Tables(NamedTuple):
    """Log scores; each state's largest; and the same as plain numbers relative to that."""

    scores: NDArray
    peaks: NDArray
    plain: NDArray


@_kernel
def forward(
    initial: NDArray, transitions: NDArray, durations: NDArray, emissions: NDArray, lengths: NDArray
) -> tuple[NDArray, NDArray]:
    """Alpha and enter, ``[batch, boundaries, states]``."""
    (batch, frames, states), longest = emissions.shape, durations.shape[2]
    alphas = np.full((batch, frames + 1, states), -np.inf)
    enters, terms, ended = alphas.copy(), room_for(max(longest, states)), room_for(states)
    spans, (moves, origins, edges) = _plain(durations.reshape(-1, longest)), _incoming_edges(transitions)
    starts, bases, limits = np.zeros((states, frames + 1)), np.empty(states), _limits(durations)
    for row in range(batch):
        alpha, enter, emitted = alphas[row], enters[row], emissions[row]
        enter[0], bases[:] = initial, -np.inf
        for t in range(1, lengths[row] + 1):
            table, latest = states * (t == lengths[row]), frames - t
            for j in range(states):
                reach = min(t, limits[j])
                above = enter[t - 1, j] - bases[j] if bases[j] > -np.inf else np.inf
                starts[j, latest], bases[j] = _plain_or_zero(above), bases[j] + emitted[t - 1, j]
                total = _weigh(starts, j, latest, spans, table + j, reach, terms) if above < _HIGHEST else 0.0
                base = bases[j] + spans.peaks[table + j]
                if total < _SAFE or base == -np.inf:
                    bases[j] = _rebase(starts, j, latest, enter, emitted, t, reach, terms)[0]
                    base, total = _segments(
                        starts, bases[j], j, latest, spans, table + j, enter, emitted, t, reach, terms
                    )
                alpha[t, j] = base + math.log(total)
            peak = _ended(alpha, t, ended)
            for j in range(states):
                base, total = _arrivals(ended, peak, alpha, t, j, moves, origins, edges[j], terms)
                enter[t, j] = base + math.log(total)
    return alphas, enters


@_kernel
def backward(
    transitions: NDArray,
    durations: NDArray,
    emissions: NDArray,
    lengths: NDArray,
    alphas: NDArray,
    enters: NDArray,
    endings: NDArray,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The counts of initial, transitions, durations and emissions, from ``[batch, states]`` counts of ``endings``."""
    (batch, frames, states), longest = emissions.shape, durations.shape[2]
    firsts, moved, spent = np.zeros(states), np.zeros(transitions.shape), np.zeros((2 * states, longest))
    occupied, terms, ended = np.zeros(emissions.shape), room_for(max(longest, states)), room_for(states)
    spans, (moves, origins, edges) = _plain(durations.reshape(-1, longest)), _incoming_edges(transitions)
    starts, entered, left = np.zeros((states, frames + 1)), np.empty((states, frames)), np.empty(states)
    farthest = np.empty(states)  # the frames from the earliest start on, less the base; inf while `starts` is stale
    limits = _limits(durations)
    for row in range(batch):
        alpha, enter, emitted, length = alphas[row], enters[row], emissions[row], lengths[row]
        entered[:, :length], left[:], farthest[:] = 0, endings[row], np.inf
        for t in range(length, 0, -1):
            table, latest = states * (t == length), length - t
            for j in range(states):
                reach = min(t, limits[j])
                if reach == limits[j] and farthest[j] < np.inf:
                    farthest[j] += emitted[t - reach, j]
                    above = enter[t - reach, j] + farthest[j]
                    starts[j, latest + reach - 1] = _plain_or_zero(above)
                    farthest[j] = farthest[j] if above < _HIGHEST else np.inf
                scale, inside, near = 0.0, 0.0, np.uint64(latest)
                if abs(left[j]) > _NEGLIGIBLE:
                    total = _weigh(starts, j, latest, spans, table + j, reach, terms) if farthest[j] < np.inf else 0.0
                    if total < _SAFE:
                        base, window = _rebase(starts, j, latest, enter, emitted, t, reach, terms)
                        farthest[j] = window - base
                        total = _segments(starts, base, j, latest, spans, table + j, enter, emitted, t, reach, terms)[1]
                    scale = left[j] / total
                for back in range(np.uint64(reach)):
                    share = scale * terms[back] if scale else 0.0
                    spent[table + j, back] += share
                    entered[j, near + back] += share
                    inside += entered[j, near + back]
                occupied[row, t - 1, j], left[j] = inside, 0
            peak = _ended(alpha, t - 1, ended)
            for j in range(states):
                if t == 1:
                    firsts[j] += entered[j, latest]
                elif abs(entered[j, latest]) > _NEGLIGIBLE:
                    total = _arrivals(ended, peak, alpha, t - 1, j, moves, origins, edges[j], terms)[1]
                    scale = entered[j, latest] / total
                    for edge in range(edges[j]):
                        left[origins[j, edge]] += scale * terms[edge]
                        moved[origins[j, edge], j] += scale * terms[edge]
    return firsts, moved, spent.reshape(durations.shape), occupied


@_kernel
def _limits(durations: NDArray) -> NDArray:
    """The most frames that each state can last. Some last only one, beside others that last hundreds."""
    limits = np.ones(durations.shape[1], np.int64)
    for j in range(len(limits)):
        for back in range(durations.shape[2]):
            if max(durations[0, j, back], durations[1, j, back]) > -np.inf:
                limits[j] = back + 1
    return limits


@_kernel
def _plain(scores: NDArray) -> _Tables:
    peaks, plain = np.full(len(scores), -np.inf), np.zeros(scores.shape)
    for row in range(len(scores)):
        for score in scores[row]:
            peaks[row] = max(peaks[row], score)
        for at in range(scores.shape[1]):
            plain[row, at] = _plain_or_zero(scores[row, at] - peaks[row])
    return _Tables(scores, peaks, plain)


@_kernel
def _incoming_edges(transitions: NDArray) -> tuple[_Tables, NDArray, NDArray]:
    """A row for each state, which starts with its edges: their scores, their origins, and how many there are."""
    scores, origins = np.full(transitions.shape, -np.inf), np.zeros(transitions.shape, np.uint32)
    edges = np.zeros(len(transitions), np.int64)
    for i in range(len(transitions)):
        for j in range(len(transitions)):
            if transitions[i, j] > -np.inf:
                scores[j, edges[j]], origins[j, edges[j]] = transitions[i, j], i
                edges[j] += 1
    return _plain(scores), origins, edges


@_step
def _plain_or_zero(above: float) -> float:
    return math.exp(above) if _LOWEST < above < _HIGHEST else 0.0


@_step
def _from_logs(terms: NDArray, count: int) -> tuple[float, float]:
    """Make log ``terms`` plain ones. Like each sum below, it gives their base and their total."""
    peak = largest(terms, count)
    return peak, exponentiate(terms, count, peak if peak > -np.inf else 0.0)


@_step
def _weigh(starts: NDArray, j: int, latest: int, spans: _Tables, row: int, reach: int, terms: NDArray) -> float:
    total, near = 0.0, np.uint64(latest)
    for back in range(np.uint64(reach)):
        terms[back] = starts[j, near + back] * spans.plain[row, back]
        total += terms[back]
    return total


@_step
def _log_starts(enter: NDArray, emitted: NDArray, t: int, j: int, reach: int, terms: NDArray) -> float:
    """For each start, enter plus the frames from there to ``t``. Returns the sum of all those frames."""
    window, frame = 0.0, np.uint64(t - 1)
    for back in range(np.uint64(reach)):
        window += emitted[frame - back, j]
        terms[back] = enter[frame - back, j] + window
    return window


@_step
def _rebase(
    starts: NDArray, j: int, latest: int, enter: NDArray, emitted: NDArray, t: int, reach: int, terms: NDArray
) -> tuple[float, float]:
    """Fill ``starts`` afresh, relative to the best of them. Returns that, and the sum of the frames within reach."""
    window, near = _log_starts(enter, emitted, t, j, reach, terms), np.uint64(latest)
    base = _from_logs(terms, reach)[0]
    for back in range(np.uint64(reach)):
        starts[j, near + back] = terms[back]
    return base, window


@_step
def _segments(
    starts: NDArray,
    base: float,
    j: int,
    latest: int,
    spans: _Tables,
    row: int,
    enter: NDArray,
    emitted: NDArray,
    t: int,
    reach: int,
    terms: NDArray,
) -> tuple[float, float]:
    """The terms of ``alpha[t, j]``."""
    total = _weigh(starts, j, latest, spans, row, reach, terms)
    if total >= _SAFE or base == -np.inf:
        return base + spans.peaks[row], total
    _log_starts(enter, emitted, t, j, reach, terms)
    for back in range(np.uint64(reach)):
        terms[back] += spans.scores[row, back]
    return _from_logs(terms, reach)


@_step
def _ended(alpha: NDArray, t: int, ended: NDArray) -> float:
    """``alpha[t]`` as plain numbers. Returns their base."""
    for j in range(alpha.shape[1]):
        ended[j] = alpha[t, j]
    return _from_logs(ended, alpha.shape[1])[0]


@_step
def _arrivals(
    ended: NDArray,
    peak: float,
    alpha: NDArray,
    t: int,
    j: int,
    moves: _Tables,
    origins: NDArray,
    edges: int,
    terms: NDArray,
) -> tuple[float, float]:
    """The terms of ``enter[t, j]``."""
    total = 0.0
    for edge in range(np.uint64(edges)):
        terms[edge] = ended[origins[j, edge]] * moves.plain[j, edge]
        total += terms[edge]
    if total >= _SAFE:
        return peak + moves.peaks[j], total
    for edge in range(np.uint64(edges)):
        terms[edge] = alpha[t, origins[j, edge]] + moves.scores[j, edge]
    return _from_logs(terms, edges)
