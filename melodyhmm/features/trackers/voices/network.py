"""The lead network with one more octave, a finer spectrum, and a second head that hears every note and its onset.

``scripts/train_network.py`` trains it.
"""

from typing import NamedTuple

from torch import Tensor, nn

from melodyhmm.features.bands import BANDS_PER_OCTAVE, WIDE_BANDS
from melodyhmm.features.trackers.lead.network import (
    CHANNEL_BANDS,
    DILATIONS,
    OFFSETS,
    Dilations,
    LeadNetwork,
    channels_of,
    prominence,
    read_heads,
    relative_power,
)
from melodyhmm.features.trackers.lead.network_cpu import CHANNELS

_FINE_PARTIALS = (0.5, 1, 1.5, 2, 3, 4, 5, 6)
_CHANNEL_BANDS = CHANNEL_BANDS + BANDS_PER_OCTAVE
_COLUMNS = (
    *(channel * _CHANNEL_BANDS + offset for channel in (0, 1) for offset in OFFSETS.values()),
    *(2 * _CHANNEL_BANDS + OFFSETS[partial] for partial in _FINE_PARTIALS),
)


class Logits(NamedTuple):
    """Each is ``[batch, frames, WIDE_BANDS]``."""

    lead: Tensor  # against each other, and against a logit of 0 for "no leading voice"
    notes: Tensor  # that a voice has this pitch
    onsets: Tensor  # that a note begins on it


class VoicesNetwork(nn.Module):
    """Both heads read the same features, so the second costs little."""

    def __init__(self, dilations: Dilations = DILATIONS) -> None:
        super().__init__()
        self.lead = LeadNetwork(WIDE_BANDS, _COLUMNS, dilations)
        self.narrow = nn.Conv2d(self.lead.narrow.in_channels, CHANNELS, 1)
        self.merge = nn.Linear(CHANNELS, CHANNELS)
        self.readout = nn.Linear(CHANNELS, 2)

    def forward(self, spectrum: Tensor, fine: Tensor, compiled: bool = False) -> Logits:
        """From ``log_spectrum`` and ``fine_spectrum``. ``compiled`` runs the CPU's kernels, which give no gradients."""
        channels = spectrum.new_zeros(*spectrum.shape[:2], 3, _CHANNEL_BANDS)
        for number, channel in enumerate((*channels_of(spectrum), prominence(relative_power(fine)))):
            channels[:, :, number, BANDS_PER_OCTAVE : BANDS_PER_OCTAVE + channel.shape[2]] = channel
        local, wide = self.lead.encode(channels.flatten(2), compiled)
        lead = read_heads(local, self.lead.narrow(wide), self.lead.merge, self.lead.readout, compiled)
        others = read_heads(local, self.narrow(wide), self.merge, self.readout, compiled)
        return Logits(*(logits[:, : spectrum.shape[1]] for logits in (lead[:, :, 0], *others.unbind(2))))


class DeeperVoicesNetwork(VoicesNetwork):
    """With two more context layers: one that looks a fifth to either side, and one for what is near."""

    def __init__(self) -> None:
        super().__init__((*DILATIONS, (2, 7), (1, 1)))
