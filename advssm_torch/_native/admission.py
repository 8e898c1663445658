"""Whether native code may take a call at all."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor, nn

from advssm_torch._support.torch_private import MISSING, function_modes, is_transformed, is_watched

T = TypeVar("T")

_off: str | None = None  # why no native code runs in this process
if os.environ.get("ADVSSM_KERNELS") == "0" or sys.platform == "win32":
    _off = "native code is off, by ADVSSM_KERNELS=0 or on Windows"
elif MISSING:
    _off = f"this version of torch lacks {MISSING[0]}"
_paused = ContextVar("paused", default=False)


class Declined(Exception):
    """A fast way cannot do this work, for the reason given. A plainer one will."""


@contextmanager
def torch_only() -> Iterator[None]:
    """Switch native code off in this thread."""
    token = _paused.set(True)
    try:
        yield
    finally:
        _paused.reset(token)


def obstacle(*tensors: Tensor | None, gradients: bool = False) -> str | None:
    """What keeps native code from these tensors, if anything. With `gradients`, the caller takes care of those."""
    if _off or _paused.get():
        return _off or "native code is off"
    tracking = not gradients and torch.is_grad_enabled()
    for tensor in tensors:
        if tensor is None:
            continue
        if tracking and tensor.requires_grad:
            return "a gradient is needed"
        if not tensor.is_cpu or type(tensor) not in (Tensor, nn.Parameter) or tensor.is_neg():
            return "a tensor is not a plain one on the CPU"
    if is_transformed() or is_watched() or function_modes() or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return "a transform or a mode of torch must see each operation"
    return None


def can_take(*tensors: Tensor | None) -> bool:
    return obstacle(*tensors) is None


def admit(*tensors: Tensor | None, gradients: bool = False) -> None:
    """Raises `Declined` at an `obstacle`."""
    if (reason := obstacle(*tensors, gradients=gradients)) is not None:
        raise Declined(reason)


def loaded(load: Callable[[], T]) -> T | None:
    """What `load` makes with LLVM. Where that cannot run, native code goes off for good."""
    global _off
    try:
        return load()
    except (ImportError, OSError, RuntimeError) as error:
        _off = "LLVM cannot run here"
        warnings.warn(f"LLVM cannot run here, so the layers take their slower torch code: {error}", stacklevel=2)
        return None
