"""How the surrogate attack compares with the oracle as noise moves from the sensor to the plant."""

from typing import Annotated

import pandas as pd
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat

from advssm_torch.jobs.arena import Arena, ArenaSettings, Condition
from advssm_torch.jobs.ledger import Ledger, readable
from advssm_torch.jobs.settings import Named, Shares
from advssm_torch.reporting.run import Run, Tables
from advssm_torch.reporting.style import look, panels, spread

_KEYS = ("coverage", "process_scale", "obs_scale")
_PERTURBATIONS = ("noiseless", "clean", "random", "attack", "oracle_attack")


class Experiment(Named):
    scales: Annotated[list[Annotated[list[PositiveFloat], Field(min_length=2, max_length=2)]], Field(min_length=1)]
    coverages: Shares


class Settings(ArenaSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    ledger, experiment = Ledger(run), settings.experiment
    points = [(coverage, *scales) for coverage in experiment.coverages for scales in experiment.scales]
    for point in run.track(points, "settings"):
        setting = dict(zip(_KEYS, point, strict=True))
        attack = settings.attack.model_copy(update={"coverage": setting["coverage"]})
        task = settings.task.model_copy(update={key: setting[key] for key in _KEYS[1:]})
        arena = Arena(settings.model_copy(update={"attack": attack, "task": task}))
        list(ledger.play(arena, [Condition(perturbation) for perturbation in _PERTURBATIONS], setting))
    ledger.save_paired(_KEYS)
    run.show("returns", readable(ledger.summary, _KEYS))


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
