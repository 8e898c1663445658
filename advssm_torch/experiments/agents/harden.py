"""Trains an update rule for an agent, and perhaps the agent too, then puts the result through the whole suite."""

import dataclasses
from functools import partial
from typing import Annotated

import pandas as pd
import torch
from matplotlib.figure import Figure
from pydantic import Field

from advssm_torch.agents.checkpoint import load_agent
from advssm_torch.evaluation.attacks.learned import LearnedAttack
from advssm_torch.evaluation.results import worst_case_plan
from advssm_torch.evaluation.suite import Defense, Suite
from advssm_torch.experiments.agents import worst_case
from advssm_torch.hardening.export import to_checkpoint
from advssm_torch.hardening.training import Hardening, Recipe
from advssm_torch.jobs.conclusion import conclude
from advssm_torch.jobs.report import Report
from advssm_torch.jobs.suites import SuiteSettings, stored_rule
from advssm_torch.reporting.files import atomic
from advssm_torch.reporting.run import Run, Tables
from advssm_torch.reporting.style import curve, panels
from advssm_torch.reporting.terminal import progress

_FRESH_ATTACK = "learned_attack"


class Experiment(worst_case.Experiment, Recipe):
    fresh_ratio: Annotated[int, Field(ge=3)]  # the final attacker's training, in multiples of one in the pool


class Settings(SuiteSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    experiment = settings.experiment
    settings.check_names(experiment.attacks, experiment.defenses)
    if _FRESH_ATTACK not in experiment.attacks or not settings.attack.probability:
        raise ValueError(f"hardening needs attack.probability above 0, and {_FRESH_ATTACK} among experiment.attacks")
    task, agent = settings.subject(run)
    before = settings.suite((task, agent), experiment.attacks, settings.rules((task, agent), experiment.defenses, run))
    _train(settings, before, run)

    # From the files, so that what is measured is what the user takes away.
    rule, name = partial(stored_rule, task, str(run.folder / "rule.pt")), Defense("learned")
    if experiment.train_agent:
        agent, name = (
            task.attach(load_agent(run.folder / "agent.zip", False).to(settings.device)),
            Defense("learned+agent"),
        )
    after = dataclasses.replace(before, agent=agent, defenses={name: rule})
    report = Report(run, settings.workers)
    report.play({**worst_case_plan(before, [Defense(), *before.defenses]), **worst_case_plan(after, [name])})
    conclude(run, report.results, before, animate=settings.animation)
    files = "rule.pt and agent.zip are" if experiment.train_agent else "rule.pt is"
    run.say("to use it", [f"{files} in {run.folder}. advssm_torch.load_rule reads the rule, for any filter."])


def _train(settings: Settings, suite: Suite, run: Run) -> None:
    """Play the rounds that are left. After each, the best result so far is on disk."""
    recipe, final = settings.experiment, suite.attacks[_FRESH_ATTACK]
    if not isinstance(final, LearnedAttack) or not (rounds := final.rounds // recipe.fresh_ratio):
        raise ValueError(
            f"attacks.{_FRESH_ATTACK} must be the built-in one, with at least experiment.fresh_ratio rounds"
        )
    judge = final.model_copy(update={"rounds": rounds})
    training, saved = (
        Hardening(suite.task, suite.agent, suite.threat, recipe, judge, settings.seed),
        run.progress_folder / "training.pt",
    )
    if saved.exists():
        training.load_state_dict(torch.load(saved, map_location=settings.device, weights_only=True))
        print(f"Resuming after round {len(training.history)} of {recipe.rounds}.")
    share = [0.0]  # of the round under way
    with progress("hardening", lambda: (len(training.history) + share[0]) / recipe.rounds):
        for number in range(recipe.rounds):
            if number == len(training.history):
                training.play_round(partial(share.__setitem__, 0))
                share[0] = 0.0
                saved.parent.mkdir(exist_ok=True)
                with atomic(saved) as temporary:
                    torch.save(training.state_dict(), temporary)
            _record(training, number, run)


def _record(training: Hardening, number: int, run: Run) -> None:
    row, (rule, agent) = training.history[number], training.best()
    with atomic(run.folder / "rule.pt") as temporary, temporary.open("wb") as file:
        torch.save(rule.stored(), file)
    if agent is not None:
        with atomic(run.folder / "agent.zip") as temporary:
            temporary.write_bytes(to_checkpoint(agent, training.original, training.task))
    run.save("rounds", pd.DataFrame(training.history))
    for name in ("clean", "attacked", "rule_error"):
        run.board.add_scalar(f"hardening/{name}", row[name], row["round"])
    print(
        f"round {row['round']}: clean {row['clean']:.1f}, under a briefly trained attacker {row['attacked']:.1f}"
        + ", kept" * row["kept"],
        flush=True,
    )


def draw(tables: Tables) -> dict[str, Figure]:
    figure, (axes,) = panels(1, 1, width=5)
    curve(axes, tables["rounds"], "round", "clean", "clean", "clean")
    curve(axes, tables["rounds"], "round", "attacked", "attack", "under a briefly trained attacker")
    axes.set(
        xlabel="round of hardening", ylabel="return on training episodes (95% CI)", xticks=tables["rounds"]["round"]
    )
    axes.legend()
    return {"hardening": figure, **(worst_case.draw(tables) if "summary" in tables else {})}
