"""Proximal policy optimisation for a player who decides at some steps only, and is paid at all of them."""

import numpy as np
import torch
from torch import Tensor, nn

from advssm_torch.evaluation.attacks.policy import AttackNetwork, Decisions
from advssm_torch.evaluation.stream import Segment

_CLIP, _EPOCHS, _MINIBATCHES, _LARGEST_MINIBATCH = 0.2, 4, 8, 2048
_TRACE_DECAY = 0.98  # λ of the λ-return, for each step of the plant
_STATISTICS_RATE = 0.2


def lambda_returns(reward: np.ndarray, value: np.ndarray, unfinished: np.ndarray, discount: float) -> np.ndarray:
    """The λ-return (steps, episodes) from each decision, given `value` there and NaN at all other steps.

    The last decision of an unfinished episode only lends its value to the earlier ones, and gets NaN.
    """
    returns, ahead = np.full_like(value, np.nan), np.where(unfinished, np.nan, 0.0)
    trust = np.ones(len(ahead))  # in the sampled return, which falls with the steps that it spans
    for step in reversed(range(len(reward))):
        ahead, trust = reward[step] + discount * ahead, trust * _TRACE_DECAY
        decided = ~np.isnan(value[step])
        returns[step] = np.where(decided, ahead, np.nan)
        blended = np.where(np.isnan(ahead), value[step], trust * ahead + (1 - trust) * value[step])
        ahead, trust = np.where(decided, blended, ahead), np.where(decided, 1.0, trust)
    return returns


class Learner:
    """Improves a network from one round of experience after another. Rewards may have any scale and offset."""

    def __init__(
        self, network: AttackNetwork, discount: float, picks_moments: bool, generator: torch.Generator
    ) -> None:
        self.network, self.discount, self.picks_moments, self.generator = network, discount, picks_moments, generator
        self._optimizer = torch.optim.Adam(network.parameters(), fused=True)
        self._value_offset, self._value_scale, self._rounds = 0.0, 1.0, 0

    def improve(self, segment: Segment, diary: list[Decisions], learning_rate: float) -> None:
        """Learn from the decisions in `diary`, whose reward is minus the victim's in `segment`."""
        if not diary:
            return
        decisions, network = Decisions(*(torch.cat(parts) for parts in zip(*diary, strict=True))), self.network
        with torch.no_grad():
            inputs = network.standardize(decisions.features)
            values = self._value_offset + self._value_scale * network.critic(inputs)[:, 0]
            targets = self._targets(segment, decisions, values)
            known = ~targets.isnan()
            if known.sum() < 2 * _MINIBATCHES:
                return
            inputs, moves, targets, values = inputs[known], decisions.move[known], targets[known], values[known]
            advantage = _standardized(targets - values)
            before = network.log_prob(inputs, moves, self.picks_moments)
            scaled_targets = self._rescale_critic(targets)
        self._optimizer.param_groups[0]["lr"] = learning_rate
        if self._rounds:  # the first round only measures the features and the rewards
            self._descend(inputs, moves, before, advantage, scaled_targets)
        self._restandardize(decisions.features)
        self._rounds += 1

    def _targets(self, segment: Segment, decisions: Decisions, values: Tensor) -> Tensor:
        """Lay the segment out with a column an episode, each from its first step in the segment."""
        rows = [(s.episode, s.number, s.transition.reward, s.transition.alive) for s in segment.opening + segment.steps]
        episode, number, reward, alive = (np.concatenate(parts) for parts in zip(*rows, strict=True))
        episodes, first, column = np.unique(episode, return_index=True, return_inverse=True)
        rewards, table = np.zeros((len(rows), len(episodes))), np.full((len(rows), len(episodes)), np.nan)
        rewards[number - number[first][column], column] = -reward
        own = np.searchsorted(episodes, decisions.episode.cpu().numpy())
        place = (decisions.step.cpu().numpy() - number[first][own], own)
        table[place] = values.cpu().numpy()
        unfinished = ~np.isin(episodes, episode[~alive])
        return values.new_tensor(lambda_returns(rewards, table, unfinished, self.discount)[place])

    def _rescale_critic(self, targets: Tensor) -> Tensor:
        """Standardise the targets, and change the critic's last layer so that its values stay as they are."""
        offset, scale = float(targets.mean()), float(targets.std()) or 1.0
        if self._rounds:
            weight, bias = list(self.network.critic.parameters())[-2:]
            weight.mul_(self._value_scale / scale)
            bias.copy_((bias * self._value_scale + self._value_offset - offset) / scale)
        self._value_offset, self._value_scale = offset, scale
        return (targets - offset) / scale

    @torch.no_grad()
    def _restandardize(self, features: Tensor) -> None:
        """Follow the features' spread, and change the first layers so that the policy stays as it is."""
        network, rate = self.network, _STATISTICS_RATE if self._rounds else 1.0
        center = torch.lerp(network.center, features.mean(0), rate)
        spread = features.std(0)
        scale = torch.lerp(network.scale, torch.where(spread > 1e-5 * center.abs(), spread, network.scale), rate)
        if self._rounds:
            for part in (network.actor, network.critic):
                weight, bias = list(part.parameters())[:2]
                bias.add_(weight @ ((center - network.center) / network.scale))
                weight.mul_(scale / network.scale)
        network.center, network.scale = center, scale

    @torch.enable_grad()
    def _descend(self, inputs: Tensor, moves: Tensor, before: Tensor, advantage: Tensor, targets: Tensor) -> None:
        network, size = self.network, min(_LARGEST_MINIBATCH, len(inputs) // _MINIBATCHES)
        for _ in range(_EPOCHS):
            order = torch.randperm(len(inputs), generator=self.generator, device="cpu")[: size * _MINIBATCHES]
            for rows in order.to(inputs.device).split(size):
                ratio = (
                    (network.log_prob(inputs[rows], moves[rows], self.picks_moments) - before[rows]).clamp_max(10).exp()
                )
                gain = torch.minimum(ratio * advantage[rows], ratio.clamp(1 - _CLIP, 1 + _CLIP) * advantage[rows])
                error = network.critic(inputs[rows])[:, 0] - targets[rows]
                self._optimizer.zero_grad()
                (0.5 * error.square().mean() - gain.mean()).backward()
                nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
                self._optimizer.step()


def _standardized(values: Tensor) -> Tensor:
    return (values - values.mean()) / values.std().clamp_min(torch.finfo(values.dtype).tiny)
