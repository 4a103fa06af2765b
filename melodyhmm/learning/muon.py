"""The Muon optimiser, with which our small networks learn in about a third of the steps that AdamW needs.

``torch.optim.Muon`` takes no convolutions, and works in bfloat16, which made a step eight times as slow on a CPU.

References:
    K. Jordan and others, "Muon: an optimizer for hidden layers in neural networks", 2024, for the method and the
    coefficients of its iteration. J. Liu and others, "Muon is scalable for LLM training", 2025, for the scale.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

_MOMENTUM = 0.9
_ITERATIONS = 5
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.775, 2.0315  # a polynomial that moves every singular value towards 1
_ADAM_SIZE = 0.2  # the root mean square of a usual update by AdamW, so that the two can share a learning rate


class Muon:
    """Moves each weight matrix along its momentum, with all the singular values of that made about equal."""

    def __init__(self, weights: Sequence[nn.Parameter], weight_decay: float) -> None:
        self._weight_decay = weight_decay
        self._by_shape: dict[torch.Size, list[nn.Parameter]] = {}  # matrices of one shape are one batch
        for weight in weights:
            self._by_shape.setdefault(weight.shape, []).append(weight)
        self._momenta: dict[torch.Size, Tensor] = {}

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        for shape, weights in self._by_shape.items():
            gradients = torch.stack([_gradient_of(weight) for weight in weights])
            momentum = self._momenta.setdefault(shape, torch.zeros_like(gradients))
            momentum.lerp_(gradients, 1 - _MOMENTUM)
            updates = orthogonalised(gradients.lerp(momentum, _MOMENTUM))  # Nesterov's look ahead
            size = learning_rate * _ADAM_SIZE * max(updates.shape[1:]) ** 0.5
            for weight, update in zip(weights, updates, strict=True):
                weight.mul_(1 - learning_rate * self._weight_decay)
                weight.sub_(update.reshape(shape), alpha=size)


def orthogonalised(matrices: Tensor) -> Tensor:
    """Bring the singular values of ``[batch, rows, columns]`` near to 1, by a Newton-Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-7)
    for _ in range(_ITERATIONS):
        gram = matrices @ matrices.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=_LINEAR)
    return matrices


def _gradient_of(weight: nn.Parameter) -> Tensor:
    """Return a weight's gradient as a matrix. A weight that the network did not use has zeros."""
    gradient = torch.zeros_like(weight) if weight.grad is None else weight.grad
    return gradient.flatten(1)
