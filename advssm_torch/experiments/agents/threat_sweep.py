"""Worst-case return against how often the attacker strikes, and against how far it may go."""

from typing import Annotated

from matplotlib.figure import Figure
from pydantic import Field

from advssm_torch._support.files import Tables
from advssm_torch._support.style import condition_label, curve, panels
from advssm_torch.experiments.agents import worst_case
from advssm_torch.rl.suite.conditions import Defense
from advssm_torch.rl.suite.results import Key, worst_case_plan
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.runner.arena import SuiteSettings
from advssm_torch.runner.playing import Report
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Shares

_KEYS = ("probability", "coverage")


class Experiment(worst_case.Experiment):
    probabilities: Shares
    coverages: Annotated[list[Annotated[float, Field(gt=0, le=1)]], Field(min_length=1)]


class Settings(SuiteSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    experiment, base, plan = settings.experiment, settings.attack, dict[Key, Suite]()
    settings.check_names(experiment.attacks, experiment.defenses)
    if base.norm != "ellipsoid":
        raise ValueError("threat_sweep varies the ellipsoid; sweep a ball by -m attack.epsilon=A,B in worst_case")
    subject = settings.subject(run)
    points = [(p, base.coverage) for p in experiment.probabilities] + [
        (base.probability, c) for c in experiment.coverages
    ]
    for point in points:
        setting = tuple(zip(_KEYS, point, strict=True))
        own = settings.changed({f"attack.{key}": value for key, value in setting})
        suite = own.suite(subject, experiment.attacks, own.rules(subject, experiment.defenses, run), detectors={})
        plan |= worst_case_plan(suite, [Defense(), *suite.defenses], setting, clean=False)
    Report(run, settings.workers).play(plan)


def draw(tables: Tables) -> dict[str, Figure]:
    worst = tables["summary"].query("perturbation == 'worst'")
    figure, axes = panels(1, 2, width=4.4, height=3.4, sharey=True)
    # The probabilities are played first, at the base coverage; the coverages last, at the base probability.
    base = {"coverage": worst.coverage.iloc[0], "probability": worst.probability.mode().iloc[0]}
    for each, varied, fixed in zip(axes, _KEYS, _KEYS[::-1], strict=True):
        for _, rows in worst[worst[fixed] == base[fixed]].groupby(["defense", "strength"], sort=False):
            first = next(rows.itertuples())
            curve(each, rows.sort_values(varied), varied, "mean_return", first.defense, condition_label(first))
        each.set(xlabel=f"attack {varied}", title=f"{fixed} {base[fixed]:g}")
    axes[0].set_ylabel("worst-case mean return (95% CI)")
    axes[0].legend()
    return {"threat_sweep": figure}
