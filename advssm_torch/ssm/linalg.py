"""Batched algebra on small matrices, shaped (..., m, n), and their square roots."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.func import debug_unwrap

from advssm_torch._native import Kernel, compiled
from advssm_torch._support.checks import broadcast_shapes
from advssm_torch._support.modes import has_autocast, without_autocast
from advssm_torch._support.torch_private import is_watched
from advssm_torch._support.waits import anywhere

_EIGH_BATCH = 8192
_PRODUCT = Kernel("steps.product", "mk,kn,mn->mn")


def join(parts: Sequence[Tensor], dim: int) -> Tensor:
    """`torch.cat` along an axis counted from the end, broadcasting those before it."""
    if len(parts) == 1:
        return parts[0]
    if len(leading := {part.shape[:dim] for part in parts}) > 1:
        parts = [part.expand(*broadcast_shapes(*leading), *part.shape[dim:]) for part in parts]
    return torch.cat(list(parts), dim)


def matmul(left: Tensor, right: Tensor, plus: Tensor | None = None) -> Tensor:
    """left @ right + plus, at full precision under autocast too."""
    if has_autocast():
        with without_autocast():
            return matmul(left, right, plus)
    if left.dim() > 2 or right.dim() > 2:
        if (found := _PRODUCT(left, right, plus)) is not None:
            return found[0]
    elif plus is not None and left.dim() == right.dim() == plus.dim():
        return torch.addmm(plus, left, right)
    return left @ right if plus is None else left @ right + plus


@compiled("steps.product", "mn,n->m")
def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., m, n) times (..., n), in the wider of their dtypes."""
    shared = matrix.dim() <= vector.dim() + 1 and matrix.numel() == matrix.shape[-2] * matrix.shape[-1]
    if shared and matrix.dtype == vector.dtype:
        return matmul(vector, matrix.reshape(matrix.shape[-2:]).mT)
    return (matrix * vector.unsqueeze(-2)).sum(-1)


@compiled("steps.sandwich", "mn,nn,mm->mm")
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
    return numerator * defined / denominator.where(defined, 1.0)


def is_followed(value: Tensor) -> bool:
    """Whether a derivative of any kind may be taken through it."""
    if debug_unwrap(value) is not value:  # under a transform of torch.func
        return True
    return (torch.is_grad_enabled() and value.requires_grad) or unpack_dual(value).tangent is not None


def length(vector: Tensor) -> Tensor:
    """(..., 1): the norm of (..., n). At zero all its derivatives are zero, where torch's second is NaN."""
    if not is_followed(vector):
        return torch.linalg.vector_norm(vector, dim=-1, keepdim=True)
    zero = (vector == 0).all(-1, keepdim=True)
    return torch.linalg.vector_norm(vector.masked_fill(zero, 1.0), dim=-1, keepdim=True).masked_fill(zero, 0.0)


@compiled("steps.unit", "n->n")
def unit(vector: Tensor) -> Tensor:
    """Scale (..., n) to length one, however small it is. Zero stays zero."""
    vector = ratio(vector, vector.detach().abs().amax(-1, keepdim=True))
    return ratio(vector, length(vector))


def restrict(cov: Tensor, kept: Tensor) -> Tensor:
    """Zero the rows and columns of (..., n, n) where `kept` (..., n) is False."""
    return torch.where(kept.unsqueeze(-1) & kept.unsqueeze(-2), cov, 0.0)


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
        return diagonal(self.whitener) != 0


def log_density_peak(whitener: Tensor) -> Tensor:
    """The log density at the mean of the Gaussian with this whitener, over its live entries."""
    inverse_std = diagonal(whitener)
    return torch.where(inverse_std == 0, 1.0, inverse_std / math.sqrt(2 * math.pi)).log().sum(-1)


@compiled("steps.root", "nn->nn,nn", Root)
def root(cov: Tensor) -> Root:
    """Factor (..., n, n), by LAPACK where that is possible and faster."""
    size = cov.shape[-1]
    if (size <= 3 and cov.numel() > 4096) or is_watched() or not cov.is_cpu:
        return eliminate(cov)
    factor, failed = torch.linalg.cholesky_ex(cov)
    if anywhere(failed) or anywhere(diagonal(factor).square() <= _pivot_floor(cov)):
        return eliminate(cov)
    return Root(factor, torch.linalg.solve_triangular(factor, identity(size, cov), upper=False))


@compiled("steps.root", "nn->nn,nn", Root)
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
    whitener = eliminate(cov).whitener
    return matmul(whitener.mT, whitener)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, in batches small enough for cuSOLVER, which is reported to fail on tens of thousands."""
    parts = [torch.linalg.eigh(part) for part in matrix.reshape(-1, *matrix.shape[-2:]).split(_EIGH_BATCH)]
    values, vectors = (torch.cat(each) for each in zip(*parts, strict=True))
    return values.reshape(matrix.shape[:-1]), vectors.reshape(matrix.shape)


def eigvalsh(matrix: Tensor) -> Tensor:
    """The eigenvalues of `eigh`, with a gradient that is finite where they repeat."""
    parts = matrix.reshape(-1, *matrix.shape[-2:]).split(_EIGH_BATCH)
    return torch.cat([torch.linalg.eigvalsh(part) for part in parts]).reshape(matrix.shape[:-1])


def clip_share(vector: Tensor, limit: Tensor | float) -> Tensor:
    """(..., 1): the share of (..., n) that fits within length `limit`."""
    return limit / length(vector).clamp_min(limit)


@compiled("steps.clip_to_ball", "n->n")
def clip_to_ball(vector: Tensor) -> Tensor:
    """Shorten (..., n) to at most length one."""
    return clip_length(vector, 1.0)


def clip_length(vector: Tensor, limit: float) -> Tensor:
    """Shorten (..., n) to at most `limit`."""
    return vector * clip_share(vector, limit)
