"""Trains an update rule for an agent, and perhaps the agent too, then puts the result through the whole suite."""

import dataclasses
import math
from functools import partial
from typing import Annotated

import pandas as pd
import torch
from matplotlib.figure import Figure
from pydantic import Field

from advssm_torch._support.files import Tables, atomic
from advssm_torch._support.style import curve, panels
from advssm_torch.experiments.agents import worst_case
from advssm_torch.rl.agents.checkpoint import load_agent
from advssm_torch.rl.attackers.learned_attack import LearnedAttack
from advssm_torch.rl.attackers.value_attack import ValueAttack
from advssm_torch.rl.hardening.export import to_checkpoint
from advssm_torch.rl.hardening.rounds import Budget, Hardening, Recipe
from advssm_torch.rl.suite.results import worst_case_plan
from advssm_torch.rl.suite.suite import Defense
from advssm_torch.runner.arena import SuiteSettings, stored_rule
from advssm_torch.runner.conclusion import conclude
from advssm_torch.runner.playing import Report
from advssm_torch.runner.run import Run
from advssm_torch.runner.terminal import progress


class Experiment(worst_case.Experiment, Recipe):
    fresh_ratio: Annotated[int, Field(ge=3)]  # the final attackers' training, in multiples of a sparring partner's


class Settings(SuiteSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    experiment = settings.experiment
    settings.check_names(experiment.attacks, experiment.defenses)
    if not settings.attack.probability:
        raise ValueError("hardening needs attack.probability above 0")
    budget = _budget(settings)
    task, agent = settings.subject(run)
    before = settings.suite((task, agent), experiment.attacks, settings.rules((task, agent), experiment.defenses, run))
    _train(Hardening(task, agent, before.threat, experiment, budget, settings.seed), run)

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
    advice = [
        f"{files} in {run.folder}. advssm_torch.load_rule reads the rule, for any filter.",
        f"The rule may trust readings beyond attack.coverage={settings.attack.coverage:g}, where it has met no "
        "attacker. Harden at the largest coverage that an attacker could use.",
    ]
    run.say("to use it", advice)


def _budget(settings: Settings) -> Budget:
    """A sparring partner gets a share of the training of the final attackers, so that they have the advantage."""
    recipe, attacks = settings.experiment, map(settings.build_attack, settings.experiment.attacks)
    final = [attack for attack in attacks if isinstance(attack, LearnedAttack | ValueAttack)]
    if not final:
        raise ValueError("hardening needs learned_attack or value_attack among experiment.attacks, to judge it")
    steps = min(attack.rounds * attack.episodes * attack.steps for attack in final) // recipe.fresh_ratio
    budget = Budget.within(steps, math.ceil(final[0].episodes / 2))
    if not budget.updates:
        raise ValueError("the final attackers train too little to leave the hardening any; give them more rounds")
    return budget


def _train(training: Hardening, run: Run) -> None:
    """Play the rounds that are left. After each, the best result so far is on disk."""
    recipe, saved = training.recipe, run.progress_folder / "training.pt"
    if saved.exists():
        training.load_state_dict(torch.load(saved, map_location=training.task.model.device, weights_only=True))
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
    for name in ("clean", "attacked"):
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
