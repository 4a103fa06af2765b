"""Gather the *evidence* that the learned reranker reads of its candidates: their features and their strips.

*Features* are the few dozen numbers for each candidate that ``features.py`` names. A *strip* is the row of bytes for
each note that the network reads, which ``strips.py`` lays out. Both come from an *excerpt* of the recording around the
candidate: its onsets, its pitch curve, and its *salience*, which says how strongly each pitch is heard in each frame.
The salience has two channels: the *lead* follows the leading voice, and the *voices* has the notes of all voices.

``gather_evidence`` uses the CPU's kernels, and ``evidence_in_batches`` their torch *definition*, on any device.
"""

from collections.abc import Iterator, Sequence
from functools import cache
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
from melodyhmm.searching.rerank.cpu.features import features_of
from melodyhmm.searching.rerank.cpu.strips import fill_strips
from melodyhmm.searching.rerank.definition.excerpts import CandidateExcerpts
from melodyhmm.searching.rerank.definition.features import batch_features
from melodyhmm.searching.rerank.definition.strips import batch_strips
from melodyhmm.searching.rerank.features import FEATURES
from melodyhmm.searching.rerank.strips import COLUMNS
from melodyhmm.searching.stages import Batch
from melodyhmm.searching.tape import ONSETS, PITCH_CURVE, SALIENCE, Tape

_CONTEXT_FRAMES = 150  # three seconds are read on either side of a candidate
_CANDIDATES_AT_ONCE = 48  # the limit for one call of the kernel, since each may keep a pack file of the index open
_SEMITONES = WIDE_BANDS // BANDS_PER_SEMITONE
_NOTE_WIDTH = DETUNED + 1

# The temporary memory that the definition needs for one candidate: by the frame, the note, and frames times notes.
_BYTES_A_FRAME = 5000
_BYTES_A_NOTE = 80_000
_BYTES_A_FRAME_OF_A_NOTE = 150


class RerankerInputs(NamedTuple):
    """What the learned reranker reads of some candidates: arrays from the kernels, or tensors from the definition."""

    features: Any  # [candidates, len(FEATURES)], each of about unit size
    strips: Any  # [notes of all the candidates, COLUMNS]; from the definition, [candidates, notes, COLUMNS]
    counts: Any  # [candidates]: how many notes each has


def _excerpt_frames(aligned: Candidates) -> tuple[Tensor, Tensor]:
    """Return the frames at which the excerpt around each candidate starts and ends, each as ``[candidates]``.

    Both are multiples of ``CHROMA_FRAMES``, so that they fall between the coarser frames of the onsets.
    """
    starts = (aligned.start / FRAME_SECONDS).round().long()
    ends = (aligned.end / FRAME_SECONDS).round().long()
    firsts = (starts - _CONTEXT_FRAMES).clamp(min=0)
    lasts = ends + _CONTEXT_FRAMES
    return firsts - firsts % CHROMA_FRAMES, lasts - lasts % CHROMA_FRAMES


def evidence_in_batches(batch: Batch, aligned: Candidates) -> Iterator[tuple[Tensor, RerankerInputs]]:
    """Gather the evidence of all a batch's candidates on their device, as many at a time as it has room for.

    Yields:
        Positions in ``aligned``, and the evidence of those rows.
    """
    device = aligned.device
    queries = sorted(batch.melodies)
    melodies = [batch.melodies[query] for query in queries]
    # `owners` has the position in `melodies` of each candidate's melody.
    owners = torch.searchsorted(upload(queries, device), aligned.query.contiguous())
    melody_facts = [(each.has_tempo, each.has_rhythm, float(each.pace), each.heard) for each in melodies]
    has_tempo, has_rhythm, pace, heard = upload(melody_facts, device)[owners].T
    in_voices = (aligned.channel == CHANNELS.index(VOICES)).double()
    timings = torch.stack((has_tempo, has_rhythm, pace), 1)
    kinds = torch.stack((has_rhythm, heard, in_voices), 1)

    firsts, lasts = _excerpt_frames(aligned)
    needed = cache(lambda: torch.stack((aligned.part, firsts, lasts)).cpu().numpy())
    salience = Tape.of(batch, SALIENCE, needed)
    onsets = Tape.of(batch, ONSETS, needed)
    pitch_curve = Tape.of(batch, PITCH_CURVE, needed)
    lengths = (lasts.minimum(salience.lengths[aligned.part]) - firsts).clamp(min=0)

    note_counts = aligned.note_counts
    for rows, frames, notes in _batches_of_like_size(owners, len(melodies), lasts - firsts, note_counts):
        parts = aligned.part[rows]
        first = firsts[rows]
        last = lasts[rows]
        excerpts = CandidateExcerpts(
            packed=salience.windows(parts, first, last, frames),
            onsets=onsets.windows(parts, first // CHROMA_FRAMES, last // CHROMA_FRAMES, frames // CHROMA_FRAMES),
            pitch=pitch_curve.windows(parts, first, last, frames),
            origins=first,
            lengths=lengths[rows],
            padded_notes=aligned.notes[rows, :notes],
        )
        features = batch_features(excerpts, timings[rows], aligned.score[rows], in_voices[rows])
        yield rows, RerankerInputs(features, batch_strips(excerpts, kinds[rows]), note_counts[rows])


def _batches_of_like_size(
    owners: Tensor, melody_count: int, frame_counts: Tensor, note_counts: Tensor
) -> Iterator[tuple[Tensor, int, int]]:
    """Cut the candidates into batches that fit their device, and that need little padding.

    Melodies go together if their largest candidates are within a factor of two, in frames and in notes.

    Args:
        owners: the position of each candidate's melody.
        melody_count: how many melodies there are.
        frame_counts: the frames of each candidate's excerpt.
        note_counts: the notes of each candidate.

    Yields:
        The rows of a batch, and the counts of frames and of notes to which it is to be padded.
    """
    zeros = owners.new_zeros(melody_count)
    # For each melody: the frames of its longest excerpt, its greatest count of notes, and its number of candidates.
    by_melody = (
        zeros.scatter_reduce(0, owners, frame_counts, "amax"),
        zeros.scatter_reduce(0, owners, note_counts, "amax"),
        zeros.scatter_reduce(0, owners, torch.ones_like(owners), "sum"),
    )
    most_frames, most_notes, row_counts = torch.stack(by_melody).tolist()  # in one transfer, since each stalls a GPU
    order = owners.argsort(stable=True)
    edges = np.cumsum([0, *row_counts]).tolist()

    sizes = [(frames.bit_length(), notes.bit_length()) for frames, notes in zip(most_frames, most_notes, strict=True)]
    for group in alike(sizes):
        rows = torch.cat([order[edges[melody] : edges[melody + 1]] for melody in group])
        frames = max(most_frames[melody] for melody in group)
        notes = max(most_notes[melody] for melody in group)
        bytes_each = frames * (_BYTES_A_FRAME + notes * _BYTES_A_FRAME_OF_A_NOTE) + notes * _BYTES_A_NOTE
        for some in slices(len(rows), owners.device, bytes_each):
            yield rows[some], frames, notes


def gather_evidence(melody: Melody, parts: Sequence[Part], aligned: Candidates) -> RerankerInputs:
    """Gather the evidence of one melody's candidates on the CPU. Their parts must have both channels."""
    counts = aligned.note_counts.numpy()
    features = np.empty((len(aligned), len(FEATURES)), np.float32)
    strips = np.empty((counts.sum(), COLUMNS), np.uint8)

    firsts, lasts = _excerpt_frames(aligned)
    in_voices = aligned.channel.numpy() == CHANNELS.index(VOICES)
    first_strips = counts.cumsum() - counts
    facts = np.column_stack((firsts.numpy(), aligned.score.numpy(), in_voices, first_strips))
    timing = (melody.has_tempo, melody.has_rhythm, melody.pace)
    own_parts = [parts[part] for part in aligned.part.tolist()]
    excerpts = list(zip(own_parts, firsts.tolist(), lasts.tolist(), strict=True))
    padded_notes = aligned.notes.contiguous().numpy()
    notes = [padded[:count] for padded, count in zip(padded_notes, counts.tolist(), strict=True)]

    for start in range(0, len(aligned), _CANDIDATES_AT_ONCE):
        some = slice(start, start + _CANDIDATES_AT_ONCE)
        # The kernel reads these arrays by their addresses, so they must live until it ends.
        salience = [SALIENCE.rows(part, first, last) for part, first, last in excerpts[some]]
        onsets = [
            ONSETS.rows(part, first // CHROMA_FRAMES, last // CHROMA_FRAMES) for part, first, last in excerpts[some]
        ]
        pitch_curves = [PITCH_CURVE.rows(part, first, last) for part, first, last in excerpts[some]]
        arrays = (
            addresses(salience, np.uint8, WIDE_BANDS),
            addresses(onsets, np.uint8, _SEMITONES),
            addresses(pitch_curves, np.float32, 1),
            addresses(notes[some], np.float64, _NOTE_WIDTH),
        )
        _fill_evidence(np.stack(arrays, 1), facts[some], timing, melody.heard, features[some], strips)
    return RerankerInputs(features, strips, counts)


@kernel()
def _fill_evidence(
    arrays: NDArray, facts: NDArray, timing: tuple[bool, bool, float], heard: bool, features: NDArray, strips: NDArray
) -> None:
    """Fill in the features and the strips of many candidates, in one compiled call.

    Args:
        arrays: ``[candidates, 4, 2]``, where each candidate's arrays lie in memory. Along the middle axis are 0 the
            salience, 1 the onsets, 2 the pitch curve and 3 the notes. Along the last are 0 the array's address and 1
            its number of rows.
        facts: ``[candidates, 4]``. The columns are 0 the frame of the recording at which the excerpt begins, 1 the
            aligner's score, 2 whether the candidate was found in the voices channel, and 3 the row of ``strips`` for
            its first note.
        timing: the query's ``has_tempo``, ``has_rhythm`` and ``pace``.
        heard: whether the query came from a recording, and not from written notes.
        features: ``[candidates, len(FEATURES)]``, filled in place.
        strips: ``[notes, COLUMNS]``, of which these candidates' rows are filled in place.
    """
    has_rhythm = timing[1]
    for row in range(len(facts)):
        # View the memory at each (address, number of rows) as an array, without a copy.
        packed = carray(pointer(arrays[row, 0, 0]), (arrays[row, 0, 1], WIDE_BANDS), np.uint8)
        onsets = carray(pointer(arrays[row, 1, 0]), (arrays[row, 1, 1], _SEMITONES), np.uint8)
        pitch = carray(pointer(arrays[row, 2, 0]), arrays[row, 2, 1], np.float32)
        notes = carray(pointer(arrays[row, 3, 0]), (arrays[row, 3, 1], _NOTE_WIDTH), np.float64)
        origin = int(facts[row, 0])
        score = facts[row, 1]
        in_voices = facts[row, 2] > 0
        first_strip = int(facts[row, 3])

        values = features_of(packed, onsets, pitch, notes, origin, timing, score, in_voices)
        for column, value in enumerate(values):
            features[row, column] = value
        fill_strips(packed, onsets, pitch, notes, origin, (has_rhythm, heard, in_voices), strips[first_strip:])
