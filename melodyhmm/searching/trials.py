"""Provide ``melodyhmm check`` with a small test case for each stage that has kernels only for the CPU.

The check compares what the stage gives on a device with what its torch definition gives on the CPU.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from melodyhmm.align.tempo import TempoMatcher
from melodyhmm.features.analyser import Features
from melodyhmm.features.bands import BANDS_PER_SEMITONE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.parts import AudioPart, InMemory
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.features.salience import CHROMA_FRAMES
from melodyhmm.melody import Melody, Note
from melodyhmm.runtime.devices import CPU, Trial
from melodyhmm.searching.align.aligner import TempoAligner
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.rerank.learned import LearnedReranker
from melodyhmm.searching.stages import Batch, SearchOptions

_FRAMES = 400
_MELODY = Melody("trial", tuple(Note((pitch,), 0.2) for pitch in (60.0, 64.0, 64.0, 62.0, 67.0)))
_ALIGNER = TempoAligner(TempoMatcher(frontend=Quantiser()))
# The reranker's network reads bytes, which another device may round the other way. So its scores are compared so many
# times more coarsely.
_SCORE_LENIENCY = 20


def _random_case(device: torch.device, compiled: bool, size: int) -> tuple[Batch, Candidates]:
    """Make a batch with one part of random features, and ``3 + size`` retrieved candidates that are spread over it."""
    rng = np.random.default_rng(0)
    features: Features = {
        "views": rng.integers(256, size=(_FRAMES, WIDE_BANDS), dtype=np.uint8),
        "onsets": rng.integers(256, size=(_FRAMES // CHROMA_FRAMES, WIDE_BANDS // BANDS_PER_SEMITONE), dtype=np.uint8),
        "pitch": rng.uniform(55, 70, _FRAMES).astype(np.float32),
    }
    part = AudioPart(InMemory(features), _FRAMES * FRAME_SECONDS, FRAME_SECONDS)
    batch = Batch({0: _MELODY}, [part], SearchOptions(1, device, compiled=compiled))

    count = 3 + size
    ends = np.linspace(1, part.seconds, count)
    keys = rng.integers(12, size=count)
    channels = rng.integers(2, size=count)
    retrieved = Candidates.of(query=0, part=0, start=ends, end=ends, score=ends, key=keys, channel=channels)
    return batch, retrieved.to(device)


def _try_alignment(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Align the random candidates on ``device``, and return their scores, keys and notes for comparison."""
    batch, retrieved = _random_case(device, compiled, size)
    aligned = _ALIGNER.align(batch, retrieved)
    return aligned.score, aligned.key, aligned.notes


def _try_reranking(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Rerank candidates that the CPU has aligned, so that a fault of the aligner does not show here too."""
    cpu_batch, retrieved = _random_case(CPU, True, size)
    aligned = _ALIGNER.align(cpu_batch, retrieved).to(device)
    batch, _ = _random_case(device, compiled, size)
    reranked = LearnedReranker().rerank(batch, aligned)
    return [reranked.score / _SCORE_LENIENCY]


TRIALS = (
    Trial("alignment", _try_alignment, has_triton_kernel=False),
    Trial("reranker", _try_reranking, has_triton_kernel=False),
)
