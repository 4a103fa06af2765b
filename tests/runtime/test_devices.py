"""Every path that takes ``device=``, on a pretend GPU without Triton and, if there is one, on a real GPU."""

import pkgutil
import re
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import melodyhmm
from benchmarks.pretend_gpu import GPU, Traffic, pretend_gpu
from melodyhmm import semimarkov as sm
from melodyhmm.config import build, compose
from melodyhmm.features.salience import CHANNELS, unpack
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.learning.model import committee_of
from melodyhmm.runtime import devices
from melodyhmm.runtime.devices import CPU, Backend, backend_for, in_batches, resolve_device
from tests.learning.gestures import performance, sung, write_labels, write_performance
from tests.learning.settings import BRIEF, BRIEF_VDHMMS, NO_NETWORKS
from tests.sounds import EXAMPLES, OTHER_PITCHES, RATE, ROOT, TUNE, midi_bytes, tone, write_wav

pytestmark = pytest.mark.slow

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture(params=["pretend", pytest.param("real", marks=needs_gpu)])
def gpu(request, monkeypatch):
    if request.param == "real":
        yield GPU
        return
    monkeypatch.setitem(sys.modules, "triton", None)
    with pretend_gpu() as device:
        yield device


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "cuda:x"])
def test_a_device_that_is_not_there(name):
    with pytest.raises(melodyhmm.InputError, match="device"):
        resolve_device(name)


def test_without_triton_the_definitions_run(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert (backend_for(GPU), backend_for(CPU)) == (Backend.TORCH, Backend.NUMBA)


def test_batches_are_halved_when_memory_runs_out():
    def work(batch):
        if len(batch) > 2:
            raise torch.OutOfMemoryError
        return list(batch)

    assert list(in_batches(work, range(7), 8)) == [[0], [1], [2], [3], [4], [5], [6]]
    assert list(in_batches(work, range(8), 8)) == [[0, 1], [2, 3], [4, 5], [6, 7]]


@pytest.mark.parametrize(
    "mistake",
    [
        lambda there: there + torch.zeros(2),
        lambda there: (there[:1] * 2).numpy(),
        lambda there: torch.zeros(2)[there.long()],
        lambda there: torch.nn.Linear(2, 2)(there),
        lambda there: torch.nn.Linear(2, 2).to(there.device)(there.cpu()),
    ],
)
def test_a_tensor_on_the_wrong_device_is_caught(gpu, mistake):
    with pytest.raises((RuntimeError, TypeError), match="device"):
        mistake(torch.zeros(2, device=gpu))


@pytest.mark.parametrize(
    "choice",
    [
        *(f"tracker={name}" for name in ("voices", "lead", "hsn", "constant_q", "autocorrelation", "tolonen")),
        "tracker=narrowed_autocorrelation",
        "features=fft",
        "features=pitch",
    ],
)
def test_the_front_end(gpu, choice):
    analyser, samples = build(compose("search", [choice]), choice.partition("=")[0]), tone([60], [0.5], 0, 0)
    expected = analyser.run([samples], CPU)
    for name, rows in analyser.run([samples], gpu).items():
        if name == "views":
            for channel in CHANNELS:
                np.testing.assert_allclose(unpack(rows, channel), unpack(expected[name], channel), atol=5)
        else:
            np.testing.assert_allclose(rows, expected[name], atol=5 if rows.dtype == np.uint8 else 0.05)


@pytest.mark.parametrize("model", ["auto", "vdhmm", "vdhmm_strict", "note_alignment", "note_hmm", "rank_order"])
def test_a_batch_of_queries_in_a_batch_of_recordings(gpu, model, tmp_path):
    write_wav(tmp_path / "tune.wav")
    write_wav(tmp_path / "other.wav", tone(OTHER_PITCHES, before=0.2))
    (tmp_path / "tune.mid").write_bytes(midi_bytes())
    queries = [TUNE, "bpm=60 G4:.2 D#4:.2 A#4:.6 D4:.3 F4:.3"]
    on_cpu, on_gpu = (
        melodyhmm.search(queries, tmp_path, top=1, model=model, device=device, index=None) for device in ("cpu", "cuda")
    )
    assert len(on_gpu) == 2
    for found, expected in zip(on_gpu, on_cpu, strict=True):
        assert (found.file, found.start, found.end) == pytest.approx(
            (expected.file, expected.start, expected.end), abs=0.06
        )
        assert found.score == pytest.approx(expected.score, rel=0.05, abs=0.05)


@pytest.mark.parametrize(("gpus", "free_bytes"), [(2, 1 << 28), (1, 1 << 16)], ids=["fits on two", "does not fit"])
def test_an_open_collection_keeps_its_features_on_the_gpus(gpus, free_bytes, tmp_path, monkeypatch):
    for number in range(2):
        write_wav(tmp_path / f"{number}.wav", tone(shift=number, after=4))
    settings = {"model.audio.prefilter.from_hours": 0.001, "model.audio.prefilter.fewest": 1, "workers": 1}
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr("melodyhmm.searching.retrieve.prefilter.Prefilter.kept", lambda *_: 2)
    queries, traffic, searches = [TUNE, TUNE.replace("bpm=60", "bpm=66")], Traffic(), []
    expected = melodyhmm.search(queries, tmp_path, top=2, device="cpu", **settings)
    with pretend_gpu(gpus, free_bytes, traffic), melodyhmm.Collection(tmp_path, **settings) as music:
        for batch in (queries, queries, [*queries, TUNE.replace("bpm=60", "bpm=63")]):
            traffic.clear()
            hits = music.search(batch, top=2)
            searches.append((traffic.uploaded.copy(), traffic.waits.total()))
            assert [(hit.file, hit.start, hit.notes) for hit in hits[:4]] == [
                (h.file, h.start, h.notes) for h in expected
            ]
            assert [hit.score for hit in hits[:4]] == pytest.approx([hit.score for hit in expected], abs=0.01)
    (first, _), (second, waits), (_, waits_for_more) = searches
    features = 400 * 168  # bytes of one recording's salience
    assert (len(first), min(first.values()) > features, max(second.values()) < features) == (gpus, True, gpus == 2)
    assert waits_for_more == waits


def test_training_a_classifier(gpu, tmp_path):
    quick = NO_NETWORKS | BRIEF_VDHMMS
    melodyhmm.train(EXAMPLES / "clips", device="cuda", folds=0, **quick).save(tmp_path / "saved.safetensors")
    predictions = melodyhmm.load(tmp_path / "saved.safetensors").predict(EXAMPLES / "new_clips", device="cuda")
    assert [clip.label for clip in predictions] == ["mordent", "slide", "turn"]


def test_training_a_labeller_and_labelling(gpu, tmp_path):
    take, _ = write_performance(tmp_path, 0, 6)
    quick = BRIEF | BRIEF_VDHMMS | {"trainer.learning.few_clips": 1}
    assert committee_of(melodyhmm.train(tmp_path, device="cuda", folds=0, **quick)).weights["networks"]
    saved = ROOT / "tests/fixtures/classifier-v3.safetensors"
    on_cpu, on_gpu = (melodyhmm.label(saved, take, threshold=0, device=device) for device in ("cpu", "cuda"))
    assert len(on_cpu) >= 6
    assert [(s.label, s.start) for s in on_gpu] == [pytest.approx((s.label, s.start), abs=0.05) for s in on_cpu]


def test_training_from_a_few_marks_with_any_inputs_and_labelling(gpu, tmp_path):
    curve, labels = performance(0, 9)
    take = write_wav(tmp_path / "take.wav", sung(curve))
    write_labels(tmp_path / "take.txt", [(start, end, "figure") for start, end, _ in labels[:2]])
    quick = BRIEF | BRIEF_VDHMMS | {"inputs": "auto", "unlabelled": "unknown", "folds": 2}
    networks = committee_of(melodyhmm.train(tmp_path, device="cuda", **quick)).labeller.ensemble.networks
    assert {weight.device for weight in networks.parameters()} == {CPU}

    saved = ROOT / "tests/fixtures/classifier-v4.safetensors"
    on_cpu, on_gpu = (melodyhmm.label(saved, take, device=device) for device in ("cpu", "cuda"))
    assert [s.label for s in on_gpu] == [name for _, _, name in labels]
    assert [s.start for s in on_gpu] == pytest.approx([s.start for s in on_cpu], abs=0.05)


def test_the_trained_labeller_of_the_framework(gpu):
    histories, data, labels = [], [torch.tensor([[0.1], [0.0], [2.0], [2.1], [1.8]])], [[(0, 0, 2), (1, 2, 5)]]
    for device in (CPU, gpu):
        torch.manual_seed(0)
        model = sm.SemiMarkovCRF.from_labels(torch.nn.Linear(1, 3).to(device), 2, labels, background=[0])
        histories.append(model.fit(data, labels, steps=4, learning_rate=0.5))
        assert (model.decode(data)[0].labels.tolist(), model.posteriors(data).device) == ([0, 0, 1, 1, 1], device)
    assert histories[1] == pytest.approx(histories[0], rel=1e-3)


def test_training_the_note_hmm(gpu, tmp_path):
    for number in range(3):
        write_wav(tmp_path / f"{number}.wav", tone([60, 64], [0.3, 0.4 + number / 10], 0.3, 0.3))
        (tmp_path / f"{number}.txt").write_text(f"0.3\t0.6\tC4\n0.6\t{1 + number / 10}\tE4\n")
    quick = {f"trainer.{stage}_iterations": 1 for stage in ("viterbi", "baum_welch", "embedded")}
    on_cpu, on_gpu = (melodyhmm.train(tmp_path, model="note_hmm", device=device, **quick) for device in ("cpu", "cuda"))
    assert on_gpu.report.curves["embedded"] == pytest.approx(on_cpu.report.curves["embedded"], rel=1e-3)
    on_gpu.save(tmp_path / "notes.safetensors")
    assert melodyhmm.search(TUNE, (tone(), RATE), model="note_hmm", device="cuda", index=None)


@pytest.mark.parametrize("method", ["em", "viterbi"])
@pytest.mark.parametrize("durations", [sm.GaussianDurations, sm.LogNormalDurations])
def test_the_framework(gpu, method, durations):
    histories, data = [], [torch.tensor([[0.1], [0.0], [2.0], [2.1], [1.8], [0.2]]), torch.tensor([[1.9], [0.1]])]
    for device in (CPU, gpu):
        parts = (durations([2.0, 3.0], [1.0, 1.0], 4), sm.GaussianEmissions([[0.0], [1.0]], [[1.0], [1.0]]))
        model = sm.SemiMarkovModel([1, 1], [[0, 1], [1, 0]], *parts).to(device)
        histories.append(model.fit(data, method=method, monitor=sm.ConvergenceMonitor(2)).history)
        assert model.decode(data)[0].labels.tolist() == [0, 0, 1, 1, 1, 0]
        assert {table.device for table in (model.posteriors(data), *model.sample(5))} == {device}
    assert histories[1] == pytest.approx(histories[0], rel=1e-3)


@pytest.mark.parametrize("distribution", [sm.PoissonEmissions, sm.FullGaussianEmissions, sm.GaussianMixtureEmissions])
def test_a_start_from_data_with_missing_values(gpu, distribution, monkeypatch):
    monkeypatch.setattr("melodyhmm.semimarkov.model._GUESSES", 1)
    data = torch.tensor([[0, 1], [1, torch.nan], [2, 0], [20, 31], [torch.nan, 28], [22, 30], [1, 1]], device=gpu)
    model = sm.SemiMarkovModel.from_data([data], 2, emissions=distribution, components=1)
    assert model.decode([data])[0].durations.tolist() == [3, 3, 1]
    assert model.sample(4)[0].device == gpu


def test_a_vdhmm_is_fitted_with_nothing_but_single_numbers_leaving_the_device(gpu, monkeypatch):
    def model():
        return sm.VDHMM([1, 0], [[0, 1], [1, 0]], sm.GaussianDurations([2.0, 1], [2.0, 1], 6), torch.eye(5)[2:4])

    data, on_gpu = [[0, 0, 0, 2, -1, 0], [0, 1, 0, 0, 0, 0]], model().to(gpu)
    assert [len(own) for own in on_gpu.find(data)] == [len(own) for own in model().find(data)]
    for name in ("cpu", "numpy", "tolist"):
        monkeypatch.setattr(torch.Tensor, name, None)
    history = on_gpu.fit(data).history
    monkeypatch.undo()
    with torch._C.DisableTorchFunction():
        assert history == pytest.approx(model().fit(data).history)


@pytest.mark.parametrize("failures", [1, 10**6], ids=["once", "always"])
@pytest.mark.parametrize(
    "step",
    [
        "melodyhmm.features.bands.log_spectrum",
        "melodyhmm.align.chain.definition.running_sums",
        "melodyhmm.align.drift.aligner.definition",
    ],
)
def test_a_gpu_that_runs_out_of_memory(step, failures, tmp_path, monkeypatch, caplog):
    original, left = pkgutil.resolve_name(step), [failures]

    def failing(*arguments):
        if left[0] and any(isinstance(own, torch.Tensor) and own.is_cuda for own in arguments):
            left[0] -= 1
            raise torch.OutOfMemoryError("CUDA out of memory")
        return original(*arguments)

    monkeypatch.setattr(step, failing)
    monkeypatch.setitem(sys.modules, "triton", None)
    (write_wav(tmp_path / "tune.wav").with_suffix(".mid")).write_bytes(midi_bytes())
    with pretend_gpu():
        hits = melodyhmm.search(tmp_path / "tune.wav", tmp_path, top=2, index=None)
    assert (sorted(hit.file[-3:] for hit in hits), left[0] < failures) == (["mid", "wav"], True)
    assert caplog.text.count("goes on on the CPU") == (failures > 1)


def test_workers_share_one_budget_of_a_gpus_memory(monkeypatch):
    monkeypatch.setattr(devices, "_worker", threading.local())
    with pretend_gpu() as device:
        devices.take_seat(0, 16)
        assert 16 * devices.how_many_fit(device, 1) == torch.cuda.mem_get_info(device)[0] / 2


def test_short_clips_share_a_batch(gpu, tmp_path, monkeypatch):
    for number in range(4):
        write_wav(tmp_path / f"{number}.wav", tone(shift=number, stretch=1 + number / 9, after=0))
    (tmp_path / "bad.wav").write_text("no sound")
    analyse, batches = RealVoicesSalience.analyse, []
    monkeypatch.setattr(RealVoicesSalience, "analyse", lambda self, own: batches.append(len(own)) or analyse(self, own))
    monkeypatch.setattr("melodyhmm.features.analyser._WORKING_BYTES_PER_FRAME", 1000)
    on_gpu = melodyhmm.search(TUNE, tmp_path, top=4, device="cuda", index=None)
    assert (batches, len(on_gpu.skipped)) == ([4], 1)
    found = [
        sorted((hit.file, hit.start, hit.end) for hit in own)
        for own in (on_gpu, melodyhmm.search(TUNE, tmp_path, top=4, device="cpu"))
    ]
    assert found[0] == [pytest.approx(own, abs=0.07) for own in found[1]]


@pytest.mark.parametrize("model", ["auto", "vdhmm", "note_hmm", "classifier"])
def test_the_callers_default_type_changes_nothing(model):
    def results():
        if model == "classifier":
            return melodyhmm.load(ROOT / "tests/fixtures/classifier-v2.safetensors").predict((tone(), RATE))
        hits = melodyhmm.search((tone(shift=2), RATE), (tone(), RATE), model=model)
        return [hits, hits[0].plot().images[0].get_array().tolist()]

    expected = results()
    torch.set_default_dtype(torch.float64)
    try:
        assert (results(), torch.get_default_dtype()) == (expected, torch.float64)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.fixture
def small_checks(monkeypatch):
    monkeypatch.setattr("melodyhmm.cli.check._TIMED_SIZE", 1)
    monkeypatch.setattr("melodyhmm.cli.check_search._FILES", 1)
    monkeypatch.setattr("melodyhmm.cli.check_search._NOTES_IN_A_FILE", 20)


def test_the_check_command(cli, small_checks, monkeypatch):
    status, output, _ = cli("check", "device=cpu")
    assert (status, output.count(" equal"), f"torch {torch.__version__.partition('+')[0]}" in output) == (0, 11, True)
    monkeypatch.setattr(
        "melodyhmm.align.prefilter.cpu.scan", lambda sums, *_: np.zeros((2, 1, sums.shape[1]), np.uint8)
    )
    status, output, _ = cli("check", "device=cpu")
    assert (status, output.count(" equal"), output.count("differ"), "missed" in output) == (2, 10, 1, True)


def test_the_check_command_on_a_gpu(gpu, cli, small_checks, monkeypatch):
    if not torch.backends.cuda.is_built() or not torch.cuda.is_initialized():
        properties = SimpleNamespace(name="Pretend", total_memory=1 << 30, major=8, minor=0)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
    status, output, _ = cli("check")
    assert (status, len(re.findall(r"cuda:0 .* (equal|right)", output))) == (0, 12)
