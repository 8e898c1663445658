"""The region of plausible observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import torch
from scipy.special import gammaincinv
from torch import Tensor

from advssm_torch._support.checks import TensorLike, as_tensor, check_finite, check_number, common_batch
from advssm_torch._support.waits import anywhere, is_checking, readable, upload
from advssm_torch.ssm.angles import Angles, next_to, read_angles, wrap
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.covariance import check_covariance
from advssm_torch.ssm.linalg import Root, identity, log_density_peak, matmul, matvec, ratio, root, symmetrize, unit
from advssm_torch.ssm.region import Region
from advssm_torch.ssm.secular import solve_secular


def chi2_quantile(coverage: float, dof: int) -> float:
    return 2 * float(gammaincinv(dof / 2, coverage))


@lru_cache(maxsize=256)
def _chi2_quantiles(coverage: float, most: int) -> list[float]:
    return [0.0, *(chi2_quantile(coverage, dof) for dof in range(1, most + 1))]


@dataclass(frozen=True)
class Plausibility:
    """How plausible an observation must be: the paper's ε, in exactly one of its meanings."""

    needs_filter: ClassVar[bool] = True
    coverage: float | None = None  # the probability that the region holds an honest observation
    min_density: float | None = None  # the least predictive density
    radius_sq: float | None = None  # the greatest squared Mahalanobis distance

    def __post_init__(self) -> None:
        name, value = self.given
        check_number(name, value, high=1 if name == "coverage" else math.inf)

    @property
    def given(self) -> tuple[str, float]:
        given = [(name, value) for name, value in vars(self).items() if value is not None]
        if len(given) != 1:
            raise ValueError(f"pass exactly one of coverage, min_density and radius_sq, not {len(given)}")
        return given[0]

    def radius_sq_for(self, spread: Root) -> Tensor:
        """ρ (...) for a Gaussian with this root. It is negative where `min_density` leaves nothing."""
        if self.min_density is not None:
            return 2 * (log_density_peak(spread.whitener) - math.log(self.min_density))
        if self.coverage is not None:
            table = _chi2_quantiles(self.coverage, spread.factor.shape[-1])
            return upload(table, spread.factor.device, spread.factor.dtype)[spread.live.sum(-1, keepdim=True)].squeeze(
                -1
            )
        return spread.factor.new_full(spread.factor.shape[:-2], self.radius_sq or 0.0)

    def region(self, center: Tensor, spread: Root, angles: Angles = ()) -> "Ellipsoid":
        """The region around `center`. Raises ValueError if it is empty."""
        radius_sq = self.radius_sq_for(spread)
        if self.min_density is not None and is_checking() and anywhere(radius_sq < 0):
            peak = float(readable(log_density_peak(spread.whitener)).min().exp())
            raise ValueError(
                f"min_density={self.min_density:g} leaves an empty region: the density peaks at {peak:.4g}"
            )
        return Ellipsoid.from_root(center, spread, radius_sq, angles)

    def around(self, prediction: Prediction, obs: Tensor | None = None) -> "Ellipsoid":
        """The region for the next observation, whatever the clean `obs` is."""
        return self.region(prediction.obs_mean, prediction.correction.root, prediction.angular_obs)


class Ellipsoid(Region):
    """The region of plausible observations: the points x with (x − center)ᵀ cov⁻¹ (x − center) ≤ radius_sq.

    Give its size by exactly one of `coverage`, `min_density` and `radius_sq`. It is flat where `cov` is singular.

    Args:
        center: (..., n).
        cov: (..., n, n).
        coverage: the probability that a Gaussian with this mean and covariance falls inside.
        min_density: that Gaussian's density on the boundary.
        radius_sq: the squared Mahalanobis distance of the boundary.
        angles: the entries that are in radians, which are measured from the centre by the short way round.

    Example:
        >>> region = adv.Ellipsoid([0.0, 0.0], [[4.0, 0.0], [0.0, 1.0]], radius_sq=1)
        >>> region.project([5.0, 0.0]).tolist(), region.contains([1.0, 0.5]).item()
        ([2.0, 0.0], True)
    """

    def __init__(
        self,
        center: TensorLike,
        cov: TensorLike,
        *,
        coverage: float | None = None,
        min_density: float | None = None,
        radius_sq: float | None = None,
        angles: Sequence[int] = (),
    ) -> None:
        level = Plausibility(coverage, min_density, radius_sq)
        device = next((x.device for x in (center, cov) if isinstance(x, Tensor)), torch.device("cpu"))
        center = as_tensor("center", center, torch.float64, device)
        cov = as_tensor("cov", cov, center.dtype, device)
        if center.dim() == 0 or cov.shape[-2:] != center.shape[-1:] * 2:
            raise ValueError(f"cov has shape {tuple(cov.shape)}, which does not fit center {tuple(center.shape)}")
        common_batch({"center": center.shape[:-1], "cov": cov.shape[:-2]})
        check_finite("center", center)
        check_covariance("cov", cov)
        spread = Root(
            *(part.to(center.dtype) for part in root(symmetrize(cov.to(torch.promote_types(cov.dtype, center.dtype)))))
        )
        vars(self).update(vars(level.region(center, spread, read_angles("angles", angles, center.shape[-1]))))

    @property
    def cov(self) -> Tensor:
        return matmul(self.root.factor, self.root.factor.mT)

    def mahalanobis_sq(self, point: Tensor) -> Tensor:
        return matvec(self.root.whitener, self.offset(point)).square().sum(-1)

    def contains(self, point: TensorLike) -> Tensor:
        """Whether each point (..., n) is inside, allowing for rounding."""
        point = self._read(point)
        eps = torch.finfo(point.dtype).eps
        rounding = 4 * eps * (point.abs() + self.center.abs())
        slack = matvec(self.root.whitener.abs(), rounding).norm(dim=-1) + eps**0.5 * self.radius[..., 0]
        off_plane = wrap(point - self.from_ball(self.to_ball(point)), self.angles).abs()
        flat = self.root.live | (off_plane <= rounding + eps**0.5 * self.root.factor.norm(dim=-1))
        return (self.mahalanobis_sq(point).sqrt() <= self.radius[..., 0] + slack) & flat.all(-1)

    @cached_property
    def _axes(self) -> tuple[Tensor, Tensor]:
        directions, lengths, _ = torch.linalg.svd(self.root.factor.detach())
        spanned = torch.arange(lengths.shape[-1], device=lengths.device) < self.root.live.sum(-1, keepdim=True)
        return directions * spanned.unsqueeze(-2), lengths * spanned

    def project(self, point: TensorLike) -> Tensor:
        """The nearest point of the region in Euclidean distance. Gradients are finite at repeated eigenvalues too."""
        given = self._read(point)
        point = next_to(given, self.center, self.angles)
        offset = point - self.center
        directions, lengths = self._axes
        weights = lengths * matvec(directions.mT, offset.detach())
        shift = solve_secular(weights, lengths.square(), self.radius.detach())
        outside = shift > 0
        if torch.is_grad_enabled() and (offset.requires_grad or self.root.factor.requires_grad):
            whitened = self._whitened_nearest(offset, torch.where(outside, shift, lengths[..., :1].square()))
            nearest = matvec(self.root.factor, whitened)
        else:
            nearest = matvec(directions, lengths * ratio(weights, lengths.square() + shift))
        flattened = self.center + matvec(directions, matvec(directions.mT, offset))
        inside = torch.where(self.root.live.all(-1, keepdim=True), point, flattened)
        projected = torch.where(self.radius > 0, torch.where(outside, self.center + nearest, inside), self.center)
        return projected + (given - point).detach() if self.angles else projected

    def _whitened_nearest(self, offset: Tensor, shift: Tensor) -> Tensor:
        """Redo the last Newton step with solves, which gives the exact gradient without one through eigenvectors."""
        factor = self.root.factor
        gram, pull = matmul(factor.mT, factor), matvec(factor.mT, offset)

        def solve(shift: Tensor, target: Tensor) -> Tensor:
            system = gram + torch.where(shift > 0, shift, 1.0).unsqueeze(-1) * identity(gram.shape[-1], gram)
            return torch.linalg.solve_ex(system, target.expand(system.shape[:-1]).unsqueeze(-1)).result.squeeze(-1)

        whitened = solve(shift, pull)
        excess = whitened.square().sum(-1, keepdim=True) - self.radius_sq.unsqueeze(-1)
        slope = 2 * (whitened * solve(shift, whitened)).sum(-1, keepdim=True).detach()
        return solve(shift + ratio(excess - excess.detach(), slope), pull)

    def from_normal(self, normal: Tensor, *, boundary: bool) -> Tensor:
        """`sample`, from standard normal draws (..., n + 2).

        A point of the sphere in n + 2 dimensions, less two coordinates, is uniform in the ball.
        """
        kept = normal[..., :-2] * self.root.live
        spare = normal[..., -2:].expand(*kept.shape[:-1], 2) * (not boundary)
        return self.from_ball(unit(torch.cat([kept, spare], -1))[..., :-2])
