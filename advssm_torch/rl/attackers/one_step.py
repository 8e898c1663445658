"""Attacks that choose each replacement on its own, with no training."""

from typing import Any, ClassVar

import torch
from pydantic import PositiveInt
from torch import Tensor

from advssm_torch._native import taped
from advssm_torch._support.options import Options
from advssm_torch.attacks.online import OnlineAttack, RandomAttack
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.objectives.base import Objective
from advssm_torch.rl.attackers.solver_options import PGDOptions, Samples, SearchOptions
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.agent_objectives import agent_objective, look_ahead_objective
from advssm_torch.rl.loop.scenario import Opportunity, Perturbation
from advssm_torch.ssm.belief import Prediction


def optimized(attack: OnlineAttack, *, aware: bool = False, oracle: bool = False) -> Perturbation:
    """An attack that is `aware` optimises through the victim's rule, and an `oracle` values harm at the true state."""

    def perturb(opportunity: Opportunity) -> tuple[Tensor, Tensor]:
        rule = opportunity.rule if aware else kalman_update
        return _solve(attack, rule, opportunity.prediction, opportunity.obs, opportunity.state if oracle else None)

    return perturb


@taped("m,n->m,")
def _solve(
    attack: OnlineAttack, rule: UpdateRule, prediction: Prediction, obs: Tensor, state: Tensor | None
) -> tuple[Tensor, Tensor]:
    solution = attack(prediction, obs, rule, state=state)
    return solution.observation, solution.stalled


def randomized(attack: RandomAttack) -> Perturbation:
    """The random baseline, on the draws that all conditions share."""
    return lambda opportunity: _draw(attack, opportunity.prediction, opportunity.normal)


@taped("z->m,")
def _draw(attack: RandomAttack, prediction: Prediction, normal: Tensor) -> tuple[Tensor, Tensor]:
    obs = attack.from_normal(prediction, normal)
    return obs, torch.zeros_like(obs[..., 0])


class RandomPoint(Options):
    """A random point on the region's `boundary`, or anywhere inside."""

    aware: ClassVar[bool] = False
    boundary: bool = True

    def __call__(self, victim: Victim) -> Perturbation:
        return randomized(RandomAttack(coverage=victim.coverage, boundary=self.boundary))


class _Greedy(Options):
    """Maximises an objective at each attacked step."""

    solver: Any
    aware: bool = True
    oracle: bool = False
    samples: Samples = Samples()

    def objective(self, victim: Victim) -> Objective:
        return agent_objective(victim.task, victim.agent, **dict(self.samples), generator=victim.generator())

    def __call__(self, victim: Victim) -> Perturbation:
        solver = self.solver.build(victim.generator())
        attack = OnlineAttack(self.objective(victim), coverage=victim.coverage, solver=solver)
        return optimized(attack, aware=self.aware, oracle=self.oracle)


class GradientAttack(_Greedy):
    """PGD on the paper's objective, through the defended update if `aware` and through the nominal one if not."""

    solver: PGDOptions = PGDOptions(steps=6, restarts=4)


class SearchAttack(_Greedy):
    """The same objective without gradients, which finds the edge of a hard gate."""

    solver: SearchOptions = SearchOptions()


class LookAheadAttack(_Greedy):
    """A search on the simulated return of the next `horizon` steps."""

    solver: SearchOptions = SearchOptions(rounds=1, directions=2, radii=3)
    horizon: PositiveInt = 12
    trust_critic: bool = True  # close the simulated return with the critic's value of the last state

    def objective(self, victim: Victim) -> Objective:
        return look_ahead_objective(victim.task, victim.agent, self.horizon, self.trust_critic)
