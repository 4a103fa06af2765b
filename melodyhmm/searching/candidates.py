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

# The last axis of `notes`. The last four are only on the way from the tempo aligner to its reranker.
START, END, PITCH, BAND, WRITTEN, WEIGHT, DETUNED = range(7)
_UNKNOWN = {"key": math.nan, "tempo": math.nan, "channel": 0, "log_rate": math.inf, "prior": math.inf, "spare": False}
_TYPES = {"query": torch.int64, "part": torch.int64, "channel": torch.int64, "spare": torch.bool}


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each column is a tensor with a row for each candidate. Times are seconds, and may overhang the part's ends."""

    query: Tensor  # the melody's number in the batch
    part: Tensor  # in a stage, a position in the batch's parts; between stages, a number in the whole collection
    start: Tensor
    end: Tensor
    score: Tensor  # higher is better; comparable within one query and, before alignment, one channel
    key: Tensor  # the transposition in semitones; NaN if unknown
    tempo: Tensor  # played speed over written speed; NaN if unknown
    channel: Tensor  # of the salience, as a position in CHANNELS
    covers: Tensor  # [rows, 2]: the stretch of the melody that was found, in its own seconds; NaN for all of it
    notes: Tensor  # [rows, notes, 3 or more], padded with NaN
    log_rate: Tensor  # of candidates as good in an hour of unrelated music; infinite until calibrated
    prior: Tensor  # the same by the null model alone, which no other file of the collection has corrected
    spare: Tensor  # whether it is here only because `top` is large, so that it must not count towards `chance`

    @classmethod
    def of(cls, *, query: Any, part: Any, start: Any, end: Any, score: Any, **more: Any) -> "Candidates":
        """From arrays, tensors or lists. ``score`` has a value for each row, and any other column may have just one."""
        rows, device = len(score), score.device if isinstance(score, Tensor) else CPU
        given = _UNKNOWN | {"query": query, "part": part, "start": start, "end": end, "score": score} | more
        shapes = {"covers": (rows, 2), "notes": (rows, 0, 3)}
        tables = {
            name: torch.full(shape, math.nan, dtype=torch.float64, device=device) for name, shape in shapes.items()
        }
        return cls(**{name: _column(name, values, rows, device) for name, values in (tables | given).items()})

    @classmethod
    def joined(cls, tables: Sequence["Candidates"]) -> "Candidates":
        """The rows of all ``tables``, which lie on one device, in order."""
        if len(tables := [table for table in tables if len(table)]) <= 1:
            return tables[0] if tables else cls.of(query=0, part=0, start=0, end=0, score=[])
        count, width = (max(table.notes.shape[axis] for table in tables) for axis in (1, 2))
        columns = {name: [vars(table)[name] for table in tables] for name in vars(tables[0])}
        columns["notes"] = [
            notes
            if notes.shape[1:] == (count, width)
            else F.pad(notes, (0, width - notes.shape[2], 0, count - notes.shape[1]), value=math.nan)
            for notes in columns["notes"]
        ]
        return cls(**{name: torch.cat(pieces) for name, pieces in columns.items()})

    def __len__(self) -> int:
        return self.score.shape[0]

    @property
    def device(self) -> torch.device:
        return self.score.device

    def to(self, device: torch.device) -> "Candidates":
        if device == self.device:
            return self
        move = upload if self.device == CPU else Tensor.to
        return Candidates(**{name: move(column, device) for name, column in vars(self).items()})

    def __getitem__(self, rows: Any) -> "Candidates":
        """``rows`` is a slice, a mask, or positions."""
        if not isinstance(rows, slice):
            rows = torch.as_tensor(rows, device=self.device)
            rows = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows.long()
            return Candidates(**{name: column.index_select(0, rows) for name, column in vars(self).items()})
        return Candidates(**{name: column[rows] for name, column in vars(self).items()})

    def __reduce__(self) -> tuple[Any, ...]:
        """Arrays travel to a worker far faster than tensors, and a slice does not take its whole table along."""
        return _from_arrays, ({name: column.numpy() for name, column in vars(self.to(CPU)).items()},)

    def where(self, **columns: Any) -> "Candidates":
        """The same rows, with these columns in place of the old ones."""
        given = {name: _column(name, values, len(self), self.device) for name, values in columns.items()}
        return Candidates(**vars(self) | given)

    def by_query(self) -> Iterator[tuple[int, "Candidates"]]:
        """Each query's number and rows, in their order."""
        is_sorted = bool((self.query.diff() >= 0).all())
        table = self if is_sorted else self[self.query.argsort(stable=True)]
        numbers, counts = table.query.unique_consecutive(return_counts=True)
        for number, count, last in zip(numbers.tolist(), counts.tolist(), counts.cumsum(0).tolist(), strict=True):
            yield number, table[last - count : last]

    @property
    def note_counts(self) -> Tensor:
        return self.notes[:, :, START].isfinite().sum(1)

    def merit(self, log_rates: Tensor) -> Tensor:
        """Minus one of the two columns of rates, or the score where there is no null model."""
        return torch.where(log_rates.isfinite(), -log_rates, self.score)


def _column(name: str, values: Any, rows: int, device: torch.device) -> Tensor:
    dtype = _TYPES.get(name, torch.float64)
    if not np.ndim(values):
        return torch.full((rows,), np.asarray(values).item(), dtype=dtype, device=device)
    return values.to(device, dtype) if isinstance(values, Tensor) else upload(values, device).to(dtype)


def _from_arrays(columns: dict[str, Any]) -> Candidates:
    return Candidates(**{name: torch.from_numpy(np.array(column)) for name, column in columns.items()})


def padded(notes: Sequence[Any]) -> np.ndarray:
    """``[rows, most notes, 3]``, from each row's ``[notes, 3]`` or ``None``."""
    table = np.full((len(notes), max((len(rows) for rows in notes if rows is not None), default=0), 3), math.nan)
    for row, given in zip(table, notes, strict=True):
        if given is not None and len(given):
            row[: len(given)] = given
    return table
