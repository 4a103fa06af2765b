"""Retrieve candidates with the tempo model, by scanning all the parts (recordings or tracks) for every melody.

A melody becomes a *chain*: a graph of its notes with the tempo as a hidden state. The scan scores the chain's best path
to each frame, and the *peaks* of that curve are the candidates. A *shift* is a transposition in *bands*, which are half
a semitone wide.

The scan reads *salience* (how strongly each pitch is heard in each frame) if the search is exact or keeps the written
key, and otherwise *chroma*, which is salience folded into one octave. In a large collection a *prefilter* first says
where to scan the chroma, by a coarser form of the chain that is called a *template*.
"""

from collections.abc import Iterator
from dataclasses import dataclass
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
from melodyhmm.searching.retrieve.prefilter import PEAK_RADIUS, Prefilter, Template, build_template, promising_ends
from melodyhmm.searching.retrieve.timeline import Timeline
from melodyhmm.searching.stages import Batch, Retriever, SearchOptions

# A reranker reorders its shortlist, which is therefore the same for any `top` up to this.
_FEWEST_CANDIDATES = 100
# A candidate is compared with the scores within so many seconds of it.
_SURROUNDINGS_SECONDS = 8.0
# A chain may end this share of the melody's length before or after the place to which the prefilter points.
_END_SLACK = 0.08
# There, a chain is tried in the two bands of the prefilter's semitone, and in one more to each side.
_SHIFTS_TRIED = 4


class _Peaks(NamedTuple):
    """The best ends of some melodies in a stretch of the timeline.

    The tensors are ``[queries, peaks]``, or ``[peaks]`` for one melody. A peak without a positive height is padding.
    """

    queries: list[int]
    ends: Tensor  # frames of the timeline
    heights: Tensor  # the chain's score, less the share of its surroundings
    shifts: Tensor  # the transposition, in bands
    spare: Tensor  # whether the peak was kept only because many hits were asked for


@dataclass(frozen=True)
class TempoScan(Retriever):
    """The retriever of the tempo model. Its candidates have only a rough end and key, and so need an aligner.

    Args:
        matcher: how a melody becomes a chain.
        channels: the channels of the salience that are scanned.
        shortlist: how many candidates of each channel go on, beyond the hits that were asked for.
        surroundings: a candidate's score loses this share of the mean score around it.
        prefilter: what says where to scan in a large collection. Without one, everything is scanned.
    """

    matcher: TempoMatcher
    channels: tuple[str, ...]
    shortlist: int
    surroundings: float
    prefilter: Prefilter | None
    on_device: ClassVar[bool] = True

    def shortlist_size(self, options: SearchOptions) -> int:
        return max(options.top, _FEWEST_CANDIDATES) + self.shortlist

    def retrieve(self, batch: Batch) -> Candidates:
        """Scan each channel for each melody: where the prefilter points if it has a template, or else everywhere."""
        chroma = self.matcher.scans_chroma(batch.options.exact)
        templates = self._templates(batch)
        chains = {query: self.matcher.chain(melody, chroma) for query, melody in batch.melodies.items()}
        unfiltered = {query: chain for query, chain in chains.items() if query not in templates}
        tables = []
        for channel in self.channels:
            timeline = Timeline(batch, channel, chroma)
            found = list(self._scan_promising(batch.options, timeline, chains, templates))
            found += self._scan_everywhere(batch.options, timeline, unfiltered)
            if found:
                tables.append(_as_table(found, timeline, chains))
        return Candidates.joined(tables)

    def _templates(self, batch: Batch) -> dict[int, Template]:
        """Build the prefilter's templates, by query number. A melody that is left out will be scanned for everywhere.

        All are left out if there is no prefilter, if the scan is not of chroma, or if the collection is small.
        """
        matcher = self.matcher
        if self.prefilter is None or not matcher.scans_chroma(batch.options.exact):
            return {}
        if batch.options.hours < self.prefilter.from_hours:
            return {}
        templates = {}
        for query, melody in batch.melodies.items():
            tempos = matcher.tempos(melody)
            template = build_template(melody, tempos, matcher.weight_exponent, matcher.extra_note_bar, self.prefilter)
            if template:
                templates[query] = template
        return templates

    def _scan_everywhere(
        self, options: SearchOptions, timeline: Timeline, chains: dict[int, TempoChain]
    ) -> Iterator[_Peaks]:
        """Run the chains over the whole timeline in every key, and yield each one's best peaks in each stretch."""
        reach = round(_SURROUNDINGS_SECONDS / timeline.frame_seconds) if self.surroundings > 0 else 0
        surroundings = (reach, self.surroundings)
        most = self.shortlist_size(options)
        for group in _of_like_length(chains):
            radii = {query: max(2, round(PEAK_RADIUS * chain.typical)) for query, chain in group.items()}
            longest = max(chain.longest for chain in group.values())
            # To be judged as a peak, an end must see so many frames to either side.
            context = max(reach, *radii.values())
            for stretch in timeline.stretches(longest + 2 * context):
                scanner = Scanner(stretch.sums, longest, options.compiled, stretch.edges)
                # A path ends after a frame, so a part's last score lies on its edge.
                score_edges = upload(np.r_[0, stretch.edges[1:] + 1], options.device)
                own_ends = stretch.own(context)
                for query, chain in group.items():
                    scores, best_shifts = scanner.scan(chain.chain, chain.shifts)
                    ends, heights = best_peaks(
                        scores, radii[query], score_edges, own_ends, most, surroundings, options.compiled
                    )
                    shifts = upload(chain.shifts, options.device)[best_shifts[ends].long()]
                    spare = torch.zeros_like(ends, dtype=torch.bool)
                    yield _Peaks([query], ends + stretch.first, heights, shifts, spare)

    def _scan_promising(
        self, options: SearchOptions, timeline: Timeline, chains: dict[int, TempoChain], templates: dict[int, Template]
    ) -> Iterator[_Peaks]:
        """Run the chains that have templates only where the prefilter points, and only in the keys that it found.

        ``chains`` and ``templates`` are keyed by query number. One ``_Peaks`` is yielded for each stretch of the
        timeline.
        """
        if self.prefilter is None or not templates:
            return
        scanned = [chains[query] for query in templates]
        graphs = [chain.chain for chain in scanned]
        slacks = [_end_slack(chains[query], template) for query, template in templates.items()]
        surroundings = (_SURROUNDINGS_SECONDS, self.surroundings)
        # What each chain's score would lose if the music around it scored in full, as `[templates, 1]`.
        full_losses = upload([[self.surroundings * chain.full_score] for chain in scanned], options.device)

        for stretch in timeline.stretches(max(chain.longest for chain in scanned)):
            hours = (stretch.last - stretch.first) * timeline.frame_seconds / 3600
            most = self.prefilter.kept(hours, options.hours, options.top)
            core_size = self.prefilter.kept(hours, options.hours, options.core.top)
            promising = promising_ends(
                stretch.coarse_sums, list(templates.values()), most, surroundings, options.compiled
            )

            spots = Spots(promising.ends, promising.keys - 1, slacks, _SHIFTS_TRIED)
            edges = upload(stretch.edges, options.device)
            scores, ends, shifts = scan_spots(stretch.sums, edges, graphs, spots, options.compiled)
            heights = scores - (full_losses * promising.around).trunc()
            # Padding, and ends that the stretch before has reported, get a height of 0 and are dropped later.
            is_wanted = (promising.ends >= 0) & (ends >= stretch.own(0).start)
            ranks = torch.arange(ends.shape[1], device=options.device).expand_as(ends)
            yield _Peaks(list(templates), ends + stretch.first, heights * is_wanted, shifts, ranks >= core_size)


def _of_like_length(chains: dict[int, TempoChain]) -> list[dict[int, TempoChain]]:
    """Group the chains whose lengths are within about a factor of two, the shortest first.

    The scanner cuts the music into windows, whose overlap is set by the longest chain of a group. So a long chain would
    slow short ones down. All chains under an eighth of a window make one group.
    """
    groups: dict[int, dict[int, TempoChain]] = {}
    for query in sorted(chains, key=lambda query: chains[query].longest):
        eighths_of_window = chains[query].longest // (WINDOW_FRAMES // 8)
        groups.setdefault(eighths_of_window.bit_length(), {})[query] = chains[query]
    return list(groups.values())


def _end_slack(chain: TempoChain, template: Template) -> int:
    """Return how many frames a chain's end may lie from the prefilter's: at least two of the template's frames."""
    return max(2 * template.pooled, round(_END_SLACK * chain.typical))


def _as_table(found: list[_Peaks], timeline: Timeline, chains: dict[int, TempoChain]) -> Candidates:
    """Turn all the peaks of one channel into a table of candidates, without the padding.

    The scan finds only where a match ends, so each candidate's ``start`` is set to its ``end``. Its score is the peak's
    height as a share of the chain's full score.
    """
    ends = torch.cat([peaks.ends.flatten() for peaks in found])
    heights = torch.cat([peaks.heights.flatten() for peaks in found])
    shifts = torch.cat([peaks.shifts.flatten() for peaks in found])
    spare = torch.cat([peaks.spare.flatten() for peaks in found])

    # What the peaks of one melody share is uploaded once, and repeated on the device.
    shared = []
    peak_counts = []
    for peaks in found:
        for query in peaks.queries:
            shared.append((query, chains[query].full_score, chains[query].transposition(0)))
            peak_counts.append(peaks.ends.shape[-1])
    repeats = upload(peak_counts, ends.device)
    by_peak = upload(shared, ends.device).repeat_interleave(repeats, 0, output_size=len(ends))
    queries, full_scores, lowest_keys = by_peak.T

    parts, seconds = timeline.locate(ends)
    table = Candidates.of(
        query=queries,
        part=parts,
        start=seconds,
        end=seconds,
        score=heights / full_scores,
        key=lowest_keys + shifts / BANDS_PER_SEMITONE,
        channel=CHANNELS.index(timeline.channel),
        spare=spare,
    )
    return table[heights > 0]
