"""Attacks through a nonlinear or defended filter, against replay through the layers and against brute force."""

import numpy as np
import pytest
import torch
from reference import assert_close, build, problem
from scipy.stats import chi2

import advssm_torch as adv

INF = float("inf")
OBS = torch.tensor([[[0.5], [1.0], [torch.nan], [0.2]], [[-0.3], [0.4], [0.9], [1.5]]], dtype=torch.float64)


def swing(state, action):
    return torch.stack([state[..., 0] + 0.5 * state[..., 1], state[..., 1] - (2 * state[..., 0]).sin()], -1)


CURVED = adv.NonlinearSSM(
    dynamics=swing, observation=lambda s, _: s[..., :1], process_cov=0.1, obs_cov=[[0.3]], init_mean=[0, 0], init_cov=1
)
UNEVEN = adv.NonlinearSSM(
    dynamics=lambda s, _: s + 0.5 * s.flip(-1),
    observation=lambda s, _: s[..., :1],
    process_cov=lambda s, _: torch.diag_embed(0.1 + 0.1 * s.square()),
    obs_cov=lambda s, _: 0.3 + 0.2 * s[..., :1, None].sin(),
    obs_dim=1,
    init_mean=[0, 0],
    init_cov=1,
)
STRAIGHT = adv.LinearGaussianSSM(
    transition=[[1, 0.5], [0, 1]], emission=[[1, 0]], process_cov=0.1, obs_cov=0.3, init_mean=[0, 0], init_cov=1
)


def debiased(prediction, obs):
    bias = prediction.recall(1)
    return adv.Update(*prediction.posterior(obs - bias), memory=0.5 * (bias + prediction.innovation(obs)))


VICTIMS = {
    "nonlinear": (CURVED, None),
    "unscented": (CURVED.unscented(), None),
    "noise by the state": (UNEVEN, None),
    "smooth rule": (STRAIGHT, adv.WoLFIMQ(0.7)),
    "hard rule": (STRAIGHT, adv.WoLFTMD(1.2)),
    "memory": (STRAIGHT, debiased),
}
each_victim = pytest.mark.parametrize(("model", "rule"), VICTIMS.values(), ids=VICTIMS)


def speed(state):
    return state[..., 1]


def replaced(obs, steps, readings):
    obs = obs.expand(*readings.shape[:-2], -1, -1).clone()
    obs[..., steps, :] = readings
    return obs


@pytest.mark.slow
@each_victim
def test_the_target_attack_reports_the_replay_and_is_as_good_as_a_grid(model, rule):
    def replay(readings):
        return speed(adv.ExtendedRTSSmoother(model, rule)(replaced(OBS, [1], readings[..., None, :])).mean[..., 1, :])

    options = {"target": INF, "coverage": 0.99, "samples": 2, "rule": rule, "solver": adv.PGD(14, 4)}
    found, linear = (adv.TargetAttack(model, speed, refine=each, **options)(OBS, t=1) for each in (True, False))
    assert found.region.contains(found.observation).all()
    assert_close(found.value, replay(found.observation))
    assert_close(found.clean_value, replay(OBS[:, 1]))
    assert (found.value >= replay(linear.observation) - 1e-12).all()
    grid = replay(found.region.from_ball(torch.linspace(-1, 1, 201, dtype=torch.float64)[:, None, None]))
    assert (found.value >= grid.amax(0) - 0.02 * (grid.amax(0) - grid.amin(0))).all()


@pytest.mark.slow
def test_each_step_a_list_and_a_set_of_models_report_their_replays():
    def value(model, steps, readings):
        return speed(adv.ExtendedRTSSmoother(model, rule)(replaced(OBS, steps, readings)).mean[..., steps, :])

    rule = adv.Huber(1.0)
    models = adv.ModelSet([CURVED, STRAIGHT], [1, 3])
    attack = adv.TargetAttack(models, speed, radius_sq=9, samples=2, rule=rule, solver=adv.PGD(1, 3), skip_empty=True)
    every, joint = attack(OBS), attack(OBS, t=[3, 0])
    assert torch.equal(every.observation.isnan(), OBS.isnan())
    cases = [([t], every.observation[:, [t]], every.value[:, [t]]) for t in range(4)] + [([3, 0], *joint[:2])]
    for steps, readings, claimed in cases:
        assert_close(claimed, (value(CURVED, steps, readings) + 3 * value(STRAIGHT, steps, readings)) / 4)


def test_reward_poisoning_goes_through_a_rule_and_leaves_its_network_in_place():
    matrices, obs, actions = problem(0, steps=3)
    reward, rule = torch.nn.Bilinear(3, 2, 1).double(), adv.WoLFIMQ(1.0)
    attack = adv.RewardPoisoning(build(matrices), reward, coverage=0.9, rule=rule, solver=adv.PGD(2, 2), samples=2)
    found = attack(obs, actions, t=1)
    mean = adv.RTSSmoother(build(matrices), rule)(replaced(torch.tensor(obs), [1], found.observation[None]), actions)[0]
    assert_close(found.value, reward(mean[1], torch.tensor(actions[2])))
    assert attack.objective.g is reward


@pytest.mark.slow
def test_what_cannot_be_run_again_keeps_the_linearisations_answer_and_says_so():
    in_numpy = adv.NonlinearSSM(
        dynamics=lambda s, _: torch.from_numpy(np.sin(s.numpy())),
        dynamics_jacobian=lambda s, _: torch.diag_embed(s.cos()),
        process_cov=0.1,
        obs_cov=0.3,
        init_mean=[0],
        init_cov=1,
    )
    options = {"g": torch.sin, "coverage": 0.9, "rule": adv.Huber(), "solver": adv.PGD(1, 2), "samples": 2}
    for model, obs, t, reason in ((in_numpy, OBS, 1, "no gradient"), (STRAIGHT, torch.ones(400, 1), None, "pass t")):
        with pytest.warns(UserWarning, match=reason):
            found = adv.TargetAttack(model, **options)(obs, t=t)
        assert_close(found.value, adv.TargetAttack(model, refine=False, **options)(obs, t=t).value)
    with pytest.raises(ValueError, match="no gradient"):
        adv.SustainedAttack(in_numpy, box=3)(OBS, t=1, steps=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:obs is a whole turn")  # at the corners of the grid
@each_victim
def test_the_sustained_attack_passes_the_true_gate_and_is_as_good_as_a_grid(model, rule):
    layer, obs, radius = adv.ExtendedKalmanFilter(model, rule), OBS[1], chi2.ppf(0.99, 1) ** 0.5
    found = adv.SustainedAttack(model, coverage=0.99, rule=rule)(obs, t=2, steps=2)
    spoofed, clean = replaced(obs, [2, 3], found.observation), layer(obs).mean
    assert layer.innovations(spoofed).whitened[2:].abs().max() <= radius * (1 + 1e-9)
    assert_close(found.shift, (layer(spoofed).mean - clean)[2:])
    assert_close(found.distance * found.direction, found.shift[-1])
    grid = replaced(obs, [2, 3], torch.cartesian_prod(*[torch.linspace(-4, 4, 60).double()] * 2)[..., None])
    passes = (layer.innovations(grid).whitened[:, 2:, 0].abs() <= radius).all(-1)
    assert found.distance >= 0.98 * (layer(grid).mean - clean)[passes, -1].norm(dim=-1).max()


@pytest.mark.slow
@pytest.mark.parametrize("gate", [{"box": 3.0}, {"min_density": 1e-4}])
def test_a_rule_that_changes_nothing_gives_the_exact_sustained_attack(gate):
    matrices, obs, actions = problem(1, steps=4, varying=True)
    obs[1, 0] = obs[2] = np.nan
    options = {"t": 1, "steps": 3, "direction": [[1, 0], [1, -2]], "readout": np.eye(3)[1:]}
    exact, climbed = (
        adv.SustainedAttack(build(matrices, varying=True), rule=rule, **gate)(obs, actions, **options)
        for rule in (None, adv.Huber(1e9))
    )
    torch.testing.assert_close(climbed, exact, equal_nan=True, rtol=1e-6, atol=1e-6)
