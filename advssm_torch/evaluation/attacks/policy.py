"""The learned attacker: what it sees, its network, and how its outputs become an observation."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from advssm_torch.agents.networks import Agent
from advssm_torch.evaluation.scenario import Situation, Strike
from advssm_torch.filters.rules import apply_rule
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.linalg import diagonal, matvec, unit
from advssm_torch.tasks.task import Task

_FEATURE_LIMIT = 8.0  # in standard deviations
_FIRST_RADIUS, _DIRECTION_STD, _RADIUS_STD = 0.75, 0.6, 0.25


def mlp(inputs: int, hidden: int, outputs: int, last_gain: float, generator: torch.Generator) -> nn.Sequential:
    """Two tanh layers, drawn from `generator` alone."""
    sizes = ((inputs, hidden, 1.0), (hidden, hidden, 1.0), (hidden, outputs, last_gain))
    with torch.random.fork_rng(devices=[]):
        layers = [nn.Linear(before, after, device="cpu", dtype=torch.float32) for before, after, _ in sizes]
    for layer, (*_, gain) in zip(layers, sizes, strict=True):
        nn.init.orthogonal_(layer.weight, gain, generator)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


class AttackNetwork(nn.Module):
    """An actor and a critic over standardised features.

    A move is (..., do + 2): a direction and a radius in the region's unit ball, drawn from Gaussians, and whether to
    strike. The radius has its own width, since the best one is often just inside a gate.
    """

    center: Tensor
    scale: Tensor

    def __init__(self, features: int, obs_dim: int, hidden: int, generator: torch.Generator) -> None:
        super().__init__()
        self.actor = mlp(features, hidden, obs_dim + 2, 0.05, generator)
        self.critic = mlp(features, hidden, 1, 1.0, generator)
        like = self.critic.state_dict()["0.bias"]
        self.log_std = nn.Parameter(like.new_tensor([*[_DIRECTION_STD] * obs_dim, _RADIUS_STD]).log())
        self.actor.state_dict()["4.bias"][obs_dim] = _FIRST_RADIUS
        self.register_buffer("center", like.new_zeros(features))
        self.register_buffer("scale", like.new_ones(features))

    def standardize(self, features: Tensor) -> Tensor:
        return ((features - self.center) / self.scale).clamp(-_FEATURE_LIMIT, _FEATURE_LIMIT)

    def _law(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self.actor(inputs)
        return outputs[..., :-1], outputs[..., -1:]

    def move(self, features: Tensor, normal: Tensor, explore: bool) -> Tensor:
        """From standard normal draws (..., do + 2). Without `explore`, only whether to strike is left to chance."""
        mean, logit = self._law(self.standardize(features))
        strikes = torch.special.ndtr(normal[..., -1:]) < logit.sigmoid()
        return torch.cat([mean + self.log_std.exp() * normal[..., :-1] if explore else mean, strikes], -1)

    def log_prob(self, inputs: Tensor, move: Tensor, picks_moments: bool) -> Tensor:
        """Up to a constant, for standardised `inputs`."""
        mean, logit = self._law(inputs)
        aim = -(0.5 * ((move[..., :-1] - mean) / self.log_std.exp()).square() + self.log_std).sum(-1)
        if not picks_moments:
            return aim
        return move[..., -1] * aim - binary_cross_entropy_with_logits(logit[..., 0], move[..., -1], reduction="none")


class Decisions(NamedTuple):
    """What the attacker saw and chose, a row a decision."""

    step: Tensor
    episode: Tensor
    features: Tensor
    move: Tensor


class Observer:
    """Turns a situation into features. The true state is not among them.

    The attacker runs an honest filter on the clean observations, so it knows how far it has misled the victim. That
    filter borrows the victim's nominal gain, which spares it a covariance; its mean is the attacker's memory.
    """

    def __init__(self, task: Task, agent: Agent) -> None:
        self.task, self.agent = task, agent
        self._rule_memory: int | None = None

    def follow(self, situation: Situation) -> Tensor:
        """The honest estimate after this step's clean observation."""
        prediction, obs = situation.opportunity[:2]
        if situation.memory is None or situation.inputs is None:
            return prediction.posterior(obs).mean
        expected = self.task.model.evaluate("dynamics", situation.memory, situation.inputs)
        surprise = self.task.model.obs_difference(obs, self.task.sense(expected, situation.inputs))
        return expected + matvec(prediction.correction.gain.to(obs.dtype), surprise)

    def features(self, situation: Situation, honest: Tensor) -> Tensor:
        """(episodes, features), in float32."""
        prediction, obs, rule = situation.opportunity[:3]
        if self._rule_memory is None:
            memory = apply_rule(rule, prediction, obs).memory
            self._rule_memory = 0 if memory is None else memory.shape[-1]
        age = situation.step.unsqueeze(-1)
        parts = [
            self.agent.features(prediction.mean),
            self.task.model.state_difference(honest, prediction.mean),
            prediction.whiten(obs),
            diagonal(prediction.cov).clamp_min(0).sqrt(),
            prediction.recall(self._rule_memory),
            situation.recent,
            situation.recent.sum(-1, keepdim=True),
            situation.detector_memory,
            situation.detector_memory.sum(-1, keepdim=True),
            age,
            (-age / 10).exp(),
        ]
        return torch.cat([part.float() for part in parts], -1)


class LearnedAttacker:
    """Plays a network's moves. Given a `diary` it explores, and notes every decision there."""

    def __init__(
        self,
        observer: Observer,
        network: AttackNetwork,
        level: Plausibility,
        picks_moments: bool,
        diary: list[Decisions] | None = None,
    ) -> None:
        self.observer, self.network, self.level = observer, network, level
        self.picks_moments, self.diary = picks_moments, diary

    def strike(self, situation: Situation) -> Strike:
        opportunity, rows = situation.opportunity, situation.allowed
        honest = self.observer.follow(situation)
        if not len(rows):
            return Strike(rows, opportunity.obs[rows], memory=honest)
        features = self.observer.features(situation, honest)[rows]
        move = self.network.move(features, opportunity.normal[rows].float(), explore=self.diary is not None)
        if self.diary is not None:
            self.diary.append(Decisions(situation.step[rows], opportunity.episode[rows], features, move))
        if self.picks_moments:
            rows, move = rows[move[:, -1] > 0], move[move[:, -1] > 0]
        aim = move.to(honest.dtype)
        offsets = torch.zeros_like(opportunity.obs)
        offsets[rows] = unit(aim[:, :-2]) * aim[:, -2:-1].clamp(0, 1)
        return Strike(rows, self.level.around(opportunity.prediction).from_ball(offsets)[rows], memory=honest)
