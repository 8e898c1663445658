"""The state-risk expert that DirectionalCovariance takes by default."""

import numpy as np
import pytest
import torch
from scipy.special import expit
from scipy.stats import chi2

from advssm_torch import DirectionalCovariance, Prediction, StateShift, TargetFunction
from advssm_torch.objectives.returns import LostReturn, WorstAction

MEAN, EYE = torch.tensor([0.3, -1.2], dtype=torch.float64), torch.eye(2, dtype=torch.float64)
PREDICTION = Prediction(MEAN, 3 * EYE, MEAN, EYE, EYE)
WORST_SHIFT = 0.75 * np.sqrt(4 * chi2.ppf(0.95, 2))  # the gain times the region's radius


def g(state):
    return state[..., 0].sin() * state[..., 1]


SLOPE_OF_G = np.hypot(np.cos(0.3) * 1.2, np.sin(0.3))
CASES = {
    "no target": (TargetFunction(g), SLOPE_OF_G),
    "a target": (TargetFunction(g, 5.0), SLOPE_OF_G),
    "an infinite target": (TargetFunction(g, float("inf")), SLOPE_OF_G),
    "a vector g": (TargetFunction(lambda s: torch.stack([g(s), -g(s)], -1)), np.sqrt(2) * SLOPE_OF_G),
    "a policy": (LostReturn(lambda s, z: g(s)[..., None] + z, lambda s, a: 2 * a[..., 0], 1), 2 * SLOPE_OF_G),
    "a greedy agent": (WorstAction(lambda s: torch.stack([g(s), 0 * g(s)], -1)), SLOPE_OF_G),
    "the state": (StateShift(), WORST_SHIFT),
    "no g, flat": (lambda honest: lambda belief: (belief.mean - honest.mean).square().sum(-1), WORST_SHIFT),
    "no g, sloped": (lambda honest: lambda belief: 3 * belief.mean[..., 0], 3),
}


@pytest.mark.parametrize(("objective", "slope"), CASES.values(), ids=CASES)
@pytest.mark.parametrize("beta", [0.0, 0.7])
def test_the_prior_follows_the_slope_of_what_is_protected(objective, slope, beta):
    """At an evidence of one half, the posterior probability of an attack is the prior."""
    rule = DirectionalCovariance(
        objective=objective, risk_alpha=-1, risk_beta=beta, risk_weight=1, distance_weight=1, distance_scale=1
    )
    assert rule(PREDICTION, MEAN + 2 * EYE[0]).suspicion.item() == pytest.approx(expit(-1 + beta * slope))
