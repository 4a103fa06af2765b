"""Fitting the weights with which a classifier adds up its scorers."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional as F

_PRIOR_SPREAD = 1.0  # the standard deviation of the log of a weight, about the configured one
_WORST_NATS = 1000.0  # no scorer counts as putting a class further behind its best, even where a VDHMM has no path
_MISLABELLED = 0.02  # the share of examples that are taken to be wrong, so that a few cannot pull the weights far
_STEPS = 150
_LEARNING_RATE = 0.1


def fitted_weights(weights: dict[str, float], scores: dict[str, NDArray], truth: NDArray) -> dict[str, float]:
    """Fit the weights by multinomial logistic regression, with the configured ones as the prior.

    Only their ratios are fitted. Their geometric mean stays, so that a score is on the scale that a search expects.

    Args:
        weights: The configured weight of each scorer, which is positive.
        scores: Each scorer's ``[clips, classes]`` scores of clips that it was not trained on.
        truth: ``[clips]``, the number of each clip's class.
    """
    weighted = np.stack([weights[name] * scores[name] for name in weights], 2).clip(min=-1e9)
    behind = torch.from_numpy((weighted - weighted.max(1, keepdims=True)).clip(min=-_WORST_NATS))
    answers = torch.from_numpy(truth)
    log_factors = torch.zeros(len(weights), dtype=torch.float64, requires_grad=True)
    log_sharpness = -behind.sum(2).std().clamp(min=1e-6).log()
    optimiser = torch.optim.Adam([log_factors, log_sharpness.requires_grad_()], _LEARNING_RATE)
    with torch.enable_grad():
        for _ in range(_STEPS):
            logits = behind @ torch.exp(log_factors + log_sharpness)
            right = torch.exp(-F.cross_entropy(logits, answers, reduction="none"))
            misfit = -torch.log((1 - _MISLABELLED) * right + _MISLABELLED / logits.shape[1]).sum()
            loss = misfit + (log_factors / _PRIOR_SPREAD).square().sum() / 2
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
    factors = torch.exp(log_factors - log_factors.mean()).tolist()
    return {name: float(f"{weights[name] * factor:.3g}") for name, factor in zip(weights, factors, strict=True)}
