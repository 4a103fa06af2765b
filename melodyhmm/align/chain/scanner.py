"""One way to run ``definition.scan`` over a long sequence, whichever device and kernel do the work."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.align.chain import cpu, definition
from melodyhmm.align.chain.graph import FLOOR, FULL_SALIENCE, Chain, fixed_point
from melodyhmm.runtime.devices import Backend, Trial, backend_for, how_many_fit, in_batches

WINDOW_FRAMES = 4096  # the CPU kernel's rows then fit in a core's level 2 cache
_TEMPORARY_BYTES_PER_CELL = 48  # the torch definition's; Triton needs less


class Scanner:
    """Holds the prefix sums of ``[frames, rows]`` uint8 salience, so that many chains can share them.

    The salience is cut into equal windows that overlap by ``longest``, the most frames that a path can span.
    """

    def __init__(self, salience: NDArray, longest: int, device: torch.device, compiled: bool = True) -> None:
        self._frames, self._device, self._backend = len(salience), device, backend_for(device, compiled, TRIAL)
        self._overlap = min(longest, len(salience))
        rest = max(1, len(salience) - self._overlap)
        count = -(-rest // max(WINDOW_FRAMES - longest, 3 * longest))
        step = -(-rest // count)
        self._size = step + self._overlap
        padded = np.pad(salience, ((0, count * step + self._overlap - len(salience)), (0, 0)))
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
            scores, which = _scan_in_batches(self._batch, chain, shifts, self._backend)
        return self._joined(scores), self._joined(which)

    def _joined(self, by_window: NDArray) -> NDArray:
        own = by_window[:, self._overlap + 1 : self._size + 1]
        return np.concatenate((by_window[0, : self._overlap + 1], own), axis=None)[: self._frames + 1]


class Spots:
    """As a ``Scanner``, but for a few short stretches of the salience, each with its own shifts."""

    def __init__(self, salience: NDArray, device: torch.device, compiled: bool = True) -> None:
        self._device, self._backend = device, backend_for(device, compiled, TRIAL)
        self._sums = cpu.running_sums(salience)

    def scan(
        self, chain: Chain, longest: int, ends: NDArray, slack: int, lowest_shifts: NDArray, count: int
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The best score within ``slack`` frames of each end, in ``count`` shifts, with its end and its shift."""
        rows, firsts, frames = len(self._sums), ends - slack - longest, longest + 2 * slack
        sums, shifts = cpu.gather_sums(self._sums, firsts, frames, lowest_shifts % rows), np.arange(count)
        if self._backend is Backend.NUMBA or not len(ends):
            scores, which = cpu.scan(sums, frames, chain, shifts)
        else:
            steps = torch.as_tensor(np.diff(sums[..., : frames + 1]).astype(np.uint8), device=self._device)
            scores, which = _scan_in_batches(
                definition.prefix_sums(steps.transpose(1, 2)), chain, shifts, self._backend
            )
        best, spots = longest + scores[:, longest : frames + 1].argmax(1), np.arange(len(ends))
        found = (firsts + best).clip(1, self._sums.shape[1] - 1)
        return scores[spots, best].astype(np.int64), found, (lowest_shifts + which[spots, best]) % rows


def _scan_in_batches(sums: torch.Tensor, chain: Chain, shifts: NDArray, backend: Backend) -> NDArray:
    scan = definition.scan
    if backend is Backend.TRITON:
        from melodyhmm.align.chain.triton import scan

    def run(rows: Sequence[int]) -> NDArray:
        own_shifts = torch.as_tensor(shifts, device=sums.device).expand(len(rows), -1)
        found = scan(sums[rows[0] : rows[-1] + 1], chain, own_shifts)
        return torch.stack([table.to(torch.int16) for table in found]).cpu().numpy()

    cells = len(shifts) * len(chain.start_scores) * sums.shape[2]
    size = how_many_fit(sums.device, cells * (_TEMPORARY_BYTES_PER_CELL + 4 * chain.reach_back))
    return np.concatenate(list(in_batches(run, range(len(sums)), size)), 1)


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    rng, nodes = np.random.default_rng(0), np.arange(5)
    lengths = np.sort(rng.integers(1, 12, (len(nodes), 3)))
    tables = (2 * nodes, lengths, *fixed_point(lengths, np.full((5, 1), 1500)), [0, 1, 2, 4, 5, 6], [-1, 0, 0, 1, 2, 3])
    scores = ([0, 0, -90, 0, 0, 0], [-20, 0, -20], [30], np.where(nodes == 4, 0, FLOOR))
    chain = Chain(*(np.array(table, np.int32) for table in (*tables, *scores)))
    salience = rng.integers(FULL_SALIENCE + 1, size=(200 * size, 12), dtype=np.uint8)
    return Scanner(salience, 55, device, compiled).scan(chain, np.arange(3))


TRIAL = Trial("chain", _trial)
