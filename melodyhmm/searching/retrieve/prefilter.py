"""The tempo model's prefilter: a coarse scan, so that the dearer passes see little of a large collection.

A melody becomes a *template*: a chain without branches, over twelve pitch classes and a few tempos, whose scores fit in
a byte. ``align.prefilter`` has the recursion that scans it.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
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

# A candidate has the best score within this share of the melody's length, both here and in the scan that follows.
PEAK_RADIUS = 0.15

_CHROMA_SECONDS = bands.FRAME_SECONDS * CHROMA_FRAMES
_PITCH_CLASSES = bands.BANDS_PER_OCTAVE // bands.BANDS_PER_SEMITONE
# A path starts with a score that leaves room for costs, and can earn what is then left of a byte.
_START_SCORE = 30
_FULL_SCORE = 225
# Two frames of chroma are pooled if the usual note outlasts the first number of seconds, and three beyond the second.
_COARSER_FROM_SECONDS = (0.14, 0.36)
# A melody with fewer notes that count, or with more notes in all, has no template.
_FEWEST_NOTES = 5
_MOST_NOTES = 64
# A group that repeats is played at most so many times.
_MOST_TURNS = 3
# In a melody with no rhythm, a note may last any of these numbers of frames.
_FREE_LENGTHS = SPANS[:10]


@dataclass(frozen=True)
class Prefilter:
    """The settings of the coarse first pass over a large collection of audio.

    Args:
        candidates_an_hour: how many places of each channel it passes on.
        fewest: it passes on more, if the whole collection would otherwise have fewer than this.
        from_hours: a smaller collection is scanned whole.
        tempo_step: the octaves between the tempos that it tries.
    """

    candidates_an_hour: float = 30
    fewest: int = 600
    from_hours: float = 4
    tempo_step: float = 0.4

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require_number(f"model.prefilter.{name}", value, 1e-3, 1e9)

    def kept(self, hours: float, all_hours: float, top: int) -> int:
        """Give the number of places that it passes on from ``hours`` of a collection that has ``all_hours``.

        The number also grows with ``top``, since all the hits may lie in this one stretch.
        """
        an_hour = max(self.candidates_an_hour, self.fewest / all_hours)
        return max(top * 2 // 3, math.ceil(hours * an_hour))


class Template(NamedTuple):
    """One melody as the prefilter scans for it."""

    tables: Templates  # a batch of this one alone
    pooled: int  # the frames of chroma in each of its own frames
    full_score: float  # what its required notes can earn
    typical: float  # its length in its own frames, at the middle tempo


class Promising(NamedTuple):
    """The places to which the prefilter points. Each tensor is ``[templates, places]``, with the best first."""

    ends: Tensor  # frames of chroma; negative where there are no more
    keys: Tensor  # the lowest band in which the melody's lowest note may be
    around: Tensor  # the mean score near the place, as a share of the full one


@lru_cache(maxsize=4096)
def build_template(
    melody: Melody, allowed: TempoDistribution, weight_exponent: float, extra_note_bar: float, prefilter: Prefilter
) -> Template | None:
    """Make a melody's template, or give ``None`` if it has too few notes or too many.

    Args:
        melody: the query. A note with a choice of pitch classes takes its time, but earns nothing.
        allowed: the tempos at which it may be played, and their costs.
        weight_exponent: a note earns in proportion to its length to this power.
        extra_note_bar: the share of that which an optional or repeated note pays for being played.
        prefilter: gives the step between tempos.
    """
    played, is_extra = _played_notes(melody)
    is_plain = _has_one_pitch_class(melody)
    written_weights = np.array(note_weights(melody, weight_exponent)) * is_plain
    weights = written_weights[played]
    is_counted = is_plain[played] & ~is_extra
    counted_notes = np.count_nonzero(is_counted)
    if counted_notes < _FEWEST_NOTES or len(played) > _MOST_NOTES or not weights[is_counted].any():
        return None

    seconds = np.array([note.seconds for note in melody.notes])[played] * melody.pace
    pooled = 1 + int(np.searchsorted(_COARSER_FROM_SECONDS, np.median(seconds)))
    frames = seconds / (pooled * _CHROMA_SECONDS)
    if melody.has_rhythm:
        lengths, tempos = _lengths_in_rhythm(frames, allowed.octaves, prefilter.tempo_step)
    else:
        lengths, tempos = _free_lengths(frames)

    # The weights are scaled as far as the total and the greatest gain allow.
    most_earned = weights @ (1 - extra_note_bar * is_extra)
    most_for_a_note = MOST_GAIN * FULL_LEVEL >> GAIN_SHIFT
    scale = min(_FULL_SCORE / most_earned, most_for_a_note / max(weights))
    haste_factors = 2 ** (allowed.haste * tempos.clip(max=0))
    gains = np.outer(weights, haste_factors) * scale * 2**GAIN_SHIFT / FULL_LEVEL
    full_score = scale * sum(weights[is_counted])

    note_score = full_score / counted_notes
    start_cost = allowed.start_cost if melody.has_rhythm else 0.0
    start_scores = (_START_SCORE - start_cost * note_score * tempos**2).clip(0)
    move_cost = max(1, allowed.move_cost * note_score * prefilter.tempo_step**2)
    bars = np.where(is_extra, (extra_note_bar * scale * weights).clip(1), 0)
    tables = Templates(
        first_node=_whole([0, len(played)]),
        rows=_whole(_pitch_classes(melody, written_weights)[played]),
        lengths=_whole(lengths),
        spans=_whole(SPANS.searchsorted(lengths, "right") - 1),
        gains=_whole(gains.clip(max=MOST_GAIN)),
        start_scores=_whole([start_scores]),
        move_costs=_whole([move_cost]),
        bars=_whole(bars),
        free=not melody.has_rhythm,
    )
    return Template(tables, pooled, full_score, typical=sum(frames[~is_extra]))


def _played_notes(melody: Melody) -> tuple[NDArray, NDArray]:
    """Unroll a melody's repeats. Give the number of the note at each step, and whether the step may be left out."""
    graph = unroll(melody)
    turns: Counter[int] = Counter()
    played = []
    is_extra = []
    for note, extra in zip(graph.notes, graph.extra, strict=True):
        turns[note] += 1
        if turns[note] <= _MOST_TURNS:
            played.append(note)
            is_extra.append(extra)
    return np.array(played), np.array(is_extra)


def _has_one_pitch_class(melody: Melody) -> NDArray:
    """Mark the rests, and the notes whose choices of pitch differ at most by octaves."""
    is_plain = []
    for note in melody.notes:
        pitch_classes = {round(pitch % 12, 2) for pitch in note.pitches}
        is_plain.append(len(pitch_classes) <= 1)
    return np.array(is_plain)


def _lengths_in_rhythm(frames: NDArray, octaves: float, step: float) -> tuple[NDArray, NDArray]:
    """Stretch notes of so many ``frames`` to tempos that lie ``step`` apart, and cover ``octaves`` to either side.

    Returns:
        The ``[notes, tempos]`` whole frames, and the tempos in octaves of slowness.
    """
    # Each tempo stands for those within half a step of it.
    count = max(1, round(2 * octaves / step))
    tempos = (np.arange(count) - (count - 1) / 2) * step
    # Ends are rounded and not lengths, so that errors do not add up.
    edges = np.round(np.cumsum([0, *frames])[:, None] * 2**tempos)
    lengths = np.diff(edges, axis=0).clip(1)
    # The recursion needs lengths that never shrink as the tempo slows.
    return np.maximum.accumulate(lengths, 1), tempos


def _free_lengths(frames: NDArray) -> tuple[NDArray, NDArray]:
    """Give what ``_lengths_in_rhythm`` does, for a melody with no rhythm: every note has the same choice of lengths."""
    lengths = np.tile(_FREE_LENGTHS, (len(frames), 1))
    return lengths, np.log2(_FREE_LENGTHS / np.median(frames))


def _pitch_classes(melody: Melody, weights: NDArray) -> NDArray:
    """Give each note's pitch class above the lowest note's, in the tuning that suits the notes of most weight."""
    pitches = np.array([note.pitches[0] if note.pitches else melody.pitches[0] for note in melody.notes])
    lowest = min(min(note.pitches) for note in melody.notes if note.pitches)
    semitones = pitches - lowest
    # The tuning is the circular mean of the fractions of a semitone.
    tuning = np.angle(np.exp(2j * np.pi * semitones) @ weights) / (2 * np.pi)
    return np.round(semitones - tuning) % _PITCH_CLASSES


def _whole(values: ArrayLike) -> NDArray:
    return np.round(np.asarray(values)).astype(np.int32)


def promising_ends(
    coarse: Callable[[int], Tensor],
    templates: Sequence[Template],
    most: int,
    surroundings: tuple[float, float],
    compiled: bool = True,
) -> Promising:
    """Scan a stretch of chroma for the templates, and give the places that stand out most from their surroundings.

    Args:
        coarse: gives the ``coarse_sums`` of the chroma, for a number of frames that are pooled.
        templates: what to scan for. Those of one shape are scanned together.
        most: how many places to give for each template, unless the stretch is too short to have so many.
        surroundings: a number of seconds, and the share of the mean score within them that a place loses.
        compiled: whether kernels may do the work, in place of the torch definitions.
    """
    reach_seconds, lost_share = surroundings
    sums = {pooled: coarse(pooled) for pooled in {template.pooled for template in templates}}
    device = sums[templates[0].pooled].device
    radii = [max(1, math.ceil(PEAK_RADIUS * template.typical)) for template in templates]
    # There is at most one peak in each cell of `radius` frames.
    cells = [
        math.ceil(sums[template.pooled].shape[1] / radius) for template, radius in zip(templates, radii, strict=True)
    ]
    most = min(most, max(cells))

    found = torch.full((3, len(templates), most), -1.0, dtype=torch.float64, device=device)
    for group in alike([_shape_of(template) for template in templates]):
        members = [templates[number] for number in group]
        pooled = members[0].pooled
        scores, shifts = scan(sums[pooled], _joined([template.tables for template in members]), compiled)

        reach = round(reach_seconds / (pooled * _CHROMA_SECONDS))
        peak_count = min(most, max(cells[number] for number in group))
        own_radii = [radii[number] for number in group]
        ends, means = standing_peaks(scores, own_radii, reach, lost_share, peak_count, compiled)

        keys = shifts.gather(1, ends.clamp(min=0)) * bands.BANDS_PER_SEMITONE
        full_scores = upload([[template.full_score] for template in members], device)
        around = (means - _START_SCORE).clamp(min=0) / full_scores
        found[:, upload(group, device), :peak_count] = torch.stack((ends * pooled, keys, around))
    return Promising(ends=found[0].long(), keys=found[1].long(), around=found[2])


def _shape_of(template: Template) -> tuple[int, int, bool]:
    """Give what templates must share to be scanned together: their frames, their number of tempos, and their kind."""
    return template.pooled, template.tables.lengths.shape[1], template.tables.free


def _joined(batch: list[Templates]) -> Templates:
    """Put the tables of single templates of one shape end to end."""
    node_counts = [len(tables.rows) for tables in batch]
    return Templates(
        first_node=np.cumsum([0, *node_counts], dtype=np.int32),
        rows=np.concatenate([tables.rows for tables in batch]),
        lengths=np.concatenate([tables.lengths for tables in batch]),
        spans=np.concatenate([tables.spans for tables in batch]),
        gains=np.concatenate([tables.gains for tables in batch]),
        start_scores=np.concatenate([tables.start_scores for tables in batch]),
        move_costs=np.concatenate([tables.move_costs for tables in batch]),
        bars=np.concatenate([tables.bars for tables in batch]),
        free=batch[0].free,
    )
