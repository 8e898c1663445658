"""Batched algebra on small matrices, always shaped (..., m, n).

BLAS and LAPACK spend most of their time on overhead when matrices are tiny. So a wide batch may be stored with the
batch as the fastest axis in memory (`to_batch_last`). The functions here notice that, switch to a few elementwise
operations, and keep the layout. Values do not depend on it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

TINY = 8  # the largest dimension for which elementwise algebra wins


def is_batch_last(matrix: Tensor) -> bool:
    return matrix.dim() > 2 and 1 in matrix.stride()[:-2] and max(matrix.shape[-2:]) <= TINY


def to_batch_last(series: Tensor, batch: Sequence[int]) -> Tensor:
    """Copy (..., T, m, n), broadcast to `batch`, into the batch-last layout."""
    inner, outer = (-3, -2, -1), (0, 1, 2)
    return series.expand(*batch, *series.shape[-3:]).movedim(inner, outer).contiguous().movedim(outer, inner)


def join(parts: Sequence[Tensor], dim: int) -> Tensor:
    """`torch.cat` along one of the last three axes, broadcasting the batch and keeping the last part's layout."""
    if len(parts) == 1:
        return parts[0]
    if len({part.shape[:dim] for part in parts}) > 1:
        batch = broadcast_shapes(*(part.shape[:dim] for part in parts))
        parts = [part.expand(*batch, *part.shape[dim:]) for part in parts]
    size, inner = parts[-1].dim(), max(2, -dim)
    if size <= inner or not is_batch_last(parts[-1]):
        return torch.cat(list(parts), dim)
    forth, back = (*range(-inner, 0), *range(size - inner)), (*range(inner, size), *range(inner))
    return torch.cat([part.permute(forth) for part in parts], dim + inner).permute(back)


def broadcast_shapes(*shapes: Sequence[int]) -> tuple[int, ...]:
    """As `torch.broadcast_shapes`, which is ten times slower and imports SymPy. Raises ValueError."""
    return np.broadcast_shapes(*(tuple(shape) for shape in shapes))


def matmul(left: Tensor, right: Tensor, plus: Tensor | None = None) -> Tensor:
    """left @ right + plus."""
    if is_batch_last(left) and is_batch_last(right):
        pairs = zip(left.unsqueeze(-1).unbind(-2), right.unsqueeze(-2).unbind(-3), strict=True)
        product = torch.mul(*next(pairs))
        for column, row in pairs:
            product.addcmul_(column, row)
    elif plus is not None and left.dim() == right.dim() == plus.dim() == 2:
        return torch.addmm(plus, left, right)
    else:
        product = left @ right
    return product if plus is None else product + plus


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., m, n) times (..., n)."""
    if matrix.dim() == 2:
        return vector @ matrix.mT
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def sandwich(outer: Tensor, inner: Tensor, plus: Tensor | None = None) -> Tensor:
    """outer @ inner @ outerᵀ + plus."""
    return matmul(matmul(outer, inner), outer.mT, plus)


def outer(vector: Tensor) -> Tensor:
    return vector.unsqueeze(-1) * vector.unsqueeze(-2)


def symmetrize(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT).mul_(0.5)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient that is 0, with finite gradients, where the denominator is not positive."""
    defined = denominator > 0
    return numerator * defined / torch.where(defined, denominator, 1.0)


def unit(vector: Tensor) -> Tensor:
    """Scale (..., n) to length one, however small it is. Zero stays zero."""
    vector = ratio(vector, vector.detach().abs().amax(-1, keepdim=True))
    return ratio(vector, torch.linalg.vector_norm(vector, dim=-1, keepdim=True))


def restrict(cov: Tensor, kept: Tensor) -> Tensor:
    """Zero the rows and columns of (..., n, n) where `kept` (..., n) is False."""
    return cov * (kept.unsqueeze(-1) & kept.unsqueeze(-2))


class Root(NamedTuple):
    """A lower-triangular square root of a positive semidefinite matrix, and its inverse.

    An entry that earlier entries determine, or that has no variance, gets a zero column in `factor` and a zero row in
    `whitener`. So whitenerᵀ whitener is a generalised inverse, and nothing needs jitter.
    """

    factor: Tensor
    whitener: Tensor

    @property
    def live(self) -> Tensor:
        """(..., n): which entries carry variance of their own."""
        return diagonal(self.whitener) > 0


def log_density_peak(whitener: Tensor) -> Tensor:
    """The log density at the mean of the Gaussian with this whitener, over its live entries."""
    inverse_std = diagonal(whitener)
    return torch.where(inverse_std == 0, 1.0, inverse_std / math.sqrt(2 * math.pi)).log().sum(-1)


def root(cov: Tensor) -> Root:
    """Factor (..., n, n), by LAPACK where that is possible and faster."""
    size = cov.shape[-1]
    if is_batch_last(cov) or (size <= 3 and cov.numel() > 4096):
        return eliminate(cov)
    factor, failed = torch.linalg.cholesky_ex(cov)
    if failed.any() or (diagonal(factor).square() <= _pivot_floor(cov)).any():
        return eliminate(cov)
    return Root(factor, torch.linalg.solve_triangular(factor, identity(size, cov), upper=False))


def eliminate(cov: Tensor) -> Root:
    """`root` by Gaussian elimination, which handles singular matrices and never waits for the device."""
    floors = _pivot_floor(cov)[..., None, None].unbind(-3)
    basis = torch.zeros_like(cov) + identity(len(floors), cov)
    columns, rows = [], []
    for j, floor in enumerate(floors):
        column = cov.narrow(-1, j, 1)
        pivot = column.narrow(-2, j, 1)
        scale = torch.where(pivot <= floor, math.inf, pivot).rsqrt()
        columns.append(column * scale)
        rows.append(basis.narrow(-2, j, 1) * scale)
        if j + 1 < len(floors):
            cov = torch.addcmul(cov, columns[-1], columns[-1].mT, value=-1)
            basis = torch.addcmul(basis, columns[-1], rows[-1], value=-1)
    return Root(join(columns, -1), join(rows, -2))


def _pivot_floor(cov: Tensor) -> Tensor:
    """The size below which a pivot is rounding error. It is relative, so units do not matter."""
    return diagonal(cov.detach()).abs() * (2 * cov.shape[-1] * torch.finfo(cov.dtype).eps)


def pseudo_inverse(cov: Tensor) -> Tensor:
    whitener = root(cov).whitener
    return matmul(whitener.mT, whitener)


def clip_length(vector: Tensor, limit: float) -> Tensor:
    """Shorten (..., n) to at most `limit`."""
    return vector * (limit / torch.linalg.vector_norm(vector, dim=-1, keepdim=True).clamp_min(limit))
