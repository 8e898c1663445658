"""The figure of an audit."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from advssm_torch.reporting.style import color, look, panels

_MOST_POINTS, _MOST_COLUMNS, _MARKED = 2000, 4, 3


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    """Of a long series, the least plausible and the most vulnerable step of each stretch."""
    if len(table) <= 2 * _MOST_POINTS:
        return table
    known = table.dropna(subset="p_value")
    stretches = known.groupby(known.index * _MOST_POINTS // len(table))
    return table.loc[np.union1d(stretches.p_value.idxmin(), stretches.max_shift.idxmax())]


def draw_audit(summary: pd.DataFrame) -> Figure:
    table = _thinned(summary)
    time = table.time if pd.api.types.is_numeric_dtype(table.time) else pd.to_datetime(table.time, format="ISO8601")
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
        each.set_ylabel(name)
    shift, plausible = axes[-2:]
    shift.plot(time, table.max_shift, ".-", color=color("attack"), linewidth=0.7, markersize=2)
    shift.set_ylabel("largest shift\nof the state")
    p_value = table.p_value.clip(lower=1e-300)
    plausible.plot(time, -np.log10(p_value), ".", color=color("clean"), markersize=3)
    plausible.set(xlabel="time", ylabel="−log₁₀ of the\nleave-one-out p-value")
    for each, values in ((shift, table.max_shift), (plausible, -np.log10(p_value))):
        each.margins(y=0.2)
        for index in values.dropna().nlargest(_MARKED).index:
            each.annotate(
                str(table.time[index]),
                (time[index], values[index]),
                xytext=(3, 3),
                textcoords="offset points",
                fontsize=7,
            )
    shown = f"the first {_MOST_COLUMNS} of {len(names)} columns" if len(names) > _MOST_COLUMNS else None
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, title=shown)
    return figure
