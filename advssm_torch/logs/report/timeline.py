"""Alarms over time, with a lane for each detector."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from advssm_torch._support.style import color, panels
from advssm_torch.logs.report.findings import About
from advssm_torch.logs.report.overview import thinned, time_axis

DETECTORS = {"windowed_chi2": "windowed χ²", "cusum": "CUSUM", "mewma": "MEWMA"}
_MOST_EPISODES = 500  # in a lane


def draw_lanes(
    axes: Axes, lanes: Mapping[str, str], alarms: pd.DataFrame, time: pd.Series, honest: tuple[int, int]
) -> None:
    """`time` is indexed by row, and may lack some."""

    def at(rows: object) -> pd.Series:
        return time.iloc[time.index.searchsorted(np.asarray(rows, int)).clip(max=len(time) - 1)]

    if honest[1] > honest[0]:
        axes.axvspan(*at(honest), color=color("dir_clip"), alpha=0.12, lw=0, label="taken as honest")
    for place, name in enumerate(lanes):
        found = alarms[alarms.detector == name].sort_values("alarms").tail(_MOST_EPISODES)
        if len(found):
            first, last, level = at(found.first_row), at(found.last_row), np.full(len(found), place)
            axes.hlines(level, first, last, color=color("attack"), linewidth=7)
            axes.plot(first, level, "|", color=color("attack"), markersize=10, markeredgewidth=1.5)
    axes.set_yticks(range(len(lanes)), list(lanes.values()))
    axes.set_ylim(len(lanes) - 0.4, -0.6)


def draw_alarms(summary: pd.DataFrame, alarms: pd.DataFrame, about: About) -> Figure:
    """Of our model: how surprising each reading is, and the episodes that the detectors flag."""
    table = thinned(summary)
    time, label = time_axis(table.time, about)
    figure, (surprise, lanes) = panels(2, 1, width=8, height=1.7, sharex=True)
    surprise.plot(time, -np.log10(table.p_value.clip(lower=1e-300)), ".", color=color("clean"), markersize=3)
    surprise.set(ylabel="surprise\n(−log₁₀ p)", ylim=(None, max(3.2, surprise.get_ylim()[1])))
    draw_lanes(lanes, DETECTORS, alarms, time, (about["honest_first_row"], about["honest_last_row"]))
    lanes.set_xlabel(label)
    if pd.api.types.is_datetime64_any_dtype(time):
        lanes.xaxis.set_major_formatter(ConciseDateFormatter(lanes.xaxis.get_major_locator()))
    figure.legend(handles=lanes.get_legend_handles_labels()[0], loc="outside upper center")
    return figure
