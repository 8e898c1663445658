"""The extended filter of a model whose functions are plain arithmetic, as one kernel."""

import math

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native import Kernel, Program, can_take, trace
from advssm_torch.filters.methods.stepwise import Filtered, absorb, predict_next, start
from advssm_torch.filters.rules import kalman_update
from advssm_torch.filters.series import Series
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linalg import diagonal, outer
from advssm_torch.ssm.nonlinear import NonlinearSSM

_FILTER = Kernel("extended.filter_traced", ",K,n,nn,Tnn,Tmm,Tm,Ta,Tn,Tnn->,")
_WORTH_COMPILING = 1000  # steps in all


def filter_traced(model: NonlinearSSM, series: Series) -> Filtered | None:
    """None for a short series, if gradients are needed, or if a function cannot be traced."""
    own_way = (model.sigma_points, model.dynamics_jacobian, model.observation_jacobian)
    if math.prod(series.batch) * series.length < _WORTH_COMPILING or any(way is not None for way in own_way):
        return None
    prior, actions = start(model, series), None if series.actions is None else series.actions.double()
    if not can_take(series.obs, actions, *prior):
        return None
    constants = [0.0]
    sizes = model.state_dim, 0 if actions is None else actions.shape[-1]
    try:
        dynamics = trace(model.dynamics, *sizes, constants)
        observation = trace(_itself if model.observation is None else model.observation, *sizes, constants)
    except Exception:  # whatever a function makes of our symbols, it still gets real tensors on the other paths
        return None
    if (len(dynamics.results), len(observation.results)) != (model.state_dim, model.obs_dim):
        return None
    shape = (*series.batch, series.length, model.state_dim)
    belief = Belief(torch.from_numpy(np.empty(shape)), torch.from_numpy(np.empty((*shape, model.state_dim))))
    numbers = prior.cov.new_tensor(model.discount), prior.cov.new_tensor(constants)
    noise = model.series("process_cov", torch.float64), model.series("obs_cov", torch.float64)
    programs: dict[str, Program] = {"dynamics": dynamics, "observation": observation}
    found = _FILTER(
        *numbers, *prior, *noise, series.obs.double(), actions, *belief, angles=model.angular_obs, **programs
    )
    if found is None or not _is_faithful(model, series, prior, belief):
        return None
    return Filtered(belief, found[0], float(found[1].max()))


def _itself(state: Tensor, action: Tensor | None) -> Tensor:
    return state


def _is_faithful(model: NonlinearSSM, series: Series, prior: Belief, filtered: Belief) -> bool:
    """Redo the last observed step in torch, in case a function did something that the trace could not see."""
    t, (mean, cov) = series.length - 1, filtered
    if series.observed is not None and series.observed.any():
        t = int(series.observed.nonzero()[:, -2].max())
    before = Belief(mean[..., t - 1, :], cov[..., t - 1, :, :]) if t else prior
    action, observed = (x if x is None else x[..., t, :] for x in (series.actions, series.observed))
    prediction = predict_next(model, before, None if action is None else action.double(), t)
    expected = absorb(kalman_update, prediction, series.obs[..., t, :], observed)[0]
    std = diagonal(expected.cov).sqrt()
    return (
        can_take(*expected)
        and bool(((mean[..., t, :] - expected.mean).abs() <= 1e-8 * std + 1e-13 * expected.mean.abs()).all())
        and bool(((cov[..., t, :, :] - expected.cov).abs() <= 1e-8 * outer(std)).all())
    )
