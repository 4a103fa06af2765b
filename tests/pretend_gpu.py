"""A CUDA device that is really the CPU, to catch tensors on the wrong device in code that depends on their values.

Torch's fake tensors hold no values, so they cannot run a search. Here a tensor is "on the GPU" if its storage is
marked, and every torch call is held to CUDA's rules about mixing devices.
"""

from concurrent.futures import Executor, Future
from contextlib import contextmanager, nullcontext
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from melodyhmm.runtime import executors

GPU = torch.device("cuda", 0)
MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as"}


def is_on_gpu(tensor):
    with torch._C.DisableTorchFunction():
        return hasattr(tensor.untyped_storage(), "on_gpu")


def _mark(tensor):
    tensor.untyped_storage().on_gpu = True
    return tensor


def _tensors(values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _moved(tensor, to_gpu):
    if is_on_gpu(tensor) == to_gpu:
        return tensor
    return _mark(tensor.clone()) if to_gpu else tensor.clone()


class _CudaRules(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        inputs = _tensors((args, kwargs))
        from_gpu = any(map(is_on_gpu, inputs))
        if name == "__get__" and from_gpu:
            answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
            if function.__self__.__name__ in answers:
                return answers[function.__self__.__name__]
        if name in ("numpy", "__array__") and from_gpu:
            raise RuntimeError("a tensor on the GPU device cannot become a numpy array")
        if name == "_parse_to":
            return function(*args, **kwargs)
        if name == "cpu":
            return _moved(args[0], to_gpu=False)
        if name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
            if device is None:
                to_gpu = from_gpu
            else:
                to_gpu = is_on_gpu(args[1]) if args[1:] and isinstance(args[1], Tensor) else device.type == "cuda"
            return _moved(args[0].to(dtype or args[0].dtype), to_gpu)
        if kwargs.get("device") is not None and name != "device":
            to_gpu = torch.device(kwargs.pop("device")).type == "cuda"
            return tree_map_only(Tensor, lambda made: _moved(made, to_gpu), function(*args, **kwargs))
        if from_gpu and name not in MAY_MIX:
            self._check(name, args, inputs)
        result = function(*args, **kwargs)
        return tree_map_only(Tensor, _mark, result) if from_gpu and name not in MAY_MIX else result

    @staticmethod
    def _check(name, args, inputs):
        if name == "__setitem__" and not _tensors(args[1]):
            return  # a slice is copied into, across devices
        # Indices and single numbers may stay on the CPU.
        checked = _tensors((args[0], args[2:])) if name in ("__getitem__", "__setitem__") else inputs
        if any(tensor.dim() and not is_on_gpu(tensor) for tensor in checked):
            raise RuntimeError(f"{name} got tensors on two devices")


class _InThisThread(Executor):
    """A torch mode belongs to one thread."""

    def submit(self, work, task):
        future = Future()
        future.set_result(work(task))
        return future


@contextmanager
def pretend_gpu():
    driver = {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "mem_get_info": lambda device: (1 << 28, 1 << 28),
        "device_of": lambda tensor: nullcontext(),
    }
    workers = mock.patch.object(executors, "ThreadPoolExecutor", lambda *_: _InThisThread())
    # A CUDA build of torch also asks the driver on behalf of its optimisers and recurrent layers.
    optimisers = mock.patch.object(torch.accelerator, "current_accelerator", lambda check_available=False: None)
    layers = mock.patch.object(torch.backends.cudnn, "is_acceptable", lambda tensor: False)
    with mock.patch.multiple(torch.cuda, **driver), workers, optimisers, layers, _CudaRules():
        yield GPU
