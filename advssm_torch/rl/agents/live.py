"""Stable-Baselines3's models and policies in memory, which act as their `predict(deterministic=True)` does.

They are known by their methods, so that the library need not be imported.
"""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from gymnasium.spaces import Box, Discrete
from torch import Tensor, nn

from advssm_torch.rl.agents.checkpoint import load_agent
from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.agents.normalization import StatisticsMissing, apply_normalization
from advssm_torch.rl.agents.spaces import Unsupported


def model_and_policy(act: Any) -> tuple[Any, Any]:
    """The model and the policy that `act` is, or whose `predict` or `forward` it is. Either may be None."""
    if isinstance(act, partial) and not act.args and set(act.keywords) <= {"deterministic"}:
        act = act.func
    if getattr(act, "__name__", None) in ("predict", "forward"):
        act = getattr(act, "__self__", None)
    model = act if hasattr(act, "get_vec_normalize_env") else None
    policy = act if model is None else model.policy
    if not (isinstance(policy, nn.Module) and hasattr(policy, "unscale_action")):
        return None, None
    return model, policy


def copy_model(model: Any) -> Agent | None:
    """The agent that the model's checkpoint gives, or None if the loader does not read its kind of policy."""
    name = type(model).__name__
    with TemporaryDirectory() as folder:
        path, normalizer = Path(folder, "agent.zip"), model.get_vec_normalize_env()
        model.save(path)
        if normalizer is not None:
            normalizer.save(path.with_suffix(".vecnormalize.pkl"))
        try:
            agent = load_agent(path)
        except Unsupported:
            return None
        except StatisticsMissing as error:
            raise ValueError(
                f"this {name} was trained with VecNormalize, but has none now; give it one by "
                "model.set_env(VecNormalize.load(PATH, env)), or pass model.policy to do without"
            ) from error
    agent.source, agent.sha256 = name, ""
    return agent


def copy_statistics(model: Any, agent: Agent) -> None:
    if (normalizer := model.get_vec_normalize_env()) is not None:
        with TemporaryDirectory() as folder:
            normalizer.save(path := Path(folder, "vecnormalize.pkl"))
            apply_normalization(agent, path)


def action_space(policy: Any) -> Box | Discrete:
    """The policy's own, in which a discrete action counts from 0."""
    actions = policy.action_space
    if not isinstance(policy.observation_space, Box) or not isinstance(actions, Box | Discrete):
        raise ValueError(f"a policy from {policy.observation_space} to {actions} is not supported; it must read a Box")
    return Discrete(actions.n) if isinstance(actions, Discrete) else actions


class PolicyActor(nn.Module):
    """A policy's scores of discrete actions, or its continuous action in the units of its action space."""

    def __init__(self, policy: Any) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, obs: Tensor) -> Tensor:
        policy, obs = self.policy, obs.unflatten(1, self.policy.observation_space.shape)
        if isinstance(policy.action_space, Discrete):
            if hasattr(policy, "get_distribution"):
                return policy.get_distribution(obs).distribution.logits
            if (scores := _action_values(policy, obs)) is not None:
                return scores
        # Every policy defines `_predict`. Its `forward` may sample, and `predict` has no gradients.
        action = policy._predict(obs, deterministic=True)
        if isinstance(policy.action_space, Box) and policy.squash_output:
            low, high = action.new_tensor(policy.action_space.low), action.new_tensor(policy.action_space.high)
            return low + 0.5 * (action + 1) * (high - low)
        return action


class PolicyCritic(PolicyActor):
    """A policy's value of an observation."""

    @staticmethod
    def exists(policy: Any) -> bool:
        return any(hasattr(policy, name) for name in ("predict_values", "critic", "q_net", "quantile_net"))

    def forward(self, obs: Tensor) -> Tensor:
        policy, obs = self.policy, obs.unflatten(1, self.policy.observation_space.shape)
        if hasattr(policy, "predict_values"):
            return policy.predict_values(obs)
        if (scores := _action_values(policy, obs)) is not None:
            return scores.amax(-1)
        values = policy.critic(obs, policy._predict(obs, deterministic=True))
        return values.flatten(1).mean(-1) if isinstance(values, Tensor) else torch.cat(values, -1).amin(-1)


def _action_values(policy: Any, obs: Tensor) -> Tensor | None:
    """Of a DQN's or QR-DQN's policy, or of the network within it."""
    for name in ("q_net", "quantile_net"):
        if (inner := getattr(policy, name, None)) is not None:
            values = (inner if hasattr(inner, "unscale_action") else policy)(obs)
            return values.mean(1) if name == "quantile_net" else values
    return None
