"""Every look at a tensor's values makes a GPU finish its queue first. This file decides when a look is allowed."""

from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

_checking = ContextVar("checking", default=True)


class value_checks:
    """Turns the checks of values on or off, for this thread. Call it, or use it in a `with` statement.

    Those checks find NaN, infinities and invalid covariances, and each waits for the device. Without them, bad input
    gives NaN where it would have raised ValueError. Shapes, dtypes and devices are always checked.

    Args:
        enabled: whether to check.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
        >>> with adv.value_checks(False):
        ...     adv.KalmanFilter(model)([[3.0]]).mean.round().item()
        2.0
    """

    def __init__(self, enabled: bool) -> None:
        self._before = _checking.get()
        _checking.set(enabled)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        _checking.set(self._before)


def is_checking() -> bool:
    return _checking.get()


def upload(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`torch.as_tensor`, without waiting for the device."""
    if isinstance(values, np.ndarray):
        values = torch.from_numpy(values)  # several times faster
    elif not isinstance(values, Tensor):
        values = torch.as_tensor(values, dtype=dtype, device="cpu")
    if values.device == device and dtype in (None, values.dtype):
        return values
    return values.to(device, dtype, non_blocking=device.type != "cpu")


def readable(tensor: Tensor) -> Tensor:
    """For reducing over all entries, and nothing else: under `vmap` it holds those of the whole batch."""
    return debug_unwrap(tensor.detach())


def anywhere(condition: Tensor) -> bool:
    """Whether it holds for any entry. This waits for the device."""
    return bool(readable(condition).any())


def surely(condition: Tensor) -> bool:
    """Whether it holds for all entries, where that can be seen without waiting. It guards a shortcut."""
    return condition.is_cpu and bool(readable(condition).all())
