"""The extended filter on nonlinear models, and expose() on every layer."""

import numpy as np
import pytest
import torch
from reference import Dense, assert_close, build, problem
from torch import nn

from advssm_torch import (
    ExtendedKalmanFilter,
    ExtendedRTSSmoother,
    KalmanFilter,
    LinearGaussianSSM,
    NonlinearSSM,
    RTSSmoother,
    StateAttack,
)

NOISE = ("process_cov", "obs_cov", "init_mean", "init_cov")


def as_nonlinear(matrices):
    m = {name: torch.tensor(value) for name, value in matrices.items()}
    return NonlinearSSM(
        dynamics=lambda s, a: s @ m["transition"].T + a @ m["control"].T,
        observation=lambda s, a: s @ m["emission"].T + a @ m["feedthrough"].T,
        **{name: m[name] for name in NOISE},
    )


def pendulum(gravity=2.0, **options):
    def dynamics(state, _):
        return state + 0.1 * torch.stack([state[..., 1], -gravity * state[..., 0].sin()], -1)

    noise = {"process_cov": 0.01, "obs_cov": [[0.1]], "init_mean": [1.0, 0.0], "init_cov": 0.2}
    return NonlinearSSM(observation=lambda s, _: s[..., :1].sin(), **{"dynamics": dynamics} | noise | options)


@pytest.mark.filterwarnings("ignore:obs is a whole turn")  # the data are far from the model
@pytest.mark.parametrize(
    ("extended", "linear"), [(ExtendedKalmanFilter, KalmanFilter), (ExtendedRTSSmoother, RTSSmoother)]
)
def test_a_linear_model_gives_the_kalman_layers(extended, linear):
    matrices, obs, actions = problem(0, missing=0.2)
    obs = np.stack([obs, obs[::-1]])
    first, second = extended(as_nonlinear(matrices)), linear(build(matrices))
    for actual, expected in zip(first(obs, actions), second(obs, actions), strict=True):
        assert_close(actual, expected)
    regions = [layer.expose(obs[0], actions, t=4, coverage=0.9).region for layer in (first, second)]
    assert_close(regions[0].center, regions[1].center)
    assert_close(regions[0].cov, regions[1].cov)


def test_discounted_filter_matches_a_textbook_ekf():
    obs = np.random.default_rng(0).normal(size=(10, 1))
    result = ExtendedKalmanFilter(pendulum(discount=0.9))(obs)
    mean, cov = np.array([1.0, 0.0]), 0.2 * np.eye(2)
    for t, row in enumerate(obs):
        a = np.array([[1, 0.1], [-0.2 * np.cos(mean[0]), 1]])
        mean, cov = mean + 0.1 * np.array([mean[1], -2 * np.sin(mean[0])]), a @ cov @ a.T / 0.9 + 0.01 * np.eye(2)
        f = np.array([[np.cos(mean[0]), 0]])
        gain = cov @ f.T / (f @ cov @ f.T + 0.1)
        mean, cov = mean + gain @ (row - np.sin(mean[0])), cov - gain @ f @ cov
        assert_close(result.mean[t], mean)
        assert_close(result.cov[t], cov)


@pytest.mark.parametrize("layer", [ExtendedKalmanFilter, ExtendedRTSSmoother])
def test_gradcheck_through_the_jacobians(layer):
    gaps = torch.tensor([[0], [torch.nan], [0], [0]])
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([[0.5], [0], [0.7], [0.2]], 2.0)]
    assert torch.autograd.gradcheck(
        lambda obs, gravity: tuple(layer(pendulum(gravity, discount=0.9))(obs + gaps)), inputs
    )


def test_dynamics_may_be_a_float32_network():
    class Dynamics(nn.Linear):
        def forward(self, state, action):
            return super().forward(state).tanh()

    layer = ExtendedKalmanFilter(
        NonlinearSSM(dynamics=Dynamics(2, 2), obs_cov=1, process_cov=1, init_mean=torch.zeros(2), init_cov=1)
    )
    layer(torch.ones(3, 5, 2)).log_likelihood.sum().backward()
    assert layer.model.dynamics.weight.grad.abs().min() > 0


def test_a_function_that_ignores_the_batch_is_refused():
    model = NonlinearSSM(
        dynamics=lambda s, _: torch.stack([s[0] + s[1], s[1]]), obs_cov=1, init_mean=[1, 2], init_cov=1
    )
    with pytest.raises(ValueError, match=r"dynamics must .* state\[..., i\]"):
        ExtendedKalmanFilter(model)([[1, 1]])


@pytest.mark.parametrize("layer", [KalmanFilter, RTSSmoother, ExtendedKalmanFilter, ExtendedRTSSmoother])
def test_expose_has_one_parameter_and_the_layers_own_region(layer):
    matrices, obs, actions = problem(1)
    model = LinearGaussianSSM(**matrices | {"transition": nn.Parameter(torch.tensor(matrices["transition"]))})
    exposed = layer(model).expose(obs, actions, t=-4, radius_sq=2.0)
    assert [name for name, _ in exposed.named_parameters()] == ["observation"]
    assert_close(exposed().mean, layer(model)(obs, actions).mean)
    seen = len(obs) if "RTS" in layer.__name__ else 5
    center, cov, _ = Dense(matrices, obs[:seen], actions[:seen]).left_out([4])
    exposed.observation.data += 100
    offset = exposed.project_().observation.detach().numpy() - center
    assert offset @ np.linalg.solve(cov, offset) == pytest.approx(2.0)
    assert exposed.float()().mean.dtype == torch.float32


@pytest.mark.slow
@pytest.mark.parametrize("t", [4, [2, 3]])
def test_an_optimizer_on_the_exposed_observation_reaches_the_exact_attack(t):
    matrices, obs, actions = problem(2)
    model = build(matrices)
    exact = StateAttack(model, coverage=0.95)(obs, actions, t=t)
    exposed = RTSSmoother(model).expose(obs, actions, t=t, coverage=0.95)
    clean, optimizer = exposed().mean.detach(), torch.optim.SGD(exposed.parameters(), 100.0)
    exposed.observation.data = 0.5 * (exact.observation + exposed.observation.data)
    for _ in range(60):
        optimizer.zero_grad()
        (exposed().mean - clean)[t].square().sum().neg().backward()
        optimizer.step()
        exposed.project_()
    assert_close(exposed.observation, exact.observation, 1e-3)


def test_jacobians_work_in_inference_mode():
    layer = ExtendedKalmanFilter(pendulum(dynamics=lambda state, action: state + state.sin() * action))
    with torch.inference_mode():
        belief = layer.step(layer.prior(), [0.5], torch.ones(1, dtype=torch.float64))
    assert_close(belief.mean, layer([[0.5]], [[1.0]]).mean[0])
