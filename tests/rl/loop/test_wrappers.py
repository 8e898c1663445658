"""The Gymnasium wrappers on tasks whose agent reads a view, with rules that remember, and rebuilt from their spec."""

import pickle

import gymnasium
import numpy as np
import pytest

from advssm_torch import Gate, RandomAttack, Update, kalman_update, load_rule, rl


def stack(task, rule, probability):
    env = rl.NoisyObservation(task.make_single_env(), task)
    env = rl.AttackedObservation(env, task, RandomAttack(coverage=0.95), probability, rule=rule)
    return rl.FilteredObservation(env, task, rule=rule)


def test_the_agent_reads_what_pendulum_shows_and_the_spec_builds_the_same_environment():
    env = stack(rl.pendulum(obs_std=(0.01, 0.01)), Gate(5), 0.3)
    envs = env, gymnasium.make(env.spec), gymnasium.make("Pendulum-v1")
    for each in envs:
        each.reset(seed=1)
    for action in np.full((40, 1), 2, np.float32):
        ours, again, truth = (each.step(action)[0] for each in envs)
        assert (ours == again).all() and ours == pytest.approx(truth, abs=0.2)


def test_a_rule_keeps_its_memory_within_an_episode():
    counts = []

    def counting(prediction, obs):
        counts.append(prediction.recall(1).item())
        return Update(*prediction.posterior(obs), memory=prediction.recall(1) + 1)

    task = rl.cartpole()
    env = rl.FilteredObservation(rl.NoisyObservation(task.make_single_env(), task), task, rule=counting)
    env.reset(seed=0), env.step(0), env.step(1), env.reset()
    assert counts == [0, 1, 2, 0]


def test_a_pickled_stack_goes_on_as_the_original_does():
    env = stack(rl.cartpole(), Gate(5), 0.5)
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    assert all((env.step(action)[0] == twin.step(action)[0]).all() for action in (0, 1, 0, 1))


def test_a_rule_that_was_learned_on_another_task_is_refused():
    task, rule = rl.wind(), load_rule(rl.BUNDLED / "hardened-CartPole-v1.pt")  # both have four entries
    noisy = rl.NoisyObservation(task.make_single_env(), task)
    with pytest.raises(ValueError, match="trained for CartPole-v1"):
        rl.FilteredObservation(noisy, task, rule=rule)
    with pytest.raises(ValueError, match="trained for CartPole-v1"):
        rl.AttackedObservation(noisy, task, RandomAttack(coverage=0.9), 0.1, rule=rule)


@pytest.mark.parametrize("rule", [kalman_update, lambda prediction, obs: Update(*prediction.belief)])
def test_a_reading_of_nan_is_refused_even_if_the_rule_ignores_it(rule):
    task = rl.cartpole()
    broken = gymnasium.wrappers.TransformObservation(task.make_single_env(), lambda obs: obs * np.nan, None)
    with pytest.raises(ValueError, match="has NaN"):
        rl.FilteredObservation(broken, task, rule=rule).reset(seed=0)


def test_an_environment_that_does_not_show_the_state_is_refused():
    with pytest.raises(ValueError, match="task.make_single_env"):
        rl.NoisyObservation(gymnasium.make("Pendulum-v1"), rl.pendulum())
