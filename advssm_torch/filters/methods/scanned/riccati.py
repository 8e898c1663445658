"""The covariances and gains of a linear filter, which do not depend on the observed values.

Time is cut into growing chunks. A chunk is computed by an associative scan where that pays, and kept only if plain
steps from each of its covariances reproduce the next. Otherwise (wide priors, noise-free sensors, overflow) the plain
recursion computes it. A constant model stops as soon as it has converged.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import broadcast_shapes
from advssm_torch._support.tolerances import FORGOTTEN, STILL
from advssm_torch._support.torch_private import is_transformed
from advssm_torch._support.waits import anywhere
from advssm_torch.ssm.belief import correct
from advssm_torch.ssm.linalg import diagonal, identity, join, matmul, outer, sandwich
from advssm_torch.ssm.scan import Steps, each_step, every, interleave, scan, window

CHUNK_UNIT = 16  # chunks are multiples of this
CHUNK_ENTRIES = 2**19  # keeps temporaries in cache
_SMALL_ENTRIES = 2**15  # below this, the number of calls matters more than the arithmetic
_STRIDE = 8
_AGREEMENT = 1e-12


class Dynamics(NamedTuple):
    """The matrices that covariances depend on, each (..., T or 1, m, n), with missing entries zeroed."""

    transition: Tensor
    process_cov: Tensor
    emission: Tensor
    obs_cov: Tensor


class Gains(NamedTuple):
    """Each (..., n, ·, ·). If n is less than the series' length, the last step repeats."""

    cov: Tensor  # filtered
    gain: Tensor
    whitener: Tensor  # of the innovation


def compute_gains(dynamics: Dynamics, init_cov: Tensor, length: int, *, constant: bool) -> Gains:
    """Run the covariance recursion from `init_cov` (..., 1, ds, ds). With `constant` it may stop before `length`."""
    if not init_cov.is_cpu:
        return _with_one_wait(dynamics, init_cov, length)
    entries = math.prod(broadcast_shapes(*(x.shape[:-3] for x in (*dynamics, init_cov)))) * init_cov.shape[-1] ** 2
    # Short first chunks let a wide prior fail cheaply, and a constant model stop early.
    first, growth = max(64, min(256, 2 * _SMALL_ENTRIES // entries)), 1 if constant else 64
    most = 4 * CHUNK_ENTRIES // entries
    chunks: list[Gains] = []
    cov, done = init_cov, 0
    while done < length:
        stop = min(length, done + min(max(first, growth * done), most) // CHUNK_UNIT * CHUNK_UNIT)
        stride = math.gcd(stop - done, _STRIDE) if entries * (stop - done) >= _SMALL_ENTRIES else 1
        chunk = _scanned(_part(dynamics, done, stop), cov, stop - done, stride) if most >= 2 * CHUNK_UNIT else None
        if chunk is None:
            stop = min(length, done + CHUNK_UNIT * max(1, done // (4 * CHUNK_UNIT)))
            chunk = _stepped(_part(dynamics, done, stop), cov, stop - done)
        chunks.append(chunk)
        cov, done = chunks[-1].cov[..., -1:, :, :], stop
        if constant and done < length and _converged(dynamics, chunks[-1], done):
            break
    return Gains(*(join(parts, -3) for parts in zip(*chunks, strict=True)))


def _with_one_wait(dynamics: Dynamics, init_cov: Tensor, length: int) -> Gains:
    """Each chunk's check waits for the device. So plain steps get past the prior, and the rest is one chunk."""
    head = min(length, CHUNK_UNIT)
    chunks = [_stepped(_part(dynamics, 0, head), init_cov, head)]
    if head < length:
        rest = _part(dynamics, head, length), chunks[0].cov[..., -1:, :, :], length - head
        chunks.append(_scanned(*rest, 1) or _stepped(*rest))
    return Gains(*(join(parts, -3) for parts in zip(*chunks, strict=True)))


def _part(dynamics: Dynamics, start: int, stop: int) -> Dynamics:
    return Dynamics(*(window(matrix, start, stop) for matrix in dynamics))


def _step(dynamics: Dynamics, cov: Tensor) -> Gains:
    update = correct(sandwich(dynamics.transition, cov, dynamics.process_cov), dynamics.emission, dynamics.obs_cov)
    return Gains(update.cov, update.gain, update.root.whitener)


def _stepped(dynamics: Dynamics, cov: Tensor, length: int) -> Gains:
    steps, cov = [], cov.squeeze(-3)
    for matrices in zip(*(each_step(matrix, length) for matrix in dynamics), strict=True):
        steps.append(_step(Dynamics(*matrices), cov))
        cov = steps[-1].cov
    return Gains(*(torch.stack(parts, -3) for parts in zip(*steps, strict=True)))


def _scanned(dynamics: Dynamics, cov: Tensor, length: int, stride: int) -> Gains | None:
    """The scan of Särkkä and García-Fernández (2021), or None if it is not accurate here.

    An element (A, C, J) maps a covariance P to A (I + P J)⁻¹ P Aᵀ + C. The scan finds every `stride`-th covariance,
    and plain steps from all of those at once fill in the rest.
    """
    alone = correct(dynamics.process_cov, dynamics.emission, dynamics.obs_cov)
    seen = matmul(dynamics.emission, dynamics.transition)
    whitened = matmul(alone.root.whitener, seen)
    element: Steps = (dynamics.transition - matmul(alone.gain, seen), alone.cov, matmul(whitened.mT, whitened))
    for _ in range(stride.bit_length() - 1):
        element = _compose(every(element, 0, length, 2), every(element, 1, length, 2))
    covs = scan(element, cov, length // stride, _compose, _advance)
    steps, cov = [], covs[..., :-1, :, :]
    for offset in range(stride):
        steps.append(_step(Dynamics(*every(dynamics, offset, length, stride)), cov))
        cov = steps[-1].cov
    return Gains(*map(interleave, zip(*steps, strict=True))) if _agree(cov, covs[..., 1:, :, :], _AGREEMENT) else None


def _damping(cov: Tensor, information: Tensor) -> Tensor:
    return torch.linalg.inv_ex(matmul(cov, information, identity(cov.shape[-1], cov))).inverse


def _compose(first: Steps, second: Steps) -> Steps:
    damping = _damping(first[1], second[2])
    carried = matmul(damping, first[0])
    cov = sandwich(second[0], matmul(damping, first[1]), second[1])
    return matmul(second[0], carried), cov, matmul(carried.mT, matmul(second[2], first[0]), first[2])


def _advance(element: Steps, cov: Tensor) -> Tensor:
    return sandwich(element[0], matmul(_damping(cov, element[2]), cov), element[1])


@torch.no_grad()
def _agree(cov: Tensor, other: Tensor, tolerance: float) -> bool:
    """Compare each entry on the scale of its own two variances."""
    return not anywhere(~((cov - other).abs() <= tolerance * outer(diagonal(cov).abs().sqrt())))


@torch.no_grad()
def _converged(dynamics: Dynamics, last: Gains, done: int) -> bool:
    """Whether the covariance has stopped moving, and the filter has had time to forget its start.

    The first alone would be fooled by slow convergence, and by a prior at the steady state, whose gradient still moves.
    """
    cov = last.cov[..., -1:, :, :]
    if not _agree(cov, _step(dynamics, cov).cov, STILL):
        return False
    loop = dynamics.transition - matmul(last.gain[..., -1:, :, :], matmul(dynamics.emission, dynamics.transition))
    scale = diagonal(sandwich(dynamics.transition, cov, dynamics.process_cov)).sqrt()
    if (last.cov.requires_grad or is_transformed()) and anywhere(
        scale == 0
    ):  # a variance of zero stays put while its gradient may grow
        return False
    memory = torch.linalg.matrix_power(loop, done).abs() * scale.unsqueeze(-2)
    return not anywhere(~(memory <= FORGOTTEN * scale.unsqueeze(-1)))
