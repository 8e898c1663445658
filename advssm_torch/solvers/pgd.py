"""Projected gradient ascent over a region: the one loop behind every gradient attack."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count, check_number
from advssm_torch.solvers.problem import Harm, Problem, Solution, as_harm, pick_best, unless_broken
from advssm_torch.ssm.autodiff import value_and_gradient
from advssm_torch.ssm.linalg import identity, matvec, ratio
from advssm_torch.ssm.noise import FixedNoise
from advssm_torch.ssm.region import Region

_GROW, _SHRINK = 1.25, 0.4

Sloped = tuple[Harm, Tensor]  # the harm (starts, ...) at some points (starts, ..., n), and its gradient


def ascend(
    evaluate: Callable[[Tensor, bool], Sloped],
    move: Callable[[Tensor, Tensor, Tensor], Tensor],
    points: Tensor,
    first: Sloped,
    steps: int,
    step_size: float,
    keep_all: bool = False,
) -> tuple[Tensor, Harm]:
    """Climb from each of `points`, which are as `first` says. A step is kept only if it helps, and adapts its length.

    `evaluate(points, with_gradient)` judges points, and `move(points, gradient, length)` steps within the feasible set.
    """
    harm, gradient = first
    broken = gradient * 0 + harm.value.unsqueeze(-1) * 0  # stays 0 unless something is NaN or infinite
    length = torch.full_like(points[..., :1], step_size)
    for step in range(steps):
        moved = move(points, gradient, length)
        new_harm, new_gradient = evaluate(moved, step + 1 < steps)
        broken = broken + new_gradient * 0 + new_harm.value.unsqueeze(-1) * 0
        accept = new_harm.beats(harm) | keep_all
        harm, kept = new_harm.where(accept, harm), accept.unsqueeze(-1)
        points, gradient = torch.where(kept, moved, points), torch.where(kept, new_gradient, gradient)
        length = torch.where(kept, length * _GROW, length * _SHRINK).clamp_max(step_size)
    return unless_broken(points, broken.isnan().any(-1).any(0)), harm


def by_autograd(problem: Problem, points: Tensor, with_gradient: bool) -> Sloped:
    """The harm at `points`, and its gradient there, or zeros if that is not needed."""
    if not with_gradient:
        return as_harm(problem(points)), torch.zeros_like(points)
    tiers = []

    def value_at(variable: Tensor) -> Tensor:
        value, tier = as_harm(problem(variable))
        if variable.requires_grad and not value.requires_grad:
            raise ValueError("the objective has no gradient; pass solver=PGD(finite_difference=0.05) or Search()")
        tiers.append(tier)
        return value

    value, gradient = value_and_gradient(value_at, points, "the objective")
    return Harm(value, tiers[-1]), gradient


class PGD:
    """Maximises harm from several starts at once: the given point, the centre, then opposite random boundary points.

    By default it works where the region is the unit ball, so units and saturation do not matter. Each start takes
    normalised steps, keeps a step only if it helps, and adapts its length.

    Args:
        steps: how many steps each start takes.
        restarts: the number of starts.
        step_size: the longest step, in radii of the region.
        raw: run Algorithm 2 as printed: plain gradient steps, Euclidean projection, the last iterate.
        finite_difference: replace autograd by central differences of this many radii.
        generator: seeds the random starts, which are the same at every call.

    Shape:
        `solver(problem, region, start)` takes a `problem` from points (candidates, ..., n) to harms (candidates, ...),
        a region such as an `Ellipsoid`, and a `start` (..., n). It gives `observation` (..., n), `harm` (...) and
        `stalled` (...), the share of starts at which the gradient was zero.

    Example:
        >>> disc = adv.Ellipsoid([0.0, 0.0], torch.eye(2), radius_sq=25)
        >>> adv.PGD()(lambda x: 3 * x[..., 0] + 4 * x[..., 1], disc, disc.center).observation.round().tolist()
        [3.0, 4.0]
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

    def __repr__(self) -> str:
        names = ["steps", "restarts", "step_size", *(name for name in ("raw", "finite_difference") if vars(self)[name])]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)}' for name in names)})"

    @torch.no_grad()
    def __call__(self, problem: Problem, region: Region, start: Tensor, *, at_start: Sloped | None = None) -> Solution:
        """`at_start` is the harm at a `start` inside the region and its gradient, if the caller has them already."""
        return self.unrolled(problem, region.detach(), start, at_start=at_start)

    def unrolled(self, problem: Problem, region: Region, start: Tensor, *, at_start: Sloped | None = None) -> Solution:
        """The same, with derivatives through every step."""
        points, evaluate = self._starts(region, start), partial(self._evaluate, lambda x: problem(region.from_ball(x)))
        if at_start is None or self.restarts > 1:
            harm, gradient = evaluate(points, True)
        else:
            harm = at_start[0].map(lambda part: part[None])
            gradient = region.pull_back(at_start[1])[None]
        stalled = (gradient == 0).all(-1).to(points.dtype).mean(0)
        move = partial(self._move, region)
        best, harm = pick_best(*ascend(evaluate, move, points, (harm, gradient), self.steps, self.step_size, self.raw))
        return Solution(region.from_ball(best), harm.value, stalled)

    def _starts(self, region: Region, start: Tensor) -> Tensor:
        first = region.clip(region.to_ball(region.project(start) if self.raw else start))
        if self.restarts <= 2:
            return torch.stack([first, torch.zeros_like(first)][: self.restarts])
        others = region.furthest(self._noise(self.restarts - 2, first) * region.root.live)
        return torch.cat([first[None], torch.zeros_like(first[None]), others.expand(-1, *first.shape)])

    def _move(self, region: Region, points: Tensor, gradient: Tensor, length: Tensor) -> Tensor:
        if not self.raw:
            return region.clip(torch.addcmul(points, length, region.furthest(gradient)))
        by_observation = ratio(matvec(region.root.whitener.mT, gradient), region.radius)
        return region.to_ball(region.project(region.from_ball(points) + self.step_size * by_observation))

    def _evaluate(self, problem: Problem, points: Tensor, with_gradient: bool) -> Sloped:
        if self.finite_difference is None or not with_gradient:
            return by_autograd(problem, points, with_gradient)
        size = points.shape[-1]
        nudges = self.finite_difference * identity(size, points).reshape(size, *(1,) * (points.dim() - 1), size)
        around = torch.cat([points[None], points + nudges, points - nudges])
        harm = as_harm(problem(around.flatten(0, 1))).map(lambda x: x.unflatten(0, around.shape[:2]))
        slope = (harm.value[1 : size + 1] - harm.value[size + 1 :]) / (2 * self.finite_difference)
        return harm.map(lambda x: x[0]), slope.movedim(0, -1).to(points.dtype)
