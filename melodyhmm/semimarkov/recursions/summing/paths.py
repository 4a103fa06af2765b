"""The best paths of the summing recursion, and what they use. All of it stays on the lattice's device."""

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

_MOST_OVERLAP = 0.4  # of the shorter of two occurrences; beyond it they are one


class Counts(NamedTuple):
    """How often some paths use each entry of a model's tables."""

    initial: Tensor  # [states]
    transitions: Tensor  # [states, states + 1]; the last column is for ending
    emissions: Tensor  # [states, 2 G + 1], by the sum of a segment's symbols
    durations: Tensor  # [states, longest, variants]
    visits: Tensor  # [states]: the paths that pass through it


class Paths(NamedTuple):
    scores: Tensor  # [paths]; -inf for one with no segments
    rows: Tensor  # [paths]: the sequence that it lies in
    variants: Tensor  # [paths]
    segments: PathSegments  # with times in symbols
    summed: Tensor  # [segments]: whether δ̂ won
    totals: Tensor  # [segments]: the sum of its symbols
    reached: Tensor  # [segments]: the path's score at its end

    def segmentations(self) -> list[Segmentation]:
        paths = self.segments.by_path(len(self.scores), self.summed)
        return [Segmentation(score, *path) for score, path in zip(self.scores.tolist(), paths, strict=True)]

    def counts(self, model: SummingModel) -> Counts:
        (paths, states, starts, ends), (count, symbols) = self.segments, model.emissions.shape
        moves, ones = self.segments.moves(count).to(self.scores.dtype), torch.ones_like(self.reached)

        def tally(shape: Sequence[int], *cells: Tensor) -> Tensor:
            return ones.new_zeros(shape).index_put_(cells, ones, accumulate=True)

        emitted = tally((count, symbols), states, (self.totals + symbols // 2).clamp(0, symbols - 1))
        spent = tally(model.durations.shape, states, ends - starts - 1, self.variants[paths])
        visits = tally((len(self.scores), count), paths, states).clamp(max=1).sum(0)
        return Counts(moves[-1, :-1], moves[:-1], emitted, spent, visits)


def joined(batches: Sequence[tuple[int, Paths]]) -> Paths:
    """The paths of several batches, each of which comes with its first row."""
    shifted, before = [], 0
    for first_row, (scores, rows, variants, segments, *rest) in batches:
        shifted.append((scores, rows + first_row, variants, segments.paths + before, *segments[1:], *rest))
        before += len(scores)
    columns = [torch.cat(column) for column in zip(*shifted, strict=True)]
    return Paths(columns[0], columns[1], columns[2], PathSegments(*columns[3:7]), *columns[7:])


def best_paths(model: SummingModel, lattice: Lattice, trellis: SummingTrellis) -> Paths:
    """For each sequence, the best path that reaches its end."""
    rows = torch.arange(len(lattice.lengths), device=lattice.lengths.device)
    return _traced(lattice, trellis, *best_endings(trellis.alpha, model.final, rows, lattice.lengths))


def occurrences(model: SummingModel, lattice: Lattice, trellis: SummingTrellis, most: int, floor: float) -> Paths:
    """Up to ``most`` paths in each sequence that score above ``floor`` and hardly overlap a better one; best first."""
    exits = model.final.amax(1).isfinite().nonzero()[:, 0]
    at_best = (trellis.alpha[:, :, exits] + model.final[exits]).flatten(2)
    rows, boundaries = (at_best.amax(2) > floor if len(exits) else at_best.any(2)).nonzero().unbind(1)
    scores, endings = best_endings(trellis.alpha, model.final, rows, boundaries)
    starts, ends = (lattice.times[rows, at].long() for at in (first_boundaries(*trellis[1:3], endings), boundaries))
    order = scores.argsort(descending=True, stable=True)
    chosen = _apart(
        torch.stack((rows, starts, ends), 1)[order].cpu().numpy(), len(lattice.lengths), int(lattice.sizes.max()), most
    )
    order = order[torch.from_numpy(chosen).to(order.device)]
    return _traced(lattice, trellis, scores[order], endings.pick(order))


def _traced(lattice: Lattice, trellis: SummingTrellis, scores: Tensor, endings: Endings) -> Paths:
    paths, states, starts, ends = trace(trellis.psi, trellis.c, endings)
    rows, times = endings.rows[paths], lattice.times.long()
    levels = F.pad((times.diff() * lattice.symbols[:, :-1]).cumsum(1), (1, 0))
    cells, totals = (rows, ends, states, endings.variants[paths]), levels[rows, ends] - levels[rows, starts]
    segments = PathSegments(paths, states, times[rows, starts], times[rows, ends])
    return Paths(scores, endings.rows, endings.variants, segments, trellis.s[cells], totals, trellis.alpha[cells])


@kernel()
def _apart(spans: NDArray, rows: int, symbols: int, most: int) -> NDArray:
    """Which of the ``[paths, 3]`` rows, starts and ends to keep, taking them in order."""
    kept, counts = np.zeros(len(spans), np.bool_), np.zeros(rows, np.int64)
    # The latest kept path over each symbol. A kept path is covered over little of its length, so it is always met.
    owners = np.full((rows, symbols), -1, np.int32)
    for path in range(len(spans)):
        row, start, end, at = spans[path, 0], spans[path, 1], spans[path, 2], spans[path, 1]
        while at < end and counts[row] < most:
            rival = owners[row, at]
            if rival >= 0:
                shared = min(end, spans[rival, 2]) - max(start, spans[rival, 1])
                if shared > _MOST_OVERLAP * min(end - start, spans[rival, 2] - spans[rival, 1]):
                    break
            at += 1
        if at == end:
            kept[path], counts[row], owners[row, start:end] = True, counts[row] + 1, path
    return np.flatnonzero(kept)
