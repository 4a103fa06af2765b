"""Moving arrays to a device without waiting for it. Every other copy to or from a GPU waits for all of its work."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def staged(values: Any, device: torch.device) -> Tensor:
    """An array, a list or a tensor on the CPU, as a tensor that ``device`` can fetch by itself."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.require(values, requirements=("C", "W")))
    return tensor.pin_memory() if device.type == "cuda" else tensor


def upload(values: Any, device: torch.device) -> Tensor:
    """For the CPU, the result may share the array's memory."""
    return staged(values, device).to(device, non_blocking=True)
