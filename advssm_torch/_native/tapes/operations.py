"""What torch's operators do to single numbers. Names and arguments are those of `torch.ops.aten`."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from advssm_torch._native.tapes.lines import (
    Line,
    Number,
    Untapeable,
    at_most,
    divide,
    dot,
    equal,
    less,
    line,
    maximum,
    minimum,
    relu,
    where,
)

Numbers = list[Number]


def _not(x: Number) -> Number:
    return equal(x, 0.0)


def truth(x: Number) -> Number:
    return where(x, 1.0, 0.0)


def _and(x: Any, y: Number) -> Any:
    return where(x, truth(y), 0.0)


def _or(x: Any, y: Number) -> Any:
    return where(x, 1.0, truth(y))


def _clamp(x: Number, low: Number | None = None, high: Number | None = None) -> Number:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def _lerp(start: Number, end: Number, weight: Number) -> Number:
    """From the nearer end, so that both are met exactly."""
    return where(less(weight, 0.5), start + weight * (end - start), end - (end - start) * (1.0 - weight))


def _power(x: Number, y: Number) -> Number:
    return x if y == 1 else x * x if y == 2 else line("pow", x, y)


def _remainder(x: Number, y: Number) -> Number:
    rest = line("fmod", x, y)
    return where(less(rest * y, 0.0), rest + y, rest)


def _threshold_backward(slope: Number, x: Number, threshold: Number) -> Number:
    if isinstance(x, Line) and x.operation == "rectified" and threshold == 0:
        return where(x, slope, 0.0)
    return where(at_most(x, threshold), 0.0, slope)


def _nan_to_num(x: Number, nan: Number = 0.0) -> Number:
    line("require", _not(equal(line("abs", x), math.inf)))  # what replaces an infinity depends on the dtype
    return where(equal(x, x), x, nan)


# Entry by entry. A keyword that is not listed makes the function untapeable.
POINTWISE: dict[str, Callable[..., Number]] = {
    **{name: partial(line, name) for name in ("abs", "sqrt", "exp", "tanh", "log", "sin", "cos", "atan2", "round")},
    "add": lambda x, y, *, alpha=1.0: x + y * alpha,
    "sub": lambda x, y, *, alpha=1.0: x - y * alpha,
    "rsub": lambda x, y, alpha=1.0: y - x * alpha,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": divide,
    "reciprocal": partial(divide, 1.0),
    "rsqrt": lambda x: divide(1.0, line("sqrt", x)),
    "pow": _power,
    "remainder": _remainder,
    "addcmul": lambda x, y, z, *, value=1.0: x + y * value * z,
    "lerp": _lerp,
    "sgn": lambda x: less(0.0, x) - less(x, 0.0),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "hardtanh": lambda x, low=-1.0, high=1.0: _clamp(x, low, high),
    "relu": relu,
    "sigmoid": lambda x: divide(1.0, line("exp", -x) + 1.0),
    "threshold_backward": _threshold_backward,
    "tanh_backward": lambda slope, y: slope * (1.0 - y * y),
    "sigmoid_backward": lambda slope, y: slope * (1.0 - y) * y,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "nan_to_num": _nan_to_num,
    "eq": equal,
    "ne": lambda x, y: _not(equal(x, y)),
    "lt": less,
    "le": at_most,
    "gt": lambda x, y: less(y, x),
    "ge": lambda x, y: at_most(y, x),
    "isnan": lambda x: _not(equal(x, x)),
    "logical_not": _not,
    "logical_and": _and,
    "logical_or": _or,
    "clone": lambda x, *, memory_format=None: x,
    "_to_copy": lambda x, **placement: x,
    "copy": lambda _, x, non_blocking=False: x,
    "fill": lambda _, x: x,
    "zero": lambda _: 0.0,
}


def total(xs: Numbers) -> Number:
    return reduce(operator.add, xs, 0.0)


def _mean(xs: Numbers) -> Number:
    return divide(total(xs), float(len(xs)))


def _norm(xs: Numbers, ord: float = 2) -> Number:
    if ord != 2:
        raise Untapeable(f"it takes a norm of order {ord}")
    return line("sqrt", dot(xs, xs))


def _std(xs: Numbers, correction: float | None = None) -> Number:
    mean = _mean(xs)
    offsets = [x - mean for x in xs]
    return line("sqrt", divide(dot(offsets, offsets), float(len(xs) - (1 if correction is None else correction))))


def _argmax(xs: Numbers) -> Number:
    """The first of equals, and the first NaN before all."""
    best, place = xs[0], 0.0
    for index, x in enumerate(xs[1:], 1):
        stays = where(equal(best, best), at_most(x, best), 1.0)
        best, place = where(stays, best, x), where(stays, place, float(index))  # type: ignore[assignment]
    return place


def _argmin(xs: Numbers) -> Number:
    return _argmax([-x for x in xs])


# From the entries along the axes `dim` to one number for each result of the operator.
REDUCTIONS: dict[str, tuple[Callable[..., Number], ...]] = {
    "sum": (total,),
    "mean": (_mean,),
    "std": (_std,),
    "linalg_vector_norm": (_norm,),
    "amax": (partial(reduce, maximum),),
    "amin": (partial(reduce, minimum),),
    "argmax": (_argmax,),
    "argmin": (_argmin,),
    "max": (partial(reduce, maximum), _argmax),
    "min": (partial(reduce, minimum), _argmin),
    "any": (lambda xs: reduce(_or, xs, 0.0),),
    "all": (lambda xs: reduce(_and, xs, 1.0),),
}


def _softmax(xs: Numbers, half_to_float: bool = False) -> Numbers:
    largest = reduce(maximum, xs)
    powers: Numbers = [line("exp", x - largest) for x in xs]
    return [divide(power, total(powers)) for power in powers]


def _require_index(index: Number, count: int) -> None:
    line("require", where(at_most(0.0, index), less(index, float(count)), 0.0))


def pick(xs: Numbers, index: Number) -> Number:
    if isinstance(index, float):
        return xs[int(index)]
    _require_index(index, len(xs))
    return reduce(lambda found, i: where(equal(index, float(i)), xs[i], found), range(1, len(xs)), xs[0])


def _scatter(combine: Callable[[Number, Number], Number], xs: Numbers, indices: Numbers, values: Any) -> Numbers:
    for index, value in zip(indices, values if isinstance(values, list) else [values] * len(indices), strict=False):
        _require_index(index, len(xs))
        xs = [where(equal(index, float(i)), combine(x, value), x) for i, x in enumerate(xs)]
    return xs


# From the entries of each tensor along the one axis `dim`, to those of the result.
ALONG_AN_AXIS: dict[str, Callable[..., Numbers]] = {
    "_softmax": _softmax,
    "gather": lambda xs, indices: [pick(xs, index) for index in indices],
    "scatter": partial(_scatter, lambda _, value: value),
    "scatter_add": partial(_scatter, operator.add),
    "index_add": partial(_scatter, operator.add),
}

# These only move the entries of their first argument about, and fill the rest with zeros.
MOVES = {"cat", "stack", "flip", "roll", "repeat", "index", "index_select"}
MOVES |= {"select_backward", "slice_backward", "diagonal_backward", "constant_pad_nd"}

# These read only the shape of their argument.
FACTORIES = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full", "new_empty_strided"}

# What these mean when all their tensors hold truth values.
ON_TRUTHS = {
    "bitwise_not": "logical_not",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "add": "logical_or",
}
