"""Attacks on a function of the state."""

import pickle

import numpy as np
import pytest
import torch
from reference import Dense, assert_close, build, problem
from scipy.stats import chi2

from advssm_torch import PGD, ModelSet, RewardPoisoning, RTSSmoother, StateAttack, TargetAttack

MATRICES, OBS, ACTIONS = problem(0)
MODEL = build(MATRICES)
WEIGHTS = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)


def linear_optimum(weights):
    center, cov, influence = Dense(MATRICES, OBS, ACTIONS).left_out([3])
    slope = influence.T @ weights
    return center + np.sqrt(chi2.ppf(0.9, 2)) * cov @ slope / np.sqrt(slope @ cov @ slope)


@pytest.mark.parametrize("discrepancy", ["squared", "absolute"])
def test_it_finds_the_closed_form_optimum_of_a_linear_g(discrepancy):
    attack = TargetAttack(MODEL, lambda s: s @ WEIGHTS, target=50, coverage=0.9, discrepancy=discrepancy)
    assert_close(attack(OBS, ACTIONS, t=3).observation, linear_optimum(WEIGHTS.numpy()), 1e-6)


@pytest.mark.parametrize("t", [3, [2, 3], None])
@pytest.mark.parametrize("gray", [False, True])
def test_the_untargeted_attack_on_the_state_itself_equals_the_exact_one(t, gray):
    model = ModelSet([MODEL, build(MATRICES | {"obs_cov": 1.5 * MATRICES["obs_cov"]})]) if gray else MODEL
    obs = np.stack([OBS, -OBS])
    result = TargetAttack(model, lambda s: s, coverage=0.9, solver=PGD(100))(obs, ACTIONS, t=t)
    exact = StateAttack(model, coverage=0.9)(obs, ACTIONS, t=t)
    assert_close(result.observation, exact.observation, 1e-3)
    assert_close(result.value - result.clean_value, exact.shift, 1e-3)


def test_a_reachable_target_is_hit_from_the_inside():
    center, _, influence = Dense(MATRICES, OBS, ACTIONS).left_out([3])
    target = RTSSmoother(MODEL)(OBS, ACTIONS).mean[3].numpy() + influence @ (center + [0.2, -0.1] - OBS[3])
    result = TargetAttack(MODEL, lambda s: s, target=target, coverage=0.9, solver=PGD(100))(OBS, ACTIONS, t=3)
    assert_close(result.observation, center + [0.2, -0.1], 1e-3)


def test_the_expectation_uses_the_smoothed_covariance():
    mean, cov, _ = RTSSmoother(MODEL)(OBS, ACTIONS)
    attack = TargetAttack(MODEL, lambda s: s.square().sum(-1), coverage=0.9, samples=20_000, solver=PGD(1, 2))
    assert_close(attack(OBS, ACTIONS, t=3).clean_value, mean[3] @ mean[3] + cov[3].trace(), 0.02)


def test_a_g_without_gradients_needs_finite_differences():
    def g(state):
        return state.detach().numpy() @ WEIGHTS.numpy()

    with pytest.raises(ValueError, match="finite_difference"):
        TargetAttack(MODEL, g, target=50, coverage=0.9)(OBS, ACTIONS, t=3)
    result = TargetAttack(MODEL, g, target=50, coverage=0.9, solver=PGD(finite_difference=0.05))(OBS, ACTIONS, t=3)
    assert_close(result.observation, linear_optimum(WEIGHTS.numpy()), 1e-6)


@pytest.mark.parametrize(("g", "message"), [(lambda s: s[..., 0].log(), "NaN"), (lambda s: s.sum(), "g gave shape")])
def test_a_bad_g_is_refused(g, message):
    with pytest.raises(ValueError, match=message):
        TargetAttack(MODEL, g, coverage=0.9)(OBS, ACTIONS, t=3)


def test_reward_poisoning_uses_the_action_taken_in_the_attacked_state():
    attack = RewardPoisoning(MODEL, lambda s, a: (s[..., :2] * a).sum(-1), coverage=0.9)
    assert_close(attack(OBS, ACTIONS, t=3).observation, linear_optimum(-np.append(ACTIONS[4], 0)), 1e-6)
    with pytest.raises(ValueError, match="last step"):
        attack(OBS, ACTIONS, t=-1)


def test_attacks_leave_the_global_generator_alone_and_follow_their_own():
    before = torch.get_rng_state()
    values = [
        TargetAttack(MODEL, torch.sin, coverage=0.9, generator=torch.Generator().manual_seed(seed))(
            OBS, ACTIONS, t=3
        ).value
        for seed in (0, 0, 1)
    ]
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(values[0], values[1])
    assert not torch.equal(values[0], values[2])


def test_a_solver_that_cannot_start_says_so():
    with pytest.warns(UserWarning, match="gradient is zero at every start"), torch.inference_mode():
        TargetAttack(MODEL, torch.zeros_like, coverage=0.9, solver=PGD(2, 1, finite_difference=0.1))(OBS, ACTIONS, t=3)


def test_the_path_in_stored_pickles_still_leads_to_it():
    assert pickle.loads(b"cadvssm_torch.attacks.target\nTargetAttack\n.") is TargetAttack
