"""Differentiable agents. They take states (..., ds) of any float dtype and compute in that of their weights."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from advssm_torch.objectives.recall import recalled, recalling

View = Callable[[Tensor], Tensor]

_PADDING = 1e-4  # of an entry's spread, below which a whole frame counts as padding


class Lacking(ValueError):
    """The agent or the task lacks something, such as a critic or a model, that an attack or a defense needs.

    Example:
        >>> try:
        ...     rl.agent_objective(rl.pendulum(), torch.nn.Linear(3, 1))
        ... except rl.Lacking as reason:
        ...     print(reason)
        the agent has no critic
    """


class Normalizer(nn.Module):
    """What `VecNormalize` does to an observation, or to each of the `frames` of a `VecFrameStack` outside it."""

    mean: Tensor
    std: Tensor
    frames = 1

    def __init__(self, mean: Tensor, std: Tensor, limit: float) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("std", std)
        self.limit = limit

    def _scaled(self, frame: Tensor) -> Tensor:
        return ((frame - self.mean) / self.std).clamp(-self.limit, self.limit)

    def forward(self, state: Tensor) -> Tensor:
        if self.frames == 1:
            return self._scaled(state)
        # The zeros that pad an episode's start never pass through VecNormalize. A filter's are zero but for rounding.
        *older, newest = state.split(len(self.mean), -1)
        parts, begun = [], torch.zeros_like(newest[..., :1], dtype=torch.bool)
        for frame in older:
            begun = begun | (frame.abs() > _PADDING * self.std).any(-1, keepdim=True)
            parts.append(torch.where(begun, self._scaled(frame), 0))
        return torch.cat([*parts, self._scaled(newest)], -1)


class Agent(nn.Module):
    """A policy, perhaps with a critic. `source` and `sha256` say where it came from.

    Its networks read `input_dim` entries. Its methods take `state_dim` entries: the same ones, until `Task.attach`
    gives it a `view` from the filter's state to its own observation.

    An agent with memory has a `core`, from its input and its memory to what its networks read and its next memory.
    Play it by `step`. Its other methods use the memory that the loop lends them.
    """

    source = ""
    sha256 = ""
    has_critic = True  # whether `value` works
    differentiable = True  # whether gradient attacks can work
    memory_size = 0
    core: nn.Module
    view: View | None
    input_bounds: tuple[np.ndarray, np.ndarray] | None = None  # of the observations that it was trained on
    last_step: tuple[np.ndarray, np.ndarray] | None = None  # of its training, unless VecNormalize changed the second

    def __init__(self, algorithm: str, state_dim: int, discount: float) -> None:
        super().__init__()
        self.algorithm, self.discount = algorithm, discount
        self.state_dim = self.input_dim = state_dim
        self.view = None
        self.normalizer: nn.Module = nn.Identity()
        self.value_scale = 1.0  # undoes reward normalisation

    def act(self, state: Tensor) -> Tensor:
        """The action of Stable-Baselines3's `predict(deterministic=True)`."""
        raise NotImplementedError

    def step(self, state: Tensor, memory: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The action and the next memory (..., `memory_size`), with gradients. `memory` is None at the first step."""
        with recalling(self.first_memory(state) if memory is None else memory):
            return self.act(state), self.remember(state)

    def first_memory(self, state: Tensor) -> Tensor | None:
        """What is lent at the start of an episode."""
        return state[..., :0] if self.memory_size else None

    def remember(self, state: Tensor) -> Tensor | None:
        """The memory after this state, or None if it keeps none."""
        return self._through_core(state)[1] if self.memory_size else None

    def _through_core(self, state: Tensor) -> tuple[Tensor, Tensor]:
        if (memory := recalled()) is None or memory.shape[-1] not in (0, self.memory_size):
            raise ValueError(
                f"the agent {self.source} has memory, which is not at hand here. Play it by step(obs, memory) or "
                "rl.rollout, and give it as agent= to a wrapper whose attack or rule uses it"
            )
        inputs = self.features(state)
        batch = torch.broadcast_shapes(inputs.shape[:-1], memory.shape[:-1])
        latent, memory = self.core(*(part.expand(*batch, -1) for part in (inputs, memory)))
        return latent.to(state.dtype), memory.to(state.dtype)

    def value(self, state: Tensor) -> Tensor:
        """V(s), as (...), in the units of the task's reward. Raises `Lacking` without a critic."""
        raise NotImplementedError

    def features(self, state: Tensor) -> Tensor:
        """What the networks read at these states, as (..., input_dim)."""
        return self.normalizer(state if self.view is None else self.view(state))

    def behind(self, view: View | None, state_dim: int) -> Self:
        """An agent with the very same networks, which reads `view` of a state."""
        twin = copy.copy(self)
        twin._modules, twin._buffers = dict(self._modules), dict(self._buffers)
        del twin.view
        twin.view, twin.state_dim = view, state_dim
        return twin

    def _require_critic(self) -> None:
        if not self.has_critic:
            raise Lacking("the agent has no critic")

    def _run(self, network: nn.Module, state: Tensor, *more: Tensor) -> Tensor:
        inputs = self._through_core(state)[0] if self.memory_size else self.features(state)
        if more:
            inputs = torch.cat([inputs, *more], -1)
        return network(inputs.to(next(network.parameters(), inputs).dtype)).to(state.dtype)


class DiscreteAgent(Agent):
    """A DQN, whose preferences are its Q-values, or an actor-critic, whose preferences are logits.

    An action is its index, from 0, wherever the environment starts counting.
    """

    def __init__(
        self, algorithm: str, state_dim: int, discount: float, choices: int, actor: nn.Module, critic: nn.Module | None
    ) -> None:
        super().__init__(algorithm, state_dim, discount)
        self.choices, self.actor, self.critic = choices, actor, critic

    def preferences(self, state: Tensor) -> Tensor:
        """(..., choices)."""
        return self._run(self.actor, state)

    def act(self, state: Tensor) -> Tensor:
        return self.preferences(state).argmax(-1)

    def value(self, state: Tensor) -> Tensor:
        self._require_critic()
        values = self.preferences(state) if self.critic is None else self._run(self.critic, state)
        return self.value_scale * values.amax(-1)


class GaussianHead(nn.Module):
    """From the actor's last hidden layer to the mean and the standard deviation, side by side.

    `log_std` is a layer (SAC), a vector (PPO, A2C), or a matrix for state-dependent exploration.
    """

    def __init__(self, mean: nn.Module, log_std: nn.Module | nn.Parameter, expln: bool = False) -> None:
        super().__init__()
        self.mean, self.log_std, self.expln = mean, log_std, expln

    def forward(self, hidden: Tensor) -> Tensor:
        if isinstance(self.log_std, nn.Module):
            std = self.log_std(hidden).clamp(-20, 2).exp()
        else:
            std = self.log_std.exp()
            if self.expln:
                std = torch.where(self.log_std > 0, self.log_std.abs().log1p() + 1, std)
            if std.dim() == 2:
                std = (hidden.square() @ std.square() + 1e-6).sqrt()
        return torch.cat(torch.broadcast_tensors(self.mean(hidden), std), -1)


class LatentPart(nn.Module):
    """Some of the entries that an agent's core gives: those for its actor, or those for its critic."""

    def __init__(self, start: int, stop: int | None = None) -> None:
        super().__init__()
        self.start, self.stop = start, stop

    def forward(self, latent: Tensor) -> Tensor:
        return latent[..., self.start : self.stop]


class SureHead(nn.Module):
    """Gives a deterministic actor a standard deviation of zero."""

    def forward(self, mean: Tensor) -> Tensor:
        return torch.cat([mean, torch.zeros_like(mean)], -1)


class QuantileMean(nn.Module):
    """From (..., quantiles × choices) to the mean return of each choice."""

    def __init__(self, choices: int) -> None:
        super().__init__()
        self.choices = choices

    def forward(self, quantiles: Tensor) -> Tensor:
        return quantiles.unflatten(-1, (-1, self.choices)).mean(-2)


class ContinuousAgent(Agent):
    """A Gaussian policy, squashed or clipped into a box, with a state-value critic, action-value critics or none."""

    low: Tensor
    high: Tensor
    rescale = False  # whether `Task.attach` is to stretch its actions over the environment's box
    stretch: Tensor | None  # the offset and the factor that `rescaled` gives an unsquashed action

    def __init__(
        self,
        algorithm: str,
        state_dim: int,
        discount: float,
        bounds: tuple[Tensor, Tensor],
        actor: nn.Module,
        critics: list[nn.Module],
        squashed: bool,
    ) -> None:
        super().__init__(algorithm, state_dim, discount)
        self.register_buffer("low", bounds[0])
        self.register_buffer("high", bounds[1])
        self.register_buffer("stretch", None)
        self.actor, self.critics, self.squashed = actor, nn.ModuleList(critics), squashed
        self.action_dim, self.has_action_value = len(bounds[0]), algorithm in ("SAC", "TD3", "DDPG", "TQC")
        self.has_critic = bool(critics)

    def sample(self, state: Tensor, noise: Tensor | float) -> Tensor:
        """The action (..., da) for standard normal `noise`."""
        mean, std = self._run(self.actor, state).chunk(2, -1)
        raw, low, high = mean + std * noise, self.low.to(state.dtype), self.high.to(state.dtype)
        if self.squashed:
            return low + 0.5 * (raw.tanh() + 1) * (high - low)
        if self.stretch is not None:
            raw = self.stretch[0] + self.stretch[1] * raw
        return raw.clamp(low, high)

    def rescaled(self, low: Tensor, high: Tensor) -> Self:
        """The agent as it acts through Gymnasium's `RescaleAction`, on an environment with these bounds."""
        twin = self.behind(self.view, self.state_dim)
        factor = (high - low) / (self.high - self.low)
        offset, scale = (0.0, 1.0) if self.stretch is None else self.stretch
        twin.stretch = torch.stack([low + factor * (offset - self.low), factor * scale])
        twin.low, twin.high, twin.rescale = low, high, False
        return twin

    def act(self, state: Tensor) -> Tensor:
        return self.sample(state, 0.0)

    def action_value(self, state: Tensor, action: Tensor) -> Tensor:
        """Q(s, a) of an off-policy agent: the least of its critics, or for TQC the mean of all their quantiles."""
        scaled = 2 * (action - self.low) / (self.high - self.low) - 1
        values = torch.cat([self._run(critic, state, scaled) for critic in self.critics], -1)
        return self.value_scale * (values.mean(-1) if self.algorithm == "TQC" else values.amin(-1))

    def value(self, state: Tensor) -> Tensor:
        self._require_critic()
        if self.has_action_value:
            return self.action_value(state, self.act(state))
        return self.value_scale * self._run(self.critics[0], state).squeeze(-1)
