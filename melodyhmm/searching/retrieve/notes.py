"""Retrieving by note-by-note alignment. It is cheap enough to run in full, so its candidates need no aligner."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.drift.aligner import align
from melodyhmm.align.drift.cpu import trace
from melodyhmm.align.drift.sequences import QueryNotes, Reference
from melodyhmm.align.notes import SHORTEST_GAP_SECONDS, Accuracy, NoteLine, NotePattern, line_of
from melodyhmm.align.peaks.cpu import peaks
from melodyhmm.align.runs import Runs, Slack, index_runs, promising_rows, readings_of
from melodyhmm.align.windows import windows
from melodyhmm.errors import require_number
from melodyhmm.features.note_tables import NoteParts, joined_notes
from melodyhmm.features.parts import Part
from melodyhmm.features.salience import CHANNELS, VOICES
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.devices import how_many_fit
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.ranking import distinct, distinct_rows
from melodyhmm.searching.stages import Batch, Retriever, SearchOptions

_INDEXED_SHARD_SCALE = 16
_INNER_COST = 1.0  # in perfect notes: tunes seldom lie in inner lines, and those offer chance more places
_ROWS_IN_A_LINE = 400_000
_WINDOWS_FOR_A_CANDIDATE = 4  # at least


@dataclass(frozen=True)
class RunIndex:
    """The first pass over MIDI and scores, whose work grows as a root of their number of notes."""

    windows: float = 24.0  # that are aligned, times that number to the power 0.4
    postings: float = 500.0  # that a query reads, times its square root
    from_notes: int = 60_000  # fewer are all aligned
    written: Slack = Slack(pitch=0.3, length=0.25, extra_note=0.05)  # noqa: RUF009
    heard: Slack = Slack(pitch=0.55, length=0.4, extra_note=0.1, brevity=1.0)  # noqa: RUF009

    def __post_init__(self) -> None:
        for name in ("windows", "postings", "from_notes"):
            require_number(f"model.first_pass.{name}", vars(self)[name], 1e-3, 1e12)

    def runs(self, batch: Batch) -> Runs | None:
        if batch.options.exact or not isinstance(parts := batch.parts, NoteParts):
            return None
        if (notes := len(parts.columns[1])) < self.from_notes:
            return None
        stored = batch.keeper.runs(notes, lambda: index_runs(*parts.columns)._asdict())
        return Runs(**{name: _read_only(table) for name, table in stored.items()})

    def rows(self, runs: Runs, melody: Melody, fewest_windows: int) -> NDArray | None:
        """The stretches of the table of notes that are worth aligning; ``None`` if the melody is too short to tell."""
        slack, size = self.heard if melody.heard else self.written, len(runs.changes)
        if not (readings := readings_of(melody, slack)):
            return None
        windows, postings = max(fewest_windows, round(self.windows * size**0.4)), round(self.postings * size**0.5)
        return promising_rows(runs, *readings, slack, windows, postings)


def _read_only(table: NDArray) -> NDArray:
    """As the index gives it, so that the kernels are compiled for one kind of array."""
    (view := table.view()).flags.writeable = False
    return view


@dataclass(frozen=True)
class NoteScan(Retriever):
    written: Accuracy
    heard: Accuracy
    shortlist: int  # candidates, beyond the hits asked for
    steps_heard: int  # in an octave
    parts_apart: bool = True  # or else a better end just across a part's edge hides one
    first_pass: RunIndex | None = None

    def shortlist_size(self, options: SearchOptions) -> int:
        return options.top + self.shortlist * (100 if options.exact else 1)

    def shard_scale(self, options: SearchOptions, midi: bool) -> int:
        return _INDEXED_SHARD_SCALE if self.first_pass and midi and not options.exact else 1

    def prepare(self, batch: Batch) -> None:
        if self.first_pass:
            self.first_pass.runs(batch)

    def retrieve(self, batch: Batch) -> Candidates:
        runs, options, steps = self.first_pass and self.first_pass.runs(batch), batch.options, self.steps_heard
        tables, everywhere = list[Candidates](), dict[Accuracy, dict[int, NotePattern]]()
        for query, melody in batch.melodies.items():
            accuracy, fewest = self.heard if melody.heard else self.written, self.shortlist_size(options)
            pattern = NotePattern(melody, accuracy, steps)
            rows = (
                self.first_pass.rows(runs, melody, _WINDOWS_FOR_A_CANDIDATE * fewest)
                if self.first_pass and runs
                else None
            )
            if rows is not None and len(rows):
                tables.append(self._scan(query, pattern, self._line(batch, accuracy, rows), options))
            else:
                everywhere.setdefault(accuracy, {})[query] = pattern
        for accuracy, patterns in everywhere.items():
            for span in _spans(batch.parts):
                line = batch.remember((accuracy, steps, span), partial(self._line, batch, accuracy, np.array([span])))
                tables += [self._scan(query, pattern, line, options) for query, pattern in patterns.items()]
        return distinct(_without_shadows(Candidates.joined(tables), batch.parts), self.shortlist_size(options))

    def _line(self, batch: Batch, accuracy: Accuracy, rows: NDArray) -> NoteLine:
        if isinstance(batch.parts, NoteParts):
            numbers, stretches, inner, notes = batch.parts.lines_in(rows)
            return line_of(numbers, stretches, notes, accuracy, self.steps_heard, inner)
        numbers, notes = joined_notes(batch.parts)
        return line_of(numbers, numbers, notes, accuracy, self.steps_heard)

    def _scan(self, query: int, melody: NotePattern, line: NoteLine, options: SearchOptions) -> Candidates:
        size = how_many_fit(options.device, 24 * len(melody.seconds), cpu_bytes=2 << 20)
        keep, core = (self.shortlist_size(wanted) * 3 // 2 + 1 for wanted in (options, options.core))  # some overlap
        overlap = melody.span + 2 * (radius := max(1, len(melody.seconds) // 2))
        kept, paths = np.zeros(0, np.float32), np.zeros((0, melody.most_notes, 2), np.int64)
        for first, last in windows(len(line.parts), max(size, 4 * overlap), overlap):
            reference = Reference(*(np.ascontiguousarray(table[..., first:last]) for table in line.reference))
            scores, chosen = align(melody.pattern, reference, melody.tolerances, options.device)
            best = scores.max(0)
            if (is_inner := line.inner[first:last]).any():
                best -= is_inner * np.float32(_INNER_COST)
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


def _without_shadows(found: Candidates, parts: Sequence[Part]) -> Candidates:
    """An inner line shares notes with the others of its piece, so its candidate must be the best of them there."""
    if not (found.channel.any() and isinstance(parts, NoteParts)):
        return found
    is_kept = found.channel == 0
    is_kept[distinct_rows(found.where(part=parts.pieces[found.part.numpy()]), len(found))] = True
    return found[is_kept]


def _spans(parts: Sequence[Part]) -> list[tuple[int, int]]:
    """Of whole parts' rows, so that no line grows too large. Only a table of notes has rows."""
    if not isinstance(parts, NoteParts):
        return [(0, 0)]
    edges = parts.columns[0]
    return list(
        pairwise(np.unique(edges[[*edges.searchsorted(np.arange(0, edges[-1], _ROWS_IN_A_LINE)), -1]]).tolist())
    )


@kernel()
def _paths(pattern: QueryNotes, chosen: NDArray, nodes: NDArray, ends: NDArray, first: int, longest: int) -> NDArray:
    """``[ends, longest, 2]``: the node and the note of each step on the way to each end, padded with -1."""
    paths = np.full((len(ends), longest, 2), -1)
    for row, end in enumerate(ends):
        for step, (node, element) in enumerate(trace(pattern, chosen, nodes[row], end)):
            paths[row, step, 0], paths[row, step, 1] = node, element + first
    return paths


def _candidates(query: int, melody: NotePattern, line: NoteLine, scores: NDArray, paths: NDArray) -> Candidates:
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
        channel=line.inner[elements[:, 0]] * CHANNELS.index(VOICES),
        tempo=ratios[rows, (counts - 1) // 2] if melody.has_tempo else np.nan,
        covers=np.column_stack((melody.spans[nodes[:, 0], 0], melody.spans[nodes[rows, counts - 1], 1])),
        notes=notes,
    )
