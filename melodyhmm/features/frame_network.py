"""The network that scores each frame of a sequence, for the labeller of figures and for the transcriber of notes.

It maps ``[batch, frames, inputs]`` features to ``[batch, frames, outputs]`` logits: one for each class, one for none of
them, and one for a boundary. Saved models hold its weights, so a change needs a new format version.
"""

import threading
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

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
    """Convolutions on frames, and then convolutions and an LSTM on groups of frames, which see much further.

    A frame has ``fine`` channels, and a group has ``coarse`` ones.
    """

    GROUP = 4  # frames
    FINE = 32  # channels of a frame
    COARSE = 64  # channels of a group

    def __init__(self, inputs: int, fine: int = FINE, coarse: int = COARSE) -> None:
        super().__init__()
        self.fine = nn.Sequential(nn.Linear(inputs, fine), two_blocks(fine))
        self.coarse = nn.Sequential(nn.Linear(self.GROUP * fine, coarse), two_blocks(coarse))
        self.norm = nn.LayerNorm(coarse)
        self.order = nn.LSTM(coarse, coarse // 2, batch_first=True, bidirectional=True)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Turn whole groups of frames into ``[batch, frames, fine]`` and ``[batch, groups, coarse]``."""
        frames = self.fine(features)
        groups = self.coarse(frames.reshape(len(frames), -1, self.GROUP * frames.shape[2]))
        in_order, _ = self.order(self.norm(groups))
        return frames, self.norm(groups + in_order)


class FrameNetwork(nn.Module):
    """A trunk whose groups are spread over their frames again, where a head gives the logits."""

    def __init__(self, inputs: int, outputs: int, fine: int = Trunk.FINE, coarse: int = Trunk.COARSE) -> None:
        super().__init__()
        self.trunk = Trunk(inputs, fine, coarse)
        self.spread = nn.Linear(coarse, Trunk.GROUP * fine)
        self.fine = nn.Sequential(two_blocks(fine), nn.LayerNorm(fine), nn.Linear(fine, outputs))
        self.coarse = nn.Linear(coarse, outputs - 1)  # a group is too long to say where a boundary is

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
