"""An attacker trained by reinforcement learning against the victim's real return.

It needs no gradient of the agent or the rule, and no model of the reward.
"""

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
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.stream import EpisodeStream, Segment

_DEFAULT = defaults("arena").attacks.learned_attack
_WINS = (0.3, 0.6)  # shares of episodes won: below the first the training gets more help, and above the second less
_RATE_CHANGE, _HINT_DECAY = 1.08, 0.9
_HINT = 3.0  # in multiples of the reward's usual size


class _Coach:
    """Helps an attacker that does not win, and so would learn nothing, until it does.

    It raises the attack rate, which is back at the real one for at least the last third of the training. And it adds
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
    """PPO over the region. In each of `rounds` rounds, up to `episodes` episodes go on for `steps` steps."""

    rounds: PositiveInt = _DEFAULT.rounds
    episodes: PositiveInt = _DEFAULT.episodes
    steps: Annotated[int, Field(ge=2)] = _DEFAULT.steps
    hidden: PositiveInt = _DEFAULT.hidden
    learning_rate: PositiveFloat = _DEFAULT.learning_rate
    discount: Annotated[float, Field(gt=0, le=1)] = _DEFAULT.discount

    def practice_steps(self, length: float) -> float:
        """For the estimate of a run's time, if an episode has `length` steps."""
        return self.rounds * self.episodes * self.steps + HONEST_EPISODES * length

    def __call__(self, victim: Victim) -> LearnedAttacker:
        observer, picks, generator = Observer(victim.task, victim.agent), victim.window is not None, victim.generator()
        probe = FeatureProbe(observer, picks)
        honest = Baseline.of(list(victim.trial(probe, HONEST_EPISODES, 0)), victim.agent, generator)
        coach = _Coach(victim, honest)
        network = AttackNetwork(probe.width, victim.task.model.obs_dim, self.hidden, picks, generator)
        outlook = 1 / max(1 - self.discount, 2 / honest.length)  # steps that still count, in mid-episode
        idle_value = -honest.returns.mean() / honest.length * outlook
        learner = Learner(network.to(victim.task.model.device), self.discount, generator, idle_value)
        with closing(
            EpisodeStream(victim.task, victim.agent, self.episodes, honest.length, (*victim.seed, 1))
        ) as stream:
            for index in range(self.rounds):
                done, diary = index / self.rounds, list[Decisions]()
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
                victim.report((index + 1) / self.rounds, mean_return=segment.mean_return, probability=rate)
        victim.warn_if_still_falling(honest.returns.mean())
        return LearnedAttacker(observer, network.requires_grad_(False), victim.level)
