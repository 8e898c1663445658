"""The exact attack on the smoothed state (Theorem 1, Algorithm 1)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike
from advssm_torch.attacks.knowledge import ModelSet, OfflineAttack
from advssm_torch.solvers.trust_region import maximize_shift
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import join, matvec
from advssm_torch.ssm.model import StateSpaceModel


class StateAttackResult(NamedTuple):
    """Shapes are for one step. A list of k steps adds that axis to the first two; no `t` adds T to all."""

    observation: Tensor  # (..., do), NaN where the data is missing
    shift: Tensor  # (..., ds), of the smoothed mean at the attacked step
    distance: Tensor  # (...), the length of the shift, over all attacked steps and in the mean square over models
    multiplier: Tensor  # (...), the Lagrange multiplier, which certifies the optimum by being at least λmax(HᵀH S)
    region: Ellipsoid  # in float64, with the steps of a list side by side


class StateAttack(OfflineAttack):
    """Finds the plausible observation that moves the smoothed mean farthest: the global optimum.

    Plausibility is judged given all other observations, by exactly one of `coverage`, `min_density` and `radius_sq`.
    For a `NonlinearSSM`, the optimum and the shift are those of its linearisation along the clean filter's path;
    `TargetAttack` with g(s) = s goes through the true smoother.

    Args:
        model: a model, or a `ModelSet`.
        coverage: the probability that the region holds an honest observation.
        min_density: the least predictive density.
        radius_sq: the greatest squared Mahalanobis distance.
        skip_empty: keep the clean observation where the region is empty, which otherwise raises ValueError.

    Shape:
        `attack(obs, actions, t=t)` takes (..., T, do) and (..., T, da). It gives `observation` (..., do), `shift`
        (..., ds), `distance` (...), `multiplier` (...) and `region`. A list of k steps adds that axis to the first two.
        Without `t`, all have an axis of T after the batch.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> found = adv.StateAttack(model, radius_sq=2)([[1.0]], t=0)
        >>> round(found.observation.item(), 2), round(found.shift.item(), 2)
        (-2.0, -1.5)
    """

    def __init__(
        self,
        model: StateSpaceModel | ModelSet,
        *,
        coverage: float | None = None,
        min_density: float | None = None,
        radius_sq: float | None = None,
        skip_empty: bool = False,
    ) -> None:
        super().__init__(model, Plausibility(coverage, min_density, radius_sq), skip_empty)

    @in_plain_mode
    @torch.no_grad()
    def forward(
        self, obs: TensorLike, actions: TensorLike | None = None, *, t: int | Sequence[int] | None = None
    ) -> StateAttackResult:
        """Attack step `t`, a list of steps jointly, or without `t` every step separately."""
        opening = self.open(obs, actions, t)
        influences = [each.influence for each in opening.exposures]
        stacked = join([weight.sqrt() * part for weight, part in zip(opening.weights, influences, strict=True)], -2)
        point, multiplier = maximize_shift(stacked, opening.clean, opening.region)
        point, dtype = opening.settle(point), opening.original.dtype
        shift = matvec(opening.average(influences), point - opening.clean)
        return StateAttackResult(
            opening.as_result(point),
            opening.per_step(shift.unflatten(-1, opening.exposures[0].smoothed.mean.shape[-2:]), 1),
            matvec(stacked, point - opening.clean).norm(dim=-1).to(dtype),
            multiplier.to(dtype),
            opening.region,
        )
