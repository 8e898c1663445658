"""Picks each defense's strength from a grid of equal length, on episodes that no reported seed shares."""

import logging

import pandas as pd
from matplotlib.figure import Figure

from advssm_torch.experiments.agents import worst_case
from advssm_torch.jobs.arena import Arena
from advssm_torch.jobs.ledger import Ledger
from advssm_torch.reporting.run import Run, Tables
from advssm_torch.reporting.style import curve, panels, plain_log_axis

log = logging.getLogger(__name__)

Settings = worst_case.Settings

_TUNING_STREAM = (1,)
_UNAWARE = ("random", "attack", "oracle_attack")


def compute(settings: Settings, run: Run) -> None:
    arena, ledger, names = Arena(settings, _TUNING_STREAM), Ledger(run), settings.experiment.defenses
    candidates = arena.defenses(names, grid=True)
    sizes = {name: len(settings.defenses[name].grid) for name in names}
    if len(set(sizes.values())) != 1 or min(sizes.values()) < 3:
        raise ValueError(f"every defense needs a grid of the same length, at least 3, but the lengths are {sizes}")
    for candidate in run.track(candidates, "candidates"):
        worst_case.run_suite(ledger, arena, candidate, ["clean", *settings.experiment.attacks])
    best = choose(ledger.summary)
    run.save("best", best)
    run.show("best strengths", best)
    for row in best[best.at_edge].itertuples():
        log.warning("%s is best at an edge of its grid, at %g", row.defense, row.strength)


def choose(summary: pd.DataFrame) -> pd.DataFrame:
    """For each defense, the strength with the best average return over the attacks that know the defense.

    The lowest return alone would switch off every defense that one attack defeats, whatever it does against the others.
    """
    attacked = summary[~summary.perturbation.isin(["clean", "worst"])]
    aware = attacked[~attacked.perturbation.isin(_UNAWARE)]
    scores = (attacked if aware.empty else aware).groupby(["defense", "strength"]).mean_return.mean()
    table = scores.rename("score").reset_index()
    groups = table.groupby("defense")
    edges = (groups.cumcount() == 0) | (groups.cumcount(ascending=False) == 0)
    return table.assign(at_edge=edges).loc[groups.score.idxmax()]


def draw(tables: Tables) -> dict[str, Figure]:
    summary = tables["summary"]
    figure, axes = panels(1, summary.defense.nunique(), width=3.2, sharey=True)
    for each, (defense, rows) in zip(axes, summary.groupby("defense", sort=False), strict=True):
        for name, method, line in (("clean", "clean", ":"), ("attack", "attack", "--"), ("worst", defense, "-")):
            curve(each, rows[rows.perturbation == name], "strength", "mean_return", method, name, linestyle=line)
        plain_log_axis(each, rows.strength.unique(), "strength")
        each.set_title(defense)
        each.legend()
    axes[0].set_ylabel("mean return on tuning episodes (95% CI)")
    return {"tuning": figure}
