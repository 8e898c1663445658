"""The rule that a hardening gives: several hypotheses, with constants that were learned for one task."""

from typing import Any, Self

from pydantic import model_validator
from torch import Tensor

from advssm_torch.defenses.clipping import whitened_gain
from advssm_torch.defenses.hypotheses import Constants, Hypotheses
from advssm_torch.defenses.trained import TrainedFor, TrainedRule
from advssm_torch.filters.rules import Update
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import length, ratio

FORMAT_VERSION = 2


class HardenedFacts(TrainedFor):
    """All that a rule.pt of format 2 holds."""

    depth: int
    constants: dict[str, float]

    @model_validator(mode="after")
    def _names_every_constant(self) -> Self:
        if {*self.constants, "hedge"} != set(Constants._fields):
            raise ValueError(f"constants must be {Constants._fields}, of which only hedge may be left out")
        return self


class HardenedRule(Hypotheses, TrainedRule):
    """`Hypotheses`, whose reported mean moves no further in a step than `bound(prediction)`."""

    facts: HardenedFacts

    def __init__(self, facts: HardenedFacts) -> None:
        super().__init__(depth=facts.depth, **facts.constants)
        self.facts = facts

    def extra_repr(self) -> str:
        return f"task={self.facts.task!r}, {super().extra_repr()}"

    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        self._check_sizes(prediction, obs)
        return super().forward(prediction, obs)

    def bound(self, prediction: Prediction) -> Tensor:
        return self.facts.limit * length(whitened_gain(prediction).flatten(-2)).squeeze(-1)

    def _allowed(self, prediction: Prediction, shift: Tensor) -> Tensor:
        bound = self.bound(prediction).unsqueeze(-1)
        return shift * ratio(bound, length(shift).maximum(bound))

    def stored(self) -> dict[str, Any]:
        """Numbers and text alone, for `torch.save`."""
        return {"format_version": FORMAT_VERSION, **self.facts.model_dump()}
