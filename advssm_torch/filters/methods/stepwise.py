"""The plain filter, one step after another, for any model and any update rule. Every other method must agree with it.

From the belief N(m, P) about the last state, and with A and F the Jacobians of the dynamics f and the sensor h:

    predict    m⁻ = f(m, a)              P⁻ = A P Aᵀ + W
    observe    ô = h(m⁻, a)              S = F P⁻ Fᵀ + V
    update     m = m⁻ + K (o − ô)        P = (I − K F) P⁻ (I − K F)ᵀ + K V Kᵀ,  with K = P⁻ Fᵀ S⁻¹
    score      log N(o; ô, S)

A linear model is its own linearisation, and the unscented one fits A and F to sigma points. The third line is the
nominal rule. It stands with `Prediction`, since every other rule starts from it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.waits import is_checking, surely
from advssm_torch.filters.gaps import fill_gaps, linearize_beside_gaps
from advssm_torch.filters.rules import UpdateRule, apply_rule
from advssm_torch.filters.series import find_faults
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.linalg import log_density_peak, matvec, sandwich
from advssm_torch.ssm.model import StateSpaceModel, Time


class Stepped(NamedTuple):
    """What one step gives."""

    belief: Belief
    log_density: Tensor  # (...): of the observation, under the prediction
    distance_sq: Tensor  # (...): of the whitened innovation
    faults: Tensor | None  # for `check_faults`; None where there are surely none


def predict_next(
    model: StateSpaceModel, belief: Belief, action: Tensor | None, t: Time = None, observed: Tensor | None = None
) -> Prediction:
    """Move a belief one step ahead, and `observe` it."""
    mean, transition, process_cov = model.linearize_transition(belief, action, t)
    cov = sandwich(transition, belief.cov, process_cov)
    prediction = observe(model, Belief(mean, cov, belief.memory), action, t, observed)
    return prediction if belief.memory is None else replace(prediction, transition=transition, process_cov=process_cov)


def observe(
    model: StateSpaceModel, belief: Belief, action: Tensor | None, t: Time, observed: Tensor | None = None
) -> Prediction:
    """What the sensor should show, given a belief about the current state. `observed` marks what it will deliver."""
    obs_mean, emission, obs_cov = linearize_beside_gaps(model, belief, action, t, observed)
    return Prediction(*belief, obs_mean, emission, obs_cov, belief.memory, model.angular_states, model.angular_obs)


def absorb(
    rule: UpdateRule, prediction: Prediction, obs: Tensor, observed: Tensor | None, dtype: torch.dtype
) -> Stepped:
    """Update and score, for a float64 observation that was given in `dtype` and may have missing entries."""
    prediction, obs = fill_gaps(prediction, obs, observed)
    belief = apply_rule(rule, prediction, obs).belief
    spread, whitened = prediction.correction.root, prediction.whiten(obs)
    distance_sq, faults = whitened.square().sum(-1), None

    informative = spread.live if observed is None else spread.live | ~observed
    if not surely(informative) and is_checking():  # an entry that the model predicts exactly had better agree with it
        fitted = obs - prediction.innovation(obs) + matvec(spread.factor, whitened)
        scale = matvec(prediction.emission.abs(), prediction.mean.abs())
        faults = find_faults(obs, fitted, scale, ~informative, prediction.noise_cov, dtype)
    return Stepped(belief, log_density_peak(spread.whitener) - 0.5 * distance_sq, distance_sq, faults)


def step(
    model: StateSpaceModel, rule: UpdateRule, belief: Belief, given: dict[str, Tensor], dtype: torch.dtype
) -> Stepped:
    """`given` has the step's "obs", its "action" and "observed" if there are any, and the model's matrices."""
    prediction = predict_next(model, belief, given.get("action"), given, given.get("observed"))
    return absorb(rule, prediction, given["obs"], given.get("observed"), dtype)


def filter_stepwise(
    model: StateSpaceModel, rule: UpdateRule, belief: Belief, steps: Sequence[dict[str, Tensor]], dtype: torch.dtype
) -> list[Stepped]:
    results = []
    for given in steps:
        results.append(step(model, rule, belief, given, dtype))
        belief = results[-1].belief
    return results
