"""The tempo model: each note is scored against the salience for its pitch, under a hidden tempo.

``find`` scans chroma, behind a prefilter in a large collection, or the full salience if the search is exact.
``refine`` runs the full model around the best places, in the keys found there, and traces the notes. With a tracker
that hears every voice, both channels are scanned, and the reranker gives the final score.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.chain.cpu import best_path
from melodyhmm.align.tempo import TempoChain, TempoDistribution, build_chain
from melodyhmm.errors import InputError, require_number
from melodyhmm.features import bands
from melodyhmm.features.parts import Part
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.features.salience import CHANNELS, LEAD
from melodyhmm.features.trackers.voices.tracker import VoicesSalience
from melodyhmm.melody import Melody
from melodyhmm.models.base import Model, SearchOptions
from melodyhmm.results.occurrence import Occurrence, distinct
from melodyhmm.searching.align import SLACK, Traced, trace_places
from melodyhmm.searching.rerank.features import gather_features
from melodyhmm.searching.rerank.learned import NEAR_TIE, LearnedReranker
from melodyhmm.searching.retrieve.prefilter import Prefilter, build_template
from melodyhmm.searching.retrieve.tempo import MARGIN_SECONDS, Sifting, scan_channel

_FEWEST_PLACES = 100  # the reranker reorders its shortlist, which is therefore the same for any `top` up to this


@dataclass(kw_only=True)
class TempoModel(Model):
    """``tempo`` is the null model for a query with a tempo and a rhythm; the next two null models are for queries without."""

    frontend: Quantiser
    tempo: TempoDistribution = field(default_factory=TempoDistribution)
    unknown_tempo: TempoDistribution = field(default_factory=lambda: TempoDistribution(octaves=2.0))
    unknown_rhythm: TempoDistribution = field(default_factory=lambda: TempoDistribution(2.4, 0.3, 2.1, 0.05, 0.02))
    weight_exponent: float = 0.5
    extra_note_bar: float = 0.55
    all_keys: bool = True  # or only within a quarter tone of the written pitch, as in the paper
    first_pass_step: float = 0.4  # octaves between the tempos of the first pass
    shortlist: int = 150  # places of each channel for the second pass, beyond the hits asked for
    reranker: LearnedReranker | None = None
    surroundings: float = 0.6  # the share of the scores around a place that it loses in the reranker's shortlist
    prefilter: Prefilter | None = None

    def __post_init__(self) -> None:
        require_number("model.weight_exponent", self.weight_exponent, 0, 2)
        require_number("model.extra_note_bar", self.extra_note_bar, 0, 1)
        require_number("model.first_pass_step", self.first_pass_step, 0.01, 2)
        require_number("model.surroundings", self.surroundings, 0, 1)
        require_number("model.shortlist", self.shortlist, 0, 1_000_000, whole=True)
        if not isinstance(self.reranker, LearnedReranker | None):
            raise InputError(
                f"model.reranker must be null or have a LearnedReranker as its _target_, not {self.reranker!r}"
            )

    def suited_to(self, midi: bool) -> "TempoModel":
        """The reranker knows only audio in two channels, and its scores have their own null model."""
        if self.reranker and not midi and isinstance(self.tracker, VoicesSalience):
            return replace(self, chance=self.reranker.chance)
        return replace(self, reranker=None)

    def shortlist_size(self, options: SearchOptions) -> int:
        return max(options.top, _FEWEST_PLACES) + self.shortlist

    def distinct(self, places: Iterable[Occurrence], most: int) -> list[Occurrence]:
        return distinct(places, most, NEAR_TIE if self.reranker else 0.0)

    def _distribution(self, melody: Melody) -> TempoDistribution:
        return self.tempo if melody.has_tempo else self.unknown_tempo if melody.has_rhythm else self.unknown_rhythm

    def chain(self, melody: Melody, chroma: bool) -> TempoChain:
        distribution = self._distribution(melody)
        if chroma and distribution.farthest_move:  # a tempo that cannot move must keep its fine steps
            distribution = replace(
                distribution,
                step=self.first_pass_step,
                farthest_move=max(distribution.farthest_move, self.first_pass_step),
            )
        frontend = Quantiser(bands.BANDS_PER_OCTAVE) if melody.heard else self.frontend
        chain = build_chain(melody, distribution, frontend, self.weight_exponent, self.extra_note_bar, chroma)
        if self.all_keys:
            return chain
        written = round(-chain.transposition(0) * bands.BANDS_PER_SEMITONE)
        return chain._replace(shifts=chain.shifts[np.abs(chain.shifts - written) <= 1])

    def check(self, melody: Melody) -> None:
        if not self.all_keys and not len(self.chain(melody, chroma=False).shifts):
            raise InputError("in its written key the melody lies outside A0 to A7; try model.all_keys=true")

    def _scans_chroma(self, options: SearchOptions) -> bool:
        return self.all_keys and not options.exact

    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        chains = [self.chain(melody, self._scans_chroma(options)) for melody in melodies]
        channels, surroundings = (CHANNELS, self.surroundings) if self.reranker else ((LEAD,), 0.0)
        size, sifting = self.shortlist_size(options), self._sifting(melodies, options)
        by_channel = [
            scan_channel(channel, chains, parts, size, surroundings, options.device, sifting) for channel in channels
        ]
        return [[place for places in own for place in places] for own in zip(*by_channel, strict=True)]

    def _sifting(self, melodies: Sequence[Melody], options: SearchOptions) -> Sifting | None:
        if not (self.prefilter and self._scans_chroma(options) and options.hours >= self.prefilter.from_hours):
            return None
        templates = [
            build_template(own, self._distribution(own), self.weight_exponent, self.prefilter) for own in melodies
        ]
        rate = max(self.prefilter.places_an_hour, self.prefilter.fewest / options.hours)
        return Sifting(templates, rate, options.top * 2 // 3)

    def refine(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> list[Occurrence]:
        if self.reranker is None:
            return [traced.place for traced in self._trace(melody, parts, rough, options)]
        places, features = self.examine(melody, parts, rough, options)
        return list(map(Occurrence.rescored, places, self.reranker.scores(features).tolist()))

    def examine(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> tuple[list[Occurrence], NDArray]:
        """The traced places, and what the reranker reads of them: ``[places, len(FEATURES)]``."""
        traced = self._trace(melody, parts, rough, options)
        return [own.place for own in traced], gather_features(melody, parts, traced)

    def _trace(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> list[Traced]:
        full = self.chain(melody, chroma=False)
        scanned = self.chain(melody, chroma=True) if self._scans_chroma(options) else full
        return list(trace_places(parts, rough, scanned, full, melody.has_tempo))

    def second_opinions(self, melody: Melody, parts: Sequence[Part], places: list[Occurrence]) -> list[float]:
        """This model's score of each place that another model found, in about the key that it found."""
        chain, scores = self.chain(melody, chroma=False), []
        for place in places:
            end, shift = chain.locate(place)
            start = round(place.start / chain.frame_seconds)
            slack = round(2 * SLACK * (end - start) + MARGIN_SECONDS / 2 / chain.frame_seconds)
            salience = parts[place.part].channel(LEAD, start - slack, end + slack)
            shifts = np.arange(shift - 1, shift + 2).clip(min=0)
            scores.append(max(0, best_path(salience, len(salience) // 2, chain.chain, shifts)[0]) / chain.full_score)
        return scores
