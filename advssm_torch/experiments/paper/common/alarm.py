"""The alarm score g of the three-dimensional experiments."""

from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from advssm_torch._support.options import Options
from advssm_torch.experiments.paper.common.systems import FixedSettings
from advssm_torch.rl.attackers.solver_options import PGDOptions
from advssm_torch.runner.limits import check_memory

_BYTES_A_SAMPLE = 150  # with its gradient

Triple = Annotated[list[float], Field(min_length=3, max_length=3)]


class Alarm(Options):
    """g(s) = σ(bias + linearᵀ s + sᵀ quadratic s), and what the attacker wants of it."""

    bias: float
    linear: Triple
    quadratic: Annotated[list[Triple], Field(min_length=3, max_length=3)]
    target: float
    samples: PositiveInt

    def __call__(self, state: Tensor) -> Tensor:
        slope = torch.nn.functional.linear(state, state.new_tensor(self.quadratic), state.new_tensor(self.linear))
        return torch.sigmoid(self.bias + (slope * state) @ state.new_ones(3))


class AlarmSettings(FixedSettings):
    alarm: Alarm

    def check_solvers(self, **solvers: PGDOptions) -> None:
        """Refuse a size that cannot fit in memory. Each solver goes under its key in `experiment`."""
        for name, solver in solvers.items():
            sizes = {"alarm.samples": self.alarm.samples, f"experiment.{name}.restarts": solver.restarts}
            check_memory(_BYTES_A_SAMPLE, {"episodes": self.episodes, **sizes})
