"""The nonlinear filter, traced and by sweeps, against the step-by-step recursion."""

import math

import numpy as np
import pytest
import torch
from reference import assert_close

import advssm_torch as adv
from advssm_torch._native.kernels.kernel import can_take, torch_only
from advssm_torch.filters.methods import traced
from advssm_torch.filters.methods.relaxation import filter_by_sweeps
from advssm_torch.filters.methods.stepwise import filter_stepwise
from advssm_torch.filters.series import read_series

pytestmark = pytest.mark.skipif(not can_take(), reason="the kernels are switched off")

STEPS = 120
RNG = np.random.default_rng(0)
ANGLE = np.cumsum(0.5 + 0.1 * RNG.normal(size=(STEPS, 1)), 0)


def swing(state, action, gravity=2.0):
    push = 0 if action is None else action[..., 0]
    return state + 0.1 * torch.stack([state[..., 1], push - gravity * state[..., 0].sin()], -1)


def wrapping(state, action):
    angle, rate = swing(state, action).unbind(-1)
    return torch.stack([torch.atan2(angle.sin(), angle.cos()), rate], -1)


def positive(state, _):
    if (state[..., 0] <= 0).any():
        raise ValueError("outside the domain")
    return state.abs().sqrt() + 0.5


def model(**changes):
    plain = {"dynamics": swing, "observation": lambda s, _: s[..., :1].sin(), "process_cov": 0.01, "obs_cov": [[0.1]]}
    return adv.NonlinearSSM(**plain | {"init_mean": [1.0, 0.5], "init_cov": 0.2} | changes)


def noise(*batch, missing=0.0):
    return np.where(RNG.random((*batch, STEPS, 1)) < missing, np.nan, RNG.normal(size=(*batch, STEPS, 1)) / 3)


TURNING = {"observation": lambda s, _: s[..., :1], "angular_states": [0], "angular_obs": [0], "init_mean": [0, 5]}
CASES = {
    "one series": (model(), noise(), None),
    "gaps and actions": (model(), noise(3, missing=0.3), RNG.normal(size=(STEPS, 1))),
    "a wide batch": (model(), noise(2, 30), RNG.normal(size=(30, STEPS, 1))),
    "discounted": (model(discount=0.9, process_cov=0), noise(), None),
    "unscented": (model(discount=0.95).unscented(), noise(2), None),
    "a model each": (model(dynamics=lambda s, a: swing(s, a, torch.tensor([1, 3]))), noise(3, 2), None),
    "varying noise": (model(obs_cov=adv.TimeVarying(0.1 + RNG.random((2, STEPS, 1, 1)))), noise(3, 1), None),
    "turning": (model(**TURNING), ANGLE % math.tau, None),
    "turning and wrapped": (model(dynamics=wrapping, **TURNING), ANGLE % math.tau, None),
    "chaotic": (
        model(dynamics=lambda s, _: 3.9 * s.sin(), observation=lambda s, _: s[..., :1] + s[..., 1:]),
        noise(),
        None,
    ),
    "a guess outside the domain": (model(dynamics=positive, init_mean=[1e-4, 1], init_cov=1e-9), noise(), None),
}


@pytest.mark.parametrize("case", CASES, ids=CASES)
def test_sweeps_equal_the_recursion(case):
    ssm, obs, actions = CASES[case]
    series = read_series(ssm, obs[..., :12, :] if case == "chaotic" else obs, actions)
    assert_equals_the_recursion(filter_by_sweeps(ssm, series), ssm, series)


def assert_equals_the_recursion(found, ssm, series):
    with torch_only():
        expected = filter_stepwise(ssm, adv.kalman_update, series)
    for actual, wanted in zip((*found.belief, *found[1:]), (*expected.belief, *expected[1:]), strict=True):
        assert_close(actual, wanted, 1e-9)


@pytest.mark.parametrize("case", ["one series", "turning", "turning and wrapped"])
def test_a_sweep_settles_many_steps(case):
    ssm, obs, _ = CASES[case]
    calls, counted = [], ssm.unscented()
    counted.sigma_points, counted.dynamics = None, lambda s, a: calls.append(0) or ssm.dynamics(s, a)
    with torch.no_grad():
        adv.ExtendedKalmanFilter(counted)(obs)
    assert len(calls) < STEPS / 3


def test_dynamics_that_give_nan_are_reported():
    with pytest.raises(ValueError, match="gave NaN"):
        adv.ExtendedKalmanFilter(model(dynamics=lambda s, _: (s - 1).log()))(noise())


@pytest.fixture
def always_trace(monkeypatch):
    monkeypatch.setattr(traced, "_WORTH_COMPILING", 0)


@pytest.mark.parametrize("case", ["gaps and actions", "discounted", "varying noise", "turning and wrapped"])
def test_a_traced_filter_equals_the_recursion(case, always_trace):
    ssm, obs, actions = CASES[case]
    series = read_series(ssm, obs, actions)
    assert_equals_the_recursion(traced.filter_traced(ssm, series), ssm, series)


MIXING, LAYER = torch.tensor([[0.5, 0.25], [-0.125, 0.75]]).double(), torch.nn.Linear(2, 2).double()


def every_operation(state, _):
    x, y = state[..., 0], state[..., 1:].squeeze(-1)
    first = (1 - x.cos()) / (2 + y**2) + 0.1 * 2 ** x.tanh() - (-x.square()).exp() * (3 / (y * y + 2)).log()
    second = (x % 7 - 1).sin() * (x * y + 9).sqrt() / 9 + torch.atan2(y, x + 5) + 0.1 * state.norm(dim=-1)
    state = state @ MIXING + 0.1 * LAYER(state) + 0.1 * (MIXING @ state.unsqueeze(-1)).sum(-1)
    state[..., 0] += 0.3 * first
    state *= 0.5
    return state + torch.cat([0 * first[..., None], second[..., None]], dim=-1)


def test_every_traced_operation_has_torchs_value_and_derivative(always_trace):
    ssm = model(dynamics=every_operation)
    series = read_series(ssm, noise()[:20], None)
    assert traced.filter_traced(ssm, series) is None  # the layer's weights want gradients
    with torch.no_grad():
        assert_equals_the_recursion(traced.filter_traced(ssm, series), ssm, series)


def hidden_from_autograd(state, action):
    with torch.no_grad():
        pull = state.sin()
    return 0.9 * state + 0.1 * pull


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda s, a: swing(s, a) if s.sum() > -1e9 else s,
        lambda s, a: swing(s, a).clamp(-1, 1),
        lambda s, a: swing(s, a, torch.tensor([1.0, 3.0])),
        lambda s, a: s * torch.tensor([[0.5], [0.9]]),
        hidden_from_autograd,
    ],
)
def test_what_a_trace_would_get_wrong_is_left_to_torch(dynamics, always_trace):
    ssm = model(dynamics=dynamics)
    assert traced.filter_traced(ssm, read_series(ssm, noise(2), None)) is None
