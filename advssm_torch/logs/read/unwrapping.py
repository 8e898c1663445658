"""Columns that wrap round, as the continuous series that a linear model can follow."""

import math

import numpy as np
import pandas as pd

TURNS = {"degrees": 360.0, "radians": 2 * math.pi}


def wrap(values: np.ndarray, turn: float, low: float | None = None) -> np.ndarray:
    """Into one turn from `low`, by default the one around zero."""
    low = -turn / 2 if low is None else low
    return values - turn * np.floor((values - low) / turn)


def unwrap(values: np.ndarray, turn: float) -> np.ndarray:
    """Add whole turns to make the series continuous. NaN stays NaN.

    Each value goes to the turn nearest its neighbours. Going by the value before alone, as `numpy.unwrap` does, would
    let one outlier near the opposite side put all that follow a whole turn off.
    """
    seen, result = ~np.isnan(values), values.copy()
    if seen.sum() < 2:
        return result
    angles = values[seen]
    rates = pd.Series(wrap(np.diff(angles), turn)).rolling(7, center=True, min_periods=1).median()
    steady = np.r_[0, rates.cumsum()]
    pointers = np.convolve(np.exp(2j * math.pi * (angles - steady) / turn), np.ones(5))[2:-2]
    turns = np.rint((steady + np.unwrap(np.angle(pointers)) * turn / (2 * math.pi) - angles) / turn)
    result[seen] = angles + turn * (turns - turns[0])
    return result


def lowest_angle(values: np.ndarray, turn: float) -> float | None:
    """Where the column's own range begins: at 0 or half a turn below. None if it keeps counting past a turn."""
    least, most, slack = np.nanmin(values), np.nanmax(values), 1e-3 * turn
    if least >= 0 and most <= turn + slack:
        return 0.0
    return -turn / 2 if max(-least, most) <= turn / 2 + slack else None


def seems_to_wrap(values: np.ndarray) -> str | None:
    """The key of TURNS under which the column stays within one turn and jumps from one end of it to the other."""
    seen = values[~np.isnan(values)]
    if len(seen) < 5 or len(np.unique(seen[:10_000])) < 5:
        return None
    steps = np.diff(seen)
    for name, turn in TURNS.items():
        short = np.abs(wrap(steps, turn))
        usual = np.quantile(short, 0.75)
        crossings = (np.abs(steps) > turn / 2) & (short <= max(4 * usual, turn / 100))
        if lowest_angle(seen, turn) is not None and usual < turn / 12 and crossings.any():
            return name
    return None
