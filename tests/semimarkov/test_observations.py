import math

import numpy as np
import pytest
import torch

from melodyhmm import semimarkov as sm
from tests.semimarkov.built import DISTRIBUTIONS, gaussian_model


def byte_model():
    emissions = sm.CategoricalEmissions(np.random.default_rng(0).random((2, 256))[:, ::-1])
    return sm.SemiMarkovModel([1, 1], [[0, 1], [1, 0]], sm.PoissonDurations([1.0, 2.0], 4), emissions)


def test_floats_that_follow_integers_stay_floats():
    model, whole, floats = gaussian_model(DISTRIBUTIONS["poisson"]()), [[1], [0], [-1]], [[0.5], [-0.7]]
    for form in (torch.tensor, np.array, list):
        assert model([form(whole), form(floats)])[1].item() == pytest.approx(model([np.array(floats)]).item())


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8", ">i2", "f4", ">f8"])
def test_any_array_of_symbols(dtype):
    symbols = np.array([7, 0, 128, 255], dtype)[::-1]
    symbols.flags.writeable = False
    expected = byte_model()([torch.tensor([255, 128, 0, 7])])
    torch.testing.assert_close(byte_model()([symbols]), expected)
    torch.testing.assert_close(byte_model()(symbols[None], np.array([9, 4], dtype)[:0:-1]), expected)


def test_a_missing_symbol_is_summed_over():
    model = byte_model()
    expected = model([[3, symbol, 200] for symbol in range(256)]).logsumexp(0, keepdim=True)
    torch.testing.assert_close(model([[3, math.nan, 200]]), expected)
    torch.testing.assert_close(model([np.ma.masked_equal([3, -1, 200], -1)]), expected)
    assert model([[math.nan] * 5]).item() == pytest.approx(0, abs=1e-6)
    assert model.posteriors([[3, math.nan, 200], [1]]).sum(2).flatten().tolist() == pytest.approx([1, 1, 1, 1, 0, 0])


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        ([[256]], "0..255"),
        ([[1.5]], "integers"),
        ([1, 2], "single sequence in a list"),
        ([np.zeros((2, 1)), np.zeros((2, 2))], "one shape"),
        ([["a"]], "numbers"),
    ],
)
def test_bad_observations(observations, message):
    with pytest.raises(ValueError, match=message):
        byte_model()(observations)


def test_lengths_that_do_not_add_up_to_the_frames_are_explained():
    with pytest.raises(ValueError, match="lengths add up to 19, but the array has 20 frames"):
        gaussian_model(DISTRIBUTIONS["poisson"]()).decode(np.zeros((20, 1)), [10, 9])
