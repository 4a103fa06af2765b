import pytest
import torch

from melodyhmm.features.bands import SPECTRUM_BANDS
from melodyhmm.features.trackers.lead.network import LeadNetwork


@pytest.mark.parametrize("frames", [1, 4, 37, 250])
@torch.no_grad()
def test_the_lead_networks_kernels_equal_its_definition(frames):
    torch.manual_seed(frames)
    network = LeadNetwork()
    spectrum = torch.rand(2, frames, SPECTRUM_BANDS) ** 8
    network.register.normal_()
    torch.testing.assert_close(network(spectrum, compiled=True), network(spectrum), atol=1e-5, rtol=0)
