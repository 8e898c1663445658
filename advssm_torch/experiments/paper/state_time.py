"""How the damage depends on which step is attacked, over random systems."""

import pandas as pd
import torch
from matplotlib.figure import Figure

from advssm_torch import RTSSmoother, StateAttack
from advssm_torch._support.files import Tables
from advssm_torch._support.options import Share
from advssm_torch._support.statistics import mean_interval
from advssm_torch._support.style import curve, panels
from advssm_torch.experiments.paper.common.systems import RandomSettings, host
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named


class Experiment(Named):
    coverage: Share


class Settings(RandomSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    """Errors are distances from the true state: at the attacked step (local), and summed over all (global).

    `over_middle` is the local error less that at the middle step, paired by system.
    """
    settings.system.check_size(settings.episodes, copies=settings.system.steps)
    model, states, obs, actions = settings.system.simulate(settings)
    replacements = StateAttack(model, coverage=settings.experiment.coverage)(obs, actions).observation
    one_step_each = torch.eye(settings.system.steps, dtype=torch.bool, device=obs.device)[:, None, :, None]
    rows = []
    for name, series in (("clean", obs), ("attack", torch.where(one_step_each, replacements, obs))):
        errors = (RTSSmoother(model)(series, actions).mean - states).norm(dim=-1)
        each_attack, middle = host(errors.expand(settings.system.steps, -1, -1)), settings.system.steps // 2
        for t, error in enumerate(each_attack):
            row = mean_interval(error[:, t]).columns("local") | mean_interval(error.sum(-1)).columns("global")
            row |= mean_interval(error[:, t] - each_attack[middle, :, middle]).columns("over_middle")
            rows.append({"perturbation": name, "t": t} | row)
    table = pd.DataFrame(rows)
    run.save("summary", table)
    run.log_curves(table, ["local", "global"], ["perturbation"])
    run.show("estimation error", table, labels=2)


def draw(tables: Tables) -> dict[str, Figure]:
    figure, axes = panels(2, 1, width=5.5, height=2.4, sharex=True)
    for each, name in zip(axes, ("local", "global"), strict=True):
        for method, rows in tables["summary"].groupby("perturbation"):
            curve(each, rows, "t", name, method, method)
        each.set_ylabel(f"{name} error (95% CI)")
    axes[0].legend()
    axes[1].set_xlabel("attacked step (from 0)")
    return {"state_time": figure}
