"""A small convolutional network that says, for each frame, which pitch the leading voice has.

``scripts/train_network.py`` trains it on rendered mixtures. Every layer treats all pitches alike, apart from one
learned bias for register, so what it learns in one key holds in the others.
"""

import math
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.features.bands import BANDS, BANDS_BELOW, BANDS_PER_OCTAVE
from melodyhmm.features.trackers.lead.network_cpu import CHANNELS, convolve, mix_columns, read_out

# Multiples of the pitch at which the spectrum is read. The fractions tell a note from its octave and twelfth.
_PARTIALS = (1 / 3, 0.5, 2 / 3, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 9, 10, 12, 14)
OFFSETS = {partial: BANDS_BELOW + round(BANDS_PER_OCTAVE * math.log2(partial)) for partial in _PARTIALS}
CHANNEL_BANDS = max(OFFSETS.values()) + BANDS
_COLUMNS = tuple(channel + offset for channel in (0, CHANNEL_BANDS) for offset in OFFSETS.values())
_LEVEL_FRAMES = 51
_DYNAMIC_RANGE = 1e-6
_SILENCE = 1e-12
_POOL = (4, 2)  # frames and bands in one cell of the context layers
_CONTEXT_CHANNELS = 32
DILATIONS = ((1, 1), (3, 12), (7, 2))  # of the context layers, in cells
Dilations = tuple[tuple[int, int], ...]


class LeadNetwork(nn.Module):
    """Maps ``log_spectrum`` to log probabilities over the bands and, last, "no leading voice"."""

    def __init__(self, bands: int = BANDS, columns: tuple[int, ...] = _COLUMNS, dilations: Dilations = DILATIONS):
        super().__init__()
        self.bands, self.columns = bands, columns
        self.partials = nn.Linear(len(columns), CHANNELS)
        self.detail = nn.Conv2d(CHANNELS, CHANNELS, 3, padding=1)
        self.widen = nn.Conv2d(CHANNELS, _CONTEXT_CHANNELS, _POOL, stride=_POOL)
        self.register = nn.Parameter(torch.zeros(1, _CONTEXT_CHANNELS, 1, bands // _POOL[1]))
        self.context = nn.ModuleList(
            nn.Conv2d(_CONTEXT_CHANNELS, _CONTEXT_CHANNELS, 3, padding=dilation, dilation=dilation)
            for dilation in dilations
        )
        self.rivals = nn.ModuleList(nn.Conv2d(_CONTEXT_CHANNELS, _CONTEXT_CHANNELS, 1) for _ in self.context)
        self.narrow = nn.Conv2d(_CONTEXT_CHANNELS, CHANNELS, 1)
        self.merge = nn.Linear(CHANNELS, CHANNELS)
        self.readout = nn.Linear(CHANNELS, 1)
        cast(Any, self).to(memory_format=torch.channels_last)  # some versions' type hints lack this form

    def forward(self, spectrum: Tensor, compiled: bool = False) -> Tensor:
        """``[batch, frames, SPECTRUM_BANDS]`` power to ``[batch, frames, BANDS + 1]`` log probabilities.

        ``compiled`` runs the costly layers by the CPU's kernels, which give no gradients.
        """
        local, wide = self.encode(
            torch.cat([_padded_channel(channel) for channel in channels_of(spectrum)], -1), compiled
        )
        logits = read_heads(local, self.narrow(wide), self.merge, self.readout, compiled)
        return F.pad(logits[:, : spectrum.shape[1], 0], (0, 1)).log_softmax(-1)

    def encode(self, channels: Tensor, compiled: bool) -> tuple[Tensor, Tensor]:
        """``[batch, frames, columns]`` to ``[batch, channels, frames, bands]`` features at a fine and a wide scale."""
        channels = F.pad(channels, (0, 0, 0, -channels.shape[1] % _POOL[0]))
        # The permutation leaves channels innermost in memory, the layout in which convolutions are fastest.
        local = _residual(self.detail, self._mix_partials(channels, compiled).permute(0, 3, 1, 2), 0, compiled)
        wide = self.widen(local).add_(self.register).relu_()
        for layer, rivals in zip(self.context, self.rivals, strict=True):
            # The maximum over pitch lets each candidate see its strongest rival.
            wide = _residual(layer, wide, rivals(F.max_pool2d(wide, (1, wide.shape[3]))), compiled)
        return local, wide

    def _mix_partials(self, channels: Tensor, compiled: bool) -> Tensor:
        """Mix the channels at each pitch's partials: ``[batch, frames, bands, CHANNELS]``."""
        if not compiled:
            stacked = torch.stack([channels[..., column : column + self.bands] for column in self.columns])
            return self.partials(stacked.flatten(1).T).relu_().unflatten(0, stacked.shape[1:])
        out = channels.new_empty(*channels.shape[:2], self.bands, CHANNELS)
        partials = _array(self.partials.weight.T), _array(self.partials.bias)
        for own_channels, result in zip(_array(channels), out.numpy(), strict=True):
            mix_columns(own_channels, np.array(self.columns, np.uint64), partials, result)
        return out


def read_heads(local: Tensor, context: Tensor, merge: nn.Linear, readout: nn.Linear, compiled: bool) -> Tensor:
    """``[batch, frames, outputs, bands]`` logits from the two scales' features."""
    if not compiled:
        joined = F.interpolate(context, scale_factor=_POOL).add_(local).relu_().permute(0, 2, 3, 1)
        merged = merge(joined.flatten(0, 2)).relu_()
        return readout(merged).unflatten(0, joined.shape[:3]).transpose(2, 3)
    local, context = local.permute(0, 2, 3, 1), context.permute(0, 2, 3, 1)
    out = local.new_empty(*local.shape[:2], readout.out_features, local.shape[2])
    layer = _array(merge.weight.T), _array(merge.bias)
    for own_local, own_context, result in zip(_array(local), _array(context), out.numpy(), strict=True):
        read_out(own_local, own_context, layer, _array(readout.weight), result)
    return out.add_(readout.bias[:, None])


def _array(tensor: Tensor | None) -> NDArray:
    assert tensor is not None
    return tensor.detach().contiguous().numpy()


def _residual(layer: nn.Module, features: Tensor, by_frame: Tensor | float, compiled: bool) -> Tensor:
    """``relu(features + layer(features) + by_frame)``. The kernel overwrites ``features``."""
    assert isinstance(layer, nn.Conv2d)
    assert layer.bias is not None
    if not compiled:
        return layer(features).add_(features).add_(by_frame).relu_()
    cells = _array(features.permute(0, 2, 3, 1))
    bias = (layer.bias[:, None, None] + by_frame).expand(*features.shape[:3], 1)[..., 0].transpose(1, 2)
    for cell_row, own_bias in zip(cells, _array(bias), strict=True):
        convolve(cell_row, _array(layer.weight), own_bias, layer.dilation)
    return torch.from_numpy(cells).permute(0, 3, 1, 2)


def channels_of(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """Each band's loudness against the loudest of the second around, and its prominence among its neighbours."""
    relative = relative_power(spectrum)
    return torch.log1p(relative / _DYNAMIC_RANGE) / -math.log(_DYNAMIC_RANGE), prominence(relative)


def relative_power(spectrum: Tensor) -> Tensor:
    peak = spectrum.amax(-1)[:, None]
    level = F.max_pool1d(peak, _LEVEL_FRAMES, stride=1, padding=_LEVEL_FRAMES // 2).transpose(1, 2)
    return spectrum / (level + _SILENCE)


def prominence(relative: Tensor) -> Tensor:
    magnitude = relative.sqrt()
    return magnitude / (3 * _mean_of_fifteen(magnitude) + math.sqrt(_DYNAMIC_RANGE))


def _padded_channel(channel: Tensor) -> Tensor:
    """Zeros stand for the partials that lie above the spectrum."""
    return F.pad(channel, (0, CHANNEL_BANDS - channel.shape[-1]))


def _mean_of_fifteen(rows: Tensor) -> Tensor:
    """A centred moving mean on the last axis, by doubling, which is several times faster than ``avg_pool1d``."""
    sums = padded = F.pad(rows, (8, 7))
    for step in (1, 2, 4, 8):
        sums = sums[..., :-step] + sums[..., step:]
    return (sums - padded[..., :-15]) / 15
