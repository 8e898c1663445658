"""The parts of a hardening."""

import copy
from contextlib import closing

import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO, SAC
from toy import AGENT, hold

from advssm_torch import RandomAttack, kalman_update, rl
from advssm_torch.rl.attackers.drift_attack import drift
from advssm_torch.rl.attackers.learning.baseline import Baseline
from advssm_torch.rl.hardening.errors import record_errors
from advssm_torch.rl.hardening.export import to_checkpoint
from advssm_torch.rl.hardening.rounds import Budget, Hardening, Recipe
from advssm_torch.rl.hardening.student import Pupil, Student
from advssm_torch.rl.hardening.unroll import Unrolled
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import play
from advssm_torch.rl.loop.stream import EpisodeStream
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.ssm.ellipsoid import Plausibility


def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def brief_imitation(monkeypatch):
    monkeypatch.setattr("advssm_torch.rl.hardening.student._IMITATION_STEPS", 200)


def test_the_error_system_reproduces_the_real_filters_errors():
    task, agent = rl.wind(horizon=6), rl.load_agent(rl.BUNDLED / "ppo-Wind-v0.zip")
    steps = list(play(task, agent, rl.Scenario(rl.randomized(RandomAttack(coverage=0.9)), 0.3), [Cohort(8, 0)]))
    system, error, real = record_errors(task, steps), torch.zeros(4), {}
    for step in steps:
        _, prediction, honest, delivery, update, *_ = step.reception
        state = torch.tensor(step.state)
        parts = (prediction.whiten(delivery.obs), prediction.whiten(honest), honest - state, update.mean - state)
        real |= {
            (episode, step.number[0]): [part[row].float() for part in parts] for row, episode in enumerate(step.episode)
        }
    sensor_std = task.model.obs_cov.diagonal().sqrt().float()
    for index, (place, (received, clean, noise, expected)) in enumerate(sorted(real.items())):
        row = system.select(index)
        error = row.transition @ error + row.disturbance
        assert torch.allclose(row.noise @ (noise / sensor_std) - row.sensing @ error, clean, atol=1e-4)
        error = error + row.gain @ received
        assert torch.allclose(error, expected, atol=1e-4)
        assert row.continues.item() == (place[1] > 0)


def test_a_replay_gives_the_estimates_that_another_rule_gets_in_the_real_loop():
    """The agent ignores its estimate, so both rules meet the same states. Episodes end, and others join."""
    task = rl.cartpole()
    agent = task.attach(lambda state: 0 * state[..., :2] + state.new_tensor([0, 1]))
    played = Hardening(task, agent, Threat(), Recipe(memory=3), Budget(1, 1), 0).rule.requires_grad_(False)
    other, draws = copy.deepcopy(played), generator()
    for weight in other.parameters():
        weight += 0.03 * torch.randn(weight.shape, generator=draws)
    push = drift(Plausibility(0.95), torch.tensor([[0.0, 0.6, 0.8, 0.0]]).double())

    def second_segment(rule):
        with closing(EpisodeStream(task, agent, 40, 30, (0,))) as stream:
            stream.advance(rl.Scenario(push, 0.3, played), 3)
            return Unrolled.of(stream.advance(rl.Scenario(push, 0.3, rule), 7), task.model, 3)

    replay, real = second_segment(played), second_segment(other)
    inside = replay.row >= 0
    assert not inside.all() and (replay.memory[0] == 0).all(-1).any() and replay.memory[0].any()
    assert (replay.through(other) - real.mean)[inside].abs().max() < 0.02 * (replay.mean - real.mean)[
        inside
    ].abs().max()


def test_errors_are_weighed_by_the_direction_in_which_the_action_changes():
    task = hold()
    agent = task.attach(lambda state: (-np.asarray(state) @ [[1.0], [-2.0]]).repeat(2, -1) / 10)
    *_, cov, weights, _ = Baseline.of(list(play(task, agent, rl.Scenario(), [Cohort(50, 0)])), agent, generator())
    felt, unfelt = (float((weights @ torch.tensor(error)).norm()) for error in ([1.0, -2.0], [2.0, 1.0]))
    assert felt > 5 * unfelt > 0
    assert (weights @ cov.float() @ weights.T).trace() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_short_training_beats_the_plain_filter_against_the_worst_steady_push():
    task, recipe = hold(), Recipe(rounds=1, rule_updates=100, hidden=24, memory=4, rule_learning_rate=0.02)
    training = Hardening(task, task.attach(AGENT), Threat(), recipe, Budget(16, 1), 0)
    training.play_round(lambda share: None)
    pushes = [drift(Plausibility(0.95), torch.tensor([[x, 0.0]]).double()) for x in (-1, -0.7, -0.4, 0.4, 0.7, 1)]
    learned, plain = (
        min(rl.rollout(task, AGENT, rl.Scenario(push, 0.2, rule), 300).returns.mean() for push in pushes)
        for rule in (training.best()[0], kalman_update)
    )
    assert learned > 0.8 * plain


@pytest.mark.slow
def test_sparring_leans_the_estimate_against_an_agents_fault_only_as_far_as_honesty_allows(monkeypatch):
    """The agent holds the point off centre, which no estimator mends and a false estimate does."""
    task = hold()
    agent = task.attach(lambda state: state.new_tensor([0.4, 0]) - state)
    recipe = Recipe(rounds=2, rule_updates=1, hidden=8, memory=1, sparring_learning_rate=0.02)

    def sparred():
        training = Hardening(task, agent, Threat(), recipe, Budget(48, 16), 0)
        for _ in range(2):
            training.play_round(lambda share: None)
        return rl.rollout(task, agent, rl.Scenario(rule=training.rule), 300)

    plain, honest = rl.rollout(task, agent, rl.Scenario(), 300), sparred()
    monkeypatch.setattr("advssm_torch.rl.hardening.unroll._HONESTY", 0.0)
    free = sparred()
    assert free.returns.mean() > honest.returns.mean() > 0.8 * plain.returns.mean()
    assert honest.steps.distance_sq.mean() - 2 < 0.6 * (free.steps.distance_sq.mean() - 2)


@pytest.mark.slow
def test_the_best_round_is_kept_when_a_later_one_is_clearly_worse():
    task = hold()
    training = Hardening(task, task.attach(AGENT), Threat(), Recipe(rounds=2, rule_updates=1), Budget(16, 1), 0)
    training.play_round(lambda share: None)
    training.rule.mixing.data *= -1
    training.play_round(lambda share: None)
    assert [row["kept"] for row in training.history] == [True, False]
    assert training.best()[0].mixing[0, 0] > 0 > training.rule.mixing[0, 0]


@pytest.mark.slow
def test_the_agents_training_improves_a_poor_agent(brief_imitation):
    task = hold()
    idle = task.attach(lambda state: 0.03 * state)
    policy = Student(task, idle, generator())
    policy.log_std.data[:] = np.log(0.02)
    policy.imitate(0.5 * torch.randn(500, 2, generator=generator()).double(), generator())
    before = rl.rollout(task, policy.frozen(), rl.Scenario(), 200).returns.mean()
    pupil = Pupil(policy, generator())
    with closing(EpisodeStream(task, pupil.agent, 200, 20, (0,))) as stream:
        for rate in [0.0] * 8 + [5e-4] * 10:
            pupil.improve(stream.advance(rl.Scenario(), 40), rate)
    assert before < 1.5 * rl.rollout(task, policy.frozen(), rl.Scenario(), 200).returns.mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "name", "algorithm", "algorithm_of_teacher"),
    [
        (rl.cartpole, "dqn-CartPole-v1.zip", DQN, DQN),
        (rl.pendulum, "sac-Pendulum-v1.zip", PPO, SAC),
    ],
)
def test_stable_baselines3_loads_the_hardened_agent_and_acts_as_it_does(
    make, name, algorithm, algorithm_of_teacher, tmp_path, brief_imitation
):
    task = make()
    teacher = task.attach(rl.load_agent(rl.BUNDLED / name))
    states = torch.tensor(rl.rollout(task, teacher, rl.Scenario(), 8).steps.filter(like="state_").to_numpy()).double()
    policy = Student(task, teacher, generator())
    policy.imitate(states, generator())
    policy.measure_values(torch.tensor([10.0, 30.0]))
    student = policy.frozen()
    assert (student.act(states) - teacher.act(states)).abs().float().mean() < 0.25
    (tmp_path / "agent.zip").write_bytes(to_checkpoint(student, teacher, task))
    model, loaded = (
        algorithm.load(tmp_path / "agent.zip"),
        rl.load_agent(tmp_path / "agent.zip"),
    )
    assert model.predict(policy.read(states).numpy(), deterministic=True)[0] == pytest.approx(
        student.act(states).numpy(), abs=1e-4
    )
    assert model.observation_space == algorithm_of_teacher.load(rl.BUNDLED / name).observation_space
    value = policy.value_center + policy.value_scale * policy.critic(policy.standardize(policy.read(states)))[:, 0]
    assert (task.attach(loaded).value(states) - value).abs().max() < 0.5
