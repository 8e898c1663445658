"""A hardening: an evolution strategy over the rule's constants and the policy, against rivals that evolve too.

Each generation plays every episode twice with the same random numbers: once with a random change of the defense, and
once with its opposite. The defense then moves towards the changes that raised the real return. That needs no gradient
of the agent or the plant, and with so few numbers to learn it cannot learn its rivals by heart.
"""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch._support.statistics import mean_interval
from advssm_torch._support.workers import call_all
from advssm_torch.defenses.hardened import HardenedFacts, HardenedRule
from advssm_torch.defenses.hypotheses import Constants, Hypotheses
from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.attackers.feedback_attack import FeedbackAttack
from advssm_torch.rl.attackers.pushes import Survey
from advssm_torch.rl.attackers.victim import Notes, Victim
from advssm_torch.rl.hardening.bout import Bout, Lineup, Ring
from advssm_torch.rl.hardening.constants import COUNT, constants_at, starting_points, within_spans
from advssm_torch.rl.hardening.rivals import RADII, Rivals
from advssm_torch.rl.hardening.student import Student
from advssm_torch.rl.loop.rollout import total_rewards
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.loop.tracker import first_noise
from advssm_torch.rl.suite.radii import unit_radius
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.linalg import diagonal

_DEFAULT = defaults("experiment/harden").experiment
_STREAM = 5  # sets the training's episodes apart from those of the suite, its attackers' practice included
_MOST_EPISODES = 200  # that are imitated, and on which a round is judged
_PACE, _MOMENTUM, _SUREST = 0.15, 0.5, 4.0  # a step is the pace times the slope, in standard errors up to the last
_AVERAGING = 2.0  # the result is an average over about one part in this many of a round
# At the end of the training, as shares of the first. Wide changes hide a rival that must fit the rule closely.
_LAST_PACE, _LAST_SPREAD = 0.15, 0.35


class Recipe(Options):
    """conf/experiment/harden.yaml explains these."""

    rounds: PositiveInt = _DEFAULT.rounds
    limit: PositiveFloat | None = _DEFAULT.limit
    depth: NonNegativeInt = _DEFAULT.depth
    train_agent: bool = _DEFAULT.train_agent


class Budget(NamedTuple):
    episodes: int  # of a generation
    steps: int  # of the plant, after which a round ends


class Hardening:
    """A round depends on the seed, its number and `state_dict()` alone, so resuming and `workers` change nothing."""

    def __init__(
        self, task: Task, agent: Agent, threat: Threat, recipe: Recipe, budget: Budget, seed: int, workers: int = 1
    ) -> None:
        task.require_model()
        self.task, self.original, self.recipe, self.budget, self._workers = task, agent, recipe, budget, workers
        scenario, self._seed = Scenario(None, threat.probability, Hypotheses()), (seed, _STREAM)
        victim = Victim(task, agent, scenario, threat.bounded_coverage, self._seed, region=threat.reach(task, agent))
        victim = victim.at(unit_radius(victim))
        facts = HardenedFacts(
            task=task.name,
            state_dim=task.model.state_dim,
            obs_dim=task.model.obs_dim,
            noise_std=diagonal(first_noise(task, torch.float64)).sqrt().tolist(),
            probability=threat.probability,
            coverage=1,
            limit=recipe.limit or 2 * math.sqrt(task.model.obs_dim),
            depth=recipe.depth,
            constants=dict.fromkeys(Constants._fields, 0.5),
        )
        student = Student(task, agent, victim.generator()).to(task.model.device) if recipe.train_agent else None
        self._ring = Ring(victim, Survey.of(victim), facts, student)
        self._rivals = Rivals.of(self._ring.survey)
        self._point = self._velocity = np.zeros(COUNT + (0 if student is None else math.prod(student.shape)))
        self._average, self._moments = self._point, np.zeros((0, 0))
        self._best: dict[str, Any] = {}
        self.history: list[dict[str, Any]] = []  # a row a round

    def play_round(self, advance: Callable[[float], None]) -> None:
        """`advance` is told the share of the round that is done."""
        number, steps, generation = len(self.history) + 1, 0, 0
        copied = None if self.history else self._choose_start()
        while steps < self.budget.steps:
            done = (number - 1 + steps / self.budget.steps) / self.recipe.rounds
            steps += self._improve((*self._seed, number, generation := generation + 1), done)
            advance(0.9 * min(1.0, steps / self.budget.steps))
        if copied is not None:
            self._choose_student(*copied)
        self._judge(number)

    def _play(self, points: Iterable[np.ndarray], lineup: Lineup) -> list[Bout]:
        """A bout for each, in which all episodes have that point or each has a row of it."""
        calls = [(self._ring, np.broadcast_to(x, (len(lineup.timings), x.shape[-1])), lineup) for x in points]
        return list(call_all(Ring.play, calls, self._workers))

    def _choose_start(self) -> tuple[np.ndarray, Lineup, Bout] | None:
        """Take the best of a few rules. A student goes on without its network, and this returns how it did with it."""
        starts, victim, student = starting_points(), self._ring.victim, self._ring.student
        if student is not None:
            linear = student.imitate(list(victim.trial(None, min(64, self.budget.episodes), 1)), victim.generator())
            starts = np.hstack([starts, np.tile(linear.ravel(), (len(starts), 1))])
        lineup = self._rivals.line_up(math.ceil(self.budget.episodes / 4), (*self._seed, 0, 0))
        tried = zip(starts, self._play(starts, lineup), strict=True)
        self._point, bout = max(tried, key=lambda pair: pair[1].returns.mean())
        self._rivals.learn(lineup, bout.returns)
        self._average, self._moments = self._point, bout.moments
        if student is None:
            return None
        student.uses_network = False
        return self._point, lineup, bout

    def _choose_student(self, start: np.ndarray, lineup: Lineup, copied: Bout) -> None:
        """A linear policy has no quirks to exploit. If a round has not made it the equal of the copy, that goes on."""
        assert self._ring.student is not None
        if self._play([self._average], lineup)[0].returns.mean() < copied.returns.mean():
            self._ring.student.uses_network = True
            self._point, self._average, self._velocity, self._moments = start, start, 0 * start, copied.moments

    def _stretched(self, changes: np.ndarray) -> np.ndarray:
        """Standard normal numbers (..., size) as fair changes of the point."""
        if (student := self._ring.student) is None:
            return changes
        basis, batch = student.basis(self._point[COUNT:].reshape(student.shape), self._moments), changes.shape[:-1]
        linear = changes[..., COUNT:].reshape(*batch, *student.shape) @ basis
        return np.concatenate([changes[..., :COUNT], linear.reshape(*batch, -1)], -1)

    def _improve(self, seed: tuple[int, ...], done: float) -> int:
        """One generation, when the share `done` of the training is over. Returns its steps."""
        lineup = self._rivals.line_up(math.ceil(self.budget.episodes / 2), seed)
        changes = np.random.default_rng((*seed, 2)).standard_normal((len(lineup.timings), len(self._point)))
        spread = (1 + (_LAST_SPREAD - 1) * done) * self._stretched(changes)
        first, second = self._play([self._point + spread, self._point - spread], lineup)
        self._rivals.learn(lineup, (first.returns + second.returns) / 2)
        gains, steps = first.returns - second.returns, first.steps + second.steps
        slope = (gains @ changes / (np.linalg.norm(gains) or 1.0)).clip(-_SUREST, _SUREST)
        self._velocity = _MOMENTUM * self._velocity + (1 - _MOMENTUM) * slope
        # The more numbers there are, the further chance alone would carry them.
        pace = _PACE * min(1.0, _LAST_PACE + 1.5 * (1 - done)) * min(1.0, (20 / len(slope)) ** 0.5)
        point = self._point + pace * self._stretched(self._velocity)
        self._point = np.r_[within_spans(point[:COUNT]), point[COUNT:]]
        # The defense and its rivals circle each other, so an average is better than the latest point.
        self._average = self._average + min(1.0, _AVERAGING * steps / self.budget.steps) * (self._point - self._average)
        self._moments = (first.moments + second.moments) / 2
        return steps

    def _system(self) -> tuple[HardenedRule, Agent | None]:
        point = self._average
        constants = dict(zip(Constants._fields, constants_at(point[:COUNT]).tolist(), strict=True))
        rule, student = HardenedRule(self._ring.facts.model_copy(update={"constants": constants})), self._ring.student
        return rule, None if student is None else student.frozen(point[COUNT:].reshape(student.shape))

    def _judge(self, number: int) -> None:
        """Only a fresh attacker tells how good a defense is. Of rounds that it cannot tell apart, the later is kept."""
        (rule, agent), episodes = self._system(), min(_MOST_EPISODES, max(2, self.budget.episodes // 2))
        victim = self._ring.victim
        victim = replace(victim, agent=agent or victim.agent, scenario=replace(victim.scenario, rule=rule))
        judge = FeedbackAttack(rounds=3, candidates=16, trials=math.ceil(self.budget.episodes / 48))
        attacker = judge(replace(victim, seed=(*self._seed, number, 0), notes=Notes()), RADII)
        steps = [list(victim.trial(each, episodes, 2)) for each in (None, attacker)]  # the same episodes in every round
        if self._ring.student is not None:
            self._ring.student.learn_values(steps[1], victim.generator())
        clean, attacked = (mean_interval(total_rewards(each)) for each in steps)
        kept = attacked.high >= max((each["attacked_low"] for each in self.history), default=-math.inf)
        if kept:
            self._best = self._learned()
        row = clean.columns("clean") | attacked.columns("attacked")
        self.history.append({"round": number, **{name: float(x) for name, x in row.items()}, "kept": bool(kept)})

    def _learned(self) -> dict[str, Any]:
        learned: dict[str, Any] = {"average": self._average.tolist()}
        if (student := self._ring.student) is not None:
            learned |= {"student": copy.deepcopy(student.state_dict()), "uses_network": student.uses_network}
        return learned

    def _restore(self, learned: dict[str, Any]) -> None:
        self._average = np.array(learned["average"])
        if (student := self._ring.student) is not None:
            student.load_state_dict(learned["student"])
            student.uses_network = learned["uses_network"]

    def best(self) -> tuple[HardenedRule, Agent | None]:
        """The best round's rule and, if it was trained, its agent."""
        latest = self._learned()
        self._restore(self._best)
        result = self._system()
        self._restore(latest)
        return result

    def state_dict(self) -> dict[str, Any]:
        """Numbers and tensors alone, for `torch.save`."""
        motion = [part.tolist() for part in (self._point, self._velocity, self._moments)]
        search = {"rivals": self._rivals.state_dict(), "motion": motion}
        return {"latest": self._learned(), "best": self._best, "history": self.history, **search}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._restore(state["latest"])
        self._rivals.load_state_dict(state["rivals"])
        self._best, self.history = state["best"], state["history"]
        self._point, self._velocity, self._moments = map(np.array, state["motion"])
