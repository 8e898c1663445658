"""One look for every figure: a colour and a marker for each method, from Okabe and Ito's colour-blind palette."""

import zlib
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

RC: dict[Any, Any] = {
    "figure.dpi": 130,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # users' names stay text
}

# Defenses have hues of their own. Perturbations take the two that are left, and greys.
_LOOKS = {
    "none": ("#000000", "o"),
    "dir_cov": ("#0072B2", "s"),
    "wolf_imq": ("#56B4E9", "^"),
    "wolf_tmd": ("#CC79A7", "v"),
    "huber": ("#B8A000", "P"),
    "dir_clip": ("#009E73", "D"),
    "huber_matched": ("#6B5E00", "<"),
    "reset_gate": ("#882255", ">"),
    "hypotheses": ("#7B3FE4", "d"),
    "learned": ("#332288", "*"),
    "learned+agent": ("#332288", "s"),
    "noiseless": ("#999999", "*"),
    "truth": ("#999999", "*"),
    "clean": ("#000000", "o"),
    "random": ("#E69F00", "h"),
    "attack": ("#D55E00", "X"),
    "oracle_attack": ("#7A2E00", "p"),
    "gray_box": ("#332288", ">"),
}
# Any other name, such as that of a new rule, picks from these: the same in every figure and every run.
_SPARE_COLORS, _SPARE_MARKERS = ("#44AA99", "#AA4499", "#117733", "#CC6677", "#999933", "#661100", "#666666"), "dH8p"

# For things that have no look of their own, such as the agents of a sweep.
PALETTE = [
    {"color": color, "marker": marker}
    for color, marker in zip(("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"), "osD^vP", strict=True)
]


def look(method: str) -> dict[str, Any]:
    pick = zlib.crc32(str(method).encode())
    spare = _SPARE_COLORS[pick % len(_SPARE_COLORS)], _SPARE_MARKERS[pick % len(_SPARE_MARKERS)]
    color, marker = _LOOKS.get(method, spare)
    return {"color": color, "marker": marker}


def color(method: str) -> str:
    return look(method)["color"]


def panels(rows: int, columns: int, width: float = 3.6, height: float = 3.0, **options: Any) -> tuple[Figure, Any]:
    """A figure that needs no display, and its axes as a flat array."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def spread(table: pd.DataFrame, name: str) -> np.ndarray:
    """The distances (2, rows) from a column to the ends of its interval, in the columns name_low and name_high."""
    ends = ["ci_low", "ci_high"] if name == "mean_return" else [f"{name}_low", f"{name}_high"]
    return np.abs(table[ends].to_numpy(float).T - table[name].to_numpy(float))


def curve(axes: Axes, table: pd.DataFrame, x: str, y: str, method: str, label: str, **options: Any) -> None:
    """A line with 95% intervals."""
    axes.errorbar(table[x], table[y], spread(table, y), label=label, capsize=2, **(look(method) | options))


def level(axes: Axes, row: pd.Series, y: str, method: str, label: str) -> None:
    """A horizontal reference line with its 95% band."""
    axes.axhline(row[y], color=color(method), linestyle=":", label=label)
    axes.axhspan(row[f"{y}_low"], row[f"{y}_high"], color=color(method), alpha=0.12, linewidth=0)


def plain_log_axis(axes: Axes, ticks: Any, label: str) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.set_xlabel(label)


def condition_label(row: Any) -> str:
    """Such as "dir_cov 2 (informed)"."""
    if row.defense == "none":
        return "no defense"
    return (
        str(row.defense)
        + f" {row.strength:g}" * bool(row.strength)
        + (" (informed)" if row.protocol == "informed" else "")
    )
