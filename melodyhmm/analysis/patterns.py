"""From repeats to patterns: stretches with all their occurrences, ranked by how much they shorten the music's account.

An occurrence saves its score, in nats, less what it takes to say where it is. A pattern must save more than any does in
a decoy of the same music. One that recurs only inside better patterns counts for less, and a near copy is dropped.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.repeats import Repeats
from melodyhmm.runtime.compiling import kernel

_FEWEST_NOTES = 5
_LEAST_BREAK, _INNER_SLACK = 2.0, 1.3  # a phrase's edges, over the usual gap; and a break inside it, over those
_MOST_PHRASE_BREAKS = 24
_MOST_SHARED, _MOST_OVERLAP = 0.06, 0.15  # by two occurrences of one pattern in one part; and of two patterns
_NEAR_COPY = 0.6  # of the union
_SAME_PLACE = 0.15  # shares of two patterns' lengths, added
_CROSSING_COST = 0.75  # the share of its score that a pattern loses by straddling better ones
_VOUCHING = 0.3  # the share of a longer repeat's other notes that speaks for an occurrence inside it
_LEAST_OF_BEST = 0.5  # an occurrence that is far less alike than the best one is only a lookalike
_FAITHFUL = (0.6, 0.9)  # the shares of the full score between which a repeat becomes so
_CLOSURE = 0.4
_MISSED_COST = 0.5  # of each note that an occurrence lacks at its ends
_COUNTS = (1, 2, 4, 8, 16, 1 << 30)
_CHANCE_FACTOR, _CHANCE_NATS = 1.3, 4.0  # a decoy is only one draw
_MOST_TRIED = 400  # stretches for each pattern that is asked for
_PART, _START, _END, _SAVED, _KEY = range(5)


class Standards(NamedTuple):
    nats: float  # that a score of 1 is worth, over the notes' mean surprisal
    least_share: float  # of a stretch's full score, that an occurrence must reach
    most_missed: float  # the share of its notes that an occurrence may lack at its two ends
    most_vouched: float  # the share of its address that an occurrence is spared, if it lies in a longer repeat
    implied_share: float  # what an occurrence counts for if a better pattern implies it
    unphrased_share: float  # what a stretch counts for if it begins and ends at no break
    least_of_best: float  # the share of the best pattern's score under which none is listed


# Written music repeats exactly, so every scrap of a section would be a pattern too.
OF_WRITTEN = Standards(0.6, 0.6, 0.08, 0.0, 0.5, 0.6, 0.2)
OF_PERFORMED = Standards(0.75, 0.3, 0.3, 0.5, 0.4, 0.2, 0.0)


class Found(NamedTuple):
    score: float  # nats
    occurrences: (
        NDArray  # rows of part, start, end, nats saved and key; first the one that the others were aligned with
    )


def chance_levels(decoy: Lines, repeats: Repeats, standards: Standards) -> NDArray:
    """What a pattern must save with one of ``_COUNTS`` of its occurrences, if a ``decoy`` has these repeats."""
    saved = _savings(_tables(decoy, repeats, standards), _stretches(decoy, repeats))
    return _CHANCE_FACTOR * saved.max(0, initial=0) + _CHANCE_NATS


def best_patterns(
    lines: Lines, repeats: Repeats, standards: Standards, levels: NDArray, top: int, shortest: float, longest: float
) -> list[Found]:
    """``levels`` is from ``chance_levels``. ``shortest`` and ``longest`` are in seconds."""
    tables, stretches = _tables(lines, repeats, standards), _stretches(lines, repeats)
    saved = _savings(tables, stretches)
    phrased = (1 - 1 / (lines.breaks[stretches] / _LEAST_BREAK).clip(1)).mean(1)
    # A faithful repeat's own ends are nearly as good as breaks.
    full = tables.nats * (tables.rewarded[stretches[:, 1]] - tables.rewarded[stretches[:, 0] + 1])
    faithful = np.interp((saved[:, 0] + tables.address) / full, _FAITHFUL, (0, 1))
    is_closed = np.isin(stretches @ (len(lines), 1), _repeated(repeats) @ (len(lines), 1))
    phrased += (1 - phrased) * _CLOSURE * faithful * is_closed
    weights = standards.unphrased_share + (1 - standards.unphrased_share) * phrased
    scores = np.where(_inside(stretches, stretches[(saved > levels).any(1)]), saved[:, -1] * weights, 0)
    seconds = tables.ends[stretches[:, 1] - 1] - tables.starts[stretches[:, 0]]
    scores[(seconds < shortest) | (seconds > longest)] = 0
    best = np.argsort(-scores, kind="stable")[: min(np.count_nonzero(scores), _MOST_TRIED * max(top, 25))]
    queue = [(-scores[at], at, 0) for at in best.tolist()]
    chosen, known = list[Found](), np.zeros((0, 4))  # each listed occurrence's piece, start, end and pattern
    while queue and len(chosen) < top:
        score, at, judged = heapq.heappop(queue)
        if chosen and -score < standards.least_of_best * chosen[0].score:
            break
        rows = _occurrences(tables, *stretches[at])
        spans = np.column_stack((lines.pieces[rows[:, _PART].astype(int)], rows[:, _START : _END + 1]))
        if judged == len(chosen):
            known = np.concatenate((known, np.column_stack((spans, np.full(len(spans), len(chosen))))))
            chosen.append(Found(-float(score), rows))
        elif not _is_near_copy(spans, known):
            shares = 1 - (1 - standards.implied_share) * _implied(spans, known)
            shares *= 1 - _CROSSING_COST * _crosses(spans, known).mean()
            heapq.heappush(queue, (max(score, -weights[at] * shares @ rows[:, _SAVED]), at, len(chosen)))
    return chosen


def _stretches(lines: Lines, repeats: Repeats) -> NDArray:
    """``[stretches, 2]``: the spans of notes that might be patterns."""
    spans = np.unique(np.concatenate((_repeated(repeats), _phrases(lines.breaks))), axis=0)
    return spans[spans[:, 1] - spans[:, 0] >= _FEWEST_NOTES]


def _inside(stretches: NDArray, others: NDArray) -> NDArray:
    """Which lie within one of the ``others``. Both are in order."""
    reach = np.maximum.accumulate(np.r_[0, others[:, 1]])
    return stretches[:, 1] <= reach[others[:, 0].searchsorted(stretches[:, 0], "right")]


def _repeated(repeats: Repeats) -> NDArray:
    """``[repeats, 2]`` spans of notes. One that runs into its own repeat, or out of it, is cut there."""
    firsts, lasts = repeats.edges[:-1], repeats.edges[1:] - 1
    starts, ends, again, over = (
        repeats.here[firsts],
        repeats.here[lasts] + 1,
        repeats.there[firsts],
        repeats.there[lasts] + 1,
    )
    runs_in, runs_out = (starts < again) & (again < ends), (starts < over) & (over < ends)
    return np.column_stack((np.where(runs_out, over, starts), np.where(runs_in, again, ends)))


def _phrases(breaks: NDArray) -> NDArray:
    """``[phrases, 2]`` spans of notes between two breaks, with no far greater one inside."""
    at = np.flatnonzero(breaks >= _LEAST_BREAK)
    spans, inner = [np.zeros((0, 2), np.int64)], np.zeros(len(at))
    for apart in range(1, min(_MOST_PHRASE_BREAKS, len(at))):
        firsts, lasts, inner = at[:-apart], at[apart:], inner[:-1]
        is_phrase = (inner <= _INNER_SLACK * np.minimum(breaks[firsts], breaks[lasts])) & np.isfinite(inner)
        spans.append(np.column_stack((firsts, lasts))[is_phrase])
        inner = np.maximum(inner, breaks[lasts])
    return np.concatenate(spans)


def _repeats_at_notes(repeats: Repeats, notes: int) -> tuple[NDArray, NDArray]:
    """The repeats that span each note, note after note; and where each note's begin."""
    firsts, lasts = repeats.here[repeats.edges[:-1]], repeats.here[repeats.edges[1:] - 1] + 1
    owners = np.repeat(np.arange(len(firsts)), lasts - firsts)
    spanned = np.arange(len(owners)) - (np.cumsum(lasts - firsts) - lasts)[owners]
    return owners[np.argsort(spanned, kind="stable")], np.r_[0, np.cumsum(np.bincount(spanned, minlength=notes))]


class _Tables(NamedTuple):
    edges: NDArray
    here: NDArray
    there: NDArray
    gained: NDArray  # running sums
    spanning: NDArray
    spanning_edges: NDArray
    rewarded: NDArray  # running sums
    starts: NDArray
    ends: NDArray
    pitches: NDArray
    parts: NDArray
    nats: float  # for a score of 1
    address: float  # the nats that say where an occurrence is
    least_share: float
    most_missed: float
    most_vouched: float


def _tables(lines: Lines, repeats: Repeats, standards: Standards) -> _Tables:
    return _Tables(
        *repeats[:3],
        np.r_[0, np.cumsum(repeats.gains)],
        *_repeats_at_notes(repeats, len(lines)),
        np.r_[0, np.cumsum(lines.rewards)],
        *lines.line.notes,
        lines.line.parts,
        standards.nats * float(lines.surprisals.mean()),
        math.log(len(lines)),
        standards.least_share,
        standards.most_missed,
        standards.most_vouched,
    )


@kernel()
def _savings(tables: _Tables, stretches: NDArray) -> NDArray:
    """``[stretches, counts]``: what each one's best occurrences save, for each of ``_COUNTS`` of them."""
    saved = np.empty((len(stretches), len(_COUNTS)))
    for at in range(len(stretches)):
        rows = _occurrences(tables, stretches[at, 0], stretches[at, 1])
        for column, count in enumerate(_COUNTS):
            saved[at, column] = rows[: count + 1, _SAVED].sum()
    return saved


@kernel()
def _occurrences(tables: _Tables, first: int, last: int) -> NDArray:
    """Of the notes from ``first`` up to ``last``, as ``Found`` has them."""
    starts, ends, here, there, middle = tables.starts, tables.ends, tables.here, tables.there, (first + last) // 2
    repeats = tables.spanning[tables.spanning_edges[middle] : tables.spanning_edges[middle + 1]]
    rows, full = np.zeros((len(repeats) + 1, 5)), tables.rewarded[last] - tables.rewarded[first + 1]
    rows[0, _PART], rows[0, _START], rows[0, _END] = tables.parts[first], starts[first], ends[last - 1]
    for at, repeat in enumerate(repeats):
        origin, row = tables.edges[repeat], rows[at + 1]
        notes = here[origin : tables.edges[repeat + 1]]
        low, high = origin + np.searchsorted(notes, first), origin + np.searchsorted(notes, last) - 1
        gain = tables.gained[high + 1] - tables.gained[low + 1] if high > low else -np.inf
        missed = here[low] - first + last - 1 - here[high] if high > low else 0
        if gain >= tables.least_share * full and missed <= 1 + tables.most_missed * (last - first):
            around = tables.gained[tables.edges[repeat + 1]] - tables.gained[origin] - gain
            vouched = min(_VOUCHING * tables.nats * around, tables.most_vouched * tables.address)
            row[_PART], row[_SAVED] = tables.parts[there[low]], tables.nats * (gain - _MISSED_COST * missed) + vouched
            row[_START] = starts[there[low]] - (starts[here[low]] - starts[first])
            row[_END] = ends[there[high]] + (ends[last - 1] - ends[here[high]])
            row[_KEY] = np.median(tables.pitches[there[low : high + 1]] - tables.pitches[here[low : high + 1]])
    kept, least = [0], _LEAST_OF_BEST * rows[:, _SAVED].max()
    for at in np.argsort(-rows[:, _SAVED], kind="mergesort"):
        is_free = rows[at, _SAVED] >= least
        # Where many occurrences are to be named, each takes less.
        rows[at, _SAVED] -= (tables.address - math.log(len(kept) / 2)) * (at > 0)
        is_free &= rows[at, _SAVED] > 0
        for other in kept:
            shared = min(rows[at, _END], rows[other, _END]) - max(rows[at, _START], rows[other, _START])
            is_free &= rows[at, _PART] != rows[other, _PART] or shared <= _MOST_SHARED * (
                rows[0, _END] - rows[0, _START]
            )
        if is_free:
            kept.append(at)
    return rows[np.array(kept)]


def _shared_seconds(spans: NDArray, known: NDArray) -> NDArray:
    """``[spans, known]``, from rows of piece, start and end."""
    shared = np.minimum(spans[:, 2, None], known[:, 2]) - np.maximum(spans[:, 1, None], known[:, 1])
    return shared.clip(0) * (spans[:, 0, None] == known[:, 0])


def _is_near_copy(spans: NDArray, known: NDArray) -> bool:
    """Whether half of the occurrences are nearly those of listed patterns."""
    shared = _shared_seconds(spans, known)
    unions = (spans[:, 2] - spans[:, 1])[:, None] + known[:, 2] - known[:, 1] - shared
    return bool((shared > _NEAR_COPY * unions).any(1).mean() >= 0.5)


def _crosses(spans: NDArray, known: NDArray) -> NDArray:
    """Which occurrences straddle the edge of a listed one. Music's parts lie inside each other, or apart."""
    shorter = np.minimum((spans[:, 2] - spans[:, 1])[:, None], known[:, 2] - known[:, 1])
    shares = _shared_seconds(spans, known) / shorter
    return ((shares > _MOST_OVERLAP) & (shares < 1 - _MOST_OVERLAP)).any(1)


def _implied(spans: NDArray, known: NDArray) -> NDArray:
    """The share of each occurrence that listed patterns already pair with the same place in an earlier one."""
    shared, lengths = _shared_seconds(spans, known), spans[:, 2] - spans[:, 1]
    inner, outer = np.nonzero(shared)
    middles = (np.maximum(spans[inner, 1], known[outer, 1]) + np.minimum(spans[inner, 2], known[outer, 2])) / 2
    places, shares = (middles - spans[inner, 1]) / lengths[inner], shared[inner, outer] / lengths[inner]
    there = (middles - known[outer, 1]) / (known[outer, 2] - known[outer, 1])
    alike = (known[outer, 3, None] == known[outer, 3]) & (inner[:, None] > inner)
    later, earlier = np.nonzero(
        alike & (np.abs(places[:, None] - places) + np.abs(there[:, None] - there) < _SAME_PLACE)
    )
    paired = np.zeros((len(spans), len(spans)))
    np.add.at(paired, (inner[later], inner[earlier]), shares[later])
    return paired.max(1).clip(max=1)
