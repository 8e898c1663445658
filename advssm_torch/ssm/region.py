"""What every region of observations offers to an attack, and the box."""

import math
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, as_tensor
from advssm_torch.ssm.angles import Angles, wrap
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import Root, clip_to_ball, diagonal, matvec, ratio, unit


class Region:
    """The observations that an attacker may send, as the image of the unit ball under `from_ball`.

    Attacks work in the coordinates of that ball, so none needs to know the region's shape.
    """

    center: Tensor
    root: Root
    radius_sq: Tensor  # (...)
    angles: Angles

    @classmethod
    def from_root(cls, center: Tensor, spread: Root, radius_sq: Tensor, angles: Angles = ()) -> Self:
        """Build one from trusted parts, without checks."""
        region = cls.__new__(cls)
        region.center = torch.broadcast_tensors(center, radius_sq.unsqueeze(-1))[0]
        region.root, region.radius_sq, region.angles = spread, radius_sq, angles
        return region

    def detach(self) -> Self:
        return self.from_root(
            self.center.detach(), Root(*(x.detach() for x in self.root)), self.radius_sq.detach(), self.angles
        )

    @cached_property
    def radius(self) -> Tensor:
        """(..., 1)."""
        return self.radius_sq.sqrt().unsqueeze(-1)

    @property
    def half_width(self) -> Tensor:
        """(..., n): how far each entry can be from the centre."""
        return self.radius * self.root.factor.norm(dim=-1)

    def offset(self, point: Tensor) -> Tensor:
        """`point` less the centre."""
        return wrap(point - self.center, self.angles)

    def to_ball(self, point: Tensor) -> Tensor:
        """The coordinates of a point, which for one of the region lie in the unit ball."""
        return ratio(matvec(self.root.whitener, self.offset(point)), self.radius)

    def from_ball(self, coordinates: Tensor) -> Tensor:
        return self.center + matvec(self.root.factor, coordinates * self.radius)

    def clip(self, coordinates: Tensor) -> Tensor:
        """The nearest coordinates that `to_ball` gives to a point of the region."""
        return clip_to_ball(coordinates)

    def furthest(self, direction: Tensor) -> Tensor:
        """The coordinates of the point that lies furthest along a direction, such as a gradient."""
        return unit(direction)

    def pull_back(self, gradient: Tensor) -> Tensor:
        """A gradient by the observation, as one by the coordinates."""
        return matvec(self.root.factor.mT, gradient) * self.radius

    def _read(self, point: TensorLike) -> Tensor:
        point = as_tensor("point", point, self.center.dtype, self.center.device)
        if point.shape[-1:] != self.center.shape[-1:]:
            raise ValueError(f"point has shape {tuple(point.shape)}; pass it as (..., {self.center.shape[-1]})")
        return point

    def contains(self, point: TensorLike) -> Tensor:
        """Whether each point (..., n) is inside, allowing for rounding."""
        raise NotImplementedError

    def project(self, point: TensorLike) -> Tensor:
        """The nearest point of the region in Euclidean distance."""
        raise NotImplementedError

    def sample(
        self, shape: tuple[int, ...] = (), *, boundary: bool = False, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw (*shape, ..., n) uniformly from the inside, or the `furthest` point in a uniform direction."""
        size = (*shape, *self.center.shape[:-1], self.center.shape[-1] + 2)
        normal = torch.randn(size, dtype=self.center.dtype, device=self.center.device, generator=generator)
        return self.from_normal(normal, boundary=boundary)

    def from_normal(self, normal: Tensor, *, boundary: bool) -> Tensor:
        """`sample`, from standard normal draws (..., n + 2)."""
        raise NotImplementedError


class BoxRegion(Region):
    """Each entry lies within the diagonal of `root.factor` of the centre.

    `radius_sq` counts the entries that can move. So the corners lie on the unit sphere, and the part of the ball that
    sticks out of the box stands for the nearest face.
    """

    @property
    def half_width(self) -> Tensor:
        return diagonal(self.root.factor)

    def from_ball(self, coordinates: Tensor) -> Tensor:
        return self.center + self.half_width * (self.clip(coordinates) * self.radius)

    def clip(self, coordinates: Tensor) -> Tensor:
        return coordinates.clamp(-1 / self.radius, 1 / self.radius)

    def furthest(self, direction: Tensor) -> Tensor:
        return direction.sign() * (1 / self.radius)

    def contains(self, point: TensorLike) -> Tensor:
        point = self._read(point)
        rounding = 4 * torch.finfo(point.dtype).eps * (point.abs() + self.center.abs() + self.half_width)
        return (self.offset(point).abs() <= self.half_width + rounding).all(-1)

    def project(self, point: TensorLike) -> Tensor:
        return self.center + self.offset(self._read(point)).clamp(-self.half_width, self.half_width)

    def from_normal(self, normal: Tensor, *, boundary: bool) -> Tensor:
        draws = normal[..., :-2]
        return self.center + self.half_width * (draws.sign() if boundary else (draws / math.sqrt(2)).erf())


class Reach(Protocol):
    """What gives an attacker its region at each step, from the victim's prediction and the clean observation."""

    @property
    def needs_filter(self) -> bool:
        """Whether the region depends on the prediction."""

    def around(self, prediction: Prediction, obs: Tensor | None = None, /) -> Region: ...
