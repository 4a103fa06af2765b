"""One way to run ``definition.scan`` over a long sequence, whichever device and kernel do the work."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.chain import cpu, definition
from melodyhmm.align.chain.graph import FLOOR, FULL_SALIENCE, Chain, fixed_point
from melodyhmm.runtime.devices import Backend, Trial, backend_for, how_many_fit, in_batches

WINDOW_FRAMES = 4096  # the CPU kernel's rows then fit in a core's level 2 cache
_SIZES_AN_OCTAVE = 6
_TEMPORARY_BYTES_PER_CELL = 48  # the torch definition's; Triton needs less


class Scanner:
    """Holds the prefix sums of ``[frames, rows]`` uint8 salience, so that many chains can share them.

    No path crosses one of the ``edges``, which include both ends. Each stretch between them is cut into windows that
    overlap by ``longest``, the most frames that a path can span, and windows of about one size make a batch.
    """

    def __init__(
        self, salience: NDArray, longest: int, device: torch.device, compiled: bool = True, edges: NDArray | None = None
    ) -> None:
        self._backend, self._batches = backend_for(device, compiled, TRIAL), list[tuple[Any, int]]()
        starts, skipped, stops = _cut(np.array([0, len(salience)]) if edges is None else edges, longest)
        kinds, offsets, total = np.floor(_SIZES_AN_OCTAVE * np.log2(stops - starts + 64)), np.empty_like(starts), 0
        for kind in np.unique(kinds):
            rows = np.flatnonzero(kinds == kind)
            size = int((stops - starts)[rows].max())
            # What a short window has beyond its end cannot change the scores before.
            windows = salience.take(starts[rows, None] + np.arange(size), 0, mode="clip")
            if self._backend is Backend.NUMBA:
                self._batches.append((cpu.prefix_sums(windows, np.ones(windows.shape[2], bool)), size))
            else:
                self._batches.append((definition.prefix_sums(torch.as_tensor(windows, device=device)), size))
            offsets[rows], total = total + (size + 1) * np.arange(len(rows)), total + (size + 1) * len(rows)
        owners = np.repeat(np.arange(len(starts)), stops - starts - skipped)
        self._order = np.r_[offsets[0], np.arange(1, len(salience) + 1) + (offsets - starts)[owners]]

    def scan(self, chain: Chain, shifts: NDArray) -> tuple[NDArray, NDArray]:
        """The best score that ends at each boundary and the index of its shift, both ``[frames + 1]``."""
        found = [
            [table[:, : size + 1] for table in _scan(sums, size, chain, shifts, self._backend)]
            for sums, size in self._batches
        ]
        scores, which = (np.concatenate(tables, axis=None).take(self._order) for tables in zip(*found, strict=True))
        return scores, which


def _cut(edges: NDArray, longest: int) -> tuple[NDArray, NDArray, NDArray]:
    """Each window's first frame, how many of its frames the window before reports, and its end."""
    lengths = np.diff(edges)
    overlaps = lengths.clip(max=longest)
    rests = (lengths - overlaps).clip(min=1)
    counts = -(-rests // max(WINDOW_FRAMES - longest, 3 * longest))
    steps, of = -(-rests // counts), np.repeat(np.arange(len(lengths)), counts)
    numbers = np.arange(len(of)) - (np.cumsum(counts) - counts)[of]
    starts = edges[of] + numbers * steps[of]
    return starts, overlaps[of] * (numbers > 0), np.minimum(starts + (steps + overlaps)[of], edges[of + 1])


def _scan(sums: Any, frames: int, chain: Chain, shifts: NDArray, backend: Backend) -> Any:
    if backend is Backend.NUMBA:
        return cpu.scan(sums, frames, chain, shifts)
    return _scan_in_batches(sums, chain, shifts, backend)


class Spots:
    """As a ``Scanner``, but for a few short stretches, each with its own shifts. ``sums`` are ``cpu.running_sums``.

    Beyond the ``edges`` that a stretch ends between, it has silence.
    """

    def __init__(
        self, sums: NDArray, device: torch.device, compiled: bool = True, edges: NDArray | None = None
    ) -> None:
        self._sums, self._device, self._backend = sums, device, backend_for(device, compiled, TRIAL)
        self._edges = np.array([0, sums.shape[1] - 1]) if edges is None else edges

    def scan(
        self, chain: Chain, longest: int, ends: NDArray, slack: int, lowest_shifts: NDArray, count: int
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The best score within ``slack`` frames of each end, in ``count`` shifts, with its end and its shift."""
        rows, firsts, frames = len(self._sums), ends - slack - longest, longest + 2 * slack
        after = self._edges.searchsorted(ends).clip(1, len(self._edges) - 1)
        lows, highs = self._edges[after - 1], self._edges[after]
        sums, shifts = cpu.gather_sums(self._sums, firsts, frames, lowest_shifts % rows, lows, highs), np.arange(count)
        if self._backend is Backend.NUMBA or not len(ends):
            scores, which = cpu.scan(sums, frames, chain, shifts)
        else:
            steps = torch.as_tensor(np.diff(sums[..., : frames + 1]).astype(np.uint8), device=self._device)
            scores, which = _scan_in_batches(
                definition.prefix_sums(steps.transpose(1, 2)), chain, shifts, self._backend
            )
        best, spots = longest + scores[:, longest : frames + 1].argmax(1), np.arange(len(ends))
        found = (firsts + best).clip(lows + 1, highs)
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
