"""What the rest of a series says about each observation, and how far that observation moves the estimate (Lemma 3)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, check_step
from advssm_torch._support.waits import anywhere
from advssm_torch.filters.methods.choose import linearized, smooth_exactly
from advssm_torch.filters.methods.columns import Groups
from advssm_torch.filters.series import Series, read_series
from advssm_torch.ssm.angles import Angles
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.linalg import Root, identity, matmul, matvec, pseudo_inverse, root, sandwich, symmetrize
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel


class LeaveOneOut(NamedTuple):
    """For every step, the law of its observation given all the others."""

    mean: Tensor  # (..., T, do)
    cov: Tensor  # (..., T, do, do)
    influence: Tensor  # (..., T, ds, do): the derivative of the smoothed mean by the same step's observation
    p_value: Tensor  # (..., T): the chance of an observation at least this far out; NaN where the step is missing


class Exposure(NamedTuple):
    """Groups of k attacked steps, in float64. Their observations are laid side by side, n = k·do, with 0 if missing.

    The law of those observations given the rest has precision `precision` and mean `clean` − precision⁻¹ `score`.
    """

    clean: Tensor  # (..., n)
    score: Tensor  # (..., n)
    precision: Tensor  # (..., n, n), zero at missing entries
    influence: Tensor  # (..., k·ds, n)
    smoothed: Belief  # (..., k, ·)

    def law(self) -> tuple[Tensor, Root]:
        """The mean and the root of the covariance."""
        cov = pseudo_inverse(self.precision)
        return self.clean - matvec(cov, self.score), root(cov)


def _each_step(model: LinearGaussianSSM, series: Series, start: Tensor | None = None) -> Exposure:
    """Every step as a group of its own, on a leading axis of length T."""
    (mean, cov), _, score, precision, influence = smooth_exactly(model, series, start, leave_out=True)
    assert score is not None and precision is not None and influence is not None
    smoothed = Belief(mean.unsqueeze(-2), cov.unsqueeze(-3))
    return Exposure(series.filled().double(), score, precision, influence, smoothed)


def _jointly(model: LinearGaussianSSM, series: Series, steps: list[int]) -> Exposure:
    """Some steps as one group. The score and the smoothed mean are linear in the data: impulses give the slopes."""
    each, size = _each_step(model, series), len(steps) * model.obs_dim
    groups = Groups.of(model, series).shape
    impulses = each.clean.new_zeros(size, *(1,) * len(groups), series.length, model.obs_dim)
    impulses[..., steps, :] = identity(size, impulses).reshape(*impulses.shape[:-2], len(steps), -1)
    if series.observed is not None:
        impulses = torch.where(series.observed, impulses, torch.nan)
    probing = Series(impulses, None, series.observed, (size, *groups))
    response = _each_step(model, probing, impulses.new_zeros(model.state_dim))

    def side_by_side(values: Tensor) -> Tensor:
        return values[..., steps, :].flatten(-2)

    return Exposure(
        side_by_side(each.clean),
        side_by_side(each.score),
        symmetrize(side_by_side(response.score).movedim(0, -1)),
        side_by_side(response.smoothed.mean.squeeze(-2)).movedim(0, -1),
        Belief(each.smoothed.mean[..., steps, 0, :], each.smoothed.cov[..., steps, 0, :, :]),
    )


def is_single(t: int | Sequence[int]) -> bool:
    return not isinstance(t, Sequence) and getattr(t, "ndim", 0) == 0


def read_times(t: int | Sequence[int], series: Series) -> list[int]:
    """The attacked steps, counted from the start. Raises ValueError for one out of range, repeated or missing."""
    listed = t.tolist() if hasattr(t, "tolist") else t
    steps = [check_step(step, series.length) for step in (listed if isinstance(listed, Sequence) else [listed])]
    if not steps or len(set(steps)) < len(steps):
        raise ValueError(f"t={t!r} must name at least one step, and none twice")
    if series.observed is not None and anywhere(~series.observed[..., steps, :].any(-1)):
        raise ValueError(f"t={t!r} is at a missing observation, so there is nothing to replace")
    return steps


def side_by_side_angles(model: StateSpaceModel, steps: int) -> Angles:
    return tuple(step * model.obs_dim + entry for step in range(steps) for entry in model.angular_obs)


def expose_steps(model: StateSpaceModel, series: Series, steps: list[int] | None) -> Exposure:
    """The listed steps jointly, or else each step separately. A nonlinear model is linearised along its filter."""
    model, series = linearized(model, series)
    return _each_step(model, series) if steps is None else _jointly(model, series, steps)


@in_plain_mode
def leave_one_out(model: StateSpaceModel, obs: TensorLike, actions: TensorLike | None = None) -> LeaveOneOut:
    """The leave-one-out predictive law and the influence matrix of all steps, from one forward and one backward pass.

    It needs no inverse of `obs_cov`, is differentiable, and gives the law of missing entries too. A `NonlinearSSM` is
    linearised along its filter's path, and its angles come out next to the observed ones.

    Args:
        model: any model.
        obs: (..., T, do), in which NaN means missing.
        actions: (..., T, da).

    Returns:
        Each observation's `mean` (..., T, do) and `cov` given all the others, its `influence` (..., T, ds, do) on the
        smoothed mean, and its `p_value` (..., T).

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=9)
        >>> adv.leave_one_out(model, [[1.0], [1.2], [7.0], [0.9]]).p_value.argmin().item()
        2
    """
    if not isinstance(model, StateSpaceModel):
        raise ValueError(f"model must be a LinearGaussianSSM or a NonlinearSSM, not {type(model).__name__}")
    model, series = linearized(model, read_series(model, obs, actions))
    clean, score, precision, influence, smoothed = expose_steps(model, series, None)
    spread = root(precision)
    cov, dof = matmul(spread.whitener.mT, spread.whitener), spread.live.sum(-1).double()
    surprise = matvec(cov, score)
    mean = clean - surprise
    if anywhere(~spread.live):
        # Entries without precision of their own: take the law of the state given the other steps through the sensor.
        emission = model.series("emission", torch.float64)
        state = smoothed.mean.squeeze(-2) - matvec(influence, surprise)
        mean = model.add_actions("feedthrough", matvec(emission, state), series.actions)
        state_cov = sandwich(influence, cov, smoothed.cov.squeeze(-3))
        cov = symmetrize(sandwich(emission, state_cov, model.series("obs_cov", torch.float64)))
    distance_sq = (score * surprise).sum(-1).detach().clamp_min(0)
    p_value = torch.where(dof > 0, torch.special.gammaincc(dof / 2, distance_sq / 2), torch.nan)
    return LeaveOneOut(*map(series.as_result, (mean, cov, influence, p_value), (2, 3, 3, 1)))
