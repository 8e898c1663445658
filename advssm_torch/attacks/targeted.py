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
from advssm_torch.attacks.rerun import Beliefs, by_linearization, by_rerun, is_affine, takes_candidates
from advssm_torch.filters.influence import read_times
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.series import read_series
from advssm_torch.objectives.target import Discrepancy, TargetFunction
from advssm_torch.solvers.pgd import PGD
from advssm_torch.solvers.problem import Problem, Solver, as_harm, pick_best
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import clip_to_ball
from advssm_torch.ssm.model import StateSpaceModel

_PROBES = 12
_MOST_RERUN = 100_000  # steps, for one candidate, when every step of the series is attacked in a copy of its own


class TargetAttackResult(NamedTuple):
    """Shapes are for one step. A list of k steps, or all T without `t`, adds that axis after the batch."""

    observation: Tensor  # (..., do), NaN where the data is missing
    value: Tensor  # (...) or (..., m): E[g] under attack
    clean_value: Tensor
    region: Ellipsoid  # in float64, with the steps of a list side by side


class TargetAttack(OfflineAttack):
    """Finds the plausible observation that brings E[g(s)] nearest `target`, or farthest from its clean value.

    The region is as in `StateAttack`. For a list of steps, the discrepancies at those steps are summed.

    With a `NonlinearSSM` or a `rule`, the answer for the linearised, undefended smoother is only the start. The solver
    goes on through the true smoother, the result is never worse than that start, and `value` is the true smoother's.

    Args:
        model: a model, or a `ModelSet`. `model.unscented()` attacks the unscented smoother.
        g: as in `TargetFunction`, and so are `target`, `discrepancy` and `samples`.
        coverage: as in `StateAttack`, and so are `min_density`, `radius_sq` and `skip_empty`.
        solver: `PGD()` by default.
        generator: seeds the samples and the default solver's starts.
        rule: the update rule of the victim's forward pass.
        refine: whether to go through the true smoother. If not, the answer and `value` are the linearisation's.

    Shape:
        `attack(obs, actions, t=t)` takes (..., T, do) and (..., T, da). It gives `observation` (..., do), `value` and
        `clean_value` (...) or (..., m), and `region`. A list of k steps, or all T without `t`, adds that axis after the
        batch.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> for rule in (None, adv.WoLFTMD(1.0)):  # the gate skips what is over one standard deviation out
        ...     attack = adv.TargetAttack(model, lambda s: s[..., 0], target=float("inf"), radius_sq=8, rule=rule)
        ...     print(round(attack([[0.0]], t=0).value.item(), 1))
        2.0
        0.7
    """

    refine = True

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
        rule: UpdateRule | None = None,
        refine: bool = True,
    ) -> None:
        super().__init__(model, Plausibility(coverage, min_density, radius_sq), skip_empty)
        self.objective = TargetFunction(g, target, discrepancy=discrepancy, samples=samples, generator=generator)
        self.solver = solver or PGD(generator=generator)
        self.rule, self.refine = rule, refine

    @in_plain_mode
    @torch.no_grad()
    def forward(
        self, obs: TensorLike, actions: TensorLike | None = None, *, t: int | Sequence[int] | None = None
    ) -> TargetAttackResult:
        """Attack step `t`, a list of steps jointly, or without `t` every step separately."""
        return self._solve(self.open(obs, actions, t), self.objective)

    def _solve(self, opening: Opening, objective: TargetFunction) -> TargetAttackResult:
        clean = opening.clean.expand_as(opening.region.center)
        beliefs, rule = by_linearization(opening), getattr(self, "rule", None) or kalman_update
        solution = self.solver(_harm(opening, objective, beliefs, clean), opening.region, clean)
        point, stalled = solution.observation, solution.stalled
        if self.refine and not is_affine(self.models, rule) and self._can_rerun(opening):
            beliefs = by_rerun(opening, self.models, rule)
            harm = _harm(opening, objective, beliefs, clean)
            point, stalled = self._refined(harm, opening.region, point, clean)
        if (stalled == 1).all():
            warnings.warn("the gradient is zero at every start; use more restarts, a target, or Search()", stacklevel=2)
        point = opening.settle(point)
        values = (opening.average([*map(objective.expectation, beliefs(obs))]) for obs in (point, clean))
        return TargetAttackResult(opening.as_result(point), next(values), next(values), opening.region)

    def _refined(self, harm: Problem, region: Ellipsoid, linear: Tensor, clean: Tensor) -> tuple[Tensor, Tensor]:
        """The best observation that the solver finds from near the `linear` answer, and the share of stalled starts."""

        def best_of(*points: Tensor) -> Tensor:
            return pick_best(stacked := torch.cat(points), as_harm(harm(stacked)))[0]

        # Where a rule rejects a reading there is no gradient, so look first along the ways to two that it may accept.
        far, honest = region.to_ball(linear), clip_to_ball(region.to_ball(clean))
        shares = torch.linspace(0, 1, _PROBES + 1, dtype=far.dtype, device=far.device)[1:].reshape(
            -1, *(1,) * far.dim()
        )
        start = best_of(linear[None], *(region.from_ball(far + shares * (end - far)) for end in (-far, honest)))
        found, _, stalled = self.solver(harm, region, start)
        return best_of(start[None], found[None]), stalled

    def _can_rerun(self, opening: Opening) -> bool:
        """Warns if not."""
        series = opening.series
        if opening.steps is None and math.prod(series.batch) * series.length**2 > _MOST_RERUN:
            reason = "the series is too long to run again for each of its steps, so pass t"
        elif not all(takes_candidates(model, series) for model in self.models):
            reason = "the model's functions take no batch or no gradient, so write them in torch, for (..., ds)"
        else:
            return True
        warnings.warn(f"the result is the linearisation's, as with refine=False: {reason}", stacklevel=2)
        return False


def _harm(opening: Opening, objective: TargetFunction, beliefs: Beliefs, clean: Tensor) -> Callable[[Tensor], Tensor]:
    judges = [objective(belief) for belief in beliefs(clean)]

    def harm(obs: Tensor) -> Tensor:
        each = [as_harm(judge(belief)).value for judge, belief in zip(judges, beliefs(obs), strict=True)]
        return opening.average(each) if opening.single else opening.average(each).sum(-1)

    return harm


class RewardPoisoning(TargetAttack):
    """Poisons a logged trajectory (the paper's b1): `TargetAttack` with g(s) = reward(s, a), by default minimised.

    The action taken in the state of step t is `actions[..., t + 1, :]`, so the last step cannot be attacked.

    Args:
        model: a model, or a `ModelSet`.
        reward: maps states (..., ds) and actions (..., da) to (...).
        target: the expected reward to aim for.
        options: the keyword arguments of `TargetAttack`, such as `coverage` and `rule`.

    Shape:
        As for `TargetAttack`, but `actions` and `t` are required.

    Example:
        >>> model = adv.LinearGaussianSSM(
        ...     transition=1, control=1, emission=1, process_cov=1, obs_cov=1, init_mean=0, init_cov=1
        ... )
        >>> attack = adv.RewardPoisoning(model, lambda state, action: (state * action).sum(-1), coverage=0.95)
        >>> found = attack([[1.0], [2.0]], [[1.0], [1.0]], t=0)
        >>> round(found.clean_value.item(), 1), round(found.value.item(), 1)
        (1.0, -0.4)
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
        series = read_series(self.models[0], obs, actions)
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
