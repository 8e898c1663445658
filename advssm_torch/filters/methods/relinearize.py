"""Given the filtered beliefs, every step of a series can be linearised and predicted again, all at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch.filters.gaps import linearize_beside_gaps
from advssm_torch.filters.methods.recursion import Recursion, stack_steps
from advssm_torch.filters.rules import kalman_update
from advssm_torch.filters.series import Series
from advssm_torch.ssm.angles import next_to
from advssm_torch.ssm.belief import Belief, Linearization, Prediction, predict
from advssm_torch.ssm.linalg import join, matvec
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel, TimeVarying
from advssm_torch.ssm.scan import stretch, time_first

_AXES = (1, 2, 2, 2, 1, 2, 2)  # of one step of the transition, the predicted covariance and the sensor


class Relinearized(NamedTuple):
    """All that a filter worked out before each observation, shaped (..., T, ·). Constant matrices have one step."""

    before: Belief  # the prior, then the filtered beliefs but the last
    transition: Linearization
    prediction: Prediction


def replay(model: StateSpaceModel, series: Series, filtered: Belief) -> Relinearized:
    recursion, rank = Recursion.of(model, kalman_update, series), len(series.batch)
    mean = join([recursion.start.mean.unsqueeze(-2), filtered.mean[..., :-1, :]], -2)
    cov = join([recursion.start.cov.unsqueeze(-3), filtered.cov[..., :-1, :, :]], -3)
    means, covs, everything = time_first(mean, 1, rank), time_first(cov, 2, rank), recursion.together()

    def linearize(mean: Tensor, cov: Tensor, given: dict[str, Tensor]) -> list[Tensor]:
        transition = model.linearize_transition(Belief(mean, cov), given.get("action"), given)
        predicted = predict(Belief(mean, cov), transition)
        sensor = linearize_beside_gaps(model, predicted, given.get("action"), given, given.get("observed"))
        return [*transition, predicted.cov, *sensor]

    if model.takes_batches(means, everything.get("action")):
        parts = linearize(means, covs, everything)
    else:
        each = zip(*map(linearize, means, covs, recursion.each()), strict=True)
        parts = [stack_steps(steps, axes, rank) for steps, axes in zip(each, _AXES, strict=True)]
    value, jacobian, process_cov, predicted_cov, obs_mean, emission, obs_cov = (
        x.movedim(0, rank) if x.dim() > rank + axes else x.unsqueeze(-1 - axes)
        for x, axes in zip(parts, _AXES, strict=True)
    )
    angles = model.angular_states, model.angular_obs
    prediction = Prediction(value, predicted_cov, obs_mean, emission, obs_cov, None, *angles)
    return Relinearized(Belief(mean, cov), Linearization(value, jacobian, process_cov), prediction)


def as_linear(model: StateSpaceModel, series: Series, filtered: Belief) -> tuple[LinearGaussianSSM, Series]:
    """The linear model on which the Kalman filter gives these nominal beliefs, and its data.

    The offsets of the linearisations, and the whole turns of the observed angles, enter through an action of 1.
    """
    before, transition, prediction = replay(model, series, filtered)
    obs = series.obs.double()
    expected = torch.where(obs.isnan(), prediction.obs_mean, next_to(prediction.obs_mean, obs, model.angular_obs))
    matrices = {
        "transition": transition.jacobian,
        "emission": prediction.emission,
        "process_cov": transition.noise_cov,
        "obs_cov": prediction.noise_cov,
        "control": (transition.value - matvec(transition.jacobian, before.mean)).unsqueeze(-1),
        "feedthrough": (expected - matvec(prediction.emission, prediction.mean)).unsqueeze(-1),
    }
    varying = {name: TimeVarying(stretch(matrix, series.length)) for name, matrix in matrices.items()}
    prior = model.prior(torch.float64)
    linear = LinearGaussianSSM(init_mean=prior.mean, init_cov=prior.cov, **varying)
    return linear, series._replace(actions=obs.new_ones(series.length, 1))
