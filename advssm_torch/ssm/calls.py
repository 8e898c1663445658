"""How we call the functions that users give us, and keep the caller's torch modes out of our own work."""

from collections.abc import Callable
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

    If it holds float32 tensors, as a network does, that refuse our float64, they are widened for the call. TorchScript
    allows no such thing, and gets float32.
    """
    try:
        return function(*[x if x is None else x.clone() for x in arguments])
    except (RuntimeError, ValueError) as error:
        if not any(word in str(error) for word in ("dtype", "Double", "double")):
            raise
        scripted = "TorchScript" in str(error)
    if scripted:
        return function(*[x if x is None else x.to(torch.float32).clone() for x in arguments])
    with _Widen():
        return function(*[x if x is None else x.clone() for x in arguments])


class _Widen(TorchFunctionMode):
    """Computes in float64 wherever an operation meets it. Gradients still reach the narrow tensors."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, given = getattr(function, "__name__", ""), (args, kwargs or {})
        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__")) or "out" in given[1]
        if not writes and tree_any_only(Tensor, lambda x: x.dtype == torch.float64, given):
            given = tree_map_only(Tensor, lambda x: x.double() if x.is_floating_point() else x, given)
        return function(*given[0], **given[1])
