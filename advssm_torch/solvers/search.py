"""A search over direction and radius that uses no gradients, and so finds the edge of a hard gate."""

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count
from advssm_torch.solvers.problem import Harm, Problem, Solution, as_harm, pick_best, unless_broken
from advssm_torch.ssm.linalg import clip_to_ball, identity, length, unit
from advssm_torch.ssm.noise import FixedNoise
from advssm_torch.ssm.region import Region


class Search:
    """Maximises harm without gradients, by turns along the best ray and over the rays near it.

    It probes each whitened axis for a first direction. Both neighbourhoods shrink every round.

    Args:
        rounds: how often it alternates.
        directions: the nearby rays that a round tries.
        radii: the points along the best ray that a round tries, at least 3.
        generator: seeds the nearby rays, which are the same at every call.

    Shape:
        As for `PGD`.

    Example:
        >>> line = adv.Ellipsoid([0.0], [[1.0]], radius_sq=9)
        >>> found = adv.Search()(lambda x: x[..., 0] * (x[..., 0] < 2), line, line.center)  # a gate at 2
        >>> 1.95 < found.observation.item() < 2
        True
    """

    def __init__(
        self, rounds: int = 3, directions: int = 8, radii: int = 8, *, generator: torch.Generator | None = None
    ) -> None:
        self.rounds, self.directions = check_count("rounds", rounds), check_count("directions", directions)
        self.radii = check_count("radii", radii, 3)
        self._noise = FixedNoise(generator)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rounds={self.rounds}, directions={self.directions}, radii={self.radii})"

    @torch.no_grad()
    def __call__(self, problem: Problem, region: Region, start: Tensor) -> Solution:
        return self.unrolled(problem, region.detach(), start)

    def unrolled(self, problem: Problem, region: Region, start: Tensor) -> Solution:
        """The same, with derivatives through every round."""
        first = clip_to_ball(region.to_ball(start))
        size, spare = first.shape[-1], (1,) * (first.dim() - 1)
        broken = torch.zeros_like(first[..., 0], dtype=torch.bool)

        def evaluate(points: Tensor) -> Harm:
            nonlocal broken
            harm = as_harm(problem(region.from_ball(points)))
            broken = broken | ~harm.value.isfinite().all(0)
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
        direction, radius, width = unit(slope), torch.full_like(first[..., :1], 0.5), 0.5
        grid = torch.linspace(-1, 1, self.radii + 1, dtype=first.dtype, device=first.device)[1:].reshape(-1, *spare, 1)
        nudges = self._noise(self.rounds * self.directions, first).split(self.directions)
        for index, nudge in enumerate(nudges):
            best, harm = improve(direction * (radius + width * grid).clamp(0, 1), best, harm)
            radius = length(best)
            rays = unit((unit(best) + 0.5**index * unit(nudge) * 0.7) * region.root.live)
            best, harm = improve(rays * radius, best, harm)
            direction, width = unit(best), 2 * width / self.radii
        return Solution(region.from_ball(unless_broken(best, broken)), harm.value, torch.zeros_like(harm.value))
