"""The detectors with memory on a log: thresholds from an honest stretch, and the episodes that they flag."""

import numpy as np
import pandas as pd
from torch import Tensor

from advssm_torch.defenses.detectors import CUSUM, MEWMA, Detector, WindowedChiSquare
from advssm_torch.logs.read.clock import Clock

FEWEST_HONEST = 30
_SAME_EPISODE = 20  # readings between alarms
_COLUMNS = ["detector", "start", "end", "alarms", "peak", "in_honest_stretch", "first_row", "last_row"]


def count_readings(whitened: Tensor) -> int:
    return int((~whitened.isnan()).any(-1).sum())


def calibrate(honest: Tensor, mean_time: int | None) -> dict[str, Detector]:
    """By default each may raise one alarm in all of `honest` (T, do). There are none if it is too short."""
    readings = count_readings(honest)
    if mean_time is not None and mean_time > readings:
        raise ValueError(
            f"experiment.false_alarm_every={mean_time} needs that many honest readings, and there are {readings}; "
            "lower it, or widen data.honest"
        )
    if readings < FEWEST_HONEST:
        return {}
    detectors = {"windowed_chi2": WindowedChiSquare(), "cusum": CUSUM(), "mewma": MEWMA()}
    return {name: detector.calibrated(honest, mean_time or readings) for name, detector in detectors.items()}


def flagged_episodes(detectors: dict[str, Detector], whitened: Tensor, clock: Clock, honest: slice) -> pd.DataFrame:
    """One row for each run of one detector's alarms. `peak` is its highest score, and rows count from 0."""
    found = {name: detector(whitened) for name, detector in detectors.items()}
    verdicts = {name: (each.alarm.cpu().numpy(), each.score.cpu().numpy()) for name, each in found.items()}
    return episodes(verdicts, (~whitened.isnan()).any(-1).cumsum(0).cpu().numpy(), clock, honest)


def episodes(
    verdicts: dict[str, tuple[np.ndarray, np.ndarray]], readings: np.ndarray, clock: Clock, honest: slice
) -> pd.DataFrame:
    """From each one's alarm and score at every row, and the count of `readings` up to it."""
    parts = []
    for name, (alarm, score) in verdicts.items():
        rows = np.flatnonzero(alarm)
        alarms = pd.DataFrame({"row": rows, "score": score[rows]})
        runs = alarms.groupby((pd.Series(readings[rows]).diff() > _SAME_EPISODE).cumsum()).agg(
            first_row=("row", "min"), last_row=("row", "max"), alarms=("row", "size"), peak=("score", "max")
        )
        parts += [runs.assign(detector=name)] * bool(len(rows))
    if not parts:
        return pd.DataFrame(columns=_COLUMNS)
    table = pd.concat(parts).sort_values("first_row", kind="stable", ignore_index=True)
    start, end = (clock.text.take(table[name].to_numpy()).as_series() for name in ("first_row", "last_row"))
    inside = (table.first_row >= honest.start) & (table.last_row < honest.stop)
    return table.assign(start=start, end=end, in_honest_stretch=inside)[_COLUMNS]
