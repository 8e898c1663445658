"""A memory layout in which many tiny matrices multiply quickly.

BLAS spends most of its time on overhead when matrices are tiny. So a long batch or time axis may be made the fastest
one in memory (`vectorize`). The functions here notice that, work on whole rows of memory at once, and keep the layout.
Shapes stay (..., m, n), and values do not depend on it.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_TINY, _LONG = 8, 256  # the largest matrices, and the shortest axis, for which this layout wins


def broadcast_shapes(*shapes: Sequence[int]) -> tuple[int, ...]:
    """As `torch.broadcast_shapes`, which is ten times slower and imports SymPy. Raises ValueError."""
    return np.broadcast_shapes(*(tuple(shape) for shape in shapes))


def fast_axis(matrix: Tensor) -> int | None:
    """The leading axis, counted from the end, along which these matrices are vectorised."""
    shape, strides = matrix.shape, matrix.stride()
    for axis in range(-len(shape), -2):
        if strides[axis] == 1 and shape[axis] >= _LONG and shape[-1] <= _TINY >= shape[-2]:
            return axis
    return None


def longest_axis(batch: Sequence[int], time: int) -> int | None:
    """The axis of series (*batch, time, m, n) that is worth vectorising: a wide batch, or else a long time."""
    if max(batch, default=0) >= _LONG:
        return list(batch).index(max(batch)) - len(batch) - 3
    return -3 if time >= _LONG else None


def vectorize(matrix: Tensor, axis: int | None) -> Tensor:
    """Copy into the layout in which `axis` is fastest, if there is such an axis and the layout would help."""
    if axis is None or matrix.dim() < -axis or matrix.shape[axis] < _LONG or max(matrix.shape[-2:]) > _TINY:
        return matrix
    return matrix if matrix.stride(axis) == 1 else matrix.movedim(axis, -1).contiguous().movedim(-1, axis)


def join(parts: Sequence[Tensor], dim: int) -> Tensor:
    """`torch.cat` along one of the last three axes, broadcasting the batch and keeping a vectorised layout."""
    if len(parts) == 1:
        return parts[0]
    if len({part.shape[:dim] for part in parts}) > 1:
        batch = broadcast_shapes(*(part.shape[:dim] for part in parts))
        parts = [part.expand(*batch, *part.shape[dim:]) for part in parts]
    axis = fast_axis(parts[-1]) or fast_axis(parts[0])
    if axis is None:
        return torch.cat(list(parts), dim)
    moved = -1 if dim == axis else dim - (dim > axis)
    return torch.cat([part.movedim(axis, -1) for part in parts], moved).movedim(-1, axis)


def matmul(left: Tensor, right: Tensor, plus: Tensor | None = None) -> Tensor:
    """left @ right + plus."""
    if torch._C._is_any_autocast_enabled():
        with torch._C._DisableAutocast():
            return matmul(left, right, plus)
    if left.dim() == 1:
        return left @ right
    if plus is not None and left.dim() == right.dim() == plus.dim() == 2:
        return torch.addmm(plus, left, right)
    of_left, of_right = fast_axis(left), fast_axis(right)
    if of_left is not None and of_left == of_right:
        pairs = zip(left.unsqueeze(-1).unbind(-2), right.unsqueeze(-2).unbind(-3), strict=True)
        product = torch.mul(*next(pairs)) if plus is None else torch.addcmul(plus, *next(pairs))
        for column, row in pairs:
            product.addcmul_(column, row)
        return product
    if of_left is not None and _is_single(right, left):
        product = _times_single(left, right, of_left)
    elif of_right is not None and _is_single(left, right):
        product = _times_single(right.mT, left.mT, of_right).mT
    else:
        product = vectorize(left @ right, of_left or of_right)
    return product if plus is None else product + plus


def _is_single(matrix: Tensor, other: Tensor) -> bool:
    return matrix.dim() <= other.dim() and matrix.numel() == matrix.shape[-2] * matrix.shape[-1]


def _times_single(many: Tensor, single: Tensor, axis: int) -> Tensor:
    """One long BLAS product for each row."""
    rows = many.movedim(axis, -1)
    flat = rows.flatten(0, -3)
    product = torch.bmm(single.reshape(single.shape[-2:]).mT.expand(len(flat), -1, -1), flat)
    return product.unflatten(0, rows.shape[:-2]).movedim(-1, axis)
