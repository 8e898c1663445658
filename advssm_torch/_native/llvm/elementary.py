"""exp and tanh on a whole row at once, to a few units in the last place. The C library's take one number a call."""

import math

from llvmlite import ir

from advssm_torch._native.llvm.symbols import INTEGER, Value, function, recording, where

# log 2 in two parts, of which the first ends in enough zero bits for its multiples to be exact.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10
_TERMS = 13  # of the series, which at |r| ≤ log 2 / 2 leave less than rounding


def _reduced(x: Value) -> tuple[Value, Value]:
    """The whole number k and exp(r) − 1, for x = k log 2 + r."""
    k = function("rint", x * (1 / math.log(2)))
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    series = r * (1 / math.factorial(_TERMS)) + 1 / math.factorial(_TERMS - 1)
    for n in range(_TERMS - 2, 1, -1):
        series = function("fmuladd", series, r, 1 / math.factorial(n))
    return k, function("fmuladd", series, r * r, r)


def _power_of_two(k: Value) -> Value:
    """Adding 2⁵² leaves the biased exponent in the lowest bits, from where it is shifted into place."""
    builder, integers = recording.get(), ir.VectorType(INTEGER, k.code.type.count)
    bits = builder.bitcast((k + (2.0**52 + 1023)).code, integers)
    return Value(builder.bitcast(builder.shl(bits, integers([52] * integers.count)), k.code.type))


def exp(x: Value) -> Value:
    k, rest = _reduced(where(x > 710.0, 710.0, where(x < -746.0, -746.0, x)))
    half = function("rint", k * 0.5)  # 2ᵏ itself may be out of range
    return (rest + 1.0) * _power_of_two(half) * _power_of_two(k - half)


def tanh(x: Value) -> Value:
    k, rest = _reduced(where(abs(x) > 20.0, 20.0, abs(x)) * 2.0)
    scale = _power_of_two(k)
    grown = function("fmuladd", scale, rest, scale - 1.0)  # exp(2|x|) − 1, without cancelling
    return function("copysign", grown / (grown + 2.0), x)
