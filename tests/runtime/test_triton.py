"""Each Triton kernel against its torch definition: on a GPU if there is one, and always in Triton's interpreter."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

from benchmarks.pretend_gpu import is_on_gpu, pretend_gpu
from melodyhmm.align.chain import scanner
from melodyhmm.align.drift import aligner as drift
from melodyhmm.align.prefilter import scanner as prefilter
from melodyhmm.runtime import devices
from melodyhmm.runtime.devices import CPU, Backend, Trial
from melodyhmm.runtime.transfers import upload
from melodyhmm.semimarkov.recursions.frames import inference as frames
from melodyhmm.semimarkov.recursions.frames.preparing import prepare
from melodyhmm.semimarkov.recursions.summing import decoder as summing
from melodyhmm.semimarkov.recursions.summing.lattice import build_lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel
from melodyhmm.semimarkov.recursions.tracing import tracer
from melodyhmm.semimarkov.recursions.trellis import Endings
from tests.align import test_prefilter as prefilter_cases
from tests.align.chain import cases as chain_cases
from tests.align.drift import cases as drift_cases
from tests.semimarkov.recursions.summing import test_decoder as summing_cases
from tests.sounds import check_in_subprocess

pytestmark = pytest.mark.slow

triton = pytest.importorskip("triton")


def scanned(seed, device, compiled):
    chain, salience = chain_cases.random_case(
        seed, nodes=4, rates=(1, 3, 2)[seed], frames=(150, 40, 50)[seed], longest=4
    )
    with mock.patch.object(scanner, "WINDOW_FRAMES", (4096, 4096, 1)[seed]):  # the last makes a batch of windows
        return chain_cases.scan(chain, salience, [0, 5], compiled, device)


def spotted(seed, device, compiled):
    chain, salience = chain_cases.random_case(seed, nodes=3, rates=2, frames=60, longest=4)
    spots = scanner.Spots(upload([[15, 40, 57]], device), upload([[-1, 0, 4]], device), [3], 2)
    sums, edges = scanner.running_sums(upload(salience, device), False), upload([0, 60], device)
    return [table.cpu() for table in scanner.scan_spots(sums, edges, [chain], spots, compiled)]


def prefiltered(seed, device, compiled):
    salience, templates = prefilter_cases.random_case((0, 1, 6)[seed], (300, 20, 1)[seed], most_nodes=2, longest=9)
    sums = scanner.running_sums(upload(salience[:, :3], device), False)
    return [table.cpu() for table in prefilter.scan(sums, templates._replace(free=seed == 1), compiled)]


def aligned(seed, device, compiled):
    rng = np.random.default_rng(seed)
    pattern = drift_cases.pattern_of(rng.normal(0, 2, 5), rng.normal(0, 0.5, 5))
    reference = drift_cases.reference_of(*rng.normal(0, [[2], [0.5]], (2, (300, 1, 20)[seed])))
    reference.skip_costs[1, ::7] = np.inf
    return drift.align(pattern, reference, drift_cases.LIMITS, device, compiled)


def where_there_is_a_path(trellis):
    alpha, *pointers = (table.cpu() for table in trellis)
    return [alpha, *(table[alpha.isfinite()].long() for table in pointers)]


def frame_tables(seed, device, precise=True):
    """Return the tables and the extents of a random case with forbidden choices, open states and cuts."""
    generator = torch.Generator().manual_seed(seed)
    states = (5, 1, 3)[seed]
    shapes = {"frames": (3, 9, states), "boundaries": (3, 9, states), "transitions": (states, states)}
    shapes |= {"durations": (states, 5), "initial": (states,), "final": (states,)}
    tables = {name: torch.randn(shape, generator=generator) for name, shape in shapes.items()}
    tables = {name: table.masked_fill(table < -1.2, -torch.inf).to(device) for name, table in tables.items()}
    tables["staying"] = torch.tensor([-torch.inf, -0.2, -torch.inf, -1, -torch.inf][:states], device=device)
    cuts = (torch.rand(3, 9, generator=generator) < 0.15).to(device)
    prepared = prepare(**tables, lengths=[9, 0, 4], cuts=cuts, censored=seed == 0, precise=precise)
    return prepared.tables, prepared.extents


def differentiated(seed, device, compiled):
    tables, extents = frame_tables(seed, device)
    scores, alpha, enter = frames.forward(tables, extents, compiled)
    counts = frames.backward(tables, extents, alpha, enter, scores.new_tensor([0.5, 1, -2]), compiled)
    return [table.cpu() for table in (scores, *counts)]


def traced(seed, device, compiled):
    generator = torch.Generator().manual_seed(seed)
    psi = torch.randint(-1, 3, (2, 9, 3, 2), generator=generator)
    psi[:, :4] = -1
    c = torch.minimum(torch.randint(1, 4, psi.shape, generator=generator), torch.arange(9)[:, None, None])
    bounds = ((0, 2), (1, 9), (-1, 3), (0, 2))
    endings = Endings(*(torch.randint(*own, ((200, 1, 0)[seed],), generator=generator).to(device) for own in bounds))
    return [column.cpu() for column in tracer.trace(psi.to(device), c.to(device), endings, compiled)]


def decoded(seed, device, compiled):
    trellis = frames.viterbi(*frame_tables(seed, device, precise=seed < 2), compiled)
    alpha, *pointers = (table.cpu() for table in trellis)
    alpha[1], alpha[2, 5:] = -torch.inf, -torch.inf  # the definition runs on through the padding
    return where_there_is_a_path((alpha, *pointers))


def summed(seed, device, compiled):
    model, _ = summing_cases.random_case(seed, free_start=seed == 1, stray_cost=1.5)
    if seed:
        model = replace(model, **{name: getattr(model, name).float() for name in FLOAT_TABLES})
    model = SummingModel(*(table.to(device) for table in (*model.tables, model.final)), model.free_start)
    symbols = np.array([0, 0, 1, -1, 0, 2, 0, 0, 3, 3, 0, -1, 0, 0])
    lattice = build_lattice([symbols, symbols[:3]], pruned=seed > 0, longest_step=3)
    return where_there_is_a_path(summing.decode(model, lattice.to(device), compiled))


FLOAT_TABLES = ("initial", "transitions", "emissions", "durations", "stray_cost")
RECURSIONS = {
    scanned: scanner,
    spotted: scanner,
    prefiltered: prefilter,
    aligned: drift,
    decoded: frames,
    differentiated: frames,
    traced: tracer,
    summed: summing,
}


def compare(recursion, device):
    for seed in range(3):
        expected = recursion(seed, CPU, compiled=False)
        with mock.patch.object(RECURSIONS[recursion], "backend_for", return_value=Backend.TRITON):
            torch.testing.assert_close(recursion(seed, device, compiled=True), expected, atol=1e-4, rtol=0)
    assert not any(devices._faults.values())  # or else the definition did the work


def compare_in_the_interpreter():
    # Tiles this small make every loop go round more than once.
    with mock.patch("melodyhmm.semimarkov.recursions.segments.triton._MOST_ROWS_IN_A_TILE", 2):
        for recursion in RECURSIONS:
            compare(recursion, CPU)
    for chooser in set(RECURSIONS.values()):
        with mock.patch.object(
            chooser, "backend_for", lambda _, compiled, trial: Backend.TRITON if compiled else Backend.TORCH
        ):
            assert chooser.TRIAL.fault(CPU) is None


def test_the_kernels_equal_the_definitions_in_the_interpreter():
    check_in_subprocess(compare_in_the_interpreter, TRITON_INTERPRET="1")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("recursion", RECURSIONS)
def test_the_kernels_equal_the_definitions_on_a_gpu(recursion):
    compare(recursion, torch.device("cuda"))


@pytest.mark.parametrize("recursion", RECURSIONS)
def test_the_launches_get_tensors_on_the_device_and_compile(recursion, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import mangle_type

    launches = {}

    def record(kernel, *arguments, grid, warmup):
        tensors = [argument for argument in arguments if isinstance(argument, torch.Tensor)]
        assert all(is_on_gpu(tensor) and tensor.is_contiguous() for tensor in tensors)
        launches[kernel] = arguments

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(triton.JITFunction, "run", record)
    monkeypatch.setattr(Trial, "triton_fault", lambda *_: None)
    with pretend_gpu() as device:
        recursion(1, device, compiled=True)
    assert launches
    assert not any(devices._faults.values())
    for kernel, arguments in launches.items():
        # As in a real launch, an integer that happens to be 1 becomes a constant.
        constants = {
            parameter.name: value
            for parameter, value in zip(kernel.params, arguments, strict=True)
            if parameter.is_constexpr or (type(value) is int and value == 1 and not parameter.do_not_specialize)
        }
        signature = {
            name: "constexpr" if name in constants else mangle_type(value)
            for name, value in zip(kernel.arg_names, arguments, strict=True)
        }
        for architecture in (80, 90):
            source = triton.compiler.ASTSource(kernel, signature, constants)
            compiled = triton.compile(source, GPUTarget("cuda", architecture, 32))
            assert f"sm_{architecture}" in compiled.asm["ptx"]
            assert compiled.asm["cubin"]


@pytest.mark.parametrize("failure", [RuntimeError("Failed to find C compiler"), None], ids=["raises", "writes nothing"])
@pytest.mark.parametrize("recursion", RECURSIONS)
def test_a_kernel_that_fails_its_trial_gives_way_to_torch(recursion, failure, monkeypatch, caplog):
    monkeypatch.setattr(triton.JITFunction, "run", mock.Mock(side_effect=failure))
    monkeypatch.setattr(torch, "empty", torch.zeros)  # which might still hold the right answer
    with pretend_gpu() as device:
        found = [recursion(1, device, compiled=True) for _ in range(2)]
    torch.testing.assert_close(found[1], recursion(1, CPU, compiled=False)[: len(found[1])], atol=1e-4, rtol=0)
    assert caplog.text.count(f"the {RECURSIONS[recursion].TRIAL.name} kernel cannot be used on cuda:0") == 1


@pytest.mark.parametrize("recursion", RECURSIONS)
def test_a_kernel_that_fails_after_its_trial_gives_way_too(recursion, monkeypatch, caplog):
    monkeypatch.setattr(triton.JITFunction, "run", mock.Mock(side_effect=KeyError("no such type")))
    monkeypatch.setattr(Trial, "fault", lambda *_: None)
    with pretend_gpu() as device:
        found = [recursion(1, device, compiled=True) for _ in range(2)]
    torch.testing.assert_close(found[0], recursion(1, CPU, compiled=False)[: len(found[0])], atol=1e-4, rtol=0)
    assert caplog.text.count("kernel cannot be used") == 1
