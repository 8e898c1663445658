"""Linear recurrences with known matrices, which is what the means are once the gains are known.

Data are (..., T, k, c), with a column for each of c series. Matrices are (..., n, p, k) with n ≤ T: once the filter is
steady the last of them repeats, and is not spelled out.
"""

import torch
from torch import Tensor

from advssm_torch.ssm.linalg import join, matmul
from advssm_torch.ssm.scan import affine_states, window


def _spans(matrices: Tensor, columns: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The steps that have matrices of their own, and then the steady ones."""
    varying, length = matrices.shape[-3], columns.shape[-3]
    if varying in (1, length):
        return [(matrices, columns)]
    head, tail = columns.split([varying, length - varying], -3)
    return [(matrices, head), (window(matrices, varying, length), tail)]


def times(matrices: Tensor, columns: Tensor) -> Tensor:
    """The product at each step."""
    return join([matmul(*span) for span in _spans(matrices, columns)], -3)


def run_forwards(factor: Tensor, offset: Tensor, start: Tensor) -> Tensor:
    """`start` (..., 1, k, c), and the state after each step of x ← factor x + offset."""
    parts = [start]
    for span in _spans(factor, offset):
        parts.append(affine_states(*span, parts[-1][..., -1:, :, :])[..., 1:, :, :])
    return join(parts, -3)


def run_backwards(factor: Tensor, offset: Tensor) -> Tensor:
    """The state on arriving at each step, when the same recurrence runs from zero at the far end."""
    parts, state = [], torch.zeros_like(offset[..., :1, :, :])
    for span in reversed(_spans(factor, offset)):
        states = affine_states(*span, state, reverse=True)
        state = states[..., :1, :, :]
        parts.append(states[..., 1:, :, :])
    return join(parts[::-1], -3)
