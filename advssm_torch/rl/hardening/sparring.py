"""One round of training, in which the attacker, the rule and perhaps the agent all learn from the same episodes."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._support.waits import upload
from advssm_torch.defenses.learned import LearnedRule
from advssm_torch.rl.attackers.attacker_policy import follow_honestly
from advssm_torch.rl.attackers.learning.baseline import Baseline
from advssm_torch.rl.attackers.learning.loop_value import LoopValue, Snapshots
from advssm_torch.rl.attackers.value_attack import ValueAttacker
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.hardening.student import Pupil, Student
from advssm_torch.rl.hardening.unroll import RuleLearner, Unrolled
from advssm_torch.rl.loop.scenario import Situation, Strike
from advssm_torch.rl.loop.stream import EpisodeStream
from advssm_torch.ssm.linalg import root, unit

STEPS = 32  # of each episode, for one update
_VALUE, _ERROR, _PUSH, _CALM = range(4)
_AIMS = 509  # a prime, so that they do not fall into step with the styles
_PULL, _PULL_STEPS = 3.0, 100  # in honest errors, and how long it keeps its direction
_VALUE_RATE = 3e-3


class Regimen(NamedTuple):
    """How a round treats those who learn."""

    styles: tuple[int, ...]  # dealt out to the episodes in turn
    shortest_push: float  # as a share of the region's radius
    hint: float  # as in `LoopValue.harm`
    rate: float  # of the strikes, the judge's too, in multiples of the real one


RULE_ALONE = Regimen((*[_VALUE] * 3, *[_ERROR] * 3, _PUSH, _CALM), shortest_push=0.5, hint=0.12, rate=1.0)
# An agent learns only from its failures. It needs more strikes, and many of the gentle pushes that no rule can tell
# from the truth. It makes up for its own faults, so its rule can stay closer to an estimator.
WITH_AGENT = Regimen((*[_VALUE] * 2, *[_ERROR] * 2, *[_PUSH] * 3, _CALM), shortest_push=0.3, hint=0.4, rate=1.5)


class Pace(NamedTuple):
    """The learning rates of one update. At 0, only the attacker and the critics learn."""

    rule_rate: float
    agent_rate: float


class Partner(ValueAttacker):
    """Has four styles, since a rule would learn the blind spots of any one.

    It searches for the lowest value, or for the largest error, often along a direction of its own. Or it pushes
    steadily, or leaves the episode alone.
    """

    def __init__(self, victim: Victim, baseline: Baseline, regimen: Regimen, generator: torch.Generator) -> None:
        model = victim.task.model
        value = LoopValue(model, baseline, len(set(regimen.styles)), generator)
        super().__init__(victim, value, regimen.hint, generator)
        sizes = model.obs_dim, model.state_dim
        pushes, pulls = (
            torch.randn(_AIMS, sum(sizes), generator=generator, device="cpu").to(model.device).split(sizes, 1)
        )
        chance = torch.rand(_AIMS, 1, generator=generator, device="cpu").to(model.device)
        self._pushes = (unit(pushes) * (regimen.shortest_push + chance).clamp_max(1)).to(model.dtype)
        self._pulls = (
            _PULL * (chance < 0.7) * unit(pulls.float() @ (baseline.weights @ root(baseline.cov).factor.float()).mT)
        )
        self._dealt, self.styles = np.array(regimen.styles), upload(regimen.styles, model.device)

    def _style(self, episode: Tensor) -> Tensor:
        return self.styles[episode % len(self.styles)]

    def _harm(self, snapshots: Snapshots, episode: Tensor) -> Tensor:
        pull = self._pulls[(episode + snapshots.step // _PULL_STEPS) % _AIMS]
        misled = (self.value.felt_error(snapshots) + pull).square().sum(-1)
        return torch.where(self._style(episode) == _VALUE, super()._harm(snapshots, episode), misled)

    def strike(self, situation: Situation) -> Strike:
        opportunity, honest = situation.opportunity, follow_honestly(self.task, situation)
        style = self._dealt[situation.allowed_episodes % len(self._dealt)]
        allowed, searched = situation.allowed, upload(np.flatnonzero(style <= _ERROR), honest.device)
        pushes = self.level.around(opportunity.prediction).from_ball(self._pushes[opportunity.episode % _AIMS])
        obs = pushes[allowed].index_put((searched,), self.search(situation, honest, allowed[searched]))
        return Strike(self._style(opportunity.episode[allowed]) != _CALM, obs, memory=honest)


def spar(
    victim: Victim,
    baseline: Baseline,
    student: Student | None,
    regimen: Regimen,
    episodes: int,
    paces: Sequence[Pace],
    advance: Callable[[float], None],
) -> None:
    """Train the victim's rule, and the `student` in place of its agent, with `episodes` running at once."""
    rule, model, generator = victim.scenario.rule, victim.task.model, victim.generator()
    assert isinstance(rule, LearnedRule)
    pupil = None if student is None else Pupil(student, generator)
    partner = Partner(victim, baseline, regimen, generator)
    learner, agent = RuleLearner(rule, partner.value, _CALM, generator), victim.agent if pupil is None else pupil.agent
    with closing(EpisodeStream(victim.task, agent, episodes, baseline.length, (*victim.seed, 1))) as stream:
        for index, pace in enumerate(paces):
            segment = stream.advance(victim.scenario_for(partner), STEPS)
            snapshots = Snapshots.of(segment, partner.styles)
            partner.value.improve(segment, snapshots, _VALUE_RATE)
            if pace.rule_rate:
                learner.improve(Unrolled.of(segment, model, rule.facts.memory), snapshots, regimen.hint, pace.rule_rate)
            if pupil is not None:
                pupil.improve(segment, pace.agent_rate)
            advance((index + 1) / len(paces))
