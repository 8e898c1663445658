"""What a solver is given, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from advssm_torch._support.waits import anywhere, is_checking
from advssm_torch.ssm.region import Region


class Harm(NamedTuple):
    """How bad each candidate is. Candidates are ranked by `tier` first, then by `value`, which supplies gradients.

    A greedy agent's real loss is a step function: it goes in `tier`, and a smooth stand-in goes in `value`.
    """

    value: Tensor
    tier: Tensor | None = None

    def beats(self, other: "Harm") -> Tensor:
        if self.tier is None or other.tier is None:
            return self.value > other.value
        return (self.tier > other.tier) | ((self.tier == other.tier) & (self.value > other.value))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Harm":
        return Harm(function(self.value), None if self.tier is None else function(self.tier))

    def where(self, mask: Tensor, other: "Harm") -> "Harm":
        tier = None if self.tier is None or other.tier is None else torch.where(mask, self.tier, other.tier)
        return Harm(torch.where(mask, self.value, other.value), tier)


def as_harm(result: Harm | Tensor) -> Harm:
    return result if isinstance(result, Harm) else Harm(result)


Problem = Callable[[Tensor], Harm | Tensor]  # observations (candidates, ..., do) to harms (candidates, ...)


class Solution(NamedTuple):
    """The most harmful observation found."""

    observation: Tensor  # (..., do)
    harm: Tensor  # (...)
    stalled: Tensor  # (...), the share of starts at which the gradient was zero


class Solver(Protocol):
    def __call__(self, problem: Problem, region: Region, start: Tensor, /) -> Solution: ...


def pick_best(points: Tensor, harm: Harm) -> tuple[Tensor, Harm]:
    """The best of the candidates on the first axis. The earliest wins a tie."""
    value = harm.value
    if harm.tier is not None:
        value = value.masked_fill(harm.tier < harm.tier.amax(0), -torch.inf)
    index = value.argmax(0, keepdim=True)
    return points.take_along_dim(index.unsqueeze(-1), 0)[0], harm.map(lambda x: x.gather(0, index)[0])


def unless_broken(point: Tensor, broken: Tensor) -> Tensor:
    """Raise ValueError if any `broken` (...) is set. Where checks are off, that `point` (..., n) becomes NaN."""
    if not is_checking():
        return point.masked_fill(broken.unsqueeze(-1), torch.nan)
    if anywhere(broken):
        raise ValueError("the objective or its gradient is NaN or infinite inside the plausible region")
    return point
