"""The clip networks' opinion of clips, for a classifier with enough examples to train them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from melodyhmm.learning import pinned
from melodyhmm.learning.augmenting import STORED_CLIP_STEPS, sampled
from melodyhmm.learning.clips import Clip
from melodyhmm.learning.curves import clip_curve, resampled, without_dynamics
from melodyhmm.learning.networks import CLIP_STEPS


@dataclass(eq=False)
class ClipOpinion:
    networks: nn.ModuleList
    log_length: float  # of the usual example
    dynamics: bool  # whether they learned from clips that have loudness
    weight: float  # nats, for their mean log probability

    @torch.no_grad()
    def scores(self, clips: Sequence[Clip], device: torch.device) -> NDArray:
        """``[clips, classes]`` nats."""
        curves, log_lengths = clip_table(clips)
        curves = (curves if self.dynamics else without_dynamics(curves)).to(device)
        networks = self.networks if device.type == "cpu" else copy.deepcopy(self.networks).to(device)
        lengths, opinions = (log_lengths - self.log_length).to(device), []
        for first in pinned.CLIP_STARTS:
            cut = sampled(curves, torch.linspace(first, 1, CLIP_STEPS, device=device).expand(len(clips), -1))
            opinions += [network(cut, lengths).log_softmax(1) for network in networks]
        return self.weight * torch.stack(opinions).mean(0).double().cpu().numpy()


def clip_table(clips: Sequence[Clip]) -> tuple[Tensor, Tensor]:
    """``[clips, 4, STORED_CLIP_STEPS]`` curves, and the logs of their seconds."""
    curves, log_lengths = zip(*(clip_curve(clip.rows, clip.row_seconds) for clip in clips), strict=True)
    return torch.stack([resampled(curve, STORED_CLIP_STEPS) for curve in curves]), torch.tensor(log_lengths)
