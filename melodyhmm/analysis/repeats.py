"""Find the stretches that come again in a *line*, which is a collection's leading notes laid end to end.

Short windows of the line are aligned with all the rest, which gives *matches*. Matches that go on from one another are
joined into *repeats*. Work grows as the square of the notes, and memory in proportion to them.

A table of matches is ``[matches, window notes, 3]`` float32. Each step of a match has its note in the window, its note
elsewhere, and what that pair adds to the score. Those are called *here*, *there* and the *gain*. The steps are padded
with -1.

The alignment is that of ``align.drift``, in whose terms a window is the *pattern* and its notes are *nodes*, while the
line is the *reference* and its notes are *elements*.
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
from melodyhmm.analysis.tuning import DISCOVERY
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.devices import Placement
from melodyhmm.runtime.executors import Pool, until_cancelled

_WINDOWS_A_TASK = 128
_HERE, _THERE, _GAIN = range(3)  # the columns of a match's step


class Repeats(NamedTuple):
    """The pairs of notes that repeats align, repeat after repeat. Within a repeat, both notes' numbers rise."""

    edges: NDArray  # [repeats + 1]: repeat r has the pairs from edges[r] to edges[r + 1]
    here: NDArray  # [pairs], a note's number in the line
    there: NDArray  # [pairs], the note as which it comes again, earlier or later
    gains: NDArray  # [pairs], what the pair adds to the alignment's score

    def spans(self, notes: NDArray) -> tuple[NDArray, NDArray]:
        """Return each repeat's first note and the note after its last. ``notes`` is ``here`` or ``there``."""
        return notes[self.edges[:-1]], notes[self.edges[1:] - 1] + 1


class _JoinLimits(NamedTuple):
    """The numbers of ``DiscoveryTuning`` by which matches are joined, in a form that kernels can read."""

    look_back_windows: int
    seconds: float
    share: float
    semitones: float


def find_repeats(lines: Lines, placement: Placement, pool: Pool) -> Repeats:
    """Find every stretch that comes again, with the pool's workers. A repeat is found from each of its two sides.

    A window keeps only its ``most_matches`` best matches. For more, see ``all_repeats_of``.
    """
    windows = _windows_between(lines.line.edges.tolist())
    tasks = [windows[first : first + _WINDOWS_A_TASK] for first in range(0, len(windows), _WINDOWS_A_TASK)]
    work = partial(placement.run, partial(_match_windows, lines, DISCOVERY.most_matches))
    matches_of: dict[tuple[int, int], NDArray] = {}
    for task, tables in pool.as_finished("Comparing", work, tasks):
        matches_of.update(zip(task, tables, strict=True))
    return _repeats_from(lines, [matches_of[window] for window in windows])


def all_repeats_of(lines: Lines, placement: Placement, first: int, last: int) -> Repeats:
    """Find the repeats of the notes from ``first`` up to ``last``, however many there are.

    To do so for every stretch would take memory as the square of the notes, in music that repeats much.
    """
    windows = _windows_between([first, last])
    room_in_line = len(lines) // (last - first)
    work = partial(_match_windows, lines, DISCOVERY.most_matches + 2 * room_in_line)
    return _repeats_from(lines, placement.run(work, windows))


def _repeats_from(lines: Lines, tables: list[NDArray]) -> Repeats:
    """Join the matches of consecutive windows, which have a table each, into repeats."""
    matches = np.concatenate(tables)
    window_numbers = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    limits = _JoinLimits(
        DISCOVERY.look_back_windows, DISCOVERY.join_seconds, DISCOVERY.join_share, DISCOVERY.join_semitones
    )
    notes = lines.line.notes
    successors = _successors(matches, window_numbers, notes.starts, notes.pitches, lines.line.parts, limits)
    return Repeats(*_joined(matches, successors))


def _windows_between(edges: list[int]) -> list[tuple[int, int]]:
    """Cut the notes between each two edges into overlapping windows, as each one's first note and the one after it."""
    size = DISCOVERY.window_notes
    hop = DISCOVERY.hop_notes
    windows = []
    for start, end in pairwise(edges):
        for first in range(start, max(start + 1, end - size + hop), hop):
            windows.append((first, min(first + size, end)))
    return windows


def _match_windows(lines: Lines, most: int, device: torch.device, windows: list[tuple[int, int]]) -> list[NDArray]:
    """Find the table of matches of each of one task's windows, with at most ``most`` matches in each."""
    references = lines.reference_windows(DISCOVERY.window_notes, device)
    return [_matches(lines, references, first, last, most, device) for first, last in until_cancelled(windows)]


def _matches(
    lines: Lines, references: list[tuple[int, Reference]], first: int, last: int, most: int, device: torch.device
) -> NDArray:
    """Align one window with the whole line, and find its best matches.

    Args:
        lines: The music.
        references: The line in pieces that fit on the device, from ``Lines.reference_windows``.
        first: The window's first note.
        last: The note after its last.
        most: The most matches to keep.
        device: Where the alignment runs.

    Returns:
        A table of matches, the best first. It is empty for a window of one note.
    """
    size = DISCOVERY.window_notes
    if last - first < 2:
        return np.zeros((0, size, 3), np.float32)
    pattern = stretch_as_pattern(lines.line.reference, first, last, lines.rewards, lines.accuracy)
    tolerances = lines.accuracy.tolerances()
    tables = []
    for origin, reference in references:
        # The window matches itself perfectly, which would hide the matches next to it.
        reference = _with_notes_barred(reference, first - origin, last - origin)
        scores, last_moves = align(pattern, reference, tolerances, device)
        best_scores = scores.max(axis=0)
        # A match ends where the score is the highest within a quarter of a window.
        ends = peaks(best_scores, size // 4, DISCOVERY.least_match_score, np.array([0, len(best_scores)]))
        best_ends = ends[np.argsort(-best_scores[ends], kind="stable")[:most]]
        tables.append(_traced(pattern, scores, last_moves, best_ends, first, origin, size))
    return _best_distinct(np.concatenate(tables), most)


def _with_notes_barred(reference: Reference, first: int, last: int) -> Reference:
    """Forbid every move to the elements from ``first`` up to ``last``, which may lie outside the reference."""
    if last <= 0 or first >= len(reference.values):
        return reference
    skip_costs = reference.skip_costs.copy()
    skip_costs[:, max(0, first) : last] = np.inf
    return reference._replace(skip_costs=skip_costs)


@kernel()
def _traced(
    pattern: QueryNotes, scores: NDArray, last_moves: NDArray, ends: NDArray, first: int, origin: int, size: int
) -> NDArray:
    """Follow the best path back from each of the ``ends``, and write the paths as a table of matches.

    Args:
        pattern: The window that was aligned.
        scores, last_moves: ``[nodes, elements]``, from ``align``.
        ends: ``[matches]``. The elements at which the paths end.
        first: The line's note with which the pattern begins.
        origin: The line's note with which the reference begins.
        size: The steps that the table has room for.
    """
    matches = np.full((len(ends), size, 3), -1, np.float32)
    for match, end in enumerate(ends):
        last_node = int(scores[:, end].argmax())
        score_before = 0.0
        for step, (node, element) in enumerate(trace(pattern, last_moves, last_node, end)):
            matches[match, step, _HERE] = first + node
            matches[match, step, _THERE] = origin + element
            matches[match, step, _GAIN] = scores[node, element] - score_before
            score_before = scores[node, element]
    return matches


def _best_distinct(matches: NDArray, most: int) -> NDArray:
    """Keep a window's ``most`` best matches, in order. Of those that begin with the same pair, only one is kept."""
    size = DISCOVERY.window_notes
    is_step = matches[..., _HERE] >= 0
    scores = np.where(is_step, matches[..., _GAIN], 0).sum(axis=1)
    best_first = np.argsort(-scores, kind="stable")
    first_here = matches[best_first, 0, _HERE].astype(np.int64)
    first_there = matches[best_first, 0, _THERE].astype(np.int64)
    # The first pair is packed into one number. Within a window, `here % size` tells the notes apart.
    _, distinct = np.unique(first_there * size + first_here % size, return_index=True)
    return matches[best_first[np.sort(distinct)[:most]]]


@kernel()
def _successors(
    matches: NDArray, window_numbers: NDArray, starts: NDArray, pitches: NDArray, parts: NDArray, limits: _JoinLimits
) -> NDArray:
    """Link each match to the match of a later window that continues it.

    Each match takes the best free one that it can go on from, in the nearest window before its own that has any. The
    better matches of a window choose first.

    Args:
        matches: A table of matches, window after window, with each window's best first.
        window_numbers: ``[matches]``. The window of each.
        starts, pitches, parts: ``[notes]``. The seconds, the semitones and the part of each note of the line.
        limits: How far apart two matches may be, and still be joined.

    Returns:
        ``[matches]``. The number of each match's successor, or -1 if it has none.
    """
    successors = np.full(len(matches), -1)
    lengths = (matches[:, :, _HERE] >= 0).sum(axis=1)
    for match in range(len(matches)):
        steps = matches[match, : lengths[match]]
        own_window = window_numbers[match]
        is_joined = False
        for window in range(own_window - 1, own_window - limits.look_back_windows - 1, -1):
            for earlier in range(np.searchsorted(window_numbers, window), np.searchsorted(window_numbers, window + 1)):
                last_step = matches[earlier, lengths[earlier] - 1]
                if successors[earlier] < 0 and _goes_on(last_step, steps, starts, pitches, parts, limits):
                    successors[earlier] = match
                    is_joined = True
                    break
            if is_joined:
                break
    return successors


@kernel()
def _goes_on(
    last_step: NDArray, steps: NDArray, starts: NDArray, pitches: NDArray, parts: NDArray, limits: _JoinLimits
) -> bool:
    """Check whether a match's ``[steps, 3]`` steps continue an earlier match, which ended with ``last_step``.

    They do if they pass through that pair of notes, or lie in the same parts, in about the same key, and at about the
    time that the pair and their own tempo lead one to expect. The other arguments are those of ``_successors``.
    """
    old_here = int(last_step[_HERE])
    old_there = int(last_step[_THERE])
    nearest = min(int(np.searchsorted(steps[:, _HERE], old_here)), len(steps) - 1)
    new_here = int(steps[nearest, _HERE])
    new_there = int(steps[nearest, _THERE])
    if parts[old_here] != parts[new_here] or parts[old_there] != parts[new_there]:
        return False

    seconds_here = starts[int(steps[-1, _HERE])] - starts[int(steps[0, _HERE])]
    seconds_there = starts[int(steps[-1, _THERE])] - starts[int(steps[0, _THERE])]
    # `pace` is how many times longer the new match lasts there than here. The gap should be stretched as much.
    pace = seconds_there / max(seconds_here, 1e-3)
    gap = starts[new_here] - starts[old_here]
    time_error = starts[new_there] - starts[old_there] - pace * gap
    key_change = pitches[new_there] - pitches[new_here] - pitches[old_there] + pitches[old_here]
    return abs(time_error) <= limits.seconds + limits.share * abs(gap) and abs(key_change) <= limits.semitones


@kernel()
def _joined(matches: NDArray, successors: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Join each sequence of linked matches into one repeat, and return the four arrays of ``Repeats``.

    Windows overlap, so a step is left out unless both its notes come after those of the step before.
    """
    begins_repeat = np.ones(len(matches), np.bool_)
    begins_repeat[successors[successors >= 0]] = False
    most_pairs = (matches[:, :, _HERE] >= 0).sum()
    edges = np.zeros(begins_repeat.sum() + 1, np.int64)
    heres = np.empty(most_pairs, np.int64)
    theres = np.empty(most_pairs, np.int64)
    gains = np.empty(most_pairs)
    count = 0
    for repeat, match in enumerate(np.flatnonzero(begins_repeat)):
        while match >= 0:
            for here, there, gain in matches[match]:
                if here < 0:
                    break
                is_first = count == edges[repeat]
                if is_first or (here > heres[count - 1] and there > theres[count - 1]):
                    heres[count] = here
                    theres[count] = there
                    gains[count] = gain
                    count += 1
            match = successors[match]
        edges[repeat + 1] = count
    return edges, heres[:count], theres[:count], gains[:count]
