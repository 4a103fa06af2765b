"""One way to run ``chain.scan``, whichever device and kernel do the work."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.utils.rnn import pad_sequence

from melodyhmm.devices import Backend, backend_for, how_many_fit, in_batches
from melodyhmm.semimarkov import chain as definition
from melodyhmm.semimarkov import chain_cpu
from melodyhmm.semimarkov.chain import Chain

_TEMPORARY_BYTES_PER_CELL = 48  # the torch definition's; Triton needs less


class Scanner:
    """Holds the prefix sums of some ``[frames, rows]`` uint8 evidence, so that many chains can share them."""

    def __init__(self, evidence: Sequence[NDArray], device: torch.device, compiled: bool = True) -> None:
        self.frames, self.device = [len(window) for window in evidence], device
        self.backend = backend_for(device, compiled)
        if self.backend is Backend.NUMBA:
            self._sums = [chain_cpu.prefix_sums(window, np.ones(window.shape[1], bool)) for window in evidence]
        else:
            padded = pad_sequence([torch.from_numpy(window) for window in evidence], batch_first=True)
            self._batch = definition.prefix_sums(padded.to(device))

    def scan(self, chain: Chain, shifts: NDArray) -> list[tuple[NDArray, NDArray]]:
        """For each sequence, the best score that ends at each boundary and the index of its shift."""
        if self.backend is Backend.NUMBA:
            return [
                chain_cpu.scan(sums, frames, chain, shifts)
                for sums, frames in zip(self._sums, self.frames, strict=True)
            ]
        scan = definition.scan
        if self.backend is Backend.TRITON:
            from melodyhmm.semimarkov.chain_triton import scan

        def run(rows: Sequence[int]) -> list[tuple[NDArray, NDArray]]:
            sums = self._batch[rows[0] : rows[-1] + 1]
            with torch.cuda.device_of(sums):
                found = scan(sums, chain, torch.as_tensor(shifts, device=self.device).expand(len(rows), -1))
            best, which = (table.to(torch.int16).cpu().numpy() for table in found)
            return [
                (best[at, : self.frames[row] + 1], which[at, : self.frames[row] + 1]) for at, row in enumerate(rows)
            ]

        cells = len(shifts) * len(chain.start_scores) * self._batch.shape[2]
        size = how_many_fit(self.device, cells * (_TEMPORARY_BYTES_PER_CELL + 4 * chain.reach_back))
        return [result for batch in in_batches(run, range(len(self.frames)), size) for result in batch]
