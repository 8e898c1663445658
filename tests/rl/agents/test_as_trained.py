"""An agent acts as in Stable-Baselines3, in whatever form it is passed and behind whichever wrappers."""

from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from gymnasium.wrappers import FrameStackObservation, RescaleAction
from sb3_contrib import ARS, QRDQN, TQC
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from advssm_torch import rl
from advssm_torch.rl.tasks.environments import Plant
from advssm_torch.rl.tasks.matching import match_agent, other_observation_bounds
from advssm_torch.rl.tasks.observation_wrappers import training_wrappers

pytestmark = pytest.mark.filterwarnings("ignore:.*render_mode")


def small():
    return {"policy_kwargs": {"net_arch": [8]}, "seed": 0}


class Room(gymnasium.Env):
    """Zero lies outside its bounds, which differ between entries, and it hands out the same array at every step."""

    observation_space, action_space = Box(np.float32([15, 200]), np.float32([30, 900])), Box(1.0, 4.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform([18, 400], [24, 600]).astype(np.float32)
        return self.state, {}

    def step(self, action):
        self.state += np.float32([0.2, -9]) * (action[0] - 2)
        return self.state, float(self.state[0] / 20), False, False, {}


gymnasium.register("Room-v0", Room, max_episode_steps=8, disable_env_checker=True)


def shaken(model):
    for weight in model.policy.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    return model


def assert_acts_as(agent, model, normalize=lambda obs: obs):
    obs = np.random.default_rng(0).normal(size=(200, agent.input_dim)).astype(np.float32)
    expected = model.predict(normalize(obs), deterministic=True)[0]
    assert len(np.unique(expected)) > 1
    assert agent.act(torch.tensor(obs)).numpy() == pytest.approx(expected, abs=1e-5)
    return torch.tensor(obs)


@pytest.mark.parametrize(
    ("algorithm", "env_id", "part"),
    [
        *((kind, "Room-v0", "actor") for kind in (TD3, SAC, TQC)),
        *((kind, "Room-v0", "policy") for kind in (PPO, ARS)),
        (DQN, "CartPole-v1", "q_net"),
        (QRDQN, "CartPole-v1", "quantile_net"),
        (A2C, "CartPole-v1", "policy"),
    ],
)
def test_a_model_its_policy_and_their_methods_act_as_predict_does(algorithm, env_id, part):
    model, plant = shaken(algorithm("MlpPolicy", env_id, **small())), Plant(env_id)
    if algorithm is PPO:
        model.policy.action_net.bias.data += 2.5  # into the bounds
    whole, policy = match_agent(model, plant, None), model.policy
    for given in (getattr(model, part), partial(model.predict, deterministic=True), policy.predict, policy):
        agent = match_agent(given, plant, None)
        obs = assert_acts_as(agent, model)
        assert agent.differentiable
    assert agent.has_critic == whole.has_critic
    if whole.has_critic:
        torch.testing.assert_close(agent.value(obs), whole.value(obs))


def test_a_policy_with_other_bounds_or_sizes_is_refused_as_its_checkpoint_is():
    env = RescaleAction(gymnasium.make("Pendulum-v1"), np.float32(-1), np.float32(1))
    with pytest.raises(ValueError, match=r"acts in \[-1, 1\]"):
        rl.pendulum().attach(TD3("MlpPolicy", env, **small()).policy)
    with pytest.raises(ValueError, match="task.frames=2"):
        rl.cartpole().attach(PPO("MlpPolicy", FrameStackObservation(gymnasium.make("CartPole-v1"), 2)).policy)


class Squared(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, space.shape[0])

    def forward(self, obs):
        return obs * obs.abs()


def test_a_trained_model_that_the_loader_cannot_read_plays_with_its_statistics_and_critic():
    env, shape = VecNormalize(make_vec_env("Pendulum-v1", seed=0)), {"features_extractor_class": Squared}
    model = A2C("MlpPolicy", env, gamma=0.9, policy_kwargs=shape, use_sde=True, seed=0).learn(20)
    agent = match_agent(model, Plant("Pendulum-v1"), None)
    obs = assert_acts_as(agent, model, env.normalize_obs)
    values = model.policy.predict_values(torch.tensor(env.normalize_obs(obs.numpy()))).detach().numpy()[:, 0]
    assert agent.value(obs).numpy() == pytest.approx(env.unnormalize_reward(values), abs=1e-4)
    assert agent.discount == 0.9


STACKS = {
    "frames alone": lambda env: VecFrameStack(env, 3),
    "frames outside": lambda env: VecFrameStack(VecNormalize(env), 3),
    "frames inside": lambda env: VecNormalize(VecFrameStack(env, 3)),
}


@pytest.fixture(params=STACKS)
def stacked(request):
    """A model, and the actions of an episode that it plays in Stable-Baselines3."""
    env = STACKS[request.param](make_vec_env("Room-v0", seed=0))
    model = A2C("MlpPolicy", env, **small()).learn(40)
    model.policy.action_net.weight.data.normal_(std=0.2)
    model.policy.action_net.bias.data += 2.5
    model.policy.mlp_extractor.policy_net[0].weight.data /= 300 if request.param == "frames alone" else 1
    if normalizer := model.get_vec_normalize_env():
        normalizer.training = False
    env.seed(5)
    obs, actions = env.reset(), []
    for _ in range(7):
        actions.append(model.predict(obs, deterministic=True)[0])
        obs = env.step(actions[-1])[0]
    return model, np.concatenate(actions)


def test_an_episode_behind_stacked_frames_and_normalization_in_either_order(stacked):
    (model, expected), plant = stacked, Plant("Room-v0", wrappers=training_wrappers(False, 3, "zero"))
    agent, env = match_agent(model, plant, None), plant.single()
    seen = [env.reset(seed=5)[0]]
    for action in expected:
        assert agent.act(torch.tensor(seen[-1])).numpy() == pytest.approx(action, abs=1e-4)
        seen.append(env.step(action)[0])
    assert len(np.unique(expected)) == len(expected)
    for space in (plant.states, None):
        assert other_observation_bounds(agent, np.array(seen), space) is None


@pytest.mark.slow
def test_the_filters_padding_is_still_padding(stacked):
    model = stacked[0]
    task = rl.fit_task("Room-v0", model, frames=3, steps=1000, noise=1e-4)
    rl.check_task(task, model)
    plain, filtered = (rl.rollout(task, model, rl.Scenario(noiseless=each), 4).returns for each in (True, False))
    assert np.asarray(filtered) == pytest.approx(np.asarray(plain), abs=1e-3)


def test_frames_padded_with_the_first_equal_gymnasiums():
    ours = Plant("CartPole-v1", wrappers=training_wrappers(False, 3, "reset")).single()
    theirs = FrameStackObservation(gymnasium.make("CartPole-v1"), 3)
    assert (ours.reset(seed=0)[0] == theirs.reset(seed=0)[0].ravel()).all()
    assert all((ours.step(1)[0] == theirs.step(1)[0].ravel()).all() for _ in range(4))


def saved(path, algorithm, env, steps):
    model = algorithm("MlpPolicy", env, learning_starts=steps, buffer_size=steps, **small()).learn(steps)
    model.save(path)
    return model


@pytest.mark.parametrize(
    ("algorithm", "env_id"), [(SAC, "Pendulum-v1"), (TD3, "InvertedPendulum-v5"), (DQN, "MountainCar-v0")]
)
def test_an_off_policy_checkpoint_is_refused_without_its_statistics(tmp_path, algorithm, env_id):
    env = VecNormalize(make_vec_env(env_id, seed=0))
    model = shaken(saved(tmp_path / "agent.zip", algorithm, env, 150))
    with pytest.raises(ValueError, match="trained with VecNormalize"):
        rl.load_agent(tmp_path / "agent.zip")
    with pytest.raises(ValueError, match="set_env"):
        match_agent(algorithm.load(tmp_path / "agent.zip"), Plant(env_id), None)
    rl.load_agent(tmp_path / "agent.zip", normalization=False)
    model.save(tmp_path / "agent.zip")
    env.save(tmp_path / "vec_normalize.pkl")
    assert_acts_as(rl.load_agent(tmp_path / "agent.zip"), model, env.normalize_obs)


def test_an_angle_that_leaves_its_circle_gives_the_statistics_away(tmp_path):
    env = VecNormalize(make_vec_env("Pendulum-v1", seed=0), training=False)
    env.obs_rms.var[:] = 4  # so that all stays within the bounds
    saved(tmp_path / "agent.zip", SAC, env, 5)
    with pytest.raises(ValueError, match="trained with VecNormalize"):
        rl.load_agent(tmp_path / "agent.zip")


def test_statistics_within_the_bounds_are_asked_for_by_the_check_or_recognised_in_the_folder(tmp_path):
    env = make_vec_env("CartPole-v1", seed=0)
    env.observation_space = Box(-np.inf, np.inf, (4,))
    model = shaken(saved(tmp_path / "agent.zip", DQN, env := VecNormalize(env), 200))
    model.save(tmp_path / "agent.zip")
    with pytest.raises(ValueError, match="seems to have been trained with VecNormalize"):
        rl.check_task(rl.cartpole(), rl.load_agent(tmp_path / "agent.zip"))
    rl.check_task(rl.cartpole(), rl.load_agent(tmp_path / "agent.zip", normalization=False))
    env.save(tmp_path / "vecnormalize.pkl")
    assert_acts_as(rl.load_agent(tmp_path / "agent.zip"), model, env.normalize_obs)


@pytest.mark.slow
@pytest.mark.parametrize("frames", [1, 2])
def test_a_plain_off_policy_checkpoint_is_never_suspected_wherever_its_training_stopped(tmp_path, frames):
    VecNormalize(make_vec_env("Pendulum-v1")).save(tmp_path / "vecnormalize.pkl")  # another agent's
    for steps in range(3, 25):
        env = make_vec_env("Pendulum-v1", seed=steps, env_kwargs={"max_episode_steps": 6})
        saved(tmp_path / "agent.zip", TD3, VecFrameStack(env, frames), steps)
        agent = rl.load_agent(tmp_path / "agent.zip")
        assert isinstance(agent.normalizer, torch.nn.Identity)
        if frames == 1 and steps in (11, 12):
            rl.check_task(rl.pendulum(), agent)


def test_another_agents_statistics_are_not_taken_for_those_of_one_frame(tmp_path):
    VecNormalize(make_vec_env("MountainCar-v0")).save(tmp_path / "other.pkl")
    saved(tmp_path / "agent.zip", DQN, "CartPole-v1", 8)
    with pytest.raises(ValueError, match=r"shape \(2,\) but the agent sees 4"):
        rl.load_agent(tmp_path / "agent.zip", tmp_path / "other.pkl")
