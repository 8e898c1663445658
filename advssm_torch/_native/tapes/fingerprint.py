"""Tells whether a function will do what it did when it was recorded, for a small part of a recording's cost."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from advssm_torch._native.admission import Declined
from advssm_torch._support.modes import tensors_in

_PLAIN = (int, float, bool, str, type(None), type(...), torch.dtype, torch.device, torch.layout, torch.memory_format)
_LARGEST_CONSTANT = 512 * 512


class Fingerprint(TorchFunctionMode):
    """Lists each call to torch with its arguments.

    A tensor that needs a gradient is expected to change, and becomes one of the `parameters`. Any other that was there
    before counts by its contents.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.calls: list[Hashable] = [(x.shape, x.dtype) for x in inputs]
        self.parameters: list[Tensor] = []
        self._numbered = {id(x): (number, x) for number, x in enumerate(inputs)}  # kept alive, so ids stay apart

    def _number(self, tensor: Tensor) -> int:
        return self._numbered.setdefault(id(tensor), (len(self._numbered), tensor))[0]

    def _describe(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) in self._numbered:
                return ("tensor", self._number(value))
            if not value.is_cpu or value.layout != torch.strided or value.numel() > _LARGEST_CONSTANT:
                raise Declined("it reads a tensor that is large, or not a plain one on the CPU")
            if value.requires_grad:
                self.parameters.append(value)
            flat = value.detach().resolve_conj().resolve_neg().flatten().clone(memory_format=torch.contiguous_format)
            contents = None if value.requires_grad else flat.view(torch.uint8).numpy().tobytes()
            return (self._number(value), value.shape, value.dtype, contents)
        if isinstance(value, _PLAIN):
            return (type(value), value if value == value else "NaN")
        if isinstance(value, tuple | list):
            return tuple(map(self._describe, value))
        if isinstance(value, dict):
            return self._describe(list(value.items()))
        if isinstance(value, slice):
            return self._describe((value.start, value.stop, value.step, "slice"))
        if isinstance(value, np.ndarray | np.generic):
            return (value.shape, value.dtype, value.tobytes())
        return repr(value)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls.append((function, self._describe(args), self._describe(kwargs) if kwargs else None))
        result = function(*args, **kwargs or {})
        for tensor in tensors_in(result):
            self._number(tensor)
        return result
