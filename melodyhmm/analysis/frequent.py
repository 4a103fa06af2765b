"""Find all the occurrences of the stretches that come more often than a line's repeats have room for.

Each window of a line keeps only its best matches (see ``repeats``), which bounds the memory. So a *frequent* stretch
has only some of its occurrences at first. The few that are about to become patterns are aligned again, for the rest.

A motif's best matches are those whose next notes agree by luck, so it seems best with some of those notes at its ends.
All its occurrences together tell which notes they really share. Those are its *core*, to which it is cut down.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.occurrences import END, PART, START, RepeatIndex, index_repeats, occurrences_of
from melodyhmm.analysis.repeats import Repeats, all_repeats_of
from melodyhmm.analysis.tuning import DISCOVERY, Standards
from melodyhmm.runtime.devices import Placement


@dataclass
class OccurrenceFinder:
    """Gives the occurrences of some stretches, which go by their rows, and remembers those that it has completed.

    Attributes:
        lines: The music.
        index: Its repeats.
        stretches: ``[stretches, 2]``. Each one's first note and the note after its last. ``complete`` changes it.
        shortest: The fewest seconds that a stretch may be cut down to.
        standards: The thresholds for written music, or those for performed music.
        placement: Where a stretch is aligned again.
    """

    lines: Lines
    index: RepeatIndex
    stretches: NDArray
    shortest: float
    standards: Standards
    placement: Placement
    _completed: dict[int, NDArray] = field(default_factory=dict)

    def occurrences(self, stretch: int) -> NDArray:
        """Return the table of a stretch's occurrences that are known so far, as ``occurrences_of`` does."""
        if stretch in self._completed:
            return self._completed[stretch]
        first, last = self.stretches[stretch]
        return occurrences_of(self.index, first, last)

    def may_have_more(self, stretch: int) -> bool:
        """Check whether a stretch is frequent, and has not been completed."""
        return stretch not in self._completed and len(self.occurrences(stretch)) >= DISCOVERY.frequent

    def complete(self, stretch: int) -> None:
        """Cut a frequent stretch down to its core, and find the rest of its occurrences."""
        first, last = self.stretches[stretch]
        repeats, occurrences = self._aligned_again(first, last)
        core_first, core_last = _core(self.lines, repeats, first, last, len(occurrences))
        has_notes = core_last - core_first >= DISCOVERY.fewest_notes
        is_long_enough = has_notes and self.index.ends[core_last - 1] - self.index.starts[core_first] >= self.shortest
        if is_long_enough and (core_first, core_last) != (first, last):
            self.stretches[stretch] = core_first, core_last
            _, occurrences = self._aligned_again(core_first, core_last)
        self._completed[stretch] = occurrences

    def _aligned_again(self, first: int, last: int) -> tuple[Repeats, NDArray]:
        """Find all the repeats of the notes from ``first`` up to ``last``, and the table of all their occurrences."""
        repeats = all_repeats_of(self.lines, self.placement, first, last)
        found = occurrences_of(index_repeats(self.lines, repeats, self.standards), first, last)
        # Those that were known are kept, since the longer repeats that they lie in vouch for them.
        known = occurrences_of(self.index, first, last)
        return repeats, np.concatenate((known, found[~_overlaps_any(found, known)]))


def _core(lines: Lines, repeats: Repeats, first: int, last: int, count: int) -> tuple[int, int]:
    """Find the part of a stretch whose notes most of its ``count`` best repeats have, at the right pitches.

    Returns:
        That part's first note, and the note after its last.
    """
    pitches = lines.line.notes.pitches
    scores = np.add.reduceat(repeats.gains, repeats.edges[:-1])
    agreeing = np.zeros(last - first)  # for each note, the repeats that have it
    for repeat in np.argsort(-scores, kind="stable")[:count]:
        pairs = slice(repeats.edges[repeat], repeats.edges[repeat + 1])
        here = repeats.here[pairs]
        shifts = pitches[repeats.there[pairs]] - pitches[here]
        is_in_key = np.abs(shifts - np.median(shifts)) < DISCOVERY.same_pitch
        agreeing[here[is_in_key] - first] += 1

    # The core is the span with the greatest sum, if a note that too few repeats have counts against it.
    sums = np.r_[0, np.cumsum(agreeing - DISCOVERY.core_share * agreeing.max())]
    end = int((sums - np.minimum.accumulate(sums)).argmax())
    start = int(sums[: end + 1].argmin())
    return first + start, first + end


def _overlaps_any(found: NDArray, known: NDArray) -> NDArray:
    """Mark those in one table of a stretch's occurrences that overlap any in another, as a ``[found]`` mask."""
    shared_ends = np.minimum(found[:, END, None], known[:, END])
    shared_starts = np.maximum(found[:, START, None], known[:, START])
    most_shared_seconds = DISCOVERY.most_shared * (known[0, END] - known[0, START])
    is_same_part = found[:, PART, None] == known[:, PART]
    return (is_same_part & (shared_ends - shared_starts > most_shared_seconds)).any(axis=1)
