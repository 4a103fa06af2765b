"""Choose patterns from the repeats in a collection, ranked by how much they shorten a description of the music.

A pattern is a stretch of notes with all its occurrences. Each occurrence *saves* the nats that it would take to write
its notes out again, as ``occurrences`` explains. A pattern must save more than any stretch does in a *decoy*, which is
random music that moves as the real music does. One that recurs only inside better patterns counts for less, and a near
copy or a mere piece of a better one is dropped.

An array of stretches is ``[stretches, 2]``, with each one's first note and the note after its last. A *break* is the
time before a note, over the usual one (``Lines.breaks``), and long breaks part phrases.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.analysis import overlaps
from melodyhmm.analysis.frequent import OccurrenceFinder
from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.occurrences import END, PART, SAVED, START, RepeatIndex, index_repeats, periods, savings
from melodyhmm.analysis.overlaps import OccurrenceSpans
from melodyhmm.analysis.repeats import Repeats
from melodyhmm.analysis.tuning import DISCOVERY, Standards
from melodyhmm.runtime.devices import Placement


class FoundPattern(NamedTuple):
    """A pattern that has been chosen.

    Attributes:
        score: The nats that it saves, beyond the better patterns.
        occurrences: A row for each, with its part, start, end, nats saved and key. The first is the one that the others
            were aligned with.
    """

    score: float
    occurrences: NDArray


def chance_levels(decoy: Lines, repeats: Repeats, standards: Standards) -> NDArray:
    """Find the nats that a pattern must save to beat chance, from the repeats of a decoy.

    There is a level for each number ``k`` in ``DISCOVERY.occurrence_counts``: the most that any stretch of the decoy
    saves by its ``k`` best occurrences, raised by a factor and a margin. A pattern need beat only one of the levels.
    """
    index = index_repeats(decoy, repeats, standards)
    saved = savings(index, _candidate_stretches(decoy, repeats), np.array(DISCOVERY.occurrence_counts))
    return DISCOVERY.chance_factor * saved.max(axis=0, initial=0) + DISCOVERY.chance_nats


def best_patterns(
    lines: Lines,
    repeats: Repeats,
    standards: Standards,
    levels: NDArray,
    top: int,
    shortest: float,
    longest: float,
    placement: Placement,
) -> list[FoundPattern]:
    """Choose the best patterns of some music, the best first.

    Args:
        lines: The music.
        repeats: Its repeats.
        standards: The thresholds for written music, or those for performed music.
        levels: What a pattern must save, from ``chance_levels``.
        top: The most patterns to give.
        shortest: The fewest seconds that a pattern may last.
        longest: The most.
        placement: The device on which a frequent pattern is aligned again, for all its occurrences.
    """
    index = index_repeats(lines, repeats, standards)
    found = _candidate_stretches(lines, repeats)
    riffs = _riffs_of(index, found, shortest)
    stretches, rows = np.unique(np.concatenate((found, riffs)), axis=0, return_inverse=True)
    found_rows, riff_rows = np.split(rows.ravel(), 2)
    saved = savings(index, stretches, np.array(DISCOVERY.occurrence_counts))
    # The first column of `saved` is for the best occurrence alone, and the last for all of them.
    phrasing = _phrasing(lines, repeats, index, stretches, saved_by_best=saved[:, 0])
    weights = standards.unphrased_share + (1 - standards.unphrased_share) * phrasing

    # A stretch need not beat chance itself, if it lies in one that does.
    beats_chance = (saved > levels).any(axis=1)
    is_real = _lies_inside(stretches, stretches[beats_chance])
    seconds = index.ends[stretches[:, 1] - 1] - index.starts[stretches[:, 0]]
    is_allowed = is_real & (seconds >= shortest) & (seconds <= longest)
    # Several turns of a riff save more than one does, since they need fewer addresses. But the riff is the pattern.
    gives_way = (found_rows != riff_rows) & (saved[riff_rows, -1] > 0)
    is_allowed[found_rows[gives_way]] = False
    scores = np.where(is_allowed, saved[:, -1] * weights, 0)

    most_tried = DISCOVERY.tried_for_each * max(top, DISCOVERY.fewest_asked)
    tried = np.argsort(-scores, kind="stable")[: min(np.count_nonzero(scores), most_tried)]
    queue = [_Queued(-scores[stretch], stretch, rivals=0) for stretch in tried.tolist()]
    finder = OccurrenceFinder(lines, index, stretches, shortest, standards, placement)
    return _choose_greedily(queue, finder, weights, top)


def _riffs_of(index: RepeatIndex, stretches: NDArray, shortest: float) -> NDArray:
    """Cut each of the stretches that is several turns of a riff down to its first turn, and leave the others whole.

    A turn with under ``fewest_notes`` or ``shortest`` seconds cannot be a pattern, so as many are kept as reach those.
    """
    firsts, lasts = stretches.T
    starts = index.starts[firsts]
    last_needed = firsts + DISCOVERY.fewest_notes - 1
    middle_of_last_needed = (index.starts[last_needed] + index.ends[last_needed]) / 2
    least_seconds = np.maximum(middle_of_last_needed - starts, shortest)
    seconds = periods(index, stretches, least_seconds)
    is_run = seconds < DISCOVERY.longest_turn * (index.ends[lasts - 1] - starts)

    riffs = stretches.copy()
    for row in np.flatnonzero(is_run):
        later_starts = index.starts[last_needed[row] + 1 : lasts[row]]
        if len(later_starts):
            next_turn = np.abs(later_starts - starts[row] - seconds[row]).argmin()
            riffs[row, 1] = last_needed[row] + 1 + next_turn
    return riffs


class _Queued(NamedTuple):
    """A stretch that waits in a heap, with the best first."""

    negative_score: float
    stretch: int
    rivals: int  # how many patterns had been chosen when this score was computed, or -1 if it is yet to be


def _choose_greedily(queue: list[_Queued], finder: OccurrenceFinder, weights: NDArray, top: int) -> list[FoundPattern]:
    """Take the best stretch from a heap again and again, each judged against the patterns that were taken before it.

    Scores fall as patterns are chosen. So a stretch is judged again only when it comes to the top of the heap, and is
    chosen if no pattern has been chosen since it was last judged. A frequent one first gets all its occurrences, and is
    judged once more by those.

    Args:
        queue: A heap of the stretches to try, with their first scores. It is changed in place.
        finder: The music, and the stretches to which the queue's numbers refer, with their occurrences.
        weights: ``[stretches]``. A factor of up to 1 on each one's score, for how well it fits the phrases.
        top: The most patterns to choose. The choice also stops at a score far below the queue's best.

    Returns:
        The chosen patterns, the best first.
    """
    standards = finder.standards
    least_score = -standards.least_of_best * queue[0].negative_score if queue else 0.0
    chosen: list[FoundPattern] = []
    listed = OccurrenceSpans.none()
    while queue and len(chosen) < top:
        negative_score, stretch, rivals = heapq.heappop(queue)
        score = -float(negative_score)
        if score <= least_score:
            break
        if rivals == len(chosen) and finder.may_have_more(stretch):
            finder.complete(stretch)
            heapq.heappush(queue, _Queued(-math.inf, stretch, rivals=-1))
            continue

        occurrences = finder.occurrences(stretch)
        spans = _spans_of(occurrences, finder.lines, len(chosen))
        if rivals == len(chosen):
            # A pattern that has just been completed may save more than one before it, but the list stays in order.
            score = min(score, chosen[-1].score) if chosen else score
            chosen.append(FoundPattern(score, occurrences))
            listed = listed.followed_by(spans)
            continue

        shared = overlaps.shared_seconds(spans, listed)
        if overlaps.is_near_copy(spans, listed, shared) or overlaps.is_mere_piece(spans, listed, shared):
            continue
        # `worth` is the share of its saving that each occurrence keeps. It falls from 1 to `implied_share` as more of
        # the occurrence follows from the chosen patterns. All lose more for each one that straddles a chosen one.
        worth = 1 - (1 - standards.implied_share) * overlaps.implied_shares(spans, listed, shared)
        worth *= 1 - DISCOVERY.crossing_cost * overlaps.crosses_an_edge(spans, listed, shared).mean()
        new_score = (weights[stretch] * worth) @ occurrences[:, SAVED]
        heapq.heappush(queue, _Queued(-min(score, new_score), stretch, rivals=len(chosen)))
    return chosen


def _spans_of(occurrences: NDArray, lines: Lines, rank: int) -> OccurrenceSpans:
    """Say where the occurrences of the pattern of some rank lie."""
    return OccurrenceSpans(
        pieces=lines.pieces[occurrences[:, PART].astype(int)],
        starts=occurrences[:, START],
        ends=occurrences[:, END],
        patterns=np.full(len(occurrences), rank),
    )


def _phrasing(
    lines: Lines, repeats: Repeats, index: RepeatIndex, stretches: NDArray, saved_by_best: NDArray
) -> NDArray:
    """Rate how well each stretch's two ends fall where phrases part.

    An end scores 0 at a break of ``least_break`` or less, and nearly 1 at a far longer one. A stretch that is the whole
    of a *faithful* repeat, which is a nearly exact one, makes up some of what its ends lack.

    Args:
        lines: The music.
        repeats: Its repeats.
        index: The same repeats, with the running sums of the notes' rewards.
        stretches: ``[stretches, 2]``.
        saved_by_best: ``[stretches]``. The nats that each one's best occurrence saves, which tell how faithful it is.

    Returns:
        ``[stretches]`` ratings, from 0 to 1.
    """
    break_ratios = (lines.breaks[stretches] / DISCOVERY.least_break).clip(min=1)
    by_breaks = (1 - 1 / break_ratios).mean(axis=1)

    firsts, lasts = stretches.T
    full_nats = index.nats * (index.reward_sums[lasts] - index.reward_sums[firsts + 1])
    # Music on one pitch has no surprise in it, and so a full score of no nats.
    shares = np.divide(saved_by_best + index.address, full_nats, out=np.zeros(len(stretches)), where=full_nats > 0)
    faithfulness = np.interp(shares, DISCOVERY.faithful_shares, (0, 1))
    repeat_firsts, repeat_lasts = _repeated_stretches(repeats).T
    # Each stretch's two ends are packed into one number, so that `isin` can compare them.
    is_whole_repeat = np.isin(firsts * len(lines) + lasts, repeat_firsts * len(lines) + repeat_lasts)
    by_closure = (1 - by_breaks) * DISCOVERY.closure * faithfulness
    return by_breaks + np.where(is_whole_repeat, by_closure, 0)


def _candidate_stretches(lines: Lines, repeats: Repeats) -> NDArray:
    """List the stretches that might be patterns, in order: the repeats and the phrases that have enough notes."""
    stretches = np.concatenate((_repeated_stretches(repeats), _phrases(lines.breaks)))
    stretches = np.unique(stretches, axis=0)
    return stretches[stretches[:, 1] - stretches[:, 0] >= DISCOVERY.fewest_notes]


def _repeated_stretches(repeats: Repeats) -> NDArray:
    """List the stretch that each repeat spans, cut short where it overlaps the passage that it is paired with."""
    firsts, lasts = repeats.spans(repeats.here)
    other_firsts, other_lasts = repeats.spans(repeats.there)
    runs_into_other = (firsts < other_firsts) & (other_firsts < lasts)
    runs_out_of_other = (firsts < other_lasts) & (other_lasts < lasts)
    cut_firsts = np.where(runs_out_of_other, other_lasts, firsts)
    cut_lasts = np.where(runs_into_other, other_firsts, lasts)
    return np.column_stack((cut_firsts, cut_lasts))


def _phrases(breaks: NDArray) -> NDArray:
    """List the stretches between two of ``Lines.breaks``, within one part, with no far greater break inside."""
    edges = np.flatnonzero(breaks >= DISCOVERY.least_break)
    phrases = [np.zeros((0, 2), np.int64)]
    greatest_inside = np.zeros(len(edges))  # of the stretch from each edge
    for edges_apart in range(1, min(DISCOVERY.most_phrase_breaks, len(edges))):
        firsts = edges[:-edges_apart]
        lasts = edges[edges_apart:]
        greatest_inside = greatest_inside[:-1]
        allowed_inside = DISCOVERY.inner_break_ratio * np.minimum(breaks[firsts], breaks[lasts])
        is_phrase = (greatest_inside <= allowed_inside) & np.isfinite(greatest_inside)
        phrases.append(np.column_stack((firsts, lasts))[is_phrase])
        greatest_inside = np.maximum(greatest_inside, breaks[lasts])
    return np.concatenate(phrases)


def _lies_inside(stretches: NDArray, others: NDArray) -> NDArray:
    """Mark the stretches that lie within one of the ``others``, which must be in order."""
    farthest_ends = np.maximum.accumulate(np.r_[0, others[:, 1]])  # of the first 0, 1, 2, ... others
    others_begun = others[:, 0].searchsorted(stretches[:, 0], "right")
    return stretches[:, 1] <= farthest_ends[others_begun]
