"""CUDA devices that are really the CPU, to catch tensors on the wrong device and to count what crosses the bus.

Torch's fake tensors hold no values, so they cannot run a search. Here a tensor is "on a GPU" if its storage is marked,
and every torch call is held to CUDA's rules about mixing devices.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from melodyhmm.features.trackers.lead import tracker as lead_tracker
from melodyhmm.runtime import executors
from melodyhmm.searching.rerank import network as strip_network

GPU = torch.device("cuda", 0)
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as"}
_GIVE_VALUES = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose"}
# The shapes of their results depend on values.
_WAITING = {"nonzero", "argwhere", "unique", "unique_consecutive", "masked_select", "bincount", "isin"}


@dataclass
class Traffic:
    """``uploaded`` has the bytes for each GPU, and ``waits`` counts each call for which the CPU would wait for one."""

    uploaded: Counter[int] = field(default_factory=Counter)
    downloaded: int = 0
    waits: Counter[str] = field(default_factory=Counter)

    def clear(self) -> None:
        self.uploaded, self.downloaded, self.waits = Counter(), 0, Counter()


def _storage(tensor: Tensor) -> Any:
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()


def _gpu_of(tensor: Tensor) -> int | None:
    return getattr(_storage(tensor), "gpu", None)


def is_on_gpu(tensor: Tensor) -> bool:
    return _gpu_of(tensor) is not None


def _marked(tensor: Tensor, **marks: Any) -> Tensor:
    vars(_storage(tensor)).update(marks)
    return tensor


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _number(device: Any) -> int | None:
    device = torch.device(device)
    return device.index or 0 if device.type == "cuda" else None


class _CudaRules(TorchFunctionMode):
    def __init__(self, traffic: Traffic) -> None:
        super().__init__()
        self.traffic = traffic

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        inputs = _tensors((args, kwargs))
        gpu = next((number for number in map(_gpu_of, inputs) if number is not None), None)
        if name == "__get__" and gpu is not None:
            answers = {"device": torch.device("cuda", gpu), "is_cuda": True, "is_cpu": False}
            if function.__self__.__name__ in answers:
                return answers[function.__self__.__name__]
        if name in ("numpy", "__array__") and gpu is not None:
            raise RuntimeError("a tensor on the GPU device cannot become a numpy array")
        if name == "_parse_to":
            return function(*args, **kwargs)
        if name == "pin_memory":
            return args[0] if hasattr(_storage(args[0]), "pinned") else _marked(args[0].clone(), pinned=True)
        if name == "cpu":
            return self._moved(args[0], None)
        if name == "to":
            device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args[1:], **kwargs)
            target = gpu if device is None else _gpu_of(inputs[1]) if inputs[1:] else _number(device)
            return self._moved(_marked(args[0].to(dtype or args[0].dtype), gpu=_gpu_of(args[0])), target, non_blocking)
        if kwargs.get("device") is not None and name != "device":
            target, made = _number(kwargs.pop("device")), function(*args, **kwargs)
            if name in ("tensor", "as_tensor", "asarray"):
                return self._moved(_marked(made, gpu=gpu), target)
            return tree_map_only(Tensor, lambda tensor: _marked(tensor, gpu=target), made)
        if gpu is None or name in _MAY_MIX:
            return function(*args, **kwargs)
        self._check(name, args, inputs, gpu)
        self._count(name, args, kwargs)
        return tree_map_only(Tensor, lambda tensor: _marked(tensor, gpu=gpu), function(*args, **kwargs))

    def _moved(self, tensor: Tensor, target: int | None, non_blocking: bool = False) -> Tensor:
        if (source := _gpu_of(tensor)) == target:
            return tensor
        if target is None:
            self._download("cpu", tensor)
        elif source is None:
            self.traffic.uploaded[target] += tensor.nbytes
            self.traffic.waits.update([] if non_blocking and hasattr(_storage(tensor), "pinned") else ["upload"])
        return _marked(tensor.clone(), gpu=target)

    def _download(self, name: str, tensor: Tensor) -> None:
        self.traffic.downloaded += tensor.nbytes
        self.traffic.waits[name] += 1

    def _count(self, name: str, args: Any, kwargs: dict[str, Any]) -> None:
        waits = name in _WAITING or name == "new_tensor" or (name == "where" and len(args) == 1)
        if name == "repeat_interleave":
            waits = "output_size" not in kwargs and isinstance(args[min(1, len(args) - 1)], Tensor)
        elif name in ("__getitem__", "__setitem__"):
            # A mask must be counted, and any index or value from the CPU is copied while it waits.
            indices = args[1] if isinstance(args[1], tuple) else (args[1],)
            given = _tensors(args[1:])
            waits = any(isinstance(index, list | np.ndarray) for index in indices) or not all(map(is_on_gpu, given))
            waits |= any(index.dtype == torch.bool or not index.dim() for index in _tensors(indices))
        if name in _GIVE_VALUES:
            self._download(name, args[0])
        elif waits:
            self.traffic.waits[name] += 1

    @staticmethod
    def _check(name: str, args: Any, inputs: list[Tensor], gpu: int) -> None:
        if name == "__setitem__" and not _tensors(args[1]):
            return  # a slice is copied into, across devices
        # Indices and single numbers may stay on the CPU.
        checked = _tensors((args[0], args[2:])) if name in ("__getitem__", "__setitem__") else inputs
        if any(tensor.dim() and _gpu_of(tensor) != gpu for tensor in checked):
            raise RuntimeError(f"{name} got tensors on two devices")


class _InThisThread(Executor):
    """A torch mode belongs to one thread."""

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future:
        future = Future[Any]()
        future.set_result(work(*arguments))
        return future


@contextmanager
def pretend_gpu(count: int = 1, free_bytes: int = 1 << 28, traffic: Traffic | None = None) -> Iterator[torch.device]:
    driver: dict[str, Any] = {
        "is_available": lambda: True,
        "device_count": lambda: count,
        "mem_get_info": lambda device: (free_bytes, free_bytes),
        "device_of": lambda tensor: nullcontext(),
    }
    workers = mock.patch.object(executors, "ThreadPoolExecutor", lambda *_: _InThisThread())
    # A CUDA build of torch also asks the driver on behalf of its optimisers and recurrent layers.
    optimisers = mock.patch.object(torch.accelerator, "current_accelerator", lambda check_available=False: None)
    layers = mock.patch.object(torch.backends.cudnn, "is_acceptable", lambda tensor: False)
    with mock.patch.multiple(torch.cuda, **driver), workers, optimisers, layers, _CudaRules(traffic or Traffic()):
        _forget_networks()
        try:
            yield GPU
        finally:
            _forget_networks()


def _forget_networks() -> None:
    """Drop the networks that are kept for each device, since a real GPU has the same name as the pretend one."""
    lead_tracker.trained.cache_clear()
    strip_network._trained_network.cache_clear()
