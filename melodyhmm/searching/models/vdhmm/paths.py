"""Reading occurrences, note by note, from the interval VDHMM's paths."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.vdhmm.graph import IntervalGraph
from melodyhmm.align.vdhmm.notes import NoteVDHMM
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.models.occurrence import Occurrence
from melodyhmm.semimarkov.lattices import Paths

_LONGEST_OPEN_END = 1.15  # times its written length at the played tempo; the rest of the pitch belongs to another note
_SPARE = 2  # times the wanted places are read, since windows overlap


class Window(NamedTuple):
    """A stretch of ``parts[part]`` from frame ``first``."""

    part: int
    first: int
    pitch: NDArray
    symbols: NDArray


class Spotter:
    """A melody's model at ``step`` seconds a symbol."""

    def __init__(self, melody: Melody, graph: IntervalGraph, model: NoteVDHMM, step: float) -> None:
        self.melody, self.model, self.step = melody, model, step
        self.written = np.array(
            [0.0 if state.intervals else melody.notes[state.note].seconds for state in graph.states]
        )
        self.pitches = np.array([state.pitch for state in graph.states])

    @property
    def longest(self) -> int:
        """The most symbols in a path that repeats nothing."""
        return int(self.model.durations().amax(2).isfinite().sum())

    def parse(self, paths: Paths, cuts: Sequence[Window]) -> list[Occurrence]:
        """The paper's parser: each run of Z- and S-states on a best path. Its score is its own log probability."""
        (segments, edges), reached, found = _segments_of(paths), paths.reached.tolist(), []
        for cut, first, last in zip(cuts, edges, edges[1:], strict=False):
            for in_melody, run in groupby(range(first, last), lambda at: segments[at, 0] < len(self.written)):
                if in_melody:
                    members = list(run)
                    score = reached[members[-1]] - (reached[members[0] - 1] if members[0] > first else 0)
                    found.append(self._occurrence(cut, segments[members], score))
        return found

    def read(self, paths: Paths, cuts: Sequence[Window], most: int) -> list[Occurrence]:
        """The best paths, each of which is one occurrence."""
        (segments, edges), scores, rows = _segments_of(paths), paths.scores.cpu().numpy(), paths.rows.tolist()
        return [
            self._occurrence(cuts[rows[at]], segments[edges[at] : edges[at + 1]], scores.item(at))
            for at in np.argsort(-scores, kind="stable")[: _SPARE * most]
        ]

    def _occurrence(self, cut: Window, path: NDArray, score: float) -> Occurrence:
        notes, transposition, stretch = _align(path, cut.pitch, self.written, self.pitches, self.model.open_ends)
        notes[:, :2] = (notes[:, :2] + cut.first) * self.step
        tempo = 1 / (stretch * self.step) if self.melody.has_tempo else None
        return Occurrence(cut.part, notes.item(0, 0), notes.item(-1, 1), score, transposition, tempo, notes)


def _segments_of(paths: Paths) -> tuple[NDArray, list[int]]:
    """Rows of state, start and end; and the row at which each path begins."""
    table = torch.stack(paths.segments, 1).cpu().numpy()
    return table[:, 1:].copy(), np.searchsorted(table[:, 0], np.arange(len(paths.scores) + 1)).tolist()


@kernel()
def _align(
    path: NDArray, heard: NDArray, written: NDArray, pitches: NDArray, open_ends: bool
) -> tuple[NDArray, float, float]:
    """Rows of first frame, last frame and played pitch; the transposition; and the frames for each written second."""
    z = path[written[path[:, 0]] > 0]
    states, firsts, lasts = z[:, 0], z[:, 1], z[:, 2] + 1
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
