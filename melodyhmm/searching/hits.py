"""A query's last candidates become hits, each with its verdict. These are the only objects made for single rows."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import cast

import torch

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


def hits_of(
    name: str, ranked: Candidates, chances: torch.Tensor, matches: torch.Tensor, recordings: Sequence[Recording]
) -> list[Hit]:
    """``ranked`` has the scores to report. A chance is NaN if the model cannot say."""
    origins, hits = _origins(ranked.part, recordings), list[Hit]()
    columns = (ranked.part, ranked.start, ranked.end, ranked.score, ranked.key, ranked.tempo, ranked.channel)
    rows = zip(*(column.tolist() for column in (*columns, ranked.covers, chances, matches)), strict=True)
    for (part, start, end, score, key, tempo, channel, covers, chance, match), (notes, curve) in zip(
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
            _provenance=Provenance(recording.source, origin.piece, CHANNELS[channel], curve),
        )
        hits.append(hit)
    return hits


def _notes(
    ranked: Candidates, recordings: Sequence[Recording]
) -> Iterator[tuple[tuple[AlignedNote, ...], PitchCurve | None]]:
    """Each row's notes, as far as they lie inside its recording; and its curve, if that is audio."""
    columns = (recording_number(ranked.part), ranked.start, ranked.end, ranked.channel)
    for (number, start, end, channel), notes in zip(
        zip(*(column.tolist() for column in columns), strict=True), ranked.notes.numpy()[:, :, :3], strict=True
    ):
        recording, curve = recordings[number], None
        notes = played = notes[(notes[:, END] > 0) & (notes[:, START] < recording.seconds)]
        if not recording.midi:
            try:
                played, curve = measure(
                    cast(AudioPart, recording.parts()[0]), notes, start, end, CHANNELS[channel] == VOICES
                )
            except FileError:  # it has gone during the search
                played = notes * (1, 1, math.nan)
        starts, ends = played[:, :PITCH].clip(0, recording.seconds).round(3).T.tolist()
        pitches = notes[:, PITCH].round(2).tolist(), map(_rounded, played[:, PITCH].tolist())
        yield tuple(map(AlignedNote, starts, ends, *pitches)), curve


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
