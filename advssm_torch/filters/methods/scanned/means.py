"""Linear recurrences with known matrices, which is what the means are once the gains are known.

Data are (..., T, k, c), with a column for each of c series. Matrices are (..., n, p, k) with n ≤ T: once the filter is
steady the last of them repeats, and is not spelled out.
"""

from torch import Tensor

from advssm_torch.ssm.linalg import join, matmul
from advssm_torch.ssm.scan import affine_states, stretch, window


def _spans(matrices: Tensor, columns: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The steps that have matrices of their own, and then the steady ones."""
    varying, length = matrices.shape[-3], columns.shape[-3]
    if varying in (1, length):
        return [(matrices, columns)]
    head, tail = columns.split([varying, length - varying], -3)
    return [(matrices, head), (window(matrices, varying, length), tail)]


def times(matrices: Tensor, columns: Tensor, plus: Tensor | None = None) -> Tensor:
    """The product at each step."""
    product = join([matmul(stretch(part, steps.shape[-3]), steps) for part, steps in _spans(matrices, columns)], -3)
    return product if plus is None else product + plus


def arrivals(factor: Tensor, offset: Tensor, start: Tensor, *, reverse: bool = False) -> Tensor:
    """The state on arriving at each step of x ← factor x + offset, from `start` (..., 1, k, c) at either end."""
    order, parts = slice(None, None, -1 if reverse else 1), []
    for part, shifts in _spans(factor, offset)[order]:
        states = affine_states(part, shifts, start, reverse=reverse)
        arrived, start = states.split([shifts.shape[-3], 1][order], -3)[order]
        parts.append(arrived)
    return join(parts[order], -3)
