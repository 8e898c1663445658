"""Watches torch's operators while a function runs on one row, and writes the same work down as lines."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from advssm_torch._native.admission import Declined
from advssm_torch._native.tapes import lines
from advssm_torch._native.tapes.confinement import KeptInTorch
from advssm_torch._native.tapes.lines import Dense
from advssm_torch._native.tapes.operations import (
    ALONG_AN_AXIS,
    FACTORIES,
    MOVES,
    ON_TRUTHS,
    POINTWISE,
    REDUCTIONS,
    pick,
    truth,
)
from advssm_torch._support.modes import tensors_in
from advssm_torch._support.torch_private import OperatorMode, Schema, schema_of, version

# In weights. A smaller product is written out, and a larger one is better off on torch's threads.
_SMALLEST_LAYER, _LARGEST_LAYER = 100, 512 * 512
_OTHER_VIEWS = ("_unsafe_view", "squeeze_", "unsqueeze_", "unsafe_split")
_DTYPES = (torch.float64, torch.float32, torch.int64, torch.bool)


_schema, _signature = cache(schema_of), cache(inspect.signature)


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _check_arguments(schema: Schema, function: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    try:
        _signature(function).bind(*args, **kwargs)
    except TypeError:
        raise Declined(f"it calls {schema.name} with other options") from None


class Recorder(OperatorMode):
    """Beside each storage that depends on the row stands an array of lines. Views therefore need no code of ours.

    Any other tensor is a constant. Those that were there before the recording, such as weights, are its `givens`.
    """

    def __init__(self, *, reads_trained: bool = False) -> None:
        super().__init__()
        self._reads_trained = reads_trained
        self.givens: dict[Any, Tensor] = {}
        self._made: dict[int, Tensor] = {}  # kept alive, so that no two share an address
        self._numbers: dict[int, np.ndarray] = {}
        self._layers: dict[Any, Dense] = {}

    def run(self, function: Callable[..., Any], arguments: Sequence[Tensor | None]) -> Any:
        with self, KeptInTorch(self.varies):
            return function(*arguments)

    def numbers(self, tensor: Tensor) -> np.ndarray:
        """The entries of a tensor, as lines and floats."""
        if not tensor.numel() or (whole := self._numbers.get(_storage(tensor))) is None:
            return tensor.detach().double().resolve_neg().numpy().astype(object)
        strides = [stride * whole.itemsize for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(whole[tensor.storage_offset() :], tensor.shape, strides)

    def assign(self, tensor: Tensor, numbers: Any) -> None:
        """Let a new tensor stand for these."""
        if tensor.dtype not in _DTYPES:
            raise Declined(f"it computes in {tensor.dtype}")
        if (key := _storage(tensor)) not in self._numbers:
            self._made[key] = tensor
            whole = tensor.detach().as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0)
            self._numbers[key] = self.numbers(whole)
        self.numbers(tensor)[...] = _each(lines.single, numbers) if tensor.dtype == torch.float32 else numbers

    def varies(self, arguments: Any) -> bool:
        return any(tensor.numel() and _storage(tensor) in self._numbers for tensor in tensors_in(arguments))

    def load(self, tensor: Tensor, place: int, operation: str = "load") -> Tensor:
        """A copy that stands for whatever the tensor at this `place` will hold, or the parameters from there on."""
        copy = tensor.detach().clone(memory_format=torch.contiguous_format)
        is_single = copy.dtype in (torch.float32, torch.bool)
        entries = [lines.line(operation, detail=(place, entry), is_single=is_single) for entry in range(copy.numel())]
        self.assign(copy, _array(entries).reshape(copy.shape))
        return copy

    def store(self, tensor: Tensor, place: int) -> None:
        for entry, number in enumerate(self.numbers(tensor).flat):
            lines.line("store", number, detail=(place, entry))

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, schema = kwargs or {}, _schema(operator)
        if torch.Tag.nondeterministic_seeded in operator.tags:
            raise Declined("it draws random numbers")
        if schema.name == "_efficientzerotensor":  # which has no storage
            operator = torch.ops.aten.zeros.default
        tensors = tensors_in((args, kwargs))
        for x in tensors:
            if type(x) not in (Tensor, nn.Parameter) or not x.is_cpu or x.layout != torch.strided or x.is_complex():
                raise Declined("it reads a tensor that is not a plain one on the CPU")
            if x.numel() and _storage(x) not in self._made:
                if x.requires_grad and not self._reads_trained:
                    raise Declined("it reads weights that are being trained")
                self.givens.setdefault((x.data_ptr(), x.shape, x.stride()), x)
        if (operator.is_view and schema.overload != "dtype") or schema.name in _OTHER_VIEWS:
            return operator(*args, **kwargs)
        if "out" in kwargs or (schema.writes and any(_storage(x) not in self._made for x in tensors_in(args[0]))):
            raise Declined("it writes to a tensor that outlives it")
        # Before the operator, which may overwrite a constant.
        follows = self.varies(tensors) and schema.name not in FACTORIES
        found = self._follow(operator, schema, args, kwargs) if follows else []
        result = operator(*args, **kwargs)
        self._made |= {_storage(x): x for x in tensors_in(result)}
        for tensor, numbers in zip(tensors_in(result), found, strict=False):
            if tensor.numel():
                self.assign(tensor, np.reshape(numbers, tensor.shape))
        return result

    def _operand(self, value: Any) -> Any:
        if isinstance(value, complex):
            raise Declined("it computes with complex numbers")
        return self.numbers(value) if isinstance(value, Tensor) else float(value) if isinstance(value, int) else value

    def _follow(self, operator: Any, schema: Schema, args: Any, kwargs: dict[str, Any]) -> list[Any]:
        """The numbers of each of the operator's results."""
        lines.check_length(sum(x.numel() for x in tensors_in(args) if self.varies(x)))
        name, named = schema.name.removesuffix("_"), dict(zip(schema.arguments, args, strict=False)) | kwargs
        if name in ON_TRUTHS and all(getattr(x, "dtype", type(x)) in (torch.bool, bool) for x in args):
            name = ON_TRUTHS[name]
        if name == "_local_scalar_dense" and not args[0].is_floating_point():
            # Python will branch on it, so the tape serves only rows that go the same way.
            lines.line("require", lines.equal(self.numbers(args[0]).item(), float(args[0])))
            return []
        if name in ("mm", "bmm", "mv", "dot", "addmm") and not kwargs:
            return [self._product(*args[-2:], *args[:-2])]
        if name in POINTWISE:
            _check_arguments(schema, POINTWISE[name], *args, **kwargs)
            found = _each(lambda *xs: POINTWISE[name](*xs, **kwargs), *map(self._operand, args))
            if name in ("_to_copy", "copy"):
                found = _converted(found, tensors_in(args)[-1].dtype, kwargs.get("dtype") or args[0].dtype)
            return [found]
        if name in REDUCTIONS and named.pop("dtype", None) is None:
            source, axes = np.atleast_1d(self.numbers(named.pop("self"))), named.pop("dim", None)
            named.pop("keepdim", None)
            _check_arguments(schema, REDUCTIONS[name][0], [], **named)
            runs = _runs(source, range(source.ndim) if axes in (None, []) else np.atleast_1d(axes))
            return [_array([reduce(run, **named) for run in runs]) for reduce in REDUCTIONS[name]]
        if name in ALONG_AN_AXIS and set(kwargs) <= {"dim"} and all(x.dim() for x in tensors_in(args)):
            return [self._along(ALONG_AN_AXIS[name], named.pop("dim", -1), list(named.values()))]
        if name == "index" and args[0].dim() == len(args[1]) == 1 and args[1][0].dtype == torch.int64:
            return [_each(lambda index: pick(self.numbers(args[0]).tolist(), index), self.numbers(args[1][0]))]
        if name in ("index_put", "_index_put_impl") and not self.varies(args[1]):
            return [self._put(*args[:4])]
        if name in MOVES and not self.varies(args[1:]) and not named.get("value") and not schema.writes:
            return [self._moved(operator, *args)]
        raise Declined(f"it calls {operator}")

    def _put(self, whole: Tensor, indices: Any, values: Tensor, accumulate: bool = False) -> np.ndarray:
        places = torch.ops.aten.index(torch.arange(whole.numel(), device="cpu").reshape(whole.shape), indices).numpy()
        result = self.numbers(whole).flatten()
        for place, value in zip(places.flat, np.broadcast_to(self.numbers(values), places.shape).flat, strict=True):
            result[place] = result[place] + value if accumulate else value
        return result

    def _product(self, left: Tensor, right: Tensor, bias: Tensor | None = None) -> np.ndarray:
        left = left.unsqueeze(0) if left.dim() == 1 else left
        is_layer = right.dim() == 2 and _SMALLEST_LAYER <= right.numel() <= _LARGEST_LAYER
        is_layer &= right.dtype in (torch.float32, torch.float64)
        if is_layer and not self.varies([right, bias]) and (bias is None or bias.shape == right.shape[1:]):
            name = tuple(x if x is None else (x.data_ptr(), version(x), x.shape, x.stride()) for x in (right, bias))
            if name not in self._layers:
                offset = right.new_zeros(right.shape[1]) if bias is None else bias
                self._layers[name] = Dense(right.detach().numpy().copy(), offset.detach().numpy().copy())
            lines.check_length(len(left) * right.shape[1])
            return _array([x for row in self.numbers(left) for x in lines.dense(name, self._layers[name], row)])
        right = right.unsqueeze(-1) if right.dim() == 1 else right
        lines.check_length(left.numel() * right.shape[-1] // 4)
        pairs = zip(*(self.numbers(x) if x.dim() == 3 else [self.numbers(x)] for x in (left, right)), strict=True)
        found = _array([x for pair in pairs for x in lines.product(*pair)]).reshape(*left.shape[:-1], right.shape[-1])
        return found if bias is None else found + self.numbers(bias)

    def _along(self, function: Callable[..., Any], axis: int, arguments: list[Any]) -> np.ndarray:
        first = np.moveaxis(self.numbers(arguments[0]), axis, -1)
        operands = []
        for value in map(self._operand, arguments):
            if not isinstance(value, np.ndarray):
                operands.append([value] * first[..., 0].size)
                continue
            if value.ndim not in (1, first.ndim):
                raise Declined("it broadcasts along an axis")
            value = value if value.ndim == 1 else np.moveaxis(value, axis, -1)
            if value.ndim > 1 and value.shape[:-1] != first.shape[:-1]:
                raise Declined("it indexes part of a tensor")
            operands.append(_runs(np.broadcast_to(value, (*first.shape[:-1], value.shape[-1])), [-1]))
        found = _array([x for run in map(function, *operands) for x in run])
        return np.moveaxis(found.reshape(*first.shape[:-1], -1), -1, axis)

    def _moved(self, operator: Any, source: Any, *others: Any) -> np.ndarray:
        """The operator itself shows where entries go, if it is given their places in a list."""
        pool: list[Any] = [0.0]

        def places(tensor: Tensor) -> Tensor:
            pool.extend(self.numbers(tensor).flat)
            return torch.arange(len(pool) - tensor.numel(), len(pool), device="cpu").reshape(tensor.shape)

        moved = operator(places(source) if isinstance(source, Tensor) else [*map(places, source)], *others)
        return _array(pool)[moved.numpy()]


def _array(numbers: list[Any]) -> np.ndarray:
    return np.fromiter(numbers, object, len(numbers))


def _each(function: Callable[..., Any], *operands: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(operands), 1)(*operands), object)


def _runs(numbers: np.ndarray, axes: Any) -> list[list[Any]]:
    """The entries along these axes, for each place on the others."""
    moved = np.moveaxis(numbers, list(axes), range(-len(axes), 0))
    split = moved.ndim - len(axes)
    return moved.reshape(math.prod(moved.shape[:split]), math.prod(moved.shape[split:])).tolist()


def _converted(numbers: np.ndarray, before: torch.dtype, after: torch.dtype) -> np.ndarray:
    if after == torch.int64 and before.is_floating_point:
        raise Declined("it makes integers of floats")
    return _each(truth, numbers) if after == torch.bool else numbers
