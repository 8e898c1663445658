"""The layers under torch's own tools: its gradient checks, transforms, compiler and modules."""

import copy
import os
import subprocess
import sys
from contextlib import nullcontext

import pytest
import torch
from pretend_cuda import PretendCuda
from reference import assert_close
from torch import nn
from torch.autograd import forward_ad, gradcheck, gradgradcheck

import advssm_torch as adv
from advssm_torch.filters.methods import choose, compiled

LAYERS = [adv.KalmanFilter, adv.RTSSmoother, adv.ExtendedKalmanFilter, adv.ExtendedRTSSmoother]
LAYERS += [adv.UnscentedKalmanFilter, adv.UnscentedRTSSmoother]
RULES = {"none": lambda limit: None, "huber": adv.Huber}
EVERY = [pytest.param(kind, RULES[rule], id=f"{kind.__name__}-{rule}") for kind in LAYERS for rule in RULES]


@pytest.fixture(autouse=True)
def short_series_count(monkeypatch):
    monkeypatch.setattr(choose, "_SHORT", 4)
    monkeypatch.setattr(choose, "_WORTH_RECORDING", 4)
    monkeypatch.setattr(compiled, "_WORTH_ADJOINT", 0)


def build(kind, rule, x):
    """`x` is a gain, a variance and the rule's strength."""
    shared = {"process_cov": x[1], "obs_cov": [[0.3, 0.1], [0.1, 0.2]], "init_mean": [0.5, -0.2], "init_cov": 0.4}
    if kind in LAYERS[:2]:
        model = adv.LinearGaussianSSM(transition=x[0], emission=[[1, 0.5], [0, 1]], **shared)
    else:
        functions = {
            "dynamics": lambda s, _: x[0] * s + 0.3 * s.flip(-1).sin(),
            "observation": lambda s, _: s + s.tanh(),
        }
        model = adv.NonlinearSSM(**functions, angular_obs=[0], **shared)
    return kind(model, rule(x[2]))


def problem(kind, rule, steps=6):
    obs = torch.randn(2, steps, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    gaps = torch.zeros_like(obs)
    gaps[0, 1] = gaps[1, 3, 0] = torch.nan

    def function(x, obs):
        mean, cov, log_likelihood = build(kind, rule, x)(obs + gaps)
        return torch.stack([mean.sin().sum(), cov.square().sum(), log_likelihood.sum()])

    return function, torch.tensor([0.8, 0.2, 0.7], dtype=torch.float64), obs


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rule"), [EVERY[i] for i in (0, 1, 2, 4, 7, 9, 10)])
def test_first_and_second_derivatives_are_the_finite_differences(kind, rule):
    function, *inputs = problem(kind, rule)
    inputs = [x.requires_grad_() for x in inputs]
    assert gradcheck(function, inputs, fast_mode=True, check_batched_grad=True, check_forward_ad=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rule"), [EVERY[i] for i in (0, 2, 5, 10)])
def test_torch_func_agrees_with_autograd(kind, rule):
    function, x, obs = problem(kind, rule)
    for found, expected in zip(
        torch.func.jacrev(function, (0, 1))(x, obs), torch.autograd.functional.jacobian(function, (x, obs)), strict=True
    ):
        assert_close(found, expected)
    xs, many = torch.stack([x, 1.1 * x]), torch.stack([obs, obs.flip(1)])
    many[1, 0, 4] = torch.nan
    assert_close(torch.vmap(function)(xs, many), torch.stack([*map(function, xs, many)]))
    slope = torch.func.grad(lambda x, obs: function(x, obs).sum())
    assert_close(torch.vmap(slope, (None, 0))(x, many)[1], slope(x, many[1]))


def test_a_default_device_does_not_hide_forward_derivatives():
    function, x, obs = problem(adv.KalmanFilter, RULES["none"])
    with torch.device("cpu"), forward_ad.dual_level():
        found = forward_ad.unpack_dual(function(x, forward_ad.make_dual(obs, obs))).tangent
    assert_close(found, (function(x, obs * (1 + 1e-6)) - function(x, obs * (1 - 1e-6))) / 2e-6, 1e-7)


class Drift(nn.Linear):
    def forward(self, state, action):
        return state + 0.1 * super().forward(state).tanh()


def learning_layer(**options):
    torch.manual_seed(0)
    model = adv.NonlinearSSM(
        dynamics=Drift(2, 2), obs_cov=adv.LearnedCovariance(torch.eye(2)), process_cov=0.1, init_mean=[0, 0], init_cov=1
    )
    return adv.ExtendedKalmanFilter(model, adv.Huber(nn.Parameter(torch.tensor(0.8))), **options).double()


OBS = torch.randn(9, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


def test_second_derivatives_reach_the_parameters_that_a_functional_call_lent():
    def curvature(layer):
        lent = {name: (1.5 * x).detach().requires_grad_() for name, x in layer.named_parameters()}
        loss = torch.func.functional_call(layer, lent, (OBS,)).log_likelihood
        slopes = torch.autograd.grad(loss, [*lent.values()], create_graph=True)
        return torch.autograd.grad(sum(x.square().sum() for x in slopes), [*lent.values()])

    for found, expected in zip(curvature(learning_layer()), curvature(learning_layer(method="stepwise")), strict=True):
        assert_close(found, expected)


def test_a_second_derivative_through_a_function_that_has_changed_is_refused():
    gain, obs = [0.9], torch.cat([OBS, OBS]).requires_grad_()
    model = adv.NonlinearSSM(dynamics=lambda s, _: gain[0] * s, obs_cov=1, process_cov=1, init_mean=[0, 0], init_cov=1)
    loss = adv.ExtendedKalmanFilter(model)(obs).log_likelihood
    gain[0] = 0.5
    with pytest.raises(ValueError, match="have changed since the forward pass"):
        torch.autograd.grad(loss, obs, create_graph=True)


@pytest.mark.parametrize(
    "wrap",
    [
        pytest.param(lambda model: torch.compile(model, backend="aot_eager"), marks=pytest.mark.slow),
        lambda model: lambda x: torch.utils.checkpoint.checkpoint(model, x, use_reentrant=False),
    ],
)
def test_a_layer_inside_a_compiled_or_checkpointed_model_gives_the_same_numbers(wrap):
    layer, encoder = learning_layer(), nn.Linear(2, 2).double()

    def model(x):
        return layer(encoder(x).tanh()).mean.square().sum()

    found, expected = (torch.autograd.grad(f(OBS), [encoder.weight, *layer.parameters()]) for f in (wrap(model), model))
    for one, other in zip(found, expected, strict=True):
        assert_close(one, other)


def test_copies_and_state_dicts_carry_everything_and_share_nothing():
    layer, blank = learning_layer(), learning_layer()
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.1
        for _ in range(20):
            stepped = layer.step(layer.prior(), OBS[0]).mean
        expected, twin = layer(OBS).mean, copy.deepcopy(layer)
        blank.load_state_dict(layer.state_dict())
        layer.rule.limit.data.fill_(0.1)
        assert all(torch.equal(other(OBS).mean, expected) for other in (twin, blank))
        assert_close(twin.step(twin.prior(), OBS[0]).mean, stepped)
        assert_close(layer.step(layer.prior(), OBS[0]).mean, layer(OBS).mean[0])
    layer.rule = adv.kalman_update
    assert "Huber" in repr(twin) and "Huber" not in repr(layer)


def test_an_exposed_observation_passes_modes_and_conversions_to_its_layer():
    layer = learning_layer()
    attacked = layer.expose(OBS, t=[2, 5], coverage=0.9).eval().float()
    assert not layer.model.dynamics.training and layer.rule.limit.dtype == attacked().mean.dtype == torch.float32
    assert [*attacked.parameters()] == [attacked.observation] and attacked.train().training == layer.rule.training


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rule"), [EVERY[i] for i in (0, 1, 2, 4, 7, 10)])
def test_the_waits_of_a_series_and_its_gradient_do_not_grow_with_its_length(kind, rule):
    counts = []
    for steps, checks in ((18, nullcontext), (40, nullcontext), (18, lambda: adv.value_checks(False))):
        _, x, obs = problem(kind, rule, steps)
        obs[0, 2] = torch.nan
        with PretendCuda() as gpu:
            x, obs = x.to("cuda").requires_grad_(), obs.to("cuda").requires_grad_()
            layer = build(kind, rule, x)
            gpu.clear()
            with checks():
                layer(obs).mean.sum().backward()
        assert not gpu.refused
        counts.append(gpu.waits.total())
    assert counts[0] == counts[1] > counts[2]


@pytest.mark.slow
def test_the_plain_path_outlives_any_private_name_of_torch():
    code = """
import torch, torch.utils._device, torch.utils._python_dispatch
del torch._C._len_torch_dispatch_stack, torch.utils._device.DeviceContext, torch.autograd._get_sequence_nr
del torch.overrides._get_current_function_mode_stack, torch.utils._python_dispatch.TorchDispatchMode
import advssm_torch as adv
obs = torch.ones(40, 1, dtype=torch.float64, requires_grad=True)
model = adv.NonlinearSSM(dynamics=lambda s, a: s, obs_cov=1, init_mean=0, init_cov=1)
layer = adv.ExtendedRTSSmoother(model, adv.Huber())
layer(obs).mean[0].backward()
assert abs(obs.grad.sum() - 40 / 41) < 1e-12 and "lacks" in layer.choice.declined["tape"], layer.choice
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"ADVSSM_KERNELS": "1"})
