"""The tempo model's aligner, on any device."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.chain.batches import alike, kind_of
from melodyhmm.align.tempo import OVERHANG_SECONDS, TempoMatcher
from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.salience import CHANNELS, CHROMA_FRAMES, LEAD
from melodyhmm.runtime.devices import runs_kernels
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching.align import cpu, definition
from melodyhmm.searching.align.definition import HIGH_BITS, LOW_BITS, Rough
from melodyhmm.searching.align.plan import Plan
from melodyhmm.searching.candidates import PITCH, Candidates
from melodyhmm.searching.stages import Aligner, Batch
from melodyhmm.searching.tape import SALIENCE, Tape, is_packed

_LEAST_INSIDE = 0.5  # of a candidate's length


@dataclass(frozen=True)
class TempoAligner(Aligner):
    """It needs only a candidate's part, channel, rough end and key."""

    matcher: TempoMatcher
    on_device: ClassVar[bool] = True

    def align(self, batch: Batch, candidates: Candidates) -> Candidates:
        if not len(candidates):
            return candidates
        device, chroma, chain = candidates.device, self.matcher.scans_chroma(batch.options.exact), self.matcher.chain
        melodies, plans = [batch.melodies[query] for query in sorted(batch.melodies)], []
        for melody in melodies:
            full = chain(melody, chroma=False)
            plans.append(Plan.of(chain(melody, chroma=True) if chroma else full, full))
        owners = torch.searchsorted(upload(sorted(batch.melodies), device), candidates.query.contiguous())
        figures = [
            (p.full.transposition(0), p.full.full_score, m.has_tempo) for p, m in zip(plans, melodies, strict=True)
        ]
        lowest_keys, full_scores, has_tempo = upload(figures, device)[owners].T
        seconds, packed = upload([(part.seconds, is_packed(part)) for part in batch.parts], device)[candidates.part].T

        pooled, ends = CHROMA_FRAMES if chroma else 1, candidates.end.clamp(min=0).minimum(seconds + OVERHANG_SECONDS)
        shifts = ((candidates.key.nan_to_num() - lowest_keys) * BANDS_PER_SEMITONE).round().long()
        rough = Rough(
            owners,
            candidates.part,
            torch.where(candidates.channel == CHANNELS.index(LEAD), HIGH_BITS, LOW_BITS) * packed.long(),
            (ends / (FRAME_SECONDS * pooled)).round().long() * pooled,
            shifts % (BANDS_PER_OCTAVE if chroma else WIDE_BANDS),
        )
        rows, traced, notes = self._trace(batch, rough, plans)
        (score, shift, start, end, written, counts), keys = traced.T, lowest_keys[rows]
        notes[..., PITCH] += (keys := keys + shift / BANDS_PER_SEMITONE)[:, None]
        notes.masked_fill_((torch.arange(notes.shape[1], device=device) >= counts[:, None])[..., None], np.nan)
        inside = end.minimum(seconds[rows]) - start.clamp(min=0)
        tempo = (written / (end - start)).where(has_tempo[rows] > 0, np.nan)
        aligned = candidates[rows].where(
            start=start, end=end, score=score / full_scores[rows], key=keys, tempo=tempo, notes=notes
        )
        return aligned[(score > 0) & (inside >= _LEAST_INSIDE * (end - start))]

    def _trace(self, batch: Batch, rough: Rough, plans: list[Plan]) -> tuple[Tensor, Tensor, Tensor]:
        """The order in which the rows were taken, and what ``definition.trace`` gives."""
        device, retunes = rough.ends.device, self.matcher.steps_heard < BANDS_PER_OCTAVE
        one_by_one = runs_kernels(device, batch.options.compiled)
        kinds = range(len(plans)) if one_by_one else [(kind_of(p.scanned.chain), kind_of(p.full.chain)) for p in plans]
        groups, results = list(_in_groups(rough, list(alike(kinds)), plans)), list[Sequence[Tensor]]()

        @cache
        def tape() -> Tape:
            before, after = upload([(plan.before, plan.after) for plan in plans], device)[rough.plans].T
            needed = torch.stack((rough.parts, rough.ends - before, rough.ends + after))
            return Tape.of(batch, SALIENCE, lambda: needed.cpu().numpy())

        for _, own, alike_plans in groups:
            if one_by_one:
                results += cpu.trace(batch.parts, own, alike_plans[0], retunes)
            else:
                results += definition.trace(tape(), own, alike_plans, retunes, batch.options.compiled)
        most = max(notes.shape[1] for _, notes in results)
        notes = torch.cat([F.pad(notes, (0, 0, 0, most - notes.shape[1])) for _, notes in results])
        return torch.cat([rows for rows, *_ in groups]), torch.cat([figures for figures, _ in results]), notes


def _in_groups(rough: Rough, groups: list[list[int]], plans: list[Plan]) -> Iterator[tuple[Tensor, Rough, list[Plan]]]:
    """The rows of each group of plans that has any."""
    device, order = rough.plans.device, rough.plans.argsort(stable=True)
    edges = torch.searchsorted(rough.plans[order], torch.arange(len(plans) + 1, device=device)).tolist()
    for group in groups:
        if group := [at for at in group if edges[at] < edges[at + 1]]:
            rows = torch.cat([order[edges[at] : edges[at + 1]] for at in group])
            places = torch.searchsorted(upload(group, device), rough.plans[rows])
            yield rows, Rough(places, *(column[rows] for column in rough[1:])), [plans[at] for at in group]
