"""The stretches of a line that come again elsewhere in it.

Short windows of the line are aligned with all the rest, and those that go on from one another are joined. Work grows as
the square of the notes, and memory in proportion to them.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.drift.aligner import align
from melodyhmm.align.drift.cpu import trace
from melodyhmm.align.drift.sequences import QueryNotes, Reference
from melodyhmm.align.notes import stretch_as_pattern
from melodyhmm.align.peaks.cpu import peaks
from melodyhmm.analysis.lines import Lines
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.devices import Placement
from melodyhmm.runtime.executors import Pool, until_cancelled

_WINDOW, _HOP = 16, 8  # notes
_LEAST_SCORE = 3.5
_MOST_MATCHES = 40  # of a window
_WINDOWS_A_TASK = 128
_LOOK_BACK = 3  # windows, of which all but one may be varied beyond knowing
_SLACK_SECONDS, _SLACK_SHARE, _KEY_SLACK = 0.12, 0.15, 1.6
_HERE, _THERE, _GAIN = range(3)


class Repeats(NamedTuple):
    """Pairs of notes, repeat after repeat. Within one, both notes' numbers rise."""

    edges: NDArray  # each repeat's first row, and the end
    here: NDArray
    there: NDArray
    gains: NDArray  # what the pair adds to the alignment's score


def find_repeats(lines: Lines, placement: Placement, pool: Pool) -> Repeats:
    edges = lines.line.edges.tolist()
    spans = [
        (first, min(first + _WINDOW, end))
        for start, end in pairwise(edges)
        for first in range(start, max(start + 1, end - _WINDOW + _HOP), _HOP)
    ]
    tasks = [spans[at : at + _WINDOWS_A_TASK] for at in range(0, len(spans), _WINDOWS_A_TASK)]
    work = partial(placement.run, partial(_match_windows, lines))
    found = {task[0]: matches for task, matches in pool.as_finished("Comparing", work, tasks)}
    matches = [table for task in tasks for table in found[task[0]]]
    owners, paths = np.repeat(np.arange(len(spans)), [len(table) for table in matches]), np.concatenate(matches)
    notes, parts = lines.line.notes, lines.line.parts
    return Repeats(*_pairs(paths, _successors(paths, owners, notes.starts, notes.pitches, parts)))


def _match_windows(lines: Lines, device: torch.device, spans: list[tuple[int, int]]) -> list[NDArray]:
    stretches = lines.stretches(_WINDOW, device)
    return [_matches(lines, stretches, *span, device) for span in until_cancelled(spans)]


def _matches(
    lines: Lines, stretches: list[tuple[int, Reference]], first: int, last: int, device: torch.device
) -> NDArray:
    """``[matches, window, 3]``: each step's note in the window, its note elsewhere and its gain; padded with -1."""
    pattern = stretch_as_pattern(lines.line.reference, first, last, lines.rewards, lines.accuracy)
    tolerances, tables = lines.accuracy.tolerances(), [np.zeros((0, _WINDOW, 3), np.float32)]
    for origin, reference in stretches if last - first > 1 else ():
        if origin < last and first < origin + len(reference.values):
            reference = reference._replace(skip_costs=reference.skip_costs.copy())
            reference.skip_costs[:, max(0, first - origin) : last - origin] = np.inf  # it would hide its neighbours
        scores, chosen = align(pattern, reference, tolerances, device)
        best = scores.max(0)
        ends = peaks(best, _WINDOW // 4, _LEAST_SCORE, np.array([0, len(best)]))
        ends = ends[np.argsort(-best[ends], kind="stable")[:_MOST_MATCHES]]
        tables.append(_traced(pattern, scores, chosen, ends, first, origin))
    return _best_apart(np.concatenate(tables))


@kernel()
def _traced(pattern: QueryNotes, scores: NDArray, chosen: NDArray, ends: NDArray, first: int, origin: int) -> NDArray:
    paths = np.full((len(ends), _WINDOW, 3), -1, np.float32)
    for row, end in enumerate(ends):
        before = 0.0
        for step, (node, element) in enumerate(trace(pattern, chosen, int(scores[:, end].argmax()), end)):
            paths[row, step, _HERE], paths[row, step, _THERE] = first + node, origin + element
            paths[row, step, _GAIN], before = scores[node, element] - before, scores[node, element]
    return paths


def _best_apart(paths: NDArray) -> NDArray:
    """The best first, and of those that begin with one pair only the best."""
    order = np.argsort(-(paths[..., _GAIN] * (paths[..., _HERE] >= 0)).sum(1), kind="stable")
    beginnings = paths[order, 0, _THERE].astype(np.int64) * _WINDOW + paths[order, 0, _HERE].astype(np.int64) % _WINDOW
    return paths[order[np.sort(np.unique(beginnings, return_index=True)[1])[:_MOST_MATCHES]]]


@kernel()
def _successors(paths: NDArray, owners: NDArray, starts: NDArray, pitches: NDArray, parts: NDArray) -> NDArray:
    """The match that goes on from each one, or -1. The better matches of a window choose first."""
    following, lengths = np.full(len(paths), -1), (paths[:, :, _HERE] >= 0).sum(1)
    for match in range(len(paths)):
        earliest = np.searchsorted(owners, owners[match] - _LOOK_BACK)
        for window in range(owners[match] - 1, owners[earliest] - 1, -1):
            rivals = range(np.searchsorted(owners, window), np.searchsorted(owners, window + 1))
            chosen = -1
            for rival in rivals:
                end = paths[rival, lengths[rival] - 1]
                if following[rival] < 0 and _goes_on(end, paths[match, : lengths[match]], starts, pitches, parts):
                    chosen = rival
                    break
            if chosen >= 0:
                following[chosen] = match
                break
    return following


@kernel()
def _goes_on(end: NDArray, path: NDArray, starts: NDArray, pitches: NDArray, parts: NDArray) -> bool:
    """Whether ``path`` passes the pair ``end``, or later lies where that pair and its own tempo lead to expect."""
    here, there = int(end[_HERE]), int(end[_THERE])
    step = min(int(np.searchsorted(path[:, _HERE], here)), len(path) - 1)
    near, far = int(path[step, _HERE]), int(path[step, _THERE])
    if parts[here] != parts[near] or parts[there] != parts[far]:
        return False
    written = starts[int(path[-1, _HERE])] - starts[int(path[0, _HERE])]
    pace = (starts[int(path[-1, _THERE])] - starts[int(path[0, _THERE])]) / max(written, 1e-3)
    gap = starts[near] - starts[here]
    in_time = abs(starts[far] - starts[there] - pace * gap) <= _SLACK_SECONDS + _SLACK_SHARE * abs(gap)
    return in_time and abs(pitches[far] - pitches[near] - pitches[there] + pitches[here]) <= _KEY_SLACK


@kernel()
def _pairs(paths: NDArray, following: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    is_first, size = np.ones(len(paths), np.bool_), (paths[:, :, _HERE] >= 0).sum()
    is_first[following[following >= 0]] = False
    edges, notes, gains, count = (
        np.zeros(is_first.sum() + 1, np.int64),
        np.empty((2, size), np.int64),
        np.empty(size),
        0,
    )
    for repeat, match in enumerate(np.flatnonzero(is_first)):
        while match >= 0:
            for here, there, gain in paths[match]:
                if here >= 0 and (
                    count == edges[repeat] or (here > notes[0, count - 1] and there > notes[1, count - 1])
                ):
                    notes[0, count], notes[1, count], gains[count] = here, there, gain
                    count += 1
            match = following[match]
        edges[repeat + 1] = count
    return edges, notes[0, :count], notes[1, :count], gains[:count]
