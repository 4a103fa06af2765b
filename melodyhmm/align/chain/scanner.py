"""One way to run the chain recursion, on the device where the sums lie: everywhere, at spots, or for best paths."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.chain import cpu, definition
from melodyhmm.align.chain.batches import Chains, alike, kind_of
from melodyhmm.align.chain.graph import FLOOR, FULL_SALIENCE, NO_PATH, START, Chain, fixed_point
from melodyhmm.runtime.devices import Backend, Trial, backend_for, runs_kernels, slices
from melodyhmm.runtime.transfers import upload

WINDOW_FRAMES = 4096  # the CPU kernel's rows then fit in a core's level 2 cache
_SIZES_AN_OCTAVE = 6
_BYTES_PER_CELL, _BYTES_PER_EDGE = 48, 6  # of the torch definition's temporaries; Triton needs less


def running_sums(salience: Tensor, compiled: bool = True) -> Tensor:
    """``[frames, rows]`` uint8 salience to ``[rows, frames + 1]`` int16 sums, which wrap."""
    if runs_kernels(salience.device, compiled):
        return torch.from_numpy(cpu.running_sums(salience.numpy()))
    return definition.running_sums(salience)


def forward(sums: Tensor, chains: Chains, shifts: Tensor, slots: int, compiled: bool) -> tuple[Tensor, Tensor]:
    if backend_for(sums.device, compiled, TRIAL) is Backend.TRITON:
        with TRIAL.guarding(sums.device):
            from melodyhmm.align.chain import triton

            return triton.forward(sums, chains, shifts, slots)
    return definition.forward(sums, chains, shifts, slots)


def bytes_a_frame(chains: Chains, shifts: int, slots: int) -> int:
    """What ``forward`` needs for each frame of each sequence."""
    per_cell = _BYTES_PER_CELL + _BYTES_PER_EDGE * chains.origins.shape[2] + 2 * slots
    return shifts * chains.start_scores.shape[1] * per_cell


class Scanner:
    """Holds windows of ``running_sums``, so that many chains can share them.

    No path crosses one of the ``edges``, which include both ends. Each stretch between them is cut into windows that
    overlap by ``longest``, the most frames that a path can span, and windows of about one size make a batch.
    """

    def __init__(self, sums: Tensor, longest: int, compiled: bool = True, edges: NDArray | None = None) -> None:
        self._device, self._compiled, self._batches = sums.device, compiled, list[tuple[Any, int]]()
        frames = sums.shape[1] - 1
        starts, skipped, stops = _cut(np.array([0, frames]) if edges is None else edges, longest)
        kinds, offsets, total = np.floor(_SIZES_AN_OCTAVE * np.log2(stops - starts + 64)), np.empty_like(starts), 0
        for kind in np.unique(kinds):
            rows = np.flatnonzero(kinds == kind)
            size, firsts = int((stops - starts)[rows].max()), starts[rows]
            # What a short window has beyond its end cannot change the scores before.
            if runs_kernels(sums.device, compiled):
                bounds = (np.full_like(rows, bound) for bound in (0, 0, frames))
                self._batches.append((cpu.gather_sums(sums.numpy(), firsts, size, *bounds), size))
            else:
                times = upload(firsts, sums.device)[:, None] + torch.arange(size + 1, device=sums.device)
                self._batches.append((sums[:, times.clamp(max=frames)].transpose(0, 1), size))
            offsets[rows], total = total + (size + 1) * np.arange(len(rows)), total + (size + 1) * len(rows)
        counts = stops - starts - skipped
        counts[0] += 1  # for the first boundary
        moves = upload(offsets - starts, sums.device).repeat_interleave(
            upload(counts, sums.device), output_size=frames + 1
        )
        self._order = torch.arange(frames + 1, device=sums.device) + moves

    def scan(self, chain: Chain, shifts: NDArray) -> tuple[Tensor, Tensor]:
        """The best score that ends at each boundary and the index of its shift, both ``[frames + 1]`` int16."""
        if runs_kernels(self._device, self._compiled):
            found = [
                [table[:, : size + 1] for table in cpu.scan(sums, size, chain, shifts)] for sums, size in self._batches
            ]
            joined = (
                np.concatenate(tables, axis=None).take(self._order.numpy()) for tables in zip(*found, strict=True)
            )
            scores, which = map(torch.from_numpy, joined)
            return scores, which
        chains, tried, slots = Chains.of([chain], self._device), upload(shifts, self._device), chain.reach_back + 1
        pieces = []
        for sums, size in self._batches:
            for rows in slices(len(sums), self._device, (size + 1) * bytes_a_frame(chains, len(shifts), slots)):
                own = chains.take(tried.new_zeros(count := rows.stop - rows.start))
                best = forward(sums[rows], own, tried.expand(count, -1), slots, self._compiled)[0].max(1)
                pieces.append(torch.stack([table.short().flatten() for table in best]))
        scores, which = torch.cat(pieces, 1)[:, self._order]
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


class Spots(NamedTuple):
    """Short stretches, of which each chain has a row. A path ends within its chain's slack of ``ends``."""

    ends: Tensor  # [chains, spots]
    lowest_shifts: Tensor  # [chains, spots]
    slacks: Sequence[int]
    shift_count: int


def scan_spots(
    sums: Tensor, edges: Tensor, chains: Sequence[Chain], spots: Spots, compiled: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """Each spot's best score, with its end and its shift. Beyond the ``edges`` that it ends between, it has silence."""
    device, lowest = sums.device, spots.lowest_shifts % len(sums)
    after = torch.searchsorted(edges, spots.ends).clamp(1, len(edges) - 1)
    longest, slacks = np.array([chain.longest for chain in chains]), np.array(spots.slacks)
    firsts = spots.ends - upload(longest + slacks, device)[:, None]
    windows = torch.stack((firsts, lowest, edges[after - 1], edges[after]))
    found = torch.empty_like(windows[:3])
    if runs_kernels(device, compiled):
        for at, (chain, own, out) in enumerate(
            zip(chains, *(t.numpy().swapaxes(0, 1) for t in (windows, found)), strict=True)
        ):
            out[:] = cpu.scan_spots(sums.numpy(), own.copy(), longest[at], 2 * slacks[at], chain, spots.shift_count)
    else:
        for group in alike(list(map(kind_of, chains))):
            rows, spans = upload(group, device), np.column_stack((longest, longest + 2 * slacks))[group]
            batch = Chains.of([chains[at] for at in group], device)
            found[:, rows] = _scan_spots(sums, windows[:, rows], spans, batch, spots.shift_count, compiled)
    return found[0], (firsts + found[1]).clamp(windows[2] + 1, windows[3]), (lowest + found[2]) % len(sums)


def _scan_spots(sums: Tensor, windows: Tensor, spans: NDArray, chains: Chains, shifts: int, compiled: bool) -> Tensor:
    """As ``cpu.scan_spots``, for chains of one kind. ``spans`` has each one's earliest and latest end."""
    device, slots, flat, found = sums.device, chains.reach_back + 1, windows.flatten(1)[..., None], []
    times, numbers = torch.arange(spans.max() + 1, device=device), torch.arange(flat.shape[1], device=device)
    owners, allowed = numbers // windows.shape[2], upload(spans, device)
    for rows in slices(len(owners), device, len(times) * bytes_a_frame(chains, shifts, slots)):
        (firsts, lowest, lows, highs), span = flat[:, rows], allowed[owners[rows]]
        near, tried = sums[:, (firsts + times).clamp(lows, highs)], lowest + torch.arange(shifts, device=device)
        scores, which = forward(near.transpose(0, 1), chains.take(owners[rows]), tried, slots, compiled)[0].max(1)
        best, ends = scores.masked_fill((times < span[:, :1]) | (times > span[:, 1:]), 2 * FLOOR).max(1)
        found.append(torch.stack((best.long(), ends, which.gather(1, ends[:, None])[:, 0])))
    return torch.cat(found, 1).view(3, *windows.shape[1:])


def best_paths(
    salience: Tensor, spans: Tensor, chains: Chains, shifts: Tensor, compiled: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """As ``cpu.best_path``, for ``[batch, frames, rows]`` salience. ``spans`` has each one's earliest and latest end.

    The paths are padded with START, and are nothing else where the score is ``NO_PATH``.
    """
    sums, batch = definition.running_sums(salience), torch.arange(len(salience), device=salience.device)
    best, gamma = forward(sums, chains, shifts, chains.rows.shape[1], compiled)
    times = torch.arange(sums.shape[2], device=sums.device)
    scores, chosen = (
        best.masked_fill(((times < spans[:, :1]) | (times > spans[:, 1:]))[:, None], FLOOR).flatten(1).max(1)
    )
    shift = shifts[batch, which := chosen // len(times)]
    paths = definition.trace(sums, gamma[:, batch, which], chains, shift, chosen % len(times))
    return scores.clamp(min=NO_PATH), shift, paths.masked_fill((scores <= NO_PATH)[:, None, None], START)


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    rng, nodes = np.random.default_rng(0), np.arange(5)
    lengths = np.sort(rng.integers(1, 12, (len(nodes), 3)))
    tables = (2 * nodes, lengths, *fixed_point(lengths, np.full((5, 1), 1500)), [0, 1, 2, 4, 5, 6], [-1, 0, 0, 1, 2, 3])
    scores = ([0, 0, -90, 0, 0, 0], [-20, 0, -20], [30], np.where(nodes == 4, 0, FLOOR))
    chain = Chain(*(np.array(table, np.int32) for table in (*tables, *scores)))
    salience = rng.integers(FULL_SALIENCE + 1, size=(200 * size, 12), dtype=np.uint8)
    sums, ends = running_sums(upload(salience, device), compiled), upload([[90], [150]], device)
    chains = [chain, chain._replace(rows=chain.rows[::-1].copy(), move_costs=chain.move_costs * 3)]
    spotted = scan_spots(sums, upload([0, 200 * size], device), chains, Spots(ends, ends % 7, [3, 5], 2), compiled)
    return [*Scanner(sums, chain.longest, compiled).scan(chain, np.arange(3)), *spotted]


TRIAL = Trial("chain", _trial)
