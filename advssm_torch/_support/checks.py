"""Conversion and validation of what users pass in. Every error names the argument."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from advssm_torch._support.torch_private import is_transformed, is_watched
from advssm_torch._support.waits import is_checking, readable

TensorLike = Tensor | np.ndarray | Sequence[Any] | float


def as_tensor(name: str, value: TensorLike, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a float tensor on `device`. Floats in a tensor, array or table keep their dtype; all else gets `dtype`.

    Masked and NA entries become NaN, and so does the padding of a nested tensor.
    """
    if not isinstance(value, Tensor):
        try:
            tensor = torch.as_tensor(_as_array(value), device=device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be a tensor, an array or evenly nested lists of numbers") from error
        value = tensor if hasattr(value, "__array__") or tensor.is_complex() else tensor.to(dtype)
    if value.device != device:
        raise ValueError(f"{name} is on {value.device} but the model is on {device}; move one with .to()")
    if value.is_complex():
        raise ValueError(f"{name} must be real, not {value.dtype}")
    real = value if value.is_floating_point() else value.to(dtype)
    if real.is_nested:
        real = torch.nested.to_padded_tensor(real, math.nan)
    elif real.layout != torch.strided:
        real = real.to_dense()
    return real.clone() if real.is_inference() else real  # which autograd could not save


def _as_array(value: Any) -> np.ndarray:
    """A copy, which the caller's later edits cannot reach."""
    if isinstance(value, list | tuple) and not all(isinstance(entry, float | int) for entry in value):
        return np.array([_as_array(entry) for entry in value])
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        return np.where(value.mask, np.nan, value.data)
    array = np.array(value.cpu().numpy() if isinstance(value, Tensor) else value, order="C")
    if array.dtype == object and hasattr(value, "isna"):  # pandas' nullable columns
        array = np.array(np.where(value.isna(), np.nan, array).tolist())
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def is_finite(value: Tensor) -> bool:
    # One sum is much cheaper than isfinite, and is nearly always enough. A tape can branch only on a truth value.
    value = readable(value) if value.requires_grad or is_transformed() else value
    return (not is_watched() and math.isfinite(value.sum())) or bool(value.isfinite().all())


def check_finite(name: str, value: Tensor) -> None:
    if is_checking() and not is_finite(value):
        raise ValueError(f"{name} has NaN or infinite entries")


@lru_cache(maxsize=1024)
def broadcast_shapes(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """As `torch.broadcast_shapes`, which is far slower and imports SymPy. Raises ValueError."""
    return np.broadcast_shapes(*shapes)


def common_batch(shapes: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    """Broadcast the named leading axes."""
    try:
        return broadcast_shapes(*map(tuple, shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the leading axes do not broadcast: {listed}; wrap a matrix that has a time axis in TimeVarying"
        ) from None


def check_step(t: int | Tensor, length: int) -> int:
    """Return `t` counted from the start."""
    if isinstance(t, bool) or not isinstance(t, Integral):
        raise ValueError(f"t must be an integer, not {t!r}")
    if not -length <= t < length:
        raise ValueError(f"t={t} is out of range for {length} steps; use -{length} to {length - 1}")
    return int(t) % length


def check_number(name: str, value: float, low: float = 0.0, high: float = math.inf, ends: str = "()") -> float:
    """Require a number in the interval from `low` to `high`, with the brackets in `ends`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        above = value >= low if ends[0] == "[" else value > low
        below = value <= high if ends[1] == "]" else value < high
        if above and below:
            return float(value)
    raise ValueError(f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}")


def check_count(name: str, value: int, low: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < low:
        raise ValueError(f"{name} must be an integer of at least {low}, not {value!r}")
    return int(value)


def check_choice(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
