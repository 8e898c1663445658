"""The largest eigenvalue and the pseudo-inverse in plain arithmetic.

LAPACK's routines make a GPU wait, cannot be recorded, and have no derivatives where eigenvalues repeat.
"""

import torch
from torch import Tensor

from advssm_torch.ssm.linalg import (
    diagonal,
    identity,
    is_followed,
    join,
    length,
    matmul,
    matvec,
    pseudo_inverse,
    ratio,
    unit,
)

_SQUARINGS = 32  # they part two eigenvalues that differ by a share of 1e-8
_EXACT_ORDERS = 2  # of derivatives


def top_eigenpair(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The largest eigenvalue (..., 1) of a positive semidefinite (..., n, n), and a unit eigenvector (..., n).

    The vector's largest entry is positive. Where the eigenvalue repeats, the vector is the one nearest an axis, the
    last of equals, and its derivatives have no part within that eigenspace.
    """
    size, fixed = matrix.shape[-1], matrix.detach()
    if size == 1:
        return matrix[..., 0], torch.ones_like(fixed[..., 0])
    eye, power = identity(size, fixed), _by_trace(fixed)
    # Rounding errors must not choose among equal eigenvalues.
    power = power * (power.abs() > 64 * torch.finfo(power.dtype).eps) + eye * (_trace(power) == 0)
    for count in range(1, _SQUARINGS + 1):
        power = matmul(power, power)
        power = power if count % 4 else _by_trace(power)
    favoured = diagonal(power) * torch.linspace(1, 1.001, size, dtype=fixed.dtype, device=fixed.device)
    vector = unit(matvec(power, (favoured == favoured.amax(-1, keepdim=True)).to(fixed.dtype)))
    if not is_followed(matrix):
        return _rayleigh(matrix, vector), vector
    top = _rayleigh(fixed, vector).unsqueeze(-1)
    projector = power / _rayleigh(power, vector).unsqueeze(-1)
    resolvent = matmul(eye - projector, pseudo_inverse(top * (eye + projector) - fixed))
    # These steps of Newton's method leave the value as it is, and each makes one more order of derivatives exact.
    for _ in range(_EXACT_ORDERS):
        residual = matvec(matrix, vector) - _rayleigh(matrix, vector) * vector
        vector = unit(vector + matvec(resolvent, residual - residual.detach()))
    return _rayleigh(matrix, vector), vector


def _trace(matrix: Tensor) -> Tensor:
    return diagonal(matrix).sum(-1)[..., None, None]


def _by_trace(matrix: Tensor) -> Tensor:
    return ratio(matrix, _trace(matrix))


def _rayleigh(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector * matvec(matrix, vector)).sum(-1, keepdim=True)


def weighted_inverse(matrix: Tensor, weights: Tensor) -> Tensor:
    """pinv(weights @ matrix) @ weights, for (..., m, n) and (..., m, m) that is invertible on the nonzero rows.

    It maps y to the shortest x that minimises ‖weights (y − matrix x)‖.
    """
    rows, columns = matrix.shape[-2:]
    basis = _orthonormalize(matrix, columns)
    reduced = matmul(basis, matmul(weights, matrix).mT)
    left, right = _orthonormalize(join([reduced, basis.expand(*reduced.shape[:-1], -1)], -1), rows).split(
        [rows, columns], -1
    )
    return matmul(right.mT, matmul(left, weights))


def _orthonormalize(matrix: Tensor, width: int) -> Tensor:
    """Gram–Schmidt on the rows' first `width` entries, which the rest follow. A dependent row becomes zero."""
    done: list[Tensor] = []
    for row in matrix.unbind(-2):
        floor = torch.finfo(row.dtype).eps ** 0.75 * length(row[..., :width].detach())
        for _ in range(2 if done else 0):  # the second pass removes the first one's rounding errors
            earlier = torch.stack(done, -2)
            row = row - matvec(earlier.mT, matvec(earlier[..., :width], row[..., :width]))
        left = length(row[..., :width])
        done.append(ratio(row, left * (left > floor)))
    return torch.stack(done, -2)
