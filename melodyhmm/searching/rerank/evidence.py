"""Gathering all that the reranker reads of its candidates: by kernels on the CPU, and by the definition anywhere."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import carray
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.chain.batches import alike
from melodyhmm.features.bands import BANDS_PER_SEMITONE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.parts import Part
from melodyhmm.features.salience import CHANNELS, CHROMA_FRAMES, VOICES
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import addresses, kernel, pointer
from melodyhmm.runtime.devices import slices
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching.candidates import DETUNED, Candidates
from melodyhmm.searching.rerank import definition
from melodyhmm.searching.rerank.features import FEATURES, features_of
from melodyhmm.searching.rerank.strips import COLUMNS, fill_strips
from melodyhmm.searching.stages import Batch
from melodyhmm.searching.tape import ONSETS, PITCH_CURVE, SALIENCE, Tape

_CONTEXT_FRAMES = 150
_ROWS_AT_ONCE = 48  # each may keep a pack open
_SEMITONES = WIDE_BANDS // BANDS_PER_SEMITONE
_LAYERS = (SALIENCE, ONSETS, PITCH_CURVE)
_FORMS = ((np.uint8, WIDE_BANDS), (np.uint8, _SEMITONES), (np.float32, 1), (np.float64, DETUNED + 1))
_BYTES_A_FRAME, _BYTES_A_NOTE, _BYTES_A_FRAME_OF_A_NOTE = 5000, 80_000, 150  # of the definition's temporaries


class Evidence(NamedTuple):
    """Arrays from the kernels. The definition gives tensors, with the strips as ``[candidates, notes, COLUMNS]``."""

    features: Any  # [candidates, len(FEATURES)], each of about unit size
    strips: Any  # [notes of all the candidates, COLUMNS]
    counts: Any  # [candidates]: their notes


def _surroundings(aligned: Candidates) -> tuple[Tensor, Tensor]:
    """The first and the last frame that is read of each candidate."""
    starts, ends = ((times / FRAME_SECONDS).round().long() for times in (aligned.start, aligned.end))
    firsts, lasts = (starts - _CONTEXT_FRAMES).clamp(min=0), ends + _CONTEXT_FRAMES
    return firsts - firsts % CHROMA_FRAMES, lasts - lasts % CHROMA_FRAMES


def evidence_in_batches(batch: Batch, aligned: Candidates) -> Iterator[tuple[Tensor, Evidence]]:
    """Rows of the table and their evidence, on its device. Queries of like size are read together."""
    device, (firsts, lasts), counts = aligned.device, _surroundings(aligned), aligned.note_counts
    melodies = [batch.melodies[query] for query in sorted(batch.melodies)]
    owners = torch.searchsorted(upload(sorted(batch.melodies), device), aligned.query.contiguous())
    facts = upload([(m.has_tempo, m.has_rhythm, float(m.pace), m.heard) for m in melodies], device)[owners]
    in_voices = (aligned.channel == CHANNELS.index(VOICES)).double()
    kinds = torch.stack((facts[:, 1], facts[:, 3], in_voices), 1)
    needed = cache(lambda: torch.stack((aligned.part, firsts, lasts)).cpu().numpy())
    tapes = [(Tape.of(batch, layer, needed), layer.pooled) for layer in _LAYERS]
    lengths = (lasts.minimum(tapes[0][0].lengths[aligned.part]) - firsts).clamp(min=0)

    most = partial(owners.new_zeros(len(melodies)).scatter_reduce, 0, owners)
    sizes = torch.stack((most(lasts - firsts, "amax"), most(counts, "amax"), most(counts.sign(), "sum")), 1).tolist()
    order, edges = owners.argsort(stable=True), np.cumsum([0, *(rows for *_, rows in sizes)]).tolist()
    for group in alike([(frames.bit_length(), notes.bit_length()) for frames, notes, _ in sizes]):
        chosen = torch.cat([order[edges[at] : edges[at + 1]] for at in group])
        frames, notes = (max(sizes[at][which] for at in group) for which in (0, 1))
        each = frames * (_BYTES_A_FRAME + notes * _BYTES_A_FRAME_OF_A_NOTE) + notes * _BYTES_A_NOTE
        for rows in (chosen[some] for some in slices(len(chosen), device, each)):
            parts, first, last = aligned.part[rows], firsts[rows], lasts[rows]
            views, onsets, pitch = (tape.windows(parts, first // by, last // by, frames // by) for tape, by in tapes)
            heard = definition.Heard(views, onsets, pitch, first, lengths[rows], aligned.notes[rows, :notes])
            features = definition.features(heard, facts[rows, :3], aligned.score[rows], in_voices[rows])
            yield rows, Evidence(features, definition.strips(heard, kinds[rows]), counts[rows])


def gather_evidence(melody: Melody, parts: Sequence[Part], aligned: Candidates) -> Evidence:
    """Of one query's candidates, of which many take one compiled call. The parts must have both channels."""
    query, counts = (melody.has_tempo, melody.has_rhythm, melody.pace), aligned.note_counts.numpy()
    features, strips = np.empty((len(aligned), len(FEATURES)), np.float32), np.empty((counts.sum(), COLUMNS), np.uint8)
    (firsts, lasts), in_voices = _surroundings(aligned), aligned.channel.numpy() == CHANNELS.index(VOICES)
    figures = np.column_stack((firsts.numpy(), aligned.score.numpy(), in_voices, counts.cumsum() - counts))
    columns = (aligned.part.tolist(), firsts.tolist(), lasts.tolist(), counts.tolist())
    sources = list(zip(*columns, aligned.notes.contiguous().numpy(), strict=True))
    for chunk in (slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(aligned), _ROWS_AT_ONCE)):
        rows = [
            (
                *(layer.rows(parts[part], first // layer.pooled, last // layer.pooled) for layer in _LAYERS),
                notes[:count],
            )
            for part, first, last, count, notes in sources[chunk]
        ]
        tables = [addresses(column, *form) for column, form in zip(zip(*rows, strict=True), _FORMS, strict=True)]
        _read_each(np.stack(tables, 1), figures[chunk], query, melody.heard, features[chunk], strips)
    return Evidence(features, strips, counts)


@kernel()
def _read_each(
    arrays: NDArray, figures: NDArray, query: tuple[bool, bool, float], heard: bool, features: NDArray, strips: NDArray
) -> None:
    """A candidate has the addresses of its four ``arrays``, and ``figures``: origin, score, channel and first strip."""
    for at in range(len(figures)):
        packed = carray(pointer(arrays[at, 0, 0]), (arrays[at, 0, 1], WIDE_BANDS), np.uint8)
        onsets = carray(pointer(arrays[at, 1, 0]), (arrays[at, 1, 1], _SEMITONES), np.uint8)
        pitch = carray(pointer(arrays[at, 2, 0]), arrays[at, 2, 1], np.float32)
        notes = carray(pointer(arrays[at, 3, 0]), (arrays[at, 3, 1], DETUNED + 1), np.float64)
        origin, in_voices = int(figures[at, 0]), figures[at, 2] > 0
        for column, value in enumerate(
            features_of(packed, onsets, pitch, notes, origin, query, figures[at, 1], in_voices)
        ):
            features[at, column] = value
        fill_strips(packed, onsets, pitch, notes, origin, (query[1], heard, in_voices), strips[int(figures[at, 3]) :])
