import numpy as np
import pytest
import torch

from melodyhmm import semimarkov as sm
from melodyhmm.io import stored
from tests.semimarkov.built import DISTRIBUTIONS, gaussian_model
from tests.sounds import ROOT

DATA = [[0, 0, 1, 2, 2, 1, 0]]
EMISSIONS = [
    sm.CategoricalEmissions([[3, 1, 0], [1, 3, 1], [0, 1, 3]]),
    sm.GaussianEmissions([[0.0], [1], [2]], [[1.0], [2], [3]], min_std=0.1),
    sm.FullGaussianEmissions(np.arange(3.0)[:, None], np.full((3, 1, 1), 2.0)),
    sm.GaussianMixtureEmissions([[1, 0], [1, 2], [1, 1]], np.arange(6.0).reshape(3, 2, 1), np.ones((3, 2, 1))),
    sm.PoissonEmissions([[0.0], [1], [2]]),
    sm.PoissonEmissions(np.ones((3, 1))).requires_grad_(False),
]


@pytest.mark.parametrize(("distribution", "emissions"), list(zip(DISTRIBUTIONS, EMISSIONS, strict=True)))
def test_a_model_comes_back_exactly(distribution, emissions, tmp_path):
    model = sm.SemiMarkovModel(
        [1, 2, 0], 1 - np.eye(3), DISTRIBUTIONS[distribution](), emissions, [0.5, 0, 1], censored=False
    )
    model.save(tmp_path / "a")
    loaded = sm.SemiMarkovModel.load(tmp_path / "a")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert loaded.fit(DATA, monitor=sm.ConvergenceMonitor(3)).history == model.fit(DATA).history[:3]


def test_a_users_own_distribution_is_asked_for_by_name(tmp_path):
    class Own(sm.GaussianEmissions):
        pass

    model = gaussian_model(DISTRIBUTIONS["poisson"]())
    model.emissions = Own([[0.0], [1], [2]], torch.ones(3, 1))
    model.save(tmp_path / "a")
    with pytest.raises(ValueError, match="your own Own; give such an object as emissions="):
        sm.SemiMarkovModel.load(tmp_path / "a")
    loaded = sm.SemiMarkovModel.load(tmp_path / "a", emissions=Own(torch.ones(3, 1), torch.ones(3, 1)))
    assert torch.equal(loaded(DATA), model(DATA))


def test_a_file_of_another_kind_or_that_names_other_code(tmp_path):
    gaussian_model(DISTRIBUTIONS["poisson"]()).save(path := tmp_path / "a")
    with pytest.raises(ValueError, match="holds a SemiMarkovModel"):
        sm.VDHMM.load(path)
    details, arrays = stored.read_stored(path, "SemiMarkovModel")
    details["arguments"]["durations"]["law"] = "builtins.print"
    stored.write_stored(path, "SemiMarkovModel", stored.Stored(details, arrays))
    with pytest.raises(ValueError, match="damaged"):
        sm.SemiMarkovModel.load(path)


def test_version_1_files():
    model = sm.SemiMarkovModel.load(ROOT / "tests/fixtures/semi_markov-v1.safetensors")
    assert model(DATA).item() == pytest.approx(gaussian_model(DISTRIBUTIONS["binomial"]())(DATA).item())
    path = sm.VDHMM.load(ROOT / "tests/fixtures/vdhmm-v1.safetensors").decode([[0, 0, 2, -1, 0]])[0]
    assert (path.states.tolist(), path.summed.tolist()) == ([0, 1, 0], [False, True, False])
