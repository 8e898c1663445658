"""Proximal policy optimisation on a stream of episodes, for a player who may decide at some steps only."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._support.waits import upload
from advssm_torch.rl.attackers.learning.critic import Critic, lambda_returns, mlp
from advssm_torch.rl.loop.stream import Segment

_CLIP, _EPOCHS, _MINIBATCHES, _LARGEST_MINIBATCH = 0.2, 3, 8, 1536
_TRACE_STEPS = 45  # of the plant, over which the λ-return passes from the sampled rewards to the critic
_CRITIC_RATE, _STATISTICS_RATE = 3e-3, 0.2


class Decisions(NamedTuple):
    """What a player saw and chose, a row a decision."""

    step: Tensor
    episode: Tensor
    features: Tensor
    move: Tensor


class ActorCritic(Critic):
    """A critic, and an actor that reads the same features."""

    def __init__(self, features: int, hidden: int, outputs: int, generator: torch.Generator) -> None:
        actor = mlp(features, hidden, outputs, 0.05, generator)
        super().__init__(features, hidden, generator)
        self.actor = actor

    def log_prob(self, inputs: Tensor, move: Tensor) -> Tensor:
        """Up to a constant, for standardised `inputs`."""
        raise NotImplementedError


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
        values = network.value(inputs)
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
        layout = segment.layout()
        episodes, rewards = layout.episodes, layout.table(reward, 0.0)
        own = np.searchsorted(episodes, decisions.episode.cpu().numpy())
        place, table = (decisions.step.cpu().numpy() - layout.first_step[own], own), np.full_like(rewards, np.nan)
        table[place] = values.cpu().numpy()
        shut_out, ended = (
            segment.joined(lambda step: step.shut_out),
            segment.joined(lambda step: ~step.transition.alive),
        )
        tail = np.where(layout.table(shut_out, False).any(0), self.idle_value, np.nan)
        tail[layout.table(ended, False).any(0)] = 0
        trust = np.exp(-np.count_nonzero(~shut_out) / len(values) / _TRACE_STEPS)
        return values.new_tensor(lambda_returns(rewards, table, tail, self.discount, trust)[place])

    def _descend(self, inputs: Tensor, moves: Tensor, advantage: Tensor, targets: Tensor) -> None:
        network, size = self.network, min(_LARGEST_MINIBATCH, len(inputs) // _MINIBATCHES)
        before = network.log_prob(inputs, moves)
        for _ in range(_EPOCHS):
            order = torch.randperm(len(inputs), generator=self.generator, device="cpu")[: size * _MINIBATCHES]
            for rows in upload(order, inputs.device).split(size):
                with torch.enable_grad():
                    ratio = (network.log_prob(inputs[rows], moves[rows]) - before[rows]).clamp_max(10).exp()
                    gain = torch.minimum(ratio * advantage[rows], ratio.clamp(1 - _CLIP, 1 + _CLIP) * advantage[rows])
                    error = network.critic(inputs[rows])[:, 0] - targets[rows]
                    self._optimizer.zero_grad()
                    (0.5 * error.square().mean() - gain.mean()).backward()
                self._optimizer.step()
