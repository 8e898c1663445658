"""A hardening: an evolution strategy over the rule's constants and the policy, against rivals that evolve too.

Each generation plays every episode twice with the same random numbers: once with a random change of the defense, and
once with its opposite. The defense then moves towards the changes that raised the real return. That needs no gradient
of the agent or the plant.

The constants can still dodge the rivals, by moving the rule's weak spot to a radius that none of them tries. So they
change in rounds of their own, and such a round is undone unless a fresh attacker finds it clearly better.
"""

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
from advssm_torch._support.workers import call_all, seeded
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
from advssm_torch.rl.loop.scenario import Attacker, Scenario
from advssm_torch.rl.loop.tracker import first_noise
from advssm_torch.rl.suite.radii import unit_radius
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.linalg import diagonal

_DEFAULT = defaults("experiment/harden").experiment
_STREAM = 5  # sets the training's episodes apart from those of the suite, its attackers' practice included
_MOST_EPISODES = 200  # whose steps are held in memory, to fit a student's critic
_RULES_TURN = 4  # beside a student, every so many rounds; sooner, the constants would make up for a half-trained policy
_PACE, _MOMENTUM, _SUREST = 0.2, 0.5, 4.0  # a step is the pace times the slope, in standard errors up to the last
_AVERAGING = 4.0  # the result is an average over about one part in this many of a round
# At the end of a round, as shares of the first. Wide changes hide a rival that must fit the rule closely.
_LAST_PACE, _LAST_SPREAD = 0.15, 0.35


class Recipe(Options):
    """conf/experiment/harden.yaml explains these."""

    rounds: PositiveInt = _DEFAULT.rounds
    limit: PositiveFloat | None = _DEFAULT.limit
    depth: NonNegativeInt = _DEFAULT.depth
    train_agent: bool = _DEFAULT.train_agent


class Budget(NamedTuple):
    episodes: int  # of a generation
    steps: int  # of the plant, after which a round's search ends

    @property
    def judge(self) -> FeedbackAttack:
        return FeedbackAttack(rounds=6, candidates=24, trials=math.ceil(self.episodes / 48))

    def round_steps(self, length: float) -> float:
        """Of the search and its judge, if an episode has `length` steps."""
        return self.steps + self.judge.practice_steps(length, thorough=True) + 2 * self.episodes * length


def _part(changes_rule: bool) -> slice:
    """A point has the rule's constants first, and then the policy."""
    return slice(COUNT) if changes_rule else slice(COUNT, None)


def _returns(victim: Victim, attacker: Attacker | None, episodes: int, key: int) -> np.ndarray:
    with seeded(victim.seed):
        return victim.returns(attacker, episodes, key)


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
        self._point = np.zeros(COUNT + (0 if student is None else math.prod(student.shape)))  # the best so far
        self._moments = np.zeros((0, 0))
        self._bar = (-math.inf, -math.inf)  # the interval of its return under attack, once that is known
        self.history: list[dict[str, Any]] = []  # a row a round

    def play_round(self, advance: Callable[[float], None]) -> None:
        """`advance` is told the share of the round that is done."""
        number = len(self.history) + 1
        copied = None if self.history else self._choose_start()
        changes_rule = self._ring.student is None or number % _RULES_TURN == 0
        if changes_rule and not self.history:
            self._judge(self._point, 0, changes_rule)  # the start, which the first round must beat
        point = self._search(number, changes_rule, advance)
        if copied is not None:
            point = self._choose_student(point, *copied)
        self.history.append(self._judge(point, number, changes_rule))

    def _play(self, points: Iterable[np.ndarray], lineup: Lineup) -> list[Bout]:
        """A bout for each, in which all episodes have that point or each has a row of it."""
        calls = [(self._ring, np.broadcast_to(x, (len(lineup.timings), x.shape[-1])), lineup) for x in points]
        return list(call_all(Ring.play, calls, self._workers))

    def _choose_start(self) -> tuple[Lineup, Bout] | None:
        """Take the best of a few rules. A student goes on without its network, and this returns how it did with it."""
        starts, victim, student = starting_points(self.recipe.train_agent), self._ring.victim, self._ring.student
        if student is not None:
            linear = student.imitate(list(victim.trial(None, min(64, self.budget.episodes), 1)), victim.generator())
            starts = np.array([np.r_[start, linear.ravel()] for start in starts])
        lineup = self._rivals.line_up(math.ceil(self.budget.episodes / 2), (*self._seed, 0, 0))
        tried = zip(starts, self._play(starts, lineup), strict=True)
        self._point, bout = max(tried, key=lambda pair: pair[1].returns.mean())
        self._rivals.learn(lineup, bout.returns)
        self._moments = bout.moments
        if student is None:
            return None
        student.uses_network = False
        return lineup, bout

    def _choose_student(self, trained: np.ndarray, lineup: Lineup, copied: Bout) -> np.ndarray:
        """A linear policy has no quirks to exploit. If a round has not made it the equal of the copy, that goes on."""
        assert self._ring.student is not None
        if self._play([trained], lineup)[0].returns.mean() >= copied.returns.mean():
            return trained
        self._ring.student.uses_network, self._moments = True, copied.moments
        return self._point

    def _stretched(self, changes: np.ndarray, point: np.ndarray, changes_rule: bool) -> np.ndarray:
        """Standard normal numbers (..., size of the part) as fair changes of the point."""
        batch, student, part = changes.shape[:-1], self._ring.student, _part(changes_rule)
        if student is not None and not changes_rule:
            changes = changes.reshape(*batch, *student.shape) @ student.basis(
                point[part].reshape(student.shape), self._moments
            )
        whole = np.zeros((*batch, len(point)))
        whole[..., part] = changes.reshape(*batch, -1)
        return whole

    def _search(self, number: int, changes_rule: bool, advance: Callable[[float], None]) -> np.ndarray:
        """From the best point, a better one that differs in the constants alone, or in the policy alone."""
        point = average = self._point
        velocity, done, generation = np.zeros_like(point[_part(changes_rule)]), 0.0, 0
        while done < 1:
            slope, steps = self._slope(point, changes_rule, (*self._seed, number, generation := generation + 1), done)
            velocity, share = _MOMENTUM * velocity + (1 - _MOMENTUM) * slope, steps / self.budget.steps
            # The more numbers there are, the further chance alone would carry them.
            pace = _PACE * min(1.0, _LAST_PACE + 1.5 * (1 - done)) * min(1.0, (20 / len(slope)) ** 0.5)
            point = point + pace * self._stretched(velocity, point, changes_rule)
            point[:COUNT] = within_spans(point[:COUNT])
            # The defense and its rivals circle each other, so an average is better than the latest point.
            average, done = average + min(1.0, _AVERAGING * share) * (point - average), done + share
            advance(0.8 * min(1.0, done))
        return average

    def _slope(
        self, point: np.ndarray, changes_rule: bool, seed: tuple[int, ...], done: float
    ) -> tuple[np.ndarray, int]:
        """One generation, when the share `done` of the round is over. Also returns its steps."""
        lineup = self._rivals.line_up(math.ceil(self.budget.episodes / 2), seed)
        shape = len(lineup.timings), len(point[_part(changes_rule)])
        changes = np.random.default_rng((*seed, 2)).standard_normal(shape)
        spread = (1 + (_LAST_SPREAD - 1) * done) * self._stretched(changes, point, changes_rule)
        first, second = self._play([point + spread, point - spread], lineup)
        self._rivals.learn(lineup, (first.returns + second.returns) / 2)
        self._moments, gains = (first.moments + second.moments) / 2, first.returns - second.returns
        return (gains @ changes / (np.linalg.norm(gains) or 1.0)).clip(-_SUREST, _SUREST), first.steps + second.steps

    def _system(self, point: np.ndarray) -> tuple[HardenedRule, Agent | None]:
        constants = dict(zip(Constants._fields, constants_at(point[:COUNT]).tolist(), strict=True))
        rule, student = HardenedRule(self._ring.facts.model_copy(update={"constants": constants})), self._ring.student
        return rule, None if student is None else student.frozen(point[COUNT:].reshape(student.shape))

    def _judge(self, point: np.ndarray, number: int, changes_rule: bool) -> dict[str, Any]:
        """Keep new constants if they are clearly better, and a new policy unless it is clearly worse."""
        (rule, agent), episodes, victim = self._system(point), max(2, self.budget.episodes), self._ring.victim
        victim = replace(victim, agent=agent or victim.agent, scenario=replace(victim.scenario, rule=rule))
        practice, survey = replace(victim, seed=(*self._seed, number, 0), notes=Notes()), self._ring.survey
        self._rivals.recruit(push := self.budget.judge.best_push(practice, survey, RADII, thorough=True))
        attacker = survey.attacker(victim, push)
        trials = [(victim, each, episodes, 2) for each in (None, attacker)]  # the same episodes in every round
        clean, attacked = map(mean_interval, call_all(_returns, trials, self._workers))
        kept = attacked.mean > self._bar[1] if changes_rule else attacked.high >= self._bar[0]
        if kept:
            self._point, self._bar = point, (float(attacked.low), float(attacked.high))
            if (student := self._ring.student) is not None:
                student.learn_values(list(victim.trial(attacker, min(_MOST_EPISODES, episodes), 2)), victim.generator())
        row = clean.columns("clean") | attacked.columns("attacked")
        return {"round": number, **{name: float(x) for name, x in row.items()}, "kept": bool(kept)}

    def best(self) -> tuple[HardenedRule, Agent | None]:
        """The rule of the last round that was kept and, if it was trained, its agent."""
        return self._system(self._point)

    def state_dict(self) -> dict[str, Any]:
        """Numbers and tensors alone, for `torch.save`."""
        state = {"point": self._point.tolist(), "moments": self._moments.tolist(), "history": self.history}
        if (student := self._ring.student) is not None:
            state |= {"student": student.state_dict(), "uses_network": student.uses_network}
        return state | {"bar": self._bar, "rivals": self._rivals.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._point, self._moments, self.history = (
            np.array(state["point"]),
            np.array(state["moments"]),
            state["history"],
        )
        self._bar = state["bar"]
        self._rivals.load_state_dict(state["rivals"])
        if (student := self._ring.student) is not None:
            student.load_state_dict(state["student"])
            student.uses_network = state["uses_network"]
