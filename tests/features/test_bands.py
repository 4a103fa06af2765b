import pytest
import torch

from melodyhmm.features.bands import BANDS_BELOW, fine_spectrum, log_spectrum, power_spectrum
from tests.sounds import RATE


@pytest.mark.parametrize(("length", "size"), [(1, 2048), (128 * 320 - 1, 2048), (128 * 320, 2048), (99_999, 1025)])
def test_the_spectrum_in_blocks_equals_one_transform(length, size):
    samples = torch.randn(2, length, generator=torch.Generator().manual_seed(0))
    window = torch.hann_window(1024)
    whole = torch.stft(samples, size, 320, 1024, window, pad_mode="constant", return_complex=True)
    torch.testing.assert_close(power_spectrum(samples, window, 320, size), whole.abs().square().mT, atol=0.01, rtol=0)


@pytest.mark.parametrize("length", [RATE - 1, RATE, RATE + 319])
def test_the_fine_spectrum_parts_two_low_notes_and_has_no_aliases(length):
    def sines(*hz):
        return sum(torch.sin(2 * torch.pi * each * torch.arange(length) / RATE) for each in hz)

    pair = sines(110, 110 * 2 ** (4 / 12))
    low = BANDS_BELOW + 24
    fine = fine_spectrum(pair)
    coarse = log_spectrum(pair)
    assert len(fine) == len(coarse)
    dips = [(spectrum[10:40, low + 4].mean() / spectrum[10:40, low].mean()).item() for spectrum in (fine, coarse)]
    assert dips[0] < 0.1 < 0.4 < dips[1]
    assert fine_spectrum(sines(3500))[10:40].max() < 1e-3 * fine.max()
