"""How the attack's direction and effect change with the constraint level."""

import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.stats import chi2

from advssm_torch import StateAttack, leave_one_out
from advssm_torch._support.files import Tables
from advssm_torch._support.statistics import mean_interval
from advssm_torch._support.style import color, curve, panels
from advssm_torch.experiments.paper.common.geometry import draw_geometry, geometry
from advssm_torch.experiments.paper.common.systems import PlanarSettings, host
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named, Positives
from advssm_torch.ssm.linalg import unit


class Experiment(Named):
    t: int
    radii_sq: Positives


class Settings(PlanarSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    model, _, obs, actions = settings.system.simulate(settings)
    t, rows, shapes, directions = settings.experiment.t, [], [], []
    influence = leave_one_out(model, obs[0], actions[0]).influence
    for radius_sq in sorted(settings.experiment.radii_sq):
        attack = StateAttack(model, radius_sq=radius_sq)
        result = attack(obs, actions, t=t)
        directions.append(unit(result.observation - result.region.center))
        turn = torch.rad2deg(2 * ((directions[-1] - directions[0]).norm(dim=-1) / 2).clamp_max(1).asin())
        row = {"radius_sq": radius_sq, "coverage": chi2.cdf(radius_sq, 2)}
        rows.append(
            row | mean_interval(host(result.distance)).columns("shift") | mean_interval(host(turn)).columns("turn")
        )
        shapes.append(geometry(attack(obs[0], actions[0], t=t), obs[0, t], influence[t]).assign(radius_sq=radius_sq))
    table = pd.DataFrame(rows)
    run.save("summary", table)
    run.save("geometry", pd.concat(shapes))
    run.log_curves(table, ["shift", "turn"])
    run.show("shift of the state, and turn of the direction in degrees", table)


def draw(tables: Tables) -> dict[str, Figure]:
    figure, axes = panels(1, 3, width=3.9, height=3.8)
    for index, (radius_sq, shapes) in enumerate(tables["geometry"].groupby("radius_sq")):
        draw_geometry(axes[0], shapes, labelled=index == 0)
        ray = shapes[shapes["shape"].isin(["most likely", "attack"])]
        axes[0].plot(ray.x, ray.y, color=color("attack"), linewidth=0.6)
        top = shapes[shapes["shape"] == "constraint"].nlargest(1, "y").iloc[0]
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
        axes[0].text(top.x, top.y, f"{radius_sq:g}", ha="center", va="center", fontsize=7, bbox=box)
    figure.legend(loc="outside lower left", ncols=5)
    axes[0].set_title("one series; labels give ρ")
    for each, name, label in (
        (axes[1], "turn", "turn from the smallest ρ (degrees)"),
        (axes[2], "shift", "shift of the smoothed mean"),
    ):
        curve(each, tables["summary"], "radius_sq", name, "attack", name)
        each.set(xlabel="squared radius ρ", ylabel=label, title="mean over series (95% CI)")
    return {"state_coverage": figure}
