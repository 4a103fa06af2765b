"""Make a track list: label each recording with the tunes that are played in it.

A search gives *evidence* for each tune: stretches where it was found, each weighed in nats by how unlikely it is to be
chance. A semi-Markov decoder, with a state for each tune and one for none, then gives each moment to one state.

A few tunes are searched for in the recordings. For many, windows of each recording are searched for among the tunes,
which are then held as a *book*: one file of many pieces.

A book may have several *settings* of a tune, which are ways of writing or playing it. They share one state. Otherwise
they would divide the posterior among them, until none of them reached the threshold.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from melodyhmm.analysis.lines import notes_of
from melodyhmm.analysis.relatives import settings_among
from melodyhmm.errors import FileError, InputError
from melodyhmm.features.note_tables import note_table
from melodyhmm.io.pieces import Contents
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.io.voices import Piece, Track, Voice, melody_of, voice_of
from melodyhmm.learning.clips import leading_part
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit
from melodyhmm.output.segments import Segments
from melodyhmm.results.findings import provenance_of
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.query.variants import variants_of
from melodyhmm.semimarkov import functional
from melodyhmm.spans import Span
from melodyhmm.store.catalogues import Known
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.label import segment_in, without_books
from melodyhmm.tasks.search import SearchSettings, as_written, search


@dataclass(frozen=True)
class TrackListTuning:
    """The hand-set numbers of a track list."""

    # Searching for the tunes in the recordings. Each tune gets as many hits as could fit into them, within limits.
    spare_hits: int = 10  # hits beyond that number
    most_hits: int = 5000
    shortest_tune_seconds: float = 5.0  # a shorter tune counts as this long
    match_chance: float = 0.01  # a hit is a match if its `chance` is under this

    # Searching for windows of a recording among the tunes.
    window_seconds: float = 7.0
    window_notes: int = 14  # in slow music, a window grows until it has so many
    longest_window_seconds: float = 20.0
    fewest_notes: int = 6  # a window with fewer is left out
    tunes_a_window: int = 5  # the hits that are kept for each window

    # Rough seconds of work, which choose between those two ways.
    window_cost: float = 0.02  # to search for one window among the tunes
    variant_cost: float = 0.04  # to search for one variant of a tune in no music at all
    variant_cost_an_hour: float = 0.1  # added to that for each hour of the recordings
    spare_seconds: float = 3.0  # how much longer the search for the tunes may take, since it hears better

    # Telling which tunes are settings of one tune. The time that this takes grows as the square of the notes.
    most_compared: int = 500  # only so many tunes are compared, those with the most evidence in the recording
    compared_notes: int = 192  # and only so many notes from the start of each

    # Decoding. Evidence is in nats.
    frame_seconds: float = 0.25
    stretch_seconds: float = 1800.0  # how much of a recording is decoded at once
    context_seconds: float = 60.0  # how much more is read on each side of that stretch
    most_tunes: int = 100  # a stretch is decoded with only this many tunes, those with the strongest evidence
    # A hit that chance gives more often than 1 in e says nothing for its tune (Sellke, Bayarri and Berger, 2001). Every
    # tune of a small book has such hits everywhere, which would carry it on into an unknown neighbour.
    least_evidence: float = 1.0
    entry_cost: float = 5.0  # the cost of beginning a tune
    silence_cost: float = 0.6  # the cost of each second of a tune for which there is no evidence
    most_evidence: float = 3.0  # the cap on the evidence that one second gives for a tune
    entries_a_hit: float = 4.0  # a short hit's cap is higher, so that it can give this many entry costs in all
    beyond_the_cap: float = 0.1  # the share of evidence that counts uncapped, to tell a tune from its near namesake
    # A factor on every score. Without it, the countless paths with a moment of another tune would swamp a posterior.
    sharpness: float = 3.0


TUNING = TrackListTuning()


@dataclass(frozen=True)
class TuneEvidence(Span):
    """A stretch of a recording in which a search found a tune."""

    tune: int  # its position among the tunes
    nats: float  # minus the log of the number of equally good hits that chance would give, among all the tunes


@dataclass(frozen=True)
class PlayedTune(Span):
    """A stretch of a recording that the decoder gave to one tune."""

    tune: int  # its position among the tunes
    probability: float  # the decoder's posterior, which is not calibrated


def track_list(
    tunes: Sequence[Melody], listing: Listing, model: StagedModel, threshold: float | None, workspace: Workspace
) -> Segments:
    """Label each recording with the tunes that are played in it, and keep the segments that reach the threshold.

    Args:
        tunes: the melodies that may be played.
        listing: the recordings. A file of several tunes is skipped.
        model: the search model that finds the evidence.
        threshold: the least probability of a segment, or ``None`` for the default.
        workspace: the index, the device and the workers.
    """
    usable, books = without_books(listing)
    recordings = list(usable.values())
    segments = Segments((), [*listing.skipped, *books], listing.lengths)
    if not recordings:
        return segments
    gather = _search_for_tunes if _tunes_are_cheaper(tunes, Listing(recordings), model) else _search_for_windows
    evidence, failed = gather(tunes, recordings, model, workspace)
    segments.skipped += failed
    for recording in recordings:
        for played in _played_tunes(evidence.get(recording.name, []), recording.seconds, tunes, workspace):
            query, label = _query_and_label(tunes[played.tune])
            if segment := segment_in(recording, played, query, label, played.probability, threshold):
                segments.append(segment)
    return segments


def _query_and_label(tune: Melody) -> tuple[str, str]:
    """Return the ``query`` and the ``label`` of a tune's segments: its file, and its title or else the file's stem.

    A tune that is not from a file has its own name for the first, and for the second too if it has no title.
    """
    is_from_file = isinstance(tune.source, Path) and tune.name.startswith(str(tune.source))
    if not is_from_file:
        return tune.name, tune.title or tune.name
    stem = stem_of(Path(str(tune.source)))
    untitled = f"{stem} #{tune.piece}" if tune.piece else stem
    return str(tune.source), tune.title or untitled


def _tunes_are_cheaper(tunes: Sequence[Melody], listing: Listing, model: StagedModel) -> bool:
    """Decide whether to search for the tunes in the recordings, and not for the recordings' windows among the tunes.

    The time of each way is estimated. The first is preferred unless it would take ``spare_seconds`` longer, since that
    search hears through an accompaniment.
    """
    if not model.pipeline(midi=True):
        return True  # this model cannot search among written tunes
    windows = 2 * listing.seconds / TUNING.window_seconds  # they overlap by half
    budget = TUNING.window_cost * windows + TUNING.spare_seconds
    variant_cost = TUNING.variant_cost + TUNING.variant_cost_an_hour * listing.seconds / 3600
    for tune in tunes:
        with suppress(InputError):
            budget -= len(variants_of(tune, model)) * variant_cost
        if budget < 0:
            return False
    return True


# The evidence in each recording, by its name; and an error for each file that failed.
Gathered = tuple[dict[str, list[TuneEvidence]], list[FileError]]


def _search_for_tunes(
    tunes: Sequence[Melody], recordings: list[Recording], model: StagedModel, workspace: Workspace
) -> Gathered:
    """Gather evidence by searching the recordings for each tune."""
    listing = Listing(recordings)
    shortest = max(TUNING.shortest_tune_seconds, min(tune.seconds * tune.pace for tune in tunes))
    top = min(TUNING.spare_hits + round(listing.seconds / shortest), TUNING.most_hits)
    hits, failed = search(tunes, listing, model, SearchSettings(top, TUNING.match_chance, exact=False), workspace)

    numbers = {tune.name: number for number, tune in enumerate(tunes)}
    minutes = max(1.0, listing.seconds / 60)
    evidence: dict[str, list[TuneEvidence]] = {}
    for hit in hits:
        nats = _nats(hit)
        if hit.match:
            # A tune that is played again and again has many hits, so each is judged against a minute, not the whole.
            # Chance gives `minutes` times fewer hits in one minute, and `len(tunes)` times more among all the tunes.
            nats += math.log(minutes / len(tunes))
        evidence.setdefault(hit.file, []).append(TuneEvidence(hit.file, hit.start, hit.end, numbers[hit.query], nats))
    return evidence, failed


def _search_for_windows(
    tunes: Sequence[Melody], recordings: list[Recording], model: StagedModel, workspace: Workspace
) -> Gathered:
    """Gather evidence by searching the tunes for each window of each recording's leading voice."""
    model = as_written(model)
    book = _as_book(tunes, recordings[0])
    settings = SearchSettings(TUNING.tunes_a_window, TUNING.match_chance, exact=False)
    evidence = {}
    failed = []
    for recording in recordings:
        try:
            notes = notes_of(leading_part(recording))
        except FileError as error:
            failed.append(FileError(recording.name, error.reason))
            continue
        windows = _window_queries(notes, not recording.midi, model)
        hits, _ = search(windows, book, model, settings, workspace)
        evidence[recording.name] = [_evidence_of_window(recording, hit) for hit in hits]
    return evidence, failed


def _evidence_of_window(recording: Recording, hit: Hit) -> TuneEvidence:
    """Convert a window's hit in the book of tunes into evidence about the recording.

    The piece that was hit is the tune, and the hit's times in its query are the times in the recording.
    """
    tune = provenance_of(hit).piece - 1
    return TuneEvidence(recording.name, hit.query_start or 0, hit.query_end or 0, tune, _nats(hit))


def _as_book(tunes: Sequence[Melody], beside: Recording) -> Listing:
    """Make a collection of one file in memory, with a piece for each tune, numbered from 1.

    It borrows the analyser, the index and the device of the recording ``beside``.
    """
    pieces = [Piece([Track(1, voice_of(tune))], number=number) for number, tune in enumerate(tunes, 1)]
    features = note_table(Contents(pieces, []))
    # A file in memory has no size or times on disk, and no digest. `True` says that it holds notes.
    known = Known((0, 0, 0), b"", True, features["seconds"].item())
    return Listing([Recording("<tunes>", "<tunes>", beside.maker, known, None, features)])


def overlapping_windows(notes: Voice) -> Iterator[slice]:
    """Cut a recording's notes into windows, each of which begins halfway through the one before.

    A window lasts ``window_seconds``. In slow music it grows until it has ``window_notes``, but not past
    ``longest_window_seconds``. One with too few notes is left out.
    """
    count = len(notes.starts)
    first = 0
    while first < count:
        start = notes.starts[first]
        usual_end = notes.ends.searchsorted(start + TUNING.window_seconds)
        latest_end = notes.ends.searchsorted(start + TUNING.longest_window_seconds)
        end = min(max(usual_end, first + TUNING.window_notes), latest_end)
        if end - first >= TUNING.fewest_notes:
            yield slice(first, end)
        if end >= count:
            return
        first = max(first + 1, (first + end) // 2)


def _window_queries(notes: Voice, heard: bool, model: StagedModel) -> list[Melody]:
    """Make a query of each window, but for those that the model cannot look for, such as one with a single pitch."""
    queries = []
    for window in overlapping_windows(notes):
        with suppress(InputError):
            melody = melody_of(str(window.start), notes.pick(window), heard)
            query = replace(melody, has_tempo=False)
            variants_of(query, model)  # raises `InputError` if the model cannot look for it
            queries.append(query)
    return queries


def _nats(hit: Hit) -> float:
    """Compute a hit's evidence: minus the log of the number of equally good hits that chance is expected to give.

    ``chance`` is the probability of at least one such hit. For a Poisson count with mean m, that is 1 - exp(-m).
    """
    if hit.chance is None:  # the model says only yes or no
        return 2 * TUNING.entry_cost if hit.match else 0.0
    chance = min(max(hit.chance, 1e-300), 0.99)  # so that both logarithms are finite
    expected_hits = -math.log1p(-chance)
    return -math.log(expected_hits)


def _played_tunes(
    evidence: list[TuneEvidence], seconds: float, tunes: Sequence[Melody], workspace: Workspace
) -> Iterator[PlayedTune]:
    """Decode a recording of so many ``seconds``, with one state for all the settings of a tune.

    Each stretch is then named after the setting that has the most evidence in it.
    """
    telling = [each for each in evidence if each.nats > TUNING.least_evidence]
    first_setting = _first_settings(telling, tunes, workspace)
    pooled = [replace(each, tune=first_setting[each.tune]) for each in telling]
    for played in decode_tunes(pooled, seconds):
        nats: dict[int, float] = defaultdict(float)
        for each in telling:
            if first_setting[each.tune] == played.tune:
                shared_seconds = min(each.end, played.end) - max(each.start, played.start)
                nats[each.tune] += max(shared_seconds, 0) * _nats_a_second(each)
        best_setting = max(sorted(nats), key=nats.__getitem__)
        yield replace(played, tune=best_setting)


def _first_settings(evidence: list[TuneEvidence], tunes: Sequence[Melody], workspace: Workspace) -> dict[int, int]:
    """Map the number of each tune that has evidence to that of its first setting, which may be the tune itself."""
    nats: dict[int, float] = defaultdict(float)
    for each in evidence:
        nats[each.tune] += each.nats
    # Most tunes of a large book that are found at all are found once, faintly and by chance.
    contenders = [tune for tune in nats if nats[tune] > TUNING.entry_cost]
    contenders.sort(key=nats.__getitem__, reverse=True)
    compared = sorted(contenders[: TUNING.most_compared])

    openings = [voice_of(tunes[tune]).pick(slice(TUNING.compared_notes)) for tune in compared]
    titles = [_query_and_label(tunes[tune])[1] for tune in compared]
    first_setting = {tune: tune for tune in nats}
    for group in settings_among(openings, titles, workspace.placement, workspace.pool):
        for member in group:
            first_setting[compared[member]] = compared[group[0]]
    return first_setting


def decode_tunes(evidence: list[TuneEvidence], seconds: float) -> list[PlayedTune]:
    """Decide which tune, if any, is played at each moment of a recording of so many ``seconds``.

    A long recording is decoded a stretch at a time, with some context on each side, and a tune that runs across two
    stretches is joined up. Evidence that is no more than ``least_evidence`` is ignored.
    """
    telling = [each for each in evidence if each.nats > TUNING.least_evidence]
    found: list[PlayedTune] = []
    for start in np.arange(0, seconds, TUNING.stretch_seconds).tolist():
        end = start + TUNING.stretch_seconds
        first = max(0.0, start - TUNING.context_seconds)
        last = min(seconds, end + TUNING.context_seconds)
        near = [each for each in telling if each.start < last and each.end > first]
        for played in _decode_stretch(near, first, last - first):
            inside = replace(played, start=max(played.start, start), end=min(played.end, end))
            if inside.start >= inside.end:
                continue  # it lies in the context
            if found and (found[-1].tune, found[-1].end) == (inside.tune, inside.start):
                found[-1] = replace(found[-1], end=inside.end)  # the tune goes on from the stretch before
            else:
                found.append(inside)
    return found


def _decode_stretch(evidence: list[TuneEvidence], origin: float, seconds: float) -> Iterator[PlayedTune]:
    """Decode so many ``seconds`` from ``origin`` on, and yield the tunes on the best path, with their posteriors.

    There is a state for each tune, and a last one for no tune. Entering a tune has a cost, and entering that last state
    has none. The times that are yielded are seconds from the start of the recording.
    """
    if not evidence:
        return
    strongest_first = sorted(evidence, key=lambda each: -each.nats)
    tunes = list(dict.fromkeys(each.tune for each in strongest_first))[: TUNING.most_tunes]
    states = len(tunes) + 1
    frames = TUNING.sharpness * _frame_evidence(evidence, tunes, origin, seconds)[None]
    entering = torch.full((states,), -TUNING.sharpness * TUNING.entry_cost)
    entering[-1] = 0
    transitions = entering.repeat(states, 1).fill_diagonal_(-math.inf)
    # Every state may last for any time, at no cost.
    durations = torch.zeros(states, 1)
    staying = torch.zeros(states)

    [path] = functional.viterbi(frames, transitions, durations, initial=entering, staying=staying)
    [posteriors] = functional.marginals(frames.double(), transitions, durations, initial=entering, staying=staying)
    probabilities = functional.segment_probabilities(path, posteriors).tolist()
    starts = (origin + TUNING.frame_seconds * path.starts.double()).tolist()
    ends = (origin + TUNING.frame_seconds * path.ends.double()).tolist()
    for state, start, end, probability in zip(path.states.tolist(), starts, ends, probabilities, strict=True):
        if state < len(tunes):
            yield PlayedTune(evidence[0].file, start, end, tunes[state], round(probability, 3))


def _frame_evidence(evidence: list[TuneEvidence], tunes: list[int], origin: float, seconds: float) -> Tensor:
    """Compute the nats for each of the ``tunes`` in each frame from ``origin`` on, ``[frames, tunes + 1]``.

    A tune has its strongest hit's evidence where it has hits, and a small cost elsewhere. The last column is for no
    tune, and is zero.
    """
    step = TUNING.frame_seconds
    nats = torch.full((math.ceil(seconds / step), len(tunes) + 1), -TUNING.silence_cost * step)
    nats[:, -1] = 0
    for each in evidence:
        if each.tune in tunes:
            first = max(0, round((each.start - origin) / step))
            last = max(0, round((each.end - origin) / step))
            nats[first:last, tunes.index(each.tune)].clamp_(min=_nats_a_second(each) * step)
    return nats


def _nats_a_second(evidence: TuneEvidence) -> float:
    """Spread a hit's evidence over its time, with a cap, so that one sure hit cannot claim its surroundings.

    A small share is added uncapped, so that of two similar tunes that both reach the cap, the better one still wins.
    """
    seconds = evidence.end - evidence.start
    at_least_one = max(seconds, 1)
    spread = evidence.nats / max(seconds, TUNING.frame_seconds)
    cap = max(TUNING.most_evidence, TUNING.entries_a_hit * TUNING.entry_cost / at_least_one)
    return min(spread, cap) + TUNING.beyond_the_cap * evidence.nats / at_least_one
