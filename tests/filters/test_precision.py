"""Containers, dtypes, torch's modes, and users' functions that misbehave."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from reference import assert_close
from torch import nn

import advssm_torch as adv

NORTH = 5.4e6
TRANSITION = torch.tensor([[1, 0.01], [0, 1]])
WALK = (NORTH + 0.015 * torch.arange(1, 601, dtype=torch.float64)).float().unsqueeze(-1)
NOISE = {"process_cov": 1e-6 * torch.eye(2), "obs_cov": [[1.0]], "init_mean": [NORTH, 0], "init_cov": 4}


def walker():
    return adv.LinearGaussianSSM(transition=TRANSITION, emission=[[1, 0]], **NOISE)


def nonlinear_walker():
    return adv.NonlinearSSM(dynamics=lambda s, _: s @ TRANSITION.T, observation=lambda s, _: s[..., :1], **NOISE)


def level(dtype=torch.float64, start=0.0):
    one = torch.ones(1, 1, dtype=dtype)
    return adv.LinearGaussianSSM(transition=one, emission=1, process_cov=1, obs_cov=1, init_mean=start, init_cov=1)


class NetworkRule(nn.Linear):
    def forward(self, prediction, obs):
        return prediction.posterior(obs + 0 * super().forward(prediction.whiten(obs)))


@pytest.mark.parametrize(
    "layer",
    [
        adv.ExtendedKalmanFilter(nonlinear_walker()),
        adv.UnscentedKalmanFilter(nonlinear_walker()),
        adv.KalmanFilter(walker(), adv.Huber(10)),
        adv.KalmanFilter(walker(), NetworkRule(1, 1)),
    ],
)
def test_large_coordinates_in_float32_keep_their_speed(layer):
    expected = adv.KalmanFilter(walker())(WALK).mean[-1]
    with torch.no_grad():
        actual = layer(WALK).mean[-1]
    assert actual.dtype == torch.float32
    assert actual[1].item() == pytest.approx(expected[1].item(), abs=1e-4) == pytest.approx(1.5, abs=0.02)


@pytest.mark.slow
def test_step_in_float32_keeps_the_speed_and_warns_that_the_position_is_rounded():
    layer = adv.KalmanFilter(walker())
    belief = layer.prior()
    with pytest.warns(UserWarning, match="float32 lacks the precision"):
        for obs in WALK:
            belief = layer.step(belief, obs)
    assert belief.mean.dtype == torch.float32
    assert belief.mean[1].item() == pytest.approx(1.5, abs=0.02)
    with warnings.catch_warnings(action="error"):
        adv.KalmanFilter(level()).step(level().prior(), torch.tensor([100.0]))


FINE = NORTH + np.random.default_rng(0).normal(size=(20, 1))
COUNTS = (470_000_000 + np.arange(20)[:, None]).astype(np.int32)


@pytest.mark.parametrize(
    ("values", "container"),
    [
        (FINE, pd.DataFrame),
        (FINE, np.ndarray.tolist),
        (FINE, list),
        (FINE, lambda x: list(torch.tensor(x))),
        (FINE, lambda x: pd.DataFrame(x).astype("Float64")),
        (FINE, lambda x: x.astype(">f8")),
        (COUNTS, np.asarray),
        (COUNTS, torch.tensor),
        (COUNTS, lambda x: pd.DataFrame(x).astype("Int32")),
    ],
)
def test_a_float32_model_does_not_round_the_data(values, container):
    model = level(torch.float32, float(np.float32(values[0, 0])))
    for run in (adv.RTSSmoother(model), adv.ExtendedKalmanFilter(model), adv.StateAttack(model, coverage=0.9)):
        assert_close(run(container(values))[2], run(values.astype(float))[2], 1e-12)


def test_lists_take_the_models_dtype_where_it_holds_them():
    assert adv.KalmanFilter(level(torch.float32))([[0.1], [2]]).mean.dtype == torch.float32


def test_float64_actions_are_not_rounded_to_float32_observations():
    model = adv.LinearGaussianSSM(
        transition=1, emission=1, feedthrough=[[1, -1]], process_cov=0, obs_cov=1, init_mean=0, init_cov=1
    )
    assert adv.KalmanFilter(model)(torch.zeros(1, 1), [[NORTH, NORTH + 0.2]]).mean.item() == pytest.approx(0.1)


def test_masks_inside_a_list_and_nullable_columns_mean_missing():
    masked, expected = np.ma.masked_equal([[1.0], [-999], [3]], -999), [1.090909, 1.727273, 2.363636]
    assert adv.RTSSmoother(level())([masked, masked]).mean[1, :, 0].tolist() == pytest.approx(expected, abs=1e-6)
    table = pd.DataFrame({"a": [1, None, 3], "b": [1, None, 3]}, dtype="Float64")
    pair = adv.LinearGaussianSSM(transition=np.eye(2), emission=1, process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
    assert adv.RTSSmoother(pair)(table).mean[:, 1].tolist() == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ValueError, match="obs must be"):
        adv.RTSSmoother(pair)(pd.DataFrame({"a": ["1"], "b": ["x"]}))


RULES = [adv.kalman_update, adv.Huber(), adv.WoLFIMQ(1), adv.DirectionalClip(), adv.DirectionalCovariance()]


@pytest.mark.parametrize("rule", RULES)
def test_autocast_changes_nothing(rule):
    model = adv.NonlinearSSM(
        dynamics=lambda s, _: s @ TRANSITION.T, obs_cov=torch.eye(2), process_cov=1, init_mean=[1000, 3], init_cov=1
    )
    layer, obs = adv.ExtendedKalmanFilter(model, rule), torch.tensor([[1000.7, 2], [1001.3, 4]])
    attack = adv.OnlineAttack(adv.TargetFunction(lambda s: s @ TRANSITION, samples=4), coverage=0.9, solver=adv.PGD(2))

    def work():
        prediction = layer.predict(layer.prior())
        direct = rule(prediction, obs[0]).mean, attack(prediction, obs[0], rule).observation
        return layer(obs).mean, layer.step(layer.prior(), obs[0]).mean, *direct

    with torch.autocast("cpu"):
        results = work()
    assert all(map(torch.equal, results, work()))


def writing(state, action):
    state[..., 0] += state[..., 1] + action.mul_(2)[..., 0]
    return state


def pure(state, action):
    return torch.stack([state[..., 0] + state[..., 1] + 2 * action[..., 0], state[..., 1]], -1)


@pytest.mark.parametrize("layer", [adv.ExtendedRTSSmoother, adv.UnscentedRTSSmoother])
@pytest.mark.parametrize("jacobian", [None, lambda s, _: s.zero_().new_tensor([[1, 1], [0, 1]])])
def test_a_function_that_writes_to_its_arguments_changes_nothing(layer, jacobian):
    noise, obs = {"obs_cov": 1, "process_cov": 1, "init_mean": [1, 2], "init_cov": 1}, np.arange(8.0).reshape(4, 2)
    model, actions = adv.NonlinearSSM(dynamics=writing, dynamics_jacobian=jacobian, **noise), torch.ones(4, 1).double()
    assert_close(layer(model)(obs, actions).mean, layer(adv.NonlinearSSM(dynamics=pure, **noise))(obs, actions).mean)
    assert model.init_mean.tolist() == [1, 2]
    assert (actions == 1).all()


def test_a_rule_or_an_objective_that_writes_to_its_arguments_changes_nothing():
    def vandal(prediction, obs):
        mean, cov = prediction.posterior(obs).clone()
        for part in (obs, prediction.mean, prediction.cov, prediction.emission, *prediction.correction.root):
            part.zero_()
        return mean, cov

    def scribbler(honest):
        centre = honest.mean.clone()
        honest.mean.zero_(), honest.cov.zero_()
        return lambda belief: belief.mean.sub_(centre).square().sum(-1)

    model, obs = walker().double(), WALK[:5].double()
    for rule, same in ((vandal, None), (adv.DirectionalClip(objective=scribbler), adv.DirectionalClip())):
        expected = adv.RTSSmoother(walker(), same)(obs.clone())
        for actual, wanted in zip(adv.RTSSmoother(model, rule)(obs), expected, strict=True):
            assert_close(actual, wanted)
    assert torch.equal(obs, WALK[:5].double())


def test_nothing_returned_aliases_the_model():
    model = walker().double()
    layer, before = adv.KalmanFilter(model), {name: x.clone() for name, x in model.state_dict().items()}
    prediction = layer.predict(layer.prior())
    for part in (*layer.prior(), prediction.emission, prediction.noise_cov, *layer.step(layer.prior(), [np.nan])):
        part.zero_()
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


class Network(nn.Sequential):
    def forward(self, state, action):
        return state + super().forward(state)


class Scriptable(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = nn.Linear(2, 2)

    def forward(self, state: torch.Tensor, action: torch.Tensor | None):
        return self.inner(state)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    "make", [lambda: Network(nn.Linear(2, 3), nn.LayerNorm(3), nn.Linear(3, 2)), lambda: torch.jit.script(Scriptable())]
)
def test_a_float32_network_runs_in_a_model_of_lists(make):
    network = make()
    layer = adv.ExtendedKalmanFilter(adv.NonlinearSSM(dynamics=network, obs_cov=1, init_mean=[1, 2], init_cov=1))
    predicted = layer.predict(layer.prior()).mean
    assert_close(predicted, network(torch.tensor([1.0, 2]), None), 1e-5)
    assert torch.autograd.grad(predicted.sum(), next(network.parameters()))[0].any()


@pytest.mark.parametrize("layer", [adv.ExtendedKalmanFilter, adv.UnscentedKalmanFilter])
@pytest.mark.parametrize("jacobian", [None, lambda s, _: torch.eye(2)])
def test_dropout_is_named_as_randomness(layer, jacobian):
    network = Network(nn.Linear(2, 8), nn.Dropout(), nn.Linear(8, 2)).eval()
    model = adv.NonlinearSSM(dynamics=network, dynamics_jacobian=jacobian, obs_cov=1, init_mean=[0, 0], init_cov=1)
    filter_ = layer(model)
    filter_.step(filter_.prior(), [1, 1])
    network.train()
    for call in (lambda: filter_([[1, 1]]), lambda: filter_.step(filter_.prior(), [1, 1])):
        with pytest.raises(ValueError, match=r"dynamics is random.*\.eval\(\)"):
            call()


def test_functions_that_take_one_state_only_work_with_their_own_jacobians():
    noise, obs = {"obs_cov": 1, "process_cov": 1, "init_mean": [1, 2], "init_cov": 1}, np.arange(4.0).reshape(2, 2)
    single = adv.NonlinearSSM(
        dynamics=lambda s, _: torch.stack([s[0] * s[1], s[1]]),
        dynamics_jacobian=lambda s, _: torch.tensor([[s[1], s[0]], [0, 1]]),
        **noise,
    )
    batched = adv.NonlinearSSM(dynamics=lambda s, _: torch.stack([s.prod(-1), s[..., 1]], -1), **noise)
    assert_close(adv.ExtendedRTSSmoother(single)(obs).mean, adv.ExtendedRTSSmoother(batched)(obs).mean)


def swinging(gravity):
    return adv.NonlinearSSM(
        dynamics=lambda s, _: s + gravity * s.flip(-1).sin(), obs_cov=1, init_mean=[1, 0], init_cov=1
    )


@pytest.mark.parametrize("layer", [adv.ExtendedKalmanFilter, adv.ExtendedRTSSmoother, adv.UnscentedRTSSmoother])
def test_func_grad_agrees_with_autograd(layer):
    def loss(gravity, obs):
        result = layer(swinging(gravity))(obs)
        return result.log_likelihood + result.mean.sum()

    inputs = torch.tensor(0.3).double(), torch.tensor([[1, 0.2], [torch.nan, 0.4], [1.5, 1]]).double()
    actual = torch.func.grad(loss, (0, 1))(*inputs)
    leaves = [x.requires_grad_() for x in inputs]
    for found, expected in zip(actual, torch.autograd.grad(loss(*leaves), leaves), strict=True):
        assert_close(found, expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "transform",
    [lambda f, x: torch.jit.trace(f, x), lambda f, x: torch.export.export(f, (x,), strict=False)],
)
def test_transforms_that_would_freeze_the_gaps_are_refused(transform):
    with pytest.raises(ValueError, match="exported or traced"):
        transform(adv.KalmanFilter(level()), torch.ones(2, 3, 1).double())
