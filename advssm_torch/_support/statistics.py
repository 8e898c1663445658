"""Estimates with 95% intervals."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit  # scipy.stats takes most of a second to import, in every worker

_NORMAL_QUANTILE = ndtri(0.975)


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
    half = (
        float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else np.nan
    )
    return Estimate(mean, mean - half, mean + half)


def share_interval(events: ArrayLike) -> Estimate:
    """Wilson's interval for the share of independent trials that are true."""
    flags = np.asarray(events, dtype=bool)
    return _wilson(float(flags.mean()), len(flags)) if len(flags) else Estimate(np.nan, np.nan, np.nan)


def _wilson(share: float, trials: float) -> Estimate:
    pull = _NORMAL_QUANTILE**2 / trials
    center, half = (share + pull / 2) / (1 + pull), np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return Estimate(share, float(np.clip(center - half, 0, share)), float(np.clip(center + half, share, 1)))


def pooled_mean(samples: ArrayLike, groups: ArrayLike) -> Estimate:
    """The mean of samples of which only whole groups (episodes) are independent, by the delta method.

    Samples of 0 and 1 are events. They get Wilson's interval for the number of independent trials that would be as
    precise. If they are all alike, nothing tells that number, and a group counts as one.
    """
    values, labels = np.asarray(samples, dtype=float), np.unique(np.asarray(groups), return_inverse=True)[1]
    if not len(values):
        return Estimate(np.nan, np.nan, np.nan)
    mean, counts = float(values.mean()), np.bincount(labels)
    half = mean_interval((np.bincount(labels, values) - mean * counts) / counts.mean()).high
    if not np.isin(values, (0, 1)).all():
        return Estimate(mean, mean - half, mean + half)
    if mean in (0, 1) or len(counts) == 1:
        return _wilson(mean, len(counts))
    return _wilson(mean, 1 / max(1 / len(values), (half / _NORMAL_QUANTILE) ** 2 / (mean * (1 - mean))))
