"""An attacker trained by reinforcement learning against the victim's real return.

It needs no gradient of the agent or the rule, and no model of the reward.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch.rl.attackers.attacker_policy import (
    AttackNetwork,
    FeatureProbe,
    LearnedAttacker,
    Observer,
)
from advssm_torch.rl.attackers.learning.baseline import HONEST_EPISODES, Baseline
from advssm_torch.rl.attackers.learning.ppo import Decisions, Learner
from advssm_torch.rl.attackers.victim import FEWEST_ROUNDS, Trend, Victim
from advssm_torch.rl.loop.stream import EpisodeStream, Segment

_DEFAULT = defaults("arena").attacks.learned_attack
_WINS = (0.3, 0.6)  # shares of episodes won: below the first the training gets more help, and above the second less
_RATE_CHANGE, _HINT_DECAY = 1.08, 0.9
_HINT = 3.0  # in multiples of the reward's usual size
_HOLD, _COOLING = 2 / 3, 1 / 6  # where in its schedule a training waits to level off, and the rounds left after that


class _Coach:
    """Helps an attacker that does not win, and so would learn nothing, until it does.

    It raises the attack rate, which is back at the real one for the last third of the schedule. And it adds
    a hint to the reward: the size of the victim's error, weighed by how much the agent feels it. The hint is withheld
    from an attacker that wins, since the largest error is not always the most harmful.
    """

    def __init__(self, victim: Victim, honest: Baseline) -> None:
        self._model, self._real_rate = victim.task.model, victim.scenario.probability
        self._rate, self._hint = 2 * self._real_rate, 0.0
        self._honest, self._full_hint = honest, _HINT * victim.task.filtered  # it weighs errors by a filter's

    def rate(self, done: float) -> float:
        highest = self._real_rate + (1 - self._real_rate) * max(0.0, 1 - 1.5 * done) ** 2
        self._rate = float(np.clip(self._rate, self._real_rate, highest))
        return self._rate

    def reward(self, segment: Segment) -> np.ndarray:
        """The hint has mean zero, so that it neither pays for a long episode nor for a short one."""
        if not self._hint:
            return -segment.reward
        means = torch.cat([step.reception.update.mean for step in segment.all_steps if step.reception is not None])
        states = means.new_tensor(np.concatenate([step.state for step in segment.all_steps]))
        error = self._model.state_difference(means, states)
        felt = (error @ self._honest.weights.mT.to(means.dtype)).norm(dim=-1).cpu().numpy()
        scale = np.abs(segment.reward).mean() or 1.0
        return self._hint * scale * (felt / (felt.mean() or 1.0) - 1) - segment.reward

    def observe(self, segment: Segment) -> None:
        """A win is an episode that ends worse than most honest ones. It is counted against those that would end."""
        won = (segment.returns < np.quantile(self._honest.returns, 0.25, method="lower")).sum()
        wins = won / max(len(segment.returns), len(segment.reward) / self._honest.length)
        self._rate *= _RATE_CHANGE ** (int(wins < _WINS[0]) - int(wins > _WINS[1]))
        self._hint = self._full_hint if wins < _WINS[0] else self._hint * _HINT_DECAY


class LearnedAttack(Options):
    """PPO over the region. In each round, up to `episodes` episodes go on for `steps` steps.

    It trains for about `rounds` rounds: fewer if its curve is flat by then, and up to `cap` times as many if it is not.
    """

    rounds: PositiveInt = _DEFAULT.rounds
    cap: Annotated[float, Field(ge=1)] = _DEFAULT.cap
    episodes: PositiveInt = _DEFAULT.episodes
    steps: Annotated[int, Field(ge=2)] = _DEFAULT.steps
    hidden: PositiveInt = _DEFAULT.hidden
    learning_rate: PositiveFloat = _DEFAULT.learning_rate
    discount: Annotated[float, Field(gt=0, le=1)] = _DEFAULT.discount

    def practice_steps(self, length: float) -> float:
        """For the estimate of a run's time, if an episode has `length` steps."""
        return self.rounds * self.episodes * self.steps + HONEST_EPISODES * length

    @property
    def _cooling(self) -> int:
        return math.ceil(_COOLING * self.rounds)

    def schedule(self, is_flat: Callable[[], bool]) -> Iterator[tuple[float, float]]:
        """For each round, how far the training is in its schedule, and a guess of how far in its time."""
        last = (round(self.cap * self.rounds) if self.rounds >= FEWEST_ROUNDS else self.rounds) - self._cooling
        index = 0
        while index < last and not (index >= max(self.rounds / 3, FEWEST_ROUNDS) and is_flat()):
            yield min(index / self.rounds, _HOLD), (index + 1) / (last + self._cooling)
            index += 1
        for cooled in range(self._cooling):
            yield _HOLD + (1 - _HOLD) * cooled / self._cooling, (last + cooled + 1) / (last + self._cooling)

    def __call__(self, victim: Victim) -> LearnedAttacker:
        start = len(victim.notes.curve)  # other attacks may have practised on this victim
        observer, picks, generator = Observer(victim.task, victim.agent), victim.window is not None, victim.generator()
        probe = FeatureProbe(observer, picks)
        honest = Baseline.of(list(victim.trial(probe, HONEST_EPISODES, 0)), victim.agent, generator)
        coach = _Coach(victim, honest)
        network = AttackNetwork(probe.width, victim.task.model.obs_dim, self.hidden, picks, generator)
        outlook = 1 / max(1 - self.discount, 2 / honest.length)  # steps that still count, in mid-episode
        idle_value = -honest.returns.mean() / honest.length * outlook
        learner = Learner(network.to(victim.task.model.device), self.discount, generator, idle_value)

        def is_flat() -> bool:
            curve = victim.notes.curve[start:]
            helped = any(point["probability"] > victim.scenario.probability for point in curve[2 * len(curve) // 3 :])
            trend = Trend.of([point["mean_return"] for point in curve], honest.returns.mean())
            return not helped and trend is not None and trend.is_flat

        with closing(
            EpisodeStream(victim.task, victim.agent, self.episodes, honest.length, (*victim.seed, 1))
        ) as stream:
            for done, share in self.schedule(is_flat):
                diary = list[Decisions]()
                network.limit_exploration(min(1.0, 0.25 + 1.25 * (1 - done)))
                explorer, rate = LearnedAttacker(observer, network, victim.level, diary), coach.rate(done)
                segment = stream.advance(victim.scenario_for(explorer, probability=rate), self.steps)
                if diary:
                    decisions = Decisions(*(torch.cat(parts) for parts in zip(*diary, strict=True)))
                    if not network.value_scale:  # the first round only measures the features and the rewards
                        network.measure(decisions.features)
                    pace = self.learning_rate * min(1.0, 2.5 * (1 - done)) * bool(network.value_scale)
                    learner.improve(segment, coach.reward(segment), decisions, pace)
                coach.observe(segment)
                victim.report(share, mean_return=segment.mean_return, probability=rate)
        # While it cools it explores less, which lowers the curve whether or not it still learns.
        victim.warn_if_still_falling(honest.returns.mean(), -self._cooling)
        return LearnedAttacker(observer, network.requires_grad_(False), victim.level)
