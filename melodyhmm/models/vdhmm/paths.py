"""Reading occurrences, note by note, from the interval VDHMM's trellis."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.melody import Melody
from melodyhmm.models.peaks import peaks
from melodyhmm.models.vdhmm.graph import IntervalGraph
from melodyhmm.results.occurrence import Occurrence
from melodyhmm.semimarkov.recursions.summing.lattice import Lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel, SummingTrellis
from melodyhmm.semimarkov.recursions.trellis import backtrack

_LONGEST_OPEN_END = 1.15  # times its written length at the played tempo; the rest of the pitch belongs to another note


class Spotter(NamedTuple):
    melody: Melody
    graph: IntervalGraph
    model: SummingModel
    final: Tensor  # [states, variants]


class Window(NamedTuple):
    """A stretch of ``parts[part]`` from frame ``first``."""

    part: int
    first: int
    pitch: NDArray
    symbols: NDArray


class PathReader:
    def __init__(
        self,
        spotter: Spotter,
        trellis: SummingTrellis,
        lattice: Lattice,
        cuts: Sequence[Window],
        step: float,
        open_ends: bool,
    ) -> None:
        self.spotter, self.cuts, self.step, self.open_ends = spotter, cuts, step, open_ends
        self.alpha, self.psi, self.c = (table.cpu().numpy() for table in trellis[:3])
        self.times, self.lengths, self.final = lattice.times.numpy(), lattice.lengths.tolist(), spotter.final.numpy()
        states = spotter.graph.states
        notes = spotter.melody.notes
        self.written = np.array([0.0 if state.intervals else notes[state.note].seconds for state in states])
        self.pitches = np.array([state.pitch for state in states])

    def parse_best_paths(self) -> list[Occurrence]:
        """The paper's parser: each run of Z- and S-states on the best path. Its score is its own log probability."""
        found, melody_states = [], len(self.spotter.graph.states)
        for row, length in enumerate(self.lengths):
            endings = self.alpha[row, length] + self.final
            state, variant = np.unravel_index(endings.argmax(), endings.shape)
            if endings[state, variant] == -np.inf:
                continue
            alpha, before = self.alpha[row, :, :, variant], 0.0
            path = backtrack(self.psi[row, :, :, variant], self.c[row, :, :, variant], length, int(state))
            for in_melody, run in groupby(path, lambda segment: segment[0] < melody_states):
                segments = np.array(list(run))
                after = alpha.item(segments[-1, 2], segments[-1, 0])
                if in_melody:
                    found.append(self._occurrence(row, segments, after - before))
                before = after
        return found

    def trace_best_endings(self, floor: float, most: int) -> list[Occurrence]:
        """Up to ``most`` occurrences above ``floor`` that do not overlap, best first."""
        exits = list(self.spotter.graph.exits)
        endings = (self.alpha[:, :, exits] + self.final[exits]).reshape(-1, len(exits) * self.final.shape[1])
        scores = _row_maxima(endings)
        places = peaks(scores, 2, floor)
        by_part: dict[int, list[Occurrence]] = {}
        for place in places[np.argsort(-scores[places], kind="stable")].tolist():
            row, end = divmod(place, self.alpha.shape[1])
            rivals = by_part.setdefault(self.cuts[row].part, [])
            time = (self.cuts[row].first + self.times.item(row, end)) * self.step
            if any(rival.start + rival.end < 2 * time <= 2 * rival.end for rival in rivals):
                continue  # not worth tracing: it ends in the second half of a better one
            exit_index, variant = divmod(int(endings[place].argmax()), self.final.shape[1])
            path = backtrack(self.psi[row, :, :, variant], self.c[row, :, :, variant], end, exits[exit_index])
            found = self._occurrence(row, path, scores.item(place))
            if not any(found.overlaps(rival) for rival in rivals):
                rivals.append(found)
                if (most := most - 1) == 0:
                    break
        return [found for rivals in by_part.values() for found in rivals]

    def _occurrence(self, row: int, path: NDArray, score: float) -> Occurrence:
        cut = self.cuts[row]
        notes, transposition, stretch = _align(
            path, self.times[row], cut.pitch, self.written, self.pitches, self.open_ends
        )
        notes[:, :2] = (notes[:, :2] + cut.first) * self.step
        tempo = 1 / (stretch * self.step) if self.spotter.melody.has_tempo else None
        return Occurrence(cut.part, notes.item(0, 0), notes.item(-1, 1), score, transposition, tempo, notes)


@njit(cache=True, nogil=True)
def _row_maxima(table: NDArray) -> NDArray:
    """Numpy's own is slow on short rows."""
    return np.array([row.max() for row in table])


@njit(cache=True, nogil=True)
def _align(
    path: NDArray, times: NDArray, heard: NDArray, written: NDArray, pitches: NDArray, open_ends: bool
) -> tuple[NDArray, float, float]:
    """Rows of first frame, last frame and played pitch; the transposition; and the frames for each written second."""
    z = path[written[path[:, 0]] > 0]
    states, firsts, lasts = z[:, 0], times[z[:, 1]], times[z[:, 2]] + 1
    notes = np.empty((len(z), 3))
    notes[:, 0], notes[-1, 1] = firsts, lasts[-1]
    notes[1:, 0] = notes[:-1, 1] = (lasts[:-1] + firsts[1:]) / 2  # two notes share the transition between them
    while notes[-1, 1] > firsts[-1] + 1 and np.isnan(heard[min(int(notes[-1, 1]), len(heard)) - 1]):
        notes[-1, 1] -= 1
    while notes[0, 0] < lasts[0] - 1 and np.isnan(heard[int(notes[0, 0])]):
        notes[0, 0] += 1
    inner = slice(1, len(z) - 1) if open_ends and len(z) > 2 else slice(0, len(z))
    stretch = (notes[inner, 1] - notes[inner, 0]).sum() / written[states[inner]].sum()
    if open_ends:
        notes[0, 0] = max(notes[0, 0], notes[0, 1] - _LONGEST_OPEN_END * stretch * written[states[0]])
        notes[-1, 1] = min(notes[-1, 1], notes[-1, 0] + _LONGEST_OPEN_END * stretch * written[states[-1]])
    for index in range(len(z)):
        notes[index, 2] = np.nanmedian(heard[firsts[index] : lasts[index]])
    transposition = np.nanmedian(notes[:, 2] - pitches[states])
    transposition = 0.0 if np.isnan(transposition) else transposition
    notes[:, 2] = np.where(np.isnan(notes[:, 2]), pitches[states] + transposition, notes[:, 2])
    return notes, transposition, stretch
