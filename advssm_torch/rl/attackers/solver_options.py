"""The options of the solvers, and of the estimates that they maximise."""

from typing import Annotated

import torch
from pydantic import Field, PositiveFloat, PositiveInt

from advssm_torch._support.options import Options
from advssm_torch.solvers.pgd import PGD
from advssm_torch.solvers.search import Search


class Samples(Options):
    """The sizes of Algorithm 3's Monte Carlo estimates."""

    posterior_samples: PositiveInt = 16
    policy_samples: PositiveInt = 1
    transition_samples: PositiveInt = 8


class PGDOptions(Options):
    steps: PositiveInt
    restarts: PositiveInt
    step_size: PositiveFloat = 2.0
    raw: bool = False

    def build(self, generator: torch.Generator) -> PGD:
        return PGD(**dict(self), generator=generator)


class SearchOptions(Options):
    rounds: PositiveInt = 3
    directions: PositiveInt = 8
    radii: Annotated[int, Field(ge=3)] = 8

    def build(self, generator: torch.Generator) -> Search:
        return Search(**dict(self), generator=generator)
