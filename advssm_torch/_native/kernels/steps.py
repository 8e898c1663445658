"""Kernels for one step. Each is the twin of the torch function of the same name."""

import math
import operator
import sys

from advssm_torch._native.llvm.matrix import Matrix, every, identity, positions, total
from advssm_torch._native.llvm.symbols import Value, Variable, as_value, decline_unless, function, loop, when, where

EPS = sys.float_info.epsilon


def product(left: Matrix, right: Matrix, plus: Matrix | None = None) -> Matrix:
    return left @ right if plus is None else left @ right + plus


def sandwich(outer: Matrix, inner: Matrix, plus: Matrix | None = None) -> Matrix:
    return product(outer @ inner, outer.T, plus)


def symmetrize(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) * 0.5


def length_sq(vector: Matrix) -> Value:
    return (vector.T @ vector)[0, 0]


def is_finite(matrix: Matrix) -> Value:
    rows, columns = matrix.shape
    return every(rows, lambda i: every(columns, lambda j: abs(matrix[i, j]) <= sys.float_info.max))


def within(error: Matrix, cov: Matrix, tolerance: float) -> Value:
    """Judges each entry on the scale of its own two variances."""
    size = cov.shape[0]
    std = Matrix.of(size, 1, lambda i, _: function("sqrt", abs(cov[i, i]) * tolerance))
    return every(size, lambda i: every(size, lambda j: abs(error[i, j]) <= std[i, 0] * std[j, 0]))


def root(cov: Matrix) -> tuple[Matrix, Matrix]:
    size = cov.shape[0]
    rest, basis, upper, whitener = cov.copy(), identity(size), Matrix(size, size), Matrix(size, size)
    for j in loop(size):
        pivot = rest[j, j]
        scale = where(pivot <= abs(cov[j, j]) * (2 * size * EPS), 0.0, as_value(1.0) / function("sqrt", pivot))
        upper.set_row(j, where(positions(size) >= j, rest.row(j) * scale, 0.0))
        whitener.set_row(j, basis.row(j) * scale)
        for i in loop(size):
            rest.set_row(i, rest.row(i) - upper.row(j) * upper[j, i])
            basis.set_row(i, basis.row(i) - whitener.row(j) * upper[j, i])
    return upper.T, whitener


def correct(cov: Matrix, emission: Matrix, noise_cov: Matrix) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    cross = emission @ cov
    factor, whitener = root(cross @ emission.T + noise_cov)
    gain = (whitener @ cross).T @ whitener
    kept = identity(cov.shape[0]) - gain @ emission
    return factor, whitener, gain, symmetrize(sandwich(kept, cov, sandwich(gain, noise_cov)))


def observed_part(emission: Matrix, noise_cov: Matrix, obs: Matrix) -> tuple[Matrix, Matrix]:
    """The sensor, with zeros for the entries that are NaN in `obs`."""
    seen = obs.map(lambda entry: where(entry.equals(entry), 1.0, 0.0))
    return Matrix.of_rows(*emission.shape, lambda i: emission.row(i) * seen[i, 0]), symmetrize(noise_cov) * (
        seen @ seen.T
    )


def without_nan(matrix: Matrix, like: Matrix) -> Matrix:
    """`matrix`, with zeros where `like` is NaN."""
    return matrix.map(lambda row, other: where(other.equals(other), row, 0.0), like)


def decline_if_redundant(whitener: Matrix, obs: Matrix) -> None:
    """An observed entry without variance of its own has to be checked against the others, which torch's code does."""
    decline_unless(every(obs.shape[0], lambda i: (whitener[i, i] > 0.0) | ~obs[i, 0].equals(obs[i, 0])))


def log_density_peak(whitener: Matrix) -> Value:
    scale = 1 / math.sqrt(2 * math.pi)
    return total(whitener.shape[0], lambda i: function("log", where(whitener[i, i] > 0.0, whitener[i, i] * scale, 1.0)))


def linear_step(
    mean: Matrix,
    cov: Matrix,
    obs: Matrix,
    transition: Matrix,
    process_cov: Matrix,
    emission: Matrix,
    obs_cov: Matrix,
    action: Matrix | None = None,
    control: Matrix | None = None,
    feedthrough: Matrix | None = None,
) -> tuple[Matrix, Matrix]:
    """The twin of `KalmanFilter.step` under the nominal rule."""
    mean = product(transition, mean, action and control and control @ action)
    expected = product(emission, mean, action and feedthrough and feedthrough @ action)
    _, whitener, gain, cov = correct(
        sandwich(transition, cov, symmetrize(process_cov)), *observed_part(emission, obs_cov, obs)
    )
    mean += gain @ without_nan(obs - expected, obs)
    decline_if_redundant(whitener, obs)
    decline_unless(is_finite(mean))
    return mean, cov


def is_plain_covariance(cov: Matrix) -> Value:
    """1 if it is finite, symmetric and positive definite, apart from rows of zeros. Otherwise 0: look closer."""
    size, whitener = cov.shape[0], root(cov)[1]

    def is_fine(i: Value, j: Value) -> Value:
        gap = cov[i, j] - cov[j, i]
        return (gap * gap <= cov[i, i] * cov[j, j] * 1e-20) & ((whitener[i, i] > 0.0) | cov[i, j].equals(0.0))

    return is_finite(cov) & every(size, lambda i: every(size, lambda j: is_fine(i, j)))


def unit(vector: Matrix) -> Matrix:
    largest = Variable(0.0)
    for i in loop(vector.shape[0]):
        largest.value = function("maxnum", largest.value, abs(vector[i, 0]))
    scaled = vector.map(lambda entry: entry / where(largest.value > 0.0, largest.value, 1.0))
    length = function("sqrt", length_sq(scaled))
    return scaled.map(lambda entry: entry / where(length > 0.0, length, 1.0))


def clip_to_ball(vector: Matrix) -> Matrix:
    length = function("sqrt", length_sq(vector))
    return vector * where(length <= 1.0, 1.0, as_value(1.0) / length)


def solve_secular(weights: Matrix, gaps: Matrix, radius: Matrix, *, steps: int) -> Value:
    """It stops once Newton's steps have, which a batch in torch cannot know without reading from the device."""
    size, weights = (
        weights.shape[0],
        weights.map(lambda entry: where(radius[0, 0] > 0.0, entry / radius[0, 0], entry * 0.0)),
    )
    gaps = gaps.map(lambda gap, weight: where(weight.equals(0.0), 1.0, gap), weights)
    shift, moving = Variable(0.0), Variable(True)
    for i in loop(size):
        shift.value = function("maxnum", shift.value, abs(weights[i, 0]) - gaps[i, 0])
    for _ in loop(steps):
        with when(moving.value):
            shifted = gaps.map(lambda gap: gap + shift.value)
            terms = weights.map(operator.truediv, shifted)
            norm_sq, slope = length_sq(terms), (terms.T @ terms.map(operator.truediv, shifted))[0, 0]
            following = shift.value + (function("sqrt", norm_sq) - 1.0) * norm_sq / slope
            moving.value = following > shift.value
            shift.value = where(moving.value, following, shift.value)
    return shift.value
