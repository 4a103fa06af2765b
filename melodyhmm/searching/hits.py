"""Turn a query's final candidates into the ``Hit`` objects that a user sees.

Up to here a search works on whole tables. Hits are the only objects that are made for single rows.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import median
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.features.parts import AudioPart, Origin
from melodyhmm.features.salience import CHANNELS, VOICES
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit
from melodyhmm.results.findings import PitchCurve, Provenance
from melodyhmm.results.hit import AlignedNote
from melodyhmm.searching.candidates import END, PITCH, START, Candidates
from melodyhmm.searching.following import NO_NOTE, SAME_NOTE_SEMITONES, SoundingNotes, as_written, follow
from melodyhmm.searching.measuring import measure
from melodyhmm.searching.sharing import open_parts, recording_number
from melodyhmm.store.recordings import Recording

_TRACKER_ERROR_SEMITONES = 0.05
_ERROR_OF_MEDIAN = 1.86  # of n normal values, times the root of n, over their median absolute deviation


class _Row(NamedTuple):
    """One row of ``Candidates``, as Python values. What the model cannot know is NaN."""

    part: int
    start: float
    end: float
    score: float
    key: float
    tempo: float
    channel: int
    covers: list[float]
    notes: NDArray  # [notes, 3] of start, end and pitch, of those that reach into the recording


def hits_of(
    query: Melody, ranked: Candidates, chances: torch.Tensor, matches: torch.Tensor, recordings: Sequence[Recording]
) -> list[Hit]:
    """Make a hit of each of one query's candidates, and measure its notes as they were played.

    Args:
        query: the melody that was asked for.
        ranked: the candidates, best first, with the scores to report.
        chances: ``[candidates]``, the probability of as good a hit in unrelated music; NaN where the model cannot say.
        matches: ``[candidates]``, whether each is good enough to be reported as a match.
        recordings: all those of the collection, in order.
    """
    origins = _origins(ranked.part, recordings)
    hits: list[Hit] = []
    rows = list(_rows(ranked, recordings))
    score = SoundingNotes.of(query)
    pitches = [row.notes[:, PITCH] for row in rows]
    followed = follow(score, pitches, [row.key for row in rows], [row.covers[0] for row in rows])
    for row, positions, chance, match in zip(rows, followed, chances.tolist(), matches.tolist(), strict=True):
        recording = recordings[recording_number(row.part)]
        origin = origins.get(row.part, Origin())
        played, curve = _measured_notes(row, recording)
        expected = row.notes[:, PITCH]
        if not recording.midi and not query.heard:  # a heard query has several transcriptions, and no written pitches
            expected = as_written(score, expected, row.key, positions)
        hit = Hit(
            query=query.name,
            rank=len(hits) + 1,
            file=recording.name,
            start=_inside(row.start, recording.seconds),
            end=_inside(row.end, recording.seconds),
            score=round(row.score, 4),
            match=match,
            chance=None if math.isnan(chance) else float(f"{chance:.3g}"),
            transposition=_rounded(row.key),
            tempo=_rounded(row.tempo),
            track=origin.track,
            title=origin.title,
            measure=origin.measure_at(row.start),
            query_start=round(row.covers[0], 3),
            query_end=round(row.covers[1], 3),
            notes=_aligned_notes(expected, played, positions, query, score, recording.seconds),
            _provenance=Provenance(recording.source, origin.piece, CHANNELS[row.channel], curve),
        )
        hits.append(hit)
    return hits


def _rows(table: Candidates, recordings: Sequence[Recording]) -> Iterator[_Row]:
    """Go through a table row by row. Each column is converted whole, which is far quicker than indexing tensors."""
    columns = (table.part, table.start, table.end, table.score, table.key, table.tempo, table.channel, table.covers)
    lists = [column.tolist() for column in columns]
    for row in map(_Row._make, zip(*lists, table.notes.numpy()[:, :, :3], strict=True)):
        seconds = recordings[recording_number(row.part)].seconds
        is_inside = (row.notes[:, END] > 0) & (row.notes[:, START] < seconds)  # which padding is not
        yield row._replace(notes=row.notes[is_inside])


def _measured_notes(row: _Row, recording: Recording) -> tuple[NDArray, PitchCurve | None]:
    """Measure a hit's notes in audio. In MIDI files and scores, they are the candidate's own.

    Returns:
        The ``[notes, 3]`` notes as they were played, with NaN for a pitch that was not heard; and the pitch curve over
        the hit, or ``None`` if the recording has none or can no longer be read.
    """
    if recording.midi:
        return row.notes, None
    try:
        part = cast(AudioPart, recording.parts()[0])
        return measure(part, row.notes, row.start, row.end, CHANNELS[row.channel] == VOICES)
    except FileError:  # it has gone during the search
        return row.notes * (1, 1, math.nan), None


def _aligned_notes(
    expected: NDArray, played: NDArray, positions: NDArray, query: Melody, score: SoundingNotes, seconds: float
) -> tuple[AlignedNote, ...]:
    """Make the notes of one hit.

    Args:
        expected: ``[notes]``, the pitches in the model's key.
        played: ``[notes, 3]``, as ``_measured_notes`` gives them.
        positions: ``[notes]``, each one's position in the ``score``, or ``NO_NOTE``.
        query, score: the query, in its two forms.
        seconds: the length of the recording.
    """
    starts, ends = played[:, [START, END]].clip(0, seconds).round(3).T
    pitches = (expected + _tuning(played[:, PITCH] - expected)).round(2)
    tempos = _tempos(starts, positions, score) if query.has_rhythm else np.full(len(starts), math.nan)
    notes = []
    columns = (starts, ends, pitches, played[:, PITCH], positions, tempos)
    for start, end, pitch, heard, position, tempo in zip(*(column.tolist() for column in columns), strict=True):
        number = None if position == NO_NOTE else position + 1
        bar, beat = query.places[position] if query.places and number else (None, None)
        notes.append(AlignedNote(start, end, pitch, _rounded(heard), number, bar, beat, _rounded(tempo)))
    return tuple(notes)


def _tuning(deviations: NDArray) -> float:
    """Estimate by how many semitones a performance lies above the model's key, which is on a grid of quarter tones.

    ``deviations`` has each note's, or NaN. A tuning that lies within the tracker's error, or within the standard error
    that the notes' own scatter gives it, is taken as none.
    """
    known = [deviation for deviation in deviations.tolist() if abs(deviation) < SAME_NOTE_SEMITONES]
    if not known:
        return 0.0
    tuning = median(known)
    scatter = median(abs(deviation - tuning) for deviation in known)
    standard_error = _ERROR_OF_MEDIAN * scatter / math.sqrt(len(known))
    return tuning if abs(tuning) > max(_TRACKER_ERROR_SEMITONES, standard_error) else 0.0


def _tempos(starts: NDArray, positions: NDArray, score: SoundingNotes) -> NDArray:
    """Divide the written time from each note to the next of the query's by the time that was taken; NaN if unknown."""
    tempos = np.full(len(starts), math.nan)
    matched = np.flatnonzero(positions != NO_NOTE)
    written = np.diff(score.starts[positions[matched]])
    taken = np.diff(starts[matched])
    goes_on = (written > 0) & (taken > 0)
    tempos[matched[:-1][goes_on]] = written[goes_on] / taken[goes_on]
    return tempos


def _origins(parts: torch.Tensor, recordings: Sequence[Recording]) -> dict[int, Origin]:
    """Look up the track, title and measures of those ``parts`` that are in MIDI files or scores, by part number."""
    wanted = [part for part in parts.unique().tolist() if recordings[recording_number(part)].midi]
    if not wanted:
        return {}
    files = {number: recordings[number] for number in map(recording_number, wanted)}
    try:
        opened, numbers, _ = open_parts(files)
        positions = torch.searchsorted(numbers, torch.tensor(wanted)).tolist()
        return {part: opened[position].origin for part, position in zip(wanted, positions, strict=True)}
    except FileError:  # it has gone during the search, and the hit is still worth giving
        return {}


def _inside(time: float, seconds: float) -> float:
    """Clip a time to a recording that lasts ``seconds``, and round it to the millisecond."""
    return round(min(max(time, 0.0), seconds), 3)


def _rounded(value: float) -> float | None:
    """Round to hundredths, with ``None`` for NaN. Adding zero turns -0.0 into 0.0."""
    return None if math.isnan(value) else round(value, 2) + 0.0
