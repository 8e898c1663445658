"""The parts of a hardening, and the experiment."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from stable_baselines3 import DQN, PPO, SAC
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toy import AGENT, KEYS, hold

from advssm_torch import RandomAttack, kalman_update, rl
from advssm_torch.defenses.learned import load_rule
from advssm_torch.evaluation.attacks.drift import drift
from advssm_torch.evaluation.attacks.learned import LearnedAttack
from advssm_torch.evaluation.attacks.victim import Victim
from advssm_torch.evaluation.batch import Cohort
from advssm_torch.evaluation.loop import play
from advssm_torch.evaluation.sensitivity import error_weights
from advssm_torch.evaluation.suite import Threat
from advssm_torch.hardening.agent import Practice, train_student
from advssm_torch.hardening.errors import record_errors
from advssm_torch.hardening.export import to_checkpoint
from advssm_torch.hardening.student import Student
from advssm_torch.hardening.training import Hardening, Recipe
from advssm_torch.ssm.ellipsoid import Plausibility

TINY = (
    "experiment=harden",
    *KEYS,
    "episodes=10",
    "experiment.attacks=[learned_attack]",
    "experiment.rounds=2",
    "experiment.rule_updates=2",
    "experiment.agent_updates=1",
    "experiment.agent_episodes=20",
    "experiment.train_agent=true",
)


def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def brief_imitation(monkeypatch):
    monkeypatch.setattr("advssm_torch.hardening.student._IMITATION_STEPS", 200)


def test_the_error_system_reproduces_the_real_filters_errors():
    task, agent = rl.wind(horizon=6), rl.load_agent(rl.BUNDLED / "ppo-Wind-v0.zip")
    steps = list(play(task, agent, rl.Scenario(rl.randomized(RandomAttack(coverage=0.9)), 0.3), [Cohort(8, 0)]))
    recording, error, real = record_errors(task, steps), torch.zeros(4), {}
    for step in steps:
        _, prediction, honest, delivery, update = step.reception
        state = torch.tensor(step.state)
        parts = (prediction.whiten(delivery.obs), prediction.whiten(honest), honest - state, update.mean - state)
        real |= {
            (episode, step.number[0]): [part[row].float() for part in parts] for row, episode in enumerate(step.episode)
        }
    sensor_std = task.model.obs_cov.diagonal().sqrt().float()
    for index, (place, (received, clean, noise, expected)) in enumerate(sorted(real.items())):
        row = recording.system.select(index)
        error = row.transition @ error + row.disturbance
        assert torch.allclose(row.noise @ (noise / sensor_std) - row.sensing @ error, clean, atol=1e-4)
        error = error + row.gain @ received
        assert torch.allclose(error, expected, atol=1e-4)
        assert row.continues.item() == (place[1] > 0)


def test_errors_are_weighed_by_the_direction_in_which_the_action_changes():
    task = hold()
    agent = task.attach(lambda state: (-np.asarray(state) @ [[1.0], [-2.0]]).repeat(2, -1) / 10)
    recording = record_errors(task, play(task, agent, rl.Scenario(), [Cohort(50, 0)]))
    weights = error_weights(agent, recording.states, recording.cov, generator())
    felt, unfelt = (float((weights @ torch.tensor(error)).norm()) for error in ([1.0, -2.0], [2.0, 1.0]))
    assert felt > 5 * unfelt > 0
    assert (weights @ recording.cov.float() @ weights.T).trace() == pytest.approx(1, abs=0.05)


def test_a_short_training_beats_the_plain_filter_against_the_worst_steady_push():
    task, judge = hold(), LearnedAttack(rounds=1, episodes=32, steps=5)
    training = Hardening(
        task,
        task.attach(AGENT),
        Threat(),
        Recipe(rounds=1, rule_updates=100, hidden=24, memory=4, rule_learning_rate=0.02),
        judge,
        0,
    )
    training.play_round(lambda share: None)
    pushes = [drift(Plausibility(0.95), torch.tensor([[x, 0.0]]).double()) for x in (-1, -0.7, -0.4, 0.4, 0.7, 1)]
    learned, plain = (
        min(rl.rollout(task, AGENT, rl.Scenario(push, 0.2, rule), 300).returns.mean() for push in pushes)
        for rule in (training.best()[0], kalman_update)
    )
    assert learned > 0.8 * plain


def test_the_best_round_is_kept_when_a_later_one_is_clearly_worse():
    task = hold()
    training = Hardening(
        task, task.attach(AGENT), Threat(), Recipe(rounds=2, rule_updates=1), LearnedAttack(rounds=1, episodes=32), 0
    )
    training.play_round(lambda share: None)
    training.rule.mixing.data *= -1
    training.play_round(lambda share: None)
    assert [row["kept"] for row in training.history] == [True, False]
    assert training.best()[0].mixing[0, 0] > 0 > training.rule.mixing[0, 0]


def test_the_agents_training_improves_a_poor_agent(brief_imitation):
    task = hold()
    idle = task.attach(lambda state: 0.03 * state)
    policy = Student(task, idle, generator())
    policy.log_std.data[:] = np.log(0.02)
    policy.imitate(0.5 * torch.randn(500, 2, generator=generator()).double(), generator())
    before = rl.rollout(task, policy.frozen(), rl.Scenario(), 200).returns.mean()
    train_student(policy, Practice(task, rl.Scenario(), 200, 20, (0,)), [5e-4] * 10, generator())
    assert before < 1.5 * rl.rollout(task, policy.frozen(), rl.Scenario(), 200).returns.mean()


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


def test_an_interrupted_hardening_ends_as_an_unbroken_one(job, tmp_path, monkeypatch, brief_imitation):
    whole, play_round, attackers, attack = job(*TINY, name="whole"), Hardening.play_round, [], LearnedAttack.__call__

    def interrupted(self, advance):
        if self.history:
            raise KeyboardInterrupt
        play_round(self, advance)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Hardening, "play_round", interrupted)
        job(*TINY)
    assert load_rule(tmp_path / "run/rule.pt").facts.noise_std == pytest.approx([0.3, 0.3])

    def noting(self, victim: Victim):
        attackers.append((self.rounds, victim.seed))
        return attack(self, victim)

    monkeypatch.setattr(LearnedAttack, "__call__", noting)
    resumed = job(*TINY)
    assert [rounds for rounds, _ in attackers] == [1, 3, 3]  # the second round's judge, then before and after
    assert attackers[0][1] != attackers[2][1]
    for name in ("summary.csv", "rounds.csv", "rule.pt"):
        assert (resumed / name).read_bytes() == (whole / name).read_bytes()
    summary = pd.read_csv(resumed / "summary.csv")
    assert list(summary.query("perturbation == 'worst'").defense) == ["none", "learned+agent"]
    agent, scenario = rl.load_agent(resumed / "agent.zip"), rl.Scenario(rule=load_rule(resumed / "rule.pt"))
    assert summary.mean_return[3] == pytest.approx(rl.rollout(hold(), agent, scenario, 10).returns.mean())
    assert [event.step for event in EventAccumulator(str(resumed)).Reload().Scalars("hardening/attacked")] == [1, 2]
    assert zipfile.is_zipfile(resumed / "agent.zip")
    assert "learned+agent" in " ".join(json.loads((resumed / "run.json").read_text())["said"]["verdict"])

    keys = (*KEYS, "experiment.attacks=[random]", "experiment.defenses=[learned]", "episodes=10")
    again = job("experiment=worst_case", *keys, f"defenses.learned.path={resumed}/rule.pt", name="again")
    expected = rl.rollout(hold(), AGENT, scenario, 10).returns.mean()
    assert pd.read_csv(again / "summary.csv").mean_return[3] == pytest.approx(expected)
    with pytest.raises(ValueError, match="trained for toy/Hold-v0, not advssm/Wind-v0"):
        job("experiment=wind_worst_case", keys[-2], f"defenses.learned.path={resumed}/rule.pt", name="other")
