"""A small convolutional network that says, for each frame, which pitch the leading voice has.

``scripts/train_lead_network.py`` trains it on rendered mixtures. Every layer treats all pitches alike, apart from one
learned bias for register, so what it learns in one key holds in the others.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.frontend.bands import BANDS, BANDS_BELOW, BANDS_PER_OCTAVE, SPECTRUM_BANDS
from melodyhmm.frontend.trackers.lead.network_cpu import CHANNELS, convolve, mix_columns, read_out

# Multiples of the pitch at which the spectrum is read. The fractions tell a note from its octave and twelfth.
_PARTIALS = (1 / 3, 0.5, 2 / 3, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 9, 10, 12, 14)
_OFFSETS = tuple(BANDS_BELOW + round(BANDS_PER_OCTAVE * math.log2(partial)) for partial in _PARTIALS)
_VIEW_BANDS = _OFFSETS[-1] + BANDS
_COLUMNS = tuple(view + offset for view in (0, _VIEW_BANDS) for offset in _OFFSETS)
_LEVEL_FRAMES = 51
_DYNAMIC_RANGE = 1e-6
_SILENCE = 1e-12
_POOL = (4, 2)  # frames and bands in one cell of the context layers


class LeadNetwork(nn.Module):
    """Maps ``log_spectrum`` to log probabilities over the bands and, last, "no leading voice"."""

    def __init__(self, context_channels: int = 32) -> None:
        super().__init__()
        self.partials = nn.Linear(len(_COLUMNS), CHANNELS)
        self.detail = nn.Conv2d(CHANNELS, CHANNELS, 3, padding=1)
        self.widen = nn.Conv2d(CHANNELS, context_channels, _POOL, stride=_POOL)
        self.register = nn.Parameter(torch.zeros(1, context_channels, 1, BANDS // _POOL[1]))
        self.context = nn.ModuleList(
            nn.Conv2d(context_channels, context_channels, 3, padding=dilation, dilation=dilation)
            for dilation in ((1, 1), (3, 12), (7, 2))
        )
        self.rivals = nn.ModuleList(nn.Conv2d(context_channels, context_channels, 1) for _ in self.context)
        self.narrow = nn.Conv2d(context_channels, CHANNELS, 1)
        self.merge = nn.Linear(CHANNELS, CHANNELS)
        self.readout = nn.Linear(CHANNELS, 1)
        self.to(memory_format=torch.channels_last)

    def forward(self, spectrum: Tensor, compiled: bool = False) -> Tensor:
        """``[batch, frames, SPECTRUM_BANDS]`` power to ``[batch, frames, BANDS + 1]`` log probabilities.

        ``compiled`` runs the costly layers by the CPU's kernels, which give no gradients.
        """
        frames = spectrum.shape[1]
        views = _views(F.pad(spectrum, (0, 0, 0, -frames % _POOL[0])))
        # The permutation leaves channels innermost in memory, the layout in which convolutions are fastest.
        local = _residual(self.detail, self._mix_partials(views, compiled).permute(0, 3, 1, 2), 0, compiled)
        wide = self.widen(local).add_(self.register).relu_()
        for layer, rivals in zip(self.context, self.rivals, strict=True):
            # The maximum over pitch lets each candidate see its strongest rival.
            wide = _residual(layer, wide, rivals(F.max_pool2d(wide, (1, wide.shape[3]))), compiled)
        logits = self._read_out(local.permute(0, 2, 3, 1), self.narrow(wide).permute(0, 2, 3, 1), compiled)
        return F.pad(logits[:, :frames], (0, 1)).log_softmax(-1)

    def _mix_partials(self, views: Tensor, compiled: bool) -> Tensor:
        """Mix the views at each pitch's partials: ``[batch, frames, BANDS, CHANNELS]``."""
        if not compiled:
            stacked = torch.stack([views[..., column : column + BANDS] for column in _COLUMNS])
            return self.partials(stacked.permute(1, 2, 3, 0)).relu_()
        out = views.new_empty(*views.shape[:2], BANDS, CHANNELS)
        partials = _array(self.partials.weight.T), _array(self.partials.bias)
        for own_views, own in zip(_array(views), out.numpy(), strict=True):
            mix_columns(own_views, np.array(_COLUMNS, np.uint64), partials, own)
        return out

    def _read_out(self, local: Tensor, context: Tensor, compiled: bool) -> Tensor:
        """``[batch, frames, BANDS]`` logits from the two scales' tensors, which have their channels last."""
        if not compiled:
            cells = local.unflatten(2, (-1, _POOL[1])).unflatten(1, (-1, _POOL[0]))
            joined = (cells + context[:, :, None, :, None]).relu_().flatten(3, 4).flatten(1, 2)
            return self.readout(self.merge(joined).relu_())[..., 0]
        out, merge = local.new_empty(local.shape[:3]), (_array(self.merge.weight.T), _array(self.merge.bias))
        for own_local, own_context, own in zip(_array(local), _array(context), out.numpy(), strict=True):
            read_out(own_local, own_context, merge, _array(self.readout.weight), own)
        return out + self.readout.bias


def _array(tensor: Tensor | None) -> NDArray:
    assert tensor is not None
    return tensor.detach().contiguous().numpy()


def _residual(layer: nn.Module, features: Tensor, by_frame: Tensor | float, compiled: bool) -> Tensor:
    """``relu(features + layer(features) + by_frame)``. The kernel overwrites ``features``."""
    assert isinstance(layer, nn.Conv2d)
    assert layer.bias is not None
    if not compiled:
        return (features + layer(features) + by_frame).relu_()
    cells = _array(features.permute(0, 2, 3, 1))
    bias = (layer.bias[:, None, None] + by_frame).expand(*features.shape[:3], 1)[..., 0].transpose(1, 2)
    for own, own_bias in zip(cells, _array(bias), strict=True):
        convolve(own, _array(layer.weight), own_bias, layer.dilation)
    return torch.from_numpy(cells).permute(0, 3, 1, 2)


def _views(spectrum: Tensor) -> Tensor:
    """The spectrum's loudness, and beside it its prominence: ``[batch, frames, 2 * _VIEW_BANDS]``."""
    peak = spectrum.amax(-1)[:, None]
    level = F.max_pool1d(peak, _LEVEL_FRAMES, stride=1, padding=_LEVEL_FRAMES // 2).transpose(1, 2)
    relative = spectrum / (level + _SILENCE)
    loudness = torch.log1p(relative / _DYNAMIC_RANGE) / -math.log(_DYNAMIC_RANGE)
    magnitude = relative.sqrt()
    prominence = magnitude / (3 * _mean_of_fifteen(magnitude) + math.sqrt(_DYNAMIC_RANGE))
    beyond = spectrum.new_zeros(*spectrum.shape[:2], _VIEW_BANDS - SPECTRUM_BANDS)
    return torch.cat((loudness, beyond, prominence, beyond), -1)


def _mean_of_fifteen(rows: Tensor) -> Tensor:
    """A centred moving mean on the last axis, by doubling, which is several times faster than ``avg_pool1d``."""
    sums = padded = F.pad(rows, (8, 7))
    for step in (1, 2, 4, 8):
        sums = sums[..., :-step] + sums[..., step:]
    return (sums - padded[..., :-15]) / 15
