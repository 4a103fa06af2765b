"""Aligning a batch of candidates in torch. This file defines what ``cpu`` does for one at a time."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.chain.batches import Chains, stacked
from melodyhmm.align.chain.scanner import best_paths, bytes_a_frame
from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FRAME_SECONDS, FULL_SALIENCE, WIDE_BANDS
from melodyhmm.features.salience import CHROMA_FRAMES, FULL_NIBBLE
from melodyhmm.runtime.devices import slices
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching.align import plan as limits
from melodyhmm.searching.align.plan import Plan
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START, WEIGHT, WRITTEN
from melodyhmm.searching.tape import Tape

PLAIN, HIGH_BITS, LOW_BITS = range(3)
_BYTES_PER_BAND = 32  # of a frame's temporaries, beside the recursion's


class Rough(NamedTuple):
    """A row for each candidate."""

    plans: Tensor  # positions among the plans
    parts: Tensor
    forms: Tensor  # how its channel lies in a byte
    ends: Tensor  # frames
    shifts: Tensor  # of the scanned chain


def trace(tape: Tape, rough: Rough, plans: Sequence[Plan], retunes: bool, compiled: bool) -> Iterator[Sequence[Tensor]]:
    """Runs of rows: their score, shift, start, end, written seconds and count of notes, and notes at the written pitch.

    The plans' chains must be of one kind. Where the score is not positive, the rest means nothing.
    """
    device, size = rough.ends.device, max(plan.before + plan.after for plan in plans)
    scanned, full = (
        Chains.of([p.scanned.chain for p in plans], device),
        Chains.of([p.full.chain for p in plans], device),
    )
    by_plan = upload([(plan.scanned.longest, len(plan.full.shifts), plan.full.full_score) for plan in plans], device)
    by_node = upload(stacked([np.column_stack(plan.full[1:5]) for plan in plans], np.nan), device)
    each = bytes_a_frame(full, limits.SHIFTS_TRIED, full.rows.shape[1]) + _BYTES_PER_BAND * WIDE_BANDS
    for rows in slices(len(rough.ends), device, size * each):
        own = Rough(*(column[rows] for column in rough))
        (longest, shift_counts, full_scores), chains = by_plan[own.plans].T, full.take(own.plans)
        read, firsts, slacks = partial(_salience, tape, own), own.ends - longest.long(), torch.zeros_like(own.ends)
        tried, outlined = own.shifts[:, None], torch.ones_like(own.ends, dtype=torch.bool)
        if plans[0].after:
            firsts = (own.ends - longest.long() * CHROMA_FRAMES).clamp(min=-limits.OVERHANG_FRAMES)
            salience = read(firsts, own.ends, max(plan.scanned.longest for plan in plans) * CHROMA_FRAMES)
            spans = ((own.ends - firsts) // CHROMA_FRAMES)[:, None].expand(-1, 2)
            outlines = best_paths(_chroma(salience), spans, scanned.take(own.plans), tried, compiled)[2]
            outlined, starts = outlines[:, 0, 0] >= 0, firsts + outlines[:, 0, 1] * CHROMA_FRAMES
            slacks = (limits.SLACK * (own.ends - starts).double()).round().long().clamp(min=limits.LEAST_SLACK_FRAMES)
            firsts, tried = starts - 2 * slacks, _promising_shifts(salience, outlines, chains, own.shifts, shift_counts)
        firsts, highs = firsts.clamp(min=-limits.OVERHANG_FRAMES), tape.lengths[own.parts] + limits.OVERHANG_FRAMES
        lasts = (own.ends + slacks).minimum(highs.maximum(own.ends))
        salience, spans = read(firsts, lasts, size), torch.stack((own.ends - slacks, lasts), 1) - firsts[:, None]
        scores, shifts, paths = best_paths(salience, spans, chains, tried, compiled)
        notes, written, counts = _notes(paths, by_node[own.plans], (chains.rows + shifts[:, None]) % WIDE_BANDS)
        gained = _retune(notes, salience) * full_scores if retunes else 0.0
        notes[..., START : END + 1] = (notes[..., START : END + 1] + firsts[:, None, None]) * FRAME_SECONDS
        times = ((firsts + edge).double() * FRAME_SECONDS for edge in (paths[:, 0, 1], paths[:, :, 2].amax(1)))
        yield (
            torch.stack(((scores.double() + gained) * (outlined & (scores > 0)), shifts, *times, written, counts), 1),
            notes,
        )


def _salience(tape: Tape, rough: Rough, firsts: Tensor, lasts: Tensor, size: int) -> Tensor:
    stored, forms = tape.windows(rough.parts, firsts, lasts, size), rough.forms[:, None, None]
    nibbles = torch.where(forms == HIGH_BITS, stored >> 4, stored & FULL_NIBBLE)
    return torch.where(forms == PLAIN, stored, nibbles << 2 | nibbles >> 2)


def _chroma(salience: Tensor) -> Tensor:
    best = salience.unflatten(2, (-1, BANDS_PER_OCTAVE)).amax(2)
    return best.unflatten(1, (-1, CHROMA_FRAMES)).sum(2, dtype=torch.uint8) // CHROMA_FRAMES


def _totals(salience: Tensor, spans: Tensor, bands: Tensor) -> Tensor:
    """``[candidates, notes, bands]`` sums, over the frames of ``[candidates, notes, 2]`` spans."""
    sums = F.pad(salience.cumsum(1, dtype=torch.int32), (0, 0, 1, 0))
    each, bands = torch.arange(len(sums), device=sums.device)[:, None, None], bands % WIDE_BANDS
    return sums[each, spans[..., 1:], bands] - sums[each, spans[..., :1], bands]


def _promising_shifts(salience: Tensor, outlines: Tensor, chains: Chains, keys: Tensor, counts: Tensor) -> Tensor:
    """Of each key and the bands beside it in every octave, those with the most salience along the outline."""
    shifts, steps = torch.arange(WIDE_BANDS, device=keys.device), outlines.clamp(min=0)
    totals = _totals(salience, steps[..., 1:] * CHROMA_FRAMES, chains.rows.gather(1, steps[..., 0])[..., None] + shifts)
    totals = totals.sum(1) * ((shifts - keys[:, None] + 1) % BANDS_PER_OCTAVE <= 2)
    totals, order = totals.masked_fill(shifts >= counts[:, None], -1).sort(dim=1, descending=True, stable=True)
    return order.where(totals >= limits.WORTH_TRYING * totals[:, :1].double(), order[:, :1])[:, : limits.SHIFTS_TRIED]


def _notes(paths: Tensor, by_node: Tensor, bands: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Without rests, with the pieces of a long note joined, and in frames. Gives written lengths and counts too."""
    nodes, is_step = paths[..., 0].clamp(min=0), paths[..., 0] >= 0
    pitches, steps, seconds, weights = by_node.gather(1, nodes[..., None].expand(-1, -1, 4)).unbind(2)
    sounds = is_step & ~pitches.isnan()
    begins = sounds & (steps != F.pad(steps[:, :-1], (1, 0), value=-1))
    values = by_node.new_zeros(*nodes.shape, DETUNED + 1)
    values[..., START], values[..., END] = paths[..., 1] * begins, paths[..., 2] - paths[..., 1] * ~begins
    values[..., PITCH], values[..., BAND] = pitches * begins, bands.gather(1, nodes) * begins
    values[..., WRITTEN], values[..., WEIGHT] = seconds, weights
    owners = (begins.cumsum(1) - 1).clamp(min=0)[..., None].expand_as(values)
    notes = torch.zeros_like(values).scatter_add_(1, owners, values.where(sounds[..., None], 0))
    return notes, (seconds * is_step).sum(1), begins.sum(1)


def _retune(notes: Tensor, salience: Tensor) -> Tensor:
    """Half tones cannot tell a note from one a quarter tone off, so one that lies there counts as in tune.

    Gives the share of the full score that this adds.
    """
    spans, bands = notes[..., START : END + 1].long(), notes[..., BAND].long()
    near = _totals(salience, spans, bands[..., None] + torch.arange(-2, 3, device=notes.device))
    levels = near.double() / (FULL_SALIENCE * spans.diff().clamp(min=1))
    best, place = levels.max(2)
    moves = ((place - 2).abs() == 1) & (best > limits.CLEAR_NOTE) & (bands >= 2) & (bands < WIDE_BANDS - 2)
    notes[..., BAND], notes[..., DETUNED] = bands + (place - 2) * moves, (place - 2) * moves / BANDS_PER_SEMITONE
    return (notes[..., WEIGHT] * (best - levels[..., 2]) * moves).sum(1)
