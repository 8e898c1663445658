"""A hardened agent as a checkpoint that Stable-Baselines3 loads."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from stable_baselines3 import DQN, PPO
from torch import Tensor, nn

from advssm_torch.rl.agents.networks import Agent, ContinuousAgent, DiscreteAgent
from advssm_torch.rl.agents.training import checkpoint_bytes
from advssm_torch.rl.tasks.task import Task


class _Spaces(gymnasium.Env):
    """Stable-Baselines3 builds a model from an environment, of which it needs only the spaces."""

    def __init__(self, observations: Box, actions: gymnasium.Space) -> None:
        self.observation_space, self.action_space = observations, actions


def _layers(network: nn.Module) -> list[tuple[Tensor, Tensor]]:
    return [(layer.weight, layer.bias) for layer in network.modules() if isinstance(layer, nn.Linear)]


def _hidden(layers: list[tuple[Tensor, Tensor]]) -> list[int]:
    return [len(bias) for _, bias in layers[:-1]]


def _named(prefixes: list[str], layers: list[tuple[Tensor, Tensor]]) -> dict[str, Tensor]:
    return {
        f"{prefix}.{part}": values
        for prefix, layer in zip(prefixes, layers, strict=True)
        for part, values in zip(("weight", "bias"), layer, strict=True)
    }


def to_checkpoint(agent: Agent, original: Agent, task: Task) -> bytes:
    """`agent` is a frozen `Student`. It is stored as a DQN if the `original` was one, and otherwise as PPO."""
    unbounded = np.full(agent.input_dim, np.inf)
    low, high = original.input_bounds or (-unbounded, unbounded)
    actions = Discrete(agent.choices) if isinstance(agent, DiscreteAgent) else task.plant.actions
    spaces = _Spaces(Box(low.astype(np.float32), high.astype(np.float32)), actions)
    assert isinstance(agent, DiscreteAgent | ContinuousAgent)
    critic = agent.critic if isinstance(agent, DiscreteAgent) else agent.critics[0]
    assert critic is not None
    actor, value = _layers(agent.actor), _layers(critic)
    options = dict[str, Any](gamma=agent.discount, device="cpu")
    model: DQN | PPO
    with torch.random.fork_rng(devices=[]):
        if original.algorithm == "DQN":
            layers = _dueling(actor, value)
            shape = {"net_arch": _hidden(layers), "activation_fn": nn.Tanh}
            model = DQN("MlpPolicy", spaces, policy_kwargs=shape, **options)
            weights = _named([f"{net}.q_net.{i}" for net in ("q_net", "q_net_target") for i in (0, 2, 4)], 2 * layers)
        else:
            shape = {"net_arch": {"pi": _hidden(actor), "vf": _hidden(value)}}
            model = PPO("MlpPolicy", spaces, policy_kwargs=shape, **options)
            weights = _named(["mlp_extractor.policy_net.0", "mlp_extractor.policy_net.2", "action_net"], actor)
            weights |= _named(["mlp_extractor.value_net.0", "mlp_extractor.value_net.2", "value_net"], value)
            if isinstance(agent, ContinuousAgent):
                weights["log_std"] = agent.actor.state_dict()["4.log_std"]
    model.policy.load_state_dict(weights)
    return checkpoint_bytes(model)


def _dueling(actor: list[tuple[Tensor, Tensor]], value: list[tuple[Tensor, Tensor]]) -> list[tuple[Tensor, Tensor]]:
    """Both networks side by side as one, whose Q-values are the value plus a tenth of the centred logits."""
    (first, second, (weight, bias)), (value_first, value_second, last) = actor, value
    return [
        (torch.cat([first[0], value_first[0]]), torch.cat([first[1], value_first[1]])),
        (torch.block_diag(second[0], value_second[0]), torch.cat([second[1], value_second[1]])),
        (
            torch.cat([(weight - weight.mean(0)) / 10, last[0].expand(len(bias), -1)], 1),
            (bias - bias.mean()) / 10 + last[1],
        ),
    ]
