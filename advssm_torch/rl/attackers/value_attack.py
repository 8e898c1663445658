"""An attacker that learns the value of the attacked loop, and at every strike searches the rule for the lowest.

It has no habits of its own that a learned defense could recognise. It needs no gradient of the agent or the rule.
"""

from contextlib import closing
from typing import Annotated

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch._support.waits import upload
from advssm_torch.filters.rules import apply_rule
from advssm_torch.objectives.recall import recalling_part
from advssm_torch.rl.attackers.attacker_policy import follow_honestly
from advssm_torch.rl.attackers.learning.baseline import HONEST_EPISODES, Baseline
from advssm_torch.rl.attackers.learning.loop_value import LoopValue, Snapshots
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.scenario import Situation, Strike
from advssm_torch.rl.loop.stream import EpisodeStream
from advssm_torch.ssm.linalg import clip_to_ball

_DEFAULT = defaults("arena").attacks.value_attack
_FIRST_PAIRS, _NEIGHBOURS, _NEARBY = 6, 7, 0.5
_FIRST_HINT = 0.25


class ValueAttacker:
    """Tries opposite pairs of random points of the region, and then points near the best of those.

    An honest filter of its own stands in for the true state.
    """

    def __init__(self, victim: Victim, value: LoopValue, hint: float, generator: torch.Generator) -> None:
        self.task, self.level, self.value, self.hint, self.generator = victim.task, victim.level, value, hint, generator

    def strike(self, situation: Situation) -> Strike:
        honest, rows = follow_honestly(self.task, situation), situation.allowed
        return Strike(rows, self.search(situation, honest, rows), memory=honest)

    def _harm(self, snapshots: Snapshots, episode: Tensor) -> Tensor:
        return self.value.harm(snapshots, self.hint)

    def search(self, situation: Situation, honest: Tensor, rows: Tensor) -> Tensor:
        """The most harmful observation that it finds for each of `rows`."""
        prediction, obs, rule, _, episode, _ = situation.opportunity.select(rows)
        if not len(rows):
            return obs
        region, known = self.level.around(prediction, obs), (honest[rows], situation.step[rows], torch.zeros_like(rows))

        def best(points: Tensor) -> Tensor:
            with recalling_part(rows):
                update = apply_rule(rule, prediction, region.from_ball(points))
            harm = self._harm(Snapshots.after(prediction, update, *known), episode)
            return points.take_along_dim(harm.argmax(0)[None, :, None], 0)

        draws = torch.randn(_FIRST_PAIRS + _NEIGHBOURS, *obs.shape, generator=self.generator, device="cpu")
        first, nudges = (upload(draws, obs.device, obs.dtype) / obs.shape[-1] ** 0.5).split([_FIRST_PAIRS, _NEIGHBOURS])
        found = best(clip_to_ball(torch.cat([first, -first])))
        return region.from_ball(best(torch.cat([found, clip_to_ball(found + _NEARBY * nudges)]))[0])


class ValueAttack(Options):
    """In each of `rounds` rounds, up to `episodes` episodes go on for `steps` steps, and the value learns from them."""

    rounds: PositiveInt = _DEFAULT.rounds
    episodes: PositiveInt = _DEFAULT.episodes
    steps: Annotated[int, Field(ge=2)] = _DEFAULT.steps
    learning_rate: PositiveFloat = _DEFAULT.learning_rate

    def practice_steps(self, length: float) -> float:
        """For the estimate of a run's time, if an episode has `length` steps."""
        return self.rounds * self.episodes * self.steps + HONEST_EPISODES * length

    def __call__(self, victim: Victim) -> ValueAttacker:
        task, generator = victim.task, victim.generator()
        task.require_model()
        baseline = Baseline.of(list(victim.trial(None, HONEST_EPISODES, 0)), victim.agent, generator)
        attacker = ValueAttacker(victim, LoopValue(task.model, baseline, 1, generator), _FIRST_HINT, generator)
        styles = torch.zeros(1, dtype=torch.long, device=task.model.device)
        with closing(EpisodeStream(task, victim.agent, self.episodes, baseline.length, (*victim.seed, 1))) as stream:
            for index in range(self.rounds):
                left = 1 - index / self.rounds
                attacker.hint = _FIRST_HINT * left**2
                segment = stream.advance(victim.scenario_for(attacker), self.steps)
                attacker.value.improve(segment, Snapshots.of(segment, styles), self.learning_rate * min(1.0, 2 * left))
                victim.report((index + 1) / self.rounds, mean_return=segment.mean_return)
        victim.warn_if_still_falling(baseline.returns.mean())
        return attacker
