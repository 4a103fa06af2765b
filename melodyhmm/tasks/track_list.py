"""Which tunes are played here? A search gives evidence for each, and a semi-Markov pass settles who has each moment.

A few tunes are searched for in the recordings. For many, windows of each recording are searched for among the tunes.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from melodyhmm.analysis.lines import notes_of
from melodyhmm.errors import FileError, InputError
from melodyhmm.features.note_tables import note_table
from melodyhmm.io.pieces import Contents
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.io.voices import Piece, Track, Voice, melody_of, voice_of
from melodyhmm.learning.clips import leading_part
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit
from melodyhmm.output.segments import Segments
from melodyhmm.results.findings import Provenance, provenance_of
from melodyhmm.results.segments import Segment
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.query.variants import variants_of
from melodyhmm.semimarkov import LogNormalDurations, SemiMarkovCRF
from melodyhmm.store.catalogues import Known
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.label import THRESHOLD, without_books
from melodyhmm.tasks.search import SearchSettings, search

_WINDOW_SECONDS, _WINDOW_NOTES, _LONGEST_WINDOW_SECONDS, _FEWEST_NOTES = 7.0, 14, 20.0, 6
_TUNES_A_WINDOW = 5
# Rough seconds of work: for a window among the tunes; for a tune's window in no music, and in an hour of it.
_WINDOW_COST, _VARIANT_COST, _VARIANT_COST_AN_HOUR, _SPARE_SECONDS = 0.02, 0.04, 0.1, 3.0
_FRAME_SECONDS, _FRAMES_AT_ONCE, _CONTEXT_SECONDS = 0.25, 7200, 60.0
# In nats: to begin a tune; a second of a tune with nothing for it; and the most that a second can say for one.
_ENTRY, _SILENCE, _MOST_EVIDENCE = 5.0, 0.6, 3.0
_SHARPNESS = 3.0  # without it, the countless paths with a moment of some other tune would swamp the posteriors
_MOST_STATES, _STAYING = 100, 10.0
_LEAST_CHANCE = 1e-300


class Evidence(NamedTuple):
    tune: int
    start: float
    end: float
    nats: float  # minus the log of how many as good chance would give, among all the tunes


def track_list(
    tunes: Sequence[Melody], listing: Listing, model: StagedModel, threshold: float | None, workspace: Workspace
) -> Segments:
    usable, failed = without_books(listing)
    recordings, segments = list(usable.values()), Segments((), listing.skipped, listing.lengths)
    gather = _by_tunes if recordings and _tunes_are_cheaper(tunes, Listing(recordings), model) else _by_windows
    evidence, problems = gather(tunes, recordings, model, workspace)
    segments.skipped += failed + problems
    for recording in recordings:
        for tune, start, end, probability in _decoded(evidence.get(recording.name, []), recording.seconds):
            if probability >= (THRESHOLD if threshold is None else threshold):
                span = round(start, 3), round(min(end, recording.seconds), 3)
                segments.append(
                    Segment(
                        recording.name,
                        *span,
                        *_names(tunes[tune]),
                        probability,
                        _provenance=Provenance(recording.source),
                    )
                )
    return segments


def _names(tune: Melody) -> tuple[str, str]:
    """A segment's ``query`` and ``label``."""
    if not isinstance(tune.source, Path) or not tune.name.startswith(str(tune.source)):
        return tune.name, tune.title or tune.name
    return str(tune.source), tune.title or stem_of(tune.source) + f" #{tune.piece}" * bool(tune.piece)


def _tunes_are_cheaper(tunes: Sequence[Melody], listing: Listing, model: StagedModel) -> bool:
    """They are preferred where it makes little odds, since that search hears through an accompaniment."""
    budget = _WINDOW_COST * 2 * listing.seconds / _WINDOW_SECONDS + _SPARE_SECONDS
    for tune in tunes if model.pipeline(midi=True) else ():
        with suppress(InputError):
            budget -= len(variants_of(tune, model)) * (_VARIANT_COST + _VARIANT_COST_AN_HOUR * listing.seconds / 3600)
        if budget < 0:
            return False
    return True


Gathered = tuple[dict[str, list[Evidence]], list[FileError]]  # by the recording's name; and the files that failed


def _by_tunes(
    tunes: Sequence[Melody], recordings: list[Recording], model: StagedModel, workspace: Workspace
) -> Gathered:
    listing, numbers = Listing(recordings), {tune.name: at for at, tune in enumerate(tunes)}
    top = min(10 + round(listing.seconds / max(5, min(tune.seconds * tune.pace for tune in tunes))), 5000)
    hits, failed = search(tunes, listing, model, SearchSettings(top, 0.01, exact=False), workspace)
    evidence, minutes = dict[str, list[Evidence]](), max(1.0, listing.seconds / 60)
    for hit in hits:
        # A tune that is played again and again has many hits, so each is judged against a minute, and not the whole.
        nats = _nats(hit) + math.log(minutes / len(tunes)) * hit.match
        evidence.setdefault(hit.file, []).append(Evidence(numbers[hit.query], hit.start, hit.end, nats))
    return evidence, failed


def _by_windows(
    tunes: Sequence[Melody], recordings: list[Recording], model: StagedModel, workspace: Workspace
) -> Gathered:
    evidence, failed, whole = dict[str, list[Evidence]](), list[FileError](), copy(model)
    whole.as_written, book = True, _book(tunes, recordings[0]) if recordings else Listing()
    for recording in recordings:
        try:
            windows = list(_windows(notes_of(leading_part(recording)), not recording.midi, whole))
        except FileError as error:
            failed.append(FileError(recording.name, error.reason))
            continue
        hits = search(windows, book, whole, SearchSettings(_TUNES_A_WINDOW, 0.01, exact=False), workspace)[0]
        evidence[recording.name] = [
            Evidence(provenance_of(h).piece - 1, h.query_start or 0, h.query_end or 0, _nats(h)) for h in hits
        ]
    return evidence, failed


def _book(tunes: Sequence[Melody], beside: Recording) -> Listing:
    """The tunes as a collection of one file, in memory."""
    pieces = [Piece([Track(1, voice_of(tune))], number=number) for number, tune in enumerate(tunes, 1)]
    features = note_table(Contents(pieces, []))
    known = Known((0, 0, 0), b"", True, features["seconds"].item())
    return Listing([Recording("<tunes>", "<tunes>", beside.maker, known, None, features)])


def _windows(notes: Voice, heard: bool, model: StagedModel) -> Iterator[Melody]:
    """Two deep."""
    first, count = 0, len(notes.starts)
    while first < count:
        usual, most = notes.ends.searchsorted(
            notes.starts[first] + np.array([_WINDOW_SECONDS, _LONGEST_WINDOW_SECONDS])
        )
        last = min(max(usual, first + _WINDOW_NOTES), most)
        if last - first >= _FEWEST_NOTES:
            with suppress(InputError):  # it has one pitch, or the like
                window = replace(melody_of(str(first), notes.pick(slice(first, last)), heard), has_tempo=False)
                variants_of(window, model)
                yield window
        first = count if last >= count else max(first + 1, (first + last) // 2)


def _nats(hit: Hit) -> float:
    if hit.chance is None:
        return 2 * _ENTRY * hit.match
    return -math.log(-math.log1p(-min(max(hit.chance, _LEAST_CHANCE), 0.99)))


def _decoded(evidence: list[Evidence], seconds: float) -> list[tuple[int, float, float, float]]:
    """Each segment's tune, start, end and posterior probability."""
    found, span = list[tuple[int, float, float, float]](), _FRAMES_AT_ONCE * _FRAME_SECONDS
    for origin in np.arange(0, seconds, span).tolist():
        first, last = max(0.0, origin - _CONTEXT_SECONDS), min(seconds, origin + span + _CONTEXT_SECONDS)
        near = [each for each in evidence if each.nats > 0 and each.start < last and each.end > first]
        for tune, start, end, probability in _decoded_stretch(near, first, last - first):
            if (start := max(start, origin)) >= (end := min(end, origin + span)):
                continue
            if found and found[-1][0] == tune and found[-1][2] == start:
                _, start, _, probability = found.pop()
            found.append((tune, start, end, probability))
    return found


def _decoded_stretch(
    evidence: list[Evidence], origin: float, seconds: float
) -> Iterator[tuple[int, float, float, float]]:
    tunes = list(dict.fromkeys(each.tune for each in sorted(evidence, key=lambda each: -each.nats)))[:_MOST_STATES]
    if not tunes:
        return
    states = len(tunes) + 1  # the last is none of them
    potentials = torch.full((math.ceil(seconds / _FRAME_SECONDS), states), -_SILENCE * _FRAME_SECONDS)
    potentials[:, -1] = 0
    for tune, start, end, nats in (each for each in evidence if each.tune in tunes):
        first, last = (max(0, round((time - origin) / _FRAME_SECONDS)) for time in (start, end))
        level = min(nats / max(end - start, _FRAME_SECONDS), max(_MOST_EVIDENCE, 4 * _ENTRY / max(end - start, 1)))
        # Beyond the cap, more evidence still tells a tune from its near namesake.
        potentials[first:last, tunes.index(tune)].clamp_(
            min=(level + 0.1 * nats / max(end - start, 1)) * _FRAME_SECONDS
        )
    # Each boundary gives back what leaving a state and choosing the next one took, however many tunes there are.
    boundaries = torch.full_like(potentials, _STAYING + math.log(len(tunes)) - _SHARPNESS * _ENTRY)
    boundaries[:, -1] += _SHARPNESS * _ENTRY
    lasting = LogNormalDurations(torch.ones(states), torch.ones(states), 2)
    decoder = SemiMarkovCRF(torch.ones(states), 1 - torch.eye(states), lasting, torch.nn.Identity(), range(states))
    decoder.staying_logits.data.fill_(_STAYING)  # any state may last for any time
    path = decoder.decode([torch.cat((_SHARPNESS * potentials, boundaries), 1)])[0]
    assert path.probabilities is not None
    times = origin + _FRAME_SECONDS * torch.stack((path.starts, path.ends), 1).double()
    for state, (start, end), share in zip(
        path.states.tolist(), times.tolist(), path.probabilities.tolist(), strict=True
    ):
        if state < len(tunes):
            yield tunes[state], start, end, round(share, 3)
