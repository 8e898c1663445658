"""The smoother of a linear model, over a whole series at once.

The two classical forms fail in different places. The adjoint form, m + P q and P − P N P, inverts nothing and is stable
for singular and nearly noise-free dynamics, but cancels under a wide prior. The RTS form is the other way round. So we
take the adjoint form, measure its cancellation, and redo by RTS the steps where it is large.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.tolerances import CANCELLATION
from advssm_torch._support.waits import anywhere, readable
from advssm_torch.filters.methods.rts import smooth_backwards
from advssm_torch.filters.methods.scanned.forward import ForwardPass, from_columns, skipped_entries
from advssm_torch.filters.methods.scanned.means import arrivals, times
from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.linalg import diagonal, join, matmul, matvec, sandwich, symmetrize
from advssm_torch.ssm.scan import affine_states, stretch, window


class Inference(NamedTuple):
    """The beliefs in float64 and, if they were asked for, the terms of each step's law given all the others."""

    belief: Belief  # (..., T, ·)
    log_likelihood: Tensor  # (...)
    score: Tensor | None = None  # (..., T, do): minus the log-likelihood's slope by the step's observation
    precision: Tensor | None = None  # (..., T, do, do): the score's slope by it
    influence: Tensor | None = None  # (..., T, ds, do): the smoothed mean's slope by it


def fill_middle(short: Tensor, length: int) -> Tensor:
    """Spell out a series that is steady in the middle, given only its two ends of equal length."""
    half = short.shape[-3] // 2
    if short.shape[-3] == length:
        return short
    middle = stretch(short[..., half : half + 1, :, :], length - 2 * half)
    return join([short[..., :half, :, :], middle, short[..., half:, :, :]], -3)


def smooth_linear(forward: ForwardPass, *, leave_out: bool = False) -> Inference:
    """The adjoint q and the information N are what later observations say about each filtered state."""
    length, gains = forward.series.length, forward.gains
    # N converges from the far end as fast as P does from the near one, so the two ends of the series are enough.
    short = min(length, 2 * gains.cov.shape[-3])
    cov, gain, whitener, loop, seen = (stretch(matrix, short) for matrix in (*gains, forward.loop, forward.seen))
    nothing = cov.new_zeros(1, *cov.shape[-2:])
    information = affine_states(loop.mT, matmul(seen.mT, seen), nothing, two_sided=True, reverse=True)[..., 1:, :, :]
    pulls = times(forward.seen.mT, forward.whitened)
    adjoint = arrivals(forward.loop.mT, pulls, torch.zeros_like(pulls[..., :1, :, :]), reverse=True)
    smoothed = symmetrize(cov - sandwich(cov, information))
    mean = forward.mean + from_columns(forward.groups, times(gains.cov, adjoint))
    belief = Belief(mean, fill_middle(smoothed, length))
    if anywhere(doubtful := _has_cancelled(cov, information, smoothed)):
        belief = _repair(forward, belief, fill_middle(doubtful[..., None, None], length)[..., 0, 0])
    if not leave_out:
        return Inference(belief, forward.log_likelihood)
    if anywhere(skipped_entries(gains, forward.series)):
        raise ValueError(
            "obs has entries that others determine exactly, so none can be left out; give obs_cov variance"
        )
    score = from_columns(forward.groups, times(gains.whitener.mT, forward.whitened) - times(gains.gain.mT, adjoint))
    pulled = matmul(information, gain)
    precision, influence = (
        symmetrize(matmul(gain.mT, pulled, matmul(whitener.mT, whitener))),
        gain - matmul(cov, pulled),
    )
    return Inference(
        belief, forward.log_likelihood, score, fill_middle(precision, length), fill_middle(influence, length)
    )


@torch.no_grad()
def _has_cancelled(cov: Tensor, information: Tensor, smoothed: Tensor) -> Tensor:
    """(...): whether a variance of P − P N P has lost too many digits."""
    terms = matvec(cov.abs(), diagonal(information).abs().sqrt()).square() + diagonal(cov)
    return (terms > CANCELLATION * diagonal(smoothed)).any(-1)


def _repair(forward: ForwardPass, smoothed: Belief, doubtful: Tensor) -> Belief:
    """Redo by RTS the steps marked in `doubtful` (..., T). The last step is never smoothed, so it needs nothing."""
    model, series = forward.model, forward.series
    last = readable(doubtful * torch.arange(series.length, device=doubtful.device)).max()
    stop = min(int(last) + 1, series.length - 1)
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
