"""Retrieving with the tempo model: every melody's chain over each channel of all the parts.

It scans chroma, behind a prefilter in a large collection, or the full salience if the search is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from melodyhmm.align.chain.scanner import WINDOW_FRAMES, Scanner, Spots, scan_spots
from melodyhmm.align.peaks.picker import best_peaks
from melodyhmm.align.tempo import TempoChain, TempoMatcher
from melodyhmm.features.bands import BANDS_PER_SEMITONE
from melodyhmm.features.salience import CHANNELS
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.retrieve.prefilter import Prefilter, Template, build_template, promising_ends
from melodyhmm.searching.retrieve.timeline import Timeline
from melodyhmm.searching.stages import Batch, Retriever, SearchOptions

_FEWEST_CANDIDATES = 100  # a reranker reorders its shortlist, which is therefore the same for any `top` up to this
_SURROUNDINGS_SECONDS = 8.0
_PEAK_RADIUS, _END_SLACK = 0.15, 0.08  # of the melody's length
_SHIFTS_TRIED = 4  # the two bands of the prefilter's semitone, and one to each side


class _Peaks(NamedTuple):
    """Of some melodies, in a stretch of the timeline. Each has a row, in which what has no height is padding."""

    queries: list[int]
    ends: Tensor  # frames
    heights: Tensor
    shifts: Tensor
    spare: Tensor


@dataclass(frozen=True)
class TempoScan(Retriever):
    """A candidate has only a rough end and key. Its score loses the share ``surroundings`` of the mean around it."""

    matcher: TempoMatcher
    channels: tuple[str, ...]
    shortlist: int  # candidates of each channel, beyond the hits asked for
    surroundings: float
    prefilter: Prefilter | None
    on_device: ClassVar[bool] = True

    def shortlist_size(self, options: SearchOptions) -> int:
        return max(options.top, _FEWEST_CANDIDATES) + self.shortlist

    def retrieve(self, batch: Batch) -> Candidates:
        chroma, templates, tables = self.matcher.scans_chroma(batch.options.exact), self._templates(batch), []
        chains = {query: self.matcher.chain(melody, chroma) for query, melody in batch.melodies.items()}
        unfiltered = {query: chain for query, chain in chains.items() if query not in templates}
        for channel in self.channels:
            timeline = Timeline(batch, channel, chroma)
            found = [
                *self._scan_promising(batch.options, timeline, chains, templates),
                *self._scan(batch.options, timeline, unfiltered),
            ]
            tables += [_as_table(found, timeline, chains)] if found else []
        return Candidates.joined(tables)

    def _templates(self, batch: Batch) -> dict[int, Template]:
        """Of the melodies that go through the prefilter."""
        matcher, prefilter, options = self.matcher, self.prefilter, batch.options
        if not (prefilter and matcher.scans_chroma(options.exact) and options.hours >= prefilter.from_hours):
            return {}
        weighing = (matcher.weight_exponent, matcher.extra_note_bar)
        return {
            query: template
            for query, melody in batch.melodies.items()
            if (template := build_template(melody, matcher.tempos(melody), *weighing, prefilter))
        }

    def _scan(self, options: SearchOptions, timeline: Timeline, chains: dict[int, TempoChain]) -> Iterator[_Peaks]:
        around = round(_SURROUNDINGS_SECONDS / timeline.frame_seconds) * (self.surroundings > 0)
        size, compiled = self.shortlist_size(options), options.compiled
        # Melodies of like length share windows: the longest sets the overlap for all.
        by_length = sorted(chains, key=lambda query: chains[query].longest)
        for _, group in groupby(by_length, lambda query: (chains[query].longest // (WINDOW_FRAMES // 8)).bit_length()):
            radii = {query: max(2, round(_PEAK_RADIUS * chains[query].typical)) for query in group}
            longest, edge = max(chains[query].longest for query in radii), max(around, *radii.values())
            for stretch in timeline.stretches(longest + 2 * edge):
                scanner = Scanner(stretch.sums, longest, compiled, stretch.edges)
                edges = upload(np.r_[0, stretch.edges[1:] + 1], options.device)
                for query, radius in radii.items():
                    scores, which = scanner.scan(chains[query].chain, chains[query].shifts)
                    surroundings = (around, self.surroundings)
                    ends, heights = best_peaks(scores, radius, edges, stretch.own(edge), size, surroundings, compiled)
                    shifts = upload(chains[query].shifts, options.device)[which[ends].long()]
                    yield _Peaks(
                        [query], ends + stretch.first, heights, shifts, torch.zeros_like(ends, dtype=torch.bool)
                    )

    def _scan_promising(
        self, options: SearchOptions, timeline: Timeline, chains: dict[int, TempoChain], templates: dict[int, Template]
    ) -> Iterator[_Peaks]:
        """The chains run only where the prefilter points, and only in the keys that it found."""
        if not (self.prefilter and templates):
            return
        device, around, scanned = (
            options.device,
            (_SURROUNDINGS_SECONDS, self.surroundings),
            [chains[q] for q in templates],
        )
        slacks = [max(2 * each.pooled, round(_END_SLACK * chains[query].typical)) for query, each in templates.items()]
        losses = upload([[self.surroundings * chain.full_score] for chain in scanned], device)
        for stretch in timeline.stretches(max(chain.longest for chain in scanned)):
            hours = (stretch.last - stretch.first) * timeline.frame_seconds / 3600
            most, core = (self.prefilter.kept(hours, options.hours, wanted.top) for wanted in (options, options.core))
            promising = promising_ends(stretch.coarse_sums, list(templates.values()), most, around, options.compiled)
            spots, edges = (
                Spots(promising.ends, promising.keys - 1, slacks, _SHIFTS_TRIED),
                upload(stretch.edges, device),
            )
            scores, ends, shifts = scan_spots(stretch.sums, edges, [c.chain for c in scanned], spots, options.compiled)
            heights = (scores - (losses * promising.around).trunc()) * (promising.ends >= 0)
            spare = (torch.arange(ends.shape[1], device=device) >= core).expand_as(ends)
            yield _Peaks(list(templates), ends + stretch.first, heights * (ends >= stretch.own(0).start), shifts, spare)


def _as_table(found: list[_Peaks], timeline: Timeline, chains: dict[int, TempoChain]) -> Candidates:
    ends, heights, shifts, spare = (
        torch.cat([table.flatten() for table in column]) for column in list(zip(*found, strict=True))[1:]
    )
    counts = upload([each.ends.shape[-1] for each in found for _ in each.queries], ends.device)
    figures = [(at, chains[at].full_score, chains[at].transposition(0)) for each in found for at in each.queries]
    queries, full_scores, keys = upload(figures, ends.device).repeat_interleave(counts, 0, output_size=len(ends)).T
    parts, seconds = timeline.locate(ends)
    return Candidates.of(
        query=queries,
        part=parts,
        start=seconds,
        end=seconds,
        score=heights / full_scores,
        key=keys + shifts / BANDS_PER_SEMITONE,
        channel=CHANNELS.index(timeline.channel),
        spare=spare,
    )[heights > 0]
