"""Join the matches of a long query's windows into longer candidates, for the merge stage.

A long query is searched for in *windows*, which are overlapping excerpts of it. Each candidate of a window is a *link*,
and a *chain* is a series of links that continue one another in time, tempo and key.

A link's *rate* is the number of candidates as good in an hour of unrelated music, and its *merit* is minus the log of
that, or its score if the model has no null model. Its *gain* is its merit beyond that of a usual chance candidate. A
chain has the merit of its best link, plus a share of the gains of the others.

There are two rates: ``prior`` is by the null model alone, and ``log_rate`` is corrected by the collection's own scores.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.candidates import END, START, Candidates


@dataclass(frozen=True)
class _ChainingRules:
    """The hand-set numbers that decide which links join, and what each adds."""

    # A link gains only as far as its log rate is below this, which is 30 chance matches an hour.
    usual_log_rate: float = math.log(30)
    # Every gain is above zero, so that a model with no null model joins its windows too.
    least_gain: float = 1e-3
    # A chain must not skip good windows to count more of a better one. So while chains are built, all gains above
    # `sure_gain` are equal, and each link adds `link_share` of its gain merely for being there.
    sure_gain: float = 25.0
    link_share: float = 0.01
    # A link may follow one from so many windows back, of which all but one are then missing.
    look_back: int = 8
    # Two links may differ by so many semitones in key, and so many octaves in tempo.
    key_slack: float = 1.1
    tempo_slack: float = 0.5
    # A link may be out of place by these shares of its window's length, and of the time between the two windows.
    time_slack: float = 0.2
    gap_slack: float = 0.25
    # The usual gain in a chain is this quantile of its links'.
    usual_quantile: float = 0.75
    # A chain's first or last link with less than this share of the usual gain has notes that are not played.
    weak_edge: float = 0.5


_RULES = _ChainingRules()


class WindowChains(NamedTuple):
    """The chains that were made of one query's windows."""

    outlines: Candidates  # a row for each chain: its whole span, with its best link's key and channel, and no notes
    links: Candidates  # the windows' candidates, end to end
    members: NDArray  # rows of `links`, chain after chain, each chain in the query's order
    spans: NDArray  # [chains, 2]: each chain's stretch of `members`, without its weak edges

    def notes(self, chain: int) -> NDArray:
        """Join the notes of a chain's links as ``[notes, 3]``: start, end and pitch.

        Windows overlap, so a note is left out if its middle is not past the end of all the earlier links.
        """
        first, last = self.spans[chain]
        notes = self.links.notes.numpy()[self.members[first:last]]
        link_ends = np.fmax.reduce(notes[:, :, END], 1, initial=-math.inf)
        passed = np.maximum.accumulate(np.r_[-math.inf, link_ends[:-1]])
        # The middle of a note that is padding is NaN, so it is dropped too.
        middles = (notes[:, :, START] + notes[:, :, END]) / 2
        return notes[middles > passed[:, None]]


class _Links(NamedTuple):
    """What chaining needs to know of each link, as arrays."""

    start: NDArray  # seconds in the music
    end: NDArray
    query_start: NDArray  # seconds in the query
    query_end: NDArray
    key: NDArray  # semitones
    # These two come from the prior rate, and decide what is chained.
    gain: NDArray
    merit: NDArray
    # These two come from the rate that the collection has corrected.
    corrected_gain: NDArray
    corrected_merit: NDArray

    @classmethod
    def of(cls, table: Candidates) -> "_Links":
        columns = (
            table.start,
            table.end,
            table.covers[:, 0],
            table.covers[:, 1],
            table.key.nan_to_num(),
            _gains(table, table.prior),
            table.merit(table.prior),
            _gains(table, table.log_rate),
            table.merit(table.log_rate),
        )
        return cls(*(column.numpy() for column in columns))

    def take(self, rows: NDArray) -> "_Links":
        return _Links(*(column[rows] for column in self))


def chain_windows(windows: list[Candidates], has_tempo: bool, weight: float) -> WindowChains:
    """Join the candidates of a query's windows into the best chains that share no link.

    Args:
        windows: each window's candidates, in the query's order. Their ``covers`` are in the query's time.
        has_tempo: whether the query has a tempo, with which a chain's can be compared.
        weight: the share of their gains that a chain's other links add to the merit of its best.

    Returns:
        The chains. Every link is in exactly one, so a link that joins no other is a chain by itself.
    """
    windows = [window for window in windows if len(window)]
    table = Candidates.joined(windows)
    window_edges = np.cumsum([0, *map(len, windows)])
    links = _Links.of(table)
    # Only links in one part (a recording or a track) join. Spare rows, which are there only because many hits were
    # asked for, join only each other, so that asking for more hits makes no chain rarer.
    groups = (2 * table.part + table.spare).numpy()

    totals, previous = _best_predecessors(links, groups, window_edges)
    best_ends_first = np.lexsort((-links.merit, -totals))
    members, cuts = _follow_back(best_ends_first, previous)

    chained = links.take(members)
    spans = _without_weak_edges(chained.gain, cuts, _RULES.usual_quantile, _RULES.weak_edge)
    best_links, merits = _chain_merits(chained, chained.gain, chained.merit, cuts, weight)
    _, corrected_merits = _chain_merits(chained, chained.corrected_gain, chained.corrected_merit, cuts, weight)
    outlines = _stretched_over(table[members[best_links]], chained, spans, has_tempo)
    outlines = _with_merits(outlines, torch.from_numpy(merits), torch.from_numpy(corrected_merits))
    return WindowChains(outlines, table, members, spans)


def _gains(table: Candidates, log_rates: Tensor) -> Tensor:
    """Compute each link's gain from ``table.prior`` or ``table.log_rate``. Without a rate, the gain is the score."""
    usual_log_rates = _RULES.usual_log_rate * log_rates.isfinite().double()
    return (table.merit(log_rates) + usual_log_rates).clamp(min=_RULES.least_gain)


def _best_predecessors(links: _Links, groups: NDArray, window_edges: NDArray) -> tuple[NDArray, NDArray]:
    """Find the best chain that ends with each link, by dynamic programming over the windows.

    Args:
        links: all the windows' links, end to end.
        groups: a number for each link. Only links with the same number join.
        window_edges: the first link of each window, and then the number of links.

    Returns:
        For each link, the total gain of that chain, and the link before it or -1.
    """
    gains = links.gain.clip(max=_RULES.sure_gain)
    totals = gains.copy()
    previous = np.full(len(gains), -1)
    for window in range(1, len(window_edges) - 1):
        earliest = window_edges[max(0, window - _RULES.look_back)]
        first, last = window_edges[window : window + 2]
        # Pair each link of this window (a target) with each recent link of its group (an origin).
        targets, origins = np.nonzero(groups[first:last, None] == groups[earliest:first])
        targets += first
        origins += earliest

        continues = _continues(links, origins, targets)
        origins = origins[continues]
        targets = targets[continues]
        shares = _new_shares(links, origins, targets) + _RULES.link_share
        _keep_best(totals, previous, origins, targets, totals[origins] + shares * gains[targets])
    return totals, previous


def _continues(links: _Links, origins: NDArray, targets: NDArray) -> NDArray:
    """Check, for each pair of links, whether the later one continues the earlier in time, tempo and key.

    ``origins`` and ``targets`` are ``[pairs]`` rows of ``links``: the earlier and the later link of each pair.
    """
    before = links.take(origins)
    after = links.take(targets)
    pace_before = _paces(before)
    pace_after = _paces(after)
    in_tempo = np.abs(np.log2(pace_before / pace_after)) <= _RULES.tempo_slack

    # The time from one link's middle to the other's, as it is written and as it is played.
    written = (after.query_start + after.query_end - before.query_start - before.query_end) / 2
    played = (after.start + after.end - before.start - before.end) / 2
    pace = (pace_before + pace_after) / 2
    gap = (after.query_start - before.query_end).clip(min=0)
    slack = _RULES.time_slack * (after.query_end - after.query_start) + _RULES.gap_slack * gap
    in_time = np.abs(played - pace * written) <= pace * slack

    key_change = (after.key - before.key + 6) % 12 - 6  # semitones from -6 to 6, so that octaves are ignored
    in_key = np.abs(key_change) <= _RULES.key_slack
    goes_further = (after.query_end > before.query_end) & (after.end > before.end)
    return in_tempo & in_time & in_key & goes_further


def _paces(links: _Links) -> NDArray:
    """Compute each link's seconds of music per second of the query, which is the inverse of its tempo."""
    return (links.end - links.start) / (links.query_end - links.query_start)


def _new_shares(links: _Links, origins: NDArray, targets: NDArray) -> NDArray:
    """For each pair of links, compute the share of the later one's window that the earlier one's does not reach."""
    new_seconds = links.query_end[targets] - links.query_end[origins]
    all_seconds = links.query_end[targets] - links.query_start[targets]
    return (new_seconds / all_seconds).clip(0, 1)


@kernel()
def _keep_best(totals: NDArray, previous: NDArray, origins: NDArray, targets: NDArray, offers: NDArray) -> None:
    """Do one step of the dynamic program: give each link the predecessor that yields the highest total gain.

    Args:
        totals: ``[links]``, the total gain of the best chain so far that ends with each link. It is updated in place.
        previous: ``[links]``, the link before each in that chain. It is updated in place.
        origins, targets: ``[pairs]``, the earlier and the later link of each pair that may join.
        offers: ``[pairs]``, the total that the later link would have by following the earlier.
    """
    for pair, target in enumerate(targets):
        if offers[pair] > totals[target]:
            totals[target] = offers[pair]
            previous[target] = origins[pair]


@kernel()
def _follow_back(ends: NDArray, previous: NDArray) -> tuple[NDArray, NDArray]:
    """Trace a chain back from each link in turn, stopping at a link that already belongs to a chain.

    Args:
        ends: all the links, in the order in which they are tried as the end of a chain.
        previous: ``[links]``, the best predecessor of each link, or -1.

    Returns:
        ``members`` and ``cuts``. Chain ``i`` has the links ``members[cuts[i] : cuts[i + 1]]``, in the query's order.
    """
    members = np.empty(len(ends), np.int64)
    cuts = np.zeros(len(ends) + 1, np.int64)
    taken = np.zeros(len(ends), np.bool_)
    chains = 0
    filled = 0
    for end in ends:
        link = end
        while link >= 0 and not taken[link]:
            taken[link] = True
            members[filled] = link
            filled += 1
            link = previous[link]
        first = cuts[chains]
        if filled > first:
            if filled > first + 1:
                members[first:filled] = members[first:filled][::-1].copy()
            chains += 1
            cuts[chains] = filled
    return members, cuts[: chains + 1]


@kernel()
def _without_weak_edges(gains: NDArray, cuts: NDArray, usual_quantile: float, weak_edge: float) -> NDArray:
    """Trim from both ends of each chain the links that gain much less than is usual in it.

    Args:
        gains: ``[links]``, chain after chain.
        cuts: ``[chains + 1]``, the position at which each chain begins, and then the number of links.
        usual_quantile: the quantile of a chain's gains that counts as usual.
        weak_edge: the share of the usual gain below which a link is trimmed.

    Returns:
        ``[chains, 2]``: the position of each chain's first remaining link, and that after its last.
    """
    spans = np.empty((len(cuts) - 1, 2), np.int64)
    for chain in range(len(spans)):
        first = cuts[chain]
        last = cuts[chain + 1] - 1
        least_gain = weak_edge * _quantile(gains[first : last + 1], usual_quantile)
        while gains[first] < least_gain:
            first += 1
        while gains[last] < least_gain:
            last -= 1
        spans[chain, 0] = first
        spans[chain, 1] = last + 1
    return spans


@kernel()
def _quantile(values: NDArray, level: float) -> float:
    """Return the quantile at ``level``, interpolated linearly between the two nearest values."""
    ordered = np.sort(values)
    whole, share = divmod(level * (len(values) - 1), 1.0)
    below = int(whole)
    above = min(below + 1, len(values) - 1)
    return ordered[below] * (1 - share) + ordered[above] * share


@kernel()
def _chain_merits(
    links: _Links, gains: NDArray, merits: NDArray, cuts: NDArray, weight: float
) -> tuple[NDArray, NDArray]:
    """Find each chain's best link, and compute the chain's merit.

    That is the best link's merit, plus ``weight`` times what the others add. Going outward from the best, each adds its
    gain for the share of its stretch of the query that is new.

    Args:
        links: the links, chain after chain.
        gains, merits: ``[links]``, both by the prior rates or both by the corrected ones.
        cuts: ``[chains + 1]``, the position at which each chain begins, and then the number of links.
        weight: how much the other links count.

    Returns:
        Two ``[chains]`` arrays: the position of the best link, and the merit.
    """
    best_links = np.empty(len(cuts) - 1, np.int64)
    chain_merits = np.empty(len(cuts) - 1)
    for chain in range(len(cuts) - 1):
        best = cuts[chain] + np.argmax(merits[cuts[chain] : cuts[chain + 1]])
        added = 0.0
        for link in range(cuts[chain], cuts[chain + 1]):
            if link == best:
                continue
            if link < best:
                new_seconds = links.query_start[link + 1] - links.query_start[link]
            else:
                new_seconds = links.query_end[link] - links.query_end[link - 1]
            new_share = new_seconds / (links.query_end[link] - links.query_start[link])
            added += min(max(new_share, 0.0), 1.0) * gains[link]
        best_links[chain] = best
        chain_merits[chain] = merits[best] + weight * added
    return best_links, chain_merits


def _stretched_over(best_links: Candidates, chained: _Links, spans: NDArray, has_tempo: bool) -> Candidates:
    """Make one candidate for each chain, by giving its best link the times and the tempo of the whole chain.

    Args:
        best_links: a row for each chain.
        chained: all the links, chain after chain.
        spans: ``[chains, 2]``, the position in ``chained`` of each chain's first link, and that after its last.
        has_tempo: whether the query has a tempo. If not, or if a span has one link, the best link's tempo stays.

    Returns:
        A row for each chain, without notes.
    """
    firsts = spans[:, 0]
    lasts = spans[:, 1] - 1
    start = _least_in_spans(chained.start, spans)
    end = chained.end[lasts]
    covers = np.column_stack((chained.query_start[firsts], chained.query_end[lasts]))

    chain_tempo = torch.from_numpy(covers[:, 1] - covers[:, 0]) / torch.from_numpy(end - start)
    has_own_tempo = torch.from_numpy(lasts > firsts) & has_tempo
    tempo = torch.where(has_own_tempo, chain_tempo, best_links.tempo)
    return best_links.where(start=start, end=end, tempo=tempo, covers=covers, notes=best_links.notes[:, :0])


def _least_in_spans(values: NDArray, spans: NDArray) -> NDArray:
    """Return the least of the ``values`` in each of ``[spans, 2]`` stretches, none of which is empty."""
    # The reduction also covers the gaps between spans. One more value lets the last span end at the array's end.
    with_gaps = np.minimum.reduceat(np.append(values, math.inf), spans.ravel())
    return with_gaps[::2]


def _with_merits(outlines: Candidates, merits: Tensor, corrected_merits: Tensor) -> Candidates:
    """Write the chains' merits into their rows: negated as log rates or, where there is no null model, as scores."""
    is_rated = outlines.prior.isfinite()
    return outlines.where(
        score=torch.where(is_rated, outlines.score, merits),
        prior=torch.where(is_rated, -merits, outlines.prior),
        log_rate=torch.where(is_rated, -corrected_merits, outlines.log_rate),
    )
