"""Rounded data, wild frames, short data and hmmlearn's shapes."""

import numpy as np
import pytest
import torch

from melodyhmm.semimarkov import (
    CategoricalEmissions,
    FullGaussianEmissions,
    GaussianDurations,
    GaussianEmissions,
    GaussianMixtureEmissions,
    SemiMarkovModel,
    TabularDurations,
)


def regimes(levels, runs=30, features=1):
    rng = np.random.default_rng(0)
    means = np.repeat(np.resize(levels, runs), rng.integers(10, 20, runs))
    return means[:, None] + rng.normal(size=(len(means), features))


def two_states(emissions):
    return SemiMarkovModel([1, 1], [[0, 1], [1, 0]], GaussianDurations([15, 15], [3, 3], longest=30), emissions)


@pytest.mark.parametrize("step", [1, 0.5, 0.1])
def test_a_state_on_one_rounded_value_keeps_the_deviation_of_rounding(step):
    frames = step * (0.7 * regimes([0, 9])).round().clip(min=2)
    model = two_states(GaussianEmissions([[2 * step], [6 * step]], [[step], [step]]))
    model.fit([frames])
    assert model.emissions.std.min().item() == pytest.approx(step / 12**0.5, rel=1e-4)


@pytest.mark.parametrize("emissions", [GaussianEmissions, FullGaussianEmissions, GaussianMixtureEmissions])
def test_a_wild_frame_is_named_and_takes_no_state(emissions):
    frames = regimes([0, 6, 12])
    frames[100] = 300
    with pytest.warns(UserWarning, match="outliers .* frame 100 of sequence 0"):
        (model := SemiMarkovModel.from_data([frames], 3, emissions=emissions)).fit([frames])
    assert model.decode([frames])[0].labels.bincount().min() > 100


def test_outliers_can_be_kept():
    frames, model = regimes([0, 6]), two_states(GaussianEmissions([[0], [6]], [[1], [1]]))
    frames[100] = 300
    model.fit([frames], outliers=None)
    assert model.emissions.std.max() > 10


@pytest.mark.parametrize("method", ["em", "viterbi"])
def test_what_was_possible_stays_so_and_zeros_stay_zero(method):
    def fitted(**settings):
        emissions = CategoricalEmissions([[1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
        model = SemiMarkovModel([1, 1, 0], 1 - torch.eye(3), TabularDurations(torch.ones(3, 4)), emissions)
        model.fit([[0, 0, 2, 2, 3, 3] * 3], method=method, **settings)
        return model

    unseen = [[2, 2, 3], [0, 0, 3], [1, 1, 2], [0, 0, 0, 2]]  # a start, a move, a symbol, a duration
    assert fitted().log_likelihood(unseen).isfinite().all()
    assert fitted().initial.tolist() == pytest.approx([1 - 1e-4 / 3, 1e-4 / 3, 0], rel=1e-4)
    assert fitted().log_likelihood([[3, 3], [0] * 5]).isneginf().all()
    assert fitted(min_initial=0, min_probability=0).log_likelihood(unseen).isneginf().all()


@pytest.mark.parametrize("features", [1, 3])
def test_frames_by_features_are_read_as_hmmlearn_reads_them(features):
    frames = regimes([0, 6], features=features)
    model = two_states(GaussianEmissions([[0] * features, [6] * features], torch.ones(2, features)))
    assert torch.equal(model(frames), model([frames]))
    assert torch.equal(model(frames, [40, len(frames) - 40]), model([frames[:40], frames[40:]]))


def test_a_column_of_symbols_is_one_sequence_and_rows_of_them_are_several():
    model, symbols = two_states(CategoricalEmissions([[3, 1], [1, 3]])), torch.tensor([0, 0, 1, 1, 1, 0])
    assert torch.equal(model(symbols[:, None]), model([symbols]))
    assert torch.equal(model(symbols.view(3, 2)), model(list(symbols.view(3, 2))))


def test_without_a_model_a_tall_array_gets_advice():
    with pytest.warns(UserWarning, match=r"pass \[x\] for one sequence with 3 features"):
        SemiMarkovModel.from_data(regimes([0, 6], 4, 3), 2)


def test_bfloat16_comes_back(tmp_path):
    model = two_states(GaussianEmissions([[0.3], [6.7]], [[1], [2]])).bfloat16()
    model.save(tmp_path / "model")
    loaded = SemiMarkovModel.load(tmp_path / "model")
    assert loaded.emissions.mean.dtype == torch.bfloat16
    assert torch.equal(loaded([regimes([0, 6])]), model([regimes([0, 6])]))
