"""Given the filtered beliefs, every step of a series can be linearised and predicted again, all at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch.filters.methods.stepwise import start
from advssm_torch.filters.series import Series
from advssm_torch.ssm.angles import next_to
from advssm_torch.ssm.belief import Belief, Linearization, Prediction, predict
from advssm_torch.ssm.linalg import join, matvec
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel, Time, TimeVarying
from advssm_torch.ssm.scan import stretch


class Relinearized(NamedTuple):
    """All that a filter worked out before each observation, shaped (..., T, ·). Constant matrices have one step."""

    before: Belief  # the prior, then the filtered beliefs but the last
    transition: Linearization
    prediction: Prediction


def replay(model: StateSpaceModel, series: Series, filtered: Belief) -> Relinearized:
    prior, rank = start(model, series), len(series.batch)
    mean = join([prior.mean.unsqueeze(-2), filtered.mean[..., :-1, :]], -2)
    cov = join([prior.cov.unsqueeze(-3), filtered.cov[..., :-1, :, :]], -3)
    # The model's functions get time as their first axis, so that what they hold for each series still broadcasts.
    means, covs = time_first(mean, 1, rank), time_first(cov, 2, rank)
    actions = None if series.actions is None else time_first(series.actions.double(), 1, rank)

    def linearize(steps: slice | int, t: Time) -> list[Tensor]:
        belief, action = Belief(means[steps], covs[steps]), None if actions is None else actions[steps]
        transition = model.linearize_transition(belief, action, t)
        predicted = predict(belief, transition)
        parts = (*transition, predicted.cov, *model.linearize_emission(predicted, action, t))
        return [_time_last(part, axes, rank) for part, axes in zip(parts, _AXES, strict=True)]

    if model.takes_batches(means[0], None if actions is None else actions[0]):
        parts = linearize(slice(None), torch.arange(series.length, device=mean.device).reshape(-1, *(1,) * rank))
    else:
        each = zip(*(linearize(t, t) for t in range(series.length)), strict=True)
        parts = [join(steps, -1 - axes) for steps, axes in zip(each, _AXES, strict=True)]
    value, jacobian, process_cov, predicted_cov, obs_mean, emission, obs_cov = parts
    angles = model.angular_states, model.angular_obs
    prediction = Prediction(value, predicted_cov, obs_mean, emission, obs_cov, None, *angles)
    return Relinearized(Belief(mean, cov), Linearization(value, jacobian, process_cov), prediction)


_AXES = (1, 2, 2, 2, 1, 2, 2)  # of one step of each of `linearize`'s results


def time_first(series: Tensor, axes: int, rank: int) -> Tensor:
    """From (..., T, *axes) to (T, ..., *axes), with `rank` batch axes."""
    return series[(None,) * (rank + 1 + axes - series.dim())].movedim(rank, 0)


def _time_last(steps: Tensor, axes: int, rank: int) -> Tensor:
    return steps.movedim(0, rank) if steps.dim() > rank + axes else steps.unsqueeze(-1 - axes)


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
