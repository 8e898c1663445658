"""What names a row of a closed-loop summary, and what is measured for it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

BASELINES = ("noiseless", "clean")  # the perturbations that are no attacks
WORST, ANY_READING = "worst", "worst_any_reading"  # each repeats an attack
NOT_ATTACKS = (*BASELINES, WORST, ANY_READING)


def check_attack_name(name: str) -> str:
    if name in NOT_ATTACKS:
        raise ValueError(f"an attack cannot be named {name!r}, since the table has such rows of its own")
    return name


class Defense(NamedTuple):
    name: str = "none"
    strength: float = 0.0


class Condition(NamedTuple):
    """One row of a closed-loop summary."""

    perturbation: str
    defense: str = "none"
    strength: float = 0.0
    protocol: str = "blind"


class Measurement(NamedTuple):
    """What playing a condition gave. A skipped one has no returns, and its reason as the warning."""

    returns: np.ndarray
    details: dict[str, Any]  # further columns of the summary
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    replayed: "Measurement | None" = None  # the same attacker at another radius, where it seemed to do more harm

    @property
    def score(self) -> float:
        """By which the worst of several is chosen. The least of the reported means would be too low."""
        return self.details.get("selection_return", self.returns.mean())
