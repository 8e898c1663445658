"""What the audit says and draws of the autopilot's own filter."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from advssm_torch._support.files import Tables
from advssm_torch._support.style import color, look, panels
from advssm_torch.logs.audit.autopilot import AXES, HONEST_MEDIAN
from advssm_torch.logs.report.findings import amount, counted
from advssm_torch.logs.report.timeline import DETECTORS, draw_lanes

_MOST_SPELLS = 4


def _limits(tables: Tables) -> pd.Series:
    """For each position, the error that passes the gate along its narrower axis."""
    return tables["autopilot"][[f"limit_{axis}" for axis in AXES]].min(axis=1)


def _rejections(tables: Tables) -> str:
    """Such as "19 of 159 logged positions, from 117.4 to 126.4 s after boot"."""
    readings, alarms = tables["autopilot"], tables["autopilot_alarms"]
    share = f"{readings.rejected.sum():,} of {len(readings):,} logged positions"
    spells = alarms[alarms.detector == "gate"]
    times = spells[["start", "end"]].to_numpy(float)
    if len(spells) > _MOST_SPELLS:
        return f"{share}, in {len(spells)} spells between {times.min():.1f} and {times.max():.1f} s after boot"
    when = " and ".join(f"at {start:.1f}" if start == end else f"from {start:.1f} to {end:.1f}" for start, end in times)
    return f"{share}, {when} s after boot" if when else share


def autopilot_headline(tables: Tables) -> str:
    return (
        f"The autopilot's own filter rejected {_rejections(tables)}, and a position could typically be "
        f"{amount(_limits(tables).median())} m off and still pass its gate."
    )


def tell_autopilot(tables: Tables) -> list[str]:
    about, limits, alarms = tables["autopilot_about"].iloc[0], _limits(tables), tables["autopilot_alarms"]
    sentences = [
        f"These figures are the autopilot's: what {about['filter']} logged in {about.source}.",
        f"It rejected {_rejections(tables)}.",
        f"Its gate is {about.gate}. A position could be {amount(limits.median())} m off to the north or east and still "
        f"pass (the median; from {amount(limits.min())} to {amount(limits.max())} m over the log).",
        _tell_variances(tables["autopilot_fit"], about.variances),
    ]
    if not about.watched:
        return [*sentences, "It accepted too few positions in the honest stretch to set our detectors' thresholds."]
    flagged = alarms[(alarms.detector != "gate") & ~alarms.in_honest_stretch.astype(bool)]
    return [
        *sentences,
        f"On its innovations, our detectors flag {counted(len(flagged), 'episode')} outside the honest stretch.",
    ]


def _tell_variances(fit: pd.DataFrame, origin: str) -> str:
    if origin == "none":
        return "This filter logs no variances, and its gate does not depend on them, so they cannot be judged."
    if fit.median_square.isna().all():
        return "It logged too few positions to tell whether its variances are honest."
    verdicts = " and ".join(f"{row.verdict} to the {row.axis}" for row in fit.itertuples())
    medians = " and ".join(f"{value:.2g}" for value in fit.median_square)
    meanings = {
        "inflated": " An inflated variance makes the gate wider than its errors call for.",
        "overconfident": " An overconfident one makes it reject honest positions.",
    }
    return (
        f"Its variances{', as its rounded test ratios imply them,' * (origin == 'derived')} are "
        f"{fit.verdict[0] if fit.verdict.nunique() == 1 else verdicts}: the median of innovation² / variance is "
        f"{medians} to the north and east, where honest ones give {HONEST_MEDIAN:.2f}."
        + "".join(meaning for verdict, meaning in meanings.items() if verdict in set(fit.verdict))
    )


def draw_autopilot(tables: Tables) -> Figure:
    readings, about, alarms = tables["autopilot"], tables["autopilot_about"].iloc[0], tables["autopilot_alarms"]
    figure, axes = panels(3, 1, width=8, height=1.7, sharex=True)
    time, rejected = readings.time, readings.rejected.astype(bool)
    for each, axis in zip(axes, AXES, strict=False):
        error, limit = readings[f"innovation_{axis}"], readings[f"limit_{axis}"]
        each.fill_between(time, -limit, limit, color=color("dir_cov"), alpha=0.15, lw=0, label="passes its gate")
        each.plot(time[~rejected], error[~rejected], ".", color=color("clean"), markersize=3, label="accepted")
        each.plot(time[rejected], error[rejected], linestyle="", label="rejected", **look("attack"))
        reach = 1.15 * max(np.quantile(limit, 0.95), min(error.abs().max(), 20 * limit.median()))
        each.set(ylabel=f"innovation\n{axis} (m)", ylim=(-reach, reach))
    lanes = {"gate": "its own gate"} | {name: f"our {label}" for name, label in DETECTORS.items() if about.watched}
    draw_lanes(axes[-1], lanes, alarms, time, (about.honest_first_row, about.honest_last_row))
    axes[-1].set_xlabel("seconds after boot")
    handles = [handle for each in axes[::2] for handle in each.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, title=f"{about['filter']}, as it logged itself")
    return figure
