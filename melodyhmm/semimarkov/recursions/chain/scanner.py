"""One way to run ``definition.scan`` over a long sequence, whichever device and kernel do the work."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.devices import Backend, backend_for, how_many_fit, in_batches
from melodyhmm.semimarkov.recursions.chain import cpu, definition
from melodyhmm.semimarkov.recursions.chain.graph import Chain

WINDOW_FRAMES = 4096  # the CPU kernel's rows then fit in a core's level 2 cache
_TEMPORARY_BYTES_PER_CELL = 48  # the torch definition's; Triton needs less


class Scanner:
    """Holds the prefix sums of ``[frames, rows]`` uint8 evidence, so that many chains can share them.

    The evidence is cut into equal windows that overlap by ``longest``, the most frames that a path can span.
    """

    def __init__(self, evidence: NDArray, longest: int, device: torch.device, compiled: bool = True) -> None:
        self._frames, self._device, self._backend = len(evidence), device, backend_for(device, compiled)
        self._overlap = min(longest, len(evidence))
        rest = max(1, len(evidence) - self._overlap)
        count = -(-rest // max(WINDOW_FRAMES - longest, 3 * longest))
        step = -(-rest // count)
        self._size = step + self._overlap
        padded = np.pad(evidence, ((0, count * step + self._overlap - len(evidence)), (0, 0)))
        windows = sliding_window_view(padded, self._size, 0)[::step].transpose(0, 2, 1).copy()
        if self._backend is Backend.NUMBA:
            self._sums = cpu.prefix_sums(windows, np.ones(windows.shape[2], bool))
        else:
            self._batch = definition.prefix_sums(torch.as_tensor(windows, device=device))

    def scan(self, chain: Chain, shifts: NDArray) -> tuple[NDArray, NDArray]:
        """The best score that ends at each boundary and the index of its shift, both ``[frames + 1]``."""
        if self._backend is Backend.NUMBA:
            scores, which = cpu.scan(self._sums, self._size, chain, shifts)
        else:
            scores, which = self._scan_in_batches(chain, shifts)
        return self._joined(scores), self._joined(which)

    def _joined(self, by_window: NDArray) -> NDArray:
        own = by_window[:, self._overlap + 1 : self._size + 1]
        return np.concatenate((by_window[0, : self._overlap + 1], own), axis=None)[: self._frames + 1]

    def _scan_in_batches(self, chain: Chain, shifts: NDArray) -> NDArray:
        scan = definition.scan
        if self._backend is Backend.TRITON:
            from melodyhmm.semimarkov.recursions.chain.triton import scan

        def run(rows: Sequence[int]) -> NDArray:
            sums = self._batch[rows[0] : rows[-1] + 1]
            found = scan(sums, chain, torch.as_tensor(shifts, device=self._device).expand(len(rows), -1))
            return torch.stack([table.to(torch.int16) for table in found]).cpu().numpy()

        cells = len(shifts) * len(chain.start_scores) * self._size
        size = how_many_fit(self._device, cells * (_TEMPORARY_BYTES_PER_CELL + 4 * chain.reach_back))
        return np.concatenate(list(in_batches(run, range(len(self._batch)), size)), 1)
