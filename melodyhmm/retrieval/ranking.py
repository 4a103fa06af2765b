"""From the places that models found to ranked hits, each with its verdict."""

import math
from typing import NamedTuple

from melodyhmm.melody import Melody
from melodyhmm.models.base import Model
from melodyhmm.results.hit import AlignedNote, PlainHit
from melodyhmm.results.occurrence import Occurrence
from melodyhmm.retrieval.collection import Collection
from melodyhmm.retrieval.index.recordings import Recording
from melodyhmm.retrieval.passes import Findings
from melodyhmm.retrieval.sharing import recording_number

_SHORTEST_SECONDS = 10.0  # a tune fits a shorter file too, by hanging over its ends


class Rated(NamedTuple):
    place: Occurrence
    track: int | None
    log_rate: float  # of places as good in an hour of unrelated music; infinite if the model cannot say


def hours_of(seconds: float) -> float:
    return max(seconds, _SHORTEST_SECONDS) / 3600


def rate_places(melody: Melody, number: int, findings: Findings, model: Model, seconds: float) -> list[Rated]:
    """The places of melody ``number``, which ``model`` found in so many ``seconds`` of music."""
    sample = findings.samples.get(number, [])
    log_rate = model.chance.log_rate(melody, sample, hours_of(seconds)) if model.chance else lambda _: math.inf
    return [Rated(place, findings.tracks[place.part], log_rate(place.score)) for place in findings.places[number]]


def rank_hits(
    melody: Melody, rated: list[Rated], collection: Collection, model: Model, top: int, threshold: float
) -> list[PlainHit]:
    """A hit is a ``match`` when the probability that chance gives as good a one here is under ``threshold``."""
    hours, hits = hours_of(collection.seconds), []
    scored = [(model.reported_score(entry.place.score, entry.log_rate), entry) for entry in rated]
    scored.sort(key=lambda pair: -pair[0])
    for rank, (score, (place, track, log_rate)) in enumerate(scored[:top], 1):
        chance = -math.expm1(-hours * math.exp(min(log_rate, 50))) if math.isfinite(log_rate) else None
        match = model.finds_only_matches if chance is None else chance < threshold
        recording = collection.recordings[recording_number(place)]
        hits.append(_rounded_hit(melody, rank, recording, place, score, chance, match, track))
    return hits


def _rounded_hit(
    melody: Melody,
    rank: int,
    recording: Recording,
    found: Occurrence,
    score: float,
    chance: float | None,
    match: bool,
    track: int | None,
) -> PlainHit:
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
        track=track,
        notes=tuple(
            AlignedNote(inside(start), inside(end), round(pitch, 2))
            for start, end, pitch in notes
            if end > 0 and start < recording.seconds
        ),
        _source=recording.source,
        _view=found.view,
    )
