"""Notices whether what a tape was recorded from has changed."""

import ctypes
from collections.abc import Iterable
from functools import cache
from itertools import chain
from operator import is_
from types import MethodType
from typing import Any

from torch import Tensor, nn


@cache
def _compare_memory() -> Any:
    return ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_size_t)(
        ("memcmp", ctypes.CDLL(None))
    )


class TensorBytes:
    """The bytes of some tensors. torch's own count of writes misses those through `.data` or NumPy."""

    def __init__(self, tensors: Iterable[Tensor | None]) -> None:
        self._kept = []
        for tensor in tensors:
            if tensor is not None and tensor.numel():
                span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
                self._kept.append(
                    (tensor, tensor.data_ptr(), ctypes.string_at(tensor.data_ptr(), span * tensor.itemsize))
                )

    def is_unchanged(self) -> bool:
        differs = _compare_memory()
        return all(x.data_ptr() == place and not differs(place, then, len(then)) for x, place, then in self._kept)


class Attributes:
    """Which objects stand where, among all that can be reached from some modules and other objects of this package."""

    def __init__(self, *roots: object) -> None:
        self._holders: list[Iterable[object]] = []  # live views
        seen, waiting = set[int](), list(roots)
        while waiting:
            if id(each := waiting.pop()) in seen:
                continue
            seen.add(id(each))
            if isinstance(each, dict | list):
                self._holders.append(each.values() if isinstance(each, dict) else each)
                waiting += self._holders[-1]
            elif isinstance(each, tuple):
                waiting += each
            elif isinstance(each, MethodType):
                waiting.append(each.__self__)
            elif isinstance(each, nn.Module) or type(each).__module__.startswith("advssm_torch."):
                waiting.append(getattr(each, "__dict__", None))
        self._then = list(chain(*self._holders))

    def are_unchanged(self) -> bool:
        now = list(chain(*self._holders))
        return len(now) == len(self._then) and all(map(is_, now, self._then))
