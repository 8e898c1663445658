"""How the surrogate attack compares with the oracle as noise moves from the sensor to the plant."""

from typing import Annotated

import pandas as pd
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat

from advssm_torch._support.files import Tables
from advssm_torch._support.style import look, panels, spread
from advssm_torch.rl.suite.conditions import BASELINES, Condition
from advssm_torch.rl.suite.results import Key
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.runner.arena import SuiteSettings
from advssm_torch.runner.playing import Report
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named, Shares

_KEYS = ("coverage", "process_scale", "obs_scale")
_ATTACKS = ("random", "attack", "oracle_attack")


class Experiment(Named):
    scales: Annotated[list[Annotated[list[PositiveFloat], Field(min_length=2, max_length=2)]], Field(min_length=1)]
    coverages: Shares


class Settings(SuiteSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    experiment, plan = settings.experiment, dict[Key, Suite]()
    for coverage in experiment.coverages:
        for process, obs in experiment.scales:
            own = settings.changed({"attack.coverage": coverage, "task.process_scale": process, "task.obs_scale": obs})
            suite = own.suite(own.subject(run), _ATTACKS, {}, selects=False)
            setting = tuple(zip(_KEYS, (coverage, process, obs), strict=True))
            plan |= {Key(Condition(name), setting): suite for name in (*BASELINES, *_ATTACKS)}
    Report(run, settings.workers).play(plan)


def draw(tables: Tables) -> dict[str, Figure]:
    figures = {"returns": _grid(tables["summary"], "mean_return", "mean return (95% CI)")}
    if "paired" in tables:
        figures["paired"] = _grid(tables["paired"], "difference", "paired difference in return (95% CI)")
    return figures


def _grid(table: pd.DataFrame, value: str, label: str) -> Figure:
    groups = table.groupby(list(_KEYS), sort=False)
    rows = table.coverage.nunique()
    figure, axes = panels(
        rows, -(-len(groups) // rows), width=3.6, height=2.2, sharey=True, sharex=value == "difference"
    )
    for each, ((coverage, process, obs), group) in zip(axes, groups, strict=False):
        names = [r.perturbation + (f" − {r.against}" if value == "difference" else "") for r in group.itertuples()]
        for index, name in enumerate(group.perturbation):
            each.errorbar(
                group[value].iloc[index], index, xerr=spread(group, value)[:, [index]], capsize=2, **look(name)
            )
        if value == "difference":
            each.axvline(0, color="grey", linewidth=0.8)
        each.set(
            title=f"W : V = {process:g} : {obs:g}, coverage {coverage:g}", xlabel=label, ylim=(len(names) - 0.5, -0.5)
        )
        each.set_yticks(range(len(names)), names)
    return figure
