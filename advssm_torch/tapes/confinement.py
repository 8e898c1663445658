"""Stops a recording at whatever a tape would leave out without anyone noticing."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, Self

from torch.overrides import TorchFunctionMode

from advssm_torch.tapes.lines import Untapeable

_KNOWN_CODE = {"advssm_torch", "torch", *sys.stdlib_module_names}
_WITH_HOOKS = "Module._call_impl.<locals>.inner"  # torch goes through this only if there are any
_EXITS = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"}  # by which numbers leave torch, past its operators


class Confinement(TorchFunctionMode):
    """Only the package's own code is known to be pure, so a user's function must really be called at every step.

    `varies` says whether a tensor depends on the row.
    """

    def __init__(self, varies: Callable[[Any], bool]) -> None:
        super().__init__()
        self._varies = varies
        self._failure: Exception | None = None

    def __enter__(self) -> Self:
        self._outermost = sys._getframe(1)
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        if self._failure is not None:  # even if the function has caught it
            raise self._failure

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            self._check_callers()
            if getattr(function, "__name__", "") in _EXITS and self._varies(args):
                raise Untapeable("it takes numbers out of torch")
            return function(*args, **kwargs or {})
        except Exception as failure:
            self._failure = failure
            raise

    def _check_callers(self) -> None:
        frame: FrameType | None = sys._getframe()
        while frame is not None and frame is not self._outermost:
            if (package := frame.f_globals.get("__name__", "").partition(".")[0]) not in _KNOWN_CODE:
                raise Untapeable(f"it calls code of {package}")
            if frame.f_code.co_qualname == _WITH_HOOKS:
                raise Untapeable("it calls a module that has hooks")
            frame = frame.f_back
