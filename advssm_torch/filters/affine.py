"""The filtered and smoothed means as affine functions of the data (Lemmas 1 and 2)."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count, check_step
from advssm_torch.filters.methods.choose import filter_series, smooth_exactly
from advssm_torch.filters.rules import kalman_update
from advssm_torch.filters.series import Series
from advssm_torch.ssm.linalg import identity
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import TimeVarying
from advssm_torch.ssm.scan import stretch, window


class AffineCoefficients(NamedTuple):
    """mean[t + k] = previous[k] m[t − 1] + Σᵢ obs[k, i] o[t + i] + Σᵢ actions[k, i] a[t + i], for n = T − t steps.

    m[t − 1] is the filtered mean before step t, or the prior mean.
    """

    previous: Tensor  # (..., n, ds, ds)
    obs: Tensor  # (..., n, n, ds, do)
    actions: Tensor  # (..., n, n, ds, da); da is 0 for a model without actions


def affine_coefficients(model: LinearGaussianSSM, steps: int, t: int, *, smoothed: bool) -> AffineCoefficients:
    """The coefficients of the filtered (Lemma 1) or smoothed (Lemma 2) means of a complete series of `steps` steps.

    They are Jacobians of the layers, found by filtering unit impulses. Time and memory grow with (steps − t)².

    Args:
        model: a linear model.
        steps: the length T of the series.
        t: the first step whose mean is wanted. There are n = T − t from there on.
        smoothed: whether the means are the smoother's.

    Returns:
        The slopes of the n means by the `previous` filtered mean (..., n, ds, ds), by `obs` (..., n, n, ds, do), and by
        `actions` (..., n, n, ds, da).

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> adv.affine_coefficients(model, steps=3, t=0, smoothed=True).obs[0].flatten().round(decimals=2).tolist()
        [0.25, 0.25, 0.25]
    """
    if model.steps not in (None, check_count("steps", steps)):
        raise ValueError(f"steps is {steps} but the model's TimeVarying matrices have {model.steps}")
    t = check_step(t, steps)
    names = [name for name in ("control", "feedthrough") if getattr(model, name) is not None]
    count, sizes = steps - t, (model.state_dim, model.obs_dim, model.action_dim if names else 0)
    prior_cov = model.series("init_cov", torch.float64)
    silence = Series(prior_cov.new_zeros(steps, sizes[1]), None, None, model.batch_shape)
    earlier = filter_series(model, kalman_update, silence).belief.cov

    widths = [sizes[0], count * sizes[1], count * sizes[2]]
    basis = identity(sum(widths), prior_cov).reshape(sum(widths), *(1,) * len(model.batch_shape), -1)
    start, obs, actions = basis.split(widths, -1)
    remainder = LinearGaussianSSM(
        init_mean=start,
        init_cov=(window(earlier, t - 1, t) if t else prior_cov).squeeze(-3),
        **{
            name: TimeVarying(stretch(window(model.series(name, torch.float64), t, steps), count))
            for name in ("transition", "emission", "process_cov", "obs_cov", *names)
        },
    )
    inputs = actions.unflatten(-1, (count, -1)) if names else None
    series = Series(obs.unflatten(-1, (count, -1)), inputs, None, (sum(widths), *model.batch_shape))
    mean = (
        smooth_exactly(remainder, series) if smoothed else filter_series(remainder, kalman_update, series)
    ).belief.mean
    previous, *by_step = mean.movedim(0, -1).to(model.dtype).split(widths, -1)
    of_obs, of_actions = (
        x.unflatten(-1, (count, n)).transpose(-3, -2) for x, n in zip(by_step, sizes[1:], strict=True)
    )
    return AffineCoefficients(previous, of_obs, of_actions)
