"""Read paths from the summing recursion's trellis, and count what they use. They stay on the lattice's device.

A *variant* is one of the model's versions, such as a tempo, and ``-G..G`` are the symbols. An *occurrence* is a path
that may end anywhere in its sequence.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.runtime.compiling import kernel
from melodyhmm.semimarkov.recursions.summing.lattice import Lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel, SummingTrellis
from melodyhmm.semimarkov.recursions.tracing.tracer import best_endings, first_boundaries, trace
from melodyhmm.semimarkov.recursions.trellis import Endings, PathSegments, Segmentation

_MOST_OVERLAP = 0.4  # two occurrences count as one if they share more than this part of the shorter


class Counts(NamedTuple):
    """How often some paths use each entry of a model's tables."""

    initial: Tensor  # [states]
    transitions: Tensor  # [states, states + 1]; the last column is for ending
    emissions: Tensor  # [states, 2 G + 1], by the sum of a segment's symbols
    durations: Tensor  # [states, longest, variants]
    visits: Tensor  # [states]: the number of paths that pass through each state


class Paths(NamedTuple):
    """Paths through the sequences of a lattice, as columns. The segments come path after path, in order of time."""

    scores: Tensor  # [paths]; -inf for one with no segments
    rows: Tensor  # [paths]: the index of each path's sequence
    variants: Tensor  # [paths]
    segments: PathSegments  # their starts and ends are counted in symbols, not in steps of the lattice
    summed: Tensor  # [segments]: whether the segment was scored by the sum of its symbols (δ̂)
    totals: Tensor  # [segments]: the sum of its symbols
    reached: Tensor  # [segments]: the path's score at its end

    def segmentations(self) -> list[Segmentation]:
        """Make a ``Segmentation`` of each path, on the CPU."""
        paths = self.segments.by_path(len(self.scores), self.summed)
        return [Segmentation(score, *columns) for score, columns in zip(self.scores.tolist(), paths, strict=True)]

    def counts(self, model: SummingModel) -> Counts:
        """Count how often these paths use each entry of the tables of ``model``."""
        path_numbers, states, starts, ends = self.segments
        state_count, alphabet = model.emissions.shape
        ones = torch.ones_like(self.reached)

        # The last row of `moves` counts the paths that begin in each state, and the last column those that end there.
        moves = self.segments.moves(state_count).to(self.scores.dtype)
        columns = (self.totals + model.widest).clamp(0, alphabet - 1)
        emissions = _tally(model.emissions.shape, (states, columns), ones)
        durations = _tally(model.durations.shape, (states, ends - starts - 1, self.variants[path_numbers]), ones)
        segments_by_path = _tally((len(self.scores), state_count), (path_numbers, states), ones)
        return Counts(
            initial=moves[-1, :-1],
            transitions=moves[:-1],
            emissions=emissions,
            durations=durations,
            visits=segments_by_path.clamp(max=1).sum(0),
        )


def _tally(shape: Sequence[int], cells: tuple[Tensor, ...], weights: Tensor) -> Tensor:
    """Add up ``weights`` in a table of ``shape``. ``cells`` has an index of each weight for each axis."""
    return weights.new_zeros(shape).index_put_(cells, weights, accumulate=True)


def join_paths(batches: Sequence[Paths]) -> Paths:
    """Put the paths of several batches one after another, and number them anew."""
    path_numbers = []
    paths_before = 0
    for batch in batches:
        path_numbers.append(batch.segments.paths + paths_before)
        paths_before += len(batch.scores)
    segments = PathSegments(
        paths=torch.cat(path_numbers),
        states=torch.cat([batch.segments.states for batch in batches]),
        starts=torch.cat([batch.segments.starts for batch in batches]),
        ends=torch.cat([batch.segments.ends for batch in batches]),
    )
    return Paths(
        scores=torch.cat([batch.scores for batch in batches]),
        rows=torch.cat([batch.rows for batch in batches]),
        variants=torch.cat([batch.variants for batch in batches]),
        segments=segments,
        summed=torch.cat([batch.summed for batch in batches]),
        totals=torch.cat([batch.totals for batch in batches]),
        reached=torch.cat([batch.reached for batch in batches]),
    )


def trace_best(model: SummingModel, lattice: Lattice, trellis: SummingTrellis) -> Paths:
    """Trace, for each sequence, the best path that reaches its end."""
    rows = torch.arange(len(lattice.lengths), device=lattice.lengths.device)
    scores, endings = best_endings(trellis.alpha, model.final, rows, lattice.lengths)
    return _trace_from(lattice, trellis, scores, endings)


def trace_occurrences(model: SummingModel, lattice: Lattice, trellis: SummingTrellis, most: int, floor: float) -> Paths:
    """Trace up to ``most`` paths in each sequence that have a log score above ``floor`` and hardly overlap.

    The best path to each boundary is a candidate. They are taken best first, and one is dropped if it overlaps a path
    that was kept by more than ``_MOST_OVERLAP``.
    """
    rows, last_boundaries = _ends_above(model, trellis, floor).nonzero().unbind(1)
    scores, endings = best_endings(trellis.alpha, model.final, rows, last_boundaries)
    starts = lattice.times[rows, first_boundaries(trellis.psi, trellis.c, endings)].long()
    ends = lattice.times[rows, last_boundaries].long()

    best_first = scores.argsort(descending=True, stable=True)
    spans = torch.stack((rows, starts, ends), 1)[best_first].cpu().numpy()
    kept = _without_overlaps(spans, len(lattice.lengths), int(lattice.sizes.max()), most)
    chosen = best_first[torch.from_numpy(kept).to(best_first.device)]
    return _trace_from(lattice, trellis, scores[chosen], endings.pick(chosen))


def _ends_above(model: SummingModel, trellis: SummingTrellis, floor: float) -> Tensor:
    """Mark the boundaries at which some path that scores above ``floor`` ends, ``[batch, boundaries]``."""
    last_states = model.final.amax(1).isfinite().nonzero()[:, 0]
    if len(last_states) == 0:
        return trellis.alpha.new_zeros(trellis.alpha.shape[:2], dtype=torch.bool)
    scores = trellis.alpha[:, :, last_states] + model.final[last_states]
    return scores.flatten(2).amax(2) > floor


def _trace_from(lattice: Lattice, trellis: SummingTrellis, scores: Tensor, endings: Endings) -> Paths:
    """Follow the pointers back from ``endings``, and turn the segments' boundaries into times."""
    path_numbers, states, starts, ends = trace(trellis.psi, trellis.c, endings)
    rows = endings.rows[path_numbers]
    times = lattice.times.long()
    running_sums = F.pad((times.diff() * lattice.symbols[:, :-1]).cumsum(1), (1, 0))
    cells = (rows, ends, states, endings.variants[path_numbers])
    return Paths(
        scores=scores,
        rows=endings.rows,
        variants=endings.variants,
        segments=PathSegments(path_numbers, states, times[rows, starts], times[rows, ends]),
        summed=trellis.s[cells],
        totals=running_sums[rows, ends] - running_sums[rows, starts],
        reached=trellis.alpha[cells],
    )


@kernel()
def _without_overlaps(spans: NDArray, rows: int, symbols: int, most: int) -> NDArray:
    """Take paths in order, and return the indices of those that do not overlap an earlier kept one too much.

    Args:
        spans: ``[paths, 3]``, each path's sequence, start and end.
        rows: the number of sequences.
        symbols: the length of the longest sequence.
        most: how many paths to keep in each sequence.
    """
    is_kept = np.zeros(len(spans), np.bool_)
    kept_in_row = np.zeros(rows, np.int64)
    # The latest kept path over each symbol, or -1. Later ones overwrite little of a kept path, so a scan meets it.
    owners = np.full((rows, symbols), -1, np.int32)
    for path in range(len(spans)):
        row = spans[path, 0]
        start = spans[path, 1]
        end = spans[path, 2]
        time = start
        while time < end and kept_in_row[row] < most:
            rival = owners[row, time]
            if rival >= 0:
                shared = min(end, spans[rival, 2]) - max(start, spans[rival, 1])
                shorter = min(end - start, spans[rival, 2] - spans[rival, 1])
                if shared > _MOST_OVERLAP * shorter:
                    break
            time += 1
        if time == end:
            is_kept[path] = True
            kept_in_row[row] += 1
            owners[row, start:end] = path
    return np.flatnonzero(is_kept)
