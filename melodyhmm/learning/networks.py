"""The two small networks of a classifier: one scores the frames of a recording, and the other whole clips.

Both read curves two steps to a frame, and share a design: convolutions on frames, and then convolutions and an LSTM on
groups of four. Saved classifiers hold their weights, so a change here needs a new format version.
"""

import math
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

STEPS_A_FRAME, _GROUP = 2, 4
CLIP_STEPS = 96
_FINE, _COARSE = 32, 64  # channels
_BINS, _NEAR_BINS, _BIN_WIDTH = 9, 5, 1.5  # semitones to either side, and from a bin's centre to its edge
_LOCAL_FRAMES, _FINAL_FRAMES = 25, 6
_INPUTS = 5 * STEPS_A_FRAME + 2 * _BINS + 1 + 2 * _NEAR_BINS + 2
Network = TypeVar("Network", bound=nn.Module)


def _soft_bins(pitch: Tensor, reach: int) -> Tensor:
    centres = torch.arange(-reach, reach + 1, device=pitch.device)
    return (1 - (pitch[..., None] - centres).abs() / _BIN_WIDTH).relu()


def _inputs(curves: Tensor, reference: Tensor) -> Tensor:
    """``[batch, frames, _INPUTS]``. The pitch goes in as it is, and from a ``[batch, frames or 1]`` ``reference``."""
    pitch, voiced, loudness, onsets = curves.unbind(1)
    slope = torch.tanh(2 * pitch.diff(prepend=pitch[:, :1]))
    steps = torch.stack((pitch / 4, slope, voiced, loudness, onsets), 2).reshape(len(curves), -1, 5 * STEPS_A_FRAME)
    level = _frame_pitch(curves)
    return torch.cat(
        (
            steps,
            _soft_bins(level, _BINS),
            (level - reference)[..., None] / 3,
            _soft_bins(level - reference, _NEAR_BINS),
        ),
        2,
    )


def _frame_pitch(curves: Tensor) -> Tensor:
    return curves[:, 0].unflatten(1, (-1, STEPS_A_FRAME)).mean(2)


class _Block(nn.Module):
    """A residual convolution on ``[batch, frames, channels]``. In two dimensions, it is twice as fast on a CPU."""

    def __init__(self, channels: int, dilation: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(channels)
        self.convolution = nn.Conv2d(channels, channels, (1, 3), dilation=(1, dilation), padding=(0, dilation))

    def forward(self, hidden: Tensor) -> Tensor:
        return (
            hidden + self.convolution(self.norm(hidden)[:, None].permute(0, 3, 1, 2)).relu().permute(0, 2, 3, 1)[:, 0]
        )


def _blocks(channels: int) -> nn.Sequential:
    return nn.Sequential(_Block(channels, 1), _Block(channels, 2))


class _Trunk(nn.Module):
    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.fine = nn.Sequential(nn.Linear(inputs, _FINE), _blocks(_FINE))
        self.coarse = nn.Sequential(nn.Linear(_GROUP * _FINE, _COARSE), _blocks(_COARSE))
        self.norm, self.order = (
            nn.LayerNorm(_COARSE),
            nn.LSTM(_COARSE, _COARSE // 2, batch_first=True, bidirectional=True),
        )

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """What it makes of each frame, and of each group."""
        frames = self.fine(inputs)
        groups = self.coarse(frames.reshape(len(frames), -1, _GROUP * _FINE))
        return frames, self.norm(groups + self.order(self.norm(groups))[0])


class FrameNetwork(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.trunk, self.spread = _Trunk(_INPUTS), nn.Linear(_COARSE, _GROUP * _FINE)
        self.fine = nn.Sequential(_blocks(_FINE), nn.LayerNorm(_FINE), nn.Linear(_FINE, classes + 2))
        self.coarse = nn.Linear(_COARSE, classes + 1)

    def forward(self, curves: Tensor) -> Tensor:
        """``[batch, 4, steps]`` to ``[batch, frames, classes + 2]`` logits: each class, none, and a boundary."""
        whole = F.pad(curves, (0, -curves.shape[2] % (STEPS_A_FRAME * _GROUP)), mode="replicate")
        local = F.avg_pool1d(
            _frame_pitch(whole)[:, None], _LOCAL_FRAMES, 1, _LOCAL_FRAMES // 2, count_include_pad=False
        )
        frames, groups = self.trunk(_inputs(whole, local[:, 0]))
        logits = self.fine(frames + self.spread(groups).view_as(frames))
        logits = logits + F.pad(self.coarse(groups), (0, 1)).repeat_interleave(_GROUP, 1)
        return logits[:, : curves.shape[2] // STEPS_A_FRAME]


class ClipNetwork(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.trunk, self.readout = _Trunk(_INPUTS + 2), nn.Linear(2 * _COARSE, classes)

    def forward(self, curves: Tensor, log_lengths: Tensor) -> Tensor:
        """``[batch, 4, CLIP_STEPS]`` and ``[batch]``, counted from the usual length, to ``[batch, classes]`` logits."""
        final = _frame_pitch(curves)[:, -_FINAL_FRAMES:].sort(1).values[:, (_FINAL_FRAMES - 1) // 2, None]
        inputs = _inputs(curves, final)
        place = torch.linspace(-1, 1, inputs.shape[1], device=curves.device).expand(len(curves), -1)
        groups = self.trunk(torch.cat((inputs, torch.stack((place, log_lengths[:, None].expand_as(place)), 2)), 2))[1]
        return self.readout(torch.cat((groups.mean(1), groups.amax(1)), 1))


def blank(kind: type[Network], classes: int) -> Network:
    """With no weights yet, so that making it draws nothing from torch's generator, which threads and callers share."""
    with torch.device("meta"):
        network = kind(classes)
    return network.to_empty(device="cpu")


@torch.no_grad()
def initialised(kind: type[Network], classes: int, generator: torch.Generator) -> Network:
    """With torch's usual first weights."""
    network = blank(kind, classes)
    for module in network.modules():
        if isinstance(module, nn.LayerNorm):
            module.reset_parameters()
        elif weights := list(module.parameters(recurse=False)):
            bound = 1 / math.sqrt(module.hidden_size if isinstance(module, nn.LSTM) else weights[0][0].numel())
            for weight in weights:
                weight.uniform_(-bound, bound, generator=generator)
    return network
