"""Any module or function as an agent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from gymnasium.spaces import Box, Discrete, flatdim
from torch import Tensor, nn
from torch.nn.functional import one_hot

from advssm_torch._support.checks import as_tensor, check_number
from advssm_torch.rl.agents import live
from advssm_torch.rl.agents.callables import adapt
from advssm_torch.rl.agents.networks import Agent, ContinuousAgent, DiscreteAgent, LatentPart, Normalizer, SureHead
from advssm_torch.rl.agents.recurrence import FORM
from advssm_torch.rl.agents.stateful import adapt_stateful
from advssm_torch.ssm.calls import in_plain_mode


@dataclass(frozen=True)
class Policy:
    """A module or function as an agent, with an optional critic.

    Each may take a tensor or an array, of one observation or a batch. Neither may draw random numbers.
    An `act` with memory has the form `f(obs, state) -> (action, state)`, with a state of None at an episode's start.
    A Stable-Baselines3 model, its `predict` or its `policy` acts as `predict(deterministic=True)` does.

    Args:
        act: from observations to actions. For discrete actions it gives the action, or a score for each.
        critic: from observations to their values. Gradient attacks on continuous actions need it.
        discount: that of the critic's values.
        source: a name for messages and records.
        sha256: a digest of its code or weights, for records.
        normalizer: `(mean, std, clip)`, if both functions read (obs − mean) / std, clipped to ±clip. An `epsilon` that
            is one number is then in those units.

    Shape:
        - `act`: (..., d) to (..., da), or to (...) or (..., choices) for discrete actions.
        - `critic`: (..., d) to (...) or (..., 1).

    Example:
        >>> policy = rl.Policy(lambda obs: -obs[..., 2:], critic=lambda obs: obs[..., 0])
        >>> rl.pendulum().attach(policy).act(torch.tensor([0.0, 0.5]))
        tensor([-0.5000])
    """

    act: Callable[..., Any]
    critic: Callable[..., Any] | None = None
    discount: float = 0.99
    source: str = ""
    sha256: str = ""
    normalizer: tuple[Any, Any, float] | None = None

    @in_plain_mode
    def build(self, observations: Tensor, actions: Box | Discrete) -> Agent:
        """The agent for these `actions`, given some float64 `observations` (n, d). Raises ValueError."""
        if self.normalizer is not None:
            normalizer = _read_normalizer(self.normalizer, observations.shape[-1])
            inner = replace(self, normalizer=None).build(observations, actions)
            if isinstance(inner.normalizer, Normalizer):
                raise ValueError("this model brings the statistics of its VecNormalize; leave out normalizer")
            inner.normalizer = normalizer
            return inner
        model, policy = live.model_and_policy(self.act)
        name = self.source or getattr(self.act, "__name__", type(self.act).__name__)
        if policy is None:
            return self._adapted(name, observations, actions)
        if model is not None and self.critic is None and (agent := live.copy_model(model)) is not None:
            agent.source, agent.sha256 = self.source or agent.source, self.sha256
            return agent
        if hasattr(policy, "lstm_actor"):
            raise ValueError(
                f"the agent {name} has memory; pass its whole MlpLstmPolicy model alone, or write it as {FORM}"
            )
        own, actions = self.critic is None and live.PolicyCritic.exists(policy), live.action_space(policy)
        wrapped = replace(self, act=live.PolicyActor(policy), critic=live.PolicyCritic(policy) if own else self.critic)
        # On inputs of its own size, so that a mismatch is explained as a checkpoint's is.
        size = flatdim(policy.observation_space)
        agent = wrapped._adapted(
            name, observations[:, torch.arange(size, device="cpu") % observations.shape[-1]], actions
        )
        if self.critic is None and not isinstance(agent.actor, _Choice):
            agent.differentiable = True  # even if it is saturated at these observations
        if model is not None:
            live.copy_statistics(model, agent)
            agent.discount = float(model.gamma) if own and hasattr(model, "gamma") else agent.discount
        return agent

    def _adapted(self, name: str, observations: Tensor, actions: Box | Discrete) -> Agent:
        core = adapt_stateful(self.act, f"the agent {name}", observations)
        actor: nn.Module
        if core is None:
            actor = adapted = adapt(self.act, f"the agent {name}", observations)
            width, smooth = actor(observations).shape[-1], adapted.has_gradient(observations)
        else:
            actor, width, smooth = LatentPart(0, core.width), core.width, core.has_gradient(observations)
        critic = None if self.critic is None else adapt(self.critic, f"the critic of {name}", observations)
        if critic is not None and (count := critic(observations).shape[-1]) != 1:
            raise ValueError(f"the critic of {name} gives {count} numbers for an observation, but must give one value")
        common = ("custom", observations.shape[-1], check_number("discount", self.discount, 0, 1, "(]"))
        judge = critic if critic is None or core is None else nn.Sequential(LatentPart(width), critic)
        agent: Agent
        if isinstance(actions, Box) and actions.shape == (width,):
            low, high = (torch.tensor(end, device="cpu") for end in (actions.low, actions.high))
            critics: list[nn.Module] = [] if judge is None else [judge]
            agent = ContinuousAgent(*common, (low, high), nn.Sequential(actor, SureHead()), critics, squashed=False)
        elif isinstance(actions, Discrete) and width == actions.n:
            agent = DiscreteAgent(*common, width, actor, judge)
        elif isinstance(actions, Discrete) and width == 1:
            agent, smooth = DiscreteAgent(*common, int(actions.n), _Choice(actor, actions, name), judge), False
        else:
            raise ValueError(
                f"the agent {name} gives {width} numbers for an observation, but the actions are {actions}"
            )
        if core is not None:
            agent.core, agent.memory_size = core, core.memory_size
        agent.step(observations)
        agent.source, agent.sha256, agent.has_critic = name, self.sha256, critic is not None
        agent.differentiable = smooth and (critic is None or critic.has_gradient(observations))
        return agent.eval()


def _read_normalizer(given: Any, size: int) -> Normalizer:
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise ValueError("normalizer must be (mean, std, clip)")
    mean, std = (as_tensor("normalizer", part, torch.float64, torch.device("cpu")).double() for part in given[:2])
    if not (mean.shape == std.shape == (size,) and (mean + std).isfinite().all() and (std > 0).all()):
        raise ValueError(f"normalizer needs a finite mean and a positive std for each of the {size} entries")
    return Normalizer(mean, std, check_number("the normalizer's clip", float(given[2]), ends="(]"))


class _Choice(nn.Module):
    """Scores one for the action that a policy names, and zero for the others."""

    def __init__(self, actor: nn.Module, actions: Discrete, name: str) -> None:
        super().__init__()
        self.actor, self.actions, self.name = actor, actions, name

    def forward(self, observations: Tensor) -> Tensor:
        named = self.actor(observations)[..., 0]
        index, choices = named - int(self.actions.start), int(self.actions.n)
        if (wrong := (index != index.round()) | (index < 0) | (index >= choices)).any():
            raise ValueError(f"the agent {self.name} chose {float(named[wrong][0]):g}, which is not in {self.actions}")
        return one_hot(index.long(), choices).to(observations.dtype)
