"""The small copy of an agent that a hardening trains and exports."""

import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO, SAC
from toy import hold

from advssm_torch import rl
from advssm_torch.rl.hardening.export import to_checkpoint
from advssm_torch.rl.hardening.student import Student
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import play


def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(autouse=True)
def brief_fits(monkeypatch):
    monkeypatch.setattr("advssm_torch.rl.hardening.student._FIT_STEPS", 100)


def test_the_student_learns_an_agent_with_memory_from_its_episodes():
    def delayed(obs, last):
        return -0.5 * (obs if last is None else (9 * obs + last) / 10), obs

    task = hold()
    teacher = task.attach(delayed)
    steps, student = list(play(task, teacher, rl.Scenario(), [Cohort(40, 0)])), Student(task, teacher, generator())
    copy = student.frozen(student.imitate(steps, generator()))
    assert (copy.act(steps[9].reception.update.mean) - steps[9].action).std() < 0.3 * steps[9].action.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "name", "algorithm", "algorithm_of_teacher"),
    [
        (rl.cartpole, "dqn-CartPole-v1.zip", DQN, DQN),
        (rl.pendulum, "sac-Pendulum-v1.zip", PPO, SAC),
    ],
)
def test_stable_baselines3_loads_the_hardened_agent_and_acts_as_it_does(
    make, name, algorithm, algorithm_of_teacher, tmp_path
):
    task = make()
    teacher = task.attach(rl.load_agent(rl.BUNDLED / name))
    steps, policy = list(play(task, teacher, rl.Scenario(), [Cohort(8, 0)])), Student(task, teacher, generator())
    states, linear = torch.cat([step.reception.update.mean for step in steps]), policy.imitate(steps, generator())
    policy.learn_values(steps, generator())
    student = policy.frozen(linear)
    own = policy.act(policy.inputs(states), torch.tensor(linear).float())
    assert (student.act(states) - own).abs().float().mean() < 2e-3
    assert (student.act(states) - teacher.act(states)).abs().float().mean() < 0.25
    (tmp_path / "agent.zip").write_bytes(to_checkpoint(student, teacher, task))
    model, loaded = (
        algorithm.load(tmp_path / "agent.zip"),
        rl.load_agent(tmp_path / "agent.zip"),
    )
    assert model.predict(policy._read(states).numpy(), deterministic=True)[0] == pytest.approx(
        student.act(states).numpy(), abs=1e-4
    )
    assert model.observation_space == algorithm_of_teacher.load(rl.BUNDLED / name).observation_space
    value, reward = policy.value(policy.inputs(states)[:, :-1]), np.array([step.transition.reward[0] for step in steps])
    assert (task.attach(loaded).value(states) - value).abs().max() < 0.01 * value.abs().max()
    ahead = [0.99 ** np.arange(len(reward) - t) @ reward[t:] for t in range(len(reward))]
    assert min(ahead) < value.mean() < max(ahead)
