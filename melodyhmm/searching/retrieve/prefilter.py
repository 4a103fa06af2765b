"""The tempo model's prefilter: a coarse scan, so that the costlier passes see little of a large collection.

It reads *chroma*, which is how strongly each pitch class is heard in each frame. A melody becomes a *template*: a fixed
series of notes, each with one of twelve pitch classes and with a length at each of a few tempos. A path through the
template *earns* score for the chroma that each note lies on, and its score is scaled to fit in a byte.
``align.prefilter`` has the recursion that scans it.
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
    fewest: int = 1300
    from_hours: float = 4
    tempo_step: float = 0.4

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require_number(f"model.prefilter.{name}", value, 1e-3, 1e9)

    def kept(self, hours: float, all_hours: float, top: int) -> int:
        """Return how many places the prefilter passes on from ``hours`` of a collection that has ``all_hours``.

        The number also grows with ``top``, the number of hits wanted, since all of them may lie in this one stretch.
        """
        an_hour = max(self.candidates_an_hour, self.fewest / all_hours)
        return max(top * 2 // 3, math.ceil(hours * an_hour))


class Template(NamedTuple):
    """One melody as the prefilter scans for it."""

    tables: Templates  # the arrays that the recursion reads, as a batch of one template
    pooled: int  # the frames of chroma in each of its own frames
    full_score: float  # the score that its required notes earn in a perfect match
    typical: float  # its length in its own frames, at the middle tempo


class Promising(NamedTuple):
    """The places to which the prefilter points. Each tensor is ``[templates, places]``, with the best first."""

    ends: Tensor  # frames of chroma; negative where there are no more
    keys: Tensor  # the lowest half-semitone band of chroma in which the melody's lowest note may be
    around: Tensor  # the mean score near the place, as a share of the full one


@lru_cache(maxsize=4096)
def build_template(
    melody: Melody, allowed: TempoDistribution, weight_exponent: float, extra_note_bar: float, prefilter: Prefilter
) -> Template | None:
    """Make a melody's template, or return ``None`` if it has too few notes or too many.

    Args:
        melody: the query. A note with a choice of pitch classes takes its time, but earns nothing.
        allowed: the tempos at which it may be played, and their costs.
        weight_exponent: a note earns in proportion to its length to this power.
        extra_note_bar: the share of that which an optional or repeated note pays for being played.
        prefilter: supplies the step between tempos.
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

    # Scale the weights up as far as a byte allows, both for the whole path's score and for the heaviest note's gain.
    # A gain is the fixed-point factor by which the recursion multiplies a note's mean chroma.
    most_earned = weights @ (1 - extra_note_bar * is_extra)
    most_for_a_note = MOST_GAIN * FULL_LEVEL >> GAIN_SHIFT
    scale = min(_FULL_SCORE / most_earned, most_for_a_note / max(weights))
    # A tempo below 0 is faster than written, and earns less because few frames fit more easily by chance.
    haste_factors = 2 ** (allowed.haste * tempos.clip(max=0))
    gains = np.outer(weights, haste_factors) * scale * 2**GAIN_SHIFT / FULL_LEVEL
    full_score = scale * sum(weights[is_counted])

    # The costs in `allowed` are in average notes for each octave of tempo squared. Convert them to units of score.
    note_score = full_score / counted_notes
    start_cost = allowed.start_cost if melody.has_rhythm else 0.0
    start_scores = (_START_SCORE - start_cost * note_score * tempos**2).clip(0)
    move_cost = max(1, allowed.move_cost * note_score * prefilter.tempo_step**2)
    # A bar is what an optional or repeated note pays for being played. A bar of 0 marks a required note.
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
    """Write out a melody's repeats as one series of steps, with each note at most ``_MOST_TURNS`` times.

    Returns:
        Two ``[steps]`` arrays: the position of each step's note in the melody, and whether the step may be left out.
    """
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
    """Compute each note's length at each of the tempos that the template tries.

    Args:
        frames: ``[notes]``, the written lengths in the template's frames.
        octaves: how far the tempos reach to either side of the written one.
        step: the octaves between neighbouring tempos.

    Returns:
        The ``[notes, tempos]`` lengths in whole frames; and the ``[tempos]`` in octaves, where 1 is twice as slow.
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
    """Offer every note of a melody with no rhythm the same choice of lengths, in place of tempos.

    Returns:
        The ``[notes, choices]`` lengths in frames; and each choice in octaves above the median of the written
        ``frames``.
    """
    lengths = np.tile(_FREE_LENGTHS, (len(frames), 1))
    return lengths, np.log2(_FREE_LENGTHS / np.median(frames))


def _pitch_classes(melody: Melody, weights: NDArray) -> NDArray:
    """Return each note's pitch class above the lowest note's, in the tuning that suits the notes of most weight."""
    pitches = np.array([note.pitches[0] if note.pitches else melody.pitches[0] for note in melody.notes])
    lowest = min(min(note.pitches) for note in melody.notes if note.pitches)
    semitones = pitches - lowest
    # The tuning is the circular mean of the fractions of a semitone.
    tuning = np.angle(np.exp(2j * np.pi * semitones) @ weights) / (2 * np.pi)
    return np.round(semitones - tuning) % _PITCH_CLASSES


def _whole(values: ArrayLike) -> NDArray:
    """Round to the int32 that the recursion takes."""
    return np.round(np.asarray(values)).astype(np.int32)


def promising_ends(
    coarse: Callable[[int], Tensor],
    templates: Sequence[Template],
    most: int,
    surroundings: tuple[float, float],
    compiled: bool = True,
) -> Promising:
    """Scan a stretch of chroma for the templates, and return the places that stand out most from their surroundings.

    Args:
        coarse: given how many frames to pool into one, returns the chroma's running sums as ``[12, frames + 1]``.
        templates: what to scan for. Those of one shape are scanned together.
        most: how many places to give for each template, unless the stretch is too short to have so many.
        surroundings: ``(seconds, share)``. A place is ranked by its score, less that share of the mean score within so
            many seconds of it.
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

    # The first axis has the three fields of `Promising`.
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
    """Return what templates must share to be scanned together: their pooling, count of tempos, and lack of a rhythm."""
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
