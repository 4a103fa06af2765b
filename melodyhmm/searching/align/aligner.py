"""Align the tempo model's retrieved candidates note by note, on any device.

A *chain* is a melody as a graph of notes, with the tempo as a hidden state. The *full* chain is matched with
*salience*, which says how strongly each half-semitone *band* is heard in each frame. The *scanned* chain is the one
that the retriever ran, mostly on *chroma*, which is salience folded into one octave. A *plan* holds one melody's two
chains. A *shift* is a transposition in bands, and a *part* is a recording or a track.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.chain.batches import alike, kind_of
from melodyhmm.align.tempo import OVERHANG_SECONDS, TempoMatcher
from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.salience import CHANNELS, CHROMA_FRAMES, LEAD
from melodyhmm.melody import Melody
from melodyhmm.runtime.devices import runs_kernels
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching.align import cpu, definition
from melodyhmm.searching.align.plan import HIGH_BITS, LOW_BITS, WHOLE_BYTE, BestPaths, MelodyPlan, RoughPlaces
from melodyhmm.searching.candidates import PITCH, Candidates
from melodyhmm.searching.stages import Aligner, Batch
from melodyhmm.searching.tape import SALIENCE, Tape, is_packed

_LEAST_INSIDE = 0.5  # the share of a candidate's length that must lie inside its part, so that no hit is a stub


@dataclass(frozen=True)
class TempoAligner(Aligner):
    """The aligner that runs a melody's full chain around each candidate.

    Of a candidate it reads only the part, the channel, the rough end and the key.
    """

    matcher: TempoMatcher
    on_device: ClassVar[bool] = True

    def align(self, batch: Batch, candidates: Candidates) -> Candidates:
        """Give each candidate the notes, edges, key, tempo and score of its best path.

        A score of 1 means that all the required notes have full salience. A candidate is dropped if it has no path with
        a positive score, or if that path lies mostly outside its part.
        """
        if not len(candidates):
            return candidates
        device = candidates.device
        chroma = self.matcher.scans_chroma(batch.options.exact)
        queries = sorted(batch.melodies)
        plans = [self._plan(batch.melodies[query], chroma) for query in queries]

        # Look up the facts of each candidate's melody and part. `owners` has the position of its melody in `queries`,
        # and a melody's lowest key is its transposition in semitones at shift 0.
        owners = torch.searchsorted(upload(queries, device), candidates.query.contiguous())
        melody_facts = [
            (plan.full.transposition(0), plan.full.full_score, batch.melodies[query].has_tempo)
            for query, plan in zip(queries, plans, strict=True)
        ]
        lowest_keys, full_scores, has_tempo = upload(melody_facts, device)[owners].T
        part_facts = [(part.seconds, is_packed(part)) for part in batch.parts]
        part_seconds, packed = upload(part_facts, device)[candidates.part].T

        rough = RoughPlaces(
            plans=owners,
            parts=candidates.part,
            packings=_packings(candidates.channel, packed > 0),
            ends=_end_frames(candidates.end, part_seconds, chroma),
            shifts=_scanned_shifts(candidates.key, lowest_keys, chroma),
        )
        rows, (summaries, notes) = self._trace(batch, rough, plans)
        scores, shifts, starts, ends, written_seconds, note_counts = summaries.T

        keys = lowest_keys[rows] + shifts / BANDS_PER_SEMITONE
        notes[..., PITCH] += keys[:, None]
        is_padding = torch.arange(notes.shape[1], device=device) >= note_counts[:, None]
        notes.masked_fill_(is_padding[..., None], np.nan)
        tempos = (written_seconds / (ends - starts)).where(has_tempo[rows] > 0, np.nan)
        aligned = candidates[rows].where(
            start=starts, end=ends, score=scores / full_scores[rows], key=keys, tempo=tempos, notes=notes
        )
        seconds_inside = ends.minimum(part_seconds[rows]) - starts.clamp(min=0)
        return aligned[(scores > 0) & (seconds_inside >= _LEAST_INSIDE * (ends - starts))]

    def _plan(self, melody: Melody, chroma: bool) -> MelodyPlan:
        """Build a melody's full chain and its scanned one, which differ only if the scan ran on ``chroma``."""
        full = self.matcher.chain(melody, chroma=False)
        scanned = self.matcher.chain(melody, chroma=True) if chroma else full
        return MelodyPlan.of(scanned, full)

    def _trace(self, batch: Batch, rough: RoughPlaces, plans: list[MelodyPlan]) -> tuple[Tensor, BestPaths]:
        """Find every candidate's best path, with the CPU's kernels or else with the torch definition.

        Returns:
            ``[candidates]`` positions in ``rough``, and the paths in that order. The work is done in groups of
            melodies, so it is not the order in which the candidates came.
        """
        retunes = self.matcher.steps_heard < BANDS_PER_OCTAVE
        compiled = batch.options.compiled
        pieces: list[BestPaths] = []
        if runs_kernels(rough.ends.device, compiled):
            groups = list(_group_by_kind(rough, plans, range(len(plans))))  # a kernel takes one melody at a time
            for group in groups:
                pieces += cpu.trace(batch.parts, group.rough, group.plans[0], retunes)
        else:
            kinds = [(kind_of(plan.scanned.chain), kind_of(plan.full.chain)) for plan in plans]
            groups = list(_group_by_kind(rough, plans, kinds))
            tape = _salience_around(batch, rough, plans)
            for group in groups:
                pieces += definition.trace(tape, group.rough, group.plans, retunes, compiled)
        return torch.cat([group.rows for group in groups]), _joined(pieces)


def _packings(channels: Tensor, packed: Tensor) -> Tensor:
    """Return which bits of a stored byte of salience hold each candidate's channel.

    ``packed`` marks the candidates whose part has two channels in each byte, with the lead in the high four bits.
    """
    halves = torch.where(channels == CHANNELS.index(LEAD), HIGH_BITS, LOW_BITS)
    return halves.where(packed, WHOLE_BYTE)


def _end_frames(ends: Tensor, part_seconds: Tensor, chroma: bool) -> Tensor:
    """Convert rough ends from seconds to frames of the full salience, on a boundary of the frames that were scanned."""
    pooled = CHROMA_FRAMES if chroma else 1
    ends = ends.clamp(min=0).minimum(part_seconds + OVERHANG_SECONDS)
    return (ends / (FRAME_SECONDS * pooled)).round().long() * pooled


def _scanned_shifts(keys: Tensor, lowest_keys: Tensor, chroma: bool) -> Tensor:
    """Turn keys in semitones into shifts of the scanned chain, in bands. An unknown key is the written one."""
    shifts = ((keys.nan_to_num() - lowest_keys) * BANDS_PER_SEMITONE).round().long()
    return shifts % (BANDS_PER_OCTAVE if chroma else WIDE_BANDS)


def _salience_around(batch: Batch, rough: RoughPlaces, plans: list[MelodyPlan]) -> Tape:
    """Put on the device all the salience that the candidates' paths can read."""
    reaches = [(plan.frames_before, plan.frames_after) for plan in plans]
    before, after = upload(reaches, rough.ends.device)[rough.plans].T
    needed = torch.stack((rough.parts, rough.ends - before, rough.ends + after))
    return Tape.of(batch, SALIENCE, lambda: needed.cpu().numpy())


class _PlanGroup(NamedTuple):
    """The candidates of some melodies that are traced in one call."""

    rows: Tensor  # positions among all the candidates
    rough: RoughPlaces  # `rough.plans` holds positions in this group's `plans`
    plans: list[MelodyPlan]


def _group_by_kind(rough: RoughPlaces, plans: list[MelodyPlan], kinds: Sequence[Hashable]) -> Iterator[_PlanGroup]:
    """Group the candidates by the ``kinds`` of their plans. Plans that have no candidates are left out."""
    device = rough.plans.device
    order = rough.plans.argsort(stable=True)
    edges = torch.searchsorted(rough.plans[order], torch.arange(len(plans) + 1, device=device)).tolist()
    for same_kind in alike(kinds):
        members = [plan for plan in same_kind if edges[plan] < edges[plan + 1]]
        if not members:
            continue
        rows = torch.cat([order[edges[plan] : edges[plan + 1]] for plan in members])
        own = rough.take(rows)
        own = own._replace(plans=torch.searchsorted(upload(members, device), own.plans))
        yield _PlanGroup(rows, own, [plans[plan] for plan in members])


def _joined(pieces: list[BestPaths]) -> BestPaths:
    """Concatenate several batches of paths, with their notes padded to one length."""
    most_notes = max(piece.notes.shape[1] for piece in pieces)
    notes = [F.pad(piece.notes, (0, 0, 0, most_notes - piece.notes.shape[1])) for piece in pieces]
    return BestPaths(torch.cat([piece.summaries for piece in pieces]), torch.cat(notes))
