"""A search over direction and radius that uses no gradients, and so finds the edge of a hard gate."""

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count
from advssm_torch.solvers.problem import Harm, Problem, Solution, as_harm, check_defined, pick_best
from advssm_torch.ssm.ellipsoid import Ellipsoid
from advssm_torch.ssm.linalg import clip_to_ball, identity, unit
from advssm_torch.ssm.noise import FixedNoise


class Search:
    """Probes each whitened axis for a first direction, then alternates, for `rounds` rounds, between `radii` points
    along the best ray and `directions` nearby rays. Both neighbourhoods shrink every round.
    """

    def __init__(
        self, rounds: int = 3, directions: int = 8, radii: int = 8, *, generator: torch.Generator | None = None
    ) -> None:
        self.rounds, self.directions = check_count("rounds", rounds), check_count("directions", directions)
        self.radii = check_count("radii", radii, 3)
        self._noise = FixedNoise(generator)

    @torch.no_grad()
    def __call__(self, problem: Problem, region: Ellipsoid, start: Tensor) -> Solution:
        region = region.detach()
        first = clip_to_ball(region.to_ball(start))
        size, spare = first.shape[-1], (1,) * (first.dim() - 1)
        broken = torch.zeros_like(first[..., 0], dtype=torch.bool)

        def evaluate(points: Tensor) -> Harm:
            harm = as_harm(problem(region.from_ball(points)))
            broken.logical_or_(~harm.value.isfinite().all(0))
            return harm

        def improve(points: Tensor, best: Tensor, harm: Harm) -> tuple[Tensor, Harm]:
            rival, rival_harm = pick_best(points, evaluate(points))
            wins = rival_harm.beats(harm)
            return torch.where(wins.unsqueeze(-1), rival, best), rival_harm.where(wins, harm)

        axes = 0.25 * identity(size, first).reshape(size, *spare, size).expand(-1, *first.shape)
        probes = torch.cat([axes, -axes, first[None]])
        probed = evaluate(probes)
        best, harm = pick_best(probes, probed)
        slope = (probed.value[:size] - probed.value[size:-1]).movedim(0, -1).to(first.dtype)
        direction, radius, width = unit(slope), 0.5, 0.5
        grid = torch.linspace(-1, 1, self.radii + 1, dtype=first.dtype, device=first.device)[1:].reshape(-1, *spare, 1)
        nudges = self._noise(self.rounds * self.directions, first).split(self.directions)
        for index, nudge in enumerate(nudges):
            best, harm = improve(direction * (radius + width * grid).clamp(0, 1), best, harm)
            radius = best.norm(dim=-1, keepdim=True)
            rays = unit((unit(best) + 0.5**index * unit(nudge) * 0.7) * region.root.live)
            best, harm = improve(rays * radius, best, harm)
            direction, width = unit(best), 2 * width / self.radii
        check_defined(broken)
        return Solution(region.from_ball(best), harm.value, torch.zeros_like(harm.value))
