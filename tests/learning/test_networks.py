"""The optimiser, the user's own network, and the file that holds the networks."""

import json
import sys
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import melodyhmm
from melodyhmm.errors import InputError
from melodyhmm.features.frame_network import FrameNetwork
from melodyhmm.io.stored import Stored, read_stored, write_stored
from melodyhmm.learning.model import committee_of
from melodyhmm.learning.muon import Muon, orthogonalised
from melodyhmm.learning.networks import new_network
from tests.learning.gestures import write_performance
from tests.learning.settings import BRIEF, BRIEF_VDHMMS, as_words
from tests.sounds import RATE, write_pitch_track

QUICK = BRIEF | BRIEF_VDHMMS | {"steps": 3, "folds": 0, "trainer.learning.few_clips": 0}


class Own(nn.Module):
    """A network with each kind of layer that differs between training and use, or that gets no gradient."""

    def __init__(self, inputs, outputs, width=8):
        super().__init__()
        self.frozen = nn.Conv1d(inputs, width, 1).requires_grad_(False)
        self.hidden = nn.Sequential(nn.Conv1d(width, width, 3, padding=1), nn.BatchNorm1d(width), nn.Dropout(0.5))
        self.unused = nn.Linear(width, width)
        self.last = nn.Linear(width, outputs)

    def forward(self, features):
        return self.last(self.hidden(self.frozen(features.mT)).mT)


NARROW = partial(Own, width=6)


@pytest.fixture(scope="module")
def take(tmp_path_factory):
    path, _ = write_performance(tmp_path_factory.mktemp("gestures"), 0, 6)
    return path


@pytest.fixture(scope="module")
def trained(take):
    return melodyhmm.train(take.parent, network=NARROW, **QUICK)


@pytest.fixture(scope="module")
def saved(trained, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "own.safetensors"
    trained.save(path)
    return path


@pytest.mark.parametrize("shape", [(3, 16, 40), (2, 40, 16), (1, 1, 9)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_the_values(shape):
    matrices = 50 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    inner = left.mT @ orthogonalised(matrices) @ right.mT
    values = inner.diagonal(dim1=1, dim2=2)
    torch.testing.assert_close(inner, values.diag_embed(), atol=1e-3, rtol=0)
    assert 0.65 < values.min() <= values.max() < 1.25
    assert not orthogonalised(0 * matrices).any()


def test_muon_descends():
    target = torch.randn(4, 3, 2, generator=torch.Generator().manual_seed(0))
    weight = nn.Parameter(torch.zeros_like(target))
    muon = Muon([weight], weight_decay=0)
    for rate in np.linspace(0.3, 0, 100):
        weight.grad = weight.detach() - target
        muon.step(rate)
    torch.testing.assert_close(weight.detach(), target, atol=0.05, rtol=0)


@pytest.mark.parametrize("frames", [1, 4, 23])
def test_our_network_takes_any_number_of_frames(frames):
    assert FrameNetwork(7, 5)(torch.zeros(2, frames, 7)).shape == (2, frames, 5)


def test_an_own_network_is_saved_and_gives_the_same_answers(trained, saved, take):
    (network,) = committee_of(trained).labeller.ensemble.networks
    assert network.hidden[1].num_batches_tracked == 3
    loaded = melodyhmm.load(saved, network=NARROW)
    segments = melodyhmm.label(trained, take, threshold=0)
    assert segments
    assert melodyhmm.label(loaded, take, threshold=0) == segments
    assert loaded.predict(take) == trained.predict(take)


def test_an_own_network_on_the_command_line(cli, take):
    own = [f"network._target_={__name__}.Own", "network.width=6"]
    assert cli("train", f"examples={take.parent}", "output=own.safetensors", *own, *as_words(QUICK))[0] == 0
    keys = ["query=own.safetensors", f"collection={take}", "threshold=0", "format=json"]
    status, output, _ = cli("label", *keys, *own)
    expected = melodyhmm.label(melodyhmm.load("own.safetensors", network=NARROW), take, threshold=0)
    assert status == 0
    assert [(row["label"], row["start"], row["probability"]) for row in json.loads(output)["segments"]] == [
        (segment.label, segment.start, segment.probability) for segment in expected
    ]
    status, _, errors = cli("label", *keys)
    assert status != 0
    assert "your own network, Own(width=6)" in errors


@pytest.mark.parametrize("network", [None, Own, partial(Own, width=7), FrameNetwork])
def test_loading_needs_the_same_network(network, saved):
    with pytest.raises(InputError, match=r"your own network, Own\(width=6\); give the same"):
        melodyhmm.load(saved, network=network)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda inputs, outputs, width: Own(inputs, outputs, width + 1), "do not fit that class as it is now"),
        (lambda inputs, outputs, width: Own(inputs, outputs + 1, width), r"it gave \[2, 23, 6\]"),
    ],
)
def test_a_changed_class_is_not_called_damage(make, message, saved):
    make.__name__ = "Own"
    with pytest.raises(InputError, match=message) as caught:
        melodyhmm.load(saved, network=partial(make, width=6))
    assert "damaged" not in str(caught.value)


def altered(saved, folder, details=None, labeller=None, arrays=None):
    """Copy a file with some changes, and with a checksum that holds. An array of ``None`` is left out."""
    stored = read_stored(saved, "classifier")
    new_details = stored.details | {"labeller": stored.details["labeller"] | (labeller or {})} | (details or {})
    new_arrays = {name: array for name, array in (stored.arrays | (arrays or {})).items() if array is not None}
    write_stored(folder / "altered", "classifier", Stored(new_details, new_arrays), 4)
    return folder / "altered"


def test_a_file_cannot_name_a_module_to_import(saved, tmp_path, monkeypatch):
    (tmp_path / "named_in_a_file.py").write_text("Own = None")
    monkeypatch.syspath_prepend(tmp_path)
    for change in ({"own_network": "named_in_a_file.Own"}, {"inputs": {"named_in_a_file.Own": {}}}):
        with pytest.raises(InputError, match=r"named_in_a_file\.Own"):
            melodyhmm.load(altered(saved, tmp_path, labeller=change), network=NARROW)
    assert "named_in_a_file" not in sys.modules


@pytest.mark.parametrize(
    "change",
    [
        {"details": {"weights": {}}},
        {"details": {"weights": [1]}},
        {"details": {"weights": {"oracle": 1}}},
        {"details": {"weights": {"shapes": float("nan")}}},
        {"details": {"scoring_networks": 0}},
        {"details": {"labeller": None}},
        {"labeller": {"networks": 10**9}},
        {"labeller": {"longest": 10**9}},
        {"labeller": {"step": 0}},
        {"labeller": {"calibration": "singing"}},
        {"labeller": {"inputs": {}}},
        {"labeller": {"inputs": ["pitch"]}},
        {"labeller": {"inputs": {"mel": {"rate": 10**9, "level": 0}}}},
        {"labeller": {"inputs": {"files": {"means": [float("nan")], "deviations": [1]}}}},
        {"labeller": {"own_network": None}},
        {"arrays": {"networks.0.last.bias": np.full(5, np.nan, np.float32)}},
        {"arrays": {"decoder.network.change": np.zeros(3, np.float32)}},
        {"arrays": {"decoder.network.change": None}},
    ],
    ids=str,
)
def test_a_damaged_file_is_refused(change, saved, tmp_path):
    with pytest.raises(InputError, match="damaged"):
        melodyhmm.load(altered(saved, tmp_path, **change), network=NARROW)


def fussy(inputs, outputs):
    raise AssertionError("the width must be even\nand more")


@pytest.mark.parametrize(
    ("maker", "message"),
    [
        (lambda inputs, outputs: nn.Linear(inputs, outputs - 1), r"it gave \[2, 23, 4\] for \[2, 23, 7\]"),
        (lambda inputs, outputs: nn.Conv1d(inputs, outputs, 1), "channels"),
        (lambda inputs, outputs: nn.LSTM(inputs, outputs), "it gave a tuple"),
        (lambda inputs, outputs: nn.Linear(inputs, outputs).requires_grad_(False), "no weights to train"),
        (fussy, "the width must be even; "),
    ],
)
def test_a_network_that_breaks_the_contract_gets_one_line(maker, message):
    with pytest.raises(InputError, match=message + r".*maps \[batch, frames, inputs\]"):
        new_network(maker, inputs=7, classes=3, seed=0)


def test_a_clip_that_cannot_be_scored_is_skipped_with_a_warning(trained, tmp_path, caplog):
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, RATE // 2).astype(np.float32)
    held = write_pitch_track(tmp_path / "held.f0.csv", np.full(100, 60))
    predictions = trained.predict([held, (noise, RATE)])
    assert (len(predictions), len(predictions.skipped)) == (1, 1)
    assert "it has no pitch that the tracker hears" in caplog.text
