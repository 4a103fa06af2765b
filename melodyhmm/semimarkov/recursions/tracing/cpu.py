"""``definition.walk``, compiled for the CPU."""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.semimarkov.recursions.trellis import OUTSIDE


@kernel()
def walk(psi: NDArray, c: NDArray, endings: NDArray, limits: NDArray, segments: NDArray) -> NDArray:
    """Follow one path after another back to its start, with the arguments and the result of ``definition.walk``."""
    found = np.empty((2, endings.shape[1]), np.int64)
    for path in range(endings.shape[1]):
        # The four rows of `endings` are the fields of `Endings`, in order.
        row = endings[0, path]
        end = endings[1, path]
        state = endings[2, path]
        variant = endings[3, path]
        count = 0
        while state != OUTSIDE:
            start = end - c[row, end, state, variant]
            count += 1
            if segments.size:
                column = limits[path] - count
                segments[0, column] = state
                segments[1, column] = start
                segments[2, column] = end
            state = psi[row, end, state, variant]
            end = start
        found[0, path] = count
        found[1, path] = end
    return found
