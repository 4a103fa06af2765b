"""The network that scores frames: ours, or the user's own.

A *maker* is a class or a function that builds one, as ``maker(inputs=columns, outputs=columns)``. The network maps
``[batch, frames, inputs]`` features to ``[batch, frames, outputs]`` logits: one for each class, one for none of them,
and one for a boundary.
"""

import json
import threading
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.errors import InputError, printable

NetworkMaker = Callable[..., nn.Module]
_TRIED_FRAMES = 23  # a prime, on which a network that needs a multiple of some stride fails
_generator_lock = threading.Lock()


class ResidualBlock(nn.Module):
    """A residual convolution on ``[batch, frames, channels]``."""

    def __init__(self, channels: int, dilation: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(channels)
        # In two dimensions, with the channels last, it is twice as fast on a CPU.
        self.convolution = nn.Conv2d(channels, channels, (1, 3), dilation=(1, dilation), padding=(0, dilation))

    def forward(self, hidden: Tensor) -> Tensor:
        image = self.norm(hidden)[:, None].permute(0, 3, 1, 2)
        return hidden + self.convolution(image).relu().permute(0, 2, 3, 1)[:, 0]


def two_blocks(channels: int) -> nn.Sequential:
    return nn.Sequential(ResidualBlock(channels, 1), ResidualBlock(channels, 2))


class Trunk(nn.Module):
    """Convolutions on frames, and then convolutions and an LSTM on groups of frames, which see much further."""

    GROUP = 4  # frames
    FINE = 32  # channels of a frame
    COARSE = 64  # channels of a group

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.fine = nn.Sequential(nn.Linear(inputs, self.FINE), two_blocks(self.FINE))
        self.coarse = nn.Sequential(nn.Linear(self.GROUP * self.FINE, self.COARSE), two_blocks(self.COARSE))
        self.norm = nn.LayerNorm(self.COARSE)
        self.order = nn.LSTM(self.COARSE, self.COARSE // 2, batch_first=True, bidirectional=True)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Turn whole groups of frames into ``[batch, frames, FINE]`` and ``[batch, groups, COARSE]``."""
        frames = self.fine(features)
        groups = self.coarse(frames.reshape(len(frames), -1, self.GROUP * self.FINE))
        in_order, _ = self.order(self.norm(groups))
        return frames, self.norm(groups + in_order)


class FrameNetwork(nn.Module):
    """Our network. Saved classifiers hold its weights, so a change to it needs a new format version."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.trunk = Trunk(inputs)
        self.spread = nn.Linear(Trunk.COARSE, Trunk.GROUP * Trunk.FINE)
        self.fine = nn.Sequential(two_blocks(Trunk.FINE), nn.LayerNorm(Trunk.FINE), nn.Linear(Trunk.FINE, outputs))
        self.coarse = nn.Linear(Trunk.COARSE, outputs - 1)  # a group is too long to say where a boundary is

    def forward(self, features: Tensor) -> Tensor:
        length = features.shape[1]
        frames, groups = self.trunk(F.pad(features, (0, 0, 0, -length % Trunk.GROUP)))
        by_frames = self.fine(frames + self.spread(groups).view_as(frames))
        by_groups = F.pad(self.coarse(groups), (0, 1)).repeat_interleave(Trunk.GROUP, 1)
        return (by_frames + by_groups)[:, :length]


def seeded(make: Callable[[], nn.Module], seed: int) -> nn.Module:
    """Make a module whose first weights depend on the ``seed`` alone, and leave torch's own generator as it was."""
    with _generator_lock, torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        return make()


def new_network(maker: NetworkMaker | None, inputs: int, classes: int, seed: int) -> nn.Module:
    """Make an untrained network, in evaluation mode. With no ``maker``, it is ours.

    Raises:
        InputError: If the user's network cannot be made, or does not give logits of the right shape.
    """
    if maker is None:
        return seeded(partial(FrameNetwork, inputs, classes + 2), seed).eval()
    try:
        return seeded(partial(_made_and_tried, maker, inputs, classes + 2), seed)
    except Exception as error:  # the user's code may raise anything
        reason, _, _ = (str(error) or _type_name(error)).partition("\n")
        contract = "it is made with inputs= and outputs=, and maps [batch, frames, inputs] to [batch, frames, outputs]"
        raise InputError(printable(f"network {name_of(maker)}: {reason}; {contract}")) from None


def _made_and_tried(maker: NetworkMaker, inputs: int, outputs: int) -> nn.Module:
    """Make the user's network and run it once, which also gives any lazy layers their weights."""
    network = maker(inputs=inputs, outputs=outputs).eval()
    with torch.no_grad():
        logits = network(torch.zeros(2, _TRIED_FRAMES, inputs))
    if not isinstance(logits, Tensor):
        raise TypeError(f"it gave a {_type_name(logits)}, and not a tensor")
    shape = list(logits.shape)
    if shape != [2, _TRIED_FRAMES, outputs]:
        raise ValueError(f"it gave {shape} for {[2, _TRIED_FRAMES, inputs]}, with outputs={outputs}")
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise ValueError("it has no weights to train")
    return network


def name_of(maker: NetworkMaker) -> str:
    """Describe a maker with its arguments, as in ``MyNetwork(width=64)``. Its module may move, and is left out."""
    keywords = maker.keywords if isinstance(maker, partial) else {}
    function = maker.func if isinstance(maker, partial) else maker
    arguments = [f"{key}={json.dumps(keywords[key], default=_type_name)}" for key in sorted(keywords)]
    return f"{getattr(function, '__name__', _type_name(function))}({', '.join(arguments)})"


def _type_name(value: object) -> str:
    return type(value).__name__
