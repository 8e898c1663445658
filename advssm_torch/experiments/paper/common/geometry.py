"""The picture of a state attack in a two-dimensional observation space, as a table and as a drawing."""

import math
from typing import Any

import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from advssm_torch._support.style import color, look
from advssm_torch.attacks.state import StateAttackResult
from advssm_torch.experiments.paper.common.systems import host


def geometry(result: StateAttackResult, clean: Tensor, influence: Tensor) -> pd.DataFrame:
    """For one series: the constraint, the objective's level set through the optimum, and the three points."""
    angles = torch.linspace(0, 2 * math.pi, 181, dtype=torch.float64, device=clean.device)
    circle = torch.stack([angles.cos(), angles.sin()], -1)
    shapes = {
        "constraint": result.region.from_ball(circle),
        "level set": clean + result.distance * circle / (circle @ influence.double().mT).norm(dim=-1, keepdim=True),
        "most likely": result.region.center[None],
        "clean": clean[None],
        "attack": result.observation[None],
    }
    return pd.concat(
        pd.DataFrame(host(points), columns=["x", "y"]).assign(shape=name) for name, points in shapes.items()
    )


def draw_geometry(axes: Axes, table: pd.DataFrame, *, labelled: bool = True) -> None:
    styles: dict[str, tuple[str, dict[str, Any]]] = {
        "constraint": ("plausible region", {"color": color("clean"), "linewidth": 1}),
        "level set": ("objective's level set", {"color": color("attack"), "linestyle": "--", "linewidth": 1}),
        "most likely": ("most likely observation", {"color": "grey", "marker": "+", "linestyle": "", "markersize": 8}),
        "clean": ("clean observation", look("clean") | {"linestyle": ""}),
        "attack": ("attack", look("attack") | {"linestyle": "", "markersize": 8}),
    }
    for name, points in table.groupby("shape", sort=False):
        axes.plot(points.x, points.y, label=styles[name][0] if labelled else None, **styles[name][1])
    # The level set can be far larger than the region, so the view is fitted to the rest.
    near = table.loc[table["shape"] != "level set", ["x", "y"]]
    middle, half = (near.max() + near.min()) / 2, 0.6 * (near.max() - near.min()).max()
    axes.set(xlabel="o₁", ylabel="o₂", aspect="equal")
    axes.set(xlim=(middle.x - half, middle.x + half), ylim=(middle.y - half, middle.y + half))
