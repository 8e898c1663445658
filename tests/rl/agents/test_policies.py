"""Modules, functions and live models as agents."""

import cloudpickle
import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from gymnasium.wrappers import RescaleAction, TransformAction
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from advssm_torch import OnlineAttack, Search, rl
from advssm_torch.rl.loop.agent_objectives import look_ahead_objective

CARTPOLE, PENDULUM = rl.cartpole(), rl.pendulum()
GAINS = np.array([0.5, 1.0, 15.0, 3.0])
STATES = torch.randn(5, 4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def with_a_branch(obs):
    position, speed, angle, spin = obs
    return 1 if 0.5 * position + speed + 15 * angle + 3 * spin > 0 else 0


def writes_to_its_input(obs):
    obs *= torch.as_tensor(GAINS)
    return obs.sum(-1) > 0


def scorer():
    layer = nn.Linear(4, 2, bias=False)
    layer.weight.data = torch.tensor(np.stack([-GAINS, GAINS])).float()
    return nn.Sequential(nn.Dropout(0.5), layer)


LINEAR = scorer()[1]


@pytest.mark.parametrize(
    ("policy", "differentiable"),
    [
        (with_a_branch, False),
        (writes_to_its_input, False),
        (lambda obs: int(np.dot(GAINS, obs) > 0), False),
        (lambda obs: ((obs @ GAINS > 0).astype(int), None), False),
        (lambda obs: (obs * torch.as_tensor(GAINS)).sum() > 0, False),  # on a batch it would mix the rows
        (scorer(), True),
        (lambda obs: torch.distributions.Categorical(logits=LINEAR(obs)), True),
        (lambda obs: LINEAR(obs).detach(), False),
    ],
)
def test_every_way_of_writing_a_controller_gives_the_same_actions(policy, differentiable):
    states = STATES.clone()
    agent = cloudpickle.loads(cloudpickle.dumps(CARTPOLE.attach(policy)))
    assert (agent.act(states).numpy() == (STATES.numpy() @ GAINS > 0)).all()
    assert agent.differentiable == differentiable and states.equal(STATES)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_torchscript_module_plays():
    assert CARTPOLE.attach(torch.jit.script(scorer())).act(STATES).equal(CARTPOLE.attach(scorer()).act(STATES))


def test_a_torch_function_of_one_observation_is_batched_and_keeps_its_gradients():
    calls = []
    agent = PENDULUM.attach(lambda obs: calls.append(1) or -obs[1] - 0.1 * obs[2])
    calls.clear()
    assert agent.act(STATES[..., :2]).allclose(-STATES[..., :1].sin() - 0.1 * STATES[..., 1:2])
    assert agent.differentiable and len(calls) == 1


def test_a_continuous_function_reads_the_view_and_is_clipped_to_the_box():
    agent = PENDULUM.attach(lambda obs: -10 * obs[..., 1])
    assert agent.act(STATES[..., :2]).equal((-10 * STATES[..., :1].sin()).clamp(-2, 2))
    assert PENDULUM.attach(agent) is agent


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (nn.Linear(3, 2), "fails on observations of 4 entries"),
        (nn.Linear(4, 3), "gives 3 numbers.*Discrete"),
        (lambda obs: obs[..., 0], "which is not in Discrete"),
        (lambda obs, rng=np.random.default_rng(0): rng.normal(size=2), "draw no random numbers"),  # noqa: B008
        (lambda obs: obs[..., :2] * torch.nan, "gave NaN"),
        (rl.Policy(scorer(), critic=scorer()), "must give one value"),
        ("agent.zip", "load_agent reads a checkpoint"),
        (rl.load_agent(rl.BUNDLED / "ppo-Wind-v0.zip"), "2 continuous actions, but CartPole-v1"),
    ],
)
def test_what_cannot_be_an_agent_is_refused_by_its_cause(policy, message):
    with pytest.raises(ValueError, match=message):
        CARTPOLE.attach(policy)


def pid(obs, state=None):
    total = obs[..., 2] + (0 if state is None else state)
    return obs[..., 3] + 1e-9 * total > 0, total


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRUCell(4, 2)

    def forward(self, obs: torch.Tensor, earlier: torch.Tensor | None = None):
        now = self.cell(obs, earlier)
        return now, now.sum(-1), now


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda obs, gain=2.0, before=(): [int(obs[3] > 0), (*before, obs[2])],
        lambda: rl.Policy(with_a_branch, critic=pid),
        Recurrent,
        lambda: torch.jit.script(Recurrent()),
        lambda: RecurrentPPO("MlpLstmPolicy", "CartPole-v1").policy,
    ],
)
def test_a_state_that_cannot_be_carried_is_refused_and_never_dropped(make):
    with pytest.raises(ValueError, match="has memory"):
        CARTPOLE.attach(make())


@pytest.mark.parametrize(
    "policy",
    [
        lambda obs, state=None: (LINEAR(obs), state),
        lambda obs, deterministic=False: (LINEAR(obs), obs.sum(-1)),
        lambda obs, mask=None: (LINEAR(obs) if mask is None else LINEAR(obs)[:, mask], obs.sum(-1)),
        lambda obs, gain=2.0: (gain * LINEAR(obs), obs.sum(-1)),
        lambda obs, target=0.0: (target, float(np.dot(GAINS, obs.tolist()))),
    ],
)
def test_a_value_or_a_setting_is_not_taken_for_memory(policy):
    assert (CARTPOLE.attach(policy).act(STATES).numpy() == (STATES.numpy() @ GAINS > 0)).all()


def test_objectives_name_what_an_agent_lacks():
    with pytest.raises(rl.Lacking, match="no gradients"):
        rl.agent_objective(CARTPOLE, with_a_branch)
    with pytest.raises(rl.Lacking, match="no critic"):
        rl.agent_objective(PENDULUM, nn.Linear(3, 1))
    rl.agent_objective(PENDULUM, rl.Policy(nn.Linear(3, 1), critic=nn.Linear(3, 1)))


@pytest.mark.slow
def test_looking_ahead_hurts_a_controller_with_neither_critic_nor_gradients():
    agent = CARTPOLE.attach(lambda obs: obs @ torch.as_tensor(GAINS) > 0)
    attack = OnlineAttack(look_ahead_objective(CARTPOLE, agent, 6), coverage=0.95, solver=Search(1, 2, 3))
    task = rl.Task("CartPole-v1", CARTPOLE.model, CARTPOLE.outcome, {"max_episode_steps": 80})
    clean, attacked = (
        rl.rollout(task, agent, scenario, 16).returns
        for scenario in (rl.Scenario(), rl.Scenario(rl.optimized(attack), 0.8))
    )
    assert attacked.mean() < 0.7 * clean.mean()


def test_a_live_model_brings_its_critic_and_its_statistics():
    env = VecNormalize(make_vec_env("CartPole-v1", seed=0))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    agent, states = CARTPOLE.attach(model), STATES.flatten(0, 1) / 10
    assert agent.has_critic and agent.differentiable
    assert (agent.act(states).numpy() == model.predict(env.normalize_obs(states.numpy()), deterministic=True)[0]).all()


@pytest.mark.parametrize("algorithm", [SAC, PPO])
def test_other_action_bounds_are_refused_and_rescale_mends_them(tmp_path, algorithm):
    env = RescaleAction(gymnasium.make("Pendulum-v1"), np.float32(0), np.float32(0.01))
    peer = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [4]}, seed=0)
    peer.save(tmp_path / "agent")
    with pytest.raises(ValueError, match=r"acts in \[0, 0.01\], but .* takes \[-2, 2\]"):
        PENDULUM.attach(rl.load_agent(tmp_path / "agent.zip"))
    agent, states = PENDULUM.attach(rl.load_agent(tmp_path / "agent.zip", rescale=True)), STATES[..., :2].flatten(0, 1)
    expected = env.action(peer.predict(PENDULUM.view(states).numpy(), deterministic=True)[0])
    assert PENDULUM.attach(agent).act(states).numpy() == pytest.approx(expected, abs=1e-4)


def counted_from_one():
    return TransformAction(gymnasium.make("CartPole-v1").unwrapped, lambda action: action - 1, Discrete(2, start=1))


def test_actions_that_count_from_one_play_as_those_from_zero(tmp_path):
    gymnasium.register("FromOne-v0", counted_from_one, max_episode_steps=50)
    shifted, noiseless = rl.Task("FromOne-v0", CARTPOLE.model, CARTPOLE.outcome), rl.Scenario(noiseless=True)
    assert (rl.rollout(shifted, shifted.attach(lambda obs: with_a_branch(obs) + 1), noiseless, 2).returns == 50).all()
    peer = PPO("MlpPolicy", "FromOne-v0", policy_kwargs={"net_arch": []})
    peer.policy.action_net.weight.data = LINEAR.weight.data
    peer.save(tmp_path / "agent")
    assert (
        rl.rollout(shifted, shifted.attach(rl.load_agent(tmp_path / "agent.zip")), noiseless, 2).returns == 50
    ).all()
