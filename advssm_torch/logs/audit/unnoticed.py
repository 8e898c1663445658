"""The run of readings that drags a linear filter farthest while it passes the gate and raises no alarm.

The last shift is linear in the whitened innovations u, and every limit on them is convex. So along one direction the
problem is convex, and the method of multipliers solves it: L-BFGS, with gradients by autograd, minimises a penalty
whose multipliers are then updated. The direction is left free, and starts both ways along a given one.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from advssm_torch.defenses.detectors import Detector
from advssm_torch.logs.audit.constraints import Limit, detector_limit, gate_limit
from advssm_torch.logs.audit.response import FilterResponse

# For each round: the weight of the penalty, and the softness of the limits' corners.
_ROUNDS = ((3, 0.1), (10, 0.03), (10, 0.01), (30, 0.01), (30, 0.003), *((w, 0.001) for w in (100, 100, 300, 300, 1000)))
_STEPS, _FEWEST_STEPS, _WORK = 30, 6, 3_000_000  # in a round; a large problem gets only _WORK / entries
_HISTORY, _HALVINGS = 6, 24
_INSIDE = 1 - 1e-5


class Problem(NamedTuple):
    """A batch (...) of spoofs of n steps. The last shift is `coasting` + `levers` @ u, with u flattened."""

    levers: Tensor  # (..., m, n do), 0 for what is not observed
    coasting: Tensor  # (..., m)
    observed: Tensor  # (..., n, do)
    limits: list[tuple[Limit, Tensor]]  # each with whether it applies (..., 1)

    def shift(self, u: Tensor) -> Tensor:
        return self.coasting + vecdot(self.levers, u.flatten(-2).unsqueeze(-2))

    def margins(self, u: Tensor, softness: float = 0) -> Tensor:
        return torch.cat([limit(u, softness) * applies for limit, applies in self.limits], -1)


def optimise(
    response: FilterResponse,
    readout: Tensor,
    gate: dict[str, float],
    push: Tensor,
    watchers: list[tuple[Detector, Tensor]],
    watching: Tensor,
) -> Tensor:
    """The whitened innovations (cases, windows, n, do) of the worst unnoticed spoofs.

    `push` (windows, n, do) is that of the worst spoof under the gate alone. `watchers` are the detectors with their
    memories (windows, size), and `watching` (cases, watchers) says which of them each case must get past.
    """
    observed = ~response.obs.isnan()
    seen = observed.any(-1)
    order = seen.logical_not().argsort(dim=-1, stable=True)[:, : int(seen.sum(-1).max())]
    rows = torch.arange(len(order), device=order.device).unsqueeze(-1), order  # those with a reading, then padding
    limits = [(gate_limit(gate, response.factor[rows], observed[rows]), watching.new_ones(()))]
    for (detector, memory), applies in zip(watchers, watching.mT, strict=True):
        limits.append((detector_limit(detector, memory, observed[rows]), applies[:, None, None]))
    levers = response.levers(readout).transpose(1, 2)[rows].transpose(1, 2).flatten(-2)
    coasting = response.shifts(torch.zeros_like(response.whitened))[:, -1] @ readout.mT
    u = push.new_zeros(len(watching), *push.shape)
    problem = Problem(levers, coasting, observed[rows], limits)
    u[:, *rows] = _solve(problem, push[rows].nan_to_num(0).expand(len(watching), -1, -1, -1))
    return u


def _solve(problem: Problem, push: Tensor) -> Tensor:
    """The best u (..., n, do) within the limits, from a `push` of that shape, which need not be within them."""
    starts = _within_limits(problem, torch.stack([push, -push]))
    u, size = starts, starts.square().mean((-2, -1), keepdim=True).sqrt().amax(0).clamp_min(1e-6)
    # In these units the pull on all steps together is about as large as their number, and so are the multipliers.
    worth = (problem.levers.norm(dim=-2).sum(-1) * size[..., 0, 0] / push.shape[-2]).clamp_min(1e-300)
    multipliers = torch.zeros_like(problem.margins(u))
    for weight, softness in _ROUNDS:

        def loss(x: Tensor, weight: float = weight, softness: float = softness, held: Tensor = multipliers) -> Tensor:
            u = x.view_as(starts) * size * problem.observed
            excess = (held + weight * problem.margins(u, softness)).relu()
            return excess.square().sum(-1) / (2 * weight) - problem.shift(u).norm(dim=-1) / worth

        steps = min(_STEPS, max(_FEWEST_STEPS, _WORK // u.numel()))
        u = _minimise(loss, (u / size).flatten(-2), steps, 1 / weight).view_as(starts) * size * problem.observed
        multipliers = (multipliers + weight * problem.margins(u, softness)).relu()
    found = torch.cat([_within_limits(problem, u), starts]) * _INSIDE
    best = problem.shift(found).norm(dim=-1).nan_to_num(0).argmax(0)
    return found.take_along_dim(best[None, ..., None, None], 0)[0]


def _within_limits(problem: Problem, u: Tensor) -> Tensor:
    """The largest multiple of u up to 1 that keeps them. Feeding the filter its own prediction, with u = 0, does."""
    share = u.new_zeros(*u.shape[:-2], 1, 1)
    for halving in range(1, _HALVINGS + 1):
        tried = share + 0.5**halving
        share = tried.where((problem.margins(tried * u) <= 0).all(-1)[..., None, None], share)
    return share * u


def _minimise(loss: Callable[[Tensor], Tensor], x: Tensor, steps: int, first_step: float) -> Tensor:
    """L-BFGS on each row of `x` (..., size) apart, which the usual optimisers would treat as one ill-scaled problem.

    A row whose step does not lower its loss stays where it is, and tries a shorter one.
    """

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            value = loss(x := x.detach().requires_grad_())
            return value.detach().unsqueeze(-1), torch.autograd.grad(value.sum(), x)[0]

    def dot(one: Tensor, other: Tensor) -> Tensor:
        return vecdot(one, other).unsqueeze(-1)

    value, slope = evaluate(x)
    length, scale = torch.ones_like(value), torch.full_like(value, first_step)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    for _ in range(steps):
        direction, parts = -slope, []
        for moved, turned, inverse in reversed(history):
            parts.append(inverse * dot(moved, direction))
            direction = direction.addcmul(parts[-1], turned, value=-1)
        direction = direction * scale
        for (moved, turned, inverse), part in zip(history, reversed(parts), strict=True):
            direction = direction.addcmul(part - inverse * dot(turned, direction), moved)
        moved = length * direction
        new_value, new_slope = evaluate(x + moved)
        turned, better = new_slope - slope, new_value <= value
        curvature = dot(moved, turned)
        convex = curvature > 1e-6 * dot(moved, moved)
        history = [*history[1 - _HISTORY :], (moved, turned, curvature.reciprocal().where(convex, 0))]
        scale = (curvature / dot(turned, turned)).where(convex, scale)
        length = torch.where(better, torch.where(convex, (4 * length).clamp_max(1), 2 * length), length / 2)
        x, value, slope = (x + moved).where(better, x), new_value.where(better, value), new_slope.where(better, slope)
    return x
