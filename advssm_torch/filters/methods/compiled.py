"""Hands a linear model's series, or one step of it, to a kernel."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native import Declined, Kernel, admit
from advssm_torch._support.checks import TensorLike
from advssm_torch.filters.methods.columns import DYNAMICS, Groups, without_actions
from advssm_torch.filters.methods.scanned.backward import Estimate
from advssm_torch.filters.series import Series
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linear import LinearGaussianSSM

_ESTIMATE = Kernel(
    "linear_filter.estimate",
    ",Tnn,Tnn,Tmn,Tmm,nn,Sn,STn,STm,"  # whether it is constant, and the problem: S series of T steps
    "Tnn,Tnm,Tmm,Tnc,Tmc,T,Tnn,"  # the work
    "STn,Tnn,S,STm,Tmm,Tnm",  # the results
)
_STEP = Kernel("steps.linear_step", "n,nn,m,nn,nn,mn,mm,a,na,ma->n,nn")
_COLUMNS = 8  # series that go through at once
_WORTH_COLUMNS = 1000  # steps in all, below which the kernel for single series does, and saves compiling another
_WORTH_OPTIMIZING = 160  # steps times entries, below which plain code costs under 0.2 ms and compiles in a third


def estimate_compiled(
    model: LinearGaussianSSM, series: Series, start: Tensor | None = None, *, smooth: bool, leave_out: bool = False
) -> Estimate:
    """As `smooth_linear`, or without `smooth` the filtered beliefs. Raises `Declined`."""
    *dynamics, init_cov = (_spelled_out(model, name) for name in DYNAMICS)
    start = model.matrix("init_mean", torch.float64) if start is None else start
    admit(*dynamics, init_cov, start, series.obs, series.actions)
    dynamics = [
        matrix.unsqueeze(-3) if matrix.dim() > 2 and name not in model.time_varying else matrix
        for name, matrix in zip(DYNAMICS, dynamics, strict=False)
    ]
    groups, (obs, push) = Groups.of(model, series), without_actions(model, series)
    data = groups.gather(start, 1), None if push is None else groups.gather(push, 2), groups.gather(obs, 2)
    constant = start.new_tensor(series.observed is None and not model.time_varying.intersection(DYNAMICS))

    n, m, length, count = model.state_dim, model.obs_dim, series.length, groups.size
    columns, kept = _COLUMNS if count > 2 and count * length >= _WORTH_COLUMNS else 1, length if smooth else 1
    work = [_room(length, *sizes) for sizes in ((n, n), (n, m), (m, m))]
    work += [_room(kept, *sizes) for sizes in ((n, columns), (m, columns), (), (n, n))]
    shapes = [(count, length, n), (length, n, n), (count,), (count, length, m), (length, m, m), (length, n, m)]
    results = [_room(*groups.shape, *shape) for shape in (shapes if leave_out else shapes[:3])]
    quick = math.prod(series.batch) * length * max(n, m) < _WORTH_OPTIMIZING
    if _ESTIMATE(constant, *dynamics, init_cov, *data, *work, *results, smooth=smooth, quick=quick) is None:
        raise Declined("a gradient is needed, a size is over 32, or the model predicts an entry exactly")
    mean, cov, log_likelihood, *extra = results
    left_out = (groups.scatter(extra[0]), *extra[1:]) if leave_out else ()
    return Estimate(Belief(groups.scatter(mean), cov), groups.scatter(log_likelihood), *left_out)


def step_compiled(
    model: LinearGaussianSSM, belief: Belief, obs: TensorLike, action: TensorLike | None
) -> Belief | None:
    """The nominal `step`. None for all that needs converting, and for bad input, which the torch code names."""
    obs, action = _plain_tensor(obs), _plain_tensor(action)
    if not isinstance(obs, Tensor) or model.time_varying:
        return None
    arguments = [belief.mean, belief.cov, obs, *map(model.stored, DYNAMICS[:4])]
    if action is not None:
        effects: list[Any] = [model.control, model.feedthrough]
        if not isinstance(action, Tensor) or all(effect is None for effect in effects):
            return None
        arguments += [action, *effects]
    found = _STEP(*arguments)
    fits = found is not None and (found[0].shape[-1], obs.shape[-1]) == (model.state_dim, model.obs_dim)
    return Belief(*found) if found and fits else None


def _plain_tensor(value: Any) -> Any:
    return torch.from_numpy(value.copy()) if type(value) is np.ndarray and value.dtype == np.float64 else value


def _spelled_out(model: LinearGaussianSSM, name: str) -> Tensor:
    """No number in place of a matrix, for which the kernel would have to be compiled once more."""
    return value.double() if (value := model.stored(name)).dim() else model.matrix(name, torch.float64)


def _room(*shape: int) -> Tensor:
    """Pages that the kernel never touches, as after the steady state, cost no memory."""
    return torch.from_numpy(np.empty(shape))
