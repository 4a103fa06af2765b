"""The tempo model: each note is scored against the evidence for its pitch, under a hidden tempo.

``find`` scans folded evidence, behind a sieve in a large collection, or the full evidence if the search is exact.
``refine`` runs the full model around the best places, in the keys found there, and traces the notes. With a tracker
that hears every voice, both views are scanned, and the judge gives the final score.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import InputError, require_number
from melodyhmm.frontend import bands
from melodyhmm.frontend.evidence import LEAD, VIEWS
from melodyhmm.frontend.parts import Part
from melodyhmm.frontend.quantiser import Quantiser
from melodyhmm.frontend.trackers.voices.tracker import VoicesSalience
from melodyhmm.melody import Melody
from melodyhmm.models.base import Model, SearchOptions
from melodyhmm.models.tempo.chain import TempoChain, TempoLaw, build_chain
from melodyhmm.models.tempo.clues import gather_clues
from melodyhmm.models.tempo.judge import NEAR_TIE, Judge
from melodyhmm.models.tempo.places import SLACK, Traced, trace_places
from melodyhmm.models.tempo.scanning import MARGIN_SECONDS, Sifting, scan_view
from melodyhmm.models.tempo.sifting import Sieve, build_ladder
from melodyhmm.results.occurrence import Occurrence, distinct
from melodyhmm.semimarkov.recursions.chain.cpu import best_path

_FEWEST_PLACES = 100  # the judge reorders its shortlist, which is therefore the same for any `top` up to this


@dataclass(kw_only=True)
class TempoModel(Model):
    """``tempo`` is the law for a query with a tempo and a rhythm; the next two laws are for queries without."""

    frontend: Quantiser
    tempo: TempoLaw = field(default_factory=TempoLaw)
    unknown_tempo: TempoLaw = field(default_factory=lambda: TempoLaw(octaves=2.0))
    unknown_rhythm: TempoLaw = field(default_factory=lambda: TempoLaw(2.4, 0.3, 2.1, 0.05, 0.02))
    weight_exponent: float = 0.5
    extra_note_bar: float = 0.55
    all_keys: bool = True  # or only within a quarter tone of the written pitch, as in the paper
    first_pass_step: float = 0.4  # octaves between the tempos of the first pass
    shortlist: int = 150  # places of each view for the second pass, beyond the hits asked for
    judge: Judge | None = None
    surroundings: float = 0.6  # the share of the scores around a place that it loses in the judge's shortlist
    sieve: Sieve | None = None

    def __post_init__(self) -> None:
        require_number("model.weight_exponent", self.weight_exponent, 0, 2)
        require_number("model.extra_note_bar", self.extra_note_bar, 0, 1)
        require_number("model.first_pass_step", self.first_pass_step, 0.01, 2)
        require_number("model.surroundings", self.surroundings, 0, 1)
        require_number("model.shortlist", self.shortlist, 0, 1_000_000, whole=True)
        if not isinstance(self.judge, Judge | None):
            raise InputError(f"model.judge must be null or have a Judge as its _target_, not {self.judge!r}")

    def suited_to(self, midi: bool) -> "TempoModel":
        """The judge knows only audio in two views, and its scores have their own law."""
        if self.judge and not midi and isinstance(self.tracker, VoicesSalience):
            return replace(self, chance=self.judge.chance)
        return replace(self, judge=None)

    def shortlist_size(self, options: SearchOptions) -> int:
        return max(options.top, _FEWEST_PLACES) + self.shortlist

    def distinct(self, places: Iterable[Occurrence], most: int) -> list[Occurrence]:
        return distinct(places, most, NEAR_TIE if self.judge else 0.0)

    def _law(self, melody: Melody) -> TempoLaw:
        return self.tempo if melody.has_tempo else self.unknown_tempo if melody.has_rhythm else self.unknown_rhythm

    def chain(self, melody: Melody, folded: bool) -> TempoChain:
        law = self._law(melody)
        if folded and law.farthest_move:  # a tempo that cannot move must keep its fine steps
            law = replace(law, step=self.first_pass_step, farthest_move=max(law.farthest_move, self.first_pass_step))
        frontend = Quantiser(bands.BANDS_PER_OCTAVE) if melody.heard else self.frontend
        chain = build_chain(melody, law, frontend, self.weight_exponent, self.extra_note_bar, folded)
        if self.all_keys:
            return chain
        written = round(-chain.transposition(0) * bands.BANDS_PER_SEMITONE)
        return chain._replace(shifts=chain.shifts[np.abs(chain.shifts - written) <= 1])

    def check(self, melody: Melody) -> None:
        if not self.all_keys and not len(self.chain(melody, folded=False).shifts):
            raise InputError("in its written key the melody lies outside A0 to A7; try model.all_keys=true")

    def _scans_folded(self, options: SearchOptions) -> bool:
        return self.all_keys and not options.exact

    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        chains = [self.chain(melody, self._scans_folded(options)) for melody in melodies]
        views, surroundings = (VIEWS, self.surroundings) if self.judge else ((LEAD,), 0.0)
        size, sifting = self.shortlist_size(options), self._sifting(melodies, options)
        by_view = [scan_view(view, chains, parts, size, surroundings, options.device, sifting) for view in views]
        return [[place for places in own for place in places] for own in zip(*by_view, strict=True)]

    def _sifting(self, melodies: Sequence[Melody], options: SearchOptions) -> Sifting | None:
        if not (self.sieve and self._scans_folded(options) and options.hours >= self.sieve.from_hours):
            return None
        ladders = [build_ladder(own, self._law(own), self.weight_exponent, self.sieve) for own in melodies]
        rate = max(self.sieve.places_an_hour, self.sieve.fewest / options.hours)
        return Sifting(ladders, rate, options.top * 2 // 3)

    def refine(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> list[Occurrence]:
        if self.judge is None:
            return [traced.place for traced in self._trace(melody, parts, rough, options)]
        places, clues = self.examine(melody, parts, rough, options)
        return list(map(Occurrence.rescored, places, self.judge.scores(clues).tolist()))

    def examine(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> tuple[list[Occurrence], NDArray]:
        """The traced places, and what the judge reads of them: ``[places, len(CLUES)]``."""
        traced = self._trace(melody, parts, rough, options)
        return [own.place for own in traced], gather_clues(melody, parts, traced)

    def _trace(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> list[Traced]:
        full = self.chain(melody, folded=False)
        scanned = self.chain(melody, folded=True) if self._scans_folded(options) else full
        return list(trace_places(parts, rough, scanned, full, melody.has_tempo))

    def second_opinions(self, melody: Melody, parts: Sequence[Part], places: list[Occurrence]) -> list[float]:
        """This model's score of each place that another model found, in about the key that it found."""
        chain, scores = self.chain(melody, folded=False), []
        for place in places:
            end, shift = chain.locate(place)
            start = round(place.start / chain.frame_seconds)
            slack = round(2 * SLACK * (end - start) + MARGIN_SECONDS / 2 / chain.frame_seconds)
            evidence = parts[place.part].view(LEAD, start - slack, end + slack)
            shifts = np.arange(shift - 1, shift + 2).clip(min=0)
            scores.append(max(0, best_path(evidence, len(evidence) // 2, chain.chain, shifts)[0]) / chain.full_score)
        return scores
