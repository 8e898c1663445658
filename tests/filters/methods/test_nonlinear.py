"""Every method for a nonlinear model or a rule, against the plain one, in values and gradients."""

import logging
import math

import numpy as np
import pytest
import torch
from reference import assert_close
from torch import nn

import advssm_torch as adv
from advssm_torch._native import can_take
from advssm_torch._native.tapes import looped, operations
from advssm_torch.filters.methods import adjoint, choose, single_step, verify

native = pytest.mark.skipif(not can_take(), reason="the kernels are switched off")

STEPS = 12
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
    "with drag": (model(dynamics=lambda s, a: swing(s, a) - 0.1 * s * s.abs()), noise(), None),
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


@pytest.fixture(autouse=True)
def short_series_count(monkeypatch):
    monkeypatch.setattr(choose, "_SHORT", 6)
    monkeypatch.setattr(choose, "_WORTH_RECORDING", 6)
    monkeypatch.setattr(adjoint, "_PIECE", 150)
    monkeypatch.setattr(single_step, "_PATIENCE", 2)


def results(layer, obs, actions=None, leaves=()):
    """The posterior, and the gradient of a loss that weighs all of it."""
    found = layer(obs, actions)
    if not leaves:
        return list(found)
    generator = torch.Generator().manual_seed(0)
    loss = sum((x * torch.rand(x.shape, generator=generator, dtype=x.dtype)).sum() for x in found)
    return [*found, *torch.autograd.grad(loss, leaves)]


def assert_plain(layer, obs, actions=None, leaves=(), tolerance=1e-9):
    """Returns the layer's choice."""
    found, choice = results(layer, obs, actions, leaves), layer.choice
    expected = results(type(layer)(layer.model, layer.rule, method="stepwise"), obs, actions, leaves)
    for actual, wanted in zip(found, expected, strict=True):
        assert_close(actual, wanted, tolerance)
    return choice


@pytest.mark.parametrize(
    "method", [pytest.param("tape", marks=native), pytest.param("relaxation", marks=native), "adjoint"]
)
@pytest.mark.parametrize("case", CASES, ids=CASES)
def test_each_method_equals_the_plain_one(case, method, caplog):
    ssm, obs, actions = CASES[case]
    obs = torch.tensor(obs, requires_grad=True)
    layer, tolerance = adv.ExtendedKalmanFilter(ssm, method=method), 1e-8
    if (case, method) == ("a model each", "tape") or (case == "a guess outside the domain" and method != "tape"):
        with pytest.raises(ValueError, match=f"the method {method} does not apply"):
            layer(obs, actions)
        return
    if method != "adjoint":
        with torch.no_grad():
            assert_plain(layer, obs, actions, (), tolerance)
    caplog.set_level(logging.DEBUG, "advssm_torch.filters.methods.on_tape")
    assert_plain(layer, obs, actions, [obs], tolerance)
    assert not caplog.messages


def remembering(prediction, obs):
    """Its first step differs from the others."""
    smoothed = obs if prediction.memory is None else 0.3 * obs + 0.7 * prediction.recall(1)
    return adv.Update(*prediction.posterior(smoothed), memory=smoothed)


RULES = {
    "huber": adv.Huber(0.5, matched_cov=True),
    "gate": adv.Gate(0.8, reset_after=2),
    "wolf_imq": adv.WoLFIMQ(0.3),
    "wolf_tmd": adv.WoLFTMD(1.2),
    "dir_clip": adv.DirectionalClip(),
    "remembering": remembering,
}


@pytest.mark.parametrize("method", [pytest.param("tape", marks=native), "adjoint"])
@pytest.mark.parametrize("rule", RULES)
def test_rules_get_the_fast_methods_and_all_gradients(rule, method, caplog):
    gravity, start = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (2.0, [1.0, 0.5]))
    doubled, noise_cov = 2 * gravity, adv.LearnedCovariance([[0.1]])  # one parameter is computed from another
    ssm = model(dynamics=lambda s, a: swing(s, a, doubled - gravity), init_mean=start, obs_cov=noise_cov)
    obs, actions = (torch.tensor(x, requires_grad=True) for x in (noise(5, missing=0.2), noise()))
    layer = adv.ExtendedRTSSmoother(ssm, RULES[rule], method=method)
    found = results(layer, obs, actions, leaves := [obs, actions, gravity, start, noise_cov.log_scale])
    doubled, layer.method = 2 * gravity, "stepwise"
    for actual, wanted in zip(found, results(layer, obs, actions, leaves), strict=True):
        assert_close(actual, wanted, 1e-9)
    assert not caplog.messages


@native
def test_a_linear_model_gets_the_linear_methods_in_any_layer_and_the_choice_gives_reasons():
    linear = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
    for kind in (adv.ExtendedKalmanFilter, adv.UnscentedRTSSmoother):
        assert assert_plain(kind(linear), noise()) == ("linear_kernel", {})
    method, declined = assert_plain(adv.KalmanFilter(linear, adv.Huber()), noise()[:5])
    assert method == "stepwise" and "too short" in declined["tape"] and "nominal" in declined["linear_kernel"]
    with pytest.raises(ValueError, match="method must be one of auto, linear_kernel"):
        adv.KalmanFilter(linear, method="fast")


@native
@pytest.mark.parametrize("case", ["one series", "turning", "turning and wrapped"])
def test_a_sweep_settles_many_steps(case):
    ssm, obs, _ = CASES[case]
    calls = []
    counted = ssm.twin(dynamics=lambda s, a: calls.append(0) or ssm.dynamics(s, a))
    with torch.no_grad():
        adv.ExtendedKalmanFilter(counted, method="relaxation")(np.tile(obs, (25, 1)))
    assert len(calls) < 25 * STEPS / 3


def test_dynamics_that_give_nan_are_reported():
    with pytest.raises(ValueError, match="gave NaN"):
        adv.ExtendedKalmanFilter(model(dynamics=lambda s, _: (s - 1).log()))(noise())


def with_a_known_gain(x, u):
    with torch.no_grad():
        gain = x.cos()
    return 0.9 * x + u * gain


class Halved(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.sin()

    @staticmethod
    def backward(ctx, slope):
        return 0.5 * slope


SCALAR = {"observation": None, "init_mean": [0.3], "obs_cov": 1.0, "process_cov": 0.1}
TRAPS = {
    "rsqrt": lambda x, u: 0.9 * x + u * torch.rsqrt(1 + x * x),
    "as_tensor": lambda x, u: 0.9 * x + torch.as_tensor(u, dtype=torch.float32),
    "no_grad": with_a_known_gain,
    "data": lambda x, u: 0.9 * x + u * x.data.cos(),
    "custom backward": lambda x, u: 0.4 * x + Halved.apply(x),
    "numpy": lambda x, u: 0.9 * x + torch.from_numpy(np.sin(u.detach().numpy())),
    "branch": lambda x, u: 0.5 * x if u.any() else x,
    "over all steps": lambda x, u: 0.9 * x + u / (1 + u.abs().max()),
    "unknown operator": lambda x, u: 0.9 * x + torch.lgamma(2 + u * x.sin()),
}


@pytest.mark.filterwarnings("ignore:autograd's Jacobian")
@pytest.mark.parametrize("trap", TRAPS)
def test_what_a_fast_method_could_misread_comes_out_as_in_the_plain_one(trap):
    actions, obs = np.zeros((STEPS, 1)), torch.tensor(noise(), requires_grad=True)
    actions[[4, 5, 8]] = [[1.0], [0.5], [-1.0]]
    ssm = model(dynamics=TRAPS[trap], **SCALAR)
    with torch.no_grad():
        assert_plain(adv.ExtendedKalmanFilter(ssm), obs, actions)
    assert_plain(adv.ExtendedRTSSmoother(ssm), obs, actions, [obs])
    layer, belief = adv.ExtendedKalmanFilter(ssm), ssm.prior()
    for reading, action in zip(obs.detach(), actions, strict=True):
        belief = layer.step(belief, reading, action)
    assert_close(belief.mean, adv.ExtendedKalmanFilter(ssm, method="stepwise")(obs, actions).mean[-1])


class Scaled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, gain):
        ctx.save_for_backward(x, gain)
        return x * gain

    @staticmethod
    def backward(ctx, slope):
        x, gain = ctx.saved_tensors
        return slope * gain, (slope * x).sum()


@pytest.mark.parametrize(
    "push", [lambda x, u, gain: x + gain * u if u.any() else x, lambda x, u, gain: Scaled.apply(0.1 * x, gain) + u]
)
def test_a_parameter_that_is_hard_to_see_gets_its_gradient(push):
    gain, actions = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), np.zeros((STEPS, 1))
    actions[8] = 1
    ssm = model(dynamics=lambda x, u: push(x, u, gain), **SCALAR)
    assert_plain(adv.ExtendedKalmanFilter(ssm), noise(), actions, [gain])


@pytest.mark.slow
@native
def test_a_tape_follows_numbers_tensors_and_weights_that_change_between_calls():
    settings, weight = {"gravity": 2.0, "drag": torch.tensor(0.9)}, nn.Parameter(torch.tensor(1.0).double())
    ssm = model(dynamics=lambda s, a: swing(s, a, settings["gravity"]) * settings["drag"] * weight)
    layer, obs = adv.ExtendedKalmanFilter(ssm), noise()
    for change in (
        lambda: settings.update(gravity=2 + 1e-10),
        lambda: settings["drag"].sub_(0.1),
        lambda: weight.data.sub_(1e-7),
    ):
        before = layer(obs).mean
        change()
        assert assert_plain(layer, obs, None, [weight], 1e-12).method == "tape"
        assert not torch.equal(layer(obs).mean, before)


@pytest.fixture
def misread(monkeypatch):
    """Gives the recorder a wrong meaning for an operator."""
    monkeypatch.setattr(looped, "_recent", type(looped._recent)())
    return lambda name, meaning: monkeypatch.setitem(operations.POINTWISE, name, meaning)


@native
@pytest.mark.parametrize(("t", "sample"), [(0, 4096), (7, 4096), (STEPS - 1, 4096), (7, 4)])
def test_a_wrong_tape_is_caught_at_any_step(t, sample, misread, caplog, monkeypatch):
    misread("sinh", operations.POINTWISE["sin"])
    monkeypatch.setattr(verify, "SAMPLE", sample)
    actions = np.zeros((3, STEPS, 1))
    actions[1, t] = 1e-2
    choice = assert_plain(
        adv.ExtendedKalmanFilter(model(dynamics=lambda x, u: 0.9 * x + u * x.sinh(), **SCALAR)), noise(3), actions
    )
    assert choice.method != "tape" and "redone in torch" in choice.declined["tape"]
    assert [record.levelno for record in caplog.records] == [logging.WARNING]


@native
def test_a_wrong_backward_tape_is_caught(misread, caplog):
    misread("tanh_backward", lambda slope, y: slope)
    obs = torch.tensor(noise(), requires_grad=True)
    layer = adv.ExtendedKalmanFilter(
        model(), lambda prediction, obs: prediction.posterior(obs + prediction.obs_mean.tanh())
    )
    assert assert_plain(layer, obs, None, [obs]).method == "tape"
    assert "does not confirm the adjoint" in caplog.text


@native
def test_a_fault_of_the_recorder_is_not_taken_for_a_refusal(misread):
    misread("sin", lambda x: [][0])
    with pytest.raises(IndexError):
        adv.ExtendedKalmanFilter(model())(noise())
