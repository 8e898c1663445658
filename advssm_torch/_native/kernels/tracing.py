"""Reads the arithmetic of a small torch function, so that a kernel can repeat it and differentiate it.

The function is called on tensors whose entries are not numbers but the positions of lines in a program. Whatever only
moves entries about, such as indexing and stacking, therefore works as it is. Arithmetic adds lines.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

_LONGEST = 2000  # lines; a larger function, such as a network, does better in torch

_ARITHMETIC = dict.fromkeys(("sin", "cos", "tanh", "exp", "log", "sqrt"), 1)
_ARITHMETIC |= dict.fromkeys(("add", "sub", "mul", "div", "pow", "atan2", "remainder"), 2)
_SYNONYMS = {"truediv": "div", "rdiv": "rtruediv", "mod": "remainder", "arctan2": "atan2"}
_MOVES = {"getitem", "setitem", "stack", "cat", "unbind", "split", "chunk", "flip", "roll", "clone", "contiguous"}
_MOVES |= {"squeeze", "unsqueeze", "expand", "reshape", "view", "flatten", "transpose", "get", "dim", "size", "len"}


class Line(NamedTuple):
    """`operands` are earlier lines or, for "state", "action" and "constant", a position in that vector."""

    operation: str
    operands: tuple[int, ...]


class Program(NamedTuple):
    """It holds no numbers, so a change of the function's parameters needs no new kernel."""

    lines: tuple[Line, ...]
    results: tuple[int, ...]


class Untraceable(Exception):
    """The function does something that a program cannot, such as branching on a value."""


def trace(function: Callable[..., Tensor], states: int, actions: int, constants: list[float]) -> Program:
    """The program of `function(state, action)` for single vectors. Its numbers are added to `constants`."""
    lines: list[Line] = []

    class Traced(_Traced):
        program, numbers = lines, constants

    state, action = (
        Traced.write(name, torch.arange(n, device="cpu")) for name, n in (("state", states), ("action", actions))
    )
    result = function(state, action if actions else None)
    if not isinstance(result, Traced) or result.dim() != 1:
        raise Untraceable
    return Program(tuple(lines), tuple(_positions(result).long().tolist()))


def _positions(traced: Tensor) -> Tensor:
    return traced.as_subclass(Tensor)


class _Traced(Tensor):
    program: ClassVar[list[Line]]
    numbers: ClassVar[list[float]]

    @classmethod
    def write(cls, operation: str, *operands: Tensor) -> Tensor:
        """Add a line for each entry."""
        operands, first = torch.broadcast_tensors(*map(_positions, operands)), len(cls.program)
        if first + operands[0].numel() > _LONGEST:
            raise Untraceable
        entries = zip(*(operand.flatten().long().tolist() for operand in operands), strict=True)
        cls.program.extend(Line(operation, entry) for entry in entries)
        positions = torch.arange(first, len(cls.program), dtype=torch.float64, device="cpu")
        return positions.reshape(operands[0].shape).as_subclass(cls)

    @classmethod
    def lift(cls, value: Tensor | float) -> Tensor:
        if isinstance(value, cls):
            return value
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        if numbers.requires_grad and torch.is_grad_enabled() or numbers.numel() > _LONGEST:
            raise Untraceable
        first = len(cls.numbers)
        cls.numbers.extend(numbers.flatten().tolist())
        return cls.write("constant", torch.arange(first, len(cls.numbers), device="cpu").reshape(numbers.shape))

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", "").removeprefix("__").removesuffix("__"), kwargs or {}
        name = _SYNONYMS.get(name, name)
        if name in _COMPOSITES:
            return _COMPOSITES[name](*args, **kwargs)
        if name in _MOVES:
            if name == "setitem" and not isinstance(args[0], cls):
                raise Untraceable
            if name in ("stack", "cat"):
                args = [*map(cls.lift, args[0])], *args[1:]
            elif name == "setitem":
                args = *args[:2], cls.lift(args[2])
            if any(isinstance(x, cls) for x in tree_leaves((args[1:2], kwargs))):
                raise Untraceable  # as an index
            plain = tree_map_only(cls, _positions, args)
            return tree_map_only(Tensor, lambda x: x.as_subclass(cls), function(*plain, **kwargs))
        if name.endswith("_"):
            args[0][...] = getattr(Tensor, name[:-1])(*args, **kwargs)
            return args[0]
        if name.startswith("r") and _SYNONYMS.get(name[1:], name[1:]) in _ARITHMETIC:  # as in 1 − x
            name, args = _SYNONYMS.get(name[1:], name[1:]), args[::-1]
        if kwargs or _ARITHMETIC.get(name) != len(args):
            raise Untraceable
        return cls.write(name, *map(cls.lift, args))


def _sum(value: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    total = functools.reduce(torch.add, value.unbind(dim))
    return total.unsqueeze(dim) if keepdim else total


def _matmul(left: Tensor, right: Tensor) -> Tensor:
    if right.dim() == 1:
        return _sum(left * right, -1)
    return _sum(left.unsqueeze(-1) * (right if left.dim() == 1 else right.unsqueeze(-3)), -2)


_COMPOSITES: dict[str, Callable[..., Tensor]] = {
    "neg": lambda x: x * -1,
    "square": lambda x: x * x,
    "sum": _sum,
    "norm": lambda x, p="fro", *, dim, keepdim=False, out=None, dtype=None: _norm(x, p, dim, keepdim),
    "matmul": _matmul,
    "linear": lambda x, weight, bias=None: _matmul(x, weight.mT) + (0 if bias is None else bias),
}


def _norm(value: Tensor, order: Any, dim: int, keepdim: bool) -> Tensor:
    if order not in ("fro", 2):
        raise Untraceable
    return _sum(value * value, dim, keepdim).sqrt()
