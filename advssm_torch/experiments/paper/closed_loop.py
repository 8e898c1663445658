"""The paper's closed-loop comparison: defenses under clean, random and attacked observations, blind and informed."""

from typing import Annotated

import pandas as pd
from matplotlib.figure import Figure
from pydantic import Field

from advssm_torch._support.files import Tables
from advssm_torch._support.options import Options
from advssm_torch.rl.suite.conditions import Condition
from advssm_torch.rl.suite.results import Key, Results
from advssm_torch.runner.arena import SuiteSettings
from advssm_torch.runner.conclusion import conclude
from advssm_torch.runner.figures.episode import draw_details
from advssm_torch.runner.figures.return_plots import draw_histograms, draw_returns, draw_trajectories
from advssm_torch.runner.playing import Report
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named

_SHOWN_EPISODES = 4


class Axis(Options):
    column: Annotated[str, Field(pattern=r"^(step|state_\d+)$")]
    label: str


class Experiment(Named):
    perturbations: list[str]
    defenses: list[str]
    trajectory_x: Axis
    trajectory_y: Axis


class Settings(SuiteSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    experiment, report = settings.experiment, Report(run, settings.workers)
    settings.check_names(experiment.perturbations, experiment.defenses)
    subject = settings.subject(run)
    labels = {axis.column: axis.label for axis in (experiment.trajectory_x, experiment.trajectory_y)}
    size = subject[0].model.state_dim
    if not set(labels) <= {"step", *(f"state_{i}" for i in range(size))}:
        raise ValueError(f"experiment.trajectory_x and _y name {list(labels)}, but the state has {size} entries")
    defenses = settings.rules(subject, experiment.defenses, run)
    suite = settings.suite(subject, experiment.perturbations, defenses, selects=settings.attack.is_unbounded)
    conditions = [Condition("noiseless")]
    for perturbation in ["clean", *suite.attacks]:
        protocols = ["blind"] if perturbation == "clean" else ["blind", "informed"]
        conditions += [Condition(perturbation), *(Condition(perturbation, *d, p) for p in protocols for d in defenses)]

    for key in report.follow({Key(condition): suite for condition in conditions}):
        if key.condition.defense == "none":
            run.save(
                "trajectories",
                _paths(report.results)[["perturbation", "episode", "attacked", *labels]].rename(columns=labels),
            )
        if len(histograms := report.results.table("histograms")):
            run.save("histograms", histograms)
    conclude(run, report.results, suite, animate=settings.animation)


def _paths(results: Results) -> pd.DataFrame:
    """The steps of the longest sample episodes, since a short one is seldom attacked, and where each ended."""
    samples = results.table("samples")
    longest = samples[samples.perturbation == "noiseless"].groupby("episode").size().nlargest(_SHOWN_EPISODES)
    steps = samples[samples.episode.isin(longest.index)]
    last = steps.groupby(["perturbation", "episode"], sort=False).tail(1)
    ends = {name.replace("following", "state"): last[name] for name in last if name.startswith("following_")}
    return pd.concat([steps, last.assign(**ends, step=last.step + 1, attacked=False)])


def draw(tables: Tables) -> dict[str, Figure]:
    figures = {"returns": draw_returns(tables["summary"], tables.get("paired"))}
    if "histograms" in tables:
        figures["histograms"] = draw_histograms(tables["histograms"])
    if "trajectories" in tables:
        figures["trajectories"] = draw_trajectories(tables["trajectories"])
    return figures | draw_details(tables)
