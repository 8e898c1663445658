"""The unscented layers, against filterpy and exact moments."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from filterpy import kalman
from reference import assert_close

import advssm_torch as adv
from advssm_torch import rl

NOISE = {"process_cov": np.diag([0.01, 0.02]), "obs_cov": np.array([[0.1, 0.02], [0.02, 0.2]]), "init_cov": 0.3}
OBS = np.random.default_rng(0).normal(size=(12, 2)) * 0.4 + 0.5


def swing(state, _, gravity=2.0):
    return state + 0.2 * torch.stack([state[..., 1], -gravity * state[..., 0].sin()], -1)


def sense(state, _):
    return torch.stack([state[..., 0].sin(), state.prod(-1)], -1)


def pendulum(dynamics=swing):
    return adv.NonlinearSSM(dynamics=dynamics, observation=sense, init_mean=[1, 0], **NOISE)


@pytest.mark.parametrize("scale", [(1, 2, 0), (0.1, 2, 1), (1.5, 0, 1)])
def test_filter_and_smoother_agree_with_filterpy(scale):
    points = kalman.MerweScaledSigmaPoints(2, *scale)
    functions = {
        "fx": lambda s, dt: swing(torch.tensor(s), None).numpy(),
        "hx": lambda s: sense(torch.tensor(s), None).numpy(),
    }
    peer = kalman.UnscentedKalmanFilter(2, 2, 1, points=points, **functions)
    peer.x, peer.P, peer.Q, peer.R = np.array([1.0, 0]), 0.3 * np.eye(2), NOISE["process_cov"], NOISE["obs_cov"]
    steps = []
    for obs in OBS:
        peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # so that the sensor's points include the process noise
        peer.update(obs)
        steps.append((peer.x.copy(), peer.P.copy(), peer.log_likelihood))
    means, covs, terms = map(np.array, zip(*steps, strict=True))
    options = dict(zip(("alpha", "beta", "kappa"), scale, strict=True))
    for actual, expected in zip(
        adv.UnscentedKalmanFilter(pendulum(), **options)(OBS), (means, covs, terms.sum()), strict=True
    ):
        assert_close(actual, expected)
    smoothed = adv.UnscentedRTSSmoother(pendulum(), **options)(OBS)
    for actual, expected in zip(smoothed[:2], peer.rts_smoother(means, covs)[:2], strict=True):
        assert_close(actual, expected)


def test_the_moments_of_a_square_are_exact_and_need_no_gradient():
    model = adv.NonlinearSSM(dynamics=lambda s, _: s.detach() ** 2, obs_cov=1, init_mean=3, init_cov=0.5)
    prediction = adv.UnscentedKalmanFilter(model).predict(model.prior())
    assert (prediction.mean.item(), prediction.cov.item()) == pytest.approx((9.5, 4 * 9 * 0.5 + 2 * 0.25))
    assert model.sigma_points is None


@pytest.mark.slow
def test_gradcheck_with_a_rule_and_a_gap():
    gaps = torch.tensor([[0, 0], [torch.nan, 0], [0, 0]])

    def run(obs, gravity):
        return tuple(adv.UnscentedRTSSmoother(pendulum(lambda s, a: swing(s, a, gravity)), adv.Huber(0.5))(obs + gaps))

    assert torch.autograd.gradcheck(run, [torch.tensor(x, requires_grad=True) for x in (OBS[:3], np.float64(2))])


def test_the_layer_shares_its_models_parameters():
    model = adv.NonlinearSSM(dynamics=swing, obs_cov=adv.LearnedCovariance(np.eye(2)), init_mean=[1, 0], init_cov=1)
    layer = adv.UnscentedKalmanFilter(model).float()
    assert list(map(id, layer.parameters())) == list(map(id, model.parameters()))
    assert model.dtype == torch.float32


@pytest.mark.parametrize("options", [{"alpha": 0}, {"kappa": -2}, {"beta": 0, "kappa": -1}])
def test_points_that_could_give_a_negative_variance_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        adv.UnscentedKalmanFilter(pendulum(), **options)


def test_a_task_runs_with_the_unscented_filter():
    task, agent = rl.cartpole(), rl.load_agent(rl.BUNDLED / "dqn-CartPole-v1.zip")
    task = replace(task, env_kwargs={"max_episode_steps": 15})
    attack = adv.OnlineAttack(rl.agent_objective(task, agent), coverage=0.9, solver=adv.PGD(1, 1))
    scenario = rl.Scenario(rl.optimized(attack, aware=True), 0.3, adv.Huber())
    extended, unscented = (
        rl.rollout(replace(task, model=model), agent, scenario, 3).steps.distance_sq.to_numpy()
        for model in (task.model, task.model.unscented())
    )
    assert 0 < np.median(np.abs(unscented - extended)) < 0.01  # CartPole is nearly linear within a belief
