"""The environments that tasks make, against Gymnasium's own."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import torch
from reference import assert_close
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

from advssm_torch import rl
from advssm_torch.rl.tasks.environments import Plant
from advssm_torch.rl.tasks.matching import match_agent
from advssm_torch.rl.tasks.observation_wrappers import training_wrappers


def test_pendulum_and_its_model_equal_gymnasiums():
    task, rng = rl.pendulum(), np.random.default_rng(0)
    ours, theirs = task.make_env(8), gymnasium.make_vec("Pendulum-v1", 8)
    state, _ = ours.reset(seed=3), theirs.reset(seed=3)
    state, fastest = torch.tensor(state[0]).double(), 0
    for step in range(200):
        action = (3 * np.sign(state[:, 1:].numpy()) + rng.normal(size=(8, 1))).astype(np.float32)
        (following, *rest, _), (shown, reward, *ends, _) = ours.step(action), theirs.step(action)
        following, action = torch.tensor(following).double(), torch.tensor(action).double()
        assert_close(task.view(following), shown, 1e-4)
        assert_close(task.view(task.advance(state, action)), shown, 1e-4)
        assert_close(task.outcome(state, action, following)[0], reward, 1e-4)
        assert np.allclose(rest, [reward, *ends], atol=1e-4)
        if step % 40 == 0:
            expected = torch.func.vmap(torch.func.jacrev(task.model.dynamics))(state, action)
            assert_close(task.model.dynamics_jacobian(state, action), expected)
        state, fastest = following, max(fastest, following[:, 1].abs().max())
    assert fastest == 8


@pytest.mark.parametrize("env_id", ["LunarLander-v3", "InvertedPendulum-v5"])
def test_episodes_played_once_equal_gymnasiums(env_id):
    for seed in (0, 10):
        ours, theirs = Plant(env_id).vector(3, restart=False), gymnasium.make_vec(env_id, 3)
        theirs.action_space.seed(seed)
        assert (ours.reset(seed=seed)[0] == theirs.reset(seed=seed)[0]).all()
        running = np.ones(3, dtype=bool)
        while running.any():
            action = theirs.action_space.sample()
            mine, expected = ours.step(action)[:4], theirs.step(action)[:4]
            assert all((a[running] == b[running]).all() for a, b in zip(mine, expected, strict=True))
            assert not mine[1][~running].any()
            running &= ~(mine[2] | mine[3])
        ours.close()


def test_the_time_feature_and_the_frames_equal_those_of_stable_baselines():
    ours = Plant("Pendulum-v1", wrappers=training_wrappers(True, 3, "zero")).single()
    theirs = VecFrameStack(DummyVecEnv([lambda: TimeFeatureWrapper(gymnasium.make("Pendulum-v1"))]), 3)
    theirs.seed(0)
    assert_close(ours.reset(seed=0)[0], theirs.reset()[0], 1e-6)
    for action in np.ones((4, 1), np.float32):
        assert_close(ours.step(action)[0], theirs.step(action[None])[0][0], 1e-6)


class Heavier(gymnasium.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        env.unwrapped.model.body_mass[:] *= 2


def test_what_a_wrapper_or_a_user_does_to_the_physics_does_not_reach_the_next_run():
    fresh = gymnasium.make("InvertedPendulum-v5").unwrapped.model.body_mass.copy()
    for wrappers, factor in [((Heavier,), 2), ((Heavier,), 2), ((), 1), ((), 1)]:
        batch = Plant("InvertedPendulum-v5", wrappers=wrappers).vector(2, restart=False)
        for env in batch.envs:
            assert (env.unwrapped.model.body_mass == factor * fresh).all()
            env.unwrapped.model.body_mass[:] += 1
        batch.close()


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.parametrize(
    ("old", "new"), [("Hopper-v3", "Hopper-v4"), ("Pusher-v2", "Pusher-v5"), ("Pendulum-v0", "Pendulum-v1")]
)
def test_a_retired_id_names_the_next_version_that_works(old, new):
    with pytest.raises(ValueError, match=f"{old}: .*use {new}\\."):
        Plant(old).single()


@pytest.mark.parametrize(("size", "remedy"), [(5, "task.time_feature=true"), (12, "task.frames=3")])
def test_an_agent_from_behind_wrappers_is_told_the_remedy(size, remedy):
    wrappers = training_wrappers(size == 5, size // 4, "zero")
    agent = match_agent(torch.nn.Linear(size, 2), Plant("CartPole-v1", wrappers=wrappers), None)
    with pytest.raises(ValueError, match=f"wrappers.*{remedy}"):
        rl.cartpole().attach(agent)


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch):
    def missing(*_, **__):
        raise gymnasium.error.DependencyNotInstalled

    monkeypatch.setattr(gymnasium, "make", missing)
    with pytest.raises(ValueError, match=r'needs Box2D: pip install "advssm-torch\[box2d\]"'):
        Plant("LunarLander-v3").single()


def test_observations_that_are_no_vector_are_refused():
    with pytest.raises(ValueError, match="needs a vector"):
        rl.fit_task("FrozenLake-v1", lambda obs: 0)


def test_keys_for_make_vec_still_work_in_env_kwargs():
    keys = {"wrappers": [lambda env: gymnasium.wrappers.TimeLimit(env, 3)], "vectorization_mode": "sync"}
    task = replace(rl.cartpole(), env_kwargs=keys)
    assert (rl.rollout(task, lambda obs: 0, rl.Scenario(), 2).returns == 3).all()


@pytest.mark.slow
def test_noiseless_returns_equal_those_of_a_plain_gymnasium_loop():
    path, env = rl.BUNDLED / "sac-Pendulum-v1.zip", gymnasium.make("Pendulum-v1")
    played = rl.rollout(rl.pendulum(), rl.load_agent(path), rl.Scenario(noiseless=True), 3, seed=4)
    peer, first_seed = SAC.load(path, buffer_size=1), int(np.random.SeedSequence(4).generate_state(1)[0])
    for episode, ours in enumerate(played.returns):
        obs, total = env.reset(seed=first_seed + episode)[0], 0
        for _ in range(200):
            obs, reward, *_ = env.step(peer.predict(obs, deterministic=True)[0])
            total += reward
        assert ours == pytest.approx(total, rel=1e-3)


def test_an_old_version_is_warned_of_once_and_not_for_every_episode():
    plant = Plant("CartPole-v0", {"vectorization_mode": "sync"})
    with pytest.warns(DeprecationWarning, match="out of date") as caught:
        assert plant.states.shape == (4,)
        batch = plant.vector(3, restart=False)
    assert sum("out of date" in str(each.message) for each in caught) == 1
    assert batch.envs[0].spec.max_episode_steps == 200
