"""Batches for training a network: the examples as they might also have been performed."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.learning.curves import without_dynamics
from melodyhmm.learning.networks import CLIP_STEPS, STEPS_A_FRAME

NONE = -1  # in place of a label's number
STORED_CLIP_STEPS = 256
_STRETCH_STEPS = 640
_NO_DYNAMICS = 0.1  # the share of examples that lose their loudness, so that pitch tracks can be labelled too


class Variation(NamedTuple):
    """Standard deviations."""

    speed: float  # of the log of the tempo
    rubato: float  # the same, within an example
    intervals: float  # of the log of their size
    key: float  # semitones
    drift: float  # the same, within an example


_OF_STRETCHES = Variation(speed=0.15, rubato=0.15, intervals=0.12, key=0.6, drift=0.0)
_OF_CLIPS = Variation(speed=0.15, rubato=0.15, intervals=0.06, key=0.3, drift=0.1)
_LATE_START, _EARLY_END = 0.05, 0.02  # shares of a clip


class Material(NamedTuple):
    """Labelled music, end to end."""

    curve: Tensor  # [4, steps]
    classes: Tensor  # [steps]; the number of classes stands for none
    labels: Tensor  # [steps]: which label each belongs to, or NONE


def _wandering(rows: int, steps: int, period: int, generator: torch.Generator) -> Tensor:
    """``[rows, steps]`` normal noise that takes ``period`` steps to change."""
    knots = torch.randn(rows, 1, steps // period + 2, generator=generator)
    return F.interpolate(knots, steps, mode="linear", align_corners=True)[:, 0]


def _performed(curves: Tensor, variation: Variation, generator: torch.Generator) -> Tensor:
    (pitch, voiced, loudness, onsets), (rows, _, steps) = curves.unbind(1), curves.shape
    size, key, force = torch.randn(3, rows, 1, generator=generator)
    pitch = pitch * (variation.intervals * size).exp() + variation.key * key
    pitch = pitch + variation.drift * _wandering(rows, steps, 20, generator)
    loudness = loudness * (0.2 * force).exp() + 0.2 * _wandering(rows, steps, 20, generator)
    curves = torch.stack((pitch, voiced, loudness, onsets), 1)
    return curves.where(torch.rand(rows, 1, 1, generator=generator) > _NO_DYNAMICS, without_dynamics(curves))


def stretches(material: Material, rows: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """``[rows, 4, steps]`` curves; and for each of their frames its class, and whether a segment begins there."""
    total = len(material.classes)
    speeds = _OF_STRETCHES.speed * torch.randn(rows, 1, generator=generator)
    offsets = (speeds + _OF_STRETCHES.rubato * _wandering(rows, _STRETCH_STEPS, 25, generator)).exp().cumsum(1)
    steps = (torch.randint(total, (rows, 1), generator=generator) + offsets.long()) % total
    curves = torch.lerp(material.curve[:, steps], material.curve[:, (steps + 1) % total], offsets.frac()).transpose(
        0, 1
    )
    frames = steps[:, STEPS_A_FRAME - 1 :: STEPS_A_FRAME]
    begins = F.pad(material.labels[frames].diff() != 0, (1, 0)).float()
    return _performed(curves, _OF_STRETCHES, generator), material.classes[frames], begins


def varied_clips(curves: Tensor, log_lengths: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """``[rows, 4, STORED_CLIP_STEPS]`` to ``[rows, 4, CLIP_STEPS]``, and their new lengths."""
    rows = len(curves)
    times = (_OF_CLIPS.rubato * _wandering(rows, CLIP_STEPS, CLIP_STEPS // 5, generator)).exp().cumsum(1)
    late, early, speeds = torch.randn(3, rows, 1, generator=generator)
    first, last = _LATE_START * late.relu(), 1 - _EARLY_END * early.abs()
    shares = torch.lerp(first, last, (times - times[:, :1]) / (times[:, -1:] - times[:, :1]))
    return _performed(sampled(curves, shares), _OF_CLIPS, generator), log_lengths + _OF_CLIPS.speed * speeds[:, 0]


def sampled(curves: Tensor, shares: Tensor) -> Tensor:
    """Each curve at ``[rows, steps]`` shares of its length, with its pitch from the mean of what is left."""
    positions = (shares.clamp(0, 1) * (curves.shape[2] - 1.01))[:, None].expand(-1, 4, -1)
    picked = torch.lerp(curves.gather(2, positions.long()), curves.gather(2, positions.long() + 1), positions.frac())
    pitch, voiced = picked[:, 0], picked[:, 1]
    pitch -= (pitch * voiced).sum(1, keepdim=True) / (voiced.sum(1, keepdim=True) + 1e-3)
    return picked
