"""The first half of ``melodyhmm check``: versions, devices, and each kernel against its definition.

A *kernel* is a compiled routine, and its *definition* is the same computation in plain torch. A ``Trial`` runs either
on a test case, whose size it is told.
"""

import platform
import time
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import binding

from melodyhmm import __version__
from melodyhmm.align.chain import scanner
from melodyhmm.align.drift import aligner
from melodyhmm.align.peaks import picker
from melodyhmm.align.prefilter import scanner as prefilter
from melodyhmm.features import bands
from melodyhmm.features.filters import torchaudio_functional
from melodyhmm.features.trackers.lead.tracker import trained
from melodyhmm.features.trackers.voices.network import VoicesNetwork
from melodyhmm.features.trackers.voices.tracker import WEIGHTS
from melodyhmm.output.text import as_table
from melodyhmm.runtime.devices import CPU, Trial, has_triton, resolve_device
from melodyhmm.runtime.executors import core_count
from melodyhmm.searching import ranking, trials
from melodyhmm.semimarkov.recursions.frames import inference
from melodyhmm.semimarkov.recursions.summing import decoder
from melodyhmm.semimarkov.recursions.tracing import tracer

_PACKAGES = (
    "torch",
    "torchaudio",
    "triton",
    "numpy",
    "numba",
    "av",
    "pretty_midi",
    "hydra-core",
    "distributed",
    "fastapi",
)
_RECURSIONS = (prefilter, scanner, picker, ranking, aligner, decoder, inference, tracer)  # each has a `TRIAL`
_TIMED_SIZE = 100  # the size of the test case that is checked and timed; the smallest is 1
_TIMED_RUNS = 3  # the quickest run counts, since the first may have to compile
_EQUAL = "equal"


class _KernelCheck(NamedTuple):
    """How one kernel did on one device, as a row of the table. A time that could not be taken is ``None``."""

    kernel: str
    device: str
    backend: str
    kernel_milliseconds: str | None
    definition_milliseconds: str | None
    result: str  # `_EQUAL`, or what is wrong


def devices_of(name: str) -> list[torch.device]:
    """List the devices to check: first the CPU, and then every GPU that ``device=`` allows."""
    chosen = resolve_device(name)
    if chosen.type == "cpu":
        return [CPU]
    if ":" in name:
        return [CPU, chosen]
    gpus = [torch.device("cuda", number) for number in range(torch.cuda.device_count())]
    return [CPU, *gpus]


def describe_machine(devices: list[torch.device]) -> str:
    """Write the lines that a report of a fault needs: the versions, the processor and each GPU among ``devices``."""
    lines = [
        f"melodyhmm {__version__}, Python {platform.python_version()}, {platform.system()} on {platform.machine()}",
        ", ".join(f"{package} {_version_of(package)}" for package in _PACKAGES),
        f"cpu: {binding.get_host_cpu_name()}, {core_count(None)} cores",
    ]
    if torchaudio_functional() is None:
        lines.append("torchaudio cannot be loaded beside this torch, so torch does its work; nothing is lost")
    lines += [_describe_gpu(gpu) for gpu in devices[1:]]
    cuda_version = torch.version.cuda or "(none)"
    gpu_count = torch.cuda.device_count() or "no"
    lines.append(f"torch is built for CUDA {cuda_version}, and finds {gpu_count} GPUs")
    return "\n".join(lines) + "\n\n"


def _version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "absent"


def _describe_gpu(gpu: torch.device) -> str:
    properties = torch.cuda.get_device_properties(gpu)
    megabytes = properties.total_memory >> 20
    return f"{gpu}: {properties.name}, {megabytes} MB, sm_{properties.major}{properties.minor}"


def check_kernels(devices: list[torch.device]) -> tuple[str, int]:
    """Compare each kernel with its definition on each device, and time both.

    Returns:
        A table for the terminal, and the number of faults in it.
    """
    network = Trial("network", _run_network, has_triton_kernel=False)
    recursions = [module.TRIAL for module in _RECURSIONS]
    checks = []
    for device in devices:
        for trial in (network, *recursions, *trials.TRIALS):
            checks.append(_check_kernel(trial, device))
    header = ("kernel", "device", "back end", "ms", "torch's ms", "result")
    faults = sum(check.result != _EQUAL for check in checks)
    return as_table(header, checks, left=(0, 1, 2, 5)), faults


def _run_network(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Run the pitch tracker's network on noise, as the test case of a ``Trial``, and return the arrays to compare.

    ``size`` scales the length of the noise. ``compiled`` asks for the kernels, which only the CPU has.
    """
    noise = np.random.default_rng(0).standard_normal((1, 8 * bands.HOP * size), np.float32)
    samples = torch.as_tensor(noise, device=device)
    network = trained(VoicesNetwork, WEIGHTS, device)
    uses_kernels = compiled and device.type == "cpu"
    heard = network(bands.log_spectrum(samples), bands.fine_spectrum(samples), compiled=uses_kernels)
    # A GPU's convolutions keep fewer digits. Smaller values widen the trial's absolute tolerance to allow for that.
    return [heard.notes.sigmoid() / 20]


def _check_kernel(trial: Trial, device: torch.device) -> _KernelCheck:
    """Check and time one kernel on one device. A kernel that is wrong is not timed, but its definition still is."""
    backend = _backend_of(trial, device)
    try:
        fault = trial.triton_fault(device) if backend == "triton" else None
        if not fault:
            fault = trial.fault(device, _TIMED_SIZE)
        kernel_time = None if fault else _milliseconds(trial, device, compiled=True)
        definition_time = _milliseconds(trial, device, compiled=False)
    except RuntimeError as error:
        fault = str(error).strip().partition("\n")[0]
        kernel_time = None
        definition_time = None
    return _KernelCheck(trial.name, str(device), backend, kernel_time, definition_time, fault or _EQUAL)


def _backend_of(trial: Trial, device: torch.device) -> str:
    """Name the library that runs a trial's kernel on a device."""
    if device.type == "cpu":
        return "numba"
    if has_triton() and trial.has_triton_kernel:
        return "triton"
    return "torch"


def _milliseconds(trial: Trial, device: torch.device, compiled: bool) -> str:
    """Time a trial's kernel, or its definition if not ``compiled``, until the results are back on the CPU."""
    seconds = []
    for _ in range(_TIMED_RUNS):
        began = time.perf_counter()
        for table in trial.run(device, compiled, _TIMED_SIZE):
            torch.as_tensor(table).cpu()
        seconds.append(time.perf_counter() - began)
    return f"{1000 * min(seconds):.1f}"
