"""For the merge stage: the windows of a long query that continue one another become one candidate.

A chain of windows is as rare as its best one, and rarer for each other one that is found just where it should be.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.candidates import END, START, Candidates, padded
from melodyhmm.searching.significance import VariantCosts

_USUAL_LOG_RATE = math.log(30)  # a window's candidate that is no rarer than this, an hour, adds nothing to a chain
_LOOK_BACK = 8  # windows, of which all but one may be missing
_KEY_SLACK = 1.1  # semitones
_TEMPO_SLACK = 0.5  # octaves
_TIME_SLACK, _GAP_SLACK = 0.2, 0.25  # shares of a window's length, and of the time between two windows
_WEAK_EDGE = 0.5  # a chain's first or last window with less of the usual gain has notes that are not played
_PART, _START, _END, _FROM, _TO, _KEY, _GAIN, _MERIT = range(8)


class Chains(NamedTuple):
    links: Candidates  # the windows' candidates, end to end
    gains: NDArray  # [links]
    members: NDArray  # [links]: their rows, chain after chain, each in the query's order
    edges: NDArray  # [chains + 1], in `members`
    outlines: Candidates  # each chain's part, start, end and merit


def chain_windows(windows: list[Candidates], costs: VariantCosts) -> Chains:
    """The best chains that share no candidate. ``windows`` are in the query's order, and not all empty."""
    windows = [window for window in windows if len(window)]
    links, edges = Candidates.joined(windows), np.cumsum([0, *map(len, windows)])
    # A gain is above zero, so that a model with no null model joins its windows too.
    gains = (links.merit + _USUAL_LOG_RATE * links.log_rate.isfinite().double()).clamp(min=1e-3)
    columns = (links.part.double(), links.start, links.end, *links.covers.T, links.key.nan_to_num(), gains, links.merit)
    table = torch.stack(columns, 1).numpy()
    totals, previous = table[:, _GAIN].copy(), np.full(len(links), -1)
    for window in range(1, len(windows)):
        earlier = slice(edges[max(0, window - _LOOK_BACK)], edges[window])
        rows = np.arange(edges[window], edges[window + 1])
        to, of = np.nonzero(table[rows, _PART, None] == table[earlier, _PART])
        to, of = rows[to], of + earlier.start
        to, of = (side[continues] for continues in [_continues(table[of], table[to])] for side in (to, of))
        _extend(totals, previous, of, to, totals[of] + _new_share(table[of], table[to]) * table[to, _GAIN])
    members, cuts, merits = _follow(np.lexsort((-table[:, _MERIT], -totals)), previous, table, costs.other_windows)
    first, last = table[members[cuts[:-1]]], table[members[cuts[1:] - 1]]
    outlines = Candidates.of(query=0, part=first[:, _PART], start=first[:, _START], end=last[:, _END], score=merits)
    return Chains(links, table[:, _GAIN], members, cuts, outlines)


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
def _follow(ends: NDArray, previous: NDArray, table: NDArray, weight: float) -> tuple[NDArray, NDArray, NDArray]:
    """From each of ``ends`` back, as far as no chain has the links yet. Gives members, edges and merits."""
    members, edges = np.empty(len(ends), np.int64), np.zeros(len(ends) + 1, np.int64)
    merits, taken, chains = np.empty(len(ends)), np.zeros(len(ends), np.bool_), 0
    for end in ends:
        first, length, link = edges[chains], 0, end
        while link >= 0 and not taken[link]:
            length, link = length + 1, previous[link]
        link, best = end, first + length - 1
        for at in range(first + length - 1, first - 1, -1):
            members[at], taken[link] = link, True
            best = at if table[link, _MERIT] >= table[members[best], _MERIT] else best
            link = previous[link]
        others = 0.0  # outward from the best window, each adds its gain for the share of its notes that are new
        for at in range(first, first + length):
            row, new = table[members[at]], 0.0
            if at != best:
                new = (
                    table[members[at + 1], _FROM] - row[_FROM] if at < best else row[_TO] - table[members[at - 1], _TO]
                )
            others += min(max(new / (row[_TO] - row[_FROM]), 0.0), 1.0) * row[_GAIN]
        if length:
            merits[chains], edges[chains + 1] = table[members[best], _MERIT] + weight * others, first + length
            chains += 1
    return members, edges[: chains + 1], merits[:chains]


def joined_chains(query: Melody, chains: Chains, chosen: NDArray) -> Candidates:
    """A candidate for each of the ``chosen`` chains. It has the key and the channel of its best window."""
    links, best, figures, notes = chains.links, [], [], []
    starts, ends, tempos, merits, covers, found = (
        column.numpy() for column in (links.start, links.end, links.tempo, links.merit, links.covers, links.notes)
    )
    for chain in chosen.tolist():
        rows = _without_weak_edges(chains.members[chains.edges[chain] : chains.edges[chain + 1]], chains.gains)
        best.append(rows[merits[rows].argmax()])
        start, end, span = starts[rows].min(), ends[rows[-1]], (covers[rows, 0].min(), covers[rows[-1], 1])
        tempo = (span[1] - span[0]) / (end - start) if query.has_tempo and len(rows) > 1 else tempos[best[-1]]
        figures.append((start, end, tempo, *span))
        notes.append(_each_note_once(found[rows]))
    table, merit, columns = links[best], chains.outlines.score[chosen], np.array(figures).reshape(-1, 5)
    is_rated = table.log_rate.isfinite()
    return table.where(
        start=columns[:, 0],
        end=columns[:, 1],
        tempo=columns[:, 2],
        covers=columns[:, 3:],
        notes=padded(notes),
        score=table.score.where(is_rated, merit),
        log_rate=table.log_rate.where(~is_rated, -merit),
    )


def _without_weak_edges(rows: NDArray, gains: NDArray) -> NDArray:
    if len(rows) == 1:
        return rows
    strong = np.flatnonzero(gains[rows] >= _WEAK_EDGE * np.quantile(gains[rows], 0.75))
    return rows[strong[0] : strong[-1] + 1]


def _each_note_once(notes: NDArray) -> NDArray:
    """``[windows, notes, 3]`` to ``[notes, 3]``, without those that an earlier window has passed."""
    passed = np.maximum.accumulate(np.nan_to_num(notes[:, :, END], nan=-math.inf).max(1, initial=-math.inf))
    return notes[(notes[:, :, START] + notes[:, :, END]) / 2 > np.r_[-math.inf, passed[:-1]][:, None]]
