"""Cases for ``melodyhmm check``, of the stages whose kernels are for the CPU alone."""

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


def _case(device: torch.device, compiled: bool, size: int) -> tuple[Batch, Candidates]:
    rng, count = np.random.default_rng(0), 3 + size
    features: Features = {
        "views": rng.integers(256, size=(_FRAMES, WIDE_BANDS), dtype=np.uint8),
        "onsets": rng.integers(256, size=(_FRAMES // CHROMA_FRAMES, WIDE_BANDS // BANDS_PER_SEMITONE), dtype=np.uint8),
        "pitch": rng.uniform(55, 70, _FRAMES).astype(np.float32),
    }
    part = AudioPart(InMemory(features), _FRAMES * FRAME_SECONDS, FRAME_SECONDS)
    ends, (keys, channels) = np.linspace(1, part.seconds, count), rng.integers([[12], [2]], size=(2, count))
    rough = Candidates.of(query=0, part=0, start=ends, end=ends, score=ends, key=keys, channel=channels)
    return Batch({0: _MELODY}, [part], SearchOptions(1, device, compiled=compiled)), rough.to(device)


def _alignment(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    aligned = _ALIGNER.align(*_case(device, compiled, size))
    return aligned.score, aligned.key, aligned.notes


def _reranking(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    aligned = _ALIGNER.align(*_case(CPU, True, size)).to(device)
    # A byte of a strip may be rounded the other way.
    return [LearnedReranker().rerank(_case(device, compiled, size)[0], aligned).score / 20]


TRIALS = (
    Trial("alignment", _alignment, has_triton_kernel=False),
    Trial("reranker", _reranking, has_triton_kernel=False),
)
