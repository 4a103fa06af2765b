import numpy as np

from melodyhmm.features.quantiser import Quantiser


def test_the_papers_quantiser():
    pitch = np.array([33, 33.4, 45, np.nan, 45.6, 120])  # 33 is 55 Hz
    assert Quantiser().levels(pitch).tolist() == [0, 0, 12, 12, 13, 87]
    assert Quantiser(24).levels(pitch).tolist() == [0, 1, 24, 24, 25, 174]
    assert Quantiser().symbols(Quantiser().levels(pitch)).tolist() == [0, 12, 0, 1, 60]


def test_tuning_and_hysteresis_keep_vibrato_on_its_note():
    pitch = np.repeat([60.45, 62.45], 50) + 0.6 * np.sin(np.arange(100) * 0.7) ** 3
    assert np.count_nonzero(np.diff(Quantiser().levels(pitch))) > 10
    assert [step for step in np.diff(Quantiser().levels(pitch, retune=True, hysteresis=1)) if step] == [2]


def test_a_leap_beyond_the_alphabet_keeps_its_sum():
    levels = np.array([0, 25, 25, 25, 25, 3, 3, 3])
    assert Quantiser(widest_interval=10).symbols(levels).tolist() == [10, 10, 5, 0, -10, -10, -2]
