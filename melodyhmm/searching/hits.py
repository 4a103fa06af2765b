"""Turn a query's final candidates into the ``Hit`` objects that a user sees.

Up to here a search works on whole tables. Hits are the only objects that are made for single rows.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import torch
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.features.parts import AudioPart, Origin
from melodyhmm.features.salience import CHANNELS, VOICES
from melodyhmm.output.hits import Hit
from melodyhmm.results.findings import PitchCurve, Provenance
from melodyhmm.results.hit import AlignedNote
from melodyhmm.searching.candidates import END, PITCH, START, Candidates
from melodyhmm.searching.measuring import measure
from melodyhmm.searching.sharing import open_parts, recording_number
from melodyhmm.store.recordings import Recording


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
    notes: NDArray  # [notes, 3] of start, end and pitch, with padding


def hits_of(
    name: str, ranked: Candidates, chances: torch.Tensor, matches: torch.Tensor, recordings: Sequence[Recording]
) -> list[Hit]:
    """Make a hit of each of one query's candidates, and measure its notes as they were played.

    Args:
        name: the query's name.
        ranked: the candidates, best first, with the scores to report.
        chances: ``[candidates]``, the probability of as good a hit in unrelated music; NaN where the model cannot say.
        matches: ``[candidates]``, whether each is good enough to be reported as a match.
        recordings: all those of the collection, in order.
    """
    origins = _origins(ranked.part, recordings)
    hits: list[Hit] = []
    for row, chance, match in zip(_rows(ranked), chances.tolist(), matches.tolist(), strict=True):
        recording = recordings[recording_number(row.part)]
        origin = origins.get(row.part, Origin())
        notes, curve = _measured_notes(row, recording)
        hit = Hit(
            query=name,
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
            notes=notes,
            _provenance=Provenance(recording.source, origin.piece, CHANNELS[row.channel], curve),
        )
        hits.append(hit)
    return hits


def _rows(table: Candidates) -> Iterator[_Row]:
    """Go through a table row by row. Each column is converted whole, which is far quicker than indexing tensors."""
    columns = (table.part, table.start, table.end, table.score, table.key, table.tempo, table.channel, table.covers)
    lists = [column.tolist() for column in columns]
    notes = table.notes.numpy()[:, :, :3]
    return map(_Row._make, zip(*lists, notes, strict=True))


def _measured_notes(row: _Row, recording: Recording) -> tuple[tuple[AlignedNote, ...], PitchCurve | None]:
    """Make the notes of a hit, leaving out those that lie outside its recording.

    In audio, their times and played pitches are measured. In MIDI files and scores, they are the candidate's own.

    Returns:
        The notes; and the pitch curve over the hit, or ``None`` if the recording has none or can no longer be read.
    """
    is_inside = (row.notes[:, END] > 0) & (row.notes[:, START] < recording.seconds)
    expected = row.notes[is_inside]
    played = expected
    curve = None
    if not recording.midi:
        try:
            part = cast(AudioPart, recording.parts()[0])
            played, curve = measure(part, expected, row.start, row.end, CHANNELS[row.channel] == VOICES)
        except FileError:  # it has gone during the search
            played = expected.copy()
            played[:, PITCH] = math.nan
    times = played[:, [START, END]].clip(0, recording.seconds).round(3)
    starts, ends = times.T.tolist()
    expected_pitches = expected[:, PITCH].round(2).tolist()
    played_pitches = [_rounded(pitch) for pitch in played[:, PITCH].tolist()]
    return tuple(map(AlignedNote, starts, ends, expected_pitches, played_pitches)), curve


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
