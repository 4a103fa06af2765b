"""Emissions from several Gaussians in each state."""

import torch
from torch import Tensor

from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors
from melodyhmm.semimarkov.emissions.clusters import soft_clusters
from melodyhmm.semimarkov.emissions.gaussian import GaussianEmissions
from melodyhmm.semimarkov.logspace import log_sum, normalise
from melodyhmm.semimarkov.parameters import LogTables, Values, as_floats, log_of


class GaussianMixtureEmissions(Emissions, LogTables):
    """Each state emits from a mixture of diagonal Gaussians.

    ``weights`` is ``[states, components]``, and ``mean`` and ``std`` are ``[states, components, features]``. Fitting
    keeps ``std`` at ``min_std`` or more, as ``GaussianEmissions`` does. The attribute ``components`` holds all the
    Gaussians, state after state.
    """

    logits: Tensor

    def __init__(self, weights: Values, mean: Values, std: Values, min_std: float | None = None) -> None:
        super().__init__()
        logits = log_of(weights, "weights", 2)
        mean = as_floats(mean, "mean", 3)
        std = as_floats(std, "std", 3)
        if mean.shape != std.shape or mean.shape[:2] != logits.shape:
            shapes = ", ".join(str(tuple(table.shape)) for table in (logits, mean, std))
            raise ValueError(f"weights, mean and std have shapes that do not fit together: {shapes}")
        self._add_table("logits", logits.to(mean.dtype))
        self.components = GaussianEmissions(mean.flatten(0, 1), std.flatten(0, 1), min_std)

    @classmethod
    def _from_shares(
        cls, observations: Tensor, weights: Tensor, generator: torch.Generator, components: int = 2
    ) -> Emissions:
        """Split each state's ``[frames, states]`` weights among ``components`` clusters, and fit a Gaussian to each."""
        vectors = as_vectors(observations)
        by_state = []
        for state_shares in weights.T:
            clusters = soft_clusters(vectors, components, generator, state_shares)
            by_state.append(state_shares[:, None] * clusters)
        component_shares = torch.cat(by_state, 1)

        gaussians = GaussianEmissions._from_shares(observations, component_shares, generator)
        shape = (weights.shape[1], components)
        return cls(
            weights=component_shares.sum(0).view(shape),
            mean=gaussians.mean.unflatten(0, shape),
            std=gaussians.std.unflatten(0, shape),
        )

    @property
    def weights(self) -> Tensor:
        """Each component's probability in its state, ``[states, components]``."""
        return normalise(self._table("logits")).exp()

    @property
    def mean(self) -> Tensor:
        """Each component's mean, ``[states, components, features]``."""
        return self.components.mean.unflatten(0, self.logits.shape)

    @property
    def std(self) -> Tensor:
        """Each component's deviations, ``[states, components, features]``."""
        return self.components.std.unflatten(0, self.logits.shape)

    @property
    def _min_std(self) -> float | None:
        return self.components.min_std

    @property
    def _features(self) -> int:
        return self.components.mean.shape[1]

    def forward(self, observations: Tensor) -> Tensor:
        """Return each state's log density of each frame, ``[frames, states]``, over the features that the frame has."""
        return log_sum(self._joint(observations), 2)

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        """Divide each state's ``[frames, states]`` shares among its components, and fit those and their weights."""
        component_shares = weights[..., None] * normalise(self._joint(observations)).exp()
        self.components.update(observations, component_shares.flatten(1))
        self._reestimate("logits", component_shares.sum(0))

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw a component, and then a vector, for each of ``[frames]`` states, as ``[frames, features]``."""
        chosen = torch.multinomial(self.weights[states], 1, generator=generator)[:, 0]
        components_in_a_state = self.logits.shape[1]
        return self.components.sample(states * components_in_a_state + chosen, generator)

    def _joint(self, observations: Tensor) -> Tensor:
        """Return the joint log density of each frame and component in each state, ``[frames, states, components]``."""
        log_densities = self.components(observations).unflatten(1, self.logits.shape)
        return log_densities + normalise(self._table("logits"))
