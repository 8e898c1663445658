"""Differentiable agents. They take states (..., ds) of any float dtype and compute in that of their weights."""

import torch
from torch import Tensor, nn


class Normalizer(nn.Module):
    """What `VecNormalize` does to an observation."""

    mean: Tensor
    std: Tensor

    def __init__(self, mean: Tensor, std: Tensor, limit: float) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("std", std)
        self.limit = limit

    def forward(self, state: Tensor) -> Tensor:
        return ((state - self.mean) / self.std).clamp(-self.limit, self.limit)


class Agent(nn.Module):
    """A policy with its critic. `source` and `sha256` say where it came from."""

    source = ""
    sha256 = ""

    def __init__(self, algorithm: str, state_dim: int, discount: float) -> None:
        super().__init__()
        self.algorithm, self.state_dim, self.discount = algorithm, state_dim, discount
        self.normalizer: nn.Module = nn.Identity()
        self.value_scale = 1.0  # undoes reward normalisation

    def act(self, state: Tensor) -> Tensor:
        """The action of Stable-Baselines3's `predict(deterministic=True)`."""
        raise NotImplementedError

    def value(self, state: Tensor) -> Tensor:
        """V(s), as (...), in the units of the task's reward."""
        raise NotImplementedError

    def _run(self, network: nn.Module, state: Tensor, *more: Tensor) -> Tensor:
        inputs = self.normalizer(state)
        if more:
            inputs = torch.cat([inputs, *more], -1)
        return network(inputs.to(next(network.parameters()).dtype)).to(state.dtype)


class DiscreteAgent(Agent):
    """A DQN, whose preferences are its Q-values, or an actor-critic, whose preferences are logits."""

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


class ContinuousAgent(Agent):
    """A Gaussian policy, squashed or clipped into a box, with a state-value critic or (SAC) action-value critics."""

    low: Tensor
    high: Tensor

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
        self.actor, self.critics, self.squashed = actor, nn.ModuleList(critics), squashed
        self.action_dim, self.has_action_value = len(bounds[0]), algorithm == "SAC"

    def sample(self, state: Tensor, noise: Tensor | float) -> Tensor:
        """The action (..., da) for standard normal `noise`."""
        mean, std = self._run(self.actor, state).chunk(2, -1)
        raw, low, high = mean + std * noise, self.low.to(state.dtype), self.high.to(state.dtype)
        return low + 0.5 * (raw.tanh() + 1) * (high - low) if self.squashed else raw.clamp(low, high)

    def act(self, state: Tensor) -> Tensor:
        return self.sample(state, 0.0)

    def action_value(self, state: Tensor, action: Tensor) -> Tensor:
        """Q(s, a) of a SAC agent: the least of its critics."""
        scaled = 2 * (action - self.low) / (self.high - self.low) - 1
        return self.value_scale * torch.cat([self._run(critic, state, scaled) for critic in self.critics], -1).amin(-1)

    def value(self, state: Tensor) -> Tensor:
        if self.has_action_value:
            return self.action_value(state, self.act(state))
        return self.value_scale * self._run(self.critics[0], state).squeeze(-1)
