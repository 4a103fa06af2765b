"""How alike whole tunes are, and the groups that they fall into."""

import heapq
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.drift.aligner import align
from melodyhmm.align.notes import stretch_as_pattern
from melodyhmm.analysis.lines import Lines
from melodyhmm.runtime.devices import Placement
from melodyhmm.runtime.executors import Pool, until_cancelled

SAME_TUNE = 0.3  # the least mean similarity within a group
_MOST_NOTES = 96  # a longer tune is aligned a section at a time, so its sections may come in any order
_LUCK = 2.0  # the score that any two tunes reach
_LEAST_FULL = 8.0  # a shorter tune is like too many others
_TUNES_A_TASK = 32
_NEIGHBOURS, _UNRELATED, _OWN_SHARE = 5, 0.25, 0.25


def similarities(lines: Lines, placement: Placement, pool: Pool) -> NDArray:
    """``[parts, parts]`` from 0 to 1: the share of two tunes' notes that align, in any key and at any tempo."""
    edges, count = lines.line.edges, len(lines.pieces)
    scores, tasks = (
        np.zeros((count, count), np.float32),
        np.split(np.arange(count), range(_TUNES_A_TASK, count, _TUNES_A_TASK)),
    )
    for tunes, rows in pool.as_finished("Comparing", partial(placement.run, partial(_aligned, lines, edges)), tasks):
        scores[tunes] = rows
    full = scores.diagonal().clip(_LEAST_FULL)
    table = ((scores + scores.T) / (full[:, None] + full)).clip(0, 1)
    np.fill_diagonal(table, 1)
    return table


def _aligned(lines: Lines, edges: NDArray, device: torch.device, tunes: NDArray) -> NDArray:
    (starts, ends, _), accuracy = lines.line.notes, lines.accuracy
    stretches, rows = lines.stretches(_MOST_NOTES, device), np.zeros((len(tunes), len(edges) - 1), np.float32)
    rewards, tolerances = np.zeros(len(lines)), accuracy.tolerances(has_tempo=False)
    for row, tune in zip(rows, until_cancelled(tunes), strict=True):
        first, last = edges[tune : tune + 2]
        lengths = np.diff(starts[first:last], append=ends[last - 1])
        rewards[first:last] = accuracy.rewards(lengths)
        for notes in np.array_split(np.arange(first, last), -(-(last - first) // _MOST_NOTES)):
            pattern = stretch_as_pattern(lines.line.reference, notes[0], notes[-1] + 1, rewards, accuracy)
            best = np.zeros(len(lines), np.float32)
            for origin, reference in stretches:
                ending = best[origin : origin + len(reference.values)]
                np.maximum(ending, align(pattern, reference, tolerances, device)[0].max(0), out=ending)
            row += (np.maximum.reduceat(best, edges[:-1]) - _LUCK).clip(0)
    return rows


def with_neighbours(table: NDArray) -> NDArray:
    """Two variants that have drifted apart are still like each other's nearest relatives."""
    others, tunes = table * (1 - np.eye(len(table), dtype=table.dtype)), np.arange(len(table))
    nearest = np.column_stack((tunes, np.argsort(-others, 1, kind="stable")[:, :_NEIGHBOURS]))
    others[tunes, tunes] = others.max(1).clip(_UNRELATED + 0.1)  # a tune counts as much as its nearest relative
    weights = (np.take_along_axis(others, nearest, 1) - _UNRELATED).clip(0)
    weights[:, 1:] *= nearest[:, 1:] != tunes[:, None]
    weights /= weights.sum(1, keepdims=True)
    for _ in range(2):
        others = np.sum([weights[:, at, None] * others[nearest[:, at]] for at in range(nearest.shape[1])], 0).T
    mixed = np.maximum(table, _OWN_SHARE * table + (1 - _OWN_SHARE) * others)
    return (mixed + mixed.T) / 2


def groups_in(table: NDArray, least: float = SAME_TUNE) -> list[list[int]]:
    """By average linkage: the most alike groups join, while their mean similarity is ``least``. The largest first."""
    means, members = table.astype(float), {tune: [tune] for tune in range(len(table))}
    queue = [(-means[a, b], a, b) for a, b in np.argwhere(np.triu(means >= least, 1)).tolist()]
    heapq.heapify(queue)
    while queue:
        mean, a, b = heapq.heappop(queue)
        if a in members and b in members and -mean == means[a, b]:
            sizes = len(members[a]), len(members[b])
            means[a] = means[:, a] = np.average(means[[a, b]], 0, sizes)
            members[a] += members.pop(b)
            for other in np.flatnonzero(means[a] >= least).tolist():
                if other != a and other in members:
                    heapq.heappush(queue, (-means[a, other], a, other))
    return sorted(
        (sorted(group) for group in members.values() if len(group) > 1), key=lambda group: (-len(group), group)
    )
