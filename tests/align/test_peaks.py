import numpy as np

from melodyhmm.align.peaks import heights_above


def test_heights_equal_a_convolution():
    scores = np.random.default_rng(0).integers(-3000, 8000, 50).astype(np.int16)
    expected = scores - 0.6 * np.convolve(scores.clip(min=0), np.ones(15) / 15, "same")
    np.testing.assert_allclose(heights_above(scores, np.arange(50), 7, 0.6), expected, atol=0.5)
