"""Estimates with 95% intervals."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats


class Estimate(NamedTuple):
    """An interval is NaN where too few samples define it."""

    mean: float
    low: float
    high: float

    def columns(self, name: str) -> dict[str, Any]:
        return {name: self.mean, f"{name}_low": self.low, f"{name}_high": self.high}


def mean_interval(samples: ArrayLike) -> Estimate:
    """Student's interval for the mean of independent samples."""
    values = np.asarray(samples, dtype=float)
    mean = float(values.mean())
    half = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)) if len(values) > 1 else np.nan
    return Estimate(mean, mean - half, mean + half)


def share_interval(events: ArrayLike) -> Estimate:
    """Wilson's interval for the share of independent trials that are true."""
    flags = np.asarray(events, dtype=bool)
    if not len(flags):
        return Estimate(np.nan, np.nan, np.nan)
    interval = stats.binomtest(int(flags.sum()), len(flags)).proportion_ci(method="wilson")
    return Estimate(float(flags.mean()), interval.low, interval.high)


def pooled_mean(samples: ArrayLike, groups: ArrayLike) -> Estimate:
    """The mean of samples of which only whole groups (episodes) are independent, by the delta method."""
    values, labels = np.asarray(samples, dtype=float), np.unique(np.asarray(groups), return_inverse=True)[1]
    if not len(values):
        return Estimate(np.nan, np.nan, np.nan)
    mean, counts = float(values.mean()), np.bincount(labels)
    spread = mean_interval((np.bincount(labels, values) - mean * counts) / counts.mean())
    return Estimate(mean, mean + spread.low, mean + spread.high)
