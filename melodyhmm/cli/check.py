"""``melodyhmm check``: versions, devices, and each kernel against its definition."""

import platform
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from typing import Any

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
_RECURSIONS = (prefilter, scanner, picker, ranking, aligner, decoder, inference, tracer)
_TIMED_SIZE = 100


def _network(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    noise = np.random.default_rng(0).standard_normal((1, 8 * bands.HOP * size), np.float32)
    samples = torch.as_tensor(noise, device=device)
    network, spectra = (
        trained(VoicesNetwork, WEIGHTS, device),
        (bands.log_spectrum(samples), bands.fine_spectrum(samples)),
    )
    # A GPU's convolutions keep fewer digits.
    return [network(*spectra, compiled=compiled and device.type == "cpu").notes.sigmoid() / 20]


def devices_of(name: str) -> list[torch.device]:
    """The CPU, and every GPU that ``device=`` allows."""
    if (chosen := resolve_device(name)).type == "cpu":
        return [CPU]
    return [CPU, *([chosen] if ":" in name else (torch.device("cuda", at) for at in range(torch.cuda.device_count())))]


def describe_machine(devices: list[torch.device]) -> str:
    versions = dict.fromkeys(_PACKAGES, "absent")
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    lines = [
        f"melodyhmm {__version__}, Python {platform.python_version()}, {platform.system()} on {platform.machine()}",
        ", ".join(f"{name} {version}" for name, version in versions.items()),
        f"cpu: {binding.get_host_cpu_name()}, {core_count(None)} cores",
    ]
    if torchaudio_functional() is None:
        lines.append("torchaudio cannot be loaded beside this torch, so torch does its work; nothing is lost")
    for device in devices[1:]:
        properties = torch.cuda.get_device_properties(device)
        lines.append(
            f"{device}: {properties.name}, {properties.total_memory >> 20} MB, sm_{properties.major}{properties.minor}"
        )
    found = torch.cuda.device_count() or "no"
    return "\n".join([*lines, f"torch is built for CUDA {torch.version.cuda or '(none)'}, and finds {found} GPUs\n\n"])


def check_kernels(devices: list[torch.device]) -> tuple[str, int]:
    """A table, and the number of faults in it."""
    rows = [row for device in devices for row in _rows(device)]
    header = ("kernel", "device", "back end", "ms", "torch's ms", "result")
    return as_table(header, rows, left=(0, 1, 2, 5)), sum(row[-1] != "equal" for row in rows)


def _rows(device: torch.device) -> Iterator[tuple[str | None, ...]]:
    network = Trial("network", _network, has_triton_kernel=False)
    for trial in (network, *(recursion.TRIAL for recursion in _RECURSIONS), *trials.TRIALS):
        backend = "numba" if device.type == "cpu" else "triton" if has_triton() and trial.has_triton_kernel else "torch"
        times: list[str | None] = [None, None]
        try:
            fault = (trial.triton_fault(device) if backend == "triton" else None) or trial.fault(device, _TIMED_SIZE)
            times = [None if fault else _milliseconds(trial.run, device, True), _milliseconds(trial.run, device, False)]
        except RuntimeError as error:
            fault = str(error).strip().partition("\n")[0]
        yield trial.name, str(device), backend, *times, fault or "equal"


def _milliseconds(run: Callable[..., Sequence[Any]], device: torch.device, compiled: bool) -> str:
    """The best of three, until the results are back on the CPU."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        for table in run(device, compiled, _TIMED_SIZE):
            torch.as_tensor(table).cpu()
        times.append(time.perf_counter() - began)
    return f"{1000 * min(times):.1f}"
