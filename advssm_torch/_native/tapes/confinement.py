"""Notices whatever a tape would leave out without a word: users' code, and numbers that leave torch."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from torch.overrides import TorchFunctionMode

from advssm_torch._native.admission import Declined
from advssm_torch._support.collector import collector_paused

_KNOWN_CODE = {"advssm_torch", "torch", "numpy", "scipy", "llvmlite", *sys.stdlib_module_names}
_WITH_HOOKS = "Module._call_impl.<locals>.inner"  # torch goes through this only if a module has any
_EXITS = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"}


@contextmanager
def noting_foreign_code() -> Iterator[set[str]]:
    """Collects the names of the functions that run, and are not known to be pure. They do not notice."""
    found, profiler = set[str](), sys.getprofile()

    def note(frame: FrameType, event: str, _: Any) -> None:
        if event == "call":
            package, name = str(frame.f_globals.get("__name__")).partition(".")[0], frame.f_code.co_qualname
            if name == _WITH_HOOKS or not (package in _KNOWN_CODE or package.startswith("namedtuple_")):
                found.add(f"{package}.{name}")

    with collector_paused():  # or any library's finalisers might run
        sys.setprofile(note)
        try:
            yield found
        finally:
            if profiler is not None and hasattr(profiler, "enable"):  # cProfile's
                profiler.enable()
            else:
                sys.setprofile(profiler)


class KeptInTorch(TorchFunctionMode):
    """Raises `Declined` if a tensor that `varies` with the row is read past torch's operators."""

    def __init__(self, varies: Callable[[Any], bool]) -> None:
        super().__init__()
        self._varies = varies

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        copies_a_list = name in ("tensor", "as_tensor", "new_tensor") and isinstance(args[-1], list | tuple)
        if (name in _EXITS and self._varies(args)) or (copies_a_list and self._varies(args[-1])):
            raise Declined("it takes numbers out of torch")
        return function(*args, **kwargs or {})
