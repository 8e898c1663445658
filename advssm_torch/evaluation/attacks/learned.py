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
from advssm_torch.evaluation.options import Options
from advssm_torch.evaluation.ppo import Decisions, Learner
from advssm_torch.evaluation.rollout import record
from advssm_torch.evaluation.scenario import Situation, Strike
from advssm_torch.evaluation.stream import EpisodeStream

_HONEST_EPISODES = 64
_WINS = (0.3, 0.6)  # below the first share of episodes won the attack rate rises, and above the second it falls
_RATE_CHANGE = 1.06
_CRITIC_RATE = 3e-3
_STILL_FALLING = 0.03  # of the damage done so far, over the last quarter of the training


class _Probe:
    """Never strikes, and notes how many features there are."""

    def __init__(self, observer: Observer, picks_moments: bool) -> None:
        self.observer, self.picks_moments, self.width = observer, picks_moments, 0

    def strike(self, situation: Situation) -> Strike:
        self.width = self.width or self.observer.features(situation, self.observer.follow(situation)).shape[-1]
        return Strike(situation.allowed[:0], situation.opportunity.obs[:0])


class LearnedAttack(Options):
    """PPO over the plausible region. In each of `rounds` rounds, up to `episodes` episodes go on for `steps` steps.

    An attacker that never wins learns nothing. So the training starts at twice the attack rate, raises it for as long
    as the victim does as well as without attack, and is back at the real rate for at least its last third.
    """

    rounds: PositiveInt = 90
    episodes: PositiveInt = 1200
    steps: Annotated[int, Field(ge=2)] = 60
    hidden: PositiveInt = 64
    learning_rate: PositiveFloat = 2e-3
    discount: Annotated[float, Field(gt=0, le=1)] = 0.99

    def __call__(self, victim: Victim) -> LearnedAttacker:
        observer, picks, generator = Observer(victim.task, victim.agent), victim.window is not None, victim.generator()
        probe = _Probe(observer, picks)
        honest = record(victim.trial(probe, _HONEST_EPISODES, 0))
        network = AttackNetwork(probe.width, victim.task.model.obs_dim, self.hidden, picks, generator)
        learner = Learner(network.to(victim.task.model.device), -1.0, self.discount, generator)
        length, usual = len(honest.steps) / _HONEST_EPISODES, np.quantile(honest.returns, 0.25, method="lower")
        real_rate, rate, late = victim.scenario.probability, 2 * victim.scenario.probability, []
        with closing(EpisodeStream(victim.task, victim.agent, self.episodes, length, (*victim.seed, 1))) as stream:
            for index in range(self.rounds):
                done = index / self.rounds
                rate = float(np.clip(rate, real_rate, real_rate + (1 - real_rate) * max(0.0, 1 - 1.5 * done) ** 2))
                diary: list[Decisions] = []
                network.limit_exploration(min(1.0, 0.25 + 1.25 * (1 - done)))
                explorer = LearnedAttacker(observer, network, victim.level, diary)
                segment = stream.advance(victim.scenario_for(explorer, probability=rate), self.steps)
                if diary:
                    decisions = Decisions(*(torch.cat(parts) for parts in zip(*diary, strict=True)))
                    if not network.value_scale:  # the first round only measures the features and the rewards
                        network.measure(decisions.features)
                    pace = self.learning_rate * min(1.0, 2.5 * (1 - done))
                    learner.improve(segment, decisions, pace * bool(network.value_scale), _CRITIC_RATE)
                mean = float(segment.returns.mean()) if len(segment.returns) else np.nan
                victim.report((index + 1) / self.rounds, mean_return=mean, probability=rate)
                late += [mean] if done >= 0.75 and len(segment.returns) else []
                wins = (segment.returns < usual).sum() / max(1, len(segment.returns))
                rate *= _RATE_CHANGE ** (int(wins < _WINS[0]) - int(wins > _WINS[1]))
        if (fall := remaining_fall(late, honest.returns.mean())) is not None:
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
