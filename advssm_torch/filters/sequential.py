"""The plain recursion, one step after another, for any model and any update rule."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch.filters.rts import smooth_backwards
from advssm_torch.filters.rules import UpdateRule, apply_rule, kalman_update
from advssm_torch.filters.series import Posterior, Series, check_consistent
from advssm_torch.ssm.belief import Belief, Linearization, Prediction, predict
from advssm_torch.ssm.layout import join
from advssm_torch.ssm.linalg import log_density_peak, matvec
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel, TimeVarying


class Step(NamedTuple):
    """What happened at one step."""

    transition: Linearization
    prediction: Prediction  # restricted to the observed entries
    belief: Belief
    log_likelihood: Tensor


def observe(model: StateSpaceModel, belief: Belief, action: Tensor | None, t: int | None) -> Prediction:
    """What the sensor should show, given a belief about the current state."""
    return Prediction(*belief, *model.linearize_emission(belief, action, t), belief.memory)


def absorb(
    rule: UpdateRule, prediction: Prediction, obs: Tensor, observed: Tensor | None
) -> tuple[Prediction, Belief, Tensor]:
    """Apply a rule to an observation that may have missing entries. Also returns the nominal log-likelihood."""
    if observed is not None:
        prediction, obs = prediction.restricted(observed), torch.where(observed, obs, prediction.obs_mean)
    belief = apply_rule(rule, prediction, obs).belief
    spread = prediction.correction.root
    redundant = ~spread.live if observed is None else ~spread.live & observed
    whitened = prediction.whiten(obs)
    if redundant.any():
        fitted = prediction.obs_mean + matvec(spread.factor.to(obs.dtype), whitened)
        scale = matvec(prediction.emission.abs(), prediction.mean.abs().to(prediction.emission.dtype))
        check_consistent(obs, fitted, scale, redundant, prediction.noise_cov)
    return prediction, belief, log_density_peak(spread.whitener) - 0.5 * whitened.square().sum(-1)


def covariance_dtype(rule: UpdateRule, data: torch.dtype) -> torch.dtype:
    """Nominal covariances are computed in float64. A user's rule works in the dtype of the data."""
    return torch.float64 if rule is kalman_update else data


def run_steps(model: StateSpaceModel, rule: UpdateRule, series: Series) -> Iterator[Step]:
    dtype = series.obs.dtype
    mean = model.matrix("init_mean", dtype).expand(*series.batch, -1)
    belief = Belief(mean, model.matrix("init_cov", covariance_dtype(rule, dtype)))
    actions = [None] * series.length if series.actions is None else series.actions.unbind(-2)
    masks = [None] * series.length if series.observed is None else series.observed.unbind(-2)
    for t, (obs, action, observed) in enumerate(zip(series.obs.unbind(-2), actions, masks, strict=True)):
        transition = model.linearize_transition(belief, action, t)
        expected = observe(model, predict(belief, transition), action, t)
        prediction, belief, log_likelihood = absorb(rule, expected, obs, observed)
        yield Step(transition, prediction, belief, log_likelihood)


def _vectors(values: list[Tensor]) -> Tensor:
    return join([value.unsqueeze(-2) for value in values], -2).double()


def _matrices(values: list[Tensor]) -> Tensor:
    return join([value.unsqueeze(-3) for value in values], -3).double()


def _transitions(steps: list[Step]) -> Linearization:
    value, jacobian, noise_cov = (list(parts) for parts in zip(*(step.transition for step in steps), strict=True))
    return Linearization(_vectors(value), _matrices(jacobian), _matrices(noise_cov))


def collect(steps: list[Step], *, smooth: bool) -> Posterior:
    mean, cov = _vectors([step.belief.mean for step in steps]), _matrices([step.belief.cov for step in steps])
    if smooth and len(steps) > 1:
        earlier, last = Belief(mean[..., :-1, :], cov[..., :-1, :, :]), Belief(mean[..., -1:, :], cov[..., -1:, :, :])
        mean, cov = smooth_backwards(earlier, _transitions(steps[1:]), last)
    return Posterior(mean, cov, _vectors([step.log_likelihood.unsqueeze(-1) for step in steps]).sum((-2, -1)))


def linearized(model: StateSpaceModel, series: Series) -> tuple[LinearGaussianSSM, Series]:
    """The linear model on which the Kalman filter repeats the nominal extended filter, and its data.

    The offsets of the linearisations enter as the effect of a constant action of 1.
    """
    if isinstance(model, LinearGaussianSSM):
        return model, series
    steps = list(run_steps(model, kalman_update, series))
    prior, transition = model.prior(torch.float64), _transitions(steps)
    origins = _vectors([prior.mean, *(step.belief.mean for step in steps[:-1])])
    emission = _matrices([step.prediction.emission for step in steps])
    expected = _vectors([step.prediction.obs_mean for step in steps])
    linear = LinearGaussianSSM(
        transition=TimeVarying(transition.jacobian),
        emission=TimeVarying(emission),
        process_cov=TimeVarying(transition.noise_cov),
        obs_cov=TimeVarying(_matrices([step.prediction.noise_cov for step in steps])),
        control=TimeVarying((transition.value - matvec(transition.jacobian, origins)).unsqueeze(-1)),
        feedthrough=TimeVarying((expected - matvec(emission, transition.value)).unsqueeze(-1)),
        init_mean=prior.mean,
        init_cov=prior.cov,
    )
    return linear, series._replace(actions=series.obs.new_ones(series.length, 1))
