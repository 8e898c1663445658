"""An attacker that learns which way to push the agent's action, and gets there by one gradient step.

An action has far fewer entries than an observation, and a small change of it has a nearly linear effect on the return.
So the attacker learns that slope by regression, which takes fewer steps of the plant than a policy gradient does.
"""

from collections.abc import Callable
from contextlib import closing
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor
from torch.nn.functional import one_hot

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch._support.waits import upload
from advssm_torch.filters.rules import apply_rule
from advssm_torch.objectives.recall import recalling_part
from advssm_torch.rl.agents.networks import ContinuousAgent, DiscreteAgent, Lacking
from advssm_torch.rl.attackers.attacker_policy import FeatureProbe, Observer, follow_honestly
from advssm_torch.rl.attackers.learning.critic import FEATURE_LIMIT
from advssm_torch.rl.attackers.learning.ppo import ActorCritic, Decisions, Learner
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.loop import Step
from advssm_torch.rl.loop.rollout import total_rewards
from advssm_torch.rl.loop.scenario import Opportunity, Situation, Strike
from advssm_torch.rl.loop.stream import EpisodeStream
from advssm_torch.ssm.autodiff import value_and_gradient
from advssm_torch.ssm.linalg import unit

_DEFAULT = defaults("arena").attacks.steering_attack
_HONEST_EPISODES = 8
_EXPLORATION = 0.75  # the length of the noise on a direction of length one
_SPARE_DRAWS = 4  # show what the action would have been on average
_WIDE_SHARE = 0.4  # of the training, over which the region shrinks to the real one
_SLOPE_SCALE, _LARGEST_ADVANTAGE = 0.1, 4.0  # in standard deviations of the advantage


class _SlopeNetwork(ActorCritic):
    """Its actor gives the slope of the attacker's return by the agent's action."""

    def standardize(self, features: Tensor) -> Tensor:
        return super().standardize(features).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)


class _SlopeLearner(Learner):
    """A move is how far the action was from its average, and the advantage is regressed on it."""

    advantage_steps = 10  # one action has little effect, which a longer sum of rewards would drown

    def _is_last(self, step: Step) -> np.ndarray:
        return step.transition.terminated  # no action brings about a time limit

    def _actor_loss(self, inputs: Tensor, moves: Tensor, advantage: Tensor) -> Callable[[Tensor], Tensor]:
        moves = _SLOPE_SCALE * moves / moves.std().clamp_min(1e-12)
        wanted = advantage.clamp(-_LARGEST_ADVANTAGE, _LARGEST_ADVANTAGE)
        return lambda rows: ((self.network.actor(inputs[rows]) * moves[rows]).sum(-1) - wanted[rows]).square().mean()


class SteeringAttacker:
    """Given a `diary` it explores, in a region that is `widening` times as large, and notes every decision there."""

    def __init__(self, victim: Victim, network: ActorCritic, generator: torch.Generator) -> None:
        self.agent, self.level, self.network, self.generator = victim.agent, victim.level, network, generator
        self.observer, self.widening = Observer(victim.task, victim.agent), 1.0
        self.diary: list[Decisions] | None = None

    def strike(self, situation: Situation) -> Strike:
        rows, honest = situation.allowed, follow_honestly(self.observer.task, situation)
        if not len(rows):
            return Strike(rows, situation.opportunity.obs[rows], memory=honest)
        seen, features = situation.opportunity.select(rows), self.observer.features(situation, honest)[rows]
        direction = unit(self.network.actor(self.network.standardize(features))).to(seen.obs.dtype)
        with recalling_part(rows):
            if self.diary is None:
                return Strike(rows, self._steer(seen, direction), memory=honest)
            draws = torch.randn(1 + _SPARE_DRAWS, *direction.shape, generator=self.generator, device="cpu")
            noise = upload(draws, direction.device, direction.dtype) * _EXPLORATION / direction.shape[-1] ** 0.5
            obs = self._steer(seen, direction + noise)
            actions = self.agent.act(apply_rule(seen.rule, seen.prediction, obs).mean)
        actions = (one_hot(actions, self.agent.choices) if isinstance(self.agent, DiscreteAgent) else actions).float()
        self.diary.append(Decisions(situation.step[rows], seen.episode, features, actions[0] - actions[1:].mean(0)))
        return Strike(rows, obs[0], memory=honest)

    def _steer(self, seen: Opportunity, direction: Tensor) -> Tensor:
        """The point of the region that moves the action, or the scores of discrete ones, furthest that way."""
        region, agent = self.level.around(seen.prediction, seen.obs), self.agent

        def progress(obs: Tensor) -> Tensor:
            estimate = apply_rule(seen.rule, seen.prediction, obs).mean
            if isinstance(agent, DiscreteAgent):
                return (agent.preferences(estimate) * (direction - direction.mean(-1, keepdim=True))).sum(-1)
            return (agent.act(estimate) * direction).sum(-1)

        _, gradient = value_and_gradient(progress, region.center.expand(*direction.shape[:-1], -1), "the agent")
        point = region.from_ball(region.furthest(region.pull_back(gradient)))
        return point if self.widening == 1 else torch.lerp(region.center, point, self.widening)


class SteeringAttack(Options):
    """In each of `rounds` rounds, up to `episodes` episodes go on for `steps` steps.

    An attacker that never wins learns little, so its practice starts in a region that is `widening` times as large.
    """

    rounds: PositiveInt = _DEFAULT.rounds
    episodes: PositiveInt = _DEFAULT.episodes
    steps: Annotated[int, Field(ge=2)] = _DEFAULT.steps
    hidden: PositiveInt = _DEFAULT.hidden
    learning_rate: PositiveFloat = _DEFAULT.learning_rate
    discount: Annotated[float, Field(gt=0, le=1)] = _DEFAULT.discount
    widening: Annotated[float, Field(ge=1)] = _DEFAULT.widening

    def practice_steps(self, length: float) -> float:
        """For the estimate of a run's time, if an episode has `length` steps."""
        return self.rounds * self.episodes * self.steps + _HONEST_EPISODES * length

    def __call__(self, victim: Victim) -> SteeringAttacker:
        task, agent, generator = victim.task, victim.agent, victim.generator()
        if not agent.differentiable:
            raise Lacking("the agent has no gradients")
        assert isinstance(agent, DiscreteAgent | ContinuousAgent)
        probe = FeatureProbe(Observer(task, agent), picks_moments=False)
        steps = list(victim.trial(probe, _HONEST_EPISODES, 0))
        honest, length = total_rewards(steps).mean(), sum(len(step.episode) for step in steps) / _HONEST_EPISODES
        outputs = agent.choices if isinstance(agent, DiscreteAgent) else agent.action_dim
        network = _SlopeNetwork(probe.width, self.hidden, outputs, generator).to(task.model.device)
        idle_value = -honest / length / max(1 - self.discount, 2 / length)
        learner = _SlopeLearner(network, self.discount, generator, idle_value)
        attacker = SteeringAttacker(victim, network, generator)
        with closing(EpisodeStream(task, agent, self.episodes, length, (*victim.seed, 1))) as stream:
            for index in range(self.rounds):
                done = index / self.rounds
                attacker.diary, attacker.widening = [], self.widening ** max(0.0, 1 - done / _WIDE_SHARE)
                segment = stream.advance(victim.scenario_for(attacker), self.steps)
                if attacker.diary:
                    decisions = Decisions(*(torch.cat(parts) for parts in zip(*attacker.diary, strict=True)))
                    if not network.value_scale:  # the first round only measures the features and the rewards
                        network.measure(decisions.features)
                    pace = self.learning_rate * min(1.0, 4 * (1 - done)) * bool(network.value_scale)
                    learner.improve(segment, -segment.reward, decisions, pace)
                victim.report((index + 1) / self.rounds, mean_return=segment.mean_return, widening=attacker.widening)
        victim.warn_if_still_falling(honest)
        attacker.diary, attacker.widening = None, 1.0
        network.requires_grad_(False)
        return attacker
