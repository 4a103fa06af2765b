"""Run the chain recursion on the device where the sums lie, by whichever kernel suits it.

``Scanner`` scores every boundary of a long stretch, ``scan_spots`` looks only near given ends, and ``best_paths``
traces paths through short windows. Throughout, ``compiled=False`` asks for the torch definition in place of a kernel.

A *chain* is a melody as a graph, in which a *node* is a note that reads one *row* of the salience. A *rate* is one of
the tempos that are tried, a *shift* is a transposition in rows, and times are *boundaries* between frames. A *spot* is
a boundary near which a path is expected to end. γ is the recursion's table of scores, with a *slot* for each node that
is kept.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.chain import cpu, cpu_sums, definition
from melodyhmm.align.chain.batches import Chains, alike, kind_of
from melodyhmm.align.chain.graph import FLOOR, NO_PATH, START, Chain, fixed_point
from melodyhmm.features.bands import FULL_SALIENCE
from melodyhmm.runtime.devices import Backend, Trial, backend_for, runs_kernels, slices
from melodyhmm.runtime.transfers import upload

WINDOW_FRAMES = 4096  # the CPU kernel's rows then fit in a core's level 2 cache
_SIZES_AN_OCTAVE = 6  # windows whose sizes are within a sixth of an octave share a batch
_SIZE_OFFSET = 64  # frames that are added to those sizes, so that the shortest windows fall into few batches
# The torch definition's temporaries take so many bytes for each cell of γ. Triton needs less.
_BYTES_PER_CELL = 48
_BYTES_PER_EDGE = 6


def running_sums(salience: Tensor, compiled: bool = True) -> Tensor:
    """Add up ``[frames, rows]`` uint8 salience into ``[rows, frames + 1]`` int16 sums, which wrap around."""
    if runs_kernels(salience.device, compiled):
        return torch.from_numpy(cpu_sums.running_sums(salience.numpy()))
    return definition.running_sums(salience)


def forward(sums: Tensor, chains: Chains, shifts: Tensor, slots: int, compiled: bool) -> tuple[Tensor, Tensor]:
    """Run the recursion over a batch of sequences, by Triton's kernels where they work, or else by the definition.

    ``definition.forward`` describes the arguments and the results, which are the best scores and γ.
    """
    if backend_for(sums.device, compiled, TRIAL) is Backend.TRITON:
        with TRIAL.guarding(sums.device):
            from melodyhmm.align.chain import triton

            return triton.forward(sums, chains, shifts, slots)
    return definition.forward(sums, chains, shifts, slots)


def bytes_a_frame(chains: Chains, shifts: int, slots: int) -> int:
    """Estimate the memory that ``forward`` needs for each frame of each sequence, with so many shifts and slots."""
    edges = chains.origins.shape[2]
    rates = chains.start_scores.shape[1]
    per_cell = _BYTES_PER_CELL + _BYTES_PER_EDGE * edges + 2 * slots
    return shifts * rates * per_cell


class _WindowBatch(NamedTuple):
    """Windows of about one size, padded to the longest. What lies beyond a window's end cannot change its scores."""

    sums: Any  # [windows, rows, boundaries]: an array with longer rows for the CPU kernel, or else a tensor
    frames: int


class Scanner:
    """Holds a long stretch of running sums as windows, so that many chains can be run over them.

    Args:
        sums: ``[rows, frames + 1]``, from ``running_sums``.
        longest: The most frames that a path of any of the chains can span. Windows overlap by that much.
        compiled: Whether to use kernels.
        edges: The boundaries that no path may cross, including both ends. By default there are only the ends.
    """

    def __init__(self, sums: Tensor, longest: int, compiled: bool = True, edges: NDArray | None = None) -> None:
        """Cut the sums into windows, and plan how to put the windows' scores back in order."""
        self._device = sums.device
        self._compiled = compiled
        frames = sums.shape[1] - 1
        if edges is None:
            edges = np.array([0, frames])
        starts, overlaps, ends = _cut_into_windows(edges, longest)
        sizes = ends - starts

        # A scan lays the scores of all windows end to end, batch after batch. `offsets` is where each window's begin.
        self._batches: list[_WindowBatch] = []
        offsets = np.empty_like(starts)
        laid = 0
        size_classes = np.floor(_SIZES_AN_OCTAVE * np.log2(sizes + _SIZE_OFFSET))
        for size_class in np.unique(size_classes):
            members = np.flatnonzero(size_classes == size_class)
            size = int(sizes[members].max())
            self._batches.append(self._gather(sums, starts[members], size))
            offsets[members] = laid + (size + 1) * np.arange(len(members))
            laid += (size + 1) * len(members)

        # Each boundary is reported by the first window that holds it. `_places` finds it among those scores.
        reported = sizes - overlaps
        reported[0] += 1  # for the first boundary
        displacements = upload(offsets - starts, sums.device)
        displacements = displacements.repeat_interleave(upload(reported, sums.device), output_size=frames + 1)
        self._places = torch.arange(frames + 1, device=sums.device) + displacements

    def _gather(self, sums: Tensor, starts: NDArray, size: int) -> _WindowBatch:
        """Copy windows of ``size`` frames out of the sums. Beyond the end of the sums they have silence."""
        frames = sums.shape[1] - 1
        if runs_kernels(self._device, self._compiled):
            zeros = np.zeros_like(starts)
            highs = np.full_like(starts, frames)
            return _WindowBatch(cpu_sums.gather_sums(sums.numpy(), starts, size, zeros, zeros, highs), size)
        times = upload(starts, self._device)[:, None] + torch.arange(size + 1, device=self._device)
        return _WindowBatch(sums[:, times.clamp(max=frames)].transpose(0, 1), size)

    def scan(self, chain: Chain, shifts: NDArray) -> tuple[Tensor, Tensor]:
        """Find the best score of a path that ends at each boundary, at any of the shifts.

        Returns:
            The scores, and the index in ``shifts`` of each one's shift. Both are ``[frames + 1]`` int16.
        """
        if runs_kernels(self._device, self._compiled):
            return self._scan_on_cpu(chain, shifts)
        return self._scan_in_torch(chain, shifts)

    def _scan_on_cpu(self, chain: Chain, shifts: NDArray) -> tuple[Tensor, Tensor]:
        score_tables = []
        shift_tables = []
        for sums, frames in self._batches:
            scores, shift_indices = cpu.scan(sums, frames, chain, shifts)
            score_tables.append(scores[:, : frames + 1])
            shift_tables.append(shift_indices[:, : frames + 1])
        places = self._places.numpy()
        scores = np.concatenate(score_tables, axis=None).take(places)
        shift_indices = np.concatenate(shift_tables, axis=None).take(places)
        return torch.from_numpy(scores), torch.from_numpy(shift_indices)

    def _scan_in_torch(self, chain: Chain, shifts: NDArray) -> tuple[Tensor, Tensor]:
        """Scan by ``forward``, with as many windows at a time as fit in the device's memory."""
        chains = Chains.of([chain], self._device)
        device_shifts = upload(shifts, self._device)
        slots = chain.reach_back + 1
        pieces = []
        for sums, frames in self._batches:
            bytes_a_window = (frames + 1) * bytes_a_frame(chains, len(shifts), slots)
            for windows in slices(len(sums), self._device, bytes_a_window):
                count = windows.stop - windows.start
                copies = chains.take(device_shifts.new_zeros(count))
                scores = forward(sums[windows], copies, device_shifts.expand(count, -1), slots, self._compiled)[0]
                scores, shift_indices = scores.max(dim=1)
                pieces.append(torch.stack((scores.short().flatten(), shift_indices.short().flatten())))
        scores, shift_indices = torch.cat(pieces, dim=1)[:, self._places]
        return scores, shift_indices


def _cut_into_windows(edges: NDArray, longest: int) -> tuple[NDArray, NDArray, NDArray]:
    """Cut each stretch between two edges into windows of about equal size, which overlap by ``longest`` frames.

    Returns:
        Each window's first frame, how many of its frames it shares with the window before, and its end.
    """
    lengths = np.diff(edges)
    overlaps = lengths.clip(max=longest)
    beyond_overlap = (lengths - overlaps).clip(min=1)
    # For a very long chain, windows grow so that at most a quarter of each is overlap.
    longest_hop = max(WINDOW_FRAMES - longest, 3 * longest)
    counts = _divide_up(beyond_overlap, longest_hop)
    hops = _divide_up(beyond_overlap, counts)

    stretch = np.repeat(np.arange(len(lengths)), counts)  # the stretch that each window lies in
    first_windows = np.cumsum(counts) - counts
    numbers = np.arange(len(stretch)) - first_windows[stretch]  # each window's number within its stretch
    starts = edges[stretch] + numbers * hops[stretch]
    ends = np.minimum(starts + hops[stretch] + overlaps[stretch], edges[stretch + 1])
    return starts, np.where(numbers > 0, overlaps[stretch], 0), ends


def _divide_up(dividends: NDArray, divisors: NDArray | int) -> NDArray:
    return -(-dividends // divisors)


class Spots(NamedTuple):
    """The places at which to try each of several chains.

    Attributes:
        ends: ``[chains, spots]``. The boundary near which a path must end.
        lowest_shifts: ``[chains, spots]``. The first shift to try there.
        slacks: For each chain, how many frames from ``ends`` its paths may end.
        shift_count: How many shifts to try, from the lowest upward.
    """

    ends: Tensor
    lowest_shifts: Tensor
    slacks: Sequence[int]
    shift_count: int


def scan_spots(
    sums: Tensor, edges: Tensor, chains: Sequence[Chain], spots: Spots, compiled: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """Find the best path of each chain at each of its spots.

    Args:
        sums: ``[rows, frames + 1]``, from ``running_sums``.
        edges: The boundaries between stretches, including both ends. A spot sees only silence outside its stretch.
        chains: The chains to run.
        spots: Where to run each.
        compiled: Whether to use kernels.

    Returns:
        The paths' scores, their ends and their shifts, each ``[chains, spots]``.
    """
    device = sums.device
    rows = len(sums)
    # A spot's window starts so early that even the longest path to its earliest end fits.
    slacks = np.array(spots.slacks)
    earliest = np.array([chain.longest for chain in chains])
    latest = earliest + 2 * slacks
    firsts = spots.ends - upload(earliest + slacks, device)[:, None]
    lowest_shifts = spots.lowest_shifts % rows
    next_edges = torch.searchsorted(edges, spots.ends).clamp(1, len(edges) - 1)
    lows = edges[next_edges - 1]
    highs = edges[next_edges]
    windows = torch.stack((firsts, lowest_shifts, lows, highs))

    found = torch.empty_like(windows[:3])
    if runs_kernels(device, compiled):
        for number, chain in enumerate(chains):
            its_windows = windows.numpy()[:, number].copy()
            found.numpy()[:, number] = cpu.scan_spots(
                sums.numpy(), its_windows, earliest[number], latest[number], chain, spots.shift_count
            )
    else:
        allowed_ends = np.column_stack((earliest, latest))
        for group in alike([kind_of(chain) for chain in chains]):
            numbers = upload(group, device)
            batch = Chains.of([chains[number] for number in group], device)
            found[:, numbers] = _scan_spots_in_torch(
                sums, windows[:, numbers], allowed_ends[group], batch, spots.shift_count, compiled
            )

    scores, ends_in_windows, shift_indices = found
    ends = (firsts + ends_in_windows).clamp(lows + 1, highs)
    return scores, ends, (lowest_shifts + shift_indices) % rows


def _scan_spots_in_torch(
    sums: Tensor, windows: Tensor, allowed_ends: NDArray, chains: Chains, shift_count: int, compiled: bool
) -> Tensor:
    """Find the best path in each of many short windows, as ``cpu.scan_spots`` does, for several chains at once.

    Args:
        sums: ``[rows, frames + 1]``, from ``running_sums``.
        windows: ``[4, chains, spots]``. Each window's first frame, its lowest shift, and the two frames between which
            it has salience.
        allowed_ends: ``[chains, 2]``. The earliest and the latest end of each chain's paths, from a window's start.
        chains: The chains, which must be alike enough to share a batch.
        shift_count: How many shifts to try, from each window's lowest upward.
        compiled: Whether to use Triton's kernels where they work.

    Returns:
        ``[3, chains, spots]``. Each best score, its end within the window, and how far its shift is above the lowest.
    """
    device = sums.device
    _, chain_count, spot_count = windows.shape
    slots = chains.reach_back + 1
    times = torch.arange(allowed_ends.max() + 1, device=device)
    chain_of_spot = torch.arange(chain_count * spot_count, device=device) // spot_count
    allowed_on_device = upload(allowed_ends, device)
    flat_windows = windows.flatten(1)[..., None]

    found = []
    for spots in slices(len(chain_of_spot), device, len(times) * bytes_a_frame(chains, shift_count, slots)):
        firsts, lowest_shifts, lows, highs = flat_windows[:, spots]
        numbers = chain_of_spot[spots]
        window_sums = sums[:, (firsts + times).clamp(lows, highs)].transpose(0, 1)
        shifts = lowest_shifts + torch.arange(shift_count, device=device)
        scores = forward(window_sums, chains.take(numbers), shifts, slots, compiled)[0]
        scores, shift_indices = scores.max(dim=1)
        best, ends = scores.masked_fill(_is_outside(times, allowed_on_device[numbers]), 2 * FLOOR).max(dim=1)
        best_shifts = shift_indices.gather(1, ends[:, None])[:, 0]
        found.append(torch.stack((best.long(), ends, best_shifts)))
    return torch.cat(found, dim=1).view(3, chain_count, spot_count)


def _is_outside(times: Tensor, spans: Tensor) -> Tensor:
    """Mark, as ``[batch, times]``, the times before the first and after the second of ``[batch, 2]`` bounds."""
    return (times < spans[:, :1]) | (times > spans[:, 1:])


def best_paths(
    salience: Tensor, spans: Tensor, chains: Chains, shifts: Tensor, compiled: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """Find the best path through each of a batch of windows, as ``cpu.best_path`` does for one.

    Args:
        salience: ``[batch, frames, rows]`` uint8.
        spans: ``[batch, 2]``. The earliest and the latest boundary at which each path may end.
        chains: A chain for each window.
        shifts: ``[batch, shifts]``. The shifts to try in each window.
        compiled: Whether to use Triton's kernels where they work.

    Returns:
        The scores and the shifts, both ``[batch]``, and the paths as ``definition.trace`` gives them. Where no path
        fits, the score is NO_PATH and the path is all padding.
    """
    sums = definition.running_sums(salience)
    boundaries = sums.shape[2]
    nodes = chains.rows.shape[1]
    scores, gamma = forward(sums, chains, shifts, nodes, compiled)

    times = torch.arange(boundaries, device=sums.device)
    scores = scores.masked_fill(_is_outside(times, spans)[:, None], FLOOR)
    best_scores, best_cells = scores.flatten(1).max(dim=1)
    shift_indices = best_cells // boundaries
    ends = best_cells % boundaries

    sequences = torch.arange(len(sums), device=sums.device)
    best_shifts = shifts[sequences, shift_indices]
    paths = definition.trace(sums, gamma[:, sequences, shift_indices], chains, best_shifts, ends)
    has_no_path = best_scores <= NO_PATH
    return best_scores.clamp(min=NO_PATH), best_shifts, paths.masked_fill(has_no_path[:, None, None], START)


def _trial_chain(rng: np.random.Generator) -> Chain:
    """Make a chain of five nodes and three rates, whose second node is optional."""
    lengths = np.sort(rng.integers(1, 12, (5, 3)))
    stretches, gains = fixed_point(lengths, np.full((5, 1), 1500))
    return Chain(
        rows=np.array([0, 2, 4, 6, 8], np.int32),
        lengths=lengths.astype(np.int32),
        stretches=stretches,
        gains=gains,
        first_edge=np.array([0, 1, 2, 4, 5, 6], np.int32),
        origins=np.array([START, 0, 0, 1, 2, 3], np.int32),
        edge_scores=np.array([0, 0, -90, 0, 0, 0], np.int32),
        start_scores=np.array([-20, 0, -20], np.int32),
        move_costs=np.array([30], np.int32),
        final_scores=np.array([FLOOR, FLOOR, FLOOR, FLOOR, 0], np.int32),
    )


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Scan seeded random salience, everywhere and at spots, as the case on which kernels and definition must agree."""
    rng = np.random.default_rng(0)
    frames = 200 * size
    chain = _trial_chain(rng)
    other_chain = chain._replace(rows=chain.rows[::-1].copy(), move_costs=chain.move_costs * 3)
    salience = rng.integers(FULL_SALIENCE + 1, size=(frames, 12), dtype=np.uint8)
    sums = running_sums(upload(salience, device), compiled)

    ends = upload([[90], [150]], device)
    spots = Spots(ends, lowest_shifts=ends % 7, slacks=[3, 5], shift_count=2)
    at_spots = scan_spots(sums, upload([0, frames], device), [chain, other_chain], spots, compiled)
    everywhere = Scanner(sums, chain.longest, compiled).scan(chain, np.arange(3))
    return [*everywhere, *at_spots]


TRIAL = Trial("chain", _trial)
