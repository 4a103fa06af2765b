"""``definition.walk``, compiled for the CPU."""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.semimarkov.recursions.trellis import OUTSIDE


@kernel()
def walk(psi: NDArray, c: NDArray, endings: NDArray, limits: NDArray, segments: NDArray) -> NDArray:
    found = np.empty((2, endings.shape[1]), np.int64)
    for path in range(endings.shape[1]):
        row, end, state, variant, count = endings[0, path], endings[1, path], endings[2, path], endings[3, path], 0
        while state != OUTSIDE:
            start, count = end - c[row, end, state, variant], count + 1
            if segments.size:
                at = limits[path] - count
                segments[0, at], segments[1, at], segments[2, at] = state, start, end
            end, state = start, psi[row, end, state, variant]
        found[0, path], found[1, path] = count, end
    return found
