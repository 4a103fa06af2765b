"""For the merge stage: the windows of a long query that continue one another become one candidate.

A chain of windows is as rare as its best one, and rarer for each other one that is found just where it should be.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.candidates import END, START, Candidates

_USUAL_LOG_RATE = math.log(30)  # a window's candidate that is no rarer than this, an hour, adds nothing to a chain
# A chain must not skip good windows to count more of a better one. So sure ones are equal, and each link adds a little.
_SURE_GAIN, _LINK_SHARE = 25.0, 0.01
_LOOK_BACK = 8  # windows, of which all but one may be missing
_KEY_SLACK = 1.1  # semitones
_TEMPO_SLACK = 0.5  # octaves
_TIME_SLACK, _GAP_SLACK = 0.2, 0.25  # shares of a window's length, and of the time between two windows
_WEAK_EDGE = 0.5  # a chain's first or last window with less of the usual gain has notes that are not played
_PART, _START, _END, _FROM, _TO, _KEY, _GAIN, _MERIT, _CORRECTED_GAIN, _CORRECTED_MERIT = range(10)


class Chains(NamedTuple):
    outlines: Candidates  # a row for each chain, with the key and the channel of its best link, and no notes
    links: Candidates  # the windows' candidates, end to end
    members: NDArray  # their rows, chain after chain, each in the query's order
    spans: NDArray  # [chains, 2]: each one's stretch of `members`

    def notes(self, chain: int) -> NDArray:
        """``[notes, 3]``, without those that an earlier link has passed."""
        notes = self.links.notes.numpy()[self.members[slice(*self.spans[chain])]]
        passed = np.maximum.accumulate(np.fmax.reduce(notes[:, :, END], 1, initial=-math.inf))
        return notes[(notes[:, :, START] + notes[:, :, END]) / 2 > np.r_[-math.inf, passed[:-1]][:, None]]


def chain_windows(windows: list[Candidates], has_tempo: bool, weight: float) -> Chains:
    """The best chains that share no candidate.

    ``windows`` are in the query's order, and all but the best get ``weight``.
    """
    windows = [window for window in windows if len(window)]
    links, edges = Candidates.joined(windows), np.cumsum([0, *map(len, windows)])
    # Spare rows are chained apart, so that a larger `top` makes no chain rarer.
    columns = [(2 * links.part + links.spare).double(), links.start, links.end, *links.covers.T, links.key.nan_to_num()]
    for rates in (links.prior, links.log_rate):
        # A gain is above zero, so that a model with no null model joins its windows too.
        columns += [
            (links.merit(rates) + _USUAL_LOG_RATE * rates.isfinite().double()).clamp(min=1e-3),
            links.merit(rates),
        ]
    table = torch.stack(columns, 1).numpy()
    gains = table[:, _GAIN].clip(max=_SURE_GAIN)
    totals, previous = gains.copy(), np.full(len(links), -1)
    for window in range(1, len(windows)):
        earlier = slice(edges[max(0, window - _LOOK_BACK)], edges[window])
        rows = np.arange(edges[window], edges[window + 1])
        to, of = np.nonzero(table[rows, _PART, None] == table[earlier, _PART])
        to, of = rows[to], of + earlier.start
        to, of = (side[continues] for continues in [_continues(table[of], table[to])] for side in (to, of))
        _extend(totals, previous, of, to, totals[of] + (_new_share(table[of], table[to]) + _LINK_SHARE) * gains[to])
    members, cuts = _follow(np.lexsort((-table[:, _MERIT], -totals)), previous)
    spans, best, figures = _outline(table[members], cuts, weight)
    (start, end, first, last, merit, corrected), outlines = torch.from_numpy(figures).T, links[members[best]]
    is_rated, is_long = outlines.prior.isfinite(), torch.from_numpy(np.diff(spans)[:, 0] > 1) & has_tempo
    outlines = outlines.where(
        start=start,
        end=end,
        tempo=((last - first) / (end - start)).where(is_long, outlines.tempo),
        covers=figures[:, 2:4],
        notes=outlines.notes[:, :0],
        score=outlines.score.where(is_rated, merit),
        prior=outlines.prior.where(~is_rated, -merit),
        log_rate=outlines.log_rate.where(~is_rated, -corrected),
    )
    return Chains(outlines, links, members, spans)


def _continues(before: NDArray, after: NDArray) -> NDArray:
    """For pairs of rows in one part: whether the second lies where, and in the key that, the first leads to expect."""
    paces = [(rows[:, _END] - rows[:, _START]) / (rows[:, _TO] - rows[:, _FROM]) for rows in (before, after)]
    pace, gap = (paces[0] + paces[1]) / 2, after[:, _FROM] - before[:, _TO]
    written = after[:, _FROM] + after[:, _TO] - before[:, _FROM] - before[:, _TO]
    played = after[:, _START] + after[:, _END] - before[:, _START] - before[:, _END]
    slack = pace * (_TIME_SLACK * (after[:, _TO] - after[:, _FROM]) + _GAP_SLACK * gap.clip(min=0))
    in_time = (np.abs(played - pace * written) / 2 <= slack) & (np.abs(np.log2(paces[0] / paces[1])) <= _TEMPO_SLACK)
    in_key = np.abs((after[:, _KEY] - before[:, _KEY] + 6) % 12 - 6) <= _KEY_SLACK
    return in_time & in_key & (after[:, _TO] > before[:, _TO]) & (after[:, _END] > before[:, _END])


def _new_share(before: NDArray, after: NDArray) -> NDArray:
    return ((after[:, _TO] - before[:, _TO]) / (after[:, _TO] - after[:, _FROM])).clip(0, 1)


@kernel()
def _extend(totals: NDArray, previous: NDArray, origins: NDArray, targets: NDArray, reached: NDArray) -> None:
    for at, target in enumerate(targets):
        if reached[at] > totals[target]:
            totals[target], previous[target] = reached[at], origins[at]


@kernel()
def _follow(ends: NDArray, previous: NDArray) -> tuple[NDArray, NDArray]:
    """From each of ``ends`` back, as far as no chain has the links yet.

    Gives the members, and the cuts between chains.
    """
    members, cuts = np.empty(len(ends), np.int64), np.zeros(len(ends) + 1, np.int64)
    taken, chains = np.zeros(len(ends), np.bool_), 0
    for end in ends:
        length, link = 0, end
        while link >= 0 and not taken[link]:
            length, link = length + 1, previous[link]
        link = end
        for at in range(cuts[chains] + length - 1, cuts[chains] - 1, -1):
            members[at], taken[link], link = link, True, previous[link]
        if length:
            cuts[chains + 1], chains = cuts[chains] + length, chains + 1
    return members, cuts[: chains + 1]


@kernel()
def _outline(links: NDArray, cuts: NDArray, weight: float) -> tuple[NDArray, NDArray, NDArray]:
    """Each chain's links without its weak edges; its best link; and its start, end, stretch of the query and merits."""
    count = len(cuts) - 1
    spans, best, figures = np.empty((count, 2), np.int64), np.empty(count, np.int64), np.empty((count, 6))
    for chain in range(count):
        rows = links[cuts[chain] : cuts[chain + 1]]
        gains = np.sort(rows[:, _GAIN])
        below, share = divmod(0.75 * (len(rows) - 1), 1.0)
        usual = gains[int(below)] * (1 - share) + gains[min(int(below) + 1, len(rows) - 1)] * share
        first, last = 0, len(rows) - 1
        while rows[first, _GAIN] < _WEAK_EDGE * usual:
            first += 1
        while rows[last, _GAIN] < _WEAK_EDGE * usual:
            last -= 1
        spans[chain, 0], spans[chain, 1] = cuts[chain] + first, cuts[chain] + last + 1
        best[chain], row = cuts[chain] + np.argmax(rows[:, _MERIT]), figures[chain]
        row[0], row[1], row[2], row[3] = (
            rows[first : last + 1, _START].min(),
            rows[last, _END],
            rows[first, _FROM],
            rows[last, _TO],
        )
        row[4], row[5] = _merit(rows, _GAIN, _MERIT, weight), _merit(rows, _CORRECTED_GAIN, _CORRECTED_MERIT, weight)
    return spans, best, figures


@kernel()
def _merit(rows: NDArray, gain: int, merit: int, weight: float) -> float:
    """Outward from the best window, each adds its gain for the share of its notes that are new."""
    best, others = np.argmax(rows[:, merit]), 0.0
    for at, row in enumerate(rows):
        if at != best:
            new = rows[at + 1, _FROM] - row[_FROM] if at < best else row[_TO] - rows[at - 1, _TO]
            others += min(max(new / (row[_TO] - row[_FROM]), 0.0), 1.0) * row[gain]
    return rows[best, merit] + weight * others
