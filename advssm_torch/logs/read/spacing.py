"""The lengths of a log's steps, and the exact matrices of a linear model over a step of any length."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import matrix_balance
from torch import Tensor

ROUNDING = 0.02  # steps may differ by this share and still count as equal, since times are often rounded
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TERMS, _SMALL_NORM, _STEPS_AT_ONCE = 18, 0.25, 2**16  # of the power series


class Spacing(NamedTuple):
    """The step into each row (..., T). A row with nothing before it, the first or a restart, has the typical one."""

    lengths: np.ndarray
    restarts: np.ndarray  # where the clock stepped back, so that a new series begins
    typical: float
    unit: str | None = None  # a key of SECONDS, if it is known

    @classmethod
    def even(cls, rows: int) -> "Spacing":
        return cls(np.ones(rows), np.zeros(rows, bool), 1.0)

    def take(self, rows: slice | np.ndarray) -> "Spacing":
        return self._replace(lengths=self.lengths[rows], restarts=self.restarts[rows])

    def off_grid(self, step: float, tolerance: float = ROUNDING) -> np.ndarray:
        """Where a length is not a whole number of `step`."""
        whole = np.rint(self.lengths / step) * step
        return np.abs(self.lengths - whole) > tolerance * whole

    def grid_step(self, tolerance: float = ROUNDING) -> float:
        """The typical length, or the shortest if that is common and divides all others, as when most rows are lost."""
        shortest = float(self.lengths[self.lengths > 0].min())
        common = np.mean(np.rint(self.lengths / shortest) == 1) >= 0.1
        finer = shortest < 0.75 * self.typical and common and not self.off_grid(shortest, tolerance).any()
        return shortest if finer else self.typical


def typical_length(lengths: np.ndarray) -> float:
    positive = lengths[lengths > 0]
    return float(np.quantile(positive, 0.5, method="lower")) if len(positive) else 1.0


def is_even(lengths: np.ndarray) -> bool:
    return bool((np.abs(lengths / typical_length(lengths) - 1) <= ROUNDING).all())


class Motion(NamedTuple):
    """s ← transition s + control a + noise of covariance process_cov, with each (..., ds, ·). Also their rates."""

    transition: Tensor
    process_cov: Tensor
    control: Tensor

    def then(self, later: "Motion") -> "Motion":
        """Both steps as one, under the same action."""
        cov = later.transition @ self.process_cov @ later.transition.mT + later.process_cov
        return Motion(later.transition @ self.transition, cov, later.transition @ self.control + later.control)

    def take(self, rows: Tensor) -> "Motion":
        return Motion(*(matrix[rows] for matrix in self))

    def put(self, rows: Tensor, values: "Motion") -> None:
        for matrix, value in zip(self, values, strict=True):
            matrix[rows] = value


def repeat(step: Motion, counts: np.ndarray) -> Motion:
    """`counts` (...) whole steps as one, by repeated squaring, so that a long gap costs no more than a short one."""
    distinct, index = torch.tensor(counts, dtype=torch.int64).unique(return_inverse=True)
    total = Motion(*(matrix.new_zeros(len(distinct), *matrix.shape) for matrix in step))
    total.transition.diagonal(dim1=-2, dim2=-1).fill_(1)
    for bit in range(int(distinct.max()).bit_length()):
        rows = (distinct >> bit) % 2 == 1
        total.put(rows, total.take(rows).then(step))
        step = step.then(step)
    return total.take(index)


def integrate(rates: Motion, lengths: np.ndarray) -> Motion:
    """Steps of `lengths` (...) of ds = (drift s + control a) dt + noise, for `rates` = (drift, diffusion, control).

    A power series gives a small part of each step, which is then doubled. One exponential of Van Loan's block matrix
    would give the same, but it overflows for a stable model over a long gap.
    """
    drift, size = rates.transition, len(rates.transition)
    terms = [Motion(drift, rates.process_cov, rates.control)]
    finite = not torch.linalg.matrix_power(drift, size).any()  # as for a constant velocity: the series then ends
    pace = 1.0 if finite else float(np.linalg.norm(matrix_balance(drift.numpy(), permute=False)[0], 1))
    for order in range(2, 2 * size if finite else _TERMS):
        last, scaled = terms[-1], drift / (pace * order)
        spread = scaled @ last.process_cov
        terms.append(Motion(scaled @ last.transition, spread + spread.mT, scaled @ last.control))
    while len(terms) > 1 and not any(matrix.any() for matrix in terms[-1]):
        terms.pop()
    coefficients = [torch.stack(matrices) for matrices in zip(*terms, strict=True)]

    flat = torch.tensor(lengths, dtype=torch.float64).flatten()
    result = Motion(*(flat.new_empty(len(flat), *matrix.shape) for matrix in rates))
    for rows in torch.arange(len(flat)).split(_STEPS_AT_ONCE):
        halvings = (flat[rows] * pace / _SMALL_NORM).log2().ceil().clamp(0, 0 if finite else math.inf)
        short = (flat[rows] / 2**halvings).unsqueeze(-1)
        powers = short * (short * pace) ** torch.arange(len(terms))
        part = Motion(*(torch.tensordot(powers, each, 1) for each in coefficients))
        part.transition.diagonal(dim1=-2, dim2=-1).add_(1)
        for done in range(int(halvings.max())):
            growing = part.take(halvings > done)
            part.put(halvings > done, growing.then(growing))
        result.put(rows, part)
    return Motion(*(matrix.unflatten(0, lengths.shape) for matrix in result))
