"""Retrieving with the tempo model: every melody's chain over each channel of all the parts.

It scans chroma, behind a prefilter in a large collection, or the full salience if the search is exact.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.chain.cpu import running_sums
from melodyhmm.align.chain.scanner import WINDOW_FRAMES, Scanner, Spots
from melodyhmm.align.peaks import heights_above, peaks
from melodyhmm.align.tempo import TempoChain, TempoMatcher
from melodyhmm.align.windows import windows
from melodyhmm.features.bands import BANDS_PER_SEMITONE
from melodyhmm.features.salience import CHANNELS
from melodyhmm.runtime.devices import how_many_fit
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.retrieve.prefilter import Prefilter, Template, build_template, coarsened, promising_ends
from melodyhmm.searching.retrieve.timeline import GRID, Timeline
from melodyhmm.searching.stages import Batch, Retriever, SearchOptions

_FEWEST_CANDIDATES = 100  # a reranker reorders its shortlist, which is therefore the same for any `top` up to this
_BYTES_PER_SALIENCE = 16  # with its copies and its sums
_SURROUNDINGS_SECONDS = 8.0
_PEAK_RADIUS, _END_SLACK = 0.15, 0.08  # of the melody's length
_SHIFTS_TRIED = 4  # the two bands of the prefilter's semitone, and one to each side
_PREFILTERED_FRAMES, _OVERLAP_STEP = 42_000 * GRID, 1000 * GRID  # at a time, which is more than a shard has


class _Peaks(NamedTuple):
    """Of one melody, in a stretch of the timeline."""

    query: int
    ends: NDArray  # frames
    heights: NDArray
    shifts: NDArray
    spare: NDArray


@dataclass(frozen=True)
class TempoScan(Retriever):
    """A candidate has only a rough end and key. Its score loses the share ``surroundings`` of the mean around it."""

    matcher: TempoMatcher
    channels: tuple[str, ...]
    shortlist: int  # candidates of each channel, beyond the hits asked for
    surroundings: float
    prefilter: Prefilter | None

    def shortlist_size(self, options: SearchOptions) -> int:
        return max(options.top, _FEWEST_CANDIDATES) + self.shortlist

    def retrieve(self, batch: Batch) -> Candidates:
        chroma, templates, tables = self.matcher.scans_chroma(batch.options.exact), self._templates(batch), []
        chains = {query: self.matcher.chain(melody, chroma) for query, melody in batch.melodies.items()}
        unfiltered = {query: chain for query, chain in chains.items() if query not in templates}
        for channel in self.channels:
            timeline = Timeline(batch.parts, channel, chroma)
            found = [
                *self._scan_promising(batch, timeline, chains, templates),
                *self._scan(batch, timeline, unfiltered),
            ]
            tables += [_as_table(found, timeline, chains)] if found else []
        return Candidates.joined(tables)

    def _templates(self, batch: Batch) -> dict[int, Template]:
        """Of the melodies that go through the prefilter."""
        matcher, prefilter, options = self.matcher, self.prefilter, batch.options
        if not (prefilter and matcher.scans_chroma(options.exact) and options.hours >= prefilter.from_hours):
            return {}
        return {
            query: template
            for query, melody in batch.melodies.items()
            if (template := build_template(melody, matcher.tempos(melody), matcher.weight_exponent, prefilter))
        }

    def _scan(self, batch: Batch, timeline: Timeline, chains: dict[int, TempoChain]) -> Iterator[_Peaks]:
        device, size = batch.options.device, self.shortlist_size(batch.options)
        around = round(_SURROUNDINGS_SECONDS / timeline.frame_seconds) * (self.surroundings > 0)
        frames = how_many_fit(device, _BYTES_PER_SALIENCE * timeline.rows, cpu_bytes=32 << 20)
        # Melodies of like length share windows: the longest sets the overlap for all.
        by_length = sorted(chains, key=lambda query: chains[query].longest)
        for _, group in groupby(by_length, lambda query: (chains[query].longest // (WINDOW_FRAMES // 8)).bit_length()):
            radii = {query: max(2, round(_PEAK_RADIUS * chains[query].typical)) for query in group}
            longest, edge = max(chains[query].longest for query in radii), max(around, *radii.values())
            overlap = longest + 2 * edge
            for first, last in windows(timeline.frames, max(frames, 4 * overlap), overlap):
                edges = timeline.edges_within(first, last)
                scanner = Scanner(timeline.salience(first, last), longest, device, edges=edges)
                for query, radius in radii.items():
                    scores, which = scanner.scan(chains[query].chain, chains[query].shifts)
                    ends = peaks(scores, radius, 0.0, edges + 1)
                    # Each end belongs to the one stretch that holds its whole path and its whole neighbourhood.
                    ends = ends[(ends > overlap - edge) | (first == 0)]
                    ends = ends[(ends <= last - first - edge) | (last == timeline.frames)]
                    heights = heights_above(scores, ends, around, self.surroundings, edges + 1)
                    best = np.argsort(-heights, kind="stable")[: min(size, np.count_nonzero(heights > 0))]
                    shifts = chains[query].shifts[which[ends[best]]]
                    yield _Peaks(query, ends[best] + first, heights[best], shifts, np.zeros(len(best), bool))

    def _scan_promising(
        self, batch: Batch, timeline: Timeline, chains: dict[int, TempoChain], templates: dict[int, Template]
    ) -> Iterator[_Peaks]:
        """The chains run only where the prefilter points, and only in the keys that it found."""
        if not (self.prefilter and templates):
            return
        options, around = batch.options, (_SURROUNDINGS_SECONDS, self.surroundings)
        overlap = math.ceil(max(chains[query].longest for query in templates) / _OVERLAP_STEP) * _OVERLAP_STEP
        for first, last in windows(timeline.frames, max(_PREFILTERED_FRAMES, 4 * overlap), overlap):
            chroma, key = cache(partial(timeline.salience, first, last)), (timeline.channel, first, last)

            def coarse(pooled: int) -> NDArray:
                return batch.remember((*key, pooled), lambda: running_sums(coarsened(chroma(), pooled)))  # noqa: B023

            hours = (last - first) * timeline.frame_seconds / 3600
            most, core = (self.prefilter.kept(hours, options.hours, wanted.top) for wanted in (options, options.core))
            found = promising_ends(coarse, list(templates.values()), most, around, options.device)
            sums = batch.remember((*key, "sums"), lambda: running_sums(chroma()))  # noqa: B023
            spots = Spots(sums, options.device, edges=timeline.edges_within(first, last))
            for (query, template), promising in zip(templates.items(), found, strict=True):
                chain = chains[query]
                slack = max(2 * template.pooled, round(_END_SLACK * chain.typical))
                scores, ends, shifts = spots.scan(
                    chain.chain, chain.longest, promising.ends, slack, promising.keys - 1, _SHIFTS_TRIED
                )
                heights = scores - (self.surroundings * chain.full_score * promising.around).astype(np.int64)
                rows = np.flatnonzero(((ends > overlap) | (first == 0)) & (heights > 0))
                yield _Peaks(query, ends[rows] + first, heights[rows], shifts[rows], rows >= core)


def _as_table(found: list[_Peaks], timeline: Timeline, chains: dict[int, TempoChain]) -> Candidates:
    counts = [len(each.ends) for each in found]
    ends, heights, shifts, spare = (np.concatenate(column) for column in list(zip(*found, strict=True))[1:])
    figures = [(each.query, chains[each.query].full_score, chains[each.query].transposition(0)) for each in found]
    queries, full_scores, lowest_keys = np.repeat(figures, counts, 0).T
    parts, seconds = timeline.locate(ends)
    return Candidates.of(
        query=queries,
        part=parts,
        start=seconds,
        end=seconds,
        score=heights / full_scores,
        key=lowest_keys + shifts / BANDS_PER_SEMITONE,
        channel=CHANNELS.index(timeline.channel),
        spare=spare,
    )
