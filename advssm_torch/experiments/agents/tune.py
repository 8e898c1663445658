"""Picks each defense's strength from a grid of equal length, on episodes that no reported seed shares."""

from collections.abc import Collection

import pandas as pd
from matplotlib.figure import Figure

from advssm_torch._support.files import Tables
from advssm_torch._support.style import curve, panels, plain_log_axis
from advssm_torch.experiments.agents import worst_case
from advssm_torch.rl.suite.results import worst_case_plan
from advssm_torch.runner.playing import Report
from advssm_torch.runner.run import Run

Settings = worst_case.Settings

_TUNING_STREAM = (1,)


def compute(settings: Settings, run: Run) -> None:
    experiment, report = settings.experiment, Report(run, settings.workers)
    settings.check_names(experiment.attacks, experiment.defenses)
    sizes = {name: len(settings.defenses[name].grid) for name in experiment.defenses}
    if len(set(sizes.values())) != 1 or min(sizes.values()) < 3:
        raise ValueError(f"every defense needs a grid of the same length, at least 3, but the lengths are {sizes}")
    subject = settings.subject(run)
    if not (candidates := settings.rules(subject, experiment.defenses, run, grid=True)):
        raise ValueError("none of experiment.defenses works with this agent")
    suite = settings.suite(subject, experiment.attacks, candidates, _TUNING_STREAM, detectors={})
    report.play(worst_case_plan(suite, candidates))
    best = choose(report.results.summary(), [name for name in suite.attacks if suite.is_aware(name)])
    run.save("best", best)
    run.show("best strengths", best)
    for row in best[best.at_edge].itertuples():
        run.warn(f"{row.defense} is best at an edge of its grid, at {row.strength:g}")


def choose(summary: pd.DataFrame, aware_attacks: Collection[str]) -> pd.DataFrame:
    """For each defense, the strength with the best average return over the attacks that know the defense.

    The lowest return alone would switch off every defense that one attack defeats, whatever it does against the others.
    """
    attacked = summary[~summary.perturbation.isin(["clean", "worst"])]
    aware = attacked[attacked.perturbation.isin(aware_attacks)]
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
