"""Maximum likelihood, against statsmodels and closed forms."""

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents
from torch import nn

from advssm_torch import LearnedCovariance, LinearGaussianSSM, NonlinearSSM, fit

RNG = np.random.default_rng(0)
OBS = RNG.normal(size=(150, 1)).cumsum(0) * 0.5 + RNG.normal(size=(150, 1))
OBS[40:50] = np.nan


def level(process_cov, obs_cov):
    return LinearGaussianSSM(
        transition=1, emission=1, process_cov=process_cov, obs_cov=obs_cov, init_mean=0, init_cov=1e6
    )


@pytest.mark.parametrize("way", ["learned", "plain parameters", "function"])
def test_a_local_level_gets_the_variances_of_statsmodels(way):
    expected = UnobservedComponents(OBS[:, 0], "local level").fit(disp=False, pgtol=1e-10).params
    if way == "function":
        found = fit(lambda logs: level(*logs.exp()), OBS, start=[0, 0])
    else:
        make = LearnedCovariance if way == "learned" else nn.Parameter
        found = fit(model := level(*(make(torch.tensor([[0.6]]).double()) for _ in range(2))), OBS)
        assert found.model is model
    variances = [found.model.matrix(name, torch.float64).item() for name in ("obs_cov", "process_cov")]
    assert found.converged
    assert variances == pytest.approx(expected, rel=1e-3)


def test_a_bound_holds_and_counts_as_convergence():
    found = fit(lambda variances: level(*variances), OBS, start=[1, 3], bounds=[(0, None), (2, 5)])
    assert found.converged
    assert found.parameters[1] == 2


@pytest.mark.parametrize("unscented", [False, True])
def test_nonlinear_dynamics_under_an_exact_sensor_are_least_squares(unscented):
    states = [1.0]
    for shock in RNG.normal(size=12):
        states.append(2 * np.sin(states[-1]) + 0.3 * shock)
    inputs, targets = np.sin(states[:-1]), np.array(states[1:])

    def build(gain):
        model = NonlinearSSM(
            dynamics=lambda s, _: gain * s.sin(), obs_cov=1e-12, process_cov=0.1, init_mean=1, init_cov=0
        )
        return model.unscented() if unscented else model

    found = fit(build, targets[:, None], start=[0.5])
    assert found.parameters.item() == pytest.approx(inputs @ targets / (inputs @ inputs))
    residuals = targets - found.parameters.item() * inputs
    assert found.log_likelihood == pytest.approx(-0.5 * np.sum(residuals**2 / 0.1 + np.log(2 * np.pi * 0.1)))


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(UserWarning, match="not converged"):
        assert not fit(lambda logs: level(*logs.exp()), OBS, start=[5, -5], max_iterations=1).converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": level(1, 1)}, "nn.Parameter"),
        ({"model": lambda x: level(*x)}, "start="),
        ({"model": lambda x: level(1, 1), "start": [1]}, "does not depend"),
        ({"model": lambda x: level(*x), "start": [1, -1]}, "obs_cov is not positive"),
        ({"model": lambda x: level(*x), "start": [1, 1], "bounds": [(0, 1)]}, "bounds has 1"),
    ],
)
def test_what_cannot_be_fitted_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(obs=OBS, **arguments)
