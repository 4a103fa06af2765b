"""Read occurrences, note by note, from the best paths of the variable-duration HMM (VDHMM) of a melody's intervals.

A *symbol* is the change of rounded pitch from one frame to the next. A path is a sequence of *segments*, each of which
is one state and the symbols that it spans. A *Z-state* is a note, and an *S-state* is the move to a note. The *end
states* take whatever lies around the melody. With *open ends*, the melody's first and last notes may be parts of longer
ones.
"""

from collections.abc import Iterator, Sequence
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

# An open end is cut to so many times its written length at the played tempo. The rest of it belongs to another note.
_LONGEST_OPEN_END = 1.15
_SPARE = 2  # windows overlap and may find a place twice, so this many times the wanted number of paths are read

# The columns of a table of segments.
_STATE = 0
_FIRST_SYMBOL = 1
_END_SYMBOL = 2

# The columns of an occurrence's notes.
_START = 0
_END = 1
_PITCH = 2


class SymbolWindow(NamedTuple):
    """A stretch of one part, which is decoded as one sequence."""

    part: int  # its position among the parts that are searched
    first: int  # the frame of the part at which the stretch begins
    pitch: NDArray  # [frames] MIDI numbers, with NaN where nothing is heard
    symbols: NDArray  # the steps from each frame to the next


class Spotter:
    """The VDHMM of one melody, with what is needed to turn its paths into occurrences.

    Args:
        melody: the melody, with each rest joined to the note before it.
        graph: its Z- and S-states.
        model: the VDHMM over those states.
        step: the seconds for each symbol.
    """

    def __init__(self, melody: Melody, graph: IntervalGraph, model: NoteVDHMM, step: float) -> None:
        self.melody = melody
        self.model = model
        self.step = step
        # For each state of the graph. An S-state has no written length, and the end states come after all these.
        self.written_seconds = np.array(
            [0.0 if state.intervals else melody.notes[state.note].seconds for state in graph.states]
        )
        self.written_pitches = np.array([state.pitch for state in graph.states])

    @property
    def longest(self) -> int:
        """The sum of all states' longest durations, in symbols. No path that visits each state only once is longer."""
        return int(self.model.durations().amax(2).isfinite().sum())

    def parse(self, paths: Paths, windows: Sequence[SymbolWindow]) -> list[Occurrence]:
        """Read each window's best path as the paper's parser does: each run of Z- and S-states is an occurrence.

        An occurrence's score is what the path's log probability gains over that run.
        """
        segments, path_edges = _segment_table(paths)
        reached = paths.reached.tolist()
        found = []
        for number, window in enumerate(windows):
            path_start = path_edges[number]
            for first, last in self._runs_in_melody(segments, path_start, path_edges[number + 1]):
                score_before = reached[first - 1] if first > path_start else 0
                found.append(self._occurrence(window, segments[first:last], reached[last - 1] - score_before))
        return found

    def _runs_in_melody(self, segments: NDArray, first: int, last: int) -> Iterator[tuple[int, int]]:
        """Yield each pass through the melody in ``segments[first:last]``, as its first row and the row after its last.

        A pass is a run of segments that has no end state.
        """
        is_in_melody = segments[first:last, _STATE] < len(self.written_seconds)
        run_start = first
        for run_is_in_melody, run in groupby(is_in_melody.tolist()):
            run_end = run_start + len(list(run))
            if run_is_in_melody:
                yield run_start, run_end
            run_start = run_end

    def read(self, paths: Paths, windows: Sequence[SymbolWindow], most: int) -> list[Occurrence]:
        """Make an occurrence of each of the best ``paths``, which are single passes through the melody in ``windows``.

        More than ``most`` are returned, best first, so that ``most`` should be left once the caller drops duplicates.
        """
        segments, path_edges = _segment_table(paths)
        scores = paths.scores.cpu().numpy()
        rows = paths.rows.tolist()
        found = []
        for path in np.argsort(-scores, kind="stable")[: _SPARE * most]:
            own_segments = segments[path_edges[path] : path_edges[path + 1]]
            found.append(self._occurrence(windows[rows[path]], own_segments, scores.item(path)))
        return found

    def _occurrence(self, window: SymbolWindow, segments: NDArray, score: float) -> Occurrence:
        """Make an occurrence of the ``segments`` of one pass through the melody, with times in seconds of the part."""
        notes, transposition, frames_per_second = _played_notes(
            segments, window.pitch, self.written_seconds, self.written_pitches, self.model.open_ends
        )
        # The columns before the pitch are the start and the end, so far in frames of the window.
        notes[:, :_PITCH] = (notes[:, :_PITCH] + window.first) * self.step
        tempo = 1 / (frames_per_second * self.step) if self.melody.has_tempo else None
        return Occurrence(window.part, notes.item(0, _START), notes.item(-1, _END), score, transposition, tempo, notes)


def _segment_table(paths: Paths) -> tuple[NDArray, list[int]]:
    """Copy the segments of all paths into one table on the CPU.

    Returns:
        The ``[segments, 3]`` table, with each one's state, first symbol and end symbol; and ``paths + 1`` edges, so
        that path ``p`` has the rows from ``edges[p]`` up to ``edges[p + 1]``.
    """
    table = torch.stack(paths.segments, 1).cpu().numpy()
    path_edges = np.searchsorted(table[:, 0], np.arange(len(paths.scores) + 1))  # column 0 is the path's number
    return table[:, 1:].copy(), path_edges.tolist()


@kernel()
def _played_notes(
    segments: NDArray, heard: NDArray, written_seconds: NDArray, written_pitches: NDArray, open_ends: bool
) -> tuple[NDArray, float, float]:
    """Work out when and at what pitch each note of one pass through the melody was played.

    Args:
        segments: ``[segments, 3]``, the rows of the table of segments that make the pass.
        heard: the window's pitch in each frame.
        written_seconds: each state's written length, which is zero for an S-state.
        written_pitches: each state's written MIDI number.
        open_ends: whether the first and last notes may be parts of longer ones.

    Returns:
        ``[notes, 3]``, with each one's start and end in frames and its MIDI number; the transposition in semitones; and
        the frames that were played for each written second.
    """
    note_segments = segments[written_seconds[segments[:, _STATE]] > 0]
    count = len(note_segments)
    states = note_segments[:, _STATE]
    first_frames = note_segments[:, _FIRST_SYMBOL]
    end_frames = note_segments[:, _END_SYMBOL] + 1  # a symbol lies between two frames

    notes = np.empty((count, 3))
    notes[0, _START] = first_frames[0]
    notes[-1, _END] = end_frames[-1]
    halfway = (end_frames[:-1] + first_frames[1:]) / 2  # two notes share the transition between them
    notes[:-1, _END] = halfway
    notes[1:, _START] = halfway

    # The rounded pitch is held through silence, so take the silence off both ends.
    while notes[-1, _END] > first_frames[-1] + 1 and np.isnan(heard[min(int(notes[-1, _END]), len(heard)) - 1]):
        notes[-1, _END] -= 1
    while notes[0, _START] < end_frames[0] - 1 and np.isnan(heard[int(notes[0, _START])]):
        notes[0, _START] += 1

    # Open ends say nothing of the tempo, and are cut to suit it.
    timed = slice(1, count - 1) if open_ends and count > 2 else slice(0, count)
    frames_per_second = (notes[timed, _END] - notes[timed, _START]).sum() / written_seconds[states[timed]].sum()
    if open_ends:
        longest_first = _LONGEST_OPEN_END * frames_per_second * written_seconds[states[0]]
        longest_last = _LONGEST_OPEN_END * frames_per_second * written_seconds[states[-1]]
        notes[0, _START] = max(notes[0, _START], notes[0, _END] - longest_first)
        notes[-1, _END] = min(notes[-1, _END], notes[-1, _START] + longest_last)

    # A note that was not heard at all gets its written pitch, in the played key.
    for note in range(count):
        notes[note, _PITCH] = np.nanmedian(heard[first_frames[note] : end_frames[note]])
    transposition = np.nanmedian(notes[:, _PITCH] - written_pitches[states])
    if np.isnan(transposition):
        transposition = 0.0
    notes[:, _PITCH] = np.where(np.isnan(notes[:, _PITCH]), written_pitches[states] + transposition, notes[:, _PITCH])
    return notes, transposition, frames_per_second
