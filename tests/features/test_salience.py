import numpy as np
import pytest

from melodyhmm.features.salience import LEAD, VOICES, pool_onsets, to_chroma, unpack

LEVELS = np.random.default_rng(0).integers(256, size=(7, 168), dtype=np.uint8)


def test_a_byte_holds_both_channels_at_their_full_range():
    packed = np.arange(256, dtype=np.uint8).reshape(16, 16)
    assert unpack(packed, LEAD) == pytest.approx(np.tile(np.linspace(0, 63, 16), (16, 1)).T, abs=0.7)
    np.testing.assert_array_equal(unpack(packed, VOICES), unpack(packed, LEAD).T)


def test_pooled_onsets_are_each_cells_greatest():
    np.testing.assert_array_equal(
        pool_onsets(LEVELS), np.pad(LEVELS, ((0, 1), (0, 0))).reshape(4, 2, 84, 2).max((1, 3))
    )


@pytest.mark.parametrize("octaves", [6, 7])
def test_folding_takes_the_best_octave_and_the_mean_of_two_frames(octaves):
    salience = LEVELS[:6, : 24 * octaves] // 4
    np.testing.assert_array_equal(to_chroma(salience), salience.reshape(3, 2, octaves, 24).max(2).sum(1) // 2)
