"""The table that passes from stage to stage: a row for each candidate of a whole batch of queries."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.runtime.devices import CPU
from melodyhmm.runtime.transfers import upload

# The positions along the last axis of `notes`. START and END are seconds, and PITCH is a MIDI number. The other four
# are there only on the way from the tempo aligner to its reranker: BAND is the note's half-semitone band of the
# salience, WRITTEN its written length in seconds, WEIGHT its share of the full score, and DETUNED the semitones by
# which it was played off PITCH.
START, END, PITCH, BAND, WRITTEN, WEIGHT, DETUNED = range(7)
# What a column holds if it is not given.
_DEFAULTS = {"key": math.nan, "tempo": math.nan, "channel": 0, "log_rate": math.inf, "prior": math.inf, "spare": False}
# All other columns are float64.
_TYPES = {"query": torch.int64, "part": torch.int64, "channel": torch.int64, "spare": torch.bool}


@dataclass(frozen=True, eq=False)
class Candidates:
    """Places at which the melodies of a batch may be played. Each column is a tensor with a row for each place.

    A table is never changed: indexing selects rows, and ``where`` replaces columns.

    Attributes:
        query: the melody's number in the batch.
        part: the recording, or the track of a written piece. Inside a stage it is a position in the batch's parts,
            and between stages a number in the whole collection.
        start, end: seconds, which may overhang the part's ends.
        score: higher is better. Scores compare within one query and, before alignment, within one channel.
        key: the transposition in semitones; NaN if unknown.
        tempo: played speed over written speed; NaN if unknown.
        channel: the channel of the salience in which it was found, as a position in ``CHANNELS``.
        covers: ``[rows, 2]``, the stretch of the melody that was found, in its own seconds; NaN for all of it.
        notes: ``[rows, notes, 3 or more]``, with each note's ``START``, ``END`` and ``PITCH``; padded with NaN.
        log_rate: the log of the number of candidates as good in an hour of unrelated music; infinite until calibrated.
        prior: ``log_rate`` as the null model alone predicts it, before the collection's own scores have corrected it.
        spare: whether the row is here only because many hits were asked for. It then has no part in that correction.

    Example:
        >>> table = Candidates.of(query=0, part=[0, 1], start=[2.0, 5.0], end=[4.0, 7.5], score=[0.9, 0.4])
        >>> len(table[table.score > 0.5])
        1
    """

    query: Tensor
    part: Tensor
    start: Tensor
    end: Tensor
    score: Tensor
    key: Tensor
    tempo: Tensor
    channel: Tensor
    covers: Tensor
    notes: Tensor
    log_rate: Tensor
    prior: Tensor
    spare: Tensor

    @classmethod
    def of(cls, *, query: Any, part: Any, start: Any, end: Any, score: Any, **more: Any) -> "Candidates":
        """Make a table from arrays, tensors or lists, on the device of ``score``.

        ``score`` has a value for each row, and any other column may be one value for all. ``more`` takes the other
        columns by their names. Those that are left out are unknown.
        """
        rows = len(score)
        device = score.device if isinstance(score, Tensor) else CPU
        given = {
            **_DEFAULTS,
            "covers": torch.full((rows, 2), math.nan, dtype=torch.float64, device=device),
            "notes": torch.empty((rows, 0, 3), dtype=torch.float64, device=device),
            "query": query,
            "part": part,
            "start": start,
            "end": end,
            "score": score,
            **more,
        }
        return cls(**{name: _as_column(name, values, rows, device) for name, values in given.items()})

    @classmethod
    def joined(cls, tables: Sequence["Candidates"]) -> "Candidates":
        """Put the rows of all ``tables``, which lie on one device, into one table in their order."""
        tables = [table for table in tables if len(table)]
        if not tables:
            return cls.of(query=0, part=0, start=0, end=0, score=[])
        if len(tables) == 1:
            return tables[0]
        columns = {}
        for name in vars(tables[0]):
            pieces = [getattr(table, name) for table in tables]
            columns[name] = torch.cat(_padded_alike(pieces) if name == "notes" else pieces)
        return cls(**columns)

    def __len__(self) -> int:
        return self.score.shape[0]

    @property
    def device(self) -> torch.device:
        """The device on which all the columns lie."""
        return self.score.device

    def to(self, device: torch.device) -> "Candidates":
        """Move the table to ``device``. A move from the CPU does not wait for the device."""
        if device == self.device:
            return self
        move = upload if self.device == CPU else Tensor.to
        return Candidates(**{name: move(column, device) for name, column in vars(self).items()})

    def __getitem__(self, rows: Any) -> "Candidates":
        """Select rows by a slice, a mask, or their positions."""
        if isinstance(rows, slice):
            return Candidates(**{name: column[rows] for name, column in vars(self).items()})
        rows = torch.as_tensor(rows, device=self.device)
        positions = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows.long()
        return Candidates(**{name: column.index_select(0, positions) for name, column in vars(self).items()})

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the columns as arrays.

        Arrays travel to a worker far faster than tensors, and a slice of one does not take the whole column along.
        """
        arrays = {name: column.numpy() for name, column in vars(self.to(CPU)).items()}
        return _from_arrays, (arrays,)

    def where(self, **columns: Any) -> "Candidates":
        """Return a copy of the table with the named columns replaced. Unlike SQL's ``where``, this drops no rows.

        A column may be given as one value for all rows.
        """
        replaced = {name: _as_column(name, values, len(self), self.device) for name, values in columns.items()}
        return Candidates(**(vars(self) | replaced))

    def by_query(self) -> Iterator[tuple[int, "Candidates"]]:
        """Yield the number of each query that has rows, from the lowest, with its rows in their order."""
        is_sorted = bool((self.query.diff() >= 0).all())
        table = self if is_sorted else self[self.query.argsort(stable=True)]
        queries, counts = table.query.unique_consecutive(return_counts=True)
        first = 0
        for query, count in zip(queries.tolist(), counts.tolist(), strict=True):
            yield query, table[first : first + count]
            first += count

    @property
    def note_counts(self) -> Tensor:
        """The number of notes in each row, without the padding."""
        return self.notes[:, :, START].isfinite().sum(1)

    def merit(self, log_rates: Tensor) -> Tensor:
        """Turn the column ``log_rate`` or ``prior`` into a measure for ranking, in which higher is better.

        The merit is minus the log rate. Where that is infinite, because no null model has calibrated the row, the merit
        is the row's score.
        """
        return torch.where(log_rates.isfinite(), -log_rates, self.score)


def _as_column(name: str, values: Any, rows: int, device: torch.device) -> Tensor:
    """Make ``values`` a tensor of the named column's type on ``device``. A single value fills all the ``rows``."""
    dtype = _TYPES.get(name, torch.float64)
    if np.ndim(values) == 0:
        return torch.full((rows,), np.asarray(values).item(), dtype=dtype, device=device)
    if isinstance(values, Tensor):
        return values.to(device, dtype)
    return upload(values, device).to(dtype)


def _padded_alike(note_columns: list[Tensor]) -> list[Tensor]:
    """Pad the last two axes of several ``notes`` columns with NaN, to the size of the largest."""
    most_notes = max(notes.shape[1] for notes in note_columns)
    most_fields = max(notes.shape[2] for notes in note_columns)
    alike = []
    for notes in note_columns:
        missing_notes = most_notes - notes.shape[1]
        missing_fields = most_fields - notes.shape[2]
        if missing_notes or missing_fields:
            notes = F.pad(notes, (0, missing_fields, 0, missing_notes), value=math.nan)
        alike.append(notes)
    return alike


def _from_arrays(columns: dict[str, Any]) -> Candidates:
    """Rebuild a pickled table. The arrays are copied, because they may arrive read-only."""
    return Candidates(**{name: torch.from_numpy(np.array(column)) for name, column in columns.items()})


def padded(notes: Sequence[Any]) -> np.ndarray:
    """Stack each row's ``[notes, 3]`` array, or ``None``, into a ``notes`` column that is padded with NaN."""
    counts = [0 if own is None else len(own) for own in notes]
    column = np.full((len(notes), max(counts, default=0), 3), math.nan)
    for row, count in enumerate(counts):
        if count:
            column[row, :count] = notes[row]
    return column
