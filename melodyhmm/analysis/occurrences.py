"""Look up the occurrences of any stretch of notes among a line's repeats, and compute what each one saves.

A *line* is a collection's leading notes end to end (see ``lines``). A *repeat* pairs the notes of one passage in it
with those of a like passage (see ``repeats``). A stretch's *full score* is what an exact copy of it would score.

To say that a stretch comes again is shorter than to write its notes again. An occurrence *saves* its alignment's score,
in nats, less its *address*, which is what it takes to say where the occurrence is. If it lies in a longer repeat, the
rest of that repeat *vouches* for it: some of that score is added to what it saves.

A *riff* is a stretch that is played again and again without a break. That makes a *run*, of which each occurrence is a
*turn*. To say that there is one more turn takes hardly any address.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.repeats import Repeats
from melodyhmm.analysis.tuning import DISCOVERY, Standards
from melodyhmm.runtime.compiling import kernel

# The columns of a table of occurrences. Times are seconds, savings nats, and keys semitones above the stretch.
PART, START, END, SAVED, KEY = range(5)


class RepeatIndex(NamedTuple):
    """A line's repeats, arranged so that kernels can look up those of any stretch, with the numbers that value them."""

    # The repeats.
    edges: NDArray  # this and the next two are those of `Repeats`
    here: NDArray
    there: NDArray
    gain_sums: NDArray  # [pairs + 1], running sums of the pairs' gains
    spanning: NDArray  # the repeats that span each note, note after note
    first_spanning: NDArray  # [notes + 1], where each note's repeats begin in `spanning`
    # The notes.
    reward_sums: NDArray  # [notes + 1], running sums of their rewards
    starts: NDArray
    ends: NDArray
    pitches: NDArray
    parts: NDArray
    # The values. All but the first two are those of `Standards` and `DiscoveryTuning`.
    nats: float  # what a score of 1 is worth, in nats
    address: float  # the nats that it takes to name one note of the line
    least_share: float
    most_missed: float
    most_vouched: float
    missed_note_cost: float
    vouching_share: float
    lookalike_share: float
    most_shared: float
    same_pitch: float
    close_share: float
    address_in_run: float
    run_slack: float


def index_repeats(lines: Lines, repeats: Repeats, standards: Standards) -> RepeatIndex:
    """Prepare a line's repeats for ``occurrences_of`` and ``savings``."""
    spanning, first_spanning = _repeats_by_note(repeats, len(lines))
    notes = lines.line.notes
    return RepeatIndex(
        edges=repeats.edges,
        here=repeats.here,
        there=repeats.there,
        gain_sums=np.r_[0, np.cumsum(repeats.gains)],
        spanning=spanning,
        first_spanning=first_spanning,
        reward_sums=np.r_[0, np.cumsum(lines.rewards)],
        starts=notes.starts,
        ends=notes.ends,
        pitches=notes.pitches,
        parts=lines.line.parts,
        nats=standards.nats * float(lines.surprisals.mean()),
        address=math.log(len(lines)),
        least_share=standards.least_share,
        most_missed=standards.most_missed,
        most_vouched=standards.most_vouched,
        missed_note_cost=DISCOVERY.missed_note_cost,
        vouching_share=DISCOVERY.vouching_share,
        lookalike_share=DISCOVERY.lookalike_share,
        most_shared=DISCOVERY.most_shared,
        same_pitch=DISCOVERY.same_pitch,
        close_share=DISCOVERY.close_share,
        address_in_run=DISCOVERY.address_in_run,
        run_slack=DISCOVERY.run_slack,
    )


def _repeats_by_note(repeats: Repeats, note_count: int) -> tuple[NDArray, NDArray]:
    """Index the repeats by the notes that they span on their ``here`` side.

    Returns:
        The repeats' numbers, note after note, and ``[notes + 1]`` positions at which each note's begin in that list.
    """
    firsts, lasts = repeats.spans(repeats.here)
    lengths = lasts - firsts
    # These two have a row for each note of each repeat.
    repeat_numbers = np.repeat(np.arange(len(lengths)), lengths)
    rows_ahead_of_notes = np.cumsum(lengths) - lasts
    notes = np.arange(len(repeat_numbers)) - rows_ahead_of_notes[repeat_numbers]
    spanning = repeat_numbers[np.argsort(notes, kind="stable")]
    first_spanning = np.r_[0, np.cumsum(np.bincount(notes, minlength=note_count))]
    return spanning, first_spanning


@kernel()
def savings(index: RepeatIndex, stretches: NDArray, counts: NDArray) -> NDArray:
    """Add up what the best occurrences of each of ``[stretches, 2]`` spans of notes save.

    The result is ``[stretches, counts]`` nats, with a column for each number of occurrences in ``counts``.
    """
    saved = np.empty((len(stretches), len(counts)))
    for row in range(len(stretches)):
        occurrences = occurrences_of(index, stretches[row, 0], stretches[row, 1])
        for column, count in enumerate(counts):  # one more row is summed, since the first is the stretch itself
            saved[row, column] = occurrences[: count + 1, SAVED].sum()
    return saved


@kernel()
def occurrences_of(index: RepeatIndex, first: int, last: int) -> NDArray:
    """Find the occurrences of the notes from ``first`` up to ``last``, as ``[occurrences, 5]`` (``PART`` to ``KEY``).

    The first row is the stretch itself, which saves nothing. The others follow, the most alike first. A candidate is
    dropped if it saves far less than the best one, does not pay for its address, or overlaps one that is kept.
    """
    candidates = _candidates(index, first, last)
    least_saved = index.lookalike_share * candidates[:, SAVED].max()
    most_shared_seconds = index.most_shared * (candidates[0, END] - candidates[0, START])
    is_in_run = _are_in_a_run(index, first, last, candidates)
    kept = [0]
    for row in np.argsort(-candidates[:, SAVED], kind="mergesort"):
        if candidates[row, SAVED] < least_saved:
            break
        if row == 0:
            continue
        # Where many occurrences are to be named, each address takes less: log(k / 2) nats less for the k-th.
        address = index.address - math.log(len(kept) / 2)
        if is_in_run[row]:
            address = min(address, index.address_in_run)
        candidates[row, SAVED] -= address
        is_worth_naming = candidates[row, SAVED] > 0
        for other in kept:
            shared_end = min(candidates[row, END], candidates[other, END])
            shared_start = max(candidates[row, START], candidates[other, START])
            is_same_part = candidates[row, PART] == candidates[other, PART]
            if is_same_part and shared_end - shared_start > most_shared_seconds:
                is_worth_naming = False
        if is_worth_naming:
            kept.append(row)
    return candidates[np.array(kept)]


@kernel()
def periods(index: RepeatIndex, stretches: NDArray, least_seconds: NDArray) -> NDArray:
    """Find the seconds after which each stretch comes round again, which is less than it lasts if it is cut from a run.

    Several turns of a riff fit its run at every turn. So their copies overlap, and begin one turn apart.

    Args:
        index: The repeats.
        stretches: ``[stretches, 2]`` spans of notes.
        least_seconds: ``[stretches]``. Two copies that begin closer together than this are passed over.

    Returns:
        ``[stretches]``. The least time between the starts of two close copies in one part, which may be infinite.
    """
    seconds = np.full(len(stretches), np.inf)
    for row in range(len(stretches)):
        first = stretches[row, 0]
        last = stretches[row, 1]
        candidates = _candidates(index, first, last)
        copies = _close_copies(index, first, last, candidates)
        for one in copies:
            for other in copies:
                apart = candidates[other, START] - candidates[one, START]
                if candidates[one, PART] == candidates[other, PART] and apart >= least_seconds[row]:
                    seconds[row] = min(seconds[row], apart)
    return seconds


@kernel()
def _are_in_a_run(index: RepeatIndex, first: int, last: int, candidates: NDArray) -> NDArray:
    """Mark the ``_candidates`` that are turns of a run, as a ``[candidates]`` mask.

    Those are the close copies that have another one turn away, and one two turns away, as all do in a run of four.
    """
    has_next_note = last < len(index.parts) and index.parts[last] == index.parts[first]
    next_turn = index.starts[last] if has_next_note else index.ends[last - 1]
    turn_seconds = max(next_turn - index.starts[first], 1e-3)
    copies = _close_copies(index, first, last, candidates)
    is_in_run = np.zeros(len(candidates), np.bool_)
    for row in copies:
        has_neighbour = False
        has_next_but_one = False
        for other in copies:
            if candidates[row, PART] == candidates[other, PART]:
                turns_apart = abs(candidates[row, START] - candidates[other, START]) / turn_seconds
                has_neighbour |= abs(turns_apart - 1) <= index.run_slack
                has_next_but_one |= abs(turns_apart / 2 - 1) <= index.run_slack
        is_in_run[row] = has_neighbour and has_next_but_one
    return is_in_run


@kernel()
def _close_copies(index: RepeatIndex, first: int, last: int, candidates: NDArray) -> NDArray:
    """List the rows of the ``_candidates`` that have nearly a stretch's full score, and are in its own key.

    The stretch itself is among them. A figure that is played again on other degrees is a sequence, and no riff.
    """
    full_nats = index.nats * (index.reward_sums[last] - index.reward_sums[first + 1])
    is_close = candidates[:, SAVED] > index.close_share * full_nats
    is_close &= np.abs(candidates[:, KEY]) < index.same_pitch
    is_close[0] = True
    return np.flatnonzero(is_close)


@kernel()
def _candidates(index: RepeatIndex, first: int, last: int) -> NDArray:
    """Make a table of occurrences with the stretch itself, and then a row for each repeat that spans its middle.

    Addresses are not yet paid for. A repeat that holds too little of the stretch has a row of zeros.
    """
    starts = index.starts
    ends = index.ends
    here = index.here
    there = index.there
    middle = (first + last) // 2
    repeats = index.spanning[index.first_spanning[middle] : index.first_spanning[middle + 1]]
    full_score = index.reward_sums[last] - index.reward_sums[first + 1]  # a path's first pair earns nothing

    candidates = np.zeros((len(repeats) + 1, 5))
    candidates[0, PART] = index.parts[first]
    candidates[0, START] = starts[first]
    candidates[0, END] = ends[last - 1]
    for row, repeat in enumerate(repeats, 1):
        # `low` and `high` are the first and the last of the repeat's pairs that lie in the stretch.
        first_pair = index.edges[repeat]
        end_pair = index.edges[repeat + 1]
        its_notes = here[first_pair:end_pair]
        low = first_pair + np.searchsorted(its_notes, first)
        high = first_pair + np.searchsorted(its_notes, last) - 1
        if high <= low:
            continue
        score = index.gain_sums[high + 1] - index.gain_sums[low + 1]
        missed_notes = (here[low] - first) + (last - 1 - here[high])
        if score < index.least_share * full_score or missed_notes > 1 + index.most_missed * (last - first):
            continue

        # The rest of the repeat vouches for the occurrence, by at most a fixed share of an address.
        score_outside = index.gain_sums[end_pair] - index.gain_sums[first_pair] - score
        vouched = min(index.vouching_share * index.nats * score_outside, index.most_vouched * index.address)
        candidates[row, SAVED] = index.nats * (score - index.missed_note_cost * missed_notes) + vouched
        candidates[row, PART] = index.parts[there[low]]
        # The notes that it lacks at its ends are taken to last as long as they do in the stretch.
        candidates[row, START] = starts[there[low]] - (starts[here[low]] - starts[first])
        candidates[row, END] = ends[there[high]] + (ends[last - 1] - ends[here[high]])
        candidates[row, KEY] = np.median(index.pitches[there[low : high + 1]] - index.pitches[here[low : high + 1]])
    return candidates
