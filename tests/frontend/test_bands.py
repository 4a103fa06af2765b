import pytest
import torch

from melodyhmm.frontend.bands import power_spectrum


@pytest.mark.parametrize(("length", "size"), [(1, 2048), (128 * 320 - 1, 2048), (128 * 320, 2048), (99_999, 1025)])
def test_the_spectrum_in_blocks_equals_one_transform(length, size):
    samples, window = torch.randn(2, length, generator=torch.Generator().manual_seed(0)), torch.hann_window(1024)
    whole = torch.stft(samples, size, 320, 1024, window, pad_mode="constant", return_complex=True)
    torch.testing.assert_close(power_spectrum(samples, window, 320, size), whole.abs().square().mT, atol=0.01, rtol=0)
