"""How much harm an attacker can do without being noticed, against how rarely the detector may raise a false alarm.

The first alarm shuts the attacker out for the rest of the episode. The attacker trains against that, and sees the
detector's memory.
"""

from typing import Annotated

from matplotlib.figure import Figure
from pydantic import Field

from advssm_torch._support.files import Tables
from advssm_torch._support.style import PALETTE, color, condition_label, panels, plain_log_axis, spread
from advssm_torch.experiments.agents import worst_case
from advssm_torch.rl.suite.conditions import Defense
from advssm_torch.rl.suite.results import worst_case_plan
from advssm_torch.runner.arena import SuiteSettings
from advssm_torch.runner.playing import Report
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Positives

_UNWATCHED = (("detector", "none"), ("mean_time", 0.0))


class Experiment(worst_case.Experiment):
    detectors: Annotated[list[str], Field(min_length=1)]
    mean_times: Positives  # steps between false alarms


class Settings(SuiteSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    """Only the listed defenses are tried, or the plain filter if there are none."""
    experiment = settings.experiment
    settings.check_names(experiment.attacks, experiment.defenses)
    detectors = {name: settings.detector(name) for name in experiment.detectors}
    threats = {time: settings.changed({"attack.detector_mean_time": time}) for time in experiment.mean_times}
    subject = settings.subject(run)
    rules = settings.rules(subject, experiment.defenses, run)
    defenses = [*rules] or [Defense()]
    plan = dict(worst_case_plan(settings.suite(subject, experiment.attacks, rules, detectors={}), defenses, _UNWATCHED))
    for name, detector in detectors.items():
        for time, own in threats.items():
            suite = own.suite(subject, experiment.attacks, rules, detectors={name: detector}, guard=name)
            plan |= worst_case_plan(suite, defenses, (("detector", name), ("mean_time", time)), clean=False)
    Report(run, settings.workers).play(plan)


def draw(tables: Tables) -> dict[str, Figure]:
    defenses = tables["summary"].groupby(["defense", "strength"], sort=False)
    figure, axes = panels(1, len(defenses), width=5.6, height=3.6, sharey=True)
    for each, (_, rows) in zip(axes, defenses, strict=True):
        worst = rows[rows.perturbation == "worst"]
        for row in rows[(rows.detector == "none") & rows.perturbation.isin(["clean", "worst"])].itertuples():
            name, label = ("clean", "no attack") if row.perturbation == "clean" else ("attack", "no detector")
            each.axhline(row.mean_return, color=color(name), linestyle=":", label=label)
            each.axhspan(row.ci_low, row.ci_high, color=color(name), alpha=0.12, linewidth=0)
        watched = worst[worst.detector != "none"]
        for index, (name, line) in enumerate(watched.groupby("detector", sort=False)):
            style = PALETTE[(1, 3, 4, 5)[index % 4]]
            each.errorbar(line.mean_time, line.mean_return, spread(line, "mean_return"), capsize=2, label=name, **style)
        plain_log_axis(each, watched.mean_time.unique(), "mean time between false alarms (steps)")
        each.set_title(condition_label(next(rows.itertuples())))
    axes[0].set_ylabel("worst return until an alarm stops the attack (95% CI)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    return {"stealth": figure}
