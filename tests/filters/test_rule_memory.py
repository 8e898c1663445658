"""Rules that remember."""

import numpy as np
import pytest
import torch
from reference import assert_close, build, problem

import advssm_torch as adv

MATRICES, OBS, ACTIONS = problem(3, steps=6)
MODEL = build(MATRICES)


def debiasing(prediction, obs, rate=0.5):
    """Subtracts a running mean of the innovations. It writes to the memory that it is handed."""
    bias = prediction.recall(2)
    mean, cov = prediction.posterior(obs - bias)
    following = bias + rate * (prediction.innovation(obs) - bias)
    if not torch.is_grad_enabled():
        bias.zero_()
    return adv.Update(mean, cov, memory=following)


def test_the_memory_is_what_the_rule_returned_a_step_before():
    result, plain = adv.KalmanFilter(MODEL, debiasing)(OBS, ACTIONS), adv.KalmanFilter(MODEL)
    belief, bias = plain.prior(), np.zeros(2)
    for t, (obs, action) in enumerate(zip(OBS, ACTIONS, strict=True)):
        expected = plain.predict(belief, action).obs_mean.numpy()
        belief, bias = plain.step(belief, obs - bias, action), (bias + obs - expected) / 2
        assert_close(result.mean[t], belief.mean)


@pytest.mark.parametrize("rule", [debiasing, adv.Gate(0.5, reset_after=2)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_steps_and_an_exposed_layer_equal_the_whole_series(rule, dtype):
    obs = np.stack([OBS, OBS[::-1]]).astype(dtype)
    obs[0, 2, 1] = obs[1, 3] = np.nan
    layer = adv.KalmanFilter(MODEL, rule)
    whole, belief = layer(obs, ACTIONS), layer.prior()
    for t in range(6):
        belief = layer.step(belief, obs[:, t], ACTIONS[t])
        assert_close(belief.mean, whole.mean[:, t], 1e-5)
    exposed = layer.expose(obs, ACTIONS, t=5, coverage=0.9)
    assert_close(exposed().mean, whole.mean)
    assert_close(
        exposed.region.center, layer.predict(adv.Belief(*(x[:, 4] for x in whole[:2])), ACTIONS[5]).obs_mean, 1e-5
    )


@pytest.mark.parametrize("rule", [adv.kalman_update, debiasing])
def test_a_rules_update_serves_as_the_next_belief(rule):
    layer, (obs, actions) = adv.KalmanFilter(MODEL, rule), map(torch.tensor, (OBS, ACTIONS))
    update = rule(layer.predict(layer.prior(), actions[0]), obs[0])
    assert_close(layer.step(update, obs[1], actions[1]).mean, layer(obs, actions).mean[1])


def test_gradients_flow_through_the_memory():
    def run(obs, rate):
        return tuple(adv.RTSSmoother(MODEL, lambda p, o: debiasing(p, o, rate))(obs, ACTIONS[:4]))

    assert torch.autograd.gradcheck(run, [torch.tensor(x, requires_grad=True) for x in (OBS[:4], np.float64(0.4))])


@pytest.mark.parametrize("solver", [adv.PGD(3, 3), adv.Search(1)])
def test_an_attack_sees_the_memory_and_its_candidates_leave_no_trace(solver):
    layer = adv.KalmanFilter(MODEL, debiasing)
    belief = layer.step(layer.prior(), OBS[0], ACTIONS[0])
    expected, prediction = layer.step(belief, OBS[1], ACTIONS[1]), layer.predict(belief, ACTIONS[1])
    found = adv.OnlineAttack(adv.StateShift(), coverage=0.9, solver=solver)(prediction, OBS[1], debiasing)
    assert torch.equal(prediction.memory, belief.memory)
    assert torch.equal(layer.step(belief, OBS[1], ACTIONS[1]).memory, expected.memory)
    shift = layer.step(belief, found.observation, ACTIONS[1]).mean - prediction.posterior(torch.tensor(OBS[1])).mean
    assert_close(found.harm, shift.square().sum())
