"""The tempo model's prefilter: a coarse scan, so that the dearer passes see little of a large collection."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.peaks import standing_peaks
from melodyhmm.align.prefilter.scanner import scan
from melodyhmm.align.prefilter.templates import FULL_LEVEL, GAIN_SHIFT, MOST_GAIN, SPANS, Templates
from melodyhmm.align.tempo import TempoDistribution, note_weights
from melodyhmm.errors import require_number
from melodyhmm.features import bands
from melodyhmm.features.salience import CHROMA_FRAMES
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel

_CHROMA_SECONDS = bands.FRAME_SECONDS * CHROMA_FRAMES
_CLASSES = bands.BANDS_PER_OCTAVE // bands.BANDS_PER_SEMITONE
_FULL_SCORE, _START_SCORE = 225, 30  # the start leaves room for costs
_COARSER_FROM_SECONDS = (0.14, 0.36)  # of the usual note: its frames are then two, and three, of chroma's
_FEWEST_NOTES, _MOST_NOTES = 5, 64


@dataclass(frozen=True)
class Prefilter:
    """It keeps ``candidates_an_hour`` of each channel, or more if the collection would then have under ``fewest``."""

    candidates_an_hour: float = 30
    fewest: int = 600
    from_hours: float = 4  # a smaller collection is scanned whole
    tempo_step: float = 0.4  # octaves

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require_number(f"model.prefilter.{name}", value, 1e-3, 1e9)

    def kept(self, hours: float, all_hours: float, top: int) -> int:
        """How many candidates it keeps in a stretch of a collection. All the hits may lie in that one."""
        return max(top * 2 // 3, math.ceil(hours * max(self.candidates_an_hour, self.fewest / all_hours)))


class Template(NamedTuple):
    tables: Templates  # of this one alone
    pooled: int  # chroma frames in each of its own
    full_score: float
    typical: float  # its own frames, at the middle tempo


class Promising(NamedTuple):
    """Candidates in chroma frames and bands, the best first.

    ``around`` is the mean score near each, as a share of the full one.
    """

    ends: NDArray
    keys: NDArray  # the lowest band that the melody's lowest note may be in
    around: NDArray


@lru_cache(maxsize=4096)
def build_template(
    melody: Melody, tempos_allowed: TempoDistribution, weight_exponent: float, prefilter: Prefilter
) -> Template | None:
    """``None`` for a melody that leaves too much open: its rhythm, or which notes are played."""
    notes = melody.notes
    classes = [{round(pitch % 12, 2) for pitch in note.pitches} for note in notes]
    is_open = melody.repeats or any(note.optional for note in notes) or max(map(len, classes)) > 1
    if is_open or not melody.has_rhythm or not _FEWEST_NOTES <= len(notes) <= _MOST_NOTES:
        return None
    seconds, weights = np.array([note.seconds for note in notes]) * melody.pace, note_weights(melody, weight_exponent)
    pooled = 1 + int(np.searchsorted(_COARSER_FROM_SECONDS, np.median(seconds)))
    # Each tempo stands for those within half a step of it.
    step, count = prefilter.tempo_step, max(1, round(2 * tempos_allowed.octaves / prefilter.tempo_step))
    tempos = (np.arange(count) - (count - 1) / 2) * step
    # Ends are rounded and not lengths, so that errors do not add up.
    edges = np.round(np.cumsum([0, *seconds])[:, None] * 2**tempos / (pooled * _CHROMA_SECONDS))
    lengths = np.maximum.accumulate(np.diff(edges, axis=0).clip(1), 1)
    scale = min(_FULL_SCORE / sum(weights), (MOST_GAIN * FULL_LEVEL >> GAIN_SHIFT) / max(weights))
    gains = np.outer(weights, 2 ** (tempos_allowed.haste * tempos.clip(max=0))) * scale * 2**GAIN_SHIFT / FULL_LEVEL
    note_score = scale * sum(weights) / len(notes)
    tables = (
        [0, len(notes)],
        _rows(melody, weights),
        lengths,
        SPANS.searchsorted(lengths, "right") - 1,
        gains.clip(max=MOST_GAIN),
        [(_START_SCORE - tempos_allowed.start_cost * note_score * tempos**2).clip(0)],
        [max(1, tempos_allowed.move_cost * note_score * step**2)],
    )
    rounded = Templates(*(np.round(table).astype(np.int32) for table in tables))
    return Template(rounded, pooled, scale * sum(weights), seconds.sum() / (pooled * _CHROMA_SECONDS))


def _rows(melody: Melody, weights: list[float]) -> NDArray:
    """Semitones above the lowest note, in the tuning that suits most of the notes."""
    pitches = np.array([note.pitches[0] if note.pitches else melody.pitches[0] for note in melody.notes])
    steps = pitches - min(melody.pitches)
    tuning = np.angle(np.exp(2j * np.pi * steps) @ weights) / (2 * np.pi)
    return np.round(steps - tuning) % _CLASSES


def promising_ends(
    coarse: Callable[[int], NDArray],
    templates: Sequence[Template],
    most: int,
    surroundings: tuple[float, float],
    device: torch.device,
) -> list[Promising]:
    """Each template's ``most`` best.

    ``coarse(pooled)`` is the running sums of ``coarsened`` chroma; ``surroundings``, seconds and a share.
    """
    kinds = [(template.pooled, template.tables.lengths.shape[1]) for template in templates]
    found: dict[int, Promising] = {}
    for kind in dict.fromkeys(kinds):
        numbers, (pooled, _) = [at for at, other in enumerate(kinds) if other == kind], kind
        scores, shifts = scan(coarse(pooled), _joined([templates[at].tables for at in numbers]), device)
        reach = round(surroundings[0] / (pooled * _CHROMA_SECONDS))
        for row, at in enumerate(numbers):
            radius = max(1, math.ceil(0.15 * templates[at].typical))
            ends, means = standing_peaks(scores[row], radius, reach, surroundings[1], most)
            around = (means - _START_SCORE).clip(0) / templates[at].full_score
            found[at] = Promising(ends * pooled, shifts[row, ends].astype(np.int64) * bands.BANDS_PER_SEMITONE, around)
    return [found[at] for at in range(len(templates))]


def _joined(batch: list[Templates]) -> Templates:
    tables = [np.concatenate(column) for column in list(zip(*batch, strict=True))[1:]]
    return Templates(np.cumsum([0, *(len(tables.rows) for tables in batch)], dtype=np.int32), *tables)


@kernel()
def coarsened(salience: NDArray, pooled: int) -> NDArray:
    """The best of each semitone's two bands, averaged over ``pooled`` frames."""
    frames, width, levels = len(salience) // pooled, bands.BANDS_PER_OCTAVE, salience.ravel()
    # Whole runs are summed, and most sums thrown away, since that compiles to vectors.
    totals = levels[: max(0, frames * pooled - pooled + 1) * width].copy()
    for frame in range(1, pooled):
        later = levels[frame * width :]
        for at in range(len(totals)):
            totals[at] += later[at]
    best, share = np.empty(len(totals) // 2, np.uint8), np.uint16(256 // pooled + 1)
    for at in range(len(best)):
        best[at] = np.uint16(max(totals[2 * at], totals[2 * at + 1]) * share) >> np.uint16(8)
    return best.reshape(-1, _CLASSES)[::pooled].copy()
