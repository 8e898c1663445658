"""The figure of an audit."""

import textwrap
from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from advssm_torch._support.style import color, look, panels
from advssm_torch.logs.report.findings import About

_MOST_POINTS, _MOST_COLUMNS, _MARKED, _MOST_EPISODES = 2000, 4, 3, 200


def thinned(table: pd.DataFrame) -> pd.DataFrame:
    """Of a long series, the least plausible and the most vulnerable step of each stretch."""
    if len(table) <= 2 * _MOST_POINTS:
        return table
    known = table.dropna(subset="p_value")
    stretches = known.groupby(known.index * _MOST_POINTS // len(table))
    return table.loc[np.union1d(stretches.p_value.idxmin(), stretches.max_shift.idxmax())]


def _peaks(values: pd.Series, rows: int) -> list[int]:
    """The highest few, far enough apart for their labels not to overlap."""
    found: list[int] = []
    for index in values.nlargest(_MARKED).index:
        if all(abs(index - other) > rows / 8 for other in found):
            found.append(index)
    return found


def time_axis(times: pd.Series, about: About) -> tuple[pd.Series, str]:
    """Where the rows go, and the axis' label."""
    label = str(about.get("time") or "time")
    if "format" in about and about.get("duration_unit") == "s":
        label = "time (UTC)" if "date_format" in about else "time (s)"
    if "date_format" not in about:
        with suppress(ValueError):
            times = pd.to_numeric(times)
    if "date_format" in about or not pd.api.types.is_numeric_dtype(times):
        times = pd.to_datetime(times.astype(str), format=about.get("date_format", "ISO8601"), utc=True, errors="coerce")
    elif abs(times.iloc[0]) > 1e4 * (times.max() - times.min()):
        times, label = times - times.iloc[0], f"{label} − {times.iloc[0]}"
    in_order = times.notna().all() and times.is_monotonic_increasing
    return (times, label) if in_order else (times.index.to_series(), "row, from 0")


def draw_audit(summary: pd.DataFrame, about: About, alarms: pd.DataFrame | None) -> Figure:
    table = thinned(summary)
    time, time_label = time_axis(table.time, about)
    names = [name.removeprefix("observed_") for name in table if name.startswith("observed_")]
    figure, axes = panels(min(len(names), _MOST_COLUMNS) + 2, 1, width=8, height=1.9, sharex=True)
    for each, name in zip(axes[:-2], names, strict=False):
        each.plot(
            time,
            table[f"observed_{name}"],
            ".-",
            color=color("clean"),
            linewidth=0.7,
            markersize=2,
            zorder=3,
            label="observed",
        )
        each.plot(
            time,
            table[f"adversarial_{name}"],
            linestyle="",
            markersize=2.5,
            label="worst plausible replacement",
            **look("attack"),
        )
        each.set_ylabel(textwrap.fill(name, 22))
    shift, plausible = axes[-2:]
    shift.plot(time, table.max_shift, ".-", color=color("attack"), linewidth=0.7, markersize=2)
    shift.set_ylabel("largest shift of\nthe position (m)" if "track" in about else "largest shift\nof the state")
    p_value = table.p_value.clip(lower=1e-300)
    plausible.plot(time, -np.log10(p_value), ".", color=color("clean"), markersize=3)
    plausible.set(xlabel=time_label, ylabel="−log₁₀ of the\nleave-one-out p-value")
    if alarms is not None and len(alarms):
        longest = alarms.nlargest(_MOST_EPISODES, "alarms")
        ends = table.index.searchsorted(longest[["first_row", "last_row"]].to_numpy()).clip(max=len(table) - 1)
        for order, (first, last) in enumerate(ends):
            label = None if order else "flagged by a detector"
            plausible.axvspan(
                time.iloc[first], time.iloc[last], color=color("random"), alpha=0.4, zorder=0, label=label
            )
    for each, values in ((shift, table.max_shift), (plausible, -np.log10(p_value))):
        each.margins(y=0.2)
        for index in _peaks(values.dropna(), len(summary)):
            each.annotate(
                str(table.time[index]),
                (time[index], values[index]),
                xytext=(3, 3),
                textcoords="offset points",
                fontsize=7,
            )
    shown = f"the first {_MOST_COLUMNS} of {len(names)} columns" if len(names) > _MOST_COLUMNS else None
    handles = [handle for each in (axes[0], plausible) for handle in each.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, title=shown)
    return figure
