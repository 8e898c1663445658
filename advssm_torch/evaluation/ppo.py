"""Proximal policy optimisation on a stream of episodes, for a player who may decide at some steps only."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from advssm_torch.evaluation.stream import Segment

_CLIP, _EPOCHS, _MINIBATCHES, _LARGEST_MINIBATCH = 0.2, 3, 8, 1536
_TRACE_STEPS = 45  # of the plant, over which the λ-return passes from the sampled rewards to the critic
_CRITIC_RATE, _STATISTICS_RATE = 3e-3, 0.2


class Decisions(NamedTuple):
    """What a player saw and chose, a row a decision."""

    step: Tensor
    episode: Tensor
    features: Tensor
    move: Tensor


def mlp(inputs: int, hidden: int, outputs: int, last_gain: float, generator: torch.Generator) -> nn.Sequential:
    """Two tanh layers, drawn from `generator` alone."""
    sizes = ((inputs, hidden, 1.0), (hidden, hidden, 1.0), (hidden, outputs, last_gain))
    with torch.random.fork_rng(devices=[]):
        layers = [nn.Linear(before, after, device="cpu", dtype=torch.float32) for before, after, _ in sizes]
    for layer, (*_, gain) in zip(layers, sizes, strict=True):
        nn.init.orthogonal_(layer.weight, gain, generator)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


class ActorCritic(nn.Module):
    """Two networks over standardised features. The critic's output is standardised too, so rewards have any scale."""

    center: Tensor
    scale: Tensor
    value_center: Tensor
    value_scale: Tensor  # 0 until it is first measured

    def __init__(self, features: int, hidden: int, outputs: int, generator: torch.Generator) -> None:
        super().__init__()
        self.actor, self.critic = (
            mlp(features, hidden, outputs, 0.05, generator),
            mlp(features, hidden, 1, 1.0, generator),
        )
        zeros = next(self.parameters()).new_zeros
        for name, value in {"center": zeros(features), "scale": zeros(features) + 1}.items():
            self.register_buffer(name, value)
            self.register_buffer(f"value_{name}", zeros(()))

    def standardize(self, features: Tensor) -> Tensor:
        return (features - self.center) / self.scale

    def log_prob(self, inputs: Tensor, move: Tensor) -> Tensor:
        """Up to a constant, for standardised `inputs`."""
        raise NotImplementedError

    @torch.no_grad()
    def measure(self, features: Tensor, rate: float = 1.0) -> None:
        """Move the standardisation towards these features. Below `rate` 1, the first layers make up for the change."""
        center, spread = torch.lerp(self.center, features.mean(0), rate), features.std(0)
        scale = torch.lerp(self.scale, torch.where(spread > 1e-5 * center.abs(), spread, self.scale), rate)
        for part in (self.actor, self.critic) if rate < 1 else ():
            weight, bias = list(part.parameters())[:2]
            bias.add_(weight @ ((center - self.center) / self.scale))
            weight.mul_(scale / self.scale)
        self.center, self.scale = center, scale

    @torch.no_grad()
    def measure_values(self, targets: Tensor) -> None:
        """Standardise by these. After the first time, the critic's last layer makes up for the change."""
        center, scale = targets.mean(), torch.maximum(targets.std(), 1e-3 * targets.abs().mean() + 1e-12)
        if self.value_scale:
            weight, bias = list(self.critic.parameters())[-2:]
            weight.mul_(self.value_scale / scale)
            bias.copy_((bias * self.value_scale + self.value_center - center) / scale)
        self.value_center, self.value_scale = center, scale


def lambda_returns(
    reward: np.ndarray, value: np.ndarray, tail: np.ndarray, discount: float, trust: float
) -> np.ndarray:
    """The λ-return (steps, episodes) from each decision, given `value` there and NaN at all other steps.

    `trust` is λ, for each decision. `tail` is what follows each episode's last step. Where that is NaN, for unknown,
    the last decision only lends its value, and gets NaN.
    """
    returns, ahead = np.full_like(value, np.nan), tail
    for step in reversed(range(len(reward))):
        ahead, decided = reward[step] + discount * ahead, ~np.isnan(value[step])
        returns[step] = np.where(decided, ahead, np.nan)
        blended = np.where(np.isnan(ahead), value[step], trust * ahead + (1 - trust) * value[step])
        ahead = np.where(decided, blended, ahead)
    return returns


class Learner:
    """Improves a network from one segment after another.

    `idle_value` is what an episode is still worth to a player whom a detector has shut out of it.
    """

    def __init__(
        self, network: ActorCritic, discount: float, generator: torch.Generator, idle_value: float = 0.0
    ) -> None:
        self.network, self.discount, self.generator, self.idle_value = network, discount, generator, idle_value
        critic = list(network.critic.parameters())
        others = [weight for name, weight in network.named_parameters() if not name.startswith("critic")]
        self._optimizer = torch.optim.Adam([{"params": others}, {"params": critic}], fused=True)

    @torch.no_grad()
    def improve(self, segment: Segment, reward: np.ndarray, decisions: Decisions, learning_rate: float) -> None:
        """`reward` is the player's, for all rows of `segment.all_steps`. At a rate of 0, only the critic learns."""
        network = self.network
        inputs = network.standardize(decisions.features)
        values = network.value_center + network.value_scale * network.critic(inputs)[:, 0]
        targets = self._targets(segment, reward, decisions, values)
        known = ~targets.isnan()
        if known.sum() < 2 * _MINIBATCHES:
            return
        inputs, moves, targets, advantage = (
            inputs[known],
            decisions.move[known],
            targets[known],
            (targets - values)[known],
        )
        network.measure_values(targets)
        for group, rate in zip(self._optimizer.param_groups, (learning_rate, _CRITIC_RATE), strict=True):
            group["lr"] = rate
        advantage = (advantage - advantage.mean()) / advantage.std().clamp_min(1e-12)
        self._descend(inputs, moves, advantage, (targets - network.value_center) / network.value_scale)
        network.measure(decisions.features, _STATISTICS_RATE)

    def _targets(self, segment: Segment, reward: np.ndarray, decisions: Decisions, values: Tensor) -> Tensor:
        """Lay the segment out with a column an episode, each from its first step in the segment."""
        rows = [(s.episode, s.number, s.transition.alive, s.shut_out) for s in segment.all_steps]
        episode, number, alive, shut_out = (np.concatenate(parts) for parts in zip(*rows, strict=True))
        episodes, first, column = np.unique(episode, return_index=True, return_inverse=True)
        rewards, table = np.zeros((len(rows), len(episodes))), np.full((len(rows), len(episodes)), np.nan)
        rewards[number - number[first][column], column] = reward
        own = np.searchsorted(episodes, decisions.episode.cpu().numpy())
        place = (decisions.step.cpu().numpy() - number[first][own], own)
        table[place] = values.cpu().numpy()
        tail = np.where(np.isin(episodes, episode[shut_out]), self.idle_value, np.nan)
        tail[np.isin(episodes, episode[~alive])] = 0
        trust = np.exp(-np.count_nonzero(~shut_out) / len(values) / _TRACE_STEPS)
        return values.new_tensor(lambda_returns(rewards, table, tail, self.discount, trust)[place])

    def _descend(self, inputs: Tensor, moves: Tensor, advantage: Tensor, targets: Tensor) -> None:
        network, size = self.network, min(_LARGEST_MINIBATCH, len(inputs) // _MINIBATCHES)
        before = network.log_prob(inputs, moves)
        for _ in range(_EPOCHS):
            order = torch.randperm(len(inputs), generator=self.generator, device="cpu")[: size * _MINIBATCHES]
            for rows in order.to(inputs.device).split(size):
                with torch.enable_grad():
                    ratio = (network.log_prob(inputs[rows], moves[rows]) - before[rows]).clamp_max(10).exp()
                    gain = torch.minimum(ratio * advantage[rows], ratio.clamp(1 - _CLIP, 1 + _CLIP) * advantage[rows])
                    error = network.critic(inputs[rows])[:, 0] - targets[rows]
                    self._optimizer.zero_grad()
                    (0.5 * error.square().mean() - gain.mean()).backward()
                self._optimizer.step()
