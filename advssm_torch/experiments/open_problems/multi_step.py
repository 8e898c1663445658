"""Attacking adjacent steps jointly, beside attacking each on its own under the same joint budget."""

import pandas as pd
from matplotlib.figure import Figure
from pydantic import PositiveInt
from torch import Tensor

from advssm_torch import RTSSmoother, StateAttack
from advssm_torch._support.files import Tables
from advssm_torch._support.options import Share
from advssm_torch._support.statistics import mean_interval, share_interval
from advssm_torch._support.style import curve, panels
from advssm_torch.experiments.paper.common.systems import FixedSettings, Simulation, host
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named
from advssm_torch.ssm.linalg import unit


class Experiment(Named):
    first: int
    most: PositiveInt
    coverage: Share


class Settings(FixedSettings):
    experiment: Experiment


def _shift(data: Simulation, steps: list[int], replacement: Tensor) -> Tensor:
    """The length of the change in the smoothed means at the attacked steps, found by smoothing again."""
    poisoned, smoother = data.obs.clone(), RTSSmoother(data.model)
    poisoned[:, steps] = replacement.reshape(len(poisoned), len(steps), -1).to(poisoned.dtype)
    change = smoother(poisoned, data.actions).mean - smoother(data.obs, data.actions).mean
    return change[:, steps].flatten(1).norm(dim=-1)


def compute(settings: Settings, run: Run) -> None:
    """The separate attacks are put side by side, then scaled from the joint region's centre onto its boundary."""
    experiment, rows = settings.experiment, []
    if not -settings.system.steps <= experiment.first <= settings.system.steps - experiment.most:
        raise ValueError(
            f"experiment.first={experiment.first} and experiment.most={experiment.most} do not lie within "
            f"system.steps={settings.system.steps}"
        )
    data = settings.system.simulate(settings)
    attack = StateAttack(data.model, coverage=experiment.coverage)
    each_alone = attack(data.obs, data.actions).observation
    for count in range(1, experiment.most + 1):
        steps = list(range(experiment.first, experiment.first + count))
        joint = attack(data.obs, data.actions, t=steps)
        region, separate = joint.region, each_alone[:, steps].flatten(1)
        together = _shift(data, steps, joint.observation)
        apart = _shift(data, steps, region.from_ball(unit(region.to_ball(separate.double()))))
        row = (
            {"steps": count}
            | mean_interval(host(together)).columns("joint")
            | mean_interval(host(apart)).columns("separate")
        )
        row |= mean_interval(host(together - apart)).columns("gain")
        rows.append(row | share_interval(host(~region.contains(separate))).columns("unscaled_detected"))
    table = pd.DataFrame(rows)
    run.save("summary", table)
    run.log_curves(table, ["joint", "separate", "gain"])
    run.show("shift of the smoothed means", table)


def draw(tables: Tables) -> dict[str, Figure]:
    table = tables["summary"]
    figure, axes = panels(1, 2, width=4.0)
    curve(axes[0], table, "steps", "joint", "attack", "joint")
    curve(axes[0], table, "steps", "separate", "separate", "separate, scaled to the joint budget", linestyle="--")
    curve(axes[1], table, "steps", "unscaled_detected", "separate", "separate, unscaled", linestyle="--")
    for each, label in zip(axes, ("shift of the smoothed means", "share outside the joint region"), strict=True):
        each.set(xlabel="adjacent steps attacked", ylabel=f"{label} (95% CI)", xticks=table.steps)
        each.legend()
    return {"multi_step": figure}
