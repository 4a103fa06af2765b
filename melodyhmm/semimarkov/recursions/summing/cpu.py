"""``definition.decode``, compiled for the CPU.

A state scores a segment's symbols one by one (δ in the paper) or by their sum (δ̂), whichever is better.
"""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.semimarkov.recursions.trellis import OUTSIDE


@kernel(error_model="numpy")
def summing_kernel(
    times: NDArray,
    symbols: NDArray,
    kinds: NDArray,
    lengths: NDArray,
    initial: NDArray,
    transitions: NDArray,
    emissions: NDArray,
    durations: NDArray,
    sums: NDArray,
    stray_cost: NDArray,
    starts_at: NDArray,
    ends_at: NDArray,
    longest: NDArray,
    free_start: bool,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Fill the fields of a ``SummingTrellis`` from those of a ``Lattice`` and a ``SummingModel``.

    At each boundary ``t``, every state ``j`` first ends its best segment there, and is then entered from the best state
    that has just ended.

    The first four arguments are the fields of the ``Lattice``. The rest are the model's ``tables``, its ``[states]``
    ``longest`` and its ``free_start``.

    Returns:
        Four ``[batch, boundaries, states, variants]`` tables for the best path that ends a state at a boundary: its
        score, the state before, the steps spent in the state, and whether δ̂ won.
    """
    batch, boundaries = times.shape
    states, _, variants = durations.shape
    widest = emissions.shape[1] // 2
    shape = (batch, boundaries, states, variants)
    alpha = np.full(shape, -np.inf, emissions.dtype)
    psi = np.zeros(shape, np.int16)
    c = np.zeros(shape, np.int16)
    s = np.zeros(shape, np.bool_)

    # The best score with which a state is entered at a boundary, and the state that it then comes from. No segment is
    # longer than `longest` steps, so a ring of recent boundaries is enough, and stays in the cache.
    ring = 1
    while ring <= min(longest.max(), boundaries):
        ring *= 2
    enter = np.empty((states, ring, variants), emissions.dtype)
    source = np.empty((states, ring, variants), np.int16)

    # The edges into state j are those from first_edge[j] to before first_edge[j + 1].
    targets, origins = np.nonzero(-np.inf < transitions.T)
    first_edge = np.searchsorted(targets, np.arange(states + 1))

    for row in range(batch):
        for t in range(lengths[row] + 1):
            kind = kinds[row, t]

            # End each state here: grow its segment backward, one step at a time.
            for j in range(states):
                if not kind & ends_at[j]:
                    continue
                one_by_one = 0.0  # the emission term of δ
                total = 0  # the sum of the segment's symbols
                strayed = 0  # how many of them are not zero, or are followed by a sum that is not zero
                for began in range(t - 1, -1, -1):
                    span = times[row, t] - times[row, began]
                    if span > longest[j]:
                        break
                    symbol = symbols[row, began]
                    repeats = times[row, began + 1] - times[row, began]
                    one_by_one += emissions[j, symbol + widest] * repeats
                    total += symbol * repeats
                    if symbol != 0 or total != 0:
                        strayed += repeats
                    if not kinds[row, began] & starts_at[j]:
                        continue

                    as_a_sum = -np.inf  # the emission term of δ̂
                    if sums[j] and abs(total) <= widest and emissions[j, total + widest] > -np.inf:
                        as_a_sum = emissions[j, total + widest] - stray_cost[j] * strayed / span
                    emitted = max(one_by_one, as_a_sum)
                    if emitted == -np.inf:
                        continue

                    slot = began & (ring - 1)
                    for variant in range(variants):
                        score = enter[j, slot, variant] + (durations[j, span - 1, variant] + emitted)
                        if score > alpha[row, t, j, variant]:
                            alpha[row, t, j, variant] = score
                            psi[row, t, j, variant] = source[j, slot, variant]
                            c[row, t, j, variant] = t - began
                            s[row, t, j, variant] = as_a_sum > one_by_one

            # Enter each state here: as a path's first, or from a state that has just ended.
            slot = t & (ring - 1)
            for j in range(states):
                if not kind & starts_at[j]:
                    continue
                for variant in range(variants):
                    best = initial[j] if free_start or t == 0 else -np.inf
                    origin = OUTSIDE
                    for edge in range(first_edge[j], first_edge[j + 1]):
                        score = alpha[row, t, origins[edge], variant] + transitions[origins[edge], j]
                        if score > best:
                            best = score
                            origin = origins[edge]
                    enter[j, slot, variant] = best
                    source[j, slot, variant] = origin
    return alpha, psi, c, s
