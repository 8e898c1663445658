"""Reads many tensors from the device for one wait."""

import numpy as np
import torch
from torch import Tensor


def download(**tensors: Tensor | None) -> dict[str, np.ndarray]:
    """Those that are not None as arrays, for one wait in all."""
    given = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    if not all(tensor.is_cpu for tensor in given.values()):
        flat = torch.cat([tensor.flatten().double() for tensor in given.values()]).cpu()
        parts = zip(given.items(), flat.split([tensor.numel() for tensor in given.values()]), strict=True)
        given = {name: part.to(tensor.dtype).view(tensor.shape) for (name, tensor), part in parts}
    return {name: tensor.numpy() for name, tensor in given.items()}
