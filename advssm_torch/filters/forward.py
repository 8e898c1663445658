"""The nominal filter of a linear model, over a whole series at once and in float64."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from advssm_torch.filters.recurrence import Tap, respond
from advssm_torch.filters.riccati import Dynamics, Gains, compute_gains
from advssm_torch.filters.series import Series, check_consistent
from advssm_torch.ssm.layout import broadcast_shapes, join, longest_axis, matmul, vectorize
from advssm_torch.ssm.linalg import diagonal, identity, log_density_peak, matvec
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.scan import stretch


class ForwardPass(NamedTuple):
    """The filter's results, and what a backward pass needs of it. Matrices have n ≤ T steps, as in `Gains`."""

    model: LinearGaussianSSM
    series: Series
    gains: Gains
    loop: Tensor  # (I − K F) A: from one filtered mean to the next
    seen: Tensor  # whitener F A: from one filtered mean to the next whitened prediction
    mean: Tensor  # (..., T, ds)
    whitened: Tensor  # (..., T, do), the innovations
    log_likelihood: Tensor  # (...)


def filter_linear(model: LinearGaussianSSM, series: Series) -> ForwardPass:
    dynamics, init_cov = _dynamics(model, series)
    constant = series.observed is None and not model.time_varying
    gains = compute_gains(dynamics, init_cov, series.length, constant=constant)
    predicted = matmul(dynamics.emission, dynamics.transition)
    loop, seen = dynamics.transition - matmul(gains.gain, predicted), matmul(gains.whitener, predicted)
    mean, whitened = _means(model, series, gains, loop, seen, model.matrix("init_mean", torch.float64))

    peaks = log_density_peak(gains.whitener)
    normalizer = peaks.sum(-1) + (series.length - peaks.shape[-1]) * peaks[..., -1]
    log_likelihood = normalizer - 0.5 * whitened.square().sum((-2, -1))
    _check_redundant(model, series, gains, dynamics.obs_cov, mean)
    return ForwardPass(model, series, gains, loop, seen, mean, whitened, log_likelihood)


def refilter(forward: ForwardPass, series: Series, start: Tensor) -> ForwardPass:
    """The same gains on other data and another prior mean. The log-likelihood is not recomputed."""
    mean, whitened = _means(forward.model, series, forward.gains, forward.loop, forward.seen, start)
    return forward._replace(series=series, mean=mean, whitened=whitened)


def _dynamics(model: LinearGaussianSSM, series: Series) -> tuple[Dynamics, Tensor]:
    matrices = [model.series(name, torch.float64) for name in (*Dynamics._fields, "init_cov")]
    mask = [] if series.observed is None else [series.observed.unsqueeze(-1)]
    batch = broadcast_shapes(*(matrix.shape[:-3] for matrix in matrices + mask))
    axis = longest_axis(batch, series.length)
    transition, process_cov, emission, obs_cov, init_cov = (vectorize(matrix, axis) for matrix in matrices)
    if mask:
        observed = vectorize(mask[0], axis).double()
        emission, obs_cov = vectorize(observed * emission, axis), vectorize(observed * observed.mT * obs_cov, axis)
    return Dynamics(transition, process_cov, emission, obs_cov), init_cov


def _means(
    model: LinearGaussianSSM, series: Series, gains: Gains, loop: Tensor, seen: Tensor, start: Tensor
) -> list[Tensor]:
    """The filtered means and the whitened innovations, as the response to the observations and actions side by side."""
    inputs, drive, direct = series.filled().double(), gains.gain, gains.whitener
    if series.actions is not None:
        zeros = inputs.new_zeros
        push = zeros(1, model.state_dim, model.action_dim)
        shown = zeros(1, model.obs_dim, model.action_dim)
        push = push if model.control is None else model.series("control", torch.float64)
        shown = shown if model.feedthrough is None else model.series("feedthrough", torch.float64)
        expected = matmul(model.series("emission", torch.float64), push, shown)
        innovation = join([identity(model.obs_dim, inputs)[None], -expected], -1)
        drive = matmul(drive, innovation, pad(push, (model.obs_dim, 0)))
        direct = matmul(direct, innovation)
        inputs = join([inputs, series.actions.double()], -1)
    inputs = inputs.expand(*series.batch, -1, -1)
    return respond(Tap(loop, drive), [Tap(-seen, direct)], inputs, start)


def skipped_entries(gains: Gains, series: Series) -> Tensor:
    """(..., n, do): the observed entries that had no variance left to explain."""
    skipped = diagonal(gains.whitener) == 0
    return skipped if series.observed is None else skipped & series.observed


@torch.no_grad()
def _check_redundant(model: LinearGaussianSSM, series: Series, gains: Gains, obs_cov: Tensor, mean: Tensor) -> None:
    skipped = skipped_entries(gains, series)
    if skipped.any():
        emission = model.series("emission", torch.float64)
        fitted = model.add_actions("feedthrough", matvec(emission, mean), series.actions)
        redundant = stretch(skipped.unsqueeze(-1), series.length).squeeze(-1)
        spread = matvec(emission.abs(), mean.abs().amax(-2, keepdim=True))
        check_consistent(series.filled(), fitted, spread, redundant, obs_cov)
