"""How we call the functions that users give us, and keep the caller's torch modes out of our own work."""

from collections.abc import Callable, Iterable
from functools import wraps
from traceback import walk_tb
from typing import Any, ParamSpec, TypeVar

import torch
from torch.overrides import TorchFunctionMode

from advssm_torch._support.modes import has_autocast, map_tensors, tensors_in, without_autocast

P = ParamSpec("P")
R = TypeVar("R")


def in_plain_mode(function: Callable[P, R]) -> Callable[P, R]:
    """Run uncompiled, without autocast, and under `no_grad` in place of `inference_mode`, which forbids Jacobians."""

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(wrapper)(*arguments, **options)
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False), torch.no_grad():
                return wrapper(*arguments, **options)
        if has_autocast():
            with without_autocast():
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
        with Widen():
            return function(*_copies(arguments))
    except (RuntimeError, ValueError) as error:
        if not _is_about_dtypes(error):
            raise
    return function(*_copies(x if x is None else x.to(torch.float32) for x in arguments))


def _copies(arguments: Iterable[Any]) -> list[Any]:
    return [x if x is None else x.clone() for x in arguments]


def _is_about_dtypes(error: Exception) -> bool:
    return any(word in str(error) for word in ("dtype", "Double", "double"))


def is_users_fault(error: Exception) -> bool:
    """Whether a user's function raised it, or one of our checks did on what that function gave."""
    called = [frame.f_code.co_name for frame, _ in walk_tb(error.__traceback__)]
    in_recorder = "__torch_dispatch__" in called[:-2] or "_follow" in called  # and not in the operator that it runs
    is_signal = type(error).__module__ == "torch.utils.checkpoint"  # which stops a recomputation by raising
    return not (in_recorder or is_signal) and (isinstance(error, ValueError) or call_guarded.__name__ in called)


class Widen(TorchFunctionMode):
    """Computes in float64 wherever an operation meets it, or names no dtype for a new tensor.

    Gradients still reach the narrow tensors.
    """

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, given = getattr(function, "__name__", ""), (args, kwargs or {})
        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__")) or "out" in given[1]
        if not writes and any(x.dtype == torch.float64 for x in tensors_in(given)):
            given = map_tensors(lambda x: x.double() if x.is_floating_point() else x, given)
        result = function(*given[0], **given[1])
        if function in _FACTORIES and result.dtype == torch.float32 and given[1].get("dtype") is None:
            return function(*given[0], **given[1] | {"dtype": torch.float64})
        return result


_FACTORIES = {torch.zeros, torch.ones, torch.empty, torch.full, torch.eye, torch.tensor, torch.as_tensor}
