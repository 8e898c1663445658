"""Calls a kernel on tensors, or declines, so that the caller falls back on the torch code."""

import math
import struct
from collections.abc import Callable
from functools import lru_cache, wraps
from importlib import import_module
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native.admission import can_take, loaded

LARGEST_SIZE = 32  # of a matrix's side; a kernel keeps its matrices on the stack

F = TypeVar("F", bound=Callable[..., Any])


class Argument(NamedTuple):
    """What the machine code knows of an argument beforehand."""

    sizes: tuple[int, ...]  # of a matrix, a vector or a number
    axes: int  # of its table, or 0 if it is none
    multiple: bool  # whether it is one number that stands for that multiple of the identity


def _compile(*variant: Any) -> Callable[[bytes], int] | None:
    return loaded(lambda: import_module("advssm_torch._native.llvm.driver").compile_kernel(*variant))


class _Plan(NamedTuple):
    """How to call a kernel on tensors of certain shapes."""

    run: Callable[[bytes], int]
    expansions: list[tuple[int, tuple[int, ...]]]  # of the arguments that have part of the batch only
    results: list[tuple[int, ...]]
    pack: Callable[..., bytes]
    layout: bytes


class Kernel:
    """The function `path` of this package, mapped over the batch axes of its arguments.

    `signature` names the other axes of each argument and result, as in "mn,n->m". A small letter is a size that is
    compiled in, a capital is an axis of a `Table`, which may be left out, and no letter means a number. Arguments may
    be None, and a number may stand for a square matrix. A table that the kernel writes to must be contiguous, and have
    all of the batch or none. Keyword arguments are compiled in, except that `quick` asks for no optimisation.
    """

    def __init__(self, path: str, signature: str) -> None:
        inputs, arrow, outputs = signature.partition("->")
        self._path, self._inputs, self._outputs = path, inputs.split(","), outputs.split(",") if arrow else []
        self._plan = lru_cache(4096)(self._make_plan)

    def __call__(self, *arguments: Tensor | None, **options: Any) -> list[Tensor] | None:
        if not can_take(*arguments):
            return None
        plan = self._plan(tuple(options.items()), *[x if x is None else (x.shape, x.dtype) for x in arguments])
        if plan is None:
            return None
        tensors = [x for x in arguments if x is not None]
        for index, shape in plan.expansions:
            tensors[index] = tensors[index].expand(shape)
        results = [torch.from_numpy(np.empty(shape)) for shape in plan.results]
        tensors = [x.contiguous() for x in tensors] + results
        return results if plan.run(plan.pack(*map(Tensor.data_ptr, tensors)) + plan.layout) else None

    def _make_plan(self, options: tuple[Any, ...], *given: tuple[torch.Size, torch.dtype] | None) -> _Plan | None:
        """None if the tensors do not fit the signature: the torch code then takes them, or says what is wrong."""
        present = [(axes, *each) for axes, each in zip(self._inputs, given, strict=False) if each is not None]
        sizes: dict[str, int] = {}
        for axes, shape, dtype in present:
            named = [(axis, size) for axis, size in zip(axes[::-1], shape[::-1], strict=False) if axis.islower()]
            if dtype != torch.float64 or 0 in shape or any(sizes.setdefault(*pair) != pair[1] for pair in named):
                return None
        if max(sizes.values(), default=0) > LARGEST_SIZE:
            return None
        try:
            batch = np.broadcast_shapes(*(shape[: max(0, len(shape) - len(axes))] for axes, shape, _ in present))
        except ValueError:
            return None

        # The machine code loops over two axes: the batch's first that is not 1, and all the others as one.
        split = next((axis + 1 for axis, length in enumerate(batch) if length > 1), 0)
        lengths = math.prod(batch[:split]), math.prod(batch[split:])
        described, expansions, layout = [], [], [*lengths]
        for index, (axes, shape, _) in enumerate(present):
            fixed = tuple(sizes.get(axis, 0) for axis in axes if axis.islower())
            multiple = not shape and len(fixed) == 2 and fixed[0] == fixed[1] > 0
            if len(shape) < len(fixed) and not multiple:
                return None
            full = (1,) * (len(batch) + len(axes) - len(shape)) + tuple(shape)
            outer, inner, core = math.prod(full[:split]), math.prod(full[split : len(batch)]), full[len(batch) :]
            if inner not in (1, lengths[1]):
                inner = lengths[1]
                expansions.append((index, (*full[:split], *batch[split:], *core)))
            layout += [inner * math.prod(core) * (outer > 1), math.prod(core) * (inner > 1)]
            layout += core[: len(axes) - len(fixed)]
            described.append(Argument(fixed, len(axes) - len(fixed), multiple))
        each = iter(described)
        shapes = [tuple(sizes[axis] for axis in axes) for axes in self._outputs]
        run = _compile(self._path, tuple(x and next(each) for x in given), tuple(map(math.prod, shapes)), options)
        if run is None:
            return None
        results = [(*batch, *shape) for shape in shapes]
        pack = struct.Struct(f"{len(present) + len(results)}Q").pack
        return _Plan(run, expansions, results, pack, struct.pack(f"{len(layout)}q", *layout))


def compiled(path: str, signature: str, result: Callable[..., Any] | None = None) -> Callable[[F], F]:
    """Give a torch function a `Kernel` that stands in for it wherever it can. `result` joins several results."""
    kernel = Kernel(path, signature)

    def decorate(definition: F) -> F:
        @wraps(definition)
        def wrapper(*arguments: Any, **named: Any) -> Any:
            found = None if named else kernel(*arguments)
            if found is None:
                return definition(*arguments, **named)
            return found[0] if result is None else result(*found)

        return cast(F, wrapper)

    return decorate
