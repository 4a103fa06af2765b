"""From the places of a query's variants to the query's own: windows that continue one another become one place.

A place's merit is minus the log of its rate by chance. A chain of windows is as rare as its best one, and rarer for
each other one that is found just where it should be. Every variant that is tried helps chance, and so costs merit.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from melodyhmm.melody import Melody
from melodyhmm.query.variants import Variant
from melodyhmm.results.occurrence import Occurrence, distinct
from melodyhmm.searching.ranking import Rated

# With these, long queries match unrelated music about as often as `chance` says.
_USUAL_LOG_RATE = math.log(30)  # a window's place that is no rarer than this, an hour, adds nothing to a chain
_WEIGHT = 0.7  # of what the other windows add, since a tune's phrases are not independent
_PARTIAL_COST = 0.7  # for not being the whole query
_LOOK_BACK = 8  # windows, of which all but one may be missing
_KEY_SLACK = 1.1  # semitones
_TEMPO_SLACK = 0.5  # octaves
_TIME_SLACK, _GAP_SLACK = 0.2, 0.25  # shares of a window's length, and of the time between two windows
_WEAK_EDGE = 0.5  # a chain's first or last window with less of the usual gain has notes that are not played
_FREE_OCTAVES_COST, _LEAP_COST = 0.7, 0.2  # and for each leap that is not to the nearest note of its name
_HEARING_COST = 0.6  # less than 1, since hearings mostly find the same places
_PART, _START, _END, _FROM, _TO, _KEY, _GAIN, _MERIT = range(8)


def join_variants(query: Melody, variants: Sequence[Variant], rated: Sequence[list[Rated]], most: int) -> list[Rated]:
    """The query's ``most`` best places. ``rated`` has each variant's."""
    if len(variants) == 1 and not variants[0].is_window:
        return rated[0]
    places, windows, hearings = [], [], sum(not (own.is_window or own.free_octaves) for own in variants)
    for variant, own in zip(variants, rated, strict=True):
        own = [_charged(entry, _octave_cost(entry.place)) for entry in own] if variant.free_octaves else own
        if variant.is_window:
            windows.append(own)
        else:
            places += [_charged(entry, _HEARING_COST * math.log(max(1, hearings))) for entry in own]
    if windows := [own for own in windows if own]:
        tried = len({variant.melody.notes for variant in variants if variant.is_window})
        places += [_charged(chain, _PARTIAL_COST + math.log(tried)) for chain in _chains(query, windows, most)]
    by_place = {entry.place.rescored(entry.merit): entry for entry in places}
    return [by_place[place]._replace(by_merit=True) for place in distinct(by_place, most)]


def _charged(entry: Rated, cost: float) -> Rated:
    return entry._replace(log_rate=entry.log_rate + cost)


def _octave_cost(place: Occurrence) -> float:
    leaps = np.abs(np.diff(place.notes[:, 2])) if place.notes is not None else np.zeros(0)
    return _FREE_OCTAVES_COST + _LEAP_COST * int(np.count_nonzero(leaps > 6.5))


def _chains(query: Melody, windows: list[list[Rated]], most: int) -> list[Rated]:
    """The best chains that share no place. ``windows`` are in the query's order."""
    entries = [entry for own in windows for entry in own]
    table, edges = np.array([_row(entry) for entry in entries]), np.cumsum([0, *map(len, windows)])
    totals, previous = table[:, _GAIN].copy(), np.full(len(entries), -1)
    for window in range(1, len(windows)):
        earlier = slice(edges[max(0, window - _LOOK_BACK)], edges[window])
        own = np.arange(edges[window], edges[window + 1])
        to, of = np.nonzero(table[own, _PART, None] == table[earlier, _PART])
        to, of = own[to], of + earlier.start
        to, of = (side[continues] for continues in [_continues(table[of], table[to])] for side in (to, of))
        reached = totals[of] + _new_share(table[of], table[to]) * table[to, _GAIN]
        for at in np.argsort(reached, kind="stable").tolist():
            if reached[at] > totals[to[at]]:
                totals[to[at]], previous[to[at]] = reached[at], of[at]
    chains, taken = [], np.zeros(len(entries), bool)
    for last in np.lexsort((-table[:, _MERIT], -totals)).tolist():
        members = []
        while last >= 0 and not taken[last]:
            members.append(last)
            taken[last], last = True, previous[last]
        if members:
            chains.append((_chain_merit(table[members[::-1]]), members[::-1]))
    # Most chains are other windows at the place of a better one, so only those that stand apart are built.
    outlines = {
        Occurrence(int(table[own[0], _PART]), table[own[0], _START], table[own[-1], _END], merit): own
        for merit, own in chains
    }
    return [
        _joined(query, [entries[at] for at in _without_weak_edges(outlines[outline], table)], outline.score)
        for outline in distinct(outlines, most)
    ]


def _row(entry: Rated) -> tuple[float, ...]:
    place, floor = entry.place, -_USUAL_LOG_RATE if math.isfinite(entry.log_rate) else 0.0
    gain = max(entry.merit - floor, 1e-3)  # above zero, so that a model with no null model joins its windows too
    return place.part, place.start, place.end, *entry.span, place.transposition or 0.0, gain, entry.merit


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


def _chain_merit(rows: NDArray) -> float:
    """Outward from the best window, each adds its gain for the share of its notes that are new."""
    if len(rows) == 1:
        return rows.item(0, _MERIT)
    best, lengths = int(rows[:, _MERIT].argmax()), rows[:, _TO] - rows[:, _FROM]
    new = np.r_[np.diff(rows[: best + 1, _FROM]), 0, np.diff(rows[best:, _TO])]
    return float(rows[best, _MERIT] + _WEIGHT * (new / lengths).clip(0, 1) @ rows[:, _GAIN])


def _without_weak_edges(members: list[int], table: NDArray) -> list[int]:
    strong = np.flatnonzero(table[members, _GAIN] >= _WEAK_EDGE * np.quantile(table[members, _GAIN], 0.75))
    return members[strong[0] : strong[-1] + 1]


def _joined(query: Melody, members: list[Rated], merit: float) -> Rated:
    best, notes, until = max(members, key=lambda entry: entry.merit), [], -math.inf
    for own in (entry.place.notes for entry in members if entry.place.notes is not None):
        notes.append(own[own[:, :2].mean(1) > until])
        until = max(until, own[-1, 1])
    start, end = min(entry.place.start for entry in members), members[-1].place.end
    span = min(entry.span[0] for entry in members), members[-1].span[1]
    tempo = (span[1] - span[0]) / (end - start) if query.has_tempo and len(members) > 1 else best.place.tempo
    place = replace(best.place, start=start, end=end, tempo=tempo, notes=np.concatenate(notes) if notes else None)
    if math.isfinite(best.log_rate):
        return best._replace(place=place, span=span, log_rate=-merit)
    return best._replace(place=place.rescored(merit), span=span)
