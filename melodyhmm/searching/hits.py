"""A query's last candidates become hits, each with its verdict. These are the only objects made for single rows."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
import torch

from melodyhmm.errors import FileError
from melodyhmm.features.parts import Origin
from melodyhmm.features.salience import CHANNELS
from melodyhmm.output.hits import Hit
from melodyhmm.results.hit import AlignedNote
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.sharing import open_parts, recording_number
from melodyhmm.store.recordings import Recording


def hits_of(
    name: str, ranked: Candidates, chances: torch.Tensor, matches: torch.Tensor, recordings: Sequence[Recording]
) -> list[Hit]:
    """``ranked`` has the scores to report. A chance is NaN if the model cannot say."""
    origins, hits = _origins(ranked.part, recordings), list[Hit]()
    columns = (ranked.part, ranked.start, ranked.end, ranked.score, ranked.key, ranked.tempo, ranked.channel)
    rows = zip(*(column.tolist() for column in (*columns, ranked.covers, chances, matches)), strict=True)
    for (part, start, end, score, key, tempo, channel, covers, chance, match), notes in zip(
        rows, _notes(ranked, recordings), strict=True
    ):
        recording, origin = recordings[recording_number(part)], origins.get(part, Origin())
        seconds = recording.seconds
        hit = Hit(
            query=name,
            rank=len(hits) + 1,
            file=recording.name,
            start=_inside(start, seconds),
            end=_inside(end, seconds),
            score=round(score, 4),
            match=match,
            chance=None if math.isnan(chance) else float(f"{chance:.3g}"),
            transposition=_rounded(key),
            tempo=_rounded(tempo),
            track=origin.track,
            title=origin.title,
            measure=origin.measure_at(start),
            query_start=round(covers[0], 3),
            query_end=round(covers[1], 3),
            notes=notes,
            _source=recording.source,
            _channel=CHANNELS[channel],
            _piece=origin.piece,
        )
        hits.append(hit)
    return hits


def _notes(ranked: Candidates, recordings: Sequence[Recording]) -> list[tuple[AlignedNote, ...]]:
    """Each row's, as far as they lie inside its recording."""
    seconds = np.array([recordings[number].seconds for number in recording_number(ranked.part).tolist()])[:, None]
    starts, ends, pitches = ranked.notes.numpy().transpose(2, 0, 1)
    inside = (ends > 0) & (starts < seconds)
    columns = (starts.clip(0, seconds).round(3), ends.clip(0, seconds).round(3), pitches.round(2))
    notes = map(AlignedNote, *(column[inside].tolist() for column in columns))
    return [tuple(islice(notes, count)) for count in inside.sum(1).tolist()]


def _origins(parts: torch.Tensor, recordings: Sequence[Recording]) -> dict[int, Origin]:
    """Where in its file each part of a MIDI file or a score is."""
    wanted = [part for part in parts.unique().tolist() if recordings[recording_number(part)].midi]
    with suppress(FileError):  # it has gone during the search, and the hit is still worth giving
        if wanted:
            opened, numbers, _ = open_parts({number: recordings[number] for number in map(recording_number, wanted)})
            positions = torch.searchsorted(numbers, torch.tensor(wanted)).tolist()
            return {part: opened[at].origin for part, at in zip(wanted, positions, strict=True)}
    return {}


def _inside(time: float, seconds: float) -> float:
    return round(min(max(time, 0.0), seconds), 3)


def _rounded(value: float) -> float | None:
    return None if math.isnan(value) else round(value, 2) + 0.0
