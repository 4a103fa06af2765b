"""Define a small convolutional network that says, for each frame, which pitch the leading voice has.

``scripts/train_network.py`` trains it on rendered mixtures. Every layer treats all pitches alike, apart from one
learned bias for register, so what it learns in one key holds in the others.

For each pitch, the network first mixes the spectrum at that pitch's partials. One convolution refines the result at
full resolution, which gives the *local* features. Dilated convolutions over larger cells then gather their context,
which gives the *wide* features. A head joins the two scales into a logit for each frame and band.

A *band* is half a semitone of pitch, and a *cell* is a block of four frames by two bands.

Wherever a function takes ``compiled``, true runs it by the kernels of ``network_cpu``. Those need tensors on the CPU,
and give no gradients.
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

# The trained weights depend on all of these numbers.

# The spectrum is read at these multiples of a pitch. The fractions tell a note from its octave and twelfth.
_PARTIALS = (1 / 3, 0.5, 2 / 3, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 9, 10, 12, 14)
# Each partial of the lowest pitch lies at this band of the spectrum.
OFFSETS = {partial: BANDS_BELOW + round(BANDS_PER_OCTAVE * math.log2(partial)) for partial in _PARTIALS}
# An input is padded to this width, so that it has every partial of the highest pitch too.
INPUT_BANDS = max(OFFSETS.values()) + BANDS
# With the two inputs side by side, the lowest pitch reads these columns. Each higher band reads one further on.
_COLUMNS = (*OFFSETS.values(), *(INPUT_BANDS + offset for offset in OFFSETS.values()))

_LEVEL_FRAMES = 51  # about a second; power is measured relative to the loudest band in so many frames
_DYNAMIC_RANGE = 1e-6  # power that is more than 60 dB under the loudest band counts as about none
_SILENCE = 1e-12  # a power that keeps silence from dividing by zero

_CELL_FRAMES = 4  # the size of one cell of the context layers
_CELL_BANDS = 2
_CELL = (_CELL_FRAMES, _CELL_BANDS)
_CONTEXT_CHANNELS = 32
Dilations = tuple[tuple[int, int], ...]  # for each context layer, in cells of time and of pitch
DILATIONS: Dilations = ((1, 1), (3, 12), (7, 2))


class LeadNetwork(nn.Module):
    """Map a ``log_spectrum`` to log probabilities over the bands and, last, "no leading voice"."""

    def __init__(self, bands: int = BANDS, columns: tuple[int, ...] = _COLUMNS, dilations: Dilations = DILATIONS):
        """Build the layers. Their names are the keys in the files of weights.

        Args:
            bands: How many pitches the network scores.
            columns: The columns of the input that hold the lowest pitch's partials. Each higher pitch reads the next.
            dilations: For each context layer, its dilation in cells of time and of pitch.
        """
        super().__init__()
        self.bands = bands
        self.columns = columns
        # These make the local features.
        self.partials = nn.Linear(len(columns), CHANNELS)
        self.detail = nn.Conv2d(CHANNELS, CHANNELS, 3, padding=1)
        # These make the wide features.
        self.widen = nn.Conv2d(CHANNELS, _CONTEXT_CHANNELS, _CELL, stride=_CELL)
        self.register = nn.Parameter(torch.zeros(1, _CONTEXT_CHANNELS, 1, bands // _CELL_BANDS))
        self.context = nn.ModuleList(
            nn.Conv2d(_CONTEXT_CHANNELS, _CONTEXT_CHANNELS, 3, padding=dilation, dilation=dilation)
            for dilation in dilations
        )
        self.rivals = nn.ModuleList(nn.Conv2d(_CONTEXT_CHANNELS, _CONTEXT_CHANNELS, 1) for _ in self.context)
        # These are the head.
        self.narrow = nn.Conv2d(_CONTEXT_CHANNELS, CHANNELS, 1)
        self.merge = nn.Linear(CHANNELS, CHANNELS)
        self.readout = nn.Linear(CHANNELS, 1)
        cast(Any, self).to(memory_format=torch.channels_last)  # some versions' type hints lack this form

    def forward(self, spectrum: Tensor, compiled: bool = False) -> Tensor:
        """Turn ``[batch, frames, SPECTRUM_BANDS]`` power into ``[batch, frames, BANDS + 1]`` log probabilities."""
        frames = spectrum.shape[1]
        inputs = torch.cat([_pad_to_input_bands(values) for values in loudness_and_prominence(spectrum)], -1)
        local, wide = self.encode(inputs, compiled)
        logits = apply_head(local, self.narrow(wide), self.merge, self.readout, compiled)[:, :frames, 0]
        return F.pad(logits, (0, 1)).log_softmax(-1)  # "no leading voice" has the logit 0

    def encode(self, inputs: Tensor, compiled: bool) -> tuple[Tensor, Tensor]:
        """Compute the local and the wide features of ``[batch, frames, columns]`` inputs.

        Returns:
            The local features as ``[batch, CHANNELS, frames, bands]``, with the frames padded to whole cells, and the
            wide ones as ``[batch, channels, cells of time, cells of pitch]``.
        """
        missing_frames = -inputs.shape[1] % _CELL_FRAMES
        inputs = F.pad(inputs, (0, 0, 0, missing_frames))
        # The permutation leaves channels innermost in memory, the layout in which convolutions are fastest.
        local = self._mix_partials(inputs, compiled).permute(0, 3, 1, 2)
        local = _residual(self.detail, local, 0, compiled)
        wide = self.widen(local).add_(self.register).relu_()
        for layer, rivals in zip(self.context, self.rivals, strict=True):
            # The maximum over pitch lets each candidate see its strongest rival.
            strongest = F.max_pool2d(wide, (1, wide.shape[3]))
            wide = _residual(layer, wide, rivals(strongest), compiled)
        return local, wide

    def _mix_partials(self, inputs: Tensor, compiled: bool) -> Tensor:
        """Mix the inputs at each pitch's partials, into ``[batch, frames, bands, CHANNELS]``."""
        shape = (*inputs.shape[:2], self.bands)
        if not compiled:
            by_partial = torch.stack([inputs[..., column : column + self.bands] for column in self.columns])
            return self.partials(by_partial.flatten(1).T).relu_().unflatten(0, shape)
        columns = np.array(self.columns, np.uint64)
        layer = _as_kernel_layer(self.partials)
        mixed = inputs.new_empty(*shape, CHANNELS)
        for item_inputs, item_result in zip(_as_array(inputs), mixed.numpy(), strict=True):
            mix_columns(item_inputs, columns, layer, item_result)
        return mixed


def apply_head(local: Tensor, context: Tensor, merge: nn.Linear, readout: nn.Linear, compiled: bool) -> Tensor:
    """Join the two scales, and read ``[batch, frames, outputs, bands]`` logits from them.

    Args:
        local: The local features, ``[batch, CHANNELS, frames, bands]``.
        context: The wide features, narrowed to ``CHANNELS``. Each cell is added to all the frames and bands in it.
        merge: The hidden layer.
        readout: The last layer, which gives the outputs.
        compiled: Whether to run the CPU's kernel.
    """
    batch, _, frames, bands = local.shape
    if not compiled:
        joined = F.interpolate(context, scale_factor=_CELL).add_(local).relu_()
        merged = merge(joined.permute(0, 2, 3, 1).flatten(0, 2)).relu_()
        return readout(merged).unflatten(0, (batch, frames, bands)).transpose(2, 3)
    local_cells = _as_array(local.permute(0, 2, 3, 1))
    context_cells = _as_array(context.permute(0, 2, 3, 1))
    merge_layer = _as_kernel_layer(merge)
    logits = local.new_empty(batch, frames, readout.out_features, bands)
    for item_local, item_context, item_result in zip(local_cells, context_cells, logits.numpy(), strict=True):
        read_out(item_local, item_context, merge_layer, _as_array(readout.weight), item_result)
    return logits.add_(readout.bias[:, None])


def _residual(layer: nn.Module, features: Tensor, by_frame: Tensor | float, compiled: bool) -> Tensor:
    """Apply a residual block: ``relu(features + layer(features) + by_frame)``.

    Args:
        layer: A 3 by 3 convolution that keeps the shape.
        features: ``[batch, channels, frames, bands]``. With ``compiled``, it may be overwritten.
        by_frame: A number or ``[batch, channels, frames, 1]``, which is added to all bands alike.
        compiled: Whether to run the CPU's kernel.
    """
    assert isinstance(layer, nn.Conv2d)
    assert layer.bias is not None
    if not compiled:
        return layer(features).add_(features).add_(by_frame).relu_()
    cells = _as_array(features.permute(0, 2, 3, 1))
    bias = (layer.bias[:, None, None] + by_frame).expand(*features.shape[:3], 1)
    bias_by_frame = _as_array(bias[..., 0].transpose(1, 2))  # [batch, frames, channels]
    for item_cells, item_bias in zip(cells, bias_by_frame, strict=True):
        convolve(item_cells, _as_array(layer.weight), item_bias, layer.dilation)
    return torch.from_numpy(cells).permute(0, 3, 1, 2)


def _as_array(tensor: Tensor) -> NDArray:
    """Return a tensor as a contiguous array, which shares its memory if it is contiguous already."""
    return tensor.detach().contiguous().numpy()


def _as_kernel_layer(layer: nn.Linear) -> tuple[NDArray, NDArray]:
    """Return a layer's weights as ``[inputs, outputs]``, and its bias."""
    return _as_array(layer.weight.T), _as_array(layer.bias)


def loudness_and_prominence(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the network's two inputs from ``[batch, frames, bands]`` power. Both have that shape.

    A band's loudness is on a logarithmic scale, from 0 at the foot of the dynamic range to 1 for the loudest band in
    the surrounding second. Its prominence is how far it stands out from the neighbouring bands.
    """
    relative = relative_power(spectrum)
    loudness = torch.log1p(relative / _DYNAMIC_RANGE) / -math.log(_DYNAMIC_RANGE)
    return loudness, prominence(relative)


def relative_power(spectrum: Tensor) -> Tensor:
    """Divide ``[batch, frames, bands]`` power by that of the loudest band in the second around each frame."""
    frame_peaks = spectrum.amax(-1)[:, None]
    nearby_peaks = F.max_pool1d(frame_peaks, _LEVEL_FRAMES, stride=1, padding=_LEVEL_FRAMES // 2)
    return spectrum / (nearby_peaks.transpose(1, 2) + _SILENCE)


def prominence(relative: Tensor) -> Tensor:
    """Measure how far each band of ``relative_power`` stands out from its neighbours.

    This is its magnitude over three times the mean of the fifteen bands around it, so a flat spectrum gives a third. A
    small term in the divisor keeps near silence from standing out.
    """
    magnitude = relative.sqrt()
    return magnitude / (3 * _mean_of_fifteen(magnitude) + math.sqrt(_DYNAMIC_RANGE))


def _pad_to_input_bands(values: Tensor) -> Tensor:
    """Add zeros, which stand for the partials that lie above the spectrum."""
    return F.pad(values, (0, INPUT_BANDS - values.shape[-1]))


def _mean_of_fifteen(rows: Tensor) -> Tensor:
    """Compute a centred moving mean of fifteen values on the last axis, with zeros beyond the ends.

    Four doublings give sums of sixteen, and the first of those is then taken off. That is several times faster than
    ``avg_pool1d``.
    """
    padded = F.pad(rows, (8, 7))
    sums = padded
    for step in (1, 2, 4, 8):
        sums = sums[..., :-step] + sums[..., step:]
    return (sums - padded[..., :-15]) / 15
