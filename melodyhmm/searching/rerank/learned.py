"""The reranker of audio: a few hundred coefficients that turn a candidate's features into its score.

``scripts/fit_ranking.py`` fits them, with the null model that goes with their scores.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.io.files import expand, read_text
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.rerank.features import FEATURES, gather_features
from melodyhmm.searching.significance import Chance
from melodyhmm.searching.stages import Batch, Reranker

COEFFICIENTS = Path(__file__).with_name("coefficients.json")
_TYPICAL_NOTES = 12
_LARGEST_FILE = 1 << 20


def weigh_features(features: Any, inputs: Any, outputs: Any, library: Any = np) -> Any:
    """``[candidates, len(FEATURES)]`` to ``[candidates]`` scores, with arrays or, for fitting, with torch's tensors.

    ``inputs`` is ``[len(FEATURES) + 1, 2 + hidden units]``, and its last row holds the biases. Each channel has a
    column, for a linear score of the candidates found in it. ``outputs`` weighs the hidden units.
    """
    sums = features @ inputs[:-1] + inputs[-1]
    linear = library.where(features[:, FEATURES.index("found_in_voices")] > 0, sums[:, 1], sums[:, 0])
    # Features are means over the notes, whose scatter by chance falls as the root of their number.
    certainty = (library.exp(features[:, FEATURES.index("log_notes")]) / _TYPICAL_NOTES) ** 0.5
    return certainty * (linear + library.tanh(sums[:, 2:]) @ outputs)


@dataclass
class LearnedReranker(Reranker):
    """``coefficients`` is a file from ``scripts/fit_ranking.py``, in place of ours."""

    coefficients: str | None = None
    near_tie = 0.25

    @property
    def chance(self) -> Chance:
        return self._stored[2]

    def rerank(self, batch: Batch, candidates: Candidates) -> Candidates:
        return Candidates.joined(
            [
                rows.where(score=self.scores(gather_features(batch.melodies[query], batch.parts, rows)))
                for query, rows in candidates.by_query()
            ]
        )

    def scores(self, features: NDArray) -> NDArray:
        """Rounded, because a product's last bits depend on how many rows it has."""
        return weigh_features(features.astype(float), *self._stored[:2]).round(6)

    @cached_property
    def _stored(self) -> tuple[NDArray, NDArray, Chance]:
        """Read at first use, so that new features can be gathered before they have coefficients."""
        path = expand(self.coefficients) if self.coefficients else COEFFICIENTS
        text = read_text(path, _LARGEST_FILE)
        try:
            stored = json.loads(text)
            inputs = np.array([stored["inputs"][name] for name in (*FEATURES, "bias")], float)
            return inputs, np.array(stored["outputs"], float).reshape(inputs.shape[1] - 2), Chance(**stored["chance"])
        except (ValueError, KeyError, TypeError, IndexError):
            raise FileError(path, "not a reranker's coefficients for this release") from None
