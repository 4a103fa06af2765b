"""Retrieving by note-by-note alignment. It is cheap enough to run in full, so its candidates need no aligner."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.drift.aligner import align
from melodyhmm.align.drift.cpu import trace
from melodyhmm.align.drift.sequences import Pattern, Reference
from melodyhmm.align.notes import SHORTEST_GAP_SECONDS, Accuracy, Line, NotePattern, line_of
from melodyhmm.align.peaks.cpu import peaks
from melodyhmm.align.windows import windows
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.devices import how_many_fit
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.ranking import distinct
from melodyhmm.searching.stages import Batch, Retriever, SearchOptions


@dataclass(frozen=True)
class NoteScan(Retriever):
    written: Accuracy
    heard: Accuracy
    shortlist: int  # candidates, beyond the hits asked for
    steps_heard: int  # in an octave
    parts_apart: bool = True  # or else a better end just across a part's edge hides one

    def shortlist_size(self, options: SearchOptions) -> int:
        return options.top + self.shortlist * (100 if options.exact else 1)

    def retrieve(self, batch: Batch) -> Candidates:
        accuracies = {query: self.heard if melody.heard else self.written for query, melody in batch.melodies.items()}
        steps = self.steps_heard
        lines = {
            accuracy: batch.remember((accuracy, steps), partial(line_of, batch.parts, accuracy, steps))
            for accuracy in set(accuracies.values())
        }
        tables = [
            self._scan(query, NotePattern(batch.melodies[query], accuracy, steps), lines[accuracy], batch.options)
            for query, accuracy in accuracies.items()
        ]
        return distinct(Candidates.joined(tables), self.shortlist_size(batch.options))

    def _scan(self, query: int, melody: NotePattern, line: Line, options: SearchOptions) -> Candidates:
        size = how_many_fit(options.device, 24 * len(melody.seconds), cpu_bytes=2 << 20)
        keep, core = (self.shortlist_size(wanted) * 3 // 2 + 1 for wanted in (options, options.core))  # some overlap
        overlap = melody.span + 2 * (radius := max(1, len(melody.seconds) // 2))
        kept, paths = np.zeros(0, np.float32), np.zeros((0, melody.most_notes, 2), np.int64)
        for first, last in windows(len(line.parts), max(size, 4 * overlap), overlap):
            reference = Reference(*(np.ascontiguousarray(table[..., first:last]) for table in line.reference))
            scores, chosen = align(melody.pattern, reference, melody.tolerances, options.device)
            best = scores.max(0)
            inner = line.edges[slice(*line.edges.searchsorted((first, last)))] if self.parts_apart else line.edges[:0]
            edges = np.r_[first, inner, last] - first
            ends = peaks(best, radius, kept.item(-1) if len(kept) == keep else 0.0, edges)
            # Each end belongs to the one window that holds its whole path and its whole neighbourhood.
            ends = ends[(ends >= overlap - radius) | (first == 0)]
            ends = ends[(ends < last - first - radius) | (last == len(line.parts))]
            if len(ends := ends[np.argsort(-best[ends], kind="stable")[:keep]]):
                traced = _paths(melody.pattern, chosen, scores[:, ends].argmax(0), ends, first, melody.most_notes)
                order = np.argsort(-(kept := np.r_[kept, best[ends]]), kind="stable")[:keep]
                kept, paths = kept[order], np.concatenate((paths, traced))[order]
        return _candidates(query, melody, line, kept.astype(float), paths).where(spare=np.arange(len(kept)) >= core)


@kernel()
def _paths(pattern: Pattern, chosen: NDArray, nodes: NDArray, ends: NDArray, first: int, longest: int) -> NDArray:
    """``[ends, longest, 2]``: the node and the note of each step on the way to each end, padded with -1."""
    paths = np.full((len(ends), longest, 2), -1)
    for row, end in enumerate(ends):
        for step, (node, element) in enumerate(trace(pattern, chosen, nodes[row], end)):
            paths[row, step, 0], paths[row, step, 1] = node, element + first
    return paths


def _candidates(query: int, melody: NotePattern, line: Line, scores: NDArray, paths: NDArray) -> Candidates:
    nodes, elements, rows = paths[..., 0], paths[..., 1], np.arange(len(paths))
    notes = np.where((nodes >= 0)[..., None], np.stack([column[elements] for column in line.notes], 2), np.nan)
    counts = np.count_nonzero(nodes >= 0, 1)
    # NaN sorts last, so these are medians.
    keys = np.sort(notes[..., 2] - melody.pattern.values[nodes])[rows, counts // 2]
    ratios = np.sort(melody.seconds[nodes[:, :-1]] / np.diff(notes[..., 0]).clip(min=SHORTEST_GAP_SECONDS))
    return Candidates.of(
        query=query,
        part=line.parts[elements[:, 0]],
        start=notes[:, 0, 0],
        end=notes[rows, counts - 1, 1],
        score=scores / melody.full_score,
        key=keys,
        tempo=ratios[rows, (counts - 1) // 2] if melody.has_tempo else np.nan,
        covers=np.column_stack((melody.spans[nodes[:, 0], 0], melody.spans[nodes[rows, counts - 1], 1])),
        notes=notes,
    )
