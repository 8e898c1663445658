"""How often an alarm is wrong, and how a defense changes that on the same episodes."""

from typing import Any

import numpy as np
from scipy import stats

from advssm_torch._support.statistics import Estimate, share_interval


def error_rates(raised: np.ndarray, undefended: np.ndarray, due: np.ndarray) -> dict[str, Any]:
    """Columns for each rate of the alarms `raised` (episodes), then for its change from those raised `undefended`."""
    ours, theirs = _errors(raised, due), _errors(undefended, due)
    columns: dict[str, Any] = {}
    for name, (wrong, cases) in ours.items():
        columns |= share_interval(wrong[cases]).columns(name)
    for name in ours:
        columns |= _paired_change(ours[name], theirs[name]).columns(f"{name}_change")
    return columns


def _errors(raised: np.ndarray, due: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each rate, the episodes that are wrong and those among which they are counted."""
    return {
        "false_positive": (raised & ~due, ~due),
        "false_negative": (~raised & due, due),
        "false_discovery": (raised & ~due, raised),
    }


def _paired_change(ours: tuple[np.ndarray, np.ndarray], theirs: tuple[np.ndarray, np.ndarray]) -> Estimate:
    """By the delta method, in which an episode that both get wrong adds next to no variance.

    Half an episode is added on either side, as Agresti and Min (2005) do, so that few changes give no false certainty.
    """
    if not (ours[1].any() and theirs[1].any()):
        return Estimate(np.nan, np.nan, np.nan)
    rates = [wrong.sum() / cases.sum() for wrong, cases in (ours, theirs)]
    pulls = [(wrong - rate * cases) / cases.sum() for rate, (wrong, cases) in zip(rates, (ours, theirs), strict=True)]
    half = stats.norm.ppf(0.975) * np.sqrt(np.square(pulls[0] - pulls[1]).sum() + 1 / (ours[1].sum() * theirs[1].sum()))
    change = rates[0] - rates[1]
    return Estimate(change, max(-1.0, change - half), min(1.0, change + half))
