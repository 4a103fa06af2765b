"""Find all the occurrences of the stretches that come more often than a line's repeats have room for.

Each window of a line keeps only its best matches (see ``repeats``), which bounds the memory. So a *frequent* stretch
has only some of its occurrences at first. The few that are about to become patterns are aligned again, for the rest.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.occurrences import END, PART, START, RepeatIndex, index_repeats, occurrences_of
from melodyhmm.analysis.repeats import all_repeats_of
from melodyhmm.analysis.tuning import DISCOVERY, Standards
from melodyhmm.runtime.devices import Placement


@dataclass
class OccurrenceFinder:
    """Gives the occurrences of some stretches, which go by their rows, and remembers those that it has completed.

    Attributes:
        lines: The music.
        index: Its repeats.
        stretches: ``[stretches, 2]``. Each one's first note and the note after its last.
        standards: The thresholds for written music, or those for performed music.
        placement: Where a stretch is aligned again.
    """

    lines: Lines
    index: RepeatIndex
    stretches: NDArray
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

    def complete(self, stretch: int) -> list[int]:
        """Find the rest of a stretch's occurrences, and return the rows of the stretches that were completed.

        If it has more, the stretches that make up most of it are completed too. The best matches of a motif are those
        whose next notes agree by luck, so until all are counted, the motif with such notes seems the better pattern.
        """
        first, last = self.stretches[stretch]
        repeats = all_repeats_of(self.lines, self.placement, first, last)
        fuller_index = index_repeats(self.lines, repeats, self.standards)
        if not self._add_occurrences(stretch, fuller_index):
            return [stretch]

        firsts, lasts = self.stretches.T
        is_most_of_it = (firsts >= first) & (lasts <= last) & (2 * (lasts - firsts) >= last - first)
        inner = [row for row in np.flatnonzero(is_most_of_it).tolist() if row not in self._completed]
        for row in inner:
            self._add_occurrences(row, fuller_index)
        return [stretch, *inner]

    def _add_occurrences(self, stretch: int, fuller_index: RepeatIndex) -> int:
        """Complete a stretch with those occurrences in another index that overlap no known one, and count them."""
        known = self.occurrences(stretch)
        first, last = self.stretches[stretch]
        found = occurrences_of(fuller_index, first, last)
        shared_ends = np.minimum(found[:, END, None], known[:, END])
        shared_starts = np.maximum(found[:, START, None], known[:, START])
        most_shared_seconds = DISCOVERY.most_shared * (known[0, END] - known[0, START])
        is_same_part = found[:, PART, None] == known[:, PART]
        is_known = (is_same_part & (shared_ends - shared_starts > most_shared_seconds)).any(axis=1)
        self._completed[stretch] = np.concatenate((known, found[~is_known]))
        return np.count_nonzero(~is_known)
