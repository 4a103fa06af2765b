"""The tempo model's first pass: every chain over one channel of all the parts, keeping each one's best places."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.chain.scanner import WINDOW_FRAMES, Scanner, Spots
from melodyhmm.align.peaks import heights_above, peaks
from melodyhmm.align.tempo import TempoChain
from melodyhmm.align.windows import windows
from melodyhmm.features import bands
from melodyhmm.features.parts import Part
from melodyhmm.features.salience import CHANNELS
from melodyhmm.runtime.devices import how_many_fit
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.retrieve.prefilter import CHROMA_SECONDS, Template, build_template, sift_places
from melodyhmm.searching.stages import *

MARGIN_SECONDS = 1.0  # silence around each part, so that a tune at its very start or end still fits
_BYTES_PER_SALIENCE = 16  # with its copies and its sums
_SURROUNDINGS_SECONDS = 8.0
_PEAK_RADIUS, _END_SLACK = 0.15, 0.08  # of the melody's length
_SHIFTS_TRIED = 4  # the two bands of the prefilter's semitone, and one to each side
_SIFTED_FRAMES = 250_000  # at a time: more than a shard has


class Sifting(NamedTuple):
    templates: list[Template | None]  # of each chain; one with none is scanned whole
    places_an_hour: float
    fewest: int  # in any stretch, since all the hits may lie in one


def scan_channel(
    channel: str,
    chains: list[TempoChain],
    parts: Sequence[Part],
    size: int,
    surroundings: float,
    device: torch.device,
    sifting: Sifting | None = None,
) -> list[Candidates]:
    """Each chain's ``size`` best ends. A score loses the share ``surroundings`` of the mean of those around it."""
    step = chains[0].frame_seconds
    timeline = _Timeline(parts, channel, step > bands.FRAME_SECONDS, round(MARGIN_SECONDS / step))
    searches = [(chain, _Shortlist(size)) for chain in chains]
    templates = sifting.templates if sifting else [None] * len(chains)
    prefiltered = [(*search, template) for search, template in zip(searches, templates, strict=True) if template]
    if sifting and prefiltered:
        _scan_sifted(timeline, prefiltered, sifting, surroundings, device)
    # Melodies of like length share windows: the longest sets the overlap for all.
    whole = (search for search, template in zip(searches, templates, strict=True) if not template)
    by_length = sorted(whole, key=lambda search: search[0].longest)
    for _, group in groupby(by_length, lambda search: (search[0].longest // (WINDOW_FRAMES // 8)).bit_length()):
        _scan(timeline, list(group), round(_SURROUNDINGS_SECONDS / step) * (surroundings > 0), surroundings, device)
    return [timeline.occurrences(chain, shortlist.best()) for chain, shortlist in searches]


def _scan_sifted(
    timeline: "_Timeline",
    searches: list[tuple[TempoChain, "_Shortlist", Template]],
    sifting: Sifting,
    surroundings: float,
    device: torch.device,
) -> None:
    """The chains run only where the prefilter points, and only in the keys that it found."""
    templates, overlap = [template for _, _, template in searches], max(chain.longest for chain, _, _ in searches)
    for first, last in windows(timeline.frames, _SIFTED_FRAMES, overlap):
        salience = timeline.salience(first, last)
        most = max(sifting.fewest, math.ceil(sifting.places_an_hour * len(salience) * CHROMA_SECONDS / 3600))
        prefiltered, spots = (
            sift_places(salience, templates, most, (_SURROUNDINGS_SECONDS, surroundings), device),
            Spots(salience, device),
        )
        for (chain, shortlist, template), places in zip(searches, prefiltered, strict=True):
            slack = max(2 * template.pooled, round(_END_SLACK * chain.typical))
            scores, ends, shifts = spots.scan(
                chain.chain, chain.longest, places.ends, slack, places.keys - 1, _SHIFTS_TRIED
            )
            heights = scores - (surroundings * chain.full_score * places.around).astype(np.int64)
            is_own = (ends > overlap) | (first == 0)
            shortlist.offer(heights[is_own], ends[is_own] + first, shifts[is_own])


def _scan(
    timeline: "_Timeline",
    searches: list[tuple[TempoChain, "_Shortlist"]],
    around: int,
    surroundings: float,
    device: torch.device,
) -> None:
    radii = [max(2, round(_PEAK_RADIUS * chain.typical)) for chain, _ in searches]
    longest, edge = max(chain.longest for chain, _ in searches), max(around, *radii)
    overlap = longest + 2 * edge
    size = how_many_fit(device, _BYTES_PER_SALIENCE * timeline.rows, cpu_bytes=32 << 20)
    for first, last in windows(timeline.frames, max(size, 4 * overlap), overlap):
        scanner = Scanner(timeline.salience(first, last), longest, device)
        for (chain, shortlist), radius in zip(searches, radii, strict=True):
            scores, which = scanner.scan(chain.chain, chain.shifts)
            ends = peaks(scores, radius, shortlist.floor)
            # Each end belongs to the one stretch that holds its whole path and its whole neighbourhood.
            ends = ends[(ends > overlap - edge) | (first == 0)]
            ends = ends[(ends <= last - first - edge) | (last == timeline.frames)]
            shortlist.offer(heights_above(scores, ends, around, surroundings), ends + first, chain.shifts[which[ends]])


class _Timeline:
    """Parts laid end to end with silence between, so that short files fill whole windows."""

    def __init__(self, parts: Sequence[Part], channel: str, chroma: bool, margin: int) -> None:
        self.parts, self.channel, self.chroma, self.margin = parts, channel, chroma, margin
        self.edges = np.cumsum([0, *(part.frames(chroma) + 2 * margin for part in parts)])
        self.frames, self.rows = int(self.edges[-1]), bands.BANDS_PER_OCTAVE if chroma else bands.WIDE_BANDS

    def salience(self, first: int, last: int) -> NDArray:
        pieces = []
        for index in range(np.searchsorted(self.edges, first, "right") - 1, np.searchsorted(self.edges, last)):
            origin = int(self.edges[index]) + self.margin
            low, high = max(first, int(self.edges[index])), min(last, int(self.edges[index + 1]))
            pieces.append(self.parts[index].channel(self.channel, low - origin, high - origin, self.chroma))
        return np.concatenate(pieces)

    def occurrences(self, chain: TempoChain, rows: NDArray) -> Candidates:
        parts = np.searchsorted(self.edges, rows[:, 1]) - 1
        ends = (rows[:, 1] - self.edges[parts] - self.margin) * chain.frame_seconds
        return Candidates.of(
            query=0,
            part=parts,
            start=ends,
            end=ends,
            score=rows[:, 0] / chain.full_score,
            key=chain.transposition(rows[:, 2]),
            channel=CHANNELS.index(self.channel),
        )


@dataclass(frozen=True)
class TempoScan(Retriever):
    matcher: object
    channels: tuple
    shortlist: int
    surroundings: float
    prefilter: object

    def shortlist_size(self, options):
        return max(options.top, 100) + self.shortlist

    def retrieve(self, batch):
        m, options, melodies, p = self.matcher, batch.options, list(batch.melodies.values()), self.prefilter
        chains, sifting = [m.chain(melody, m.scans_chroma(options.exact)) for melody in melodies], None
        if p and m.scans_chroma(options.exact) and options.hours >= p.from_hours:
            sifting = Sifting(
                [build_template(x, m.tempos(x), m.weight_exponent, p) for x in melodies],
                max(p.places_an_hour, p.fewest / options.hours),
                options.top * 2 // 3,
            )
        return Candidates.joined(
            [
                t.where(query=q)
                for c in self.channels
                for q, t in zip(
                    batch.melodies,
                    scan_channel(
                        c, chains, batch.parts, self.shortlist_size(options), self.surroundings, options.device, sifting
                    ),
                )
            ]
        )


class _Shortlist:
    """The best rows of score, end and shift so far. ``floor`` is the score that a newcomer must beat."""

    def __init__(self, size: int) -> None:
        self.size, self.floor, self._rows, self._count = size, 0.0, [np.zeros((0, 3), np.int64)], 0

    def offer(self, scores: NDArray, ends: NDArray, shifts: NDArray) -> None:
        self._rows.append(np.column_stack((scores, ends, shifts))[scores > self.floor])
        self._count += len(self._rows[-1])
        if self._count > 2 * self.size:
            self._rows, self._count = [self.best()], self.size
            self.floor = float(self._rows[0][-1, 0])

    def best(self) -> NDArray:
        rows = np.concatenate(self._rows)
        return rows[np.argsort(-rows[:, 0], kind="stable")[: self.size]]
