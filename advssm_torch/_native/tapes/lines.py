"""Arithmetic on single numbers that are not known yet. Each operation adds a line to the listing being written."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from advssm_torch._native.admission import Declined

# In lines: of a listing, and of one operator. A larger function spends its time in networks, and gains little.
_LONGEST, _WIDEST = 400_000, 20_000
_SMALLEST_PRODUCT = 5  # of matrices' sides
_LONGEST_CHAIN = 3  # terms of a sum of products, above which it is one instruction


class Dense(NamedTuple):
    """Of a network."""

    weight: np.ndarray  # (inputs, outputs), in the dtype of the arithmetic
    bias: np.ndarray


class Line:
    """A number that `operation` computes from `operands`. Truth values are 0 and 1, and integers are floats too.

    `detail` is the place of a "load", a "store" or a "parameter". Of a "dense" it is the layer, its "output" lines and
    its "rectified" ones, and of an "output" its "rectified" twin. Of a "product" it is its sizes and its entries.
    """

    __slots__ = ("operation", "operands", "detail", "is_single")

    def __init__(self, operation: str, operands: tuple["Number", ...], detail: Any = None, is_single: bool = False):
        self.operation, self.operands, self.detail = operation, operands, detail
        self.is_single = is_single  # whether float32 is known to hold it exactly

    def __add__(self, other: "Number") -> "Number":
        return self if other == 0 else line("add", self, other)

    def __sub__(self, other: "Number") -> "Number":
        return self if other == 0 else line("sub", self, other)

    def __rsub__(self, other: "Number") -> "Number":
        return line("sub", other, self)

    def __mul__(self, other: "Number") -> "Number":
        return self if other == 1 else 0.0 if _vanishes(other) else line("mul", self, other)

    def __neg__(self) -> "Number":
        return self * -1.0

    def __bool__(self) -> bool:
        raise TypeError("a line's value is not known while it is recorded")

    __radd__, __rmul__ = __add__, __mul__


Number = Line | float

# In the order of writing. The key says what a line computes, so that nothing is computed twice.
listing: ContextVar[dict[Any, Line]] = ContextVar("listing")
_finite: ContextVar[bool] = ContextVar("finite")


@contextmanager
def new_listing(*, finite: bool = False) -> Iterator[dict[Any, Line]]:
    """With `finite`, 0 · x is 0. That drops most of a Jacobian's work, but a NaN too, so the result needs a check."""
    tokens = listing.set({}), _finite.set(finite)
    try:
        yield listing.get()
    finally:
        listing.reset(tokens[0])
        _finite.reset(tokens[1])


def _vanishes(x: Number) -> bool:
    return x == 0 and _finite.get()


def line(operation: str, *operands: Number, detail: Any = None, is_single: bool = False) -> Line:
    lines, key = listing.get(), (operation, operands, detail)
    if (found := lines.get(key)) is None:
        found = lines[key] = Line(operation, operands, detail, is_single)
    return found


def check_length(more: int) -> None:
    if more > _WIDEST or len(listing.get()) > _LONGEST:
        raise Declined("it does too much to a row")


def _is_single(x: Number) -> bool:
    return x.is_single if isinstance(x, Line) else x in (0, 1)


def single(x: Number) -> Number:
    """Rounded to float32."""
    if not isinstance(x, Line):
        return float(np.float32(x))
    return x if x.is_single else line("single", x, is_single=True)


def divide(x: Number, y: Number) -> Number:
    return x if y == 1 or _vanishes(x) else line("div", x, y)


def where(condition: Number, then: Number, otherwise: Number) -> Number:
    if then is otherwise or then == otherwise == 0:
        return then
    if not isinstance(condition, Line):
        return then if condition else otherwise
    return line("where", condition, then, otherwise, is_single=_is_single(then) and _is_single(otherwise))


def maximum(x: Number, y: Number) -> Number:
    return line("maximum", x, y, is_single=_is_single(x) and _is_single(y))


def minimum(x: Number, y: Number) -> Number:
    return line("minimum", x, y, is_single=_is_single(x) and _is_single(y))


def less(x: Number, y: Number) -> Number:
    return line("less", x, y, is_single=True)


def at_most(x: Number, y: Number) -> Number:
    return line("at_most", x, y, is_single=True)


def equal(x: Number, y: Number) -> Number:
    return line("equal", x, y, is_single=True) if isinstance(x, Line) or isinstance(y, Line) else float(x == y)


def dot(left: list[Number], right: list[Number]) -> Number:
    """Leaves out the terms with a constant zero, as most of an identity matrix has."""
    terms = [(x, y) for x, y in zip(left, right, strict=True) if x != 0 and y != 0]
    if len(terms) > _LONGEST_CHAIN:
        return line("dot", *(factor for term in terms for factor in term))
    total: Number = 0.0
    for x, y in terms:
        total = total + x * y if total == 0 or x == 1 or y == 1 else line("fma", x, y, total)
    return total


def product(left: np.ndarray, right: np.ndarray) -> list[Number]:
    """The entries of left @ right. Large and full matrices get one instruction, which takes many columns at once."""
    if min(*left.shape, *right.shape) < _SMALLEST_PRODUCT or any(2 * np.sum(x == 0) > x.size for x in (left, right)):
        return [dot(row, column) for row in left.tolist() for column in right.T.tolist()]
    lines, key = listing.get(), ("product", sizes := (*left.shape, right.shape[1]), *left.flat, *right.flat)
    if key not in lines:
        lines[key] = Line(
            "product", (*left.flat, *right.flat), (sizes, [Line("entry", ()) for _ in range(sizes[0] * sizes[2])])
        )
    return lines[key].detail[1]


def dense(name: Any, layer: Dense, inputs: list[Number]) -> list[Line]:
    """inputs @ weight + bias, as one instruction. `name` tells this layer from all others."""
    lines, key = listing.get(), (name, *inputs)
    if key not in lines:
        is_single = layer.weight.dtype == np.float32
        rectified = [Line("rectified", (), None, is_single) for _ in range(len(layer.bias))]
        lines[key] = Line("dense", key[1:], (layer, [Line("output", (), x, is_single) for x in rectified], rectified))
    return lines[key].detail[1]


def relu(x: Number) -> Number:
    """A layer does this to its outputs for nothing."""
    return x.detail if isinstance(x, Line) and x.operation == "output" else maximum(x, 0.0)
