"""The nominal filter of a linear model, over a whole series at once and in float64."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.waits import anywhere, is_checking
from advssm_torch.filters.methods.columns import DYNAMICS, Groups, without_actions
from advssm_torch.filters.methods.scanned.means import arrivals, times
from advssm_torch.filters.methods.scanned.riccati import Dynamics, Gains, compute_gains
from advssm_torch.filters.series import Series, check_faults, find_faults
from advssm_torch.ssm.linalg import diagonal, log_density_peak, matmul, matvec, restrict
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.scan import stretch


class ForwardPass(NamedTuple):
    """The filter's results, and what a backward pass needs of it. Matrices have n ≤ T steps, as in `Gains`."""

    model: LinearGaussianSSM
    series: Series
    groups: Groups
    gains: Gains
    loop: Tensor  # (I − K F) A: from one filtered mean to the next
    seen: Tensor  # whitener F A: from one filtered mean to the next whitened prediction
    mean: Tensor  # (..., T, ds)
    whitened: Tensor  # (*groups, T, do, series): the innovations, as columns
    log_likelihood: Tensor  # (...)


def from_columns(groups: Groups, columns: Tensor) -> Tensor:
    """From (*groups, T, k, series) to (..., T, k)."""
    return groups.scatter(columns.movedim(-1, -3))


def filter_linear(model: LinearGaussianSSM, series: Series, start: Tensor | None = None) -> ForwardPass:
    """`start` (..., ds) takes the place of the prior mean."""
    transition, process_cov, emission, obs_cov, init_cov = (model.series(name, torch.float64) for name in DYNAMICS)
    if series.observed is not None:
        emission, obs_cov = emission * series.observed.unsqueeze(-1), restrict(obs_cov, series.observed)
    constant = series.observed is None and not model.time_varying.intersection(DYNAMICS)
    dynamics = Dynamics(transition, process_cov, emission, obs_cov)
    gains, groups = compute_gains(dynamics, init_cov, series.length, constant=constant), Groups.of(model, series)
    predicted = matmul(emission, transition)
    loop, seen = transition - matmul(gains.gain, predicted), matmul(gains.whitener, predicted)

    def as_columns(value: Tensor) -> Tensor:
        return groups.gather(value, 2).movedim(-3, -1).contiguous()

    obs, push = without_actions(model, series._replace(obs=series.filled()))
    unexplained = as_columns(obs if push is None else obs - matvec(emission, push))
    offset = times(gains.gain, unexplained, None if push is None else as_columns(push))
    start = model.matrix("init_mean", torch.float64) if start is None else start
    before = arrivals(loop, offset, as_columns(start.unsqueeze(-2)))
    whitened = times(-seen, before, times(gains.whitener, unexplained))
    mean = from_columns(groups, times(loop, before, offset))

    peaks = log_density_peak(gains.whitener)
    normalizer = peaks.sum(-1) + (series.length - peaks.shape[-1]) * peaks[..., -1]
    log_likelihood = normalizer - 0.5 * groups.scatter(whitened.square().sum((-3, -2)))
    _check_redundant(model, series, gains, obs_cov, mean)
    return ForwardPass(model, series, groups, gains, loop, seen, mean, whitened, log_likelihood)


def skipped_entries(gains: Gains, series: Series) -> Tensor:
    """(..., n, do): the observed entries that had no variance left to explain."""
    skipped = diagonal(gains.whitener) == 0
    return skipped if series.observed is None else skipped & series.observed


@torch.no_grad()
def _check_redundant(model: LinearGaussianSSM, series: Series, gains: Gains, obs_cov: Tensor, mean: Tensor) -> None:
    skipped = skipped_entries(gains, series)
    if is_checking() and anywhere(skipped):
        emission = model.series("emission", torch.float64)
        fitted = model.add_actions("feedthrough", matvec(emission, mean), series.actions)
        redundant = stretch(skipped.unsqueeze(-1), series.length).squeeze(-1)
        spread = matvec(emission.abs(), mean.abs().amax(-2, keepdim=True))
        check_faults(find_faults(series.filled(), fitted, spread, redundant, obs_cov, series.obs.dtype))
