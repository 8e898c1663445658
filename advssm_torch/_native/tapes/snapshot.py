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
    return ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_size_t)(
        ("memcmp", ctypes.CDLL(None))
    )


class TensorBytes:
    """The bytes of some tensors. torch's own count of writes misses those through `.data` or NumPy."""

    def __init__(self, tensors: Iterable[Tensor | None]) -> None:
        self._tensors, sizes = [x for x in tensors if x is not None and x.numel()], dict[int, int]()
        self._places = [*map(Tensor.data_ptr, self._tensors)]
        for tensor, place in zip(self._tensors, self._places, strict=True):  # many are views of the same weights
            span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
            sizes[place] = max(sizes.get(place, 0), span * tensor.itemsize)
        self._regions = [*sizes], [*map(ctypes.string_at, sizes, sizes.values())], [*sizes.values()]

    def is_unchanged(self) -> bool:
        is_in_place = [*map(Tensor.data_ptr, self._tensors)] == self._places
        return is_in_place and not any(map(_compare_memory(), *self._regions))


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
