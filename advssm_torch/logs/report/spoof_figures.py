"""The figures of an audit's sustained spoofs."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from advssm_torch._support.style import color, look, panels
from advssm_torch.logs.report.findings import About, amount, gate_labels

_GATES = {"ellipsoid": "attack", "box": "gray_box"}  # whose colours they take


def draw_reach(reach: pd.DataFrame, detection: pd.DataFrame | None, about: About) -> Figure:
    figure, (axes,) = panels(1, 1, width=6, height=4)
    for gate, rows in reach.groupby("gate", sort=False):
        style = look(_GATES[gate])
        axes.plot(rows.duration, rows.reach, label=f"inside the {gate_labels(about)[gate]}", **style)
        axes.fill_between(rows.duration, rows.reach_least, rows.reach_most, color=style["color"], alpha=0.15, lw=0)
    if detection is not None:
        race = detection.query("gate == 'ellipsoid' and detector == 'any'").iloc[0]
        if race.reach_unnoticed > 0:
            ends = [
                [race.reach_unnoticed - race.reach_unnoticed_least],
                [race.reach_unnoticed_most - race.reach_unnoticed],
            ]
            label = "the worst that raises no alarm"
            axes.errorbar(reach.duration.max(), race.reach_unnoticed, ends, label=label, ls="", **look("dir_clip"))
    what = "position (m)" if "track" in about else about["spoofed"]
    axes.set(
        xscale="log",
        xlabel=f"duration of the spoof ({about['duration_unit']})",
        ylabel=f"shift of the estimated {what}",
    )
    axes.set(yscale="log" if reach.reach.gt(0).all() else "linear", title="median and range over the starts")
    for axis in (axes.xaxis, axes.yaxis):  # the usual labels of a log axis need the maths parser, which is off
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.legend(loc="upper left")
    return figure


def draw_track(
    track: pd.DataFrame, spoof: pd.DataFrame | None, about: About, unnoticed: pd.DataFrame | None = None
) -> Figure:
    """The whole track, and beside it the spoofs that are written out, each with its reach."""
    x, y = track.columns[::-1] if about["track"] == "geographic" else track.columns
    figure, axes = panels(1, 1 if spoof is None else 2, width=4.4, height=4.9)
    axes[0].plot(track[x], track[y], color=color("clean"), linewidth=1, label="recorded")
    axes[0].plot(track[x].iloc[0], track[y].iloc[0], linestyle="", label="start", **look("clean"))
    axes[0].set_title("the track")
    if spoof is not None:
        paths = [(f"inside the {gate_labels(about)[gate]}", _GATES[gate], rows) for gate, rows in spoof.groupby("gate")]
        if unnoticed is not None:
            paths.append(("with no alarm either", "dir_clip", unnoticed.query("gate == 'ellipsoid'")))
        for name, style, rows in paths:
            label = f"spoofed {name}: {amount(rows.distance.iloc[-1])} m off"
            axes[1].plot(rows[f"spoofed_{x}"], rows[f"spoofed_{y}"], label=label, markevery=[-1], **look(style))
        stretch = {"color": color("attack"), "linewidth": 5, "alpha": 0.5, "label": "where the spoof takes place"}
        axes[0].plot(rows[f"honest_{x}"], rows[f"honest_{y}"], ".-", markevery=[0], **stretch)
        honest = look("clean") | {"marker": "s", "markevery": [-1], "label": "honest estimate"}
        axes[1].plot(rows[f"honest_{x}"], rows[f"honest_{y}"], **honest)
        axes[1].set_title("during the spoof; markers show where it ends")
    for each in axes:
        each.set(xlabel=f"{x} (m)", ylabel=f"{y} (m)")
        each.set_aspect("equal", adjustable="datalim")
        each.locator_params(nbins=5)
        each.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13))
    return figure
