import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import melodyhmm
from melodyhmm.config import build, compose
from melodyhmm.devices import in_batches, resolve_device
from melodyhmm.frontend import salience
from melodyhmm.frontend.lead_network import LeadNetwork
from melodyhmm.semimarkov import chain, drift
from melodyhmm.semimarkov.frames import FrameTrellis, Potentials
from tests.semimarkov import test_chain, test_drift
from tests.sounds import EXAMPLES, RATE, TUNE, tone

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
ELSEWHERE = torch.device("meta")


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "cuda:x"])
def test_a_device_that_is_not_there(name):
    with pytest.raises(melodyhmm.InputError, match="device"):
        resolve_device(name)


def test_batches_are_halved_when_memory_runs_out():
    def work(batch):
        if len(batch) > 2:
            raise torch.OutOfMemoryError
        return list(batch)

    assert list(in_batches(work, range(7), 8)) == [[0], [1], [2], [3], [4], [5], [6]]
    assert list(in_batches(work, range(8), 8)) == [[0, 1], [2, 3], [4, 5], [6, 7]]


def test_fake_tensors_do_catch_a_tensor_left_on_the_cpu():
    with FakeTensorMode(), pytest.raises(RuntimeError, match=r"[Dd]evice"):
        torch.zeros(2, device=ELSEWHERE) + torch.zeros(2)


@pytest.mark.parametrize(
    "choice", ["tracker=lead", "tracker=hsn", "tracker=constant_q", "tracker=narrowed_autocorrelation", "features=fft"]
)
def test_the_front_end_leaves_no_tensor_on_the_cpu(choice, monkeypatch):
    analyser = build(compose("search", [choice]), choice.partition("=")[0])
    analyser.analyse(torch.zeros(1, 8000))  # so that cached tables are real ones
    network = LeadNetwork().to(ELSEWHERE)
    monkeypatch.setattr(salience, "_network", lambda device: network)
    bins = analyser._bins() if hasattr(analyser, "_bins") else None
    monkeypatch.setattr(analyser, "_bins", lambda: bins, raising=False)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert {rows.device for rows in analyser.analyse(torch.zeros(2, 8000, device=ELSEWHERE)).values()} == {
            ELSEWHERE
        }


def test_the_recursions_leave_no_tensor_on_the_cpu():
    graph, _ = test_chain.random_case(0)
    pattern = test_drift.pattern_of(np.arange(4.0), np.zeros(4))
    with FakeTensorMode(allow_non_fake_inputs=True), torch.device("cpu"):

        def zeros(*shape, dtype=None):
            return torch.zeros(shape, dtype=dtype, device=ELSEWHERE)

        trellis = FrameTrellis(
            Potentials(zeros(3), zeros(3, 3), zeros(3), zeros(3, 4), zeros(2, 5, 3)), zeros(2, dtype=torch.long), True
        )
        results = [
            trellis.log_likelihood(),
            *trellis.viterbi(),
            *drift.definition(pattern, zeros(9), zeros(2, 9), zeros(2, 9), test_drift.LIMITS),
        ]
        results += chain.scan(
            chain.prefix_sums(zeros(2, 50, 7, dtype=torch.uint8)), graph, zeros(2, 3, dtype=torch.long)
        )
        assert {result.device for result in results} == {ELSEWHERE}


@needs_gpu
@pytest.mark.parametrize("model", ["tempo", "vdhmm", "vdhmm_strict", "note_alignment", "note_hmm"])
def test_a_gpu_finds_what_the_cpu_finds(model):
    on_cpu, on_gpu = (
        melodyhmm.search(TUNE, (tone(), RATE), model=model, device=device)[0] for device in ("cpu", "cuda")
    )
    assert (on_gpu.start, on_gpu.end, on_gpu.score) == pytest.approx((on_cpu.start, on_cpu.end, on_cpu.score), abs=0.06)


@needs_gpu
def test_training_on_a_gpu():
    classifier = melodyhmm.train(EXAMPLES / "clips", device="cuda", folds=0)
    assert [clip.label for clip in classifier.predict(EXAMPLES / "new_clips", device="cuda")] == [
        "mordent",
        "slide",
        "turn",
    ]
