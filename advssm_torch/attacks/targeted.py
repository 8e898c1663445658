"""Attacks on the smoothed expectation of a function of the state (Algorithm 2)."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike
from advssm_torch.attacks.knowledge import ModelSet, OfflineAttack, Opening
from advssm_torch.filters.influence import read_times
from advssm_torch.filters.series import read_series
from advssm_torch.objectives.target import Discrepancy, TargetFunction
from advssm_torch.solvers.pgd import PGD
from advssm_torch.solvers.problem import Solver, as_harm
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.model import StateSpaceModel


class TargetAttackResult(NamedTuple):
    """Shapes are for one step. A list of k steps, or all T without `t`, adds that axis after the batch."""

    observation: Tensor  # (..., do), NaN where the data is missing
    value: Tensor  # (...) or (..., m): E[g] under attack
    clean_value: Tensor
    region: Ellipsoid  # in float64, with the steps of a list side by side


class TargetAttack(OfflineAttack):
    """Finds the plausible observation that brings E[g(s)] nearest `target`, or farthest from its clean value.

    `g`, `target`, `discrepancy` and `samples` are as in `TargetFunction`, and the region is as in `StateAttack`.
    `solver` defaults to `PGD()`. For a list of steps, the discrepancies at those steps are summed.
    """

    def __init__(
        self,
        model: StateSpaceModel | ModelSet,
        g: Callable[[Tensor], Tensor],
        *,
        target: TensorLike | None = None,
        coverage: float | None = None,
        min_density: float | None = None,
        radius_sq: float | None = None,
        discrepancy: str | Discrepancy = "squared",
        samples: int = 96,
        solver: Solver | None = None,
        skip_empty: bool = False,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(model, Plausibility(coverage, min_density, radius_sq), skip_empty)
        self.objective = TargetFunction(g, target, discrepancy=discrepancy, samples=samples, generator=generator)
        self.solver = solver or PGD(generator=generator)

    @in_plain_mode
    @torch.no_grad()
    def forward(
        self, obs: TensorLike, actions: TensorLike | None = None, *, t: int | Sequence[int] | None = None
    ) -> TargetAttackResult:
        """Attack step `t`, a list of steps jointly, or without `t` every step separately."""
        return self._solve(self.open(obs, actions, t), self.objective)

    def _solve(self, opening: Opening, objective: TargetFunction) -> TargetAttackResult:
        covs = [opening.per_step(each.smoothed.cov, 2) for each in opening.exposures]

        def beliefs(obs: Tensor) -> list[Belief]:
            means = (opening.per_step(opening.belief(each, obs).mean, 1) for each in opening.exposures)
            return [Belief(mean, cov) for mean, cov in zip(means, covs, strict=True)]

        def expectation(obs: Tensor) -> Tensor:
            return opening.average([objective.expectation(belief) for belief in beliefs(obs)])

        clean = opening.clean.expand_as(opening.region.center)
        judges = [objective(belief) for belief in beliefs(clean)]

        def harm(obs: Tensor) -> Tensor:
            each = [as_harm(judge(belief)).value for judge, belief in zip(judges, beliefs(obs), strict=True)]
            return opening.average(each) if opening.single else opening.average(each).sum(-1)

        solution = self.solver(harm, opening.region, clean)
        if (solution.stalled == 1).all():
            warnings.warn("the gradient is zero at every start; use more restarts, a target, or Search()", stacklevel=2)
        point = opening.settle(solution.observation)
        return TargetAttackResult(opening.as_result(point), expectation(point), expectation(clean), opening.region)


class RewardPoisoning(TargetAttack):
    """Poisons a logged trajectory (the paper's b1): `TargetAttack` with g(s) = reward(s, a), by default minimised.

    The action taken in the state of step t is `actions[..., t + 1, :]`, so the last step cannot be attacked.
    Other keyword arguments are those of `TargetAttack`.
    """

    def __init__(
        self,
        model: StateSpaceModel | ModelSet,
        reward: Callable[[Tensor, Tensor], Tensor],
        *,
        target: TensorLike | None = -math.inf,
        **options: Any,
    ) -> None:
        super().__init__(model, reward, target=target, **options)  # type: ignore[arg-type]
        self.reward = reward

    @in_plain_mode
    @torch.no_grad()
    def forward(
        self, obs: TensorLike, actions: TensorLike | None = None, *, t: int | Sequence[int] | None = None
    ) -> TargetAttackResult:
        series = read_series(self.candidates.models[0], obs, actions)  # type: ignore[arg-type]
        if series.actions is None or t is None:
            raise ValueError("reward poisoning needs actions and t")
        following = [step + 1 for step in read_times(t, series)]
        if series.length in following:
            raise ValueError(f"t={t!r} includes the last step, after which no action is recorded")
        opening = self.open(obs, actions, t)
        taken = opening.per_step(series.actions[..., following, :], 1)
        objective = copy.copy(self.objective)
        objective.g = lambda state: self.reward(state, taken.expand(*state.shape[:-1], -1).clone())
        return self._solve(opening, objective)
