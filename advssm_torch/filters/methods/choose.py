"""Runs a whole series, by the fastest way that its model and rule allow."""

import warnings

import torch
from torch import Tensor

from advssm_torch.filters.methods.compiled import estimate_compiled
from advssm_torch.filters.methods.relaxation import filter_by_sweeps
from advssm_torch.filters.methods.relinearize import as_linear, replay
from advssm_torch.filters.methods.scanned.backward import Smoothed, smooth_linear
from advssm_torch.filters.methods.scanned.forward import filter_linear
from advssm_torch.filters.methods.stepwise import Filtered, filter_stepwise, start
from advssm_torch.filters.methods.traced import filter_traced
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.series import Series, check_overflow
from advssm_torch.ssm.angles import SURPRISE_OF_A_TURN, looks_like_a_turn
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.linalg import diagonal
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel
from advssm_torch.ssm.nonlinear import NonlinearSSM
from advssm_torch.ssm.scan import stretch


def filter_series(model: StateSpaceModel, rule: UpdateRule, series: Series) -> Filtered:
    """The filtered beliefs under any model and rule."""
    if isinstance(model, LinearGaussianSSM) and rule is kalman_update:
        if (found := estimate_compiled(model, series, smooth=False)) is not None:
            return Filtered(found.belief, found.log_likelihood, 0.0)
        forward = filter_linear(model, series)
        return Filtered(Belief(forward.mean, stretch(forward.gains.cov, series.length)), forward.log_likelihood, 0.0)
    return filter_linearizing(model, rule, series)


def smooth_exactly(
    model: LinearGaussianSSM, series: Series, start: Tensor | None = None, *, leave_out: bool = False
) -> Smoothed:
    """The nominal smoother of a linear model. `start` (..., ds) takes the place of the prior mean."""
    found = estimate_compiled(model, series, start, smooth=True, leave_out=leave_out)
    return found or smooth_linear(filter_linear(model, series, start), leave_out=leave_out)


def filter_linearizing(model: StateSpaceModel, rule: UpdateRule, series: Series) -> Filtered:
    """The same, without the shortcuts for a linear model."""
    model.check_functions(start(model, series).mean, None if series.actions is None else series.actions[..., 0, :])
    compiled = None
    if isinstance(model, NonlinearSSM) and rule is kalman_update:
        compiled = filter_traced(model, series) or filter_by_sweeps(model, series)
    filtered = compiled or filter_stepwise(model, rule, series)
    check_overflow(filtered.log_likelihood)
    if may_hide_angles(model) and filtered.surprise > SURPRISE_OF_A_TURN:
        with torch.no_grad():
            warn_of_turns(replay(model, series, filtered.belief).prediction, series.obs)
    return filtered


def linearized(model: StateSpaceModel, series: Series) -> tuple[LinearGaussianSSM, Series]:
    """A linear model as it is, and any other as its nominal filter linearises it."""
    if isinstance(model, LinearGaussianSSM):
        return model, series
    return as_linear(model, series, filter_series(model, kalman_update, series).belief)


def may_hide_angles(model: StateSpaceModel) -> bool:
    return not isinstance(model, LinearGaussianSSM) and len(model.angular_obs) < model.obs_dim


def warn_of_turns(prediction: Prediction, obs: Tensor) -> bool:
    """Warn if an entry that is not declared an angle behaves as one, and say whether any did."""
    turned = looks_like_a_turn(obs, prediction.innovation(obs), diagonal(prediction.obs_cov).sqrt())
    entries = turned.reshape(-1, obs.shape[-1]).any(0).nonzero().flatten().tolist()
    if entries:
        warnings.warn(
            f"obs is a whole turn (2π) away from its prediction in entry {', '.join(map(str, entries))}; for angles, "
            f"pass angular_obs={sorted({*entries, *prediction.angular_obs})} to NonlinearSSM, and angular_states too",
            stacklevel=2,
        )
    return bool(entries)
