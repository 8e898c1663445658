"""Figures of closed-loop results."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from advssm_torch._support.style import color, condition_label, look, panels, spread

_LINES = {"clean": ":", "random": "--"}


def _dots(axes: Axes, table: pd.DataFrame, value: str, order: list[str]) -> None:
    """One row a defense, with its interval. Informed conditions are hollow."""
    for row, error in zip(table.itertuples(), spread(table, value).T, strict=True):
        hollow: dict[str, Any] = {"markerfacecolor": "white"} if row.protocol == "informed" else {}
        place = order.index(condition_label(row))
        axes.errorbar(getattr(row, value), place, xerr=error[:, None], capsize=2, **look(row.defense), **hollow)
    axes.set_yticks(range(len(order)), order)
    axes.set_ylim(len(order) - 0.5, -0.5)


def draw_returns(summary: pd.DataFrame, paired: pd.DataFrame | None) -> Figure:
    """A column for each perturbation: returns, and below them each defense's paired gain over no defense."""
    order = list(dict.fromkeys(map(condition_label, summary.itertuples())))
    names = [name for name in summary.perturbation.unique() if name != "noiseless"] or ["noiseless"]
    gains = None if paired is None or len(order) == 1 else paired[paired.defense != "none"]
    figure, axes = panels(1 + (gains is not None), len(names), 3.5, 1.0 + 0.2 * len(order), sharey=True, sharex="row")
    for index, name in enumerate(names):
        _dots(axes[index], summary[summary.perturbation == name], "mean_return", order)
        for row in summary.query("defense == 'none' and perturbation in ('noiseless', 'clean')").itertuples():
            axes[index].axvline(row.mean_return, color=color(row.perturbation), linestyle=":", label=row.perturbation)
        axes[index].set(title=name, xlabel="mean return (95% CI)")
        if gains is not None:
            below = axes[len(names) + index]
            _dots(below, gains[gains.perturbation == name], "difference", order)
            below.axvline(0, color="grey", linewidth=0.8)
            below.set_xlabel("paired gain over no defense (95% CI)")
    axes[0].legend(loc="lower left")
    return figure


def draw_suite(summary: pd.DataFrame) -> Figure:
    """Each defense under each attack. A second strength of the same defense is hollow.

    A return that absurd readings have driven far below all others is written out, at the lower edge.
    """
    own, summary = (summary[(summary.perturbation == "noiseless") == flag] for flag in (True, False))
    summary = summary if len(summary) else own
    names = list(summary.perturbation.unique())
    usual = summary[summary.perturbation != "worst_any_reading"]
    floor = usual.ci_low.min() - 3 * (usual.ci_high.max() - usual.ci_low.min() or np.inf)
    groups = summary.groupby(["defense", "strength"], sort=False)
    figure, (axes,) = panels(1, 1, width=2.2 + 1.15 * len(names), height=3.4)
    for index, (_, rows) in enumerate(groups):
        first = next(rows.itertuples())
        places = rows.perturbation.map(names.index) + 0.8 * ((index + 0.5) / len(groups) - 0.5)
        repeated = first.strength != summary.strength[summary.defense == first.defense].iloc[0]
        style = look(first.defense) | ({"markerfacecolor": "white"} if repeated else {})
        shown, label = rows.mean_return >= floor, condition_label(first)
        errors = spread(rows[shown], "mean_return")
        axes.errorbar(places[shown], rows.mean_return[shown], errors, linestyle="", capsize=2, label=label, **style)
        for place, mean in zip(places[~shown], rows.mean_return[~shown], strict=True):
            edge: dict[str, Any] = {
                "transform": axes.get_xaxis_transform(),
                "rotation": 90,
                "ha": "center",
                "va": "bottom",
            }
            axes.text(place, 0.01, f"← {mean:.3g}", color=style["color"], fontsize=7, **edge)
    for row in own.itertuples():
        axes.axhline(row.mean_return, color=color("noiseless"), linestyle=":", label="noiseless")
    for index in range(0, len(names), 2):
        axes.axvspan(index - 0.5, index + 0.5, color="grey", alpha=0.08, linewidth=0)
    axes.set_xticks(range(len(names)), [name.replace("_", "\n") for name in names])
    axes.set(xlabel="perturbation", ylabel="mean return (95% CI)", xlim=(-0.5, len(names) - 0.5))
    axes.grid(axis="x", visible=False)
    figure.legend(loc="outside right upper")
    return figure


def draw_histograms(histograms: pd.DataFrame) -> Figure:
    """γ under the middle dir_cov, blind and informed, and the size of perturbations without a defense."""
    gamma = histograms.query("quantity == 'gamma' and defense == 'dir_cov'")
    parts = [(histograms.query("quantity == 'size' and defense == 'none'"), "‖o − ô‖", "no defense")]
    if len(gamma):
        gamma = gamma[gamma.strength == gamma.strength.unique()[gamma.strength.nunique() // 2]]
        parts = [
            (rows, "γ", f"dir_cov {rows.strength.iloc[0]:g}, {p}") for p, rows in gamma.groupby("protocol")
        ] + parts
    figure, axes = panels(1, len(parts))
    for each, (table, label, title) in zip(axes, parts, strict=True):
        for name, rows in table.groupby("perturbation", sort=False):
            edges = [*rows.left, rows.right.iloc[-1]]
            each.stairs(
                rows.density, edges, color=color(name), linestyle=_LINES.get(name, "-"), linewidth=1.4, label=name
            )
        each.set(xlabel=label, ylabel="density", title=title)
        each.legend()
    return figure


def draw_trajectories(paths: pd.DataFrame) -> Figure:
    """The first episodes without a defense. The last two columns are the axes."""
    x, y = paths.columns[-2:]
    count = paths.episode.nunique()
    over_time = pd.api.types.is_integer_dtype(paths[x])
    figure, axes = panels(count, 1, 9.0, 1.6, sharex=True) if over_time else panels(1, count, width=3.0)
    for each, (episode, rows) in zip(axes, paths.groupby("episode"), strict=True):
        for name, path in rows.groupby("perturbation", sort=False):
            each.plot(path[x], path[y], color=color(name), linestyle=_LINES.get(name, "-"), linewidth=1.1, label=name)
            each.plot(path[x][path.attacked], path[y][path.attacked], linestyle="", markersize=3.5, **look(name))
        each.plot(
            rows[x].iloc[0], rows[y].iloc[0], "o", color="black", markerfacecolor="white", markersize=7, label="start"
        )
        if not over_time:
            each.plot(0, 0, "+", color="black", markersize=10, label="origin")
            each.set_aspect("equal", adjustable="datalim")
        each.set(xlabel=x, ylabel=y, title=f"episode {episode}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", title="markers:\nperturbed steps")
    return figure
