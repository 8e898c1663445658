"""What torch's operators do to single numbers. Names and arguments are those of `torch.ops.aten`."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any

from advssm_torch._native.admission import Declined
from advssm_torch._native.tapes.lines import (
    Line,
    Number,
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
    if y in (0.5, -0.5):  # which torch takes by the root, with its own signs at −0 and −∞
        return line("sqrt", x) if y == 0.5 else divide(1.0, line("sqrt", x))
    return 1.0 if y == 0 else x if y == 1 else x * x if y == 2 else line("pow", x, y)


def _remainder(x: Number, y: Number) -> Number:
    rest = line("fmod", x, y)
    return where(less(rest * y, 0.0), rest + y, rest)


def _threshold_backward(slope: Number, x: Number, threshold: Number) -> Number:
    if isinstance(x, Line) and x.operation == "rectified" and threshold == 0:
        return where(x, slope, 0.0)
    return where(at_most(x, threshold), 0.0, slope)


def _nan_to_num(x: Number, nan: Number | None = None, *_: Number | None) -> Number:
    line("require", _not(equal(line("abs", x), math.inf)))  # what replaces an infinity depends on the dtype
    return where(equal(x, x), x, 0.0 if nan is None else nan)


def _quotient(x: Number, y: Number, *, rounding_mode: str | None = None) -> Number:
    if rounding_mode is None:
        return divide(x, y)
    return line("round", divide(x - (_remainder(x, y) if rounding_mode == "floor" else line("fmod", x, y)), y))


def _unary(name: str) -> Callable[[Number], Number]:
    return lambda x: line(name, x)


def _sigmoid(x: Number) -> Number:
    return divide(1.0, line("exp", -x) + 1.0)


def _softplus(x: Number, beta: Number = 1.0, limit: Number = 20.0) -> Number:
    return where(less(limit, x * beta), x, divide(line("log1p", line("exp", x * beta)), beta))


def _normal_below(x: Number) -> Number:
    return (line("erf", x * 0.5**0.5) + 1.0) * 0.5


def _elu_backward(slope: Number, alpha: float, scale: float, rate: float, is_result: float, x: Number) -> Number:
    below = x + alpha * scale if is_result else line("exp", x * rate) * (alpha * scale)
    return slope * where(at_most(x, 0.0), below * rate, scale)


UNARY_LIBRARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "log", "log1p", "expm1", "erf")

# Entry by entry. A keyword that is not listed makes the function untapeable.
POINTWISE: dict[str, Callable[..., Number]] = {
    **{name: _unary(name) for name in ("abs", "sqrt", "exp", "tanh", "round", "floor", *UNARY_LIBRARY)},
    "atan2": lambda y, x: line("atan2", y, x),
    "fmod": lambda x, y: line("fmod", x, y),
    "hypot": lambda x, y: line("hypot", x, y),
    "add": lambda x, y, *, alpha=1.0: x + y * alpha,
    "sub": lambda x, y, *, alpha=1.0: x - y * alpha,
    "rsub": lambda x, y, alpha=1.0: y - x * alpha,
    "mul": lambda x, y: x * y,
    "neg": lambda x: -x,
    "div": _quotient,
    "reciprocal": partial(divide, 1.0),
    "rsqrt": lambda x: divide(1.0, line("sqrt", x)),
    "pow": _power,
    "remainder": _remainder,
    "addcmul": lambda x, y, z, *, value=1.0: x + y * value * z,
    "lerp": _lerp,
    "ceil": lambda x: -line("floor", -x),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    **dict.fromkeys(("sgn", "sign"), lambda x: less(0.0, x) - less(x, 0.0)),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "hardtanh": lambda x, low=-1.0, high=1.0: _clamp(x, low, high),
    "relu": relu,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "leaky_relu": lambda x, below=0.01: where(less(0.0, x), x, x * below),
    "elu": lambda x, alpha=1.0: where(less(0.0, x), x, line("expm1", x) * alpha),
    "softplus": _softplus,
    "gelu": lambda x: x * _normal_below(x),
    "silu_backward": lambda slope, x: slope * _sigmoid(x) * (1.0 + x * (1.0 - _sigmoid(x))),
    "leaky_relu_backward": lambda slope, x, below, is_result: where(less(0.0, x), slope, slope * below),
    "elu_backward": _elu_backward,
    "softplus_backward": lambda slope, x, beta, limit: where(less(limit, x * beta), slope, slope * _sigmoid(x * beta)),
    "gelu_backward": lambda slope, x: slope * (_normal_below(x) + x * line("exp", x * x * -0.5) * math.tau**-0.5),
    "hardtanh_backward": lambda slope, x, low, high: where(_or(at_most(x, low), at_most(high, x)), 0.0, slope),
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
        raise Declined(f"it takes a norm of order {ord}")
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
    "amax": (lambda xs: reduce(maximum, xs),),
    "amin": (lambda xs: reduce(minimum, xs),),
    "argmax": (_argmax,),
    "argmin": (_argmin,),
    "max": (lambda xs: reduce(maximum, xs), _argmax),
    "min": (lambda xs: reduce(minimum, xs), _argmin),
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
    if not isinstance(index, Line):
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
    "_softmax_backward_data": lambda slopes, ys, _: [
        y * (x - dot(slopes, ys)) for x, y in zip(slopes, ys, strict=True)
    ],
    "cumsum": lambda xs: list(accumulate(xs)),
    "linalg_cross": lambda xs, ys: [xs[i - 2] * ys[i - 1] - xs[i - 1] * ys[i - 2] for i in range(3)],
    "gather": lambda xs, indices: [pick(xs, index) for index in indices],
    "scatter": partial(_scatter, lambda _, value: value),
    "scatter_add": partial(_scatter, operator.add),
    "index_add": partial(_scatter, operator.add),
}

# These only move the entries of their first argument about, and fill the rest with zeros.
MOVES = {"cat", "stack", "flip", "roll", "repeat", "index", "index_select", "diag_embed", "tril", "triu"}
MOVES |= {"select_backward", "slice_backward", "diagonal_backward", "constant_pad_nd"}

# These read only the shape of their argument.
FACTORIES = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full", "new_empty_strided"}
FACTORIES |= {"empty_like", "new_empty"}

# What these mean when all their tensors hold truth values.
ON_TRUTHS = {
    "bitwise_not": "logical_not",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "add": "logical_or",
}
