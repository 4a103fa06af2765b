"""Gathering all that the reranker reads of one query's candidates. Many take one compiled call."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from numba import carray
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_SEMITONE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.salience import CHANNELS, CHROMA_FRAMES, VOICES
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import addresses, kernel, pointer
from melodyhmm.searching.candidates import DETUNED, Candidates
from melodyhmm.searching.rerank.features import FEATURES, features_of
from melodyhmm.searching.rerank.strips import COLUMNS, fill_strips

_CONTEXT_FRAMES = 150
_ROWS_AT_ONCE = 48  # each may keep a pack open
_SEMITONES = WIDE_BANDS // BANDS_PER_SEMITONE
_FORMS = ((np.uint8, WIDE_BANDS), (np.uint8, _SEMITONES), (np.float32, 1), (np.float64, DETUNED + 1))


class Evidence(NamedTuple):
    features: NDArray  # [candidates, len(FEATURES)], each of about unit size
    strips: NDArray  # [notes of all the candidates, COLUMNS]
    counts: NDArray  # [candidates]: their notes


def gather_evidence(melody: Melody, parts: Sequence[Part], aligned: Candidates) -> Evidence:
    """The parts must have both channels."""
    query, counts = (melody.has_tempo, melody.has_rhythm, melody.pace), aligned.note_counts.numpy()
    features, strips = np.empty((len(aligned), len(FEATURES)), np.float32), np.empty((counts.sum(), COLUMNS), np.uint8)
    starts, ends = (np.round(times.numpy() / FRAME_SECONDS).astype(np.int64) for times in (aligned.start, aligned.end))
    firsts, lasts = (starts - _CONTEXT_FRAMES).clip(0) // CHROMA_FRAMES, (ends + _CONTEXT_FRAMES) // CHROMA_FRAMES
    in_voices = aligned.channel.numpy() == CHANNELS.index(VOICES)
    figures = np.column_stack((firsts * CHROMA_FRAMES, aligned.score.numpy(), in_voices, counts.cumsum() - counts))
    columns = (aligned.part.tolist(), firsts.tolist(), lasts.tolist(), counts.tolist())
    sources = list(zip(*columns, aligned.notes.contiguous().numpy(), strict=True))
    for chunk in (slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(aligned), _ROWS_AT_ONCE)):
        rows = list[tuple[NDArray, ...]]()
        for part, first, last, count, notes in sources[chunk]:
            peek, frames = cast(AudioPart, parts[part]).store.peek, (first * CHROMA_FRAMES, last * CHROMA_FRAMES)
            rows.append((peek("views", *frames), peek("onsets", first, last), peek("pitch", *frames), notes[:count]))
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
