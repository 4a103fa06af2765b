"""The aligner's and the reranker's kernels against their torch definitions, which a GPU runs."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from melodyhmm.align.tempo import Ornaments, TempoMatcher
from melodyhmm.features.parts import AudioPart, InMemory
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.io.typed import parse_notes
from melodyhmm.runtime.devices import CPU
from melodyhmm.searching.align.aligner import TempoAligner
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.ranking import best_first
from melodyhmm.searching.rerank.evidence import evidence_in_batches, gather_evidence
from melodyhmm.searching.stages import Batch, SearchOptions

QUERIES = {
    2: "bpm=120 C4:.3 E4:.3 E4:.6 R:.3 D4:.3 G4:.3",
    5: "bpm=200 A0:.5 A7:.5 A0:.5 G7:1 C4:.5",
    7: "C4:.2 D4:.2? E4:.4 F4:.2 A4:.2",
    8: "G4 A4 B4",
}


def noise(rng, frames):
    """With clear notes here and there, so that some are retuned."""
    views = np.repeat(np.where(rng.random((frames, 168)) < 0.1, 255, 0), 9, 0)[:frames] | rng.integers(256) & 0x33
    pitch = np.where(rng.random(frames) < 0.2, np.nan, 60 + rng.normal(0, 0.4, frames).cumsum())
    onsets = rng.integers(256, size=(-(-frames // 2), 84)) ** 3 >> 16
    features = {"views": views.astype(np.uint8), "onsets": onsets.astype(np.uint8), "pitch": pitch.astype(np.float32)}
    return AudioPart(InMemory(features), (frames - 0.5) / 50, 0.02)


def case(exact=False):
    rng = np.random.default_rng(0)
    parts, query, part = [noise(rng, 700), noise(rng, 101)], np.repeat(list(QUERIES), 6), np.arange(24) % 2
    ends = rng.uniform(0.5, np.where(part, 3, 15))
    columns = {"key": rng.integers(-12, 12, 24) / 2 * (query != 5), "channel": rng.integers(2, size=24)}
    rough = Candidates.of(query=query, part=part, start=ends, end=ends, score=ends, **columns)
    return Batch({at: parse_notes(text) for at, text in QUERIES.items()}, parts, SearchOptions(1, CPU, exact)), rough


@pytest.mark.parametrize("ornaments", [None, Ornaments(cost=0.01)])
@pytest.mark.parametrize(("exact", "steps"), [(False, 24), (False, 12), (True, 24)])
def test_alignment(exact, steps, ornaments):
    batch, rough = case(exact)
    aligner = TempoAligner(TempoMatcher(frontend=Quantiser(), steps_heard=steps, ornaments=ornaments))
    tables = [
        aligner.align(replace(batch, options=replace(batch.options, compiled=way)), rough) for way in (True, False)
    ]
    assert len(tables[0]) > 12
    torch.testing.assert_close(*(vars(table[best_first(table)]) for table in tables), equal_nan=True)


def test_evidence():
    batch, rough = case()
    aligned, seen = TempoAligner(TempoMatcher(frontend=Quantiser())).align(batch, rough), []
    for rows, evidence in evidence_in_batches(batch, aligned):
        for row, features, strips, count in zip(rows.tolist(), *evidence, strict=True):
            expected = gather_evidence(batch.melodies[aligned.query[row].item()], batch.parts, aligned[row : row + 1])
            np.testing.assert_allclose(features, expected.features[0], atol=1e-5)
            differences = np.abs(strips[:count].numpy().astype(int) - expected.strips)
            assert (differences.max() <= 1, differences.mean() < 0.002) == (True, True)  # rounded the other way
            seen.append(row)
    assert sorted(seen) == list(range(len(aligned)))
