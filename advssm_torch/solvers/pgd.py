"""Projected gradient ascent over an ellipsoid: the one loop behind every gradient attack."""

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count, check_number
from advssm_torch.solvers.problem import Harm, Problem, Solution, as_harm, check_defined, pick_best
from advssm_torch.ssm.ellipsoid import Ellipsoid
from advssm_torch.ssm.linalg import clip_to_ball, identity, matvec, ratio, unit
from advssm_torch.ssm.noise import FixedNoise

_GROW, _SHRINK = 1.25, 0.4


class PGD:
    """Maximises harm from several starts at once: the given point, the centre, then opposite random boundary points.

    By default it works where the region is the unit ball, so units and saturation do not matter. Each start takes
    normalised steps of at most `step_size` radii, keeps a step only if it helps, and adapts its length. `raw=True` is
    Algorithm 2 as printed: plain gradient steps, Euclidean projection, the last iterate. `finite_difference` replaces
    autograd by central differences of that many radii.
    """

    def __init__(
        self,
        steps: int = 30,
        restarts: int = 8,
        step_size: float = 2.0,
        *,
        raw: bool = False,
        finite_difference: float | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        self.steps, self.restarts = check_count("steps", steps), check_count("restarts", restarts)
        self.step_size, self.raw = check_number("step_size", step_size), raw
        self.finite_difference = finite_difference
        if finite_difference is not None:
            check_number("finite_difference", finite_difference)
        self._noise = FixedNoise(generator)

    @classmethod
    def as_printed(cls, steps: int = 700, step_size: float = 1.5, finite_difference: float | None = None) -> "PGD":
        """Algorithm 2, with the settings of the authors' code."""
        return cls(steps, 1, step_size, raw=True, finite_difference=finite_difference)

    @property
    def uses_autograd(self) -> bool:
        return self.finite_difference is None

    @torch.no_grad()
    def __call__(
        self, problem: Problem, region: Ellipsoid, start: Tensor, *, at_start: tuple[Harm, Tensor] | None = None
    ) -> Solution:
        """`at_start` is the harm at a `start` inside the region and its gradient, if the caller has them already."""
        region = region.detach()
        points = self._starts(region, start)
        if at_start is None or self.restarts > 1:
            harm, gradient = self._evaluate(problem, region, points, with_gradient=True)
        else:
            harm = at_start[0].map(lambda part: part.detach()[None])
            gradient = (matvec(region.root.factor.mT, at_start[1]) * region.radius)[None]
        stalled = (gradient == 0).all(-1).to(points.dtype).mean(0)
        broken = gradient * 0 + harm.value.unsqueeze(-1) * 0  # stays 0 unless something is NaN or infinite
        length = torch.full_like(points[..., :1], self.step_size)
        for step in range(self.steps):
            moved = self._move(region, points, gradient, length)
            new_harm, new_gradient = self._evaluate(problem, region, moved, with_gradient=step + 1 < self.steps)
            broken.add_(new_gradient * 0).add_(new_harm.value.unsqueeze(-1) * 0)
            accept = new_harm.beats(harm) | self.raw
            harm, kept = new_harm.where(accept, harm), accept.unsqueeze(-1)
            points, gradient = torch.where(kept, moved, points), torch.where(kept, new_gradient, gradient)
            length = torch.where(kept, length * _GROW, length * _SHRINK).clamp_max(self.step_size)
        check_defined(broken.isnan())
        best, harm = pick_best(points, harm)
        return Solution(region.from_ball(best), harm.value, stalled)

    def _starts(self, region: Ellipsoid, start: Tensor) -> Tensor:
        first = clip_to_ball(region.to_ball(region.project(start) if self.raw else start))
        if self.restarts <= 2:
            return torch.stack([first, torch.zeros_like(first)][: self.restarts])
        others = unit(self._noise(self.restarts - 2, first) * region.root.live)
        return torch.cat([first[None], torch.zeros_like(first[None]), others.expand(-1, *first.shape)])

    def _move(self, region: Ellipsoid, points: Tensor, gradient: Tensor, length: Tensor) -> Tensor:
        if not self.raw:
            return clip_to_ball(torch.addcmul(points, length, unit(gradient)))
        by_observation = ratio(matvec(region.root.whitener.mT, gradient), region.radius)
        return region.to_ball(region.project(region.from_ball(points) + self.step_size * by_observation))

    def _evaluate(
        self, problem: Problem, region: Ellipsoid, points: Tensor, with_gradient: bool
    ) -> tuple[Harm, Tensor]:
        """The harm at points of the ball, and its gradient there."""
        if not with_gradient:
            return as_harm(problem(region.from_ball(points))), torch.zeros_like(points)
        if self.finite_difference is not None:
            size = points.shape[-1]
            nudges = self.finite_difference * identity(size, points).reshape(size, *(1,) * (points.dim() - 1), size)
            around = torch.cat([points[None], points + nudges, points - nudges])
            harm = as_harm(problem(region.from_ball(around.flatten(0, 1)))).map(
                lambda x: x.unflatten(0, around.shape[:2])
            )
            slope = (harm.value[1 : size + 1] - harm.value[size + 1 :]) / (2 * self.finite_difference)
            return harm.map(lambda x: x[0]), slope.movedim(0, -1).to(points.dtype)
        if torch.is_inference_mode_enabled():
            raise ValueError("PGD cannot take gradients under torch.inference_mode; use torch.no_grad")
        with torch.enable_grad():
            variable = points.detach().requires_grad_()
            harm = as_harm(problem(region.from_ball(variable)))
            if not harm.value.requires_grad:
                raise ValueError("the objective has no gradient; pass solver=PGD(finite_difference=0.05) or Search()")
            (gradient,) = torch.autograd.grad(harm.value.sum(), variable, materialize_grads=True)
        return harm.map(Tensor.detach), gradient
