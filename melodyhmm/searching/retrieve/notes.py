"""Retrieve candidates by note-by-note alignment, which is cheap enough to run in full, so that they need no aligner.

The notes of MIDI files and scores come as one table (``NoteParts``), with a row for each note. A *part* is one track,
which has a leading voice and may have *inner lines* beside it. A ``NoteLine`` lays many of them end to end, to be
scanned in one call.

In a large collection, an index of *runs* (four notes in a row) says where a melody is worth aligning. A *posting* is
one place at which a run occurs, and a *window* is a stretch of the table to which the postings point. Each *shard*, or
slice of the collection that one task reads, has its own index.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.note_scan import leading_line_of, scan_line, with_room_for_overlaps
from melodyhmm.align.notes import Accuracy, NoteLine, NotePattern, line_of
from melodyhmm.align.runs import Runs, Slack, index_runs, openings_of, promising_rows, readings_of
from melodyhmm.errors import require_number
from melodyhmm.features.note_tables import NoteParts
from melodyhmm.features.parts import Part
from melodyhmm.features.salience import CHANNELS, VOICES
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.ranking import distinct, distinct_rows
from melodyhmm.searching.stages import Batch, Retriever, SearchOptions

# With an index of runs, a query looks at little of a shard, so a shard holds so many times the usual music.
_INDEXED_SHARD_SCALE = 16
# The index points to at least so many windows for each candidate that is wanted.
_WINDOWS_FOR_A_CANDIDATE = 4
# The larger a collection, the more rivals chance puts before a poorly sung tune, which only the reranker can tell from
# them. So beyond this many hours, a sung query's shortlist grows as their square root, up to a limit.
_USUAL_SHORTLIST_HOURS = 30.0
_LARGEST_SHORTLIST_SCALE = 4.0
# A sung query gets this share of the windows. It gains more from the time that its longer shortlist takes.
_SUNG_WINDOW_SHARE = 2 / 3
# An exact search shortlists so many times the usual number of candidates.
_EXACT_SHORTLIST_SCALE = 100
# A table of notes is scanned in lines of about so many rows, which bounds their memory.
_ROWS_IN_A_LINE = 400_000


@dataclass(frozen=True)
class RunIndex:
    """The settings of the index of runs, the first pass over MIDI and scores. Its work grows as a root of their size.

    Args:
        windows: the number of windows that are aligned is this, times the number of notes to the power 0.4. A sung
            query gets two thirds of them.
        postings: the number of postings that a query reads is this, times the square root of the number of notes.
        from_notes: a shard with fewer notes has no index, and all of it is aligned.
        written: how far a written query may stray from the music.
        heard: how far a sung or played query may.
    """

    windows: float = 24.0
    postings: float = 500.0
    from_notes: int = 60_000
    written: Slack = Slack(pitch=0.3, length=0.25, extra_note=0.05)  # noqa: RUF009
    heard: Slack = Slack(pitch=0.55, length=0.4, extra_note=0.1, brevity=1.0, opening=5.0)  # noqa: RUF009

    def __post_init__(self) -> None:
        for name in ("windows", "postings", "from_notes"):
            require_number(f"model.first_pass.{name}", getattr(self, name), 1e-3, 1e12)

    def runs(self, batch: Batch) -> Runs | None:
        """Load or build the index of the batch's notes.

        Returns:
            The index; or ``None`` if all notes are to be aligned, because the search is exact, or the parts are no
            table of notes, or they have too few.
        """
        parts = batch.parts
        if batch.options.exact or not isinstance(parts, NoteParts):
            return None
        _, roles, _, _ = parts.columns  # `roles` has an entry for each note
        note_count = len(roles)
        if note_count < self.from_notes:
            return None
        stored = batch.keeper.runs(note_count, lambda: index_runs(*parts.columns)._asdict())
        return Runs(**{name: _read_only(table) for name, table in stored.items()})

    def rows(self, runs: Runs, melody: Melody, fewest_windows: int, openings: NDArray | None = None) -> NDArray | None:
        """Find the stretches of the table of notes with which the melody is worth aligning.

        ``openings`` are from ``openings_of``. Without them, the melody is as likely to start anywhere.

        Returns:
            ``[stretches, 2]`` first and end rows, or ``None`` if the melody is too short for the index to tell.
        """
        slack = self.heard if melody.heard else self.written
        # The readings are the ways to cut the melody into runs, given that any of its notes may be an extra one.
        readings = readings_of(melody, slack)
        if not readings:
            return None
        indexed_notes = len(runs.changes)
        share = _SUNG_WINDOW_SHARE if melody.heard else 1.0
        windows = max(fewest_windows, round(share * self.windows * indexed_notes**0.4))
        postings = round(self.postings * indexed_notes**0.5)
        return promising_rows(runs, *readings, slack, windows, postings, openings)


def _read_only(table: NDArray) -> NDArray:
    """Return a read-only view, as a stored index does, so that the kernels are compiled for one kind of array."""
    view = table.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class NoteScan(Retriever):
    """The retriever that aligns each melody's notes with those of the parts. Its candidates have their notes.

    Args:
        written: how exact a written query is taken to be.
        heard: how exact a sung or played one is.
        shortlist: how many candidates go on, beyond the hits that were asked for. A sung query gets up to four times
            as many in a large collection.
        steps_heard: the steps in an octave. With fewer than 24, written pitches are rounded to them.
        first_pass: the index that says where to align in a large collection. Without one, all notes are aligned.
    """

    written: Accuracy
    heard: Accuracy
    shortlist: int
    steps_heard: int
    first_pass: RunIndex | None = None

    def shortlist_size(self, options: SearchOptions) -> int:
        return self._shortlist_size(options, is_heard=True)

    def _shortlist_size(self, options: SearchOptions, is_heard: bool) -> int:
        """Count the candidates that go on for one kind of query. A sung one never has fewer than a written one."""
        scale = 1.0
        if options.exact:
            scale = _EXACT_SHORTLIST_SCALE
        elif is_heard and options.hours > _USUAL_SHORTLIST_HOURS:
            scale = min(math.sqrt(options.hours / _USUAL_SHORTLIST_HOURS), _LARGEST_SHORTLIST_SCALE)
        return options.top + round(self.shortlist * scale)

    def shard_scale(self, options: SearchOptions, midi: bool) -> int:
        return _INDEXED_SHARD_SCALE if self.first_pass and midi and not options.exact else 1

    def prepare(self, batch: Batch) -> None:
        if self.first_pass:
            self.first_pass.runs(batch)

    def retrieve(self, batch: Batch) -> Candidates:
        """Align each melody where the index points, or else everywhere, and keep its best distinct candidates."""
        promising = self._promising_rows(batch)
        tables: list[Candidates] = []
        # The melodies for which the index points nowhere, grouped by accuracy and then keyed by query.
        unguided: dict[Accuracy, dict[int, NotePattern]] = {}
        for query, melody in batch.melodies.items():
            accuracy = self.heard if melody.heard else self.written
            pattern = NotePattern(melody, accuracy, self.steps_heard)
            if query in promising:
                line = self._line(batch.parts, accuracy, promising[query])
                tables.append(self._scan(batch, query, pattern, line))
            else:
                unguided.setdefault(accuracy, {})[query] = pattern
        for accuracy, patterns in unguided.items():
            tables += self._scan_everywhere(batch, accuracy, patterns)
        found = _without_shadows(Candidates.joined(tables), batch.parts)
        return distinct(found, self.shortlist_size(batch.options))

    def _promising_rows(self, batch: Batch) -> dict[int, NDArray]:
        """Ask the index for each query's ``[stretches, 2]`` ranges of rows. A query that gets none is left out."""
        runs = self.first_pass.runs(batch) if self.first_pass else None
        if self.first_pass is None or runs is None or not isinstance(batch.parts, NoteParts):
            return {}
        part_edges = batch.parts.columns[0]
        openings = batch.remember("openings", partial(openings_of, runs, part_edges))
        promising = {}
        for query, melody in batch.melodies.items():
            fewest_windows = _WINDOWS_FOR_A_CANDIDATE * self._shortlist_size(batch.options, melody.heard)
            rows = self.first_pass.rows(runs, melody, fewest_windows, openings)
            if rows is not None and len(rows):
                promising[query] = rows
        return promising

    def _scan_everywhere(self, batch: Batch, accuracy: Accuracy, patterns: dict[int, NotePattern]) -> list[Candidates]:
        """Align melodies with all of the batch's notes, and return a table of candidates for each melody and line.

        ``patterns`` has the melodies by their query numbers. Since they have one ``accuracy``, they share the lines,
        which are cached for later searches.
        """
        tables = []
        for span in _spans_of_whole_parts(batch.parts):
            make_line = partial(self._line, batch.parts, accuracy, np.array([span]))
            line = batch.remember((accuracy, self.steps_heard, span), make_line)
            for query, pattern in patterns.items():
                tables.append(self._scan(batch, query, pattern, line))
        return tables

    def _line(self, parts: Sequence[Part], accuracy: Accuracy, rows: NDArray) -> NoteLine:
        """Lay notes end to end for scanning.

        From a table of notes, it takes the ``[stretches, 2]`` ranges of ``rows``. From any other parts, it takes the
        whole leading voices and ignores ``rows``.
        """
        if not isinstance(parts, NoteParts):
            return leading_line_of(parts, accuracy, self.steps_heard)
        part_of_note, stretch_of_note, is_inner, notes = parts.lines_in(rows)
        return line_of(part_of_note, stretch_of_note, notes, accuracy, self.steps_heard, is_inner)

    def _scan(self, batch: Batch, query: int, pattern: NotePattern, line: NoteLine) -> Candidates:
        """Align one melody with a line of notes, and return its best matches as candidates of the number ``query``.

        Matches that are there only because many hits were asked for are marked ``spare``.
        """
        options = batch.options
        is_heard = batch.melodies[query].heard
        most = with_room_for_overlaps(self._shortlist_size(options, is_heard))
        core_size = with_room_for_overlaps(self._shortlist_size(options.core, is_heard))
        found = scan_line(pattern, line, most, options.device)
        return Candidates.of(
            query=query,
            part=found.part,
            start=found.start,
            end=found.end,
            score=found.score,
            key=found.key,
            channel=np.where(found.inner, CHANNELS.index(VOICES), 0),
            tempo=found.tempo,
            covers=found.covers,
            notes=found.notes,
            spare=np.arange(len(found.score)) >= core_size,
        )


def _without_shadows(found: Candidates, parts: Sequence[Part]) -> Candidates:
    """Drop each candidate in an inner line that a better one overlaps, in any part of the same piece.

    An inner line shares notes with the other lines of its piece, so it often holds a poorer copy of their match.
    """
    if not (found.channel.any() and isinstance(parts, NoteParts)):
        return found
    by_piece = found.where(part=parts.pieces[found.part.numpy()])
    is_kept = found.channel == 0
    is_kept[distinct_rows(by_piece, len(found))] = True
    return found[is_kept]


def _spans_of_whole_parts(parts: Sequence[Part]) -> list[tuple[int, int]]:
    """Cut the table of notes into ``(first, end)`` ranges of rows that split no part, so that no line grows too large.

    Parts that are not in a table have no rows, and all go into one line. For them the result is one empty range.
    """
    if not isinstance(parts, NoteParts):
        return [(0, 0)]
    part_edges = parts.columns[0]  # each part's first row, and then the number of rows
    row_count = part_edges[-1]
    even_cuts = np.arange(0, row_count, _ROWS_IN_A_LINE)
    cuts = part_edges[part_edges.searchsorted(even_cuts)]
    return list(pairwise(np.unique(np.append(cuts, row_count)).tolist()))
