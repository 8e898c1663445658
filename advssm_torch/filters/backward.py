"""The smoother of a linear model, over a whole series at once.

The two classical forms fail in different places. The adjoint form, m + P q and P − P N P, inverts nothing and is stable
for singular and nearly noise-free dynamics, but cancels under a wide prior. The RTS form is the other way round. So we
take the adjoint form, measure its cancellation, and redo by RTS the steps where it is large.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch.filters.forward import ForwardPass
from advssm_torch.filters.recurrence import Tap, respond
from advssm_torch.filters.riccati import CHUNK_ENTRIES
from advssm_torch.filters.rts import smooth_backwards
from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.layout import join, matmul
from advssm_torch.ssm.linalg import diagonal, matvec, sandwich, symmetrize
from advssm_torch.ssm.scan import affine_states, stretch, window

_CANCELLATION = 1e3


class BackwardPass(NamedTuple):
    """Smoothed beliefs, and the information N that later observations hold about each filtered state."""

    smoothed: Belief  # (..., T, ·)
    information: Sequence[Tensor]  # chunks of (..., min(T, 2n), ds, ds), to be joined and spelled out by `fill_middle`


def fill_middle(short: Tensor, length: int) -> Tensor:
    """Spell out a series that is steady in the middle, given only its two ends of equal length."""
    half = short.shape[-3] // 2
    if short.shape[-3] == length:
        return short
    middle = stretch(short[..., half : half + 1, :, :], length - 2 * half)
    return join([short[..., :half, :, :], middle, short[..., half:, :, :]], -3)


def respond_backwards(forward: ForwardPass, tap: Tap) -> Tensor:
    """Read `tap` off the adjoint q and the whitened innovation, at every step."""
    start = forward.mean.new_zeros(forward.mean.shape[-1])
    return respond(Tap(forward.loop.mT, forward.seen.mT), [tap], forward.whitened, start, reverse=True)[0]


def smooth_linear(forward: ForwardPass) -> BackwardPass:
    length = forward.series.length
    # N converges from the far end as fast as P does from the near one.
    short = min(length, 2 * forward.gains.cov.shape[-3])
    cov, loop, seen = (stretch(matrix, short) for matrix in (forward.gains.cov, forward.loop, forward.seen))
    size, later = max(1, CHUNK_ENTRIES * short // cov.numel()), cov.new_zeros(1, *cov.shape[-2:])
    chunks = []
    for part, step, sensed in reversed([*zip(*(matrix.split(size, -3) for matrix in (cov, loop, seen)), strict=True)]):
        states = affine_states(step.mT, matmul(sensed.mT, sensed), later, two_sided=True, reverse=True)
        later = states[..., :1, :, :]
        chunks.append(_condition(part, states[..., 1:, :, :]))
    covs, doubts, informations = (parts[::-1] for parts in zip(*chunks, strict=True))
    doubtful = join(doubts, -3)
    mean = respond_backwards(forward, Tap(forward.gains.cov)).add_(forward.mean)
    smoothed = Belief(mean, fill_middle(join(covs, -3), length))
    if doubtful.any():
        smoothed = _repair(forward, smoothed, fill_middle(doubtful, length).any(-2).squeeze(-1))
    return BackwardPass(smoothed, informations)


def _condition(cov: Tensor, information: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """P − P N P, whether each of its variances (..., ds, 1) has lost too many digits, and N."""
    smoothed = symmetrize(cov - sandwich(cov, information))
    with torch.no_grad():
        before, pull, after = (diagonal(matrix).unsqueeze(-1) for matrix in (cov, information, smoothed))
        terms = matmul(cov.abs(), pull.abs().sqrt_()).square_().add_(before)
    return smoothed, terms > _CANCELLATION * after, information


def _repair(forward: ForwardPass, smoothed: Belief, doubtful: Tensor) -> Belief:
    """Redo by RTS the steps marked in `doubtful` (..., T). The last step is never smoothed, so it needs nothing."""
    model, series = forward.model, forward.series
    stop = min(int(doubtful.nonzero()[:, -1].max()) + 1, series.length - 1)
    if stop == 0:
        return smoothed
    head = slice(stop + 1)
    filtered = Belief(forward.mean[..., head, :], stretch(window(forward.gains.cov, 0, stop + 1), stop + 1))
    transition, noise = (window(model.series(n, torch.float64), 0, stop + 1) for n in ("transition", "process_cov"))
    predicted = matvec(transition, filtered.mean.roll(1, -2))  # the first is not used
    if series.actions is not None and model.control is not None:
        control = window(model.series("control", torch.float64), 0, stop + 1)
        predicted = predicted + matvec(control, series.actions[..., head, :])
    known = (~doubtful[..., :stop], Belief(smoothed.mean[..., head, :], smoothed.cov[..., head, :, :]))
    mean, cov = smooth_backwards(filtered, Linearization(predicted, transition, noise), known)
    later = slice(stop + 1, None)
    return Belief(join([mean, smoothed.mean[..., later, :]], -2), join([cov, smoothed.cov[..., later, :, :]], -3))
