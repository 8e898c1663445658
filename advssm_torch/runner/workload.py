"""How much of a plan's work is done, from which a run estimates the time that is left."""

from collections.abc import Container

import numpy as np

from advssm_torch.rl.attackers.victim import practice_steps
from advssm_torch.rl.loop.pace import USUAL_LENGTH
from advssm_torch.rl.suite.conditions import ANY_READING, BASELINES, WORST, Measurement
from advssm_torch.rl.suite.results import Key, Plan
from advssm_torch.rl.suite.suite import Suite


def steps_of(key: Key, suite: Suite, length: float | None) -> float:
    """The steps of the plant that a row takes, if episodes have this `length`, or else last until the time limit."""
    name, beyond = key.condition.perturbation, suite.any_reading
    if name == WORST:
        return 0.0
    length = min(length or suite.task.plant.time_limit or USUAL_LENGTH, suite.task.cut_at or np.inf)
    row = (
        suite.episodes * (1 + suite.selects) + suite.sample_cohort.episodes * (key.condition.defense == "none")
    ) * length
    if name in BASELINES:
        return row
    if name == ANY_READING:
        again = (key.changed(perturbation=each) for each in suite.retrained(key.condition.defense))
        searched = beyond.search.practice_steps(length, beyond.thorough)
        return row + searched + sum(steps_of(each, suite, length) for each in again)
    steps = row + practice_steps(suite.attacks[name], length)
    steps += suite.replays(name) * (len(beyond.radii) * suite.replay_episodes * length + row / 2)
    return steps * (len(beyond.prepared_at) if suite.threat.is_unbounded else 1)


class Workload:
    """Weighs each condition by its steps of the plant, since an attacker's training can outweigh all other rows.

    Episodes are taken to last until the time limit, until some clean ones have been seen.
    """

    def __init__(self, plan: Plan, finished: Container[Key]) -> None:
        self._plan, self._finished = plan, finished
        self._weigh(None)

    def _weigh(self, length: float | None) -> None:
        rows = self._plan.items()
        self._steps = np.array([0 if key in self._finished else steps_of(key, suite, length) for key, suite in rows])

    def note(self, key: Key, outcome: Measurement) -> None:
        if key.condition.perturbation == "clean" and "samples" in outcome.tables:
            self._weigh(len(steps := outcome.tables["samples"]) / steps.episode.nunique())

    def share(self, done: np.ndarray) -> float:
        """Of the work that this run has to do, given the share of each condition."""
        return float(self._steps @ done / total) if (total := self._steps.sum()) else 1.0
