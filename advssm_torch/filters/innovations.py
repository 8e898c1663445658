"""What a linear filter expected at every step of a recorded series, and how far off each observation was."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch.filters.layers import KalmanFilter
from advssm_torch.filters.series import Series, read_series
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.checks import TensorLike
from advssm_torch.ssm.linalg import matvec, sandwich
from advssm_torch.ssm.linear import LinearGaussianSSM


class Steps(NamedTuple):
    """n consecutive steps of the nominal filter, in float64."""

    prediction: Prediction  # (..., n, ·), for the observed entries alone
    innovation: Tensor  # (..., n, do), 0 where missing
    observed: Tensor  # (..., n, do)
    transition: Tensor  # (..., n, ds, ds), into each step


def filter_steps(model: LinearGaussianSSM, series: Series, start: int, stop: int) -> Steps:
    """Filter the series, and give its steps from `start` up to `stop`."""
    obs = series.obs.double()
    actions = None if series.actions is None else series.actions.double()
    filtered, prior = KalmanFilter(model)(obs, actions), model.prior(torch.float64)
    earlier = slice(max(0, start - 1), stop - 1)
    mean, cov = filtered.mean[..., earlier, :], filtered.cov[..., earlier, :, :]
    if start == 0:
        mean = torch.cat([prior.mean.unsqueeze(-2).expand(*series.batch, 1, -1), mean], -2)
        cov = torch.cat([prior.cov.unsqueeze(-3).expand(*series.batch, 1, -1, -1), cov], -3)

    def matrix(name: str) -> Tensor:
        value = model.series(name, torch.float64)
        return value.expand(*value.shape[:-3], series.length, -1, -1)[..., start:stop, :, :]

    def with_actions(name: str, value: Tensor) -> Tensor:
        if actions is None or getattr(model, name) is None:
            return value
        return value + matvec(matrix(name), actions[..., start:stop, :])

    transition, emission, obs = matrix("transition"), matrix("emission"), obs[..., start:stop, :]
    mean, cov = with_actions("control", matvec(transition, mean)), sandwich(transition, cov, matrix("process_cov"))
    prediction = Prediction(mean, cov, with_actions("feedthrough", matvec(emission, mean)), emission, matrix("obs_cov"))
    observed = ~obs.isnan()
    innovation = torch.where(observed, obs.nan_to_num() - prediction.obs_mean, 0.0)
    return Steps(prediction.restricted(observed), innovation, observed, transition)


def whitened_innovations(model: LinearGaussianSSM, obs: TensorLike, actions: TensorLike | None = None) -> Tensor:
    """(..., T, do): each observation less the filter's prediction of it, as a detector takes them.

    If the model is true they are independent and standard normal. They are NaN where `obs` is, and where the entries
    before determine an entry exactly.
    """
    if not isinstance(model, LinearGaussianSSM):
        raise ValueError(f"model must be a LinearGaussianSSM, not {type(model).__name__}")
    series = read_series(model, obs, actions)
    steps = filter_steps(model, series, 0, series.length)
    spread = steps.prediction.correction.root
    return torch.where(spread.live, matvec(spread.whitener, steps.innovation), torch.nan).to(series.obs.dtype)
