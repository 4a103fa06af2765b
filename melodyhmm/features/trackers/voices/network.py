"""Extend the lead network by an octave, a finer spectrum, and a second head that hears every note and its onset.

``scripts/train_network.py`` trains these networks.
"""

from typing import NamedTuple

from torch import Tensor, nn

from melodyhmm.features.bands import BANDS_PER_OCTAVE, WIDE_BANDS
from melodyhmm.features.trackers.lead.network import (
    DILATIONS,
    INPUT_BANDS,
    OFFSETS,
    Dilations,
    LeadNetwork,
    apply_head,
    loudness_and_prominence,
    prominence,
    relative_power,
)
from melodyhmm.features.trackers.lead.network_cpu import CHANNELS

_FINE_PARTIALS = (0.5, 1, 1.5, 2, 3, 4, 5, 6)  # the multiples of a pitch at which the fine spectrum is read
_WIDE_INPUT_BANDS = BANDS_PER_OCTAVE + INPUT_BANDS  # an input has an octave of zeros below the spectrum
# With the three inputs side by side, the lowest pitch reads these columns: of loudness, prominence and fine prominence.
_COLUMNS = (
    *OFFSETS.values(),
    *(_WIDE_INPUT_BANDS + offset for offset in OFFSETS.values()),
    *(2 * _WIDE_INPUT_BANDS + OFFSETS[partial] for partial in _FINE_PARTIALS),
)


class Logits(NamedTuple):
    """The outputs of a voices network, each ``[batch, frames, WIDE_BANDS]``."""

    lead: Tensor  # for a softmax over the bands and one more logit, of 0, for "no leading voice"
    notes: Tensor  # for a sigmoid: whether any voice has this pitch
    onsets: Tensor  # for a sigmoid: whether a note begins on this pitch


class VoicesNetwork(nn.Module):
    """Hear the leading voice by a ``LeadNetwork``, and all notes and their onsets by a second head.

    Both heads read the same features, so the second costs little.
    """

    def __init__(self, dilations: Dilations = DILATIONS) -> None:
        super().__init__()
        self.lead = LeadNetwork(WIDE_BANDS, _COLUMNS, dilations)
        self.narrow = nn.Conv2d(self.lead.narrow.in_channels, CHANNELS, 1)
        self.merge = nn.Linear(CHANNELS, CHANNELS)
        self.readout = nn.Linear(CHANNELS, 2)

    def forward(self, spectrum: Tensor, fine: Tensor, compiled: bool = False) -> Logits:
        """Compute the logits from a batch's ``log_spectrum`` and its ``fine_spectrum``.

        ``compiled`` runs the costly layers by the CPU's kernels, which give no gradients.
        """
        frames = spectrum.shape[1]
        local, wide = self.lead.encode(_inputs_of(spectrum, fine), compiled)
        lead = apply_head(local, self.lead.narrow(wide), self.lead.merge, self.lead.readout, compiled)
        voices = apply_head(local, self.narrow(wide), self.merge, self.readout, compiled)
        return Logits(lead=lead[:, :frames, 0], notes=voices[:, :frames, 0], onsets=voices[:, :frames, 1])


class DeeperVoicesNetwork(VoicesNetwork):
    """A voices network with two more context layers: one looks a fifth to either side, and one at what is near."""

    def __init__(self) -> None:
        super().__init__((*DILATIONS, (2, 7), (1, 1)))


def _inputs_of(spectrum: Tensor, fine: Tensor) -> Tensor:
    """Lay the network's three inputs side by side, as ``[batch, frames, 3 * _WIDE_INPUT_BANDS]``.

    They are the loudness and the prominence of ``spectrum``, and the prominence of ``fine``. Each has an octave of
    zeros below it, and zeros above for the partials that lie beyond the spectrum.
    """
    inputs = (*loudness_and_prominence(spectrum), prominence(relative_power(fine)))
    padded = spectrum.new_zeros(*spectrum.shape[:2], len(inputs), _WIDE_INPUT_BANDS)
    for number, values in enumerate(inputs):
        padded[:, :, number, BANDS_PER_OCTAVE : BANDS_PER_OCTAVE + values.shape[2]] = values
    return padded.flatten(2)
