"""Trains an update rule for an agent, and perhaps the agent too, then puts the result through the whole suite."""

import dataclasses
import math
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from pydantic import PositiveFloat

from advssm_torch._support.defaults import defaults
from advssm_torch._support.files import Tables, atomic
from advssm_torch.experiments.agents import worst_case
from advssm_torch.rl.agents.checkpoint import load_agent
from advssm_torch.rl.attackers.learned_attack import LearnedAttack
from advssm_torch.rl.attackers.value_attack import ValueAttack
from advssm_torch.rl.attackers.victim import Notes
from advssm_torch.rl.hardening.envelope import CELL, in_words, play_sweeps, sweep_steps, sweeps, worst_cells
from advssm_torch.rl.hardening.export import to_checkpoint
from advssm_torch.rl.hardening.rounds import Budget, Hardening, Recipe
from advssm_torch.rl.suite.conditions import ANY_READING, WORST, Condition, Defense
from advssm_torch.rl.suite.results import Key, Results, summary_row, worst_case_plan
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.runner.arena import SuiteSettings, stored_rule
from advssm_torch.runner.conclusion import conclude
from advssm_torch.runner.figures.hardening import draw_envelope, draw_rounds
from advssm_torch.runner.playing import Report
from advssm_torch.runner.run import Run
from advssm_torch.runner.terminal import progress

_DEFAULT = defaults("experiment/harden").experiment
_MAP = 6  # sets its episodes apart from those of the suite and of the training
_EARLIER = "format-1"  # the folder for what an interrupted hardening of a network had made


class _Retired(Recipe):
    """The keys of a training that the structured rule does not need. Commands that set them still run."""

    fresh_ratio: float
    rule_updates: float
    rule_learning_rate: float
    sparring_learning_rate: float
    memory: float
    hidden: float
    agent_learning_rate: float


class Experiment(worst_case.Experiment, _Retired):
    practice: PositiveFloat = _DEFAULT.practice
    envelope_learner: bool = _DEFAULT.envelope_learner


class Settings(SuiteSettings):
    experiment: Experiment

    def _planned(self, length: float, filtered: bool, step: float) -> float:
        """The training, the new defense's rows and the envelope come on top of the table from before."""
        experiment, budget, search = self.experiment, _budget(self), self.any_reading.search
        learners = [each for each in map(self.build_attack, experiment.attacks) if isinstance(each, LearnedAttack)]
        steps = sweep_steps(learners * experiment.envelope_learner, search, self.episodes, length)
        steps += self.any_reading.thorough * sum(each.practice_steps(length) for each in learners)
        steps = self.any_reading.enabled * steps + experiment.rounds * budget.round_steps(length)
        shared = (steps * step + sum(self._planned_rows(length, filtered, step))) / (self.workers or 1)
        return super()._planned(length, filtered, step) + shared


def compute(settings: Settings, run: Run) -> None:
    experiment, workers = settings.experiment, settings.workers or 1
    settings.check_names(experiment.attacks, experiment.defenses)
    if not settings.attack.probability:
        raise ValueError("hardening needs attack.probability above 0")
    for key in _Retired.model_fields:
        if key not in Recipe.model_fields and getattr(experiment, key) != _DEFAULT[key]:
            run.warn(f"experiment.{key} has no effect; experiment.rounds and .practice set the length of a hardening")
    budget = _budget(settings)
    subject = task, agent = settings.subject(run)
    rules = settings.rules(subject, experiment.defenses, run)
    before = settings.suite(subject, experiment.attacks, rules, any_reading=settings.any_reading)
    _train(Hardening(task, agent, before.threat, experiment, budget, settings.seed, workers), run)

    # From the files, so that what is measured is what the user takes away.
    rule, name = partial(stored_rule, task, str(run.folder / "rule.pt")), Defense("learned")
    if experiment.train_agent:
        agent = task.attach(load_agent(run.folder / "agent.zip", False).to(settings.device))
        name = Defense("learned+agent")
    after = dataclasses.replace(before, agent=agent, defenses={name: rule})
    report = Report(run, workers)
    report.play({**worst_case_plan(before, [Defense(), *before.defenses]), **worst_case_plan(after, [name])})
    cells = None
    if after.tries_any_reading:
        run.save("envelope", cells := _envelope(after, name, report.results, experiment.envelope_learner, workers))
    conclude(run, report.results, before, animate=settings.animation)
    if cells is not None:
        advice = "These figures come from more attackers than the verdict's. envelope.png shows each radius."
        run.say("where the hardened system holds", [*in_words(cells), advice])
    files = "rule.pt and agent.zip are" if experiment.train_agent else "rule.pt is"
    run.say("to use it", [f"{files} in {run.folder}. advssm_torch.load_rule reads the rule, for any filter."])


def _budget(settings: Settings) -> Budget:
    """It follows that of the final attackers, so that one set of keys scales a whole run to its task."""
    attacks = map(settings.build_attack, settings.experiment.attacks)
    final = [attack for attack in attacks if isinstance(attack, LearnedAttack | ValueAttack)]
    if not final:
        raise ValueError("hardening needs learned_attack or value_attack among experiment.attacks, to judge it")
    steps = min(attack.rounds * attack.episodes * attack.steps for attack in final)
    return Budget(final[0].episodes, math.ceil(settings.experiment.practice * steps))


def _envelope(suite: Suite, defense: Defense, results: Results, learns: bool, workers: int) -> pd.DataFrame:
    """The suite's own worst attacks compete for the cells that they belong to."""
    threat, keys = suite.threat, [Key(Condition(name, *defense)) for name in (ANY_READING, WORST)]
    victim = dataclasses.replace(suite.victim(keys[0].condition, None, Notes()), seed=(*suite.seed, _MAP), window=None)
    planned = sweeps(victim, suite.learners if learns else {}, threat.window, suite.any_reading.search)
    tables: list[pd.DataFrame] = []
    with progress("radii and rates", lambda: len(tables) / len(planned)):
        for table in play_sweeps(planned, suite.episodes, workers):
            tables.append(table)
    table = pd.concat(tables, ignore_index=True)
    worst = (summary_row(key, results.outcomes[key]) for key in keys if key in results.outcomes)
    return worst_cells(pd.concat([table, *(_as_cells(row, table, suite) for row in worst)]))


def _as_cells(row: dict[str, Any], table: pd.DataFrame, suite: Suite) -> pd.DataFrame:
    """A row of the summary, once for each cell of the envelope's `table` whose threat allows its attack."""
    threat, radius = suite.threat, row.get("radius") or (not row.get("outside_region") and suite.radius) or math.inf
    picked = row["worst_attack"] in suite.learners and threat.timing == "chosen"
    own = (table.probability == round(threat.probability, 6)) & (table.timing == ("chosen" if picked else "random"))
    figures = {name: row.get(name, False) for name in table if name not in CELL}
    return table[own & (table.radius >= radius * (1 - 1e-9))].assign(**figures)


def _saved_training(path: Path, training: Hardening, run: Run) -> dict[str, Any] | None:
    """A network's training cannot go on. All that it had made is set aside, and the hardening starts anew."""
    if not path.exists():
        return None
    state = torch.load(path, map_location=training.task.model.device, weights_only=True)
    if "learners" not in state:
        return state
    (earlier := run.folder / _EARLIER).mkdir(exist_ok=True)
    pd.DataFrame(state["history"]).to_csv(earlier / "rounds.csv", index=False)
    for each in (run.folder / "rule.pt", run.folder / "agent.zip", run.progress_folder):
        if each.exists():
            shutil.move(each, earlier)
    run.warn(
        f"this hardening began with a rule that fails beyond its region, so it starts anew; {earlier} has that one"
    )
    return None


def _train(training: Hardening, run: Run) -> None:
    """Play the rounds that are left. After each, the best result so far is on disk."""
    recipe, saved = training.recipe, run.progress_folder / "training.pt"
    if (state := _saved_training(saved, training, run)) is not None:
        training.load_state_dict(state)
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
        f"round {row['round']}: clean {row['clean']:.1f}, under a fresh feedback_attack {row['attacked']:.1f}"
        + ", kept" * row["kept"],
        flush=True,
    )


def draw(tables: Tables) -> dict[str, Figure]:
    figures = {"hardening": draw_rounds(tables["rounds"]), **(worst_case.draw(tables) if "summary" in tables else {})}
    if "envelope" in tables:
        figures["envelope"] = draw_envelope(tables["envelope"], tables["summary"])
    return figures
