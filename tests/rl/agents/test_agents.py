"""The checkpoint loader, against Stable-Baselines3 itself."""

import base64
import json
import pickle
import shutil
import zipfile
from io import BytesIO

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.wrappers import RescaleAction
from reference import assert_close
from sb3_contrib import ARS, QRDQN, TQC, TRPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from advssm_torch.rl import BUNDLED, Lacking, load_agent

BUNDLED_DQN = BUNDLED / "dqn-CartPole-v1.zip"
ARCHITECTURE = ("net_arch", "n_critics", "n_quantiles", "log_std_init")


def states(size, scale=1.0):
    return (np.random.default_rng(0).normal(size=(2000, size)) * scale).astype(np.float32)


def assert_same_actions(agent, peer, inputs, normalize=lambda x: x):
    expected = peer.predict(normalize(inputs), deterministic=True)[0]
    assert len(np.unique(expected)) > 1
    assert agent.act(torch.tensor(inputs)).numpy() == pytest.approx(expected, abs=1e-5)


def lopsided_pendulum():
    return RescaleAction(gymnasium.make("Pendulum-v1"), np.float32(-0.2), np.float32(0.3))


@pytest.mark.parametrize(
    ("algorithm", "continuous", "shape", "options"),
    [
        (DQN, False, {}, {}),
        (DQN, False, {"net_arch": [8, 7, 6], "activation_fn": nn.GELU}, {}),
        (PPO, False, {"net_arch": {"pi": [9], "vf": [5, 4]}, "activation_fn": nn.LeakyReLU}, {}),
        (PPO, False, {"net_arch": []}, {}),
        (PPO, True, {"share_features_extractor": False, "features_extractor_class": FlattenExtractor}, {}),
        (PPO, True, {"squash_output": True, "use_expln": True, "full_std": False}, {"use_sde": True}),
        (A2C, False, {}, {}),
        (A2C, True, {"activation_fn": nn.ELU}, {"use_sde": True}),
        (SAC, True, {"net_arch": {"pi": [8], "qf": [6, 5]}, "n_critics": 3, "activation_fn": nn.SiLU}, {}),
        (SAC, True, {"net_arch": [8], "clip_mean": 0.5}, {"use_sde": True}),
        (TD3, True, {"net_arch": [8, 7]}, {}),
        (DDPG, True, {"net_arch": {"pi": [8], "qf": [6]}, "activation_fn": nn.Tanh}, {}),
        (TQC, True, {"net_arch": [8], "n_quantiles": 5}, {}),
        (TRPO, False, {}, {}),
        (TRPO, True, {"net_arch": [8]}, {}),
        (QRDQN, False, {"net_arch": [8], "n_quantiles": 7}, {}),
    ],
)
def test_actions_and_values_equal_those_of_stable_baselines(tmp_path, algorithm, continuous, shape, options):
    peer = algorithm(
        "MlpPolicy", lopsided_pendulum() if continuous else "CartPole-v1", policy_kwargs=shape, seed=0, **options
    )
    for weight in peer.policy.parameters():
        nn.init.normal_(weight, std=0.4 if weight.dim() > 1 else 0.01)
    peer.save(tmp_path / "agent")
    agent, inputs = load_agent(tmp_path / "agent.zip"), states(3 if continuous else 4)
    assert agent.algorithm.replace("-", "") == algorithm.__name__
    assert_same_actions(agent, peer, inputs)
    tensor = torch.tensor(inputs, requires_grad=True)
    if algorithm is DQN:
        expected = peer.q_net(tensor).amax(-1)
    elif algorithm is QRDQN:
        expected = peer.quantile_net(tensor).mean(1).amax(-1)
    elif algorithm is TQC:
        expected = peer.critic(tensor, peer.actor(tensor, deterministic=True)).mean((1, 2))
    elif algorithm in (SAC, TD3, DDPG):
        expected = torch.cat(peer.critic(tensor, peer.policy(tensor, deterministic=True)), -1).amin(-1)
    else:
        expected = peer.policy.predict_values(tensor)[:, 0]
    assert_close(agent.value(tensor), expected, 1e-5)
    assert_close(*(torch.autograd.grad(value.sum(), tensor)[0] for value in (agent.value(tensor), expected)), 1e-4)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    ("policy", "shape"),
    [("LinearPolicy", {}), ("MlpPolicy", {"net_arch": []}), ("MlpPolicy", {"net_arch": [5], "squash_output": False})],
)
def test_ars_acts_as_its_own_predict_and_has_no_critic(tmp_path, continuous, policy, shape):
    env = lopsided_pendulum() if continuous else "CartPole-v1"
    ARS(policy, env, policy_kwargs=shape, zero_policy=False, seed=0).save(tmp_path / "agent")
    agent, inputs = load_agent(tmp_path / "agent.zip"), states(3 if continuous else 4)
    assert_same_actions(agent, ARS.load(tmp_path / "agent"), inputs)
    with pytest.raises(Lacking, match="no critic"):
        agent.value(torch.tensor(inputs))


def test_bounds_and_discount_come_from_the_stored_numbers_and_not_from_their_print(tmp_path):
    env = RescaleAction(gymnasium.make("Pendulum-v1"), np.float32(-0.0044), np.float32(0.0044))
    peer = SAC("MlpPolicy", env, gamma=np.float32(0.75), buffer_size=1, policy_kwargs={"net_arch": [4]}, seed=0)
    with np.printoptions(precision=2, suppress=True):
        peer.save(tmp_path / "agent")
    agent = load_agent(tmp_path / "agent.zip")
    assert (agent.high.item(), agent.discount) == (np.float32(0.0044), 0.75)
    assert_same_actions(agent, peer, states(3))


def test_the_bundled_agents_load_in_stable_baselines_too():
    assert_same_actions(load_agent(BUNDLED_DQN), DQN.load(BUNDLED_DQN), states(4, 0.2))
    swinger = BUNDLED / "sac-Pendulum-v1.zip"
    assert_same_actions(load_agent(swinger), SAC.load(swinger, buffer_size=1), states(3))
    wind, peer = load_agent(BUNDLED / "ppo-Wind-v0.zip"), PPO.load(BUNDLED / "ppo-Wind-v0.zip")
    assert_same_actions(wind, peer, states(4))
    spread = peer.policy.get_distribution(torch.tensor(states(4))).distribution
    assert_close(wind.sample(torch.tensor(states(4)), 1.0), (spread.mean + 0.65).tanh(), 1e-5)


@pytest.mark.parametrize(
    "name",
    [f"{algorithm}-CartPole-v1" for algorithm in ("dqn", "ppo", "trpo", "qrdqn", "ars")]
    + [f"{algorithm}-Pendulum-v1" for algorithm in ("sac", "tqc", "ddpg")]
    + ["dqn-MountainCar-v0", "ppo-MountainCar-v0", "sac-MountainCarContinuous-v0"],
)
def test_every_zoo_checkpoint_acts_as_in_stable_baselines(zoo, name):
    """Stable-Baselines3 cannot unpickle these without gym, so its own policy is rebuilt around their weights."""
    algorithm, env_id = name.split("-", 1)
    with zipfile.ZipFile(zoo / f"{name}.zip") as archive:
        data, weights = (
            json.loads(archive.read("data")),
            torch.load(BytesIO(archive.read("policy.pth")), "cpu", weights_only=True),
        )
    shape = {key: value for key, value in data["policy_kwargs"].items() if key in ARCHITECTURE}
    options = {"use_sde": True} if data["use_sde"] else {}
    if algorithm == "ars":
        peer, weights = ARS("LinearPolicy", env_id), {"action_net.0.weight": weights["action_net.weight"]}
    else:
        kinds = {kind.__name__.lower(): kind for kind in (DQN, PPO, SAC, TRPO, QRDQN, TQC, DDPG)}
        peer = kinds[algorithm]("MlpPolicy", env_id, policy_kwargs=shape, **options)
    peer.policy.load_state_dict(weights)
    inputs = states(4, 0.2) if "CartPole" in name else states(3) if "Pendulum" in name else states(2, [0.5, 0.03])
    normalizer = VecNormalize(make_vec_env(env_id), norm_obs=name == "ppo-MountainCar-v0")
    if normalizer.norm_obs:

        class WithoutGym(pickle.Unpickler):
            def find_class(self, module, name):
                if module.startswith(("gym", "numpy.random")):
                    return type("Ignored", (), {"__init__": lambda *_: None, "__setstate__": lambda *_: None})
                return super().find_class(module, name)

        normalizer.obs_rms = WithoutGym(BytesIO((zoo / f"{name}.vecnormalize.pkl").read_bytes())).load().obs_rms
    assert_same_actions(load_agent(zoo / f"{name}.zip"), peer, inputs, normalizer.normalize_obs)


@pytest.fixture
def normalized(tmp_path):
    env = VecNormalize(make_vec_env("Pendulum-v1", seed=0), clip_obs=1.5)
    peer = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    peer.save(tmp_path / "agent")
    env.save(tmp_path / "statistics.pkl")
    return peer, env


def test_normalization_is_applied_and_never_silently_left_out(tmp_path, normalized):
    peer, env = normalized
    with pytest.raises(ValueError, match="trained with VecNormalize"):
        load_agent(tmp_path / "agent.zip")
    agent = load_agent(tmp_path / "agent.zip", tmp_path / "statistics.pkl")
    assert_same_actions(agent, peer, states(3), env.normalize_obs)
    scaled = peer.policy.predict_values(torch.tensor(env.normalize_obs(states(3)))).detach().numpy()[:, 0]
    assert_close(agent.value(torch.tensor(states(3))), env.unnormalize_reward(scaled), 1e-5)
    with pytest.raises(ValueError, match="statistics of shape"):
        load_agent(BUNDLED_DQN, tmp_path / "statistics.pkl")


@pytest.mark.parametrize(
    ("algorithm", "checkpoint", "statistics"),
    [
        (SAC, "Pendulum-v1_1/best_model.zip", "Pendulum-v1_1/Pendulum-v1/vecnormalize.pkl"),
        (A2C, "Pendulum-v1_2/rl_model_500_steps.zip", "Pendulum-v1_2/Pendulum-v1/vecnormalize.pkl"),
        (SAC, "logs/rl_model_500_steps.zip", "logs/rl_model_vecnormalize_500_steps.pkl"),
    ],
)
def test_statistics_are_found_where_the_zoo_and_the_callbacks_put_them(tmp_path, algorithm, checkpoint, statistics):
    env = VecNormalize(make_vec_env("Pendulum-v1", seed=0))
    peer = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0).learn(10)
    (tmp_path / statistics).parent.mkdir(parents=True)
    peer.save(tmp_path / checkpoint)
    env.save(tmp_path / statistics)
    assert_same_actions(load_agent(tmp_path / checkpoint), peer, states(3), env.normalize_obs)


def rewritten(path, **entries):
    with zipfile.ZipFile(BUNDLED_DQN) as source, zipfile.ZipFile(path, "w") as target:
        for name, content in ({name: source.read(name) for name in source.namelist()} | entries).items():
            if content is not None:
                target.writestr(name, content)
    return path


def test_a_checkpoint_without_its_version_loads(tmp_path):
    assert load_agent(rewritten(tmp_path / "agent.zip", _stable_baselines3_version=None)).algorithm == "DQN"


def test_no_pickle_is_run(tmp_path):
    class Copier:
        def __reduce__(self):
            return shutil.copy, (str(BUNDLED_DQN), str(tmp_path / "ran"))

    (tmp_path / "statistics.pkl").write_bytes(pickle.dumps(Copier()))
    with pytest.raises(ValueError, match="shutil.copy, which is not allowed"):
        load_agent(BUNDLED_DQN, tmp_path / "statistics.pkl")
    with pytest.raises(ValueError, match="damaged"):
        load_agent(rewritten(tmp_path / "agent.zip", **{"policy.pth": pickle.dumps(Copier(), 2)}))
    with zipfile.ZipFile(BUNDLED_DQN) as archive:
        data = json.loads(archive.read("data"))
    data["observation_space"][":serialized:"] = base64.b64encode(pickle.dumps(Copier())).decode()
    assert load_agent(rewritten(tmp_path / "agent.zip", data=json.dumps(data))).state_dim == 4
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: PPO("MlpPolicy", "FrozenLake-v1"), "Discrete observation space"),
        (lambda: PPO("MlpPolicy", "CartPole-v1", policy_kwargs={"activation_fn": nn.PReLU}), "PReLU"),
    ],
)
def test_other_kinds_are_refused_by_name(tmp_path, make, name):
    make().save(tmp_path / "agent")
    with pytest.raises(ValueError, match=f"{name}.* is not supported"):
        load_agent(tmp_path / "agent.zip")


def test_a_missing_or_cut_off_checkpoint_is_refused(tmp_path):
    with pytest.raises(ValueError, match="No such file"):
        load_agent(tmp_path / "agent.zip")
    (tmp_path / "agent.zip").write_bytes(BUNDLED_DQN.read_bytes()[:20_000])
    with pytest.raises(ValueError, match="cut off"):
        load_agent(tmp_path / "agent.zip")
