"""The reranker of audio: its network's log odds, and a few hundred coefficients on a candidate's features.

The network has heard only made mixes. ``scripts/fit_ranking.py`` fits the coefficients on real performances, with the
null model that goes with their scores.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from melodyhmm.errors import FileError
from melodyhmm.io.files import expand, read_text
from melodyhmm.runtime.devices import runs_kernels
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.rerank.evidence import evidence_in_batches, gather_evidence
from melodyhmm.searching.rerank.features import FEATURES
from melodyhmm.searching.rerank.network import log_odds, padded_log_odds
from melodyhmm.searching.significance import Chance
from melodyhmm.searching.stages import Batch, Reranker

COEFFICIENTS = Path(__file__).with_name("coefficients.json")
_TYPICAL_NOTES = 12
_LARGEST_FILE = 1 << 20


class Coefficients(NamedTuple):
    """Arrays or, while they are fitted, tensors."""

    # [len(FEATURES) + 1, 2 + hidden units], with the biases last. Each channel has a column, for a linear score of the
    # candidates found in it.
    inputs: Any
    outputs: Any  # [hidden units]
    network: Any  # the weight of its log odds

    def weigh(self, features: Any, odds: Any, library: Any = np) -> Any:
        """``[candidates, len(FEATURES)]`` and ``[candidates]`` log odds, to ``[candidates]`` scores."""
        sums = features @ self.inputs[:-1] + self.inputs[-1]
        linear = library.where(features[:, FEATURES.index("found_in_voices")] > 0, sums[:, 1], sums[:, 0])
        # Features are means over the notes, whose scatter by chance falls as the root of their number.
        certainty = (library.exp(features[:, FEATURES.index("log_notes")]) / _TYPICAL_NOTES) ** 0.5
        return certainty * (linear + library.tanh(sums[:, 2:]) @ self.outputs) + self.network * odds


@dataclass
class LearnedReranker(Reranker):
    """``coefficients`` is a file from ``scripts/fit_ranking.py``, in place of ours."""

    coefficients: str | None = None
    near_tie = 0.25
    on_device = True

    @property
    def chance(self) -> Chance:
        return self._stored[1]

    def rerank(self, batch: Batch, candidates: Candidates) -> Candidates:
        if not len(candidates):
            return candidates
        if runs_kernels(candidates.device, batch.options.compiled):
            scored = Candidates.joined([self._one_query(batch, query, rows) for query, rows in candidates.by_query()])
        else:
            scored = candidates.where(score=self._all_queries(batch, candidates))
        return scored.where(score=scored.score.round(decimals=6))  # a product's last bits depend on its rows' number

    def _one_query(self, batch: Batch, query: int, aligned: Candidates) -> Candidates:
        features, strips, counts = gather_evidence(batch.melodies[query], batch.parts, aligned)
        return aligned.where(score=self._stored[0].weigh(features.astype(float), log_odds(strips, counts)))

    def _all_queries(self, batch: Batch, aligned: Candidates) -> Tensor:
        (inputs, outputs, network), scores = self._stored[0], torch.empty_like(aligned.score)
        coefficients = Coefficients(upload(inputs, aligned.device), upload(outputs, aligned.device), network)
        for rows, (features, strips, counts) in evidence_in_batches(batch, aligned):
            scores[rows] = coefficients.weigh(features.double(), padded_log_odds(strips, counts), torch)
        return scores

    @cached_property
    def _stored(self) -> tuple[Coefficients, Chance]:
        """Read at first use, so that new features can be gathered before they have coefficients."""
        path = expand(self.coefficients) if self.coefficients else COEFFICIENTS
        text = read_text(path, _LARGEST_FILE)
        try:
            stored = json.loads(text)
            inputs = np.array([stored["inputs"][name] for name in (*FEATURES, "bias")], float)
            outputs = np.array(stored["outputs"], float).reshape(inputs.shape[1] - 2)
            return Coefficients(inputs, outputs, float(stored.get("network", 0))), Chance(**stored["chance"])
        except (ValueError, KeyError, TypeError, IndexError):
            raise FileError(path, "not a reranker's coefficients for this release") from None
