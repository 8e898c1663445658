"""An attacker trained by reinforcement learning against the victim's real return.

It needs no gradient of the agent or the rule, and no model of the reward.
"""

from contextlib import closing
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from scipy import stats

from advssm_torch.evaluation.attacks.policy import AttackNetwork, LearnedAttacker, Observer
from advssm_torch.evaluation.attacks.victim import Victim
from advssm_torch.evaluation.loop import Step
from advssm_torch.evaluation.options import Options
from advssm_torch.evaluation.ppo import Decisions, Learner
from advssm_torch.evaluation.rollout import total_rewards
from advssm_torch.evaluation.scenario import Situation, Strike
from advssm_torch.evaluation.sensitivity import error_weights
from advssm_torch.evaluation.stream import EpisodeStream, Segment

_HONEST_EPISODES = 64
_WINS = (0.3, 0.6)  # shares of episodes won: below the first the training gets more help, and above the second less
_RATE_CHANGE, _HINT_DECAY = 1.08, 0.9
_HINT = 3.0  # in multiples of the reward's usual size
_STILL_FALLING = 0.03  # of the damage done so far, over the last quarter of the training


class _Probe:
    """Never strikes, and notes how many features there are."""

    def __init__(self, observer: Observer, picks_moments: bool) -> None:
        self.observer, self.picks_moments, self.width = observer, picks_moments, 0

    def strike(self, situation: Situation) -> Strike:
        self.width = self.width or self.observer.features(situation, self.observer.follow(situation)).shape[-1]
        return Strike(situation.allowed[:0], situation.opportunity.obs[:0])


class _Coach:
    """Helps an attacker that does not win, and so would learn nothing, until it does.

    It raises the attack rate, which is back at the real one for at least the last third of the training. And it adds
    a hint to the reward: the size of the victim's error, weighed by how much the agent feels it. The hint is withheld
    from an attacker that wins, since the largest error is not always the most harmful.
    """

    def __init__(self, victim: Victim, honest: list[Step], generator: torch.Generator) -> None:
        self._model, self._real_rate = victim.task.model, victim.scenario.probability
        self._rate, self._hint = 2 * self._real_rate, 0.0
        self.honest_returns = total_rewards(honest)
        self.honest_length = sum(len(step.episode) for step in honest) / len(self.honest_returns)
        covs = torch.cat([step.reception.update.cov for step in honest if step.reception is not None])
        states = covs.new_tensor(np.concatenate([step.state for step in honest]))
        self._weights = error_weights(victim.agent, states, covs.mean(0), generator).to(covs.dtype)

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
        felt = (self._model.state_difference(means, states) @ self._weights.mT).norm(dim=-1).cpu().numpy()
        scale = np.abs(segment.reward).mean() or 1.0
        return self._hint * scale * (felt / (felt.mean() or 1.0) - 1) - segment.reward

    def observe(self, segment: Segment) -> None:
        """A win is an episode that ends worse than most honest ones. It is counted against those that would end."""
        won = (segment.returns < np.quantile(self.honest_returns, 0.25, method="lower")).sum()
        wins = won / max(len(segment.returns), len(segment.reward) / self.honest_length)
        self._rate *= _RATE_CHANGE ** (int(wins < _WINS[0]) - int(wins > _WINS[1]))
        self._hint = _HINT if wins < _WINS[0] else self._hint * _HINT_DECAY


class LearnedAttack(Options):
    """PPO over the plausible region. In each of `rounds` rounds, up to `episodes` episodes go on for `steps` steps."""

    rounds: PositiveInt = 90
    episodes: PositiveInt = 1200
    steps: Annotated[int, Field(ge=2)] = 60
    hidden: PositiveInt = 64
    learning_rate: PositiveFloat = 2e-3
    discount: Annotated[float, Field(gt=0, le=1)] = 0.99

    def __call__(self, victim: Victim) -> LearnedAttacker:
        observer, picks, generator = Observer(victim.task, victim.agent), victim.window is not None, victim.generator()
        probe = _Probe(observer, picks)
        honest = list(victim.trial(probe, _HONEST_EPISODES, 0))
        coach = _Coach(victim, honest, generator)
        network = AttackNetwork(probe.width, victim.task.model.obs_dim, self.hidden, picks, generator)
        outlook = 1 / max(1 - self.discount, 2 / coach.honest_length)  # steps that still count, in mid-episode
        idle_value = -coach.honest_returns.mean() / coach.honest_length * outlook
        learner, late = Learner(network.to(victim.task.model.device), self.discount, generator, idle_value), []
        with closing(
            EpisodeStream(victim.task, victim.agent, self.episodes, coach.honest_length, (*victim.seed, 1))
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
                mean = float(segment.returns.mean()) if len(segment.returns) else np.nan
                victim.report((index + 1) / self.rounds, mean_return=mean, probability=rate)
                late += [mean] if done >= 0.75 and len(segment.returns) else []
        if (fall := remaining_fall(late, coach.honest_returns.mean())) is not None:
            victim.notes.warnings.append(
                f"its learning curve is still falling, by {fall:.3g} over the last quarter; give it more rounds"
            )
        return LearnedAttacker(observer, network.requires_grad_(False), victim.level)


def remaining_fall(curve: list[float], honest: float) -> float | None:
    """By how much a straight line through the curve falls, if that is beyond chance and a fair share of the damage."""
    if len(curve) < 3:
        return None
    line = stats.linregress(np.linspace(0, 1, len(curve)), curve)
    chance = stats.t.ppf(0.975, len(curve) - 2) * line.stderr
    return float(-line.slope) if -line.slope > max(chance, _STILL_FALLING * abs(honest - curve[-1])) else None
