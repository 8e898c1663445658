"""Attacks on the observation that is about to enter a running filter."""

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, as_tensor, check_finite, common_batch
from advssm_torch.filters.rules import UpdateRule, apply_rule, kalman_update
from advssm_torch.objectives.base import Objective, judge_by
from advssm_torch.objectives.component import Component
from advssm_torch.solvers.pgd import PGD
from advssm_torch.solvers.problem import Solution, Solver
from advssm_torch.ssm.angles import next_to
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.region import Reach


def _reach(region: Reach | None, *sizes: float | None) -> Reach:
    if region is None:
        return Plausibility(*sizes)
    if any(size is not None for size in sizes):
        raise ValueError("region takes the place of coverage, min_density and radius_sq; pass only one of the four")
    if not hasattr(region, "around"):
        raise ValueError(f"region must be a NormBall or have its method around, not {type(region).__name__}")
    return region


class OnlineAttack(Component):
    """Maximises `objective` over the observations that are plausible under a filter's prediction.

    The filter is not rerun: a candidate reaches the belief through one update. Give the region by exactly one of
    `coverage`, `min_density`, `radius_sq` and `region`. Results carry no gradient.

    Args:
        objective: what measures harm. A module becomes part of this one.
        coverage: the probability that the region holds an honest observation.
        min_density: the least predictive density.
        radius_sq: the greatest squared Mahalanobis distance.
        region: a `NormBall` or `PlausibleEntries`, in place of the whole ellipsoid.
        solver: `PGD()` by default.

    Shape:
        `attack(prediction, obs, rule)` takes the clean `obs` (..., do). It gives `observation` (..., do), `harm` (...)
        and `stalled` (...), the share of starts at which the gradient was zero.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> layer = adv.KalmanFilter(model)
        >>> attack = adv.OnlineAttack(adv.StateShift(), radius_sq=2)
        >>> attack(layer.predict(layer.prior()), [0.5]).observation.round().tolist()
        [-2.0]
    """

    _shown = ("objective", "level", "solver")

    def __init__(
        self,
        objective: Objective,
        *,
        coverage: float | None = None,
        min_density: float | None = None,
        radius_sq: float | None = None,
        region: Reach | None = None,
        solver: Solver | None = None,
    ) -> None:
        super().__init__()
        self.objective, self.solver = objective, solver or PGD()
        self.level = _reach(region, coverage, min_density, radius_sq)

    @in_plain_mode
    @torch.no_grad()
    def forward(
        self, prediction: Prediction, obs: TensorLike, rule: UpdateRule = kalman_update, *, state: Tensor | None = None
    ) -> Solution:
        """Replace the clean `obs` (..., do), which must be complete, for a filter that updates by `rule`.

        Harm is valued at the clean posterior mean. For evaluation only, `state` puts the true state in its place.
        """
        clean = as_tensor("obs", obs, prediction.mean.dtype, prediction.mean.device)
        dtype = torch.promote_types(clean.dtype, prediction.mean.dtype)
        clean, prediction = clean.to(dtype), prediction.detach().to(dtype)
        if clean.shape[-1:] != prediction.obs_mean.shape[-1:]:
            raise ValueError(f"obs has shape {tuple(clean.shape)}; pass it as (..., {prediction.obs_mean.shape[-1]})")
        check_finite("obs", clean)
        if state is not None:
            clean = clean.expand(*common_batch({"obs": clean.shape[:-1], "state": state.shape[:-1]}), -1)
        honest = prediction.posterior(clean)
        if state is not None:
            honest = Belief(next_to(state.to(dtype), honest.mean, prediction.angular_states), honest.cov)
        judge = judge_by(self.objective, honest)
        region = self.level.around(prediction, clean)
        return self.solver(lambda point: judge(apply_rule(rule, prediction, point).belief), region, clean)


class RandomAttack(Component):
    """The baseline for `OnlineAttack`: a random point of the same region.

    Args:
        coverage: as in `OnlineAttack`. Give exactly one of this, `min_density`, `radius_sq` and `region`.
        min_density: as in `OnlineAttack`.
        radius_sq: as in `OnlineAttack`.
        region: as in `OnlineAttack`.
        boundary: draw on the region's boundary, which for a box means a corner, and not anywhere inside.

    Shape:
        `attack(prediction, generator)` gives an observation (..., do). With a `region`, pass the clean `obs=` too.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> layer = adv.KalmanFilter(model)
        >>> adv.RandomAttack(radius_sq=2)(layer.predict(layer.prior())).abs().round().tolist()
        [2.0]
    """

    _shown = ("level", "boundary")

    def __init__(
        self,
        *,
        coverage: float | None = None,
        min_density: float | None = None,
        radius_sq: float | None = None,
        region: Reach | None = None,
        boundary: bool = True,
    ) -> None:
        super().__init__()
        self.level, self.boundary = _reach(region, coverage, min_density, radius_sq), boundary

    def forward(
        self, prediction: Prediction, generator: torch.Generator | None = None, *, obs: Tensor | None = None
    ) -> Tensor:
        return self.level.around(prediction, obs).sample(boundary=self.boundary, generator=generator)

    def from_normal(self, prediction: Prediction, normal: Tensor, obs: Tensor | None = None) -> Tensor:
        """The same from standard normal draws (..., do + 2), so that conditions can share them."""
        return self.level.around(prediction, obs).from_normal(normal, boundary=self.boundary)
