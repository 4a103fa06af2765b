"""Rerank candidates in audio, by a network's log odds and a linear function of their features.

The network was trained only on synthetic mixes. ``scripts/fit_ranking.py`` fits the linear function's coefficients on
real performances, with the *null model* that predicts how often chance gives their scores.

A candidate was found in one of two *channels* of the salience: the *lead* follows the leading voice, and the *voices*
has the notes of all voices. ``features.py`` names the features, and ``strips.py`` describes the network's input.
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
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.salience import CHANNELS, VOICES
from melodyhmm.io.files import expand, read_text
from melodyhmm.runtime.devices import runs_kernels
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.rerank.evidence import evidence_in_batches, gather_evidence
from melodyhmm.searching.rerank.features import FEATURES
from melodyhmm.searching.rerank.network import log_odds, padded_log_odds
from melodyhmm.searching.significance import Chance
from melodyhmm.searching.stages import Batch, Reranker, channels_of

COEFFICIENTS = Path(__file__).with_name("coefficients.json")
_TYPICAL_NOTES = 12  # a candidate with so many notes gets its linear score unscaled
# The aligner gives every true hit in the annotated sets more than this score, and silence about half of it.
_FAINTEST_SCORE = 0.25
# A fainter candidate's linear score falls by this much for each unit of score that it lacks. It is set by hand.
_FAINTNESS_COST = 40.0
_LARGEST_FILE = 1 << 20  # bytes; a file of coefficients has a few thousand
_SCORE_DECIMALS = 6  # the last bits of a matrix product depend on how many rows it has, and so are rounded away


class Coefficients(NamedTuple):
    """The fitted part of the learned reranker. It holds arrays, or tensors on a GPU and while it is fitted."""

    # [len(FEATURES) + 1, 2]: a row for each feature, and then the biases. The first column scores the candidates that
    # were found in the lead, and the second those found in the voices channel.
    inputs: Any
    network: Any  # the weight of the network's log odds

    def weigh(self, features: Any, odds: Any, library: Any = np) -> Any:
        """Score candidates from their ``[candidates, len(FEATURES)]`` features and the network's log ``odds``.

        ``library`` is ``numpy`` for arrays, and ``torch`` for tensors.
        """
        by_channel = features @ self.inputs[:-1] + self.inputs[-1]
        in_voices = features[:, FEATURES.index("found_in_voices")] > 0
        linear = library.where(in_voices, by_channel[:, 1], by_channel[:, 0])
        lack = (_FAINTEST_SCORE - features[:, FEATURES.index("score")]).clip(min=0)
        linear = linear - _FAINTNESS_COST * lack
        # Features are means over the notes, whose scatter by chance falls as the root of their number.
        note_counts = library.exp(features[:, FEATURES.index("log_notes")])
        certainty = (note_counts / _TYPICAL_NOTES) ** 0.5
        return certainty * linear + self.network * odds


@dataclass
class LearnedReranker(Reranker):
    """The default reranker of audio, which judges candidates from both channels and has its own null model.

    Attributes:
        coefficients: the path of a file from ``scripts/fit_ranking.py``, to use in place of the project's own.
    """

    coefficients: str | None = None
    channels = CHANNELS
    near_tie = 0.25
    on_device = True

    @cached_property
    def chance(self) -> Chance:  # type: ignore[override]
        """The null model that was fitted with the coefficients."""
        return self._fit[1]

    def works_on(self, tracker: Analyser, midi: bool) -> bool:
        """Check that the files have both channels, as only audio from a tracker of all voices does."""
        return VOICES in channels_of(tracker, midi)

    def rerank(self, batch: Batch, candidates: Candidates) -> Candidates:
        """Replace the candidates' scores with learned ones. The rows may come back in another order."""
        if not len(candidates):
            return candidates
        if runs_kernels(candidates.device, batch.options.compiled):
            tables = [self._rerank_on_cpu(batch, query, rows) for query, rows in candidates.by_query()]
            scored = Candidates.joined(tables)
        else:
            scored = candidates.where(score=self._scores_by_definition(batch, candidates))
        return scored.where(score=scored.score.round(decimals=_SCORE_DECIMALS))

    def _rerank_on_cpu(self, batch: Batch, query: int, aligned: Candidates) -> Candidates:
        """Score one query's candidates with the kernels."""
        coefficients, _ = self._fit
        features, strips, counts = gather_evidence(batch.melodies[query], batch.parts, aligned)
        return aligned.where(score=coefficients.weigh(features.astype(float), log_odds(strips, counts)))

    def _scores_by_definition(self, batch: Batch, aligned: Candidates) -> Tensor:
        """Score all the queries' candidates together in torch, on their device."""
        coefficients, _ = self._fit
        on_device = coefficients._replace(inputs=upload(coefficients.inputs, aligned.device))
        scores = torch.empty_like(aligned.score)
        for rows, (features, strips, counts) in evidence_in_batches(batch, aligned):
            scores[rows] = on_device.weigh(features.double(), padded_log_odds(strips, counts), torch)
        return scores

    @cached_property
    def _fit(self) -> tuple[Coefficients, Chance]:
        """The coefficients and their null model.

        The file is read at first use, so that new features can be gathered before they have coefficients.
        """
        return read_coefficients(expand(self.coefficients) if self.coefficients else COEFFICIENTS)


def read_coefficients(path: Path) -> tuple[Coefficients, Chance]:
    """Read a reranker's coefficients and their null model from a file that ``scripts/fit_ranking.py`` wrote.

    Earlier releases wrote more columns, for hidden units, and those units' weights as ``outputs``. The fit leaves
    those weights at zero, and such a file gives the same scores without the units.

    Raises:
        FileError: if it is not such a file, or if it has a hidden unit that counts.
    """
    text = read_text(path, _LARGEST_FILE)
    try:
        stored = json.loads(text)
        rows = np.array([stored["inputs"][name] for name in (*FEATURES, "bias")], float)
        hidden_weights = np.array(stored.get("outputs", []), float)
        rows = rows.reshape(len(rows), len(CHANNELS) + len(hidden_weights))
        coefficients = Coefficients(rows[:, : len(CHANNELS)].copy(), float(stored.get("network", 0)))
        null_model = Chance(**stored["chance"])
    except (ValueError, KeyError, TypeError, IndexError):
        raise FileError(path, "not a reranker's coefficients for this release") from None
    if hidden_weights.any():
        raise FileError(path, "it uses hidden units, which this release lacks; run scripts/fit_ranking.py again")
    return coefficients, null_model
