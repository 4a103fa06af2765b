import pytest
import torch

from melodyhmm.features.bands import FINE_BANDS, SPECTRUM_BANDS
from melodyhmm.features.trackers.voices.network import VoicesNetwork


@pytest.mark.parametrize("frames", [1, 4, 37, 250])
@torch.no_grad()
def test_the_kernels_equal_the_definition(frames):
    torch.manual_seed(frames)
    network = VoicesNetwork()
    spectra = [torch.rand(2, frames, bands) ** 8 for bands in (SPECTRUM_BANDS, FINE_BANDS)]
    network.lead.register.normal_()
    torch.testing.assert_close(network(*spectra, compiled=True), network(*spectra), atol=1e-5, rtol=0)
