"""Several Gaussians in each state."""

import torch
from torch import Tensor

from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors
from melodyhmm.semimarkov.emissions.clusters import soft_clusters
from melodyhmm.semimarkov.emissions.gaussian import GaussianEmissions
from melodyhmm.semimarkov.logspace import log_sum, normalise
from melodyhmm.semimarkov.parameters import LogTables, Values, as_floats, log_of


class GaussianMixtureEmissions(Emissions, LogTables):
    """Diagonal Gaussians. ``weights`` is ``[states, components]``, and the other tables also have ``features``."""

    logits: Tensor

    def __init__(self, weights: Values, mean: Values, std: Values, min_std: float | None = None) -> None:
        super().__init__()
        logits, mean, std = log_of(weights, "weights", 2), as_floats(mean, "mean", 3), as_floats(std, "std", 3)
        if mean.shape != std.shape or mean.shape[:2] != logits.shape:
            shapes = ", ".join(str(tuple(table.shape)) for table in (logits, mean, std))
            raise ValueError(f"weights, mean and std have shapes that do not fit together: {shapes}")
        self._add_table("logits", logits.to(mean.dtype))
        self.components = GaussianEmissions(mean.flatten(0, 1), std.flatten(0, 1), min_std)

    @classmethod
    def _from_shares(
        cls, observations: Tensor, weights: Tensor, generator: torch.Generator, components: int = 2
    ) -> Emissions:
        vectors = as_vectors(observations)
        parts = [share[:, None] * soft_clusters(vectors, components, generator, share) for share in weights.T]
        distribution, shape = (
            GaussianEmissions._from_shares(observations, torch.cat(parts, 1), generator),
            (-1, components),
        )
        return cls(
            torch.cat(parts, 1).sum(0).view(shape),
            distribution.mean.unflatten(0, shape),
            distribution.std.unflatten(0, shape),
        )

    @property
    def weights(self) -> Tensor:
        return normalise(self._table("logits")).exp()

    @property
    def mean(self) -> Tensor:
        return self.components.mean.unflatten(0, self.logits.shape)

    @property
    def std(self) -> Tensor:
        return self.components.std.unflatten(0, self.logits.shape)

    @property
    def _min_std(self) -> float | None:
        return self.components.min_std

    @property
    def _features(self) -> int:
        return self.components.mean.shape[1]

    def forward(self, observations: Tensor) -> Tensor:
        return log_sum(self._joint(observations), 2)

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        shares = weights[..., None] * normalise(self._joint(observations)).exp()
        self.components.update(observations, shares.flatten(1))
        self._reestimate("logits", shares.sum(0))

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        chosen = torch.multinomial(self.weights[states], 1, generator=generator)[:, 0]
        return self.components.sample(states * self.logits.shape[1] + chosen, generator)

    def _joint(self, observations: Tensor) -> Tensor:
        """``[frames, states, components]`` log probabilities."""
        return self.components(observations).unflatten(1, self.logits.shape) + normalise(self._table("logits"))
