"""Batches for training a network: stretches of material, as they might also have been performed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.learning.corpus import Corpus
from melodyhmm.learning.curves import PITCH
from melodyhmm.learning.inputs.base import STEPS_A_FRAME, Manner, wandering
from melodyhmm.learning.inputs.pitch import PitchInput
from melodyhmm.learning.material import Material, joined
from melodyhmm.learning.tuning import TUNING

_RUBATO_PERIOD = 25  # the steps in which the tempo changes
_DRIFT_PERIOD = 20  # the steps in which the key changes


class TrainingBatch(NamedTuple):
    """``features`` are ``[rows, frames, columns]``. The rest are ``[rows, frames]``, and as in ``Material``."""

    features: Tensor
    targets: Tensor
    weights: Tensor
    begins: Tensor


class Mixture:
    """Several kinds of material, each of which fills a share of every batch.

    Args:
        corpus: The corpus that the material is from.
        parts: Each material, with its share. The shares need not add up to 1.
    """

    def __init__(self, corpus: Corpus, parts: Sequence[tuple[Material, float]]) -> None:
        used = [(material, share) for material, share in parts if material.frames and share > 0]
        self.inputs = corpus.inputs
        self.classes = corpus.classes
        self._values = corpus.values
        self._key_spread = key_spread(corpus)
        self._material = joined([material for material, _ in used])
        self._boundaries_so_far = torch.from_numpy(self._material.begins.cumsum())
        self._lengths = torch.tensor([material.frames for material, _ in used])
        self._shares = F.normalize(torch.tensor([float(share) for _, share in used]), p=1, dim=0)

    def log_shares(self) -> Tensor:
        """Return how much of the teaching is of each class and of none, as ``[classes + 1]`` logs with a mean of 0."""
        chances = np.repeat((self._shares / self._lengths).numpy(), self._lengths.numpy())
        shares = np.bincount(self._material.targets, self._material.weights * chances, self.classes + 1)
        logs = torch.from_numpy(shares[: self.classes + 1]).float().clamp(min=1e-4).log()
        return logs - logs.mean()

    def batch(self, generator: torch.Generator) -> TrainingBatch:
        """Draw stretches, each at a wavering tempo, in another key and with larger or smaller intervals."""
        rows = TUNING.batch_rows
        steps = STEPS_A_FRAME * TUNING.batch_frames
        tempo, size, key = torch.randn(3, rows, 1, generator=generator)
        speeds = torch.exp(TUNING.tempo * tempo + TUNING.rubato * wandering(rows, steps, _RUBATO_PERIOD, generator))
        times = speeds.cumsum(1) / STEPS_A_FRAME  # in frames
        # A frame's answer is that at the middle of its steps. From its last step, every edge would come out early, and
        # earlier still with each round of learning from guesses.
        middles = times.view(rows, -1, STEPS_A_FRAME).mean(2)
        frames = self._frames_at(torch.cat((times, middles), 1).long(), generator)
        heard, answered = frames.split((steps, TUNING.batch_frames), 1)
        places, directions, keys, *_ = map(torch.from_numpy, self._material.at(heard.numpy()))

        values = self.inputs.disturbed(self._values_at(places, directions, times.frac()), generator)
        drift = wandering(rows, steps, _DRIFT_PERIOD, generator)
        manner = Manner(
            speed=speeds * directions,
            intervals=torch.exp(TUNING.intervals * size).expand(-1, steps),
            key=self._key_spread * key + TUNING.drift * drift + keys,
        )
        answers = self._material.at(answered.numpy())
        return TrainingBatch(
            features=self.inputs.features(values, manner),
            targets=torch.from_numpy(answers.targets),
            weights=torch.from_numpy(answers.weights),
            begins=self._begins(answered),
        )

    def _frames_at(self, offsets: Tensor, generator: torch.Generator) -> Tensor:
        """Choose a material and a start for each row, and find the frames that lie ``[rows, steps]`` offsets on."""
        rows = len(offsets)
        evenly = (torch.arange(rows) + torch.rand(1, generator=generator)) / rows
        parts = torch.searchsorted(self._shares.cumsum(0), evenly).clamp(max=len(self._shares) - 1)[:, None]
        lengths = self._lengths[parts]
        starts = (lengths * torch.rand(rows, 1, generator=generator)).long()
        return self._lengths.cumsum(0)[parts] - lengths + (starts + offsets) % lengths

    def _values_at(self, places: Tensor, directions: Tensor, fractions: Tensor) -> Tensor:
        """Interpolate the corpus's values, where each step lies a fraction of the way through a frame."""
        within = 0.5 + directions * STEPS_A_FRAME * (fractions - 0.5)
        whole = within.floor()
        steps = (STEPS_A_FRAME * places + whole.long()).clamp(0, len(self._values) - 2)
        return torch.lerp(self._values[steps], self._values[steps + 1], (within - whole)[..., None])

    def _begins(self, frames: Tensor) -> Tensor:
        """Tell, for ``[rows, frames]`` of the material, whether a boundary has passed since the frame before."""
        return F.pad(self._boundaries_so_far[frames].diff() != 0, (1, 0)).float()


def key_spread(corpus: Corpus) -> float:
    """Choose the standard deviation, in semitones, by which training transposes the music.

    A chant's figures each keep to their register, which then tells them apart, while an ornament comes on any note. So
    this is the standard deviation of the labels' mean pitches within a class, times the ratio of that to their standard
    deviation overall. It is never under ``least_key``.
    """
    if not isinstance(corpus.inputs.parts[0], PitchInput):
        return TUNING.least_key
    kinds = np.array([span.kind for span in corpus.labels], int)
    registers = np.array([corpus.values_of(span.first, span.last)[:, PITCH].mean() for span in corpus.labels])
    degrees_of_freedom = len(kinds) - len(set(kinds))
    if not degrees_of_freedom:
        return TUNING.least_key
    class_means = np.bincount(kinds, registers) / np.bincount(kinds).clip(min=1)
    variance_within = np.square(registers - class_means[kinds]).sum() / degrees_of_freedom
    variance_overall = max(registers.var(ddof=1), variance_within, TUNING.least_key**2)
    return max(TUNING.least_key, float(variance_within / np.sqrt(variance_overall)))
