"""One round of training, in which the attacker, the rule and perhaps the agent all learn from the same episodes."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch.defenses.learned import LearnedRule
from advssm_torch.evaluation.attacks.policy import follow_honestly
from advssm_torch.evaluation.attacks.value import ValueAttacker
from advssm_torch.evaluation.attacks.victim import Victim
from advssm_torch.evaluation.baseline import Baseline
from advssm_torch.evaluation.loop_value import LoopValue, Moments
from advssm_torch.evaluation.scenario import Situation, Strike
from advssm_torch.evaluation.stream import EpisodeStream
from advssm_torch.hardening.rule import Replay, RuleLearner
from advssm_torch.hardening.student import Pupil, Student
from advssm_torch.ssm.linalg import unit

STEPS = 32  # of each episode, for one update
_SEARCH, _PUSH, _CALM = range(3)
_STYLES = (*[_SEARCH] * 6, _PUSH, _CALM)  # dealt out to the episodes in turn
_PUSHES = 509  # a prime, so that they do not fall into step with the styles
_VALUE_RATE = 3e-3


class Pace(NamedTuple):
    """Of one update. At learning rates of 0, only the attacker and the critics learn."""

    rule_rate: float
    agent_rate: float
    hint: float  # as in `LoopValue.harm`


class Partner(ValueAttacker):
    """Searches in most episodes, pushes steadily in some, and leaves the rest alone."""

    def __init__(self, victim: Victim, baseline: Baseline, generator: torch.Generator) -> None:
        model = victim.task.model
        super().__init__(victim, LoopValue(model, baseline, len(set(_STYLES)), generator), 0.0, generator)
        normal = torch.randn(_PUSHES, model.obs_dim, generator=generator, device="cpu")
        lengths = (0.3 + torch.rand(_PUSHES, 1, generator=generator, device="cpu")).clamp_max(1)
        self._pushes = (unit(normal) * lengths).to(model.device, model.dtype)
        self.styles = torch.tensor(_STYLES, device=model.device)

    def strike(self, situation: Situation) -> Strike:
        opportunity, allowed, honest = situation.opportunity, situation.allowed, follow_honestly(self.task, situation)
        style = self.styles[opportunity.episode[allowed] % len(self.styles)]
        searched, pushed = allowed[style == _SEARCH], allowed[style == _PUSH]
        pushes: Tensor = self.level.around(opportunity.prediction).from_ball(
            self._pushes[opportunity.episode % _PUSHES]
        )
        obs = torch.cat([self.search(situation, honest, searched), pushes[pushed]])
        return Strike(torch.cat([searched, pushed]), obs, memory=honest)


def spar(
    victim: Victim,
    baseline: Baseline,
    student: Student | None,
    episodes: int,
    paces: Sequence[Pace],
    advance: Callable[[float], None],
) -> None:
    """Train the victim's rule, and the `student` in place of its agent, with `episodes` running at once."""
    rule, model, generator = victim.scenario.rule, victim.task.model, victim.generator()
    assert isinstance(rule, LearnedRule)
    partner, pupil = Partner(victim, baseline, generator), None if student is None else Pupil(student, generator)
    learner, agent = RuleLearner(rule, partner.value, _CALM, generator), victim.agent if pupil is None else pupil.agent
    with closing(EpisodeStream(victim.task, agent, episodes, baseline.length, (*victim.seed, 1))) as stream:
        for index, pace in enumerate(paces):
            partner.hint = pace.hint
            segment = stream.advance(victim.scenario_for(partner), STEPS)
            moments = Moments.of(segment, partner.styles)
            partner.value.improve(segment, moments, _VALUE_RATE)
            if pace.rule_rate:
                learner.improve(Replay.of(segment, model, rule.facts.memory), moments, pace.hint, pace.rule_rate)
            if pupil is not None:
                pupil.improve(segment, pace.agent_rate)
            advance((index + 1) / len(paces))
