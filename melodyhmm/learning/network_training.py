"""The settings of the networks' training, and the training of one network on a mixture of material."""

import copy
import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.errors import InputError, require_number, suggestion
from melodyhmm.learning.batches import TrainingBatch
from melodyhmm.learning.inputs.choices import CHOICES
from melodyhmm.learning.muon import Muon
from melodyhmm.learning.networks import NetworkMaker
from melodyhmm.runtime.executors import until_cancelled

_WEIGHT_DECAY = 0.05
_WARM_UP_STEPS = 10
_FEWEST_STEPS = 80
_STEPS_A_CLASS = 10
_STEPS_FOR_ANY_TIME = 600  # `steps_a_minute` never allows fewer


@dataclass(frozen=True)
class Learning:
    """How the networks are made and trained.

    Attributes:
        frame_networks: How many networks are averaged. With 0 there is no labeller.
        clip_networks: How many of those also score clips. With 0, clips are left to the other scorers.
        steps_an_example: The steps of training that each example adds.
        steps_a_minute: The most steps for a minute of complete labels, so that dense labels take no longer.
        most_steps: The limit on the steps that are chosen in that way.
        clip_weight: The networks' weight in a clip's score before it is fitted, in nats for each clip a class.
        few_clips: The first so many clips of a class add nothing to that weight.
        inputs: What the networks read.
        network: Makes the user's own network, as ``networks.py`` describes. ``None`` is ours.
        learning_rate: That of the optimisers, for the first half of the steps. It then falls to zero.
        steps: The steps for which each network is trained. ``None`` chooses them from the examples.
    """

    frame_networks: int = 4
    clip_networks: int = 4
    steps_an_example: float = 1.5
    steps_a_minute: float = 45.0
    most_steps: int = 1500
    clip_weight: float = 2.0
    few_clips: int = 6
    inputs: str = "auto"
    network: NetworkMaker | None = None
    learning_rate: float = 0.01
    steps: int | None = None

    def __post_init__(self) -> None:
        for name in ("frame_networks", "clip_networks", "few_clips"):
            require_number(f"trainer.learning.{name}", getattr(self, name), 0, 10**6, whole=True)
        for name in ("steps_an_example", "steps_a_minute", "clip_weight"):
            require_number(f"trainer.learning.{name}", getattr(self, name), 0, 1e6)
        require_number("trainer.learning.most_steps", self.most_steps, 1, 10**6, whole=True)
        require_number("learning_rate", self.learning_rate, 1e-9, 10)
        if self.steps is not None:
            require_number("steps", self.steps, 1, 10**8, whole=True)
        if self.inputs not in CHOICES:
            raise InputError(f"inputs cannot be {self.inputs!r}{suggestion(str(self.inputs), CHOICES, list_all=True)}")

    def steps_for(self, classes: int, examples: int, complete_seconds: float) -> int:
        """Choose the steps of each final network, from the examples and the seconds that are completely labelled."""
        if self.steps is not None:
            return self.steps
        by_examples = _FEWEST_STEPS + _STEPS_A_CLASS * classes + self.steps_an_example * examples
        by_time = math.inf
        if complete_seconds:
            by_time = max(self.steps_a_minute * complete_seconds / 60, _STEPS_FOR_ANY_TIME)
        return round(min(self.most_steps, by_time, by_examples))


class Batches(Protocol):
    """What a network is trained on: a ``Mixture`` of figures, or the ``NoteBatches`` of a transcriber."""

    classes: int

    def batch(self, generator: torch.Generator) -> TrainingBatch:
        """Draw the next batch."""


def fit_network(
    untrained: nn.Module, mixture: Batches, steps: int, learning_rate: float, seed: int, device: torch.device
) -> nn.Module:
    """Train a copy of a network on the device, and return it on the CPU. The batches depend on the ``seed`` alone.

    Muon moves the hidden layers' matrices, and AdamW the output layers, the biases and the norms.

    Raises:
        InputError: If the weights stop being finite.
    """
    network = copy.deepcopy(untrained).to(device).train()
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    output_sizes = (mixture.classes + 1, mixture.classes + 2)
    is_hidden = [weight.dim() > 1 and len(weight) not in output_sizes for weight in weights]
    muon = Muon([weight for weight, hidden in zip(weights, is_hidden, strict=True) if hidden], _WEIGHT_DECAY)
    others = [weight for weight, hidden in zip(weights, is_hidden, strict=True) if not hidden]
    adam = torch.optim.AdamW([{"params": others}], betas=(0.9, 0.99), weight_decay=_WEIGHT_DECAY, fused=True)

    generator = torch.Generator().manual_seed(seed)
    allowed = _allowed_answers(mixture.classes).to(device)
    with torch.enable_grad():
        for step in until_cancelled(range(steps)):
            batch = TrainingBatch(*(tensor.to(device) for tensor in mixture.batch(generator)))
            _loss(network(batch.features), batch, allowed).backward()
            rate = learning_rate * min((step + 1) / _WARM_UP_STEPS, 1.0, 2 * (1 - step / steps))
            adam.param_groups[0]["lr"] = rate
            adam.step()
            muon.step(rate)
            network.zero_grad()
    if not all(weight.isfinite().all() for weight in weights):
        raise InputError(f"a network's weights grew without bound; give a learning_rate under {learning_rate:g}")
    return network.cpu().eval()


def _allowed_answers(classes: int) -> Tensor:
    """Tabulate which of the classes and none agree with each target, as ``[2 * classes + 1, classes + 1]``."""
    only_one = torch.eye(classes + 1)
    return torch.cat((only_one, 1 - only_one[:classes]))


def _loss(logits: Tensor, batch: TrainingBatch, allowed: Tensor) -> Tensor:
    """Compute the weighted mean, over frames, of minus the log probability of their targets and their boundaries."""
    agreeing = (logits[..., :-1].softmax(2) * allowed[batch.targets]).sum(2)
    of_classes = -torch.log(agreeing + 1e-20)
    of_boundaries = F.binary_cross_entropy_with_logits(logits[..., -1], batch.begins, reduction="none")
    is_definite = batch.targets < allowed.shape[1]  # a wrong mark says nothing about boundaries
    losses = of_classes + of_boundaries * is_definite
    return (losses * batch.weights).sum() / batch.weights.sum().clamp(min=1)
