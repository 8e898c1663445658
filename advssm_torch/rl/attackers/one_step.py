"""Attacks that choose each replacement on its own, with no training."""

from typing import Any, ClassVar

from pydantic import PositiveInt

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch.attacks.online import OnlineAttack, RandomAttack
from advssm_torch.objectives.base import Objective
from advssm_torch.rl.attackers.solver_options import PGDOptions, Samples, SearchOptions
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.agent_objectives import action_objective, agent_objective, look_ahead_objective
from advssm_torch.rl.loop.perturbations import optimized, randomized
from advssm_torch.rl.loop.scenario import Perturbation

_DEFAULT = defaults("arena").attack


class RandomPoint(Options):
    """A random point on the region's `boundary`, or anywhere inside."""

    aware: ClassVar[bool] = False
    boundary: bool = _DEFAULT.boundary

    def __call__(self, victim: Victim) -> Perturbation:
        return randomized(RandomAttack(region=victim.level, boundary=self.boundary))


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
        attack = OnlineAttack(self.objective(victim), region=victim.level, solver=solver)
        return optimized(attack, aware=self.aware, oracle=self.oracle)


class GradientAttack(_Greedy):
    """PGD on the paper's objective, through the defended update if `aware` and through the nominal one if not."""

    solver: PGDOptions = PGDOptions(**_DEFAULT.aware)


class ActionAttack(_Greedy):
    """PGD on the difference between the attacked and the clean action, which needs no critic and no model."""

    solver: PGDOptions = PGDOptions(**defaults("arena").attacks.action_attack.solver)

    def objective(self, victim: Victim) -> Objective:
        return action_objective(victim.agent)


class SearchAttack(_Greedy):
    """The same objective without gradients, which finds the edge of a hard gate."""

    solver: SearchOptions = SearchOptions()


class LookAheadAttack(_Greedy):
    """A search on the simulated return of the next `horizon` steps."""

    solver: SearchOptions = SearchOptions(**_DEFAULT.lookahead)
    horizon: PositiveInt = _DEFAULT.horizon
    trust_critic: bool = _DEFAULT.trust_critic  # close the simulated return with the critic's value of the last state

    def objective(self, victim: Victim) -> Objective:
        return look_ahead_objective(victim.task, victim.agent, self.horizon, self.trust_critic)
