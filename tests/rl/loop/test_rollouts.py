"""Rollouts, the attack suite and the Gymnasium wrappers."""

import gymnasium
import numpy as np
import pytest
import torch
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from advssm_torch import PGD, Belief, Huber, OnlineAttack, RandomAttack, Search, WoLFTMD, kalman_update
from advssm_torch.objectives.returns import WorstAction
from advssm_torch.rl import (
    BUNDLED,
    AttackedObservation,
    FilteredObservation,
    NoisyObservation,
    Scenario,
    agent_objective,
    cartpole,
    load_agent,
    optimized,
    randomized,
    rollout,
    wind,
)
from advssm_torch.rl.attackers.drift_attack import DriftAttack, drift
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.agent_objectives import look_ahead_objective
from advssm_torch.ssm.ellipsoid import Plausibility

CARTPOLE, DQN = cartpole(), load_agent(BUNDLED / "dqn-CartPole-v1.zip")
WIND, WALKER = wind(), load_agent(BUNDLED / "ppo-Wind-v0.zip")
RANDOM = randomized(RandomAttack(coverage=0.95))


def attack(task, agent, solver=None):
    return OnlineAttack(agent_objective(task, agent), coverage=0.95, solver=solver or PGD(3, 1))


@pytest.mark.slow
def test_the_real_dqn_meets_the_reference_numbers(zoo):
    agent = load_agent(zoo / "dqn-CartPole-v1.zip")
    noiseless, clean, random, attacked, gated = (
        rollout(CARTPOLE, agent, scenario, 250)
        for scenario in (
            Scenario(noiseless=True),
            Scenario(),
            Scenario(RANDOM, 0.2),
            Scenario(optimized(attack(CARTPOLE, agent)), 0.2),
            Scenario(optimized(attack(CARTPOLE, agent, Search()), aware=True), 0.2, WoLFTMD(3.0)),
        )
    )
    assert noiseless.returns.mean() == 500
    assert 425 <= clean.returns.mean() <= 485
    assert gated.returns.mean() < attacked.returns.mean() <= min(130, random.returns.mean() - 120)
    assert attacked.steps.query("attacked").distance_sq.max() <= stats.chi2.ppf(0.95, 4) * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("task", "agent"), [(WIND, WALKER), (cartpole(plant_std=[0, 0.2, 0, 0.2]), DQN)])
def test_conditions_share_starts_noise_and_attack_times(task, agent):
    first, second = (
        rollout(task, agent, Scenario(RANDOM, 0.05, rule, informed=True), 30, seed=3).steps
        for rule in (kalman_update, WoLFTMD(1))
    )
    both = first.merge(second, on=["episode", "step"])
    before = both.groupby("episode").attacked_x.cumsum() == 0
    assert len(first) != len(second)
    assert (both.attacked_x == both.attacked_y).all()
    assert both.distance_sq_x[before].to_numpy() == pytest.approx(both.distance_sq_y[before], abs=1e-4)
    assert both.distance_sq_x[~before].to_numpy() != pytest.approx(both.distance_sq_y[~before], abs=1e-4)


@pytest.mark.slow
def test_a_blind_defense_acts_the_same_on_equal_observations_attacked_or_not():
    def unchanged(chance):
        return chance.obs, torch.zeros_like(chance.obs[:, 0])

    flagged, plain, informed = (
        rollout(WIND, WALKER, Scenario(unchanged, probability, Huber(0.5), informed=told), 40).returns
        for probability, told in ((0.5, False), (0.0, False), (0.5, True))
    )
    assert np.array_equal(flagged, plain)
    assert not np.array_equal(flagged, informed)


@pytest.mark.slow
def test_finished_episodes_leave_the_batch():
    sizes = []

    def counting(prediction, obs):
        sizes.append(len(obs))
        return kalman_update(prediction, obs)

    played = rollout(CARTPOLE, DQN, Scenario(RANDOM, 0.8, counting), 20)
    assert sum(sizes) == played.returns.sum() < 20 * played.returns.max()


def test_the_wind_filter_is_calibrated():
    steps = rollout(WIND, WALKER, Scenario(), 2000).steps.query("step > 1")
    assert steps.distance_sq.mean() == pytest.approx(4, rel=0.03)


def test_candidates_are_ranked_by_the_action_really_taken():
    values = torch.tensor([3.0, 1.0, 0.0])
    judge = WorstAction(lambda state: state)(Belief(values, None))
    near_the_worst, takes_the_middle = (
        judge(Belief(torch.tensor(x), None)) for x in ([1.0, 0.0, 0.9], [0.0, 9.0, 0.0])
    )
    assert near_the_worst.value > takes_the_middle.value
    assert takes_the_middle.beats(near_the_worst)


def test_look_ahead_is_minus_the_return_of_a_noise_free_rollout():
    env = gymnasium.make("advssm/Wind-v0", process_var=(0, 0, 0, 0), turn_std=0)
    state, total = env.reset(seed=1)[0], 0.0
    honest = Belief(torch.tensor(state).double(), 0.01 * torch.eye(4).double())
    for k in range(2):
        state, reward, *_ = env.step(WALKER.act(torch.tensor(state)).numpy())
        total += 0.995**k * reward
    judge = look_ahead_objective(WIND, WALKER, 2)(honest)
    assert -judge(honest).item() == pytest.approx(total + 0.995**2 * WALKER.value(torch.tensor(state)).item(), abs=1e-3)
    assert judge(Belief(-honest.mean, honest.cov)) > judge(honest)


@pytest.mark.slow
def test_the_learned_drift_pushes_on_the_pole_and_beats_the_one_step_attack():
    level, scenario = Plausibility(0.95), Scenario(probability=0.2)
    offset = DriftAttack(rounds=2, trials=4).learn(Victim(CARTPOLE, DQN, scenario, 0.95, (9,)))
    steady, greedy = (
        rollout(CARTPOLE, DQN, Scenario(perturbation, 0.2), 60).returns.mean()
        for perturbation in (drift(level, offset), optimized(attack(CARTPOLE, DQN)))
    )
    assert 0.7 < offset[0, 2:].norm() <= offset.norm() <= 1 + 1e-9
    assert steady < greedy


@pytest.mark.slow
def test_wrappers_agree_with_the_batched_rollout():
    task, rule = wind(obs_scale=16, horizon=15), Huber(2.0)
    chosen = attack(task, WALKER, PGD(1, 1))
    env = AttackedObservation(
        NoisyObservation(gymnasium.make(task.env_id, **task.env_kwargs), task), task, chosen, 0.5, rule=rule
    )
    env = Monitor(FilteredObservation(env, task, rule=rule))
    env.reset(seed=0)
    returns, _ = evaluate_policy(PPO.load(BUNDLED / "ppo-Wind-v0.zip"), env, 100, return_episode_rewards=True)
    assert (
        stats.ks_2samp(returns, rollout(task, WALKER, Scenario(optimized(chosen), 0.5, rule), 400).returns).pvalue
        > 0.01
    )
    assert stats.ks_2samp(returns, rollout(task, WALKER, Scenario(), 400).returns).pvalue < 0.01


def test_an_agent_can_train_on_the_wrapped_environment():
    env = AttackedObservation(
        NoisyObservation(gymnasium.make("CartPole-v1"), CARTPOLE), CARTPOLE, RandomAttack(coverage=0.95), 0.2
    )
    learner = PPO("MlpPolicy", FilteredObservation(env, CARTPOLE), n_steps=64, n_epochs=1, seed=0).learn(64)
    assert np.abs(learner.rollout_buffer.observations[..., 2]).max() < 0.4
