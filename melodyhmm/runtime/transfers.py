"""Copying arrays to a GPU asynchronously. An ordinary copy to or from a GPU waits for all of its queued work."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def staged(values: Any, device: torch.device) -> Tensor:
    """Turn an array, a list or a CPU tensor into a CPU tensor that ``device`` can fetch by itself.

    For a GPU, that is a tensor in pinned memory.
    """
    if isinstance(values, Tensor):
        tensor = values
    else:
        # Torch takes neither negative strides nor read-only memory.
        array = np.require(values, requirements=("C_CONTIGUOUS", "WRITEABLE"))
        tensor = torch.from_numpy(array)
    return tensor.pin_memory() if device.type == "cuda" else tensor


def upload(values: Any, device: torch.device) -> Tensor:
    """Start to copy an array, a list or a CPU tensor to ``device``, and give the tensor there without waiting.

    If the device is the CPU, the result may share its memory with ``values``.
    """
    return staged(values, device).to(device, non_blocking=True)
