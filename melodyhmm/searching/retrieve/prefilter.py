"""The tempo model's prefilter: a coarse scan, so that the dearer passes see little of a large collection."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.chain.batches import alike
from melodyhmm.align.peaks.picker import standing_peaks
from melodyhmm.align.prefilter.scanner import scan
from melodyhmm.align.prefilter.templates import FULL_LEVEL, GAIN_SHIFT, MOST_GAIN, SPANS, Templates
from melodyhmm.align.tempo import TempoDistribution, note_weights
from melodyhmm.align.unrolling import unroll
from melodyhmm.errors import require_number
from melodyhmm.features import bands
from melodyhmm.features.salience import CHROMA_FRAMES
from melodyhmm.melody import Melody
from melodyhmm.runtime.transfers import upload

_CHROMA_SECONDS = bands.FRAME_SECONDS * CHROMA_FRAMES
_CLASSES = bands.BANDS_PER_OCTAVE // bands.BANDS_PER_SEMITONE
_FULL_SCORE, _START_SCORE = 225, 30  # the start leaves room for costs
_COARSER_FROM_SECONDS = (0.14, 0.36)  # of the usual note: its frames are then two, and three, of chroma's
_FEWEST_NOTES, _MOST_NOTES = 5, 64
_MOST_TURNS = 3  # of a group that repeats
_FREE_LENGTHS = SPANS[:10]  # frames, for a note of a melody with no rhythm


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
    """A row of candidates for each template, in chroma frames and bands, the best first."""

    ends: Tensor  # negative where there are no more
    keys: Tensor  # the lowest band that the melody's lowest note may be in
    around: Tensor  # the mean score near each, as a share of the full one


@lru_cache(maxsize=4096)
def build_template(
    melody: Melody, allowed: TempoDistribution, weight_exponent: float, extra_note_bar: float, prefilter: Prefilter
) -> Template | None:
    """``None`` for a melody with too few notes, or too many. A note with a choice of pitches earns nothing."""
    graph, turns, steps = unroll(melody), Counter[int](), []
    for note, extra in zip(graph.notes, graph.extra, strict=True):
        turns[note] += 1
        steps += [(note, extra)] * (turns[note] <= _MOST_TURNS)
    played, is_extra = (np.array(column) for column in zip(*steps, strict=True))
    is_plain = np.array([len({round(pitch % 12, 2) for pitch in note.pitches}) <= 1 for note in melody.notes])
    weights = np.array(note_weights(melody, weight_exponent)) * is_plain
    rows, weights, counted = _rows(melody, weights)[played], weights[played], is_plain[played] & ~is_extra
    if np.count_nonzero(counted) < _FEWEST_NOTES or len(steps) > _MOST_NOTES or not weights[counted].any():
        return None
    seconds = np.array([note.seconds for note in melody.notes])[played] * melody.pace
    pooled = 1 + int(np.searchsorted(_COARSER_FROM_SECONDS, np.median(seconds)))
    frames, step = seconds / (pooled * _CHROMA_SECONDS), prefilter.tempo_step
    if melody.has_rhythm:
        # Each tempo stands for those within half a step of it.
        count = max(1, round(2 * allowed.octaves / step))
        tempos = (np.arange(count) - (count - 1) / 2) * step
        # Ends are rounded and not lengths, so that errors do not add up.
        edges = np.round(np.cumsum([0, *frames])[:, None] * 2**tempos)
        lengths = np.maximum.accumulate(np.diff(edges, axis=0).clip(1), 1)
    else:
        lengths, tempos = np.tile(_FREE_LENGTHS, (len(steps), 1)), np.log2(_FREE_LENGTHS / np.median(frames))
    most = weights @ (1 - extra_note_bar * is_extra)
    scale = min(_FULL_SCORE / most, (MOST_GAIN * FULL_LEVEL >> GAIN_SHIFT) / max(weights))
    gains = np.outer(weights, 2 ** (allowed.haste * tempos.clip(max=0))) * scale * 2**GAIN_SHIFT / FULL_LEVEL
    full_score = scale * sum(weights[counted])
    note_score = full_score / np.count_nonzero(counted)
    tables = (
        [0, len(steps)],
        rows,
        lengths,
        SPANS.searchsorted(lengths, "right") - 1,
        gains.clip(max=MOST_GAIN),
        [(_START_SCORE - melody.has_rhythm * allowed.start_cost * note_score * tempos**2).clip(0)],
        [max(1, allowed.move_cost * note_score * step**2)],
        is_extra * (extra_note_bar * scale * weights).clip(1),
    )
    rounded: list[Any] = [np.round(table).astype(np.int32) for table in tables]
    return Template(
        Templates(*rounded)._replace(free=not melody.has_rhythm), pooled, full_score, sum(frames[~is_extra])
    )


def _rows(melody: Melody, weights: NDArray) -> NDArray:
    """Semitones above the lowest note, in the tuning that suits most of the notes."""
    pitches = np.array([note.pitches[0] if note.pitches else melody.pitches[0] for note in melody.notes])
    steps = pitches - min(pitch for note in melody.notes for pitch in note.pitches)
    tuning = np.angle(np.exp(2j * np.pi * steps) @ weights) / (2 * np.pi)
    return np.round(steps - tuning) % _CLASSES


def promising_ends(
    coarse: Callable[[int], Tensor],
    templates: Sequence[Template],
    most: int,
    surroundings: tuple[float, float],
    compiled: bool = True,
) -> Promising:
    """Each template's ``most`` best, or as many as there can be.

    ``coarse(pooled)`` is the ``coarse_sums`` of the chroma; ``surroundings``, seconds and a share.
    """
    radii = [max(1, math.ceil(0.15 * template.typical)) for template in templates]
    groups = list(alike([(each.pooled, each.tables.lengths.shape[1], each.tables.free) for each in templates]))
    sums = {pooled: coarse(pooled) for pooled in {template.pooled for template in templates}}
    cells = [-(-sums[each.pooled].shape[1] // radius) for each, radius in zip(templates, radii, strict=True)]
    device, most = sums[templates[0].pooled].device, min(most, max(cells))
    found = torch.full((3, len(templates), most), -1.0, dtype=torch.float64, device=device)
    for group in groups:
        pooled, width = templates[group[0]].pooled, min(most, max(cells[at] for at in group))
        scores, shifts = scan(sums[pooled], _joined([templates[at].tables for at in group]), compiled)
        reach = round(surroundings[0] / (pooled * _CHROMA_SECONDS))
        ends, means = standing_peaks(scores, [radii[at] for at in group], reach, surroundings[1], width, compiled)
        keys = shifts.gather(1, ends.clamp(min=0)) * bands.BANDS_PER_SEMITONE
        around = (means - _START_SCORE).clamp(min=0) / upload([[templates[at].full_score] for at in group], device)
        found[:, upload(group, device), :width] = torch.stack((ends * pooled, keys, around))
    return Promising(found[0].long(), found[1].long(), found[2])


def _joined(batch: list[Templates]) -> Templates:
    tables: list[Any] = [np.concatenate(column) for column in list(zip(*batch, strict=True))[1:-1]]
    first_node = np.cumsum([0, *(len(tables.rows) for tables in batch)], dtype=np.int32)
    return Templates(first_node, *tables)._replace(free=batch[0].free)
