"""A classifier's networks, and their mean opinion of some sound.

What they have *heard* is ``[frames, classes + 2]``: the probability of each class and of none, and last the logit of a
boundary.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from melodyhmm.learning import pinned
from melodyhmm.learning.curves import resampled
from melodyhmm.learning.inputs.base import STEPS_A_FRAME, Inputs, steady_manner

CLIP_PAUSE_FRAMES = 16  # of silence, on each side of a clip that is heard alone
Hearing = tuple[float, float, float]  # a speed, a factor on the intervals, and semitones to add


@dataclass(eq=False)
class Ensemble:
    """Networks that read the same inputs.

    Attributes:
        inputs: What they read.
        networks: The networks, in evaluation mode.
        own_network: The name of the user's own kind of network, or ``None`` for ours.
    """

    inputs: Inputs
    networks: nn.ModuleList
    own_network: str | None = None

    def on(self, device: torch.device) -> "Ensemble":
        """Return the networks on a device. Workers share the originals, so those stay on the CPU."""
        if device.type == "cpu":
            return self
        return replace(self, networks=copy.deepcopy(self.networks).to(device))

    @torch.no_grad()
    def hear(self, values: Tensor, hearings: Sequence[Hearing] = pinned.HEARINGS) -> Tensor:
        """Hear ``[steps, width]`` values in several ways, and average the ways of which the networks are surest.

        That adapts them to a new performer's tempo, key and size of intervals. The result is on the networks' device.
        """
        if "pitch" not in self.inputs.name:
            hearings = [(speed, 1, 0) for speed, intervals, key in hearings if (intervals, key) == (1, 0)]
        return surest_mean(torch.stack([self._hear_once(values, hearing) for hearing in hearings]))

    def hear_clip(self, values: Tensor) -> Tensor:
        """Give the ``[classes]`` log probabilities of a clip's class, as their means over its frames."""
        pause = self.inputs.silence().expand(STEPS_A_FRAME * CLIP_PAUSE_FRAMES, -1)
        heard = self.hear(torch.cat((pause, values, pause)), pinned.TEMPO_HEARINGS)
        logs = heard[CLIP_PAUSE_FRAMES:-CLIP_PAUSE_FRAMES, :-2].clamp(min=1e-12).log()
        return logs.log_softmax(1).mean(0)

    def _hear_once(self, values: Tensor, hearing: Hearing) -> Tensor:
        frames = len(values) // STEPS_A_FRAME
        speed = hearing[0]
        stretched = resampled(values.T, STEPS_A_FRAME * max(1, round(frames / speed))).T[None]
        features = self.inputs.features(stretched, steady_manner(stretched, *hearing))
        features = features.to(next(self.networks.parameters()).device)
        return mean_opinion(torch.cat([network(features) for network in self.networks]), frames)


def mean_opinion(logits: Tensor, frames: int) -> Tensor:
    """Average several networks' ``[networks, any frames, classes + 2]`` logits into what was heard in ``frames``."""
    heard = torch.cat((logits[..., :-1].softmax(2), logits[..., -1:]), 2).mean(0)
    return resampled(heard.T, frames).T


def surest_mean(hearings: Tensor) -> Tensor:
    """Average those of ``[hearings, frames, classes + 2]`` in which the best answer has the most probability."""
    sureness = hearings[..., :-1].amax(2).mean(1)
    surest = sureness.topk(min(pinned.SUREST_HEARINGS, len(hearings))).indices
    return hearings[surest].mean(0)
