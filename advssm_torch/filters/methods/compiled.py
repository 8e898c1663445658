"""Hands a linear model's series, or one step of it, to a kernel."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native import Declined, Kernel, admit, can_take
from advssm_torch._support.checks import TensorLike
from advssm_torch._support.modes import has_memory
from advssm_torch._support.torch_private import version
from advssm_torch._support.waits import value_checks
from advssm_torch.filters.methods.adjoint import pull_plainly
from advssm_torch.filters.methods.columns import DYNAMICS, Groups, without_actions
from advssm_torch.filters.methods.scanned.backward import Inference
from advssm_torch.filters.methods.scanned.forward import filter_linear
from advssm_torch.filters.series import Series
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.linalg import identity
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import TimeVarying
from advssm_torch.ssm.scan import stretch

_ESTIMATE = Kernel(
    "linear_filter.estimate",
    ",Tnn,Tnn,Tmn,Tmm,nn,Sn,STn,STm,"  # whether it is constant, and the problem: S series of T steps
    "Tnn,Tnm,Tmm,Tnc,Tmc,T,Tnn,"  # the work
    "STn,Tnn,S,STm,Tmm,Tnm",  # the results
)
_PULL_BACK = Kernel(
    "linear_adjoint.pull_back",
    "Tnn,Tnn,Tmn,Tmm,nn,Sn,STn,STm,"  # the problem
    "STn,Tnn,Tnm,Tmm,STn,Tnn,S,"  # what the filter found, and the pulls on it
    "Tnn,Tnn,Tmn,Tmm,Tnn,Sn,STn,STm,Bnc",  # the slopes, and room
)
_STEP = Kernel("steps.linear_step", "n,nn,m,nn,nn,mn,mm,a,na,ma->n,nn")
_COLUMNS = 8  # series that go through at once
_WORTH_COLUMNS = 1000  # steps in all, below which the kernel for single series does, and saves compiling another
_WORTH_ADJOINT = 500  # steps in all, below which autograd takes milliseconds, and saves compiling two kernels
_WORTH_OPTIMIZING = 160  # steps times entries, below which plain code costs under 0.2 ms and compiles in a third


def estimate_compiled(
    model: LinearGaussianSSM, series: Series, start: Tensor | None = None, *, smooth: bool, leave_out: bool = False
) -> Inference:
    """As `smooth_linear`, or without `smooth` the filtered beliefs. Raises `Declined`."""
    *dynamics, init_cov = (_spelled_out(model, name) for name in DYNAMICS)
    start = model.matrix("init_mean", torch.float64) if start is None else start
    is_long = math.prod(series.batch) * series.length >= _WORTH_ADJOINT
    admit(*dynamics, init_cov, start, series.obs, series.actions, gradients=is_long and not smooth)
    dynamics = [
        matrix.unsqueeze(-3) if matrix.dim() > 2 and name not in model.time_varying else matrix
        for name, matrix in zip(DYNAMICS, dynamics, strict=False)
    ]
    groups, (obs, push) = Groups.of(model, series), without_actions(model, series)
    data = groups.gather(start, 1), None if push is None else groups.gather(push, 2), groups.gather(obs, 2)
    is_constant = series.observed is None and not model.time_varying.intersection(DYNAMICS)
    problem = (*dynamics, init_cov, *data)
    if not smooth and not can_take(*problem):
        mean, cov, log_likelihood, *extra = _Filter.apply(groups, is_constant, *problem)
    else:
        mean, cov, log_likelihood, *extra = _run(groups, is_constant, problem, smooth=smooth, leave_out=leave_out)
    left_out = (groups.scatter(extra[0]), *extra[1:]) if leave_out else ()
    return Inference(Belief(groups.scatter(mean), cov), groups.scatter(log_likelihood), *left_out)


def _columns(count: int, length: int) -> int:
    return _COLUMNS if count > 2 and count * length >= _WORTH_COLUMNS else 1


def _run(
    groups: Groups,
    is_constant: bool,
    problem: Sequence[Any],
    *,
    smooth: bool,
    leave_out: bool = False,
    keep_gains: bool = False,
) -> list[Tensor]:
    """The kernel's results, and with `keep_gains` also each step's gain and whitener."""
    n, (count, length, m) = problem[4].shape[-1], problem[-1].shape[-3:]
    kept, each = length if smooth else 1, groups.shape if keep_gains else ()
    work = [_room(length, n, n), _room(*each, length, n, m), _room(*each, length, m, m)]
    work += [_room(kept, *sizes) for sizes in ((n, _columns(count, length)), (m, _columns(count, length)), (), (n, n))]
    shapes = [(count, length, n), (length, n, n), (count,), (count, length, m), (length, m, m), (length, n, m)]
    results = [_room(*groups.shape, *shape) for shape in (shapes if leave_out else shapes[:3])]
    quick = math.prod(groups.batch) * length * max(n, m) < _WORTH_OPTIMIZING
    flag = problem[4].new_tensor(is_constant)
    if _ESTIMATE(flag, *problem, *work, *results, smooth=smooth, keep_gains=keep_gains, quick=quick) is None:
        raise Declined("a gradient is needed, a size is over 32, or the model predicts an entry exactly")
    return results + work[1:3] * keep_gains


class _Filter(torch.autograd.Function):
    """The filter's kernel, whose backward pass is a kernel too. Higher derivatives come from the torch code."""

    @staticmethod
    def forward(ctx: Any, groups: Groups, is_constant: bool, *problem: Any) -> Any:
        mean, cov, log_likelihood, *gains = _run(groups, is_constant, problem, smooth=False, keep_gains=True)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*problem, *gains)
        ctx.groups, ctx.found = groups, (mean.detach(), cov.detach())  # not saved, since the caller may write to them
        return mean, cov, log_likelihood

    @staticmethod
    @in_plain_mode
    def backward(ctx: Any, *pulls: Any) -> Any:
        *problem, gain, whitener = ctx.saved_tensors
        saved, shape, given = (
            (*problem, *ctx.found, gain, whitener),
            ctx.groups.shape,
            [x for x in pulls if x is not None],
        )
        (count, length, n), is_written = saved[8].shape[-3:], any(map(version, ctx.found))
        if torch.is_grad_enabled() or is_written or not all(map(has_memory, given)) or not can_take(*given):
            return None, None, *_pull_back_in_torch(problem, pulls)
        weight = saved[8].new_zeros(count) if pulls[2] is None else pulls[2]
        slopes = [
            x.new_zeros(*shape, length if x.dim() > 2 and x.shape[-3] > 1 else 1, *x.shape[-2:]) for x in problem[:4]
        ]
        slopes += [problem[4].new_zeros(*shape, 1, n, n), *(x if x is None else _room(*x.shape) for x in problem[5:])]
        adjoints = weight.new_zeros(*shape, -(-count // _columns(count, length)), n, _columns(count, length))
        if _PULL_BACK(*saved, *pulls[:2], weight, *slopes, adjoints) is None:
            return None, None, *_pull_back_in_torch(problem, pulls)
        slopes[4] = slopes[4].squeeze(-3)
        return (
            None,
            None,
            *(x if x is None else slope.sum_to_size(x.shape) for x, slope in zip(problem, slopes, strict=True)),
        )


def _pull_back_in_torch(problem: Sequence[Any], pulls: Sequence[Any]) -> list[Tensor | None]:
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad(), value_checks(False):
        aliases: list[Any] = [x if x is None else x.view_as(x) for x in problem]
        *dynamics, init_cov, start, push, obs = aliases
        # The series of a group have an axis of their own, which the matrices lack.
        matrices = {
            name: x if x.dim() == 2 or x.shape[-3] == 1 else TimeVarying(x.unsqueeze(-4))
            for name, x in zip(DYNAMICS, dynamics, strict=False)
        }
        control = None if push is None else identity(start.shape[-1], start)
        model = LinearGaussianSSM(init_mean=start, init_cov=init_cov.unsqueeze(-3), control=control, **matrices)
        observed = ~obs[..., :1, :, :].isnan()
        found = filter_linear(model, Series(obs, push, None if observed.all() else observed, tuple(obs.shape[:-2])))
        cov = stretch(found.gains.cov, obs.shape[-2]).reshape(*obs.shape[:-3], obs.shape[-2], *init_cov.shape[-2:])
    results = (found.mean, cov, found.log_likelihood)
    return pull_plainly(results, pulls, aliases, create_graph=create_graph)


def step_compiled(
    model: LinearGaussianSSM, belief: Belief, obs: TensorLike, action: TensorLike | None
) -> Belief | None:
    """The nominal `step`. None for all that needs converting, and for bad input, which the torch code names."""
    obs, action = _plain_tensor(obs), _plain_tensor(action)
    if not isinstance(obs, Tensor) or model.time_varying:
        return None
    arguments = [belief.mean, belief.cov, obs, *map(model.given, DYNAMICS[:4])]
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
