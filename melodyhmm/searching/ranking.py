"""From the places that models found to ranked hits, each with its verdict."""

import math
from typing import NamedTuple

from melodyhmm.features.parts import Origin
from melodyhmm.melody import Melody
from melodyhmm.models.base import Model
from melodyhmm.results.hit import AlignedNote, PlainHit
from melodyhmm.results.occurrence import Occurrence
from melodyhmm.searching.passes import Findings
from melodyhmm.searching.sharing import recording_number
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording

_SHORTEST_SECONDS = 10.0  # a tune fits a shorter file too, by hanging over its ends


class Rated(NamedTuple):
    place: Occurrence
    origin: Origin
    log_rate: float  # of places as good in an hour of unrelated music; infinite if the model cannot say
    span: tuple[float, float]  # of the query, in its own seconds
    by_merit: bool = False  # whether its rivals are of other variants, so that the model's own scores do not compare

    @property
    def merit(self) -> float:
        return -self.log_rate if math.isfinite(self.log_rate) else self.place.score


def hours_of(seconds: float) -> float:
    return max(seconds, _SHORTEST_SECONDS) / 3600


def rate_places(melody: Melody, number: int, findings: Findings, model: Model, seconds: float) -> list[Rated]:
    """The places of melody ``number``, which ``model`` found in so many ``seconds`` of music."""
    sample = findings.samples.get(number, [])
    log_rate = model.chance.log_rate(melody, sample, hours_of(seconds)) if model.chance else lambda _: math.inf
    rated, whole = [], (0.0, melody.seconds)
    for place in findings.places.get(number, []):
        start, end = (melody.offset + time for time in place.covers or whole)
        rated.append(Rated(place, findings.origins[place.part], log_rate(place.score), (start, end)))
    return rated


def rank_hits(
    melody: Melody, rated: list[Rated], collection: Listing, model: Model, top: int, threshold: float
) -> list[PlainHit]:
    """A hit is a ``match`` when the probability that chance gives as good a one here is under ``threshold``."""
    hours, hits = hours_of(collection.seconds), []
    scored = [(_reported_score(model, entry), entry) for entry in rated]
    scored.sort(key=lambda pair: -pair[0])
    for rank, (score, entry) in enumerate(scored[:top], 1):
        log_rate = entry.log_rate
        chance = -math.expm1(-hours * math.exp(min(log_rate, 50))) if math.isfinite(log_rate) else None
        match = model.finds_only_matches if chance is None else chance < threshold
        recording = collection.recordings[recording_number(entry.place)]
        hits.append(_rounded_hit(melody, rank, recording, entry, score, chance, match))
    return hits


def _reported_score(model: Model, entry: Rated) -> float:
    if entry.by_merit and math.isfinite(entry.log_rate):
        return -entry.log_rate / math.log(10)
    return model.reported_score(entry.place.score, entry.log_rate)


def _rounded_hit(
    melody: Melody,
    rank: int,
    recording: Recording,
    entry: Rated,
    score: float,
    chance: float | None,
    match: bool,
) -> PlainHit:
    found = entry.place

    def inside(time: float) -> float:
        return round(min(max(time, 0.0), recording.seconds), 3)

    def rounded(value: float | None) -> float | None:
        return None if value is None else round(float(value), 2) + 0.0

    notes = [] if found.notes is None else found.notes.tolist()
    return PlainHit(
        query=melody.name,
        rank=rank,
        file=recording.name,
        start=inside(found.start),
        end=inside(found.end),
        score=round(float(score), 4),
        match=match,
        chance=None if chance is None else float(f"{chance:.3g}"),
        transposition=rounded(found.transposition),
        tempo=rounded(found.tempo),
        track=entry.origin.track,
        title=entry.origin.title,
        measure=entry.origin.measure_at(found.start),
        query_start=round(entry.span[0], 3),
        query_end=round(entry.span[1], 3),
        notes=tuple(
            AlignedNote(inside(start), inside(end), round(pitch, 2))
            for start, end, pitch in notes
            if end > 0 and start < recording.seconds
        ),
        _source=recording.source,
        _channel=found.channel,
        _piece=entry.origin.piece,
    )
