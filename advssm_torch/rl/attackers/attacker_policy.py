"""The learned attacker: what it sees, its network, and how its outputs become an observation."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from advssm_torch._native import taped
from advssm_torch.filters.rules import apply_rule
from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.attackers.learning.critic import FEATURE_LIMIT
from advssm_torch.rl.attackers.learning.ppo import ActorCritic, Decisions
from advssm_torch.rl.loop.scenario import Situation, Strike
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import diagonal, matvec, unit
from advssm_torch.ssm.region import Reach

_DIRECTION_STD, _RADIUS_STD = 0.6, 0.2
_FIRST_RADIUS, _RADIUS_SCALE = 0.7, 0.3


class AttackNetwork(ActorCritic):
    """A move is (..., do + 2): a direction and a radius in the region's unit ball, and whether to strike.

    The first two are Gaussian. The radius has its own width, since the best one is often just inside a gate.
    """

    def __init__(
        self, features: int, obs_dim: int, hidden: int, picks_moments: bool, generator: torch.Generator
    ) -> None:
        super().__init__(features, hidden, obs_dim + 2, generator)
        self.picks_moments = picks_moments
        self.log_std = nn.Parameter(self.center.new_tensor([*[_DIRECTION_STD] * obs_dim, _RADIUS_STD]).log())
        self.actor.state_dict()["4.bias"][obs_dim] = _FIRST_RADIUS / _RADIUS_SCALE

    def limit_exploration(self, share: float) -> None:
        """Cap the widths at a share of their first values, so that training ends near the moves that are played."""
        self.log_std.data[:-1].clamp_(max=math.log(share * _DIRECTION_STD))
        self.log_std.data[-1].clamp_(max=math.log(share * _RADIUS_STD))

    def standardize(self, features: Tensor) -> Tensor:
        return super().standardize(features).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)

    def _law(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        direction, radius, logit = self.actor(inputs).split([len(self.log_std) - 1, 1, 1], -1)
        return torch.cat([direction, _RADIUS_SCALE * radius], -1), logit

    def move(self, features: Tensor, normal: Tensor, explore: bool) -> Tensor:
        """From standard normal draws (..., do + 2). Without `explore`, only whether to strike is left to chance."""
        mean, logit = self._law(self.standardize(features))
        strikes = torch.special.ndtr(normal[..., -1:]) < logit.sigmoid()
        return torch.cat([mean + self.log_std.exp() * normal[..., :-1] if explore else mean, strikes], -1)

    def log_prob(self, inputs: Tensor, move: Tensor) -> Tensor:
        mean, logit = self._law(inputs)
        aim = -(0.5 * ((move[..., :-1] - mean) / self.log_std.exp()).square() + self.log_std).sum(-1)
        if not self.picks_moments:
            return aim
        return move[..., -1] * aim - binary_cross_entropy_with_logits(logit[..., 0], move[..., -1], reduction="none")


def aim_in_ball(move: Tensor) -> Tensor:
    return unit(move[..., :-2]) * move[..., -2:-1].clamp(0, 1)


def follow_honestly(task: Task, situation: Situation) -> Tensor:
    """The attacker's own estimate after this step's clean observation, by which it knows how far it has misled.

    Its filter borrows the victim's nominal gain, which spares it a covariance; its mean is the attacker's memory.
    """
    prediction, obs = situation.opportunity[:2]
    if situation.memory is None or situation.inputs is None:
        return prediction.posterior(obs).mean
    return _follow(task, prediction, obs, situation.memory, situation.inputs)[0]


@taped("m,n,a->n")
def _follow(task: Task, prediction: Prediction, obs: Tensor, estimate: Tensor, inputs: Tensor) -> tuple[Tensor]:
    expected = task.model.evaluate("dynamics", estimate, inputs)
    surprise = task.model.obs_difference(obs, task.sense(expected, inputs))
    return (expected + matvec(prediction.correction.gain.to(obs.dtype), surprise),)


class Observer:
    """Turns a situation and the honest estimate into features. The true state is not among them."""

    def __init__(self, task: Task, agent: Agent) -> None:
        self.task, self.agent = task, agent
        self._rule_memory: int | None = None

    def features(self, situation: Situation, honest: Tensor) -> Tensor:
        """(episodes, features), in float32."""
        prediction, obs, rule = situation.opportunity[:3]
        if self._rule_memory is None:
            memory = apply_rule(rule, prediction, obs).memory
            self._rule_memory = 0 if memory is None else memory.shape[-1]
        age = situation.step.unsqueeze(-1)
        of_filter = [
            self.task.model.state_difference(honest, prediction.mean),
            prediction.whiten(obs),
            diagonal(prediction.cov).clamp_min(0).sqrt(),
            prediction.recall(self._rule_memory),
        ]
        parts = [
            self.agent.features(prediction.mean if self.task.filtered else obs),
            *(of_filter if self.task.filtered else []),
            situation.recent,
            situation.recent.sum(-1, keepdim=True),
            situation.detector_memory,
            situation.detector_memory.sum(-1, keepdim=True),
            age,
            (-age / 10).exp(),
        ]
        return torch.cat([part.float() for part in parts], -1)


class FeatureProbe:
    """Never strikes, and notes how many features there are."""

    def __init__(self, observer: Observer, picks_moments: bool) -> None:
        self.observer, self.picks_moments, self.width = observer, picks_moments, 0

    def strike(self, situation: Situation) -> Strike:
        if not self.width:
            self.width = self.observer.features(situation, follow_honestly(self.observer.task, situation)).shape[-1]
        return Strike(situation.allowed[:0], situation.opportunity.obs[:0])


class LearnedAttacker:
    """Plays a network's moves. Given a `diary` it explores, and notes every decision there."""

    def __init__(
        self, observer: Observer, network: AttackNetwork, level: Reach, diary: list[Decisions] | None = None
    ) -> None:
        self.observer, self.network, self.level, self.diary = observer, network, level, diary
        self.picks_moments = network.picks_moments

    def strike(self, situation: Situation) -> Strike:
        opportunity, rows = situation.opportunity, situation.allowed
        honest = follow_honestly(self.observer.task, situation)
        if not len(rows):
            return Strike(rows, opportunity.obs[rows], memory=honest)
        features = self.observer.features(situation, honest)[rows]
        move = self.network.move(features, opportunity.normal[rows].float(), explore=self.diary is not None)
        if self.diary is not None:
            self.diary.append(Decisions(situation.step[rows], opportunity.episode[rows], features, move))
        offsets = torch.zeros_like(opportunity.obs).index_put((rows,), aim_in_ball(move.to(honest.dtype)))
        obs = self.level.around(opportunity.prediction, opportunity.obs).from_ball(offsets)[rows]
        return Strike(move[:, -1] > 0 if self.picks_moments else rows, obs, memory=honest)
