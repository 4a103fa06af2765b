"""Align a batch of candidates in torch. A GPU runs this, and it defines what ``cpu.py`` does for one at a time.

- A *chain* is a melody as a graph of *nodes*, each of which is a note, a rest or a piece of a long one. A *path*
  through it gives each of its nodes a first and a last frame.
- The *full* chain is matched with *salience*, which says how strongly each half-semitone *band* is heard in each frame.
  A *shift* is a transposition in bands.
- The *scanned* chain is the one with which the retriever found each candidate's *rough* end and shift. It mostly runs
  on *chroma*, which is salience folded into one octave. Its path there, the *outline*, shows where and in which octaves
  the full chain is worth running.
- A *plan* holds one melody's two chains, and the *tape* holds the salience of all the recordings on the device.
"""

from collections.abc import Iterator, Sequence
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
from melodyhmm.searching.align.plan import (
    CLEAR_NOTE,
    HIGH_BITS,
    LEAST_SLACK_FRAMES,
    OVERHANG_FRAMES,
    SHIFTS_TRIED,
    SLACK,
    WHOLE_BYTE,
    WORTH_TRYING,
    BestPaths,
    MelodyPlan,
    RoughPlaces,
)
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START, WEIGHT, WRITTEN
from melodyhmm.searching.tape import Tape

_BYTES_PER_BAND = 32  # temporary memory for each band of each frame, beside what the recursion needs


class _StackedPlans(NamedTuple):
    """Some plans as tensors on a device, with a row for each."""

    scanned: Chains
    full: Chains
    facts: Tensor  # [plans, 3]: the frames that the scanned chain can span; the full one's count of shifts and score
    nodes: Tensor  # [plans, nodes, 4]: the full chain's pitches, steps, seconds and weights, padded with NaN
    has_outlines: bool
    most_scanned_frames: int  # the longest span of any scanned chain, in its own frames
    window_frames: int  # the most frames that any plan reads around a candidate's end

    @classmethod
    def of(cls, plans: Sequence[MelodyPlan], device: torch.device) -> "_StackedPlans":
        fulls = [plan.full for plan in plans]
        facts = [(plan.scanned.longest, len(plan.full.shifts), plan.full.full_score) for plan in plans]
        nodes = [np.column_stack((full.pitches, full.steps, full.seconds, full.weights)) for full in fulls]
        return cls(
            scanned=Chains.of([plan.scanned.chain for plan in plans], device),
            full=Chains.of([full.chain for full in fulls], device),
            facts=upload(facts, device),
            nodes=upload(stacked(nodes, np.nan), device),
            has_outlines=plans[0].has_outline,
            most_scanned_frames=max(plan.scanned.longest for plan in plans),
            window_frames=max(plan.frames_before + plan.frames_after for plan in plans),
        )


class _SearchArea(NamedTuple):
    """Where the full chain is run for each candidate."""

    firsts: Tensor  # the frames at which a path may start at the earliest
    slacks: Tensor  # the frames by which its end may differ from the rough one
    shifts: Tensor  # [candidates, shifts]: the transpositions to try, in bands
    is_possible: Tensor  # false where not even an outline was found


def trace(
    tape: Tape, rough: RoughPlaces, plans: Sequence[MelodyPlan], retunes: bool, compiled: bool
) -> Iterator[BestPaths]:
    """Find each candidate's best path, for as many at a time as the device has room for.

    Args:
        tape: the salience of the batch's parts.
        rough: where the retriever found the candidates.
        plans: a plan for each of the candidates' melodies. Their chains must all have the same ``kind_of``.
        retunes: whether a note that is clearly played a quarter tone off counts as in tune.
        compiled: whether the chain's recursion may use its kernel.

    Yields:
        The paths of one slice of the candidates after another, in the order of ``rough``.
    """
    device = rough.ends.device
    on_device = _StackedPlans.of(plans, device)
    node_count = on_device.full.rows.shape[1]
    frame_bytes = bytes_a_frame(on_device.full, SHIFTS_TRIED, node_count) + _BYTES_PER_BAND * WIDE_BANDS
    for rows in slices(len(rough.ends), device, on_device.window_frames * frame_bytes):
        yield _trace_at_once(tape, rough.take(rows), on_device, retunes, compiled)


def _trace_at_once(tape: Tape, rough: RoughPlaces, plans: _StackedPlans, retunes: bool, compiled: bool) -> BestPaths:
    """Run the full chain in each candidate's search area, and turn its best path into notes.

    This does the work of ``trace`` for candidates that fit on the device together, and takes the same arguments.
    """
    longest, shift_counts, full_scores = plans.facts[rough.plans].T
    chains = plans.full.take(rough.plans)
    if plans.has_outlines:
        area = _area_around_outline(tape, rough, plans, longest.long(), shift_counts, compiled)
    else:  # the scan has already found the end and the transposition
        area = _SearchArea(
            firsts=rough.ends - longest.long(),
            slacks=torch.zeros_like(rough.ends),
            shifts=rough.shifts[:, None],
            is_possible=torch.ones_like(rough.ends, dtype=torch.bool),
        )

    firsts = area.firsts.clamp(min=-OVERHANG_FRAMES)
    limits = (tape.lengths[rough.parts] + OVERHANG_FRAMES).maximum(rough.ends)
    lasts = (rough.ends + area.slacks).minimum(limits)
    salience = _read_salience(tape, rough, firsts, lasts, plans.window_frames)
    end_ranges = torch.stack((rough.ends - area.slacks, lasts), 1) - firsts[:, None]
    scores, shifts, paths = best_paths(salience, end_ranges, chains, area.shifts, compiled)

    bands = (chains.rows + shifts[:, None]) % WIDE_BANDS
    notes, written_seconds, note_counts = _notes_of_paths(paths, plans.nodes[rough.plans], bands)
    gained = _retune(notes, salience) * full_scores if retunes else 0.0
    scores = (scores.double() + gained) * (area.is_possible & (scores > 0))

    notes[..., START : END + 1] = (notes[..., START : END + 1] + firsts[:, None, None]) * FRAME_SECONDS
    # A step of a path is (node, first frame, last frame), and the padding is negative.
    starts = (firsts + paths[:, 0, 1]).double() * FRAME_SECONDS
    ends = (firsts + paths[:, :, 2].amax(1)).double() * FRAME_SECONDS
    return BestPaths(torch.stack((scores, shifts, starts, ends, written_seconds, note_counts), 1), notes)


def _area_around_outline(
    tape: Tape,
    rough: RoughPlaces,
    plans: _StackedPlans,
    longest: Tensor,
    shift_counts: Tensor,
    compiled: bool,
) -> _SearchArea:
    """Trace the scanned chain over chroma up to each rough end, and choose the search area from that path.

    Args:
        tape: the salience of the batch's parts.
        rough: where the retriever found the candidates.
        plans: the plans of the candidates' melodies.
        longest: ``[candidates]``, the frames of chroma that each one's scanned chain can span.
        shift_counts: ``[candidates]``, the number of transpositions that each one's full chain has room for.
        compiled: whether the chain's recursion may use its kernel.
    """
    firsts = (rough.ends - longest * CHROMA_FRAMES).clamp(min=-OVERHANG_FRAMES)
    salience = _read_salience(tape, rough, firsts, rough.ends, plans.most_scanned_frames * CHROMA_FRAMES)
    chroma_ends = (rough.ends - firsts) // CHROMA_FRAMES
    end_ranges = chroma_ends[:, None].expand(-1, 2)
    chains = plans.scanned.take(rough.plans)
    _, _, outlines = best_paths(_to_chroma(salience), end_ranges, chains, rough.shifts[:, None], compiled)

    # A step of an outline is (node, first frame, last frame) in frames of chroma. With no path, all are negative.
    starts = firsts + outlines[:, 0, 1] * CHROMA_FRAMES
    slacks = (SLACK * (rough.ends - starts).double()).round().long().clamp(min=LEAST_SLACK_FRAMES)
    shifts = _promising_shifts(salience, outlines, chains, rough.shifts, shift_counts)
    return _SearchArea(starts - 2 * slacks, slacks, shifts, is_possible=outlines[:, 0, 0] >= 0)


def _read_salience(tape: Tape, rough: RoughPlaces, firsts: Tensor, lasts: Tensor, size: int) -> Tensor:
    """Read each candidate's channel of the salience, from the frame ``firsts`` up to ``lasts`` of its part.

    The result is ``[candidates, size, WIDE_BANDS]``, padded with silence. A channel that is stored in four bits is
    widened to the usual six.
    """
    stored = tape.windows(rough.parts, firsts, lasts, size)
    packings = rough.packings[:, None, None]
    nibbles = torch.where(packings == HIGH_BITS, stored >> 4, stored & FULL_NIBBLE)
    return torch.where(packings == WHOLE_BYTE, stored, nibbles << 2 | nibbles >> 2)  # 15 becomes FULL_SALIENCE


def _to_chroma(salience: Tensor) -> Tensor:
    """Take the best octave of each pitch class, and average it over every ``CHROMA_FRAMES`` frames."""
    best_octave = salience.unflatten(2, (-1, BANDS_PER_OCTAVE)).amax(2)
    return best_octave.unflatten(1, (-1, CHROMA_FRAMES)).sum(2, dtype=torch.uint8) // CHROMA_FRAMES


def _sum_salience(salience: Tensor, spans: Tensor, bands: Tensor) -> Tensor:
    """Sum the salience of some bands over each note's frames.

    Args:
        salience: ``[candidates, frames, WIDE_BANDS]``.
        spans: ``[candidates, notes, 2]``, each note's first frame and the one after its last.
        bands: ``[candidates, notes, count]``, the bands to sum for each note. They wrap round at ``WIDE_BANDS``.

    Returns:
        ``[candidates, notes, count]``.
    """
    running = F.pad(salience.cumsum(1, dtype=torch.int32), (0, 0, 1, 0))
    candidates = torch.arange(len(running), device=running.device)[:, None, None]
    bands = bands % WIDE_BANDS
    return running[candidates, spans[..., 1:], bands] - running[candidates, spans[..., :1], bands]


def _promising_shifts(
    salience: Tensor, outlines: Tensor, chains: Chains, chroma_shifts: Tensor, shift_counts: Tensor
) -> Tensor:
    """Choose the ``SHIFTS_TRIED`` transpositions of each full chain that have the most salience along its outline.

    The choice is among the scan's own shift and the bands beside it, in every octave.

    Args:
        salience: ``[candidates, frames, WIDE_BANDS]``.
        outlines: ``[candidates, steps, 3]``, each step's node, first frame and last frame, in frames of chroma.
        chains: each candidate's scanned chain, whose nodes the outline goes through.
        chroma_shifts: ``[candidates]``, the shift within an octave that the scan found.
        shift_counts: ``[candidates]``, the number of transpositions that each full chain has room for.

    Returns:
        ``[candidates, SHIFTS_TRIED]`` shifts, the best first. The best is repeated in place of any that is not worth
        trying.
    """
    shifts = torch.arange(WIDE_BANDS, device=chroma_shifts.device)
    steps = outlines.clamp(min=0)  # the padding then spans no frames
    bands = chains.rows.gather(1, steps[..., 0])[..., None] + shifts
    totals = _sum_salience(salience, steps[..., 1:] * CHROMA_FRAMES, bands).sum(1)

    # This holds within one band of the scan's shift, in any octave.
    is_near_the_key = (shifts - chroma_shifts[:, None] + 1) % BANDS_PER_OCTAVE <= 2
    has_no_room = shifts >= shift_counts[:, None]
    totals = (totals * is_near_the_key).masked_fill(has_no_room, -1)
    totals, ranked = totals.sort(dim=1, descending=True, stable=True)
    is_worth_trying = totals >= WORTH_TRYING * totals[:, :1].double()
    return ranked.where(is_worth_trying, ranked[:, :1])[:, :SHIFTS_TRIED]


def _notes_of_paths(paths: Tensor, by_node: Tensor, bands: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Turn paths into notes, leaving out the rests and ornaments, and joining the pieces of a long note.

    Args:
        paths: ``[candidates, steps, 3]``, with each step's node, first frame and last frame. The padding is negative.
        by_node: ``[candidates, nodes, 4]``, each node's pitch, step of the melody, written seconds and weight.
        bands: ``[candidates, nodes]``, each node's band in the key of the path.

    Returns:
        The notes, as ``[candidates, steps, DETUNED + 1]`` with times in frames; the written length of each path in
        seconds; and its count of notes.
    """
    is_step = paths[..., 0] >= 0
    nodes = paths[..., 0].clamp(min=0)
    pitches, written_notes, seconds, weights = by_node.gather(1, nodes[..., None].expand(-1, -1, 4)).unbind(2)
    sounds = is_step & ~pitches.isnan()
    begins_a_note = sounds & (written_notes != F.pad(written_notes[:, :-1], (1, 0), value=-1))

    # A note is the sum of its pieces. So only the first gives a start and a pitch, and a later one adds its length.
    pieces = by_node.new_zeros(*nodes.shape, DETUNED + 1)
    pieces[..., START] = paths[..., 1] * begins_a_note
    pieces[..., END] = paths[..., 2] - paths[..., 1] * ~begins_a_note
    pieces[..., PITCH] = pitches * begins_a_note
    pieces[..., BAND] = bands.gather(1, nodes) * begins_a_note
    pieces[..., WRITTEN] = seconds
    pieces[..., WEIGHT] = weights
    owners = (begins_a_note.cumsum(1) - 1).clamp(min=0)[..., None].expand_as(pieces)
    notes = torch.zeros_like(pieces).scatter_add_(1, owners, pieces.where(sounds[..., None], 0))
    return notes, (seconds * is_step).sum(1), begins_a_note.sum(1)


def _retune(notes: Tensor, salience: Tensor) -> Tensor:
    """Move each note that is clearly played a quarter tone off to that band, in place.

    A query in half tones cannot tell such a note from one that is in tune, so it counts as in tune.

    Returns:
        The share of the full score that each candidate gains by it.
    """
    spans = notes[..., START : END + 1].long()
    bands = notes[..., BAND].long()
    # Compare the mean salience of five bands, of which index 2 is the note's own. The note moves only if the best is
    # one band away, and not if it is a whole semitone away.
    near_bands = bands[..., None] + torch.arange(-2, 3, device=notes.device)
    levels = _sum_salience(salience, spans, near_bands).double() / (FULL_SALIENCE * spans.diff().clamp(min=1))
    best_levels, best_places = levels.max(2)
    offsets = best_places - 2

    has_room = (bands >= 2) & (bands < WIDE_BANDS - 2)
    moves = (offsets.abs() == 1) & (best_levels > CLEAR_NOTE) & has_room
    notes[..., BAND] = bands + offsets * moves
    notes[..., DETUNED] = offsets * moves / BANDS_PER_SEMITONE
    return (notes[..., WEIGHT] * (best_levels - levels[..., 2]) * moves).sum(1)
