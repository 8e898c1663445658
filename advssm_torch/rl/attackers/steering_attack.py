"""An attacker that learns which way to push the agent's action, and gets there by one gradient step.

An action has far fewer entries than an observation, and within a small region the agent is nearly linear.
"""

import math
from contextlib import closing
from functools import partial
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor
from torch.nn.functional import one_hot

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch._support.threads import alongside
from advssm_torch.filters.rules import apply_rule
from advssm_torch.objectives.recall import recalling_part
from advssm_torch.rl.agents.networks import ContinuousAgent, DiscreteAgent, Lacking
from advssm_torch.rl.attackers.attacker_policy import FeatureProbe, Observer, follow_honestly
from advssm_torch.rl.attackers.learning.slopes import Compass, Move, SlopeLearner
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.rollout import total_rewards
from advssm_torch.rl.loop.scenario import Opportunity, Situation, Strike
from advssm_torch.rl.loop.stream import EpisodeStream, Segment
from advssm_torch.ssm.autodiff import value_and_gradient

_DEFAULT = defaults("arena").attacks.steering_attack
_HONEST_EPISODES = 8
_ROUND_SECONDS = 0.8
_WINS = 1.2  # that the practice aims at, in as many steps as an honest episode has
_WINS_RATE = 0.3  # of their running mean
_PACE = 6.0  # how far the widening's logarithm could move over a whole training
_NARROWING = (0.3, 0.7)  # the shares of the training between which the widest region shrinks to the real one
_SNAPSHOT_ROUNDS = 25  # between the attackers that are kept, over the training's second half
_HEAT, _FINALISTS, _FINAL = 12, 3, 36  # episodes for each of those, how many go on, and their further episodes


class SteeringAttacker:
    """In practice it has a region that is `widening` times as large, and notes every step in a `diary`."""

    def __init__(
        self, victim: Victim, compass: Compass, widening: float = 1.0, diary: list[Move] | None = None
    ) -> None:
        self.agent, self.level, self.observer = victim.agent, victim.level, Observer(victim.task, victim.agent)
        self.compass, self.widening, self.diary = compass, widening, diary

    def strike(self, situation: Situation) -> Strike:
        rows, honest = situation.allowed, follow_honestly(self.observer.task, situation)
        features, obs = self.observer.features(situation, honest), situation.opportunity.obs[:0]
        aim = self.compass(features)
        push = torch.zeros_like(aim)
        if len(rows):
            seen = situation.opportunity.select(rows)
            with recalling_part(rows):
                obs = self._steer(seen, aim[rows].to(obs.dtype))
                if self.diary is not None:
                    push[rows] = self._push(seen, obs)
        if self.diary is not None:
            self.diary.append(Move(features, torch.zeros_like(aim).index_put((rows,), self.widening * aim[rows]), push))
        return Strike(rows, obs, memory=honest)

    def _steer(self, seen: Opportunity, direction: Tensor) -> Tensor:
        """The point of the region that moves the action, or the scores of discrete ones, furthest that way."""
        region, agent = self.level.around(seen.prediction, seen.obs), self.agent

        def progress(obs: Tensor) -> Tensor:
            estimate = apply_rule(seen.rule, seen.prediction, obs).mean
            if isinstance(agent, DiscreteAgent):
                return (agent.preferences(estimate) * (direction - direction.mean(-1, keepdim=True))).sum(-1)
            return (agent.act(estimate) * direction).sum(-1)

        _, gradient = value_and_gradient(progress, region.center.expand(len(direction), -1), "the agent")
        point = region.from_ball(region.furthest(region.pull_back(gradient)))
        return point if self.widening == 1 else torch.lerp(region.center, point, self.widening)

    def _push(self, seen: Opportunity, obs: Tensor) -> Tensor:
        """How the action differs from that on the clean reading."""
        actions = self.agent.act(apply_rule(seen.rule, seen.prediction, torch.stack([obs, seen.obs])).mean)
        actions = one_hot(actions, self.agent.choices) if isinstance(self.agent, DiscreteAgent) else actions
        return (actions[0] - actions[1]).float()


class _Curriculum:
    """Keeps the region of the practice just wide enough for the attacker to win, since only wins show it how.

    A win is an episode that terminates below the `honest` return. Slowing the victim down is none: an attacker that
    settles for that never finds the fall, which costs far more.
    """

    def __init__(self, widest: float, rounds: int, honest: float, length: float) -> None:
        self._widest, self._rounds, self._honest, self._length = widest, rounds, honest, length
        self.widening, self._wins = widest, _WINS

    def observe(self, segment: Segment, done: float) -> None:
        terminated = segment.joined(lambda step: step.transition.terminated[~step.transition.alive])
        wins = np.count_nonzero(terminated & (segment.returns < self._honest)) * self._length / len(segment.reward)
        self._wins += _WINS_RATE * (wins - self._wins)
        change = math.exp(_PACE / self._rounds * max(-1.0, 1 - self._wins / _WINS))
        self.widening = float(np.clip(self.widening * change, 1, self._widest ** np.interp(done, _NARROWING, (1, 0))))


class SteeringAttack(Options):
    """In each of `rounds` rounds, up to `episodes` episodes go on for `steps` steps.

    Its practice starts in a region that is `widening` times as large as the real one.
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
        kept = len(self._kept_rounds)
        contest = kept * _HEAT * (kept > _FINALISTS) + min(kept, _FINALISTS) * _FINAL * (kept > 1)
        return self.rounds * self.episodes * self.steps + (_HONEST_EPISODES + contest) * length

    @property
    def learning_seconds(self) -> float:
        """Roughly what its networks add to the time of those steps."""
        return self.rounds * _ROUND_SECONDS

    @property
    def _kept_rounds(self) -> range:
        return range(self.rounds, self.rounds // 2, -_SNAPSHOT_ROUNDS)

    def __call__(self, victim: Victim) -> SteeringAttacker:
        task, agent = victim.task, victim.agent
        if not agent.differentiable:
            raise Lacking("the agent has no gradients")
        assert isinstance(agent, DiscreteAgent | ContinuousAgent)
        probe = FeatureProbe(Observer(task, agent), picks_moments=False)
        steps = list(victim.trial(probe, _HONEST_EPISODES, 0))
        honest, length = total_rewards(steps).mean(), sum(len(step.episode) for step in steps) / _HONEST_EPISODES
        sizes = probe.width, self.hidden, agent.choices if isinstance(agent, DiscreteAgent) else agent.action_dim
        learner = SlopeLearner(sizes, self.discount, victim.scenario.probability, victim.generator(), task.model.device)
        curriculum, kept = _Curriculum(self.widening, self.rounds, honest, length), []
        with closing(EpisodeStream(task, agent, self.episodes, length, (*victim.seed, 1))) as stream:
            for index in range(self.rounds):
                done, diary = (index + 1) / self.rounds, list[Move]()
                attacker = SteeringAttacker(victim, learner.explore, curriculum.widening, diary)
                rate = self.learning_rate * min(1.0, 2.1 - 2 * done)
                with alongside(partial(learner.surrogate.improve, rate)):
                    segment = stream.advance(victim.scenario_for(attacker), self.steps)
                moves = Move(*(torch.cat(parts) for parts in zip(*diary, strict=True)))
                learner.improve(segment, moves, curriculum.widening, rate)
                curriculum.observe(segment, done)
                victim.report(done, mean_return=segment.mean_return, widening=attacker.widening)
                if index + 1 in self._kept_rounds:
                    kept.append(SteeringAttacker(victim, learner.snapshot()))
        victim.warn_if_still_falling(honest)
        return _strongest(victim, kept)


def _strongest(victim: Victim, attackers: list[SteeringAttacker]) -> SteeringAttacker:
    """On practice episodes in the real region. Where wins are rare, a training finds and loses its way to them."""
    totals = dict.fromkeys(attackers, 0.0)
    for key, (episodes, survivors) in enumerate(((_HEAT, _FINALISTS), (_FINAL, 1)), 2):
        if len(totals) > survivors:
            totals = {each: total + victim.returns(each, episodes, key).sum() for each, total in totals.items()}
            totals = dict(sorted(totals.items(), key=lambda item: item[1])[:survivors])
    return next(iter(totals))
