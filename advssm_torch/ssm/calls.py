"""How we call the functions that users give us, and keep the caller's torch modes out of our own work."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_any_only, tree_map_only

P = ParamSpec("P")
R = TypeVar("R")


def in_plain_mode(function: Callable[P, R]) -> Callable[P, R]:
    """Run without autocast, and under `no_grad` in place of `inference_mode`, which forbids Jacobians."""

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False), torch.no_grad():
                return wrapper(*arguments, **options)
        if torch._C._is_any_autocast_enabled():
            with torch._C._DisableAutocast():
                return function(*arguments, **options)
        return function(*arguments, **options)

    return wrapper


def is_ours(function: object) -> bool:
    """Whether the package defines it, so that it writes to no argument and takes any dtype."""
    return str(getattr(function, "__module__", "")).startswith("advssm_torch.")


def call_guarded(function: Callable[..., R], *arguments: Any) -> R:
    """Call a user's function on copies of `arguments`: tensors, beliefs, predictions or None.

    If it holds float32 tensors, as a network does, that refuse our float64, they are widened for the call. Where that
    is impossible, as in TorchScript, it gets float32.
    """
    try:
        return function(*_copies(arguments))
    except (RuntimeError, ValueError) as error:
        if not _is_about_dtypes(error):
            raise
    try:
        with _Widen():
            return function(*_copies(arguments))
    except (RuntimeError, ValueError) as error:
        if not _is_about_dtypes(error):
            raise
    return function(*_copies(x if x is None else x.to(torch.float32) for x in arguments))


def _copies(arguments: Iterable[Any]) -> list[Any]:
    return [x if x is None else x.clone() for x in arguments]


def _is_about_dtypes(error: Exception) -> bool:
    return any(word in str(error) for word in ("dtype", "Double", "double"))


class _Widen(TorchFunctionMode):
    """Computes in float64 wherever an operation meets it. Gradients still reach the narrow tensors."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, given = getattr(function, "__name__", ""), (args, kwargs or {})
        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__")) or "out" in given[1]
        if not writes and tree_any_only(Tensor, lambda x: x.dtype == torch.float64, given):
            given = tree_map_only(Tensor, lambda x: x.double() if x.is_floating_point() else x, given)
        return function(*given[0], **given[1])
