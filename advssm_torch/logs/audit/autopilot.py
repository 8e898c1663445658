"""An autopilot's own filter, from the innovations that it logged. Nothing here depends on our model."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from scipy import stats

from advssm_torch.logs.audit.alarms import calibrate, count_readings, episodes, flagged_episodes
from advssm_torch.logs.audit.fit_check import FEWEST_READINGS, MOST_SPREAD
from advssm_torch.logs.read.clock import Clock
from advssm_torch.logs.read.grid import Column
from advssm_torch.logs.read.streams import LoggedInnovations

AXES = ("north", "east")
HONEST_MEDIAN = float(stats.chi2.median(1))


class AutopilotAudit(NamedTuple):
    tables: dict[str, pd.DataFrame]
    thresholds: dict[str, float | None]


def audit_autopilot(
    found: LoggedInnovations, honest_times: tuple[float, float] | None, mean_time: int | None
) -> AutopilotAudit:
    """The detectors are calibrated on what it accepted between `honest_times`, or else in its first half."""
    count, time = len(found.time), found.time.round(6)
    readings = {"time": time, "rejected": found.rejected}
    variance = found.variance * (np.nan if found.variance_origin == "none" else 1)
    for name, values in (("innovation", found.error), ("variance", variance), ("limit", found.limit)):
        readings |= {f"{name}_{axis}": column for axis, column in zip(AXES, values.T, strict=True)}

    honest = slice(0, count // 2)
    if honest_times is not None:
        honest = slice(
            int(np.searchsorted(time, honest_times[0])), int(np.searchsorted(time, honest_times[1], "right"))
        )
    whitened = torch.tensor(found.error / np.sqrt(found.variance))
    accepted = whitened.masked_fill(torch.tensor(found.rejected).unsqueeze(-1), torch.nan)[honest]
    detectors = calibrate(accepted, mean_time and min(mean_time, count_readings(accepted)))
    clock = Clock.counting(count)._replace(
        text=Column("time", pa.array(time).cast(pa.large_string()), np.arange(count))
    )
    rejections = {"gate": (found.rejected, np.abs(found.error / found.limit).max(-1))}
    parts = episodes(rejections, np.arange(count), clock, honest), flagged_episodes(detectors, whitened, clock, honest)

    about = {"filter": found.filter, "source": found.source, "gate": found.gate, "variances": found.variance_origin}
    about |= {"honest_first_row": honest.start, "honest_last_row": honest.stop - 1, "watched": bool(detectors)}  # type: ignore[dict-item]
    tables = {
        "autopilot": pd.DataFrame(readings),
        "autopilot_about": pd.DataFrame([about]),
        "autopilot_fit": pd.DataFrame(map(_honesty, AXES, (found.error**2 / variance).T)),
        "autopilot_alarms": pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True),
    }
    return AutopilotAudit(tables, {name: detector.threshold for name, detector in detectors.items()})


def _honesty(axis: str, squares: np.ndarray) -> dict[str, object]:
    """By the median of innovation² / variance, which a spell of rejections does not sway as it does the mean.

    Its 95% interval comes from the order statistics, and takes the readings as independent.
    """
    ordered = np.sort(squares[~np.isnan(squares)])
    median, low, high, verdict = np.nan, np.nan, np.nan, "unknown"
    if len(ordered) >= FEWEST_READINGS:
        rank = int(stats.binom.ppf(0.025, len(ordered), 0.5))
        median, low, high = np.median(ordered), ordered[rank - 1], ordered[-rank]
        verdict = "inflated" if high < HONEST_MEDIAN / MOST_SPREAD**2 else "honest"
        verdict = "overconfident" if low > HONEST_MEDIAN * MOST_SPREAD**2 else verdict
    row = {"axis": axis, "readings": len(squares), "median_square": median}
    return row | {"median_square_low": low, "median_square_high": high, "verdict": verdict}
