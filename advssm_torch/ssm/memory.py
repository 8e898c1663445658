"""How a rule's memory travels beside a belief or an update."""

from typing import Any, Self

from torch import Tensor


class CarriesMemory:
    """Gives a named tuple a `memory` attribute that is no field, so the tuple unpacks as it would without."""

    memory: Tensor | None = None  # (..., size); None before the first step, and for a rule that keeps none

    def _with_memory(self, memory: Tensor | None) -> Self:
        self.memory = memory
        return self

    def _replace(self, **changes: Any) -> Self:
        memory = changes.pop("memory", self.memory)
        return super()._replace(**changes)._with_memory(memory)  # type: ignore[misc]
