"""Ways to follow and to steer what a function does with torch."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from advssm_torch._support.torch_private import next_node_number, node_number


def tensors_in(value: Any) -> list[Tensor]:
    """Those among nested tuples, lists and dicts."""
    if isinstance(value, Tensor):
        return [value]
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, tuple | list) else ()
    return [tensor for part in parts for tensor in tensors_in(part)]


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (tuple, list):
        return type(value)([map_tensors(function, part) for part in value])
    return {key: map_tensors(function, part) for key, part in value.items()} if type(value) is dict else value


def has_autocast() -> bool:
    return torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")


def without_autocast() -> ExitStack:
    stack = ExitStack()
    for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
        stack.enter_context(torch.autocast(device, enabled=False))
    return stack


def needs_derivative(tensor: Tensor) -> bool:
    """Backward or forward."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(tensor).tangent is not None


def has_memory(tensor: Tensor) -> bool:
    """False for one that stands for a whole batch, as under `is_grads_batched`."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True


def nodes_behind(*tensors: Tensor) -> Iterator[Any]:
    """Each node of their autograd graph, once. That of a leaf has the leaf as its `variable`."""
    waiting = list(seen := {tensor.grad_fn for tensor in tensors if tensor.grad_fn is not None})
    while waiting:
        yield (node := waiting.pop())
        for earlier, _ in node.next_functions:
            if earlier is not None and earlier not in seen:
                seen.add(earlier)
                waiting.append(earlier)


class StandIns(TorchFunctionMode):
    """Finds the tensors that need a gradient and were there before it, and lets `make` supply one in place of each.

    So a function's parameters become known, wherever it keeps them.
    """

    def __init__(self, make: Callable[[Tensor], Tensor], known: Iterable[Tensor] = ()) -> None:
        super().__init__()
        self.originals, self.stand_ins = list[Tensor](), list[Tensor]()
        self._make, self._first_node, self._known = make, next_node_number(), dict[int, Tensor]()
        for tensor in known:
            self._replace(tensor)

    def _own(self, leaf: Tensor) -> Tensor:
        return self._known.setdefault(id(leaf), leaf)

    def has_seen_all_of(self, results: Iterable[Tensor]) -> bool:
        """False if a gradient would reach a parameter past it, as in TorchScript or an `autograd.Function`."""
        leaves = (node.variable for node in nodes_behind(*results) if hasattr(node, "variable"))
        return all(self._known.get(id(leaf)) is leaf for leaf in leaves)

    def swap(self, tensor: Tensor) -> Tensor:
        if not tensor.requires_grad:
            return tensor
        if (found := self._known.get(id(tensor))) is not None:
            return found
        if tensor.grad_fn is not None and node_number(tensor.grad_fn) >= self._first_node:
            return tensor
        return self._replace(tensor)

    def _replace(self, tensor: Tensor) -> Tensor:
        self._known[id(tensor)] = found = self._own(self._make(tensor))
        self.originals.append(tensor)
        self.stand_ins.append(found)
        return found

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*map_tensors(self.swap, args), **map_tensors(self.swap, kwargs or {}))
        if isinstance(result, Tensor) and result.requires_grad and result.grad_fn is None:
            self._own(result)
        return result
