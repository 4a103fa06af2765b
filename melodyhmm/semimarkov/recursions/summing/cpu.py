"""``Definition.decode``, compiled for the CPU."""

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
    """Return alpha, psi, c and s. The arguments are the fields of ``Lattice`` and ``SummingModel``."""
    states, _, variants = durations.shape
    widest = emissions.shape[1] // 2
    shape = (times.shape[0], times.shape[1], states, variants)
    alpha = np.full(shape, -np.inf, emissions.dtype)
    psi, c, s = np.zeros(shape, np.int16), np.zeros(shape, np.int16), np.zeros(shape, np.bool_)
    # No segment is longer than `longest` steps, so a ring of recent boundaries is enough, and stays in the cache.
    ring = 1
    while ring <= min(longest.max(), times.shape[1]):
        ring *= 2
    enter, source = np.empty((states, ring, variants), emissions.dtype), np.empty((states, ring, variants), np.int16)
    targets, origins = np.nonzero(-np.inf < transitions.T)
    first_edge = np.searchsorted(targets, np.arange(states + 1))
    for row in range(len(lengths)):
        for t in range(lengths[row] + 1):
            kind = kinds[row, t]
            for j in range(states):
                if not kind & ends_at[j]:
                    continue
                each, total, strayed = 0.0, 0, 0
                for began in range(t - 1, -1, -1):
                    span = times[row, t] - times[row, began]
                    if span > longest[j]:
                        break
                    symbol, repeats = symbols[row, began], times[row, began + 1] - times[row, began]
                    each += emissions[j, symbol + widest] * repeats
                    total += symbol * repeats
                    if symbol != 0 or total != 0:
                        strayed += repeats
                    if not kinds[row, began] & starts_at[j]:
                        continue
                    summed = -np.inf
                    if sums[j] and abs(total) <= widest and emissions[j, total + widest] > -np.inf:
                        summed = emissions[j, total + widest] - stray_cost[j] * strayed / span
                    emitted = max(each, summed)
                    if emitted == -np.inf:
                        continue
                    slot = began & (ring - 1)
                    for v in range(variants):
                        score = enter[j, slot, v] + (durations[j, span - 1, v] + emitted)
                        if score > alpha[row, t, j, v]:
                            alpha[row, t, j, v], psi[row, t, j, v] = score, source[j, slot, v]
                            c[row, t, j, v], s[row, t, j, v] = t - began, summed > each
            slot = t & (ring - 1)
            for j in range(states):
                if not kind & starts_at[j]:
                    continue
                for v in range(variants):
                    best, origin = initial[j] if free_start or t == 0 else -np.inf, OUTSIDE
                    for edge in range(first_edge[j], first_edge[j + 1]):
                        score = alpha[row, t, origins[edge], v] + transitions[origins[edge], j]
                        if score > best:
                            best, origin = score, origins[edge]
                    enter[j, slot, v], source[j, slot, v] = best, origin
    return alpha, psi, c, s
