"""The figures of an audit's sustained spoofs."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from advssm_torch._support.style import color, look, panels
from advssm_torch.logs.report.findings import About, gate_labels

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
            label = "gentle enough to raise no alarm"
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


def draw_track(track: pd.DataFrame, spoof: pd.DataFrame | None, about: About) -> Figure:
    """The whole track, and beside it the spoof that is written out."""
    x, y = track.columns[::-1] if about["track"] == "geographic" else track.columns
    figure, axes = panels(1, 1 if spoof is None else 2, width=4.6, height=4.6)
    axes[0].plot(track[x], track[y], color=color("clean"), linewidth=1, label="recorded")
    axes[0].plot(track[x].iloc[0], track[y].iloc[0], linestyle="", label="start", **look("clean"))
    axes[0].set_title("the track")
    if spoof is not None:
        for gate, rows in spoof.groupby("gate", sort=False):
            for each in axes:
                label = f"spoofed estimate, {gate_labels(about)[gate]}"
                each.plot(rows[f"spoofed_{x}"], rows[f"spoofed_{y}"], label=label, markevery=[-1], **look(_GATES[gate]))
        axes[1].plot(rows[f"honest_{x}"], rows[f"honest_{y}"], markevery=[-1], **look("clean") | {"marker": "s"})
        axes[1].set_title("during the spoof; markers show where it ends")
    for each in axes:
        each.set(xlabel=f"{x} (m)", ylabel=f"{y} (m)")
        each.set_aspect("equal", adjustable="datalim")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2 * len(axes))
    return figure
