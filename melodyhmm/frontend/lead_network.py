"""A small convolutional network that says, for each frame, which pitch the leading voice has.

``scripts/train_lead_network.py`` trains it on rendered mixtures. Every layer treats all pitches alike, apart from one
learned bias for register, so what it learns in one key holds in the others.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.frontend.bands import BANDS, BANDS_BELOW, BANDS_PER_OCTAVE, SPECTRUM_BANDS

# Multiples of the pitch at which the spectrum is read. The fractions tell a note from its octave and twelfth.
_PARTIALS = (1 / 3, 0.5, 2 / 3, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 9, 10, 12, 14)
_OFFSETS = tuple(BANDS_BELOW + round(BANDS_PER_OCTAVE * math.log2(partial)) for partial in _PARTIALS)
_LEVEL_FRAMES = 51
_DYNAMIC_RANGE = 1e-6
_SILENCE = 1e-12
_POOL = (4, 2)  # frames and bands in one cell of the context layers


class LeadNetwork(nn.Module):
    """Maps ``log_spectrum`` to log probabilities over the bands and, last, "no leading voice"."""

    def __init__(self, channels: int = 16, context_channels: int = 32) -> None:
        super().__init__()
        self.partials = nn.Linear(2 * len(_OFFSETS), channels)
        self.detail = nn.Conv2d(channels, channels, 3, padding=1)
        self.widen = nn.Conv2d(channels, context_channels, _POOL, stride=_POOL)
        self.register = nn.Parameter(torch.zeros(1, context_channels, 1, BANDS // _POOL[1]))
        self.context = nn.ModuleList(
            nn.Conv2d(context_channels, context_channels, 3, padding=dilation, dilation=dilation)
            for dilation in ((1, 1), (3, 12), (7, 2))
        )
        self.rivals = nn.ModuleList(nn.Conv2d(context_channels, context_channels, 1) for _ in self.context)
        self.narrow = nn.Conv2d(context_channels, channels, 1)
        self.merge = nn.Linear(channels, channels)
        self.readout = nn.Linear(channels, 1)
        self.to(memory_format=torch.channels_last)

    def forward(self, spectrum: Tensor) -> Tensor:
        """``[batch, frames, SPECTRUM_BANDS]`` power to ``[batch, frames, BANDS + 1]`` log probabilities."""
        frames = spectrum.shape[1]
        spectrum = F.pad(spectrum, (0, 0, 0, -frames % _POOL[0]))
        # The permutation leaves channels innermost in memory, the layout in which convolutions are fastest.
        local = self.partials(_stack_partials(spectrum)).relu_().permute(0, 3, 1, 2)
        local = self.detail(local).add_(local).relu_()
        wide = (self.widen(local) + self.register).relu_()
        for layer, rivals in zip(self.context, self.rivals, strict=True):
            # The maximum over pitch lets each candidate see its strongest rival.
            wide = layer(wide).add_(rivals(F.max_pool2d(wide, (1, wide.shape[3])))).add_(wide).relu_()
        cells = local.permute(0, 2, 3, 1).unflatten(2, (-1, _POOL[1])).unflatten(1, (-1, _POOL[0]))
        context = self.narrow(wide).permute(0, 2, 3, 1)[:, :, None, :, None].expand(-1, -1, 1, -1, _POOL[1], -1)
        local = (cells + context.contiguous()).relu_().flatten(3, 4).flatten(1, 2)
        logits = self.readout(self.merge(local).relu_())[:, :frames, :, 0]
        return F.pad(logits, (0, 1)).log_softmax(-1)


def _stack_partials(spectrum: Tensor) -> Tensor:
    """Two views of the spectrum at each partial of each pitch, ``[batch, frames, BANDS, 2 * partials]``."""
    peak = spectrum.amax(-1)[:, None]
    level = F.max_pool1d(peak, _LEVEL_FRAMES, stride=1, padding=_LEVEL_FRAMES // 2).transpose(1, 2)
    relative = spectrum / (level + _SILENCE)
    loudness = torch.log1p(relative / _DYNAMIC_RANGE) / -math.log(_DYNAMIC_RANGE)
    magnitude = relative.sqrt()
    bands = torch.arange(SPECTRUM_BANDS, device=spectrum.device)
    surroundings = magnitude @ (((bands[:, None] - bands).abs() <= 7) / 15)
    prominence = magnitude / (3 * surroundings + math.sqrt(_DYNAMIC_RANGE))
    views = [F.pad(view, (0, _OFFSETS[-1] + BANDS - SPECTRUM_BANDS)) for view in (loudness, prominence)]
    return torch.stack([view[..., offset : offset + BANDS] for view in views for offset in _OFFSETS]).permute(
        1, 2, 3, 0
    )
