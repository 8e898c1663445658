"""Copies between the host and the device that wait as little as they can."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def upload(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`torch.as_tensor`, without waiting for the device."""
    if isinstance(values, np.ndarray):
        values = torch.from_numpy(values)  # several times faster
    elif not isinstance(values, Tensor):
        values = torch.as_tensor(values, dtype=dtype, device="cpu")
    if values.device == device and dtype in (None, values.dtype):
        return values
    return values.to(device, dtype, non_blocking=device.type != "cpu")


def download(**tensors: Tensor | None) -> dict[str, np.ndarray]:
    """Those that are not None as arrays, for one wait in all."""
    given = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    if not all(tensor.is_cpu for tensor in given.values()):
        flat = torch.cat([tensor.flatten().double() for tensor in given.values()]).cpu()
        parts = zip(given.items(), flat.split([tensor.numel() for tensor in given.values()]), strict=True)
        given = {name: part.to(tensor.dtype).view(tensor.shape) for (name, tensor), part in parts}
    return {name: tensor.numpy() for name, tensor in given.items()}
