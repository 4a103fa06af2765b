"""Forward-backward over frame segments, compiled for the CPU. Everything is float64.

``alpha`` and ``enter`` are those of ``segments.definition``, except that ``enter`` includes the boundary's potential.
They are the log sums over the paths that end, and that begin, a segment of a state at a boundary. ``cpu_terms`` works
out the terms of each of those sums, as *plain* numbers: ``exp(score - base)``, for a log *base* that they share.

A *start* is a frame at which a segment may have begun. ``starts[j]`` holds their plain scores up to the present
boundary, the latest first, from the index ``latest`` on. An *open* state is one that may last for any time.

The backward pass hands each boundary's probability back to the terms that made its score, in their proportions. So it
loses none of their sum to rounding, and never subtracts one probability from another.
"""

import math

import numpy as np
from numpy.typing import NDArray

from melodyhmm.semimarkov.recursions.exponentials import room_for
from melodyhmm.semimarkov.recursions.frames.cpu_terms import (
    HIGHEST,
    SAFE,
    arrival_terms,
    as_plain_rows,
    duration_limits,
    ended_terms,
    incoming_edges,
    plain_or_zero,
    rebase_starts,
    segment_terms,
    staying_terms,
    summing_kernel,
    weigh_starts,
)

_NEGLIGIBLE = 1e-100  # a probability below this is not handed back


@summing_kernel
def forward(
    initial: NDArray,
    transitions: NDArray,
    durations: NDArray,
    staying: NDArray,
    boundaries: NDArray,
    frames: NDArray,
    lengths: NDArray,
    reaches: NDArray,
) -> tuple[NDArray, NDArray]:
    """Run the forward pass, on the fields of ``Potentials``, without ``final``, and of ``Extents``.

    Returns:
        alpha and enter, each ``[batch, frames + 1, states]``.
    """
    batch, frame_count, states = frames.shape
    longest = durations.shape[2]
    alphas = np.full((batch, frame_count + 1, states), -np.inf)
    enters = alphas.copy()

    spans = as_plain_rows(durations.reshape(-1, longest))
    limits = duration_limits(durations)
    moves, origins, edge_counts = incoming_edges(transitions)
    terms = room_for(max(longest, states, 2))
    ended = room_for(states)
    starts = np.zeros((states, frame_count + 1))
    bases = np.empty(states)  # the log score for which a 1 in `starts` stands

    for row in range(batch):
        alpha = alphas[row]
        enter = enters[row]
        emitted = frames[row]
        enter[0] = initial
        bases[:] = -np.inf
        for t in range(1, lengths[row] + 1):
            first_span = states if t == lengths[row] else 0  # a sequence's last segment has the second table's rows
            latest = frame_count - t
            allowed = reaches[row, t - 1]
            for j in range(states):
                span = first_span + j
                reach = min(allowed, limits[j])

                # Add the start at t - 1. The new frame belongs to every start, and so only moves their base.
                enter[t - 1, j] += boundaries[row, t - 1, j]
                above = enter[t - 1, j] - bases[j] if bases[j] > -np.inf else np.inf
                starts[j, latest] = plain_or_zero(above)
                bases[j] += emitted[t - 1, j]

                # Sum the plain numbers at hand. If they may have overflowed or underflowed, make them afresh.
                total = weigh_starts(starts, j, latest, spans, span, reach, terms) if above < HIGHEST else 0.0
                base = bases[j] + spans.peaks[span]
                if total < SAFE or base == -np.inf:
                    bases[j], _ = rebase_starts(starts, j, latest, enter, emitted, t, reach, terms)
                    base, total = segment_terms(
                        starts, bases[j], j, latest, spans, span, enter, emitted, t, reach, terms
                    )
                alpha[t, j] = base + math.log(total)

                if staying[j] > -np.inf and allowed > 1:
                    base, total = staying_terms(alpha, enter, emitted, t, j, spans.peaks[span], staying[j], terms)
                    alpha[t, j] = base + math.log(total)

            peak = ended_terms(alpha, t, ended)
            for j in range(states):
                base, total = arrival_terms(ended, peak, alpha, t, j, moves, origins, edge_counts[j], terms)
                enter[t, j] = base + math.log(total)
    return alphas, enters


@summing_kernel
def backward(
    transitions: NDArray,
    durations: NDArray,
    staying: NDArray,
    frames: NDArray,
    lengths: NDArray,
    reaches: NDArray,
    alphas: NDArray,
    enters: NDArray,
    endings: NDArray,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """Run the backward pass, and count how often paths use each potential.

    The first six arguments are fields of ``Potentials`` and ``Extents``, and ``alphas`` and ``enters`` come from
    ``forward``. ``endings`` is ``[batch, states]``, the chance of ending in each state times the sequence's weight.

    Returns:
        The counts of the transitions, the durations, staying, the boundaries and the frames, in those tables' shapes.
    """
    batch, frame_count, states = frames.shape
    longest = durations.shape[2]
    transition_counts = np.zeros(transitions.shape)
    span_counts = np.zeros((2 * states, longest))
    staying_counts = np.zeros(states)
    boundary_counts = np.zeros(frames.shape)
    frame_counts = np.zeros(frames.shape)

    spans = as_plain_rows(durations.reshape(-1, longest))
    limits = duration_limits(durations)
    moves, origins, edge_counts = incoming_edges(transitions)
    terms = room_for(max(longest, states, 2))
    ended = room_for(states)
    starts = np.zeros((states, frame_count + 1))
    entered = np.empty((states, frame_count))  # the probability that has been handed to each start so far
    left = np.empty(states)  # the probability of alpha[t], which is still to be handed back
    # The sum of the frames' potentials from the earliest start on, less the base. It is inf while `starts` is stale.
    farthest = np.empty(states)

    for row in range(batch):
        alpha = alphas[row]
        enter = enters[row]
        emitted = frames[row]
        length = lengths[row]
        entered[:, :length] = 0
        left[:] = endings[row]
        farthest[:] = np.inf
        for t in range(length, 0, -1):
            first_span = states if t == length else 0
            latest = length - t
            allowed = reaches[row, t - 1]
            for j in range(states):
                span = first_span + j
                reach = min(allowed, limits[j])

                # A step back in time brings one earlier start within reach.
                if reach == limits[j] and farthest[j] < np.inf:
                    farthest[j] += emitted[t - reach, j]
                    above = enter[t - reach, j] + farthest[j]
                    starts[j, latest + reach - 1] = plain_or_zero(above)
                    farthest[j] = farthest[j] if above < HIGHEST else np.inf

                # An open state hands a part of its probability straight to alpha[t - 1].
                stayed = 0.0
                if staying[j] > -np.inf and allowed > 1 and abs(left[j]) > _NEGLIGIBLE:
                    _, total = staying_terms(alpha, enter, emitted, t, j, spans.peaks[span], staying[j], terms)
                    stayed = left[j] * terms[1] / total
                    left[j] *= terms[0] / total
                    staying_counts[j] += stayed

                # The rest goes to the segments that end at t.
                scale = 0.0
                if abs(left[j]) > _NEGLIGIBLE:
                    total = weigh_starts(starts, j, latest, spans, span, reach, terms) if farthest[j] < np.inf else 0.0
                    if total < SAFE:
                        base, frame_sum = rebase_starts(starts, j, latest, enter, emitted, t, reach, terms)
                        farthest[j] = frame_sum - base
                        _, total = segment_terms(starts, base, j, latest, spans, span, enter, emitted, t, reach, terms)
                    scale = left[j] / total
                inside = 0.0  # the probability of the segments that cover frame t - 1
                nearest = np.uint64(latest)
                for back in range(np.uint64(reach)):
                    share = scale * terms[back] if scale else 0.0
                    span_counts[span, back] += share
                    entered[j, nearest + back] += share
                    inside += entered[j, nearest + back]
                frame_counts[row, t - 1, j] = inside + stayed
                boundary_counts[row, t - 1, j] = entered[j, latest]
                left[j] = stayed

            if allowed == 1:  # no segment crosses boundary t - 1, so the starts before it are not in `starts`
                farthest[:] = np.inf

            # The segments that start at t - 1 hand their probability to the states that ended there.
            peak = ended_terms(alpha, t - 1, ended)
            for j in range(states):
                if t > 1 and abs(entered[j, latest]) > _NEGLIGIBLE:
                    _, total = arrival_terms(ended, peak, alpha, t - 1, j, moves, origins, edge_counts[j], terms)
                    scale = entered[j, latest] / total
                    for edge in range(edge_counts[j]):
                        left[origins[j, edge]] += scale * terms[edge]
                        transition_counts[origins[j, edge], j] += scale * terms[edge]
    return transition_counts, span_counts.reshape(durations.shape), staying_counts, boundary_counts, frame_counts
