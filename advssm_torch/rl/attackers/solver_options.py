"""The options of the solvers, and of the estimates that they maximise."""

from typing import Annotated

import torch
from pydantic import Field, PositiveFloat, PositiveInt

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch.solvers.pgd import PGD
from advssm_torch.solvers.search import Search

_DEFAULT = defaults("arena").attack


class Samples(Options):
    """The sizes of Algorithm 3's Monte Carlo estimates."""

    posterior_samples: PositiveInt = _DEFAULT.samples.posterior_samples
    policy_samples: PositiveInt = _DEFAULT.samples.policy_samples
    transition_samples: PositiveInt = _DEFAULT.samples.transition_samples


class PGDOptions(Options):
    steps: PositiveInt
    restarts: PositiveInt
    step_size: PositiveFloat = _DEFAULT.pgd.step_size
    raw: bool = _DEFAULT.pgd.raw

    def build(self, generator: torch.Generator) -> PGD:
        return PGD(**dict(self), generator=generator)


class SearchOptions(Options):
    rounds: PositiveInt = _DEFAULT.search.rounds
    directions: PositiveInt = _DEFAULT.search.directions
    radii: Annotated[int, Field(ge=3)] = _DEFAULT.search.radii

    def build(self, generator: torch.Generator) -> Search:
        return Search(**dict(self), generator=generator)
