"""The plain recursion, one step after another, for any model and any update rule."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch.filters.rules import UpdateRule, apply_rule
from advssm_torch.filters.series import Series, check_consistent
from advssm_torch.ssm.belief import Belief, Prediction, predict
from advssm_torch.ssm.linalg import join, log_density_peak, matvec
from advssm_torch.ssm.model import StateSpaceModel, Time


class Filtered(NamedTuple):
    """A filter's results, in float64."""

    belief: Belief  # (..., T, ·)
    log_likelihood: Tensor  # (...)
    surprise: float  # the largest squared length of a whitened innovation


def observe(model: StateSpaceModel, belief: Belief, action: Tensor | None, t: Time) -> Prediction:
    """What the sensor should show, given a belief about the current state."""
    emission = model.linearize_emission(belief, action, t)
    return Prediction(*belief, *emission, belief.memory, model.angular_states, model.angular_obs)


def predict_next(model: StateSpaceModel, belief: Belief, action: Tensor | None, t: Time = None) -> Prediction:
    """Move a belief one step ahead, and `observe` it."""
    return observe(model, predict(belief, model.linearize_transition(belief, action, t)), action, t)


def fill_gaps(prediction: Prediction, obs: Tensor, observed: Tensor | None) -> tuple[Prediction, Tensor]:
    """A prediction and an observation without NaN that come to the same as leaving the missing entries out."""
    if observed is None:
        return prediction, obs
    return prediction.restricted(observed), torch.where(observed, obs, prediction.obs_mean)


def absorb(
    rule: UpdateRule, prediction: Prediction, obs: Tensor, observed: Tensor | None
) -> tuple[Belief, Tensor, Tensor]:
    """Apply a rule to an observation that may have missing entries.

    Also returns the log density at the prediction, and the squared length of the whitened innovation.
    """
    prediction, filled = fill_gaps(prediction, obs.double(), observed)
    belief = apply_rule(rule, prediction, filled).belief
    spread, whitened = prediction.correction.root, prediction.whiten(filled)
    redundant = ~spread.live if observed is None else ~spread.live & observed
    if redundant.any():
        fitted = filled - prediction.innovation(filled) + matvec(spread.factor, whitened)
        scale = matvec(prediction.emission.abs(), prediction.mean.abs())
        check_consistent(filled.to(obs.dtype), fitted, scale, redundant, prediction.noise_cov)
    return belief, log_density_peak(spread.whitener), whitened.square().sum(-1)


def start(model: StateSpaceModel, series: Series) -> Belief:
    """The prior of each series."""
    mean, cov = model.prior(torch.float64)
    return Belief(mean.expand(*series.batch, -1), cov)


def filter_stepwise(model: StateSpaceModel, rule: UpdateRule, series: Series) -> Filtered:
    belief, steps = start(model, series), []
    actions = [None] * series.length if series.actions is None else series.actions.double().unbind(-2)
    masks = [None] * series.length if series.observed is None else series.observed.unbind(-2)
    for t, (obs, action, observed) in enumerate(zip(series.obs.unbind(-2), actions, masks, strict=True)):
        belief, peak, distance_sq = absorb(rule, predict_next(model, belief, action, t), obs, observed)
        steps.append((belief.mean.unsqueeze(-2), belief.cov.unsqueeze(-3), peak[..., None], distance_sq[..., None]))
    mean, cov, peak, distance_sq = map(join, zip(*steps, strict=True), (-2, -3, -1, -1))
    return Filtered(Belief(mean, cov), (peak - 0.5 * distance_sq).sum(-1), float(distance_sq.detach().max()))
