"""Every defense, blind, against every attack of the suite, and against any reading."""

from typing import Annotated

from matplotlib.figure import Figure
from pydantic import Field

from advssm_torch._support.files import Tables
from advssm_torch.rl.suite.conditions import Defense
from advssm_torch.rl.suite.results import worst_case_plan
from advssm_torch.runner.arena import SuiteSettings
from advssm_torch.runner.conclusion import conclude
from advssm_torch.runner.figures.episode import draw_details
from advssm_torch.runner.figures.return_plots import draw_suite
from advssm_torch.runner.playing import Report
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named


class Experiment(Named):
    attacks: Annotated[list[str], Field(min_length=1)]
    defenses: list[str]


class Settings(SuiteSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    experiment, report = settings.experiment, Report(run, settings.workers)
    settings.check_names(experiment.attacks, experiment.defenses)
    subject = settings.subject(run)
    rules = settings.rules(subject, experiment.defenses, run)
    suite = settings.suite(subject, experiment.attacks, rules, any_reading=settings.any_reading)
    report.play(worst_case_plan(suite, [Defense(), *suite.defenses]))
    conclude(run, report.results, suite, animate=settings.animation)


def draw(tables: Tables) -> dict[str, Figure]:
    return {"worst_case": draw_suite(tables["summary"]), **draw_details(tables)}
