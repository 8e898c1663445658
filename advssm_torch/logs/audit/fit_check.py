"""Whether the whitened innovations are what the model says: standard normal, and independent from step to step.

A fault is reported only if it is both beyond chance and large enough to matter, since a long log refutes any model.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from advssm_torch._support.statistics import mean_interval, share_interval

FEWEST_READINGS = 20
_LAGS, _CHANCE = 10, 1e-3
MOST_SPREAD, _MOST_CORRELATION, _MOST_BIAS, _MOST_TAIL = 1.25, 0.15, 0.25, 0.005
_TAIL = 0.001  # the honest share of the far tail
_COMPLAINTS = {
    "too wide": "The errors of {} are larger than the model says, so honest readings will look implausible.",
    "too narrow": "Most errors of {} are smaller than the model says, so the gate is wider than it need be.",
    "biased": "The errors of {} lean to one side, as when the model lacks a trend.",
    "correlated": "The errors of {} are correlated from step to step, which the model does not know.",
    "heavy tails": "Large errors of {} are far more common than the model says, so small p-values are no proof.",
}


def check_fit(whitened: np.ndarray, names: list[str], coverage: float) -> pd.DataFrame:
    """One row for each column of `whitened` (T, do) that has enough readings."""
    columns = {name: values[~np.isnan(values)] for name, values in zip(names, whitened.T, strict=True)}
    chance = _CHANCE / len(names)
    rows = [{"column": name, **_check(u, coverage, chance)} for name, u in columns.items() if len(u) >= FEWEST_READINGS]
    return pd.DataFrame(rows) if rows else pd.DataFrame(columns=["column", "faults"])


def _check(u: np.ndarray, coverage: float, chance: float) -> dict[str, Any]:
    count, centred = len(u), u - u.mean()
    lags = np.arange(1, min(_LAGS, count // 5) + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred or 1.0)
    whiteness_p = stats.chi2.sf(count * (count + 2) * (correlations**2 / (count - lags)).sum(), len(lags))
    # The spread is judged by shares of readings, which one outlier cannot sway as it does the variance.
    beyond_one, far = (int((np.abs(u - np.median(u)) > limit).sum()) for limit in (1, stats.norm.isf(_TAIL / 2)))
    honest = 2 * stats.norm.sf(1)
    unlikely = stats.binomtest(beyond_one, count, honest).pvalue < chance
    faults = {
        "too wide": unlikely and beyond_one / count > 2 * stats.norm.sf(1 / MOST_SPREAD),
        "too narrow": unlikely and beyond_one / count < 2 * stats.norm.sf(MOST_SPREAD),
        "biased": abs(u.mean()) > max(_MOST_BIAS, stats.norm.isf(chance / 2) * u.std() / math.sqrt(count)),
        "correlated": whiteness_p < chance and np.linalg.norm(correlations) > _MOST_CORRELATION,
        "heavy tails": far / count > _MOST_TAIL and stats.binom.sf(far - 1, count, _TAIL) < chance,
    }
    return {
        "readings": count,
        **mean_interval(u).columns("mean"),
        **mean_interval(u**2).columns("mean_square"),
        **share_interval(u**2 > stats.chi2.ppf(coverage, 1)).columns("outside"),
        "lag_1": correlations[0],
        "whiteness_p": whiteness_p,
        "faults": ", ".join(name for name, found in faults.items() if found),
    }


def complaints(table: pd.DataFrame) -> list[str]:
    """A sentence for each kind of fault in `check_fit`'s table."""
    found = {fault: [row.column for row in table.itertuples() if fault in row.faults] for fault in _COMPLAINTS}
    return [_COMPLAINTS[fault].format(_listed(names)) for fault, names in found.items() if names]


def _listed(names: list[str]) -> str:
    if len(names) > 3:
        return f"{names[0]} and {len(names) - 1} other columns"
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else names[0]
