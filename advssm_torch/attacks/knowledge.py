"""What an offline attacker knows of the model, and the problem that follows from it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from advssm_torch._support.checks import TensorLike, as_tensor, check_finite, common_batch
from advssm_torch.filters.influence import Exposure, expose_steps, is_single, read_times, side_by_side_angles
from advssm_torch.filters.series import Series, read_series
from advssm_torch.objectives.component import Component
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import matvec, pseudo_inverse, root
from advssm_torch.ssm.model import StateSpaceModel


class ModelSet(nn.Module):
    """Candidate models, to pass to `StateAttack` or `TargetAttack` in place of the one true model.

    The attack then averages both its objective and its constraint, the squared Mahalanobis distance or the log density.

    Args:
        models: with the same sizes of state and observation, and the same angles.
        weights: one for each model, in any scale. They are equal by default.

    Example:
        >>> rest = dict(transition=1, emission=1, process_cov=1, init_mean=0, init_cov=1)
        >>> unsure = adv.ModelSet([adv.LinearGaussianSSM(obs_cov=noise, **rest) for noise in (1, 2)], [3, 1])
        >>> unsure.weights.tolist()
        [0.75, 0.25]
    """

    weights: Tensor

    def __init__(self, models: Sequence[StateSpaceModel], weights: TensorLike | None = None) -> None:
        super().__init__()
        if not models or not all(isinstance(model, StateSpaceModel) for model in models):
            raise ValueError("model must be a LinearGaussianSSM, a NonlinearSSM, or a ModelSet of at least one")
        if len({(model.state_dim, model.obs_dim, model.angular_obs) for model in models}) > 1:
            raise ValueError("models must agree on the sizes of the state and the observation, and on its angles")
        common_batch({f"models[{i}]": model.batch_shape for i, model in enumerate(models)})
        shares = as_tensor(
            "weights", [1] * len(models) if weights is None else weights, torch.float64, models[0].device
        )
        check_finite("weights", shares)
        if shares.shape != (len(models),) or (shares < 0).any() or shares.sum() <= 0:
            raise ValueError(f"weights must be {len(models)} numbers, none negative and not all zero")
        self.models = nn.ModuleList(models)
        self.register_buffer("weights", shares / shares.sum())


def _average(values: Sequence[Tensor], weights: Tensor) -> Tensor:
    if len(values) == 1:
        return values[0]
    return torch.stack(torch.broadcast_tensors(*values), -1) @ weights.to(values[0].dtype)


class Opening(NamedTuple):
    """The attacked observations, side by side, and how each candidate model's smoothed belief depends on them."""

    clean: Tensor  # (..., n), 0 where missing
    original: Tensor  # as the user gave them, and shaped as the result: (..., do), (..., k, do) or (..., T, do)
    region: Ellipsoid
    feasible: Tensor  # (...)
    weights: Tensor  # (models,)
    exposures: list[Exposure]
    single: bool  # whether results have no axis for the k steps
    series: Series
    steps: list[int] | None  # None if every step is attacked separately

    def belief(self, exposure: Exposure, obs: Tensor) -> Belief:
        """One model's smoothed belief (..., k, ·) at the attacked steps, given observations (..., n)."""
        mean, cov = exposure.smoothed
        return Belief(mean + matvec(exposure.influence, obs - self.clean).unflatten(-1, mean.shape[-2:]), cov)

    def average(self, values: Sequence[Tensor]) -> Tensor:
        return _average(values, self.weights)

    def per_step(self, values: Tensor, trailing: int) -> Tensor:
        """Shape (..., k, *trailing axes) as a result."""
        return (values.squeeze(-1 - trailing) if self.single else values).to(self.original.dtype)

    def settle(self, obs: Tensor) -> Tensor:
        """The clean observation wherever nothing is plausible."""
        return torch.where(self.feasible.unsqueeze(-1), obs, self.clean)

    def as_result(self, obs: Tensor) -> Tensor:
        shaped = self.per_step(obs.unflatten(-1, (-1, self.original.shape[-1])), 1)
        return torch.where(self.original.isnan(), torch.nan, shaped)


class OfflineAttack(Component):
    """What the attacks on a recorded series share: a model or a `ModelSet`, and a level of plausibility."""

    def __init__(self, model: StateSpaceModel | ModelSet, level: Plausibility, skip_empty: bool) -> None:
        super().__init__()
        self.candidates = model if isinstance(model, ModelSet) else ModelSet([model])
        self.level, self.skip_empty = level, skip_empty

    @property
    def models(self) -> list[StateSpaceModel]:
        return [model for model in self.candidates.models if isinstance(model, StateSpaceModel)]

    def extra_repr(self) -> str:
        return "{}={:g}".format(*self.level.given)

    def open(self, obs: TensorLike, actions: TensorLike | None, t: int | Sequence[int] | None) -> Opening:
        models = self.models
        data = [read_series(model, obs, actions) for model in models]
        steps = None if t is None else read_times(t, data[0])
        exposures = [expose_steps(model, series, steps) for model, series in zip(models, data, strict=True)]
        single = t is None or is_single(t)
        original = data[0].obs if steps is None else data[0].obs[..., steps[0] if single else steps, :]
        weights = self.candidates.weights.double()
        region, feasible = self._region(exposures, weights)
        region.angles = side_by_side_angles(models[0], len(steps or [0]))
        return Opening(exposures[0].clean, original, region, feasible, weights, exposures, single, data[0], steps)

    def _region(self, exposures: list[Exposure], weights: Tensor) -> tuple[Ellipsoid, Tensor]:
        """An average of quadratic constraints is again an ellipsoid, smaller by how much the models disagree."""
        if len(exposures) == 1:
            center, spread = exposures[0].law()
            radius_sq = self.level.radius_sq_for(spread)
        else:
            cov = pseudo_inverse(_average([each.precision for each in exposures], weights))
            center = exposures[0].clean - matvec(cov, _average([each.score for each in exposures], weights))
            spread, laws = root(cov), [each.law() for each in exposures]
            own = [Ellipsoid.from_root(mean, part, self.level.radius_sq_for(part)) for mean, part in laws]
            radius_sq = _average([each.radius_sq - each.mahalanobis_sq(center) for each in own], weights)
        feasible = radius_sq >= 0
        if not self.skip_empty and not feasible.all():
            name, value = self.level.given
            raise ValueError(
                f"{name}={value:g} leaves an empty region in {int((~feasible).sum())} of {feasible.numel()} cases; "
                "loosen it, or pass skip_empty=True to leave those observations as they are"
            )
        return Ellipsoid.from_root(center, spread, radius_sq.clamp_min(0)), feasible
