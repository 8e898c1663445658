"""`step` on its tape, against the plain step."""

import numpy as np
import pytest
import torch
from reference import assert_close
from torch import nn

import advssm_torch as adv
from advssm_torch._native import can_take
from advssm_torch.filters.methods import single_step

pytestmark = pytest.mark.skipif(not can_take(), reason="the kernels are switched off")

OBS = torch.tensor(np.random.default_rng(0).normal(size=(12, 3, 1)))


@pytest.fixture
def plain_steps(monkeypatch):
    """Counts them, and lets a recording come after two."""
    calls, plain = [], adv.ExtendedKalmanFilter.plain_step
    monkeypatch.setattr(single_step, "_PATIENCE", 2)
    monkeypatch.setattr("advssm_torch.filters.filter.Filter.plain_step", lambda *each: calls.append(0) or plain(*each))
    return calls


def pendulum(gain=lambda: 1.0, **changes):
    plain = {"observation": lambda s, _: s[..., :1].sin(), "obs_cov": [[0.3]], "process_cov": 0.05, "init_cov": 1}
    return adv.NonlinearSSM(
        dynamics=lambda s, _: 0.9 * s + 0.2 * gain() * s.flip(-1).sin(), init_mean=[0, 0], **plain | changes
    )


@pytest.mark.parametrize("kind", [adv.ExtendedKalmanFilter, adv.UnscentedKalmanFilter])
@pytest.mark.parametrize(
    ("rule", "obs"), [(None, OBS[:, 0]), (adv.Gate(1.0, reset_after=2), OBS), (adv.Huber(0.5), OBS[:, 0].float())]
)
def test_a_run_of_steps_gives_the_whole_series(kind, rule, obs, plain_steps):
    obs = obs.clone()
    obs[8] = torch.nan
    layer = kind(pendulum(obs_cov=lambda s, _: torch.diag_embed(0.3 + s[..., 1:] ** 2)), rule)
    belief, means = layer.prior(), []
    for reading in obs:
        means.append((belief := layer.step(belief, reading)).mean)
    assert len(plain_steps) == 4  # two before the recording, that itself, and the gap
    assert belief.mean.dtype == obs.dtype
    assert_close(torch.stack(means, -2), layer(obs.movedim(0, -2)).mean, 100 * torch.finfo(obs.dtype).eps)


CHANGES = {
    "a number in a function": lambda layer, held: held.update(gain=1 + 1e-6),
    "a parameter that wants a gradient": lambda layer, held: held.update(gain=nn.Parameter(torch.ones(()).double())),
    "a strength": lambda layer, held: setattr(layer.rule, "limit", 0.1),
    "the rule": lambda layer, held: setattr(layer, "rule", adv.kalman_update),
    "a matrix in place": lambda layer, held: layer.model.obs_cov.data.mul_(2),
    "a matrix anew": lambda layer, held: setattr(layer.model, "process_cov", torch.tensor(1.0).double()),
    "a matrix that wants a gradient": lambda layer, held: layer.model.obs_cov.requires_grad_(),
    "the discount": lambda layer, held: setattr(layer.model, "discount", 0.5),
    "a hook": lambda layer, held: layer.rule.register_forward_hook(lambda _, given, __: adv.kalman_update(*given)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_next_step_sees_any_change(change, plain_steps):
    """At a mean of zero, where the dynamics' value does not show their slope."""
    held = {"gain": 1.0}
    layer = adv.ExtendedKalmanFilter(pendulum(lambda: held["gain"]), adv.Huber(0.5))
    for _ in range(4):
        layer.step(layer.prior(), [2.0])
    assert len(plain_steps) == 3
    CHANGES[change](layer, held)
    found, layer.method = layer.step(layer.prior(), [2.0]), "stepwise"
    for actual, expected in zip(found, layer.step(layer.prior(), [2.0]), strict=True):
        assert_close(actual, expected, 1e-12)
        assert actual.requires_grad == expected.requires_grad
    with pytest.raises(ValueError, match="infinite"):
        layer.step(layer.prior(), [np.inf])


def test_a_users_rule_is_never_left_out(plain_steps):
    scale = [1.0]
    layer = adv.ExtendedKalmanFilter(pendulum(), lambda prediction, obs: prediction.posterior(scale[0] * obs))
    before = [layer.step(layer.prior(), [2.0]).mean for _ in range(4)][-1]
    scale[0] = 2.0
    assert_close(layer.step(layer.prior(), [2.0]).mean, 2 * before)
