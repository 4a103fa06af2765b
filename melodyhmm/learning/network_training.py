"""Training the networks, each from a seed of its own, so that any worker makes the same one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.errors import require_number
from melodyhmm.learning.augmenting import Material, stretches, varied_clips
from melodyhmm.learning.networks import ClipNetwork, FrameNetwork, initialised
from melodyhmm.runtime.executors import until_cancelled

_LEARNING_RATE, _WEIGHT_DECAY, _WARM_UP = 6e-3, 0.05, 0.1
_STRETCHES, _CLIPS = 8, 32  # in a step
_SMOOTHING = 0.1  # of clips' labels, since a few are always wrong
_FEWEST_STEPS, _STEPS_FOR_ANY_TIME = 60, 600


@dataclass(frozen=True)
class Learning:
    """How many networks of each kind are trained and averaged, and for how long. Few examples get fewer."""

    frame_networks: int = 3
    clip_networks: int = 4
    steps_an_example: float = 1.5
    steps_a_minute: float = 70.0  # the most, for labelled recordings, so that dense labels take no longer
    most_steps: int = 1500
    clip_weight: float = 2.0  # nats for the clip networks' log probability, for each clip a class beyond `few_clips`
    few_clips: int = 6  # a class with no more is left to the VDHMMs, the exemplars and the shapes
    inputs: str = "auto"
    network: Callable[..., nn.Module] | None = None
    learning_rate: float = 0.01
    steps: int | None = None

    def __post_init__(self) -> None:
        for name in ("frame_networks", "clip_networks", "most_steps", "few_clips"):
            require_number(f"trainer.learning.{name}", getattr(self, name), name == "most_steps", 10**6, whole=True)
        for name in ("steps_an_example", "steps_a_minute", "clip_weight"):
            require_number(f"trainer.learning.{name}", getattr(self, name), 0, 1e6)

    def steps_for(self, examples: int, labelled_seconds: float = 0.0) -> int:
        by_time = (
            max(self.steps_a_minute * labelled_seconds / 60, _STEPS_FOR_ANY_TIME) if labelled_seconds else math.inf
        )
        return round(min(self.most_steps, by_time, _FEWEST_STEPS + self.steps_an_example * examples))


def _optimise(network: nn.Module, loss: Callable[[], Tensor], steps: int) -> None:
    optimiser = torch.optim.AdamW(network.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, _LEARNING_RATE, max(steps, 20), pct_start=_WARM_UP, cycle_momentum=False
    )
    with torch.enable_grad():
        for _ in until_cancelled(range(steps)):
            optimiser.zero_grad()
            loss().backward()
            optimiser.step()
            schedule.step()
    network.zero_grad()


def fit_frame_network(material: Material, classes: int, steps: int, device: torch.device, seed: int) -> FrameNetwork:
    generator = torch.Generator().manual_seed(seed)
    network = initialised(FrameNetwork, classes, generator).to(device)

    def loss() -> Tensor:
        curves, wanted, begins = (tensor.to(device) for tensor in stretches(material, _STRETCHES, generator))
        logits = network(curves)
        of_classes = F.cross_entropy(logits[..., :-1].flatten(0, 1), wanted.flatten())
        return of_classes + F.binary_cross_entropy_with_logits(logits[..., -1], begins)

    _optimise(network, loss, steps)
    return network.cpu().eval()


def fit_clip_network(
    curves: Tensor, log_lengths: Tensor, wanted: Tensor, steps: int, device: torch.device, seed: int
) -> ClipNetwork:
    """``wanted`` has the class of each of the ``[clips, 4, steps]`` curves."""
    generator = torch.Generator().manual_seed(seed)
    network = initialised(ClipNetwork, int(wanted.max()) + 1, generator).to(device)

    def loss() -> Tensor:
        chosen = torch.randint(len(wanted), (_CLIPS,), generator=generator)
        logits = network(
            *(tensor.to(device) for tensor in varied_clips(curves[chosen], log_lengths[chosen], generator))
        )
        return F.cross_entropy(logits, wanted[chosen].to(device), label_smoothing=_SMOOTHING)

    _optimise(network, loss, steps)
    return network.cpu().eval()
