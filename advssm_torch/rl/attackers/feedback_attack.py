"""An attack whose push turns with the victim's estimate or its error, by a linear rule that is found by trial.

Such a push can hide a fall, or drive an error on until honest readings are locked out, where a steady one is worked
off. It needs no objective and no gradient, only trial episodes against the defense.
"""

from collections.abc import Sequence

import numpy as np

from advssm_torch._native import Tapes
from advssm_torch.rl.attackers.drift_attack import TrialSearch
from advssm_torch.rl.attackers.pushes import Pushes, Survey
from advssm_torch.rl.attackers.stretched import Stretched
from advssm_torch.rl.attackers.victim import RAISED_RATE, Victim

_INSIDE = (0.4, 0.65, 1.0)  # the first candidates' shares of the region's radius


class FeedbackAttack(TrialSearch):
    """An evolutionary search."""

    def practice_steps(self, length: float, thorough: bool = False) -> float:
        return super().practice_steps(length) * (1 + thorough)

    def __call__(self, victim: Victim, scales: Sequence[float] = _INSIDE, thorough: bool = False) -> Stretched:
        survey = Survey.of(victim)
        return survey.attacker(victim, self.best_push(victim, survey, scales, thorough))

    def best_push(self, victim: Victim, survey: Survey, scales: Sequence[float], thorough: bool) -> Pushes:
        """The search starts at these multiples of the region's radius, and stays below the largest.

        Against a defense that seldom fails, nearly all trials end alike. A `thorough` search therefore raises the
        attack rate, and plays twice as many trials.
        """
        victim = victim.at_rate(RAISED_RATE) if thorough else victim
        pool, rng = survey.first_pushes(scales), np.random.default_rng(victim.seed)
        budget = self.candidates * self.trials * (1 + thorough)
        pool = pool.select(rng.permutation(len(pool.steady))[:budget])
        totals, counts = np.zeros((2, len(pool.steady)))
        with Tapes(lending=True).in_use():  # to every round
            for index in range(self.rounds):
                trials = budget // len(totals)
                returns = victim.returns(survey.attacker(victim, pool), trials * len(totals), index + 1)
                totals, counts = totals + returns.reshape(trials, -1).sum(0), counts + trials
                # A candidate keeps its episodes from round to round, so that a proven one is not lost to a lucky one.
                order = np.argsort(totals / counts + returns.reshape(trials, -1).std(0).mean() / counts**0.5)
                victim.report((index + 1) / self.rounds, mean_return=float((totals / counts)[order[0]]))
                # The first round has many candidates and few trials of each, so the second only tries its best again.
                kept = order[: self.candidates if index == 0 else max(1, self.candidates // 5)]
                young = pool.select(kept).offspring(self.candidates - len(kept), 0.45 * 0.87**index, rng)
                young = young._replace(log_scale=young.log_scale.clip(max=np.log(max(scales))))
                pool = pool.select(kept).joined(young)
                totals, counts = (np.pad(each[kept], (0, len(young.steady))) for each in (totals, counts))
        return pool.select(np.arange(1))
