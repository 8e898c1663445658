"""Checked options, for the attacks of the suite and for the configuration alike."""

from typing import Annotated

import torch
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt

from advssm_torch.solvers.pgd import PGD
from advssm_torch.solvers.search import Search

Share = Annotated[float, Field(gt=0, lt=1)]
Probability = Annotated[float, Field(ge=0, le=1)]


class Options(BaseModel):
    """Keyword arguments of which an unknown name or a bad value raises ValueError."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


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
