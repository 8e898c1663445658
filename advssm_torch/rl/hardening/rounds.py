"""The rounds of a hardening. The first teaches the rule to estimate, and the others spar in the closed loop."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch._support.statistics import mean_interval
from advssm_torch.defenses.learned import LearnedRule, RuleFacts
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.attackers.drift_attack import drift
from advssm_torch.rl.attackers.learning.baseline import HONEST_EPISODES, Baseline
from advssm_torch.rl.attackers.value_attack import ValueAttack
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.hardening.errors import record_errors
from advssm_torch.rl.hardening.estimation import EstimationTrainer
from advssm_torch.rl.hardening.sparring import RULE_ALONE, STEPS, WITH_AGENT, Pace, spar
from advssm_torch.rl.hardening.student import Student
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.loop.tracker import first_noise
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.angles import on_circles
from advssm_torch.ssm.ellipsoid import chi2_quantile
from advssm_torch.ssm.linalg import diagonal, unit

_DEFAULT = defaults("experiment/harden").experiment
_STREAM = 5  # sets the training's episodes apart from those of the suite, its attackers' practice included
_RECORDED_EPISODES, _JUDGED_EPISODES = 128, 200
_WARM_UP = 0.1  # the share of a round in which only the partner learns
_TRAINING_SHARE = 0.8  # of a round's progress


class Recipe(Options):
    """conf/experiment/harden.yaml explains these."""

    rounds: PositiveInt = _DEFAULT.rounds
    rule_updates: PositiveInt = _DEFAULT.rule_updates
    rule_learning_rate: PositiveFloat = _DEFAULT.rule_learning_rate
    sparring_learning_rate: PositiveFloat = _DEFAULT.sparring_learning_rate
    memory: PositiveInt = _DEFAULT.memory
    hidden: PositiveInt = _DEFAULT.hidden
    limit: PositiveFloat | None = _DEFAULT.limit
    train_agent: bool = _DEFAULT.train_agent
    agent_learning_rate: PositiveFloat = _DEFAULT.agent_learning_rate


class Budget(NamedTuple):
    """The training that each round's partner gets, and its judge at most."""

    episodes: int  # that run at once
    updates: int

    @classmethod
    def within(cls, steps: int, episodes: int) -> "Budget":
        return cls(episodes, steps // (episodes * STEPS))


class Hardening:
    """A round depends on the seed, its number and `state_dict()` alone, so resuming changes nothing."""

    def __init__(self, task: Task, agent: Agent, threat: Threat, recipe: Recipe, budget: Budget, seed: int) -> None:
        task.require_model()
        if recipe.train_agent and agent.memory_size:
            raise ValueError(
                f"the agent {agent.source} has memory, which train_agent cannot train; harden the rule alone"
            )
        if not threat.is_whole_ellipsoid:
            raise ValueError("hardening trains against the whole ellipsoid; leave out attack.norm and attack.entries")
        self.task, self.original, self.threat, self.recipe, self.budget = task, agent, threat, recipe, budget
        self._seed, self._regimen = (seed, _STREAM), WITH_AGENT if recipe.train_agent else RULE_ALONE
        plain = self._victim(agent, kalman_update, 0)
        self._states, generator = self._baseline(plain).states, plain.generator()
        self.rule = LearnedRule(self._facts(), generator)
        self.student = Student(task, agent, generator) if recipe.train_agent else None
        self._learners = torch.nn.ModuleDict({"rule": self.rule})
        if self.student is not None:
            self._learners["student"] = self.student
        self._learners.to(task.model.device)
        self._best: dict[str, Any] = {}
        self.history: list[dict[str, Any]] = []  # a row a round

    def _facts(self) -> RuleFacts:
        model = self.task.model
        states = on_circles(self._states, model.angular_states)
        return RuleFacts(
            task=self.task.name,
            state_dim=model.state_dim,
            obs_dim=model.obs_dim,
            noise_std=diagonal(first_noise(self.task, torch.float64)).sqrt().tolist(),
            limit=self.recipe.limit or 2 * math.sqrt(model.obs_dim),
            angles=model.angular_states,
            state_center=states.mean(0).tolist(),
            state_scale=[spread or 1.0 for spread in states.std(0).tolist()],
            **self.threat.model_dump(include={"probability", "coverage"}),
            **self.recipe.model_dump(include={"memory", "hidden"}),
        )

    def _victim(self, agent: Agent, rule: UpdateRule, *keys: int, rate: float = 1.0) -> Victim:
        scenario = Scenario(None, min(1.0, rate * self.threat.probability), rule)
        return Victim(self.task, agent, scenario, self.threat.coverage, (*self._seed, *keys))

    @staticmethod
    def _baseline(victim: Victim) -> Baseline:
        return Baseline.of(list(victim.trial(None, HONEST_EPISODES, 0)), victim.agent, victim.generator())

    def _agent(self) -> Agent:
        return self.original if self.student is None else self.student.frozen()

    def play_round(self, advance: Callable[[float], None]) -> None:
        """`advance` is told the share of the round that is done."""
        number, student = len(self.history) + 1, self.student
        if student is not None and not self.history:
            student.imitate(self._states, self._victim(self.original, self.rule, 0, 1).generator())
        train = self._spar if self.history else self._estimate
        train(lambda share: advance(_TRAINING_SHARE * share))
        self._judge(number)

    def _estimate(self, advance: Callable[[float], None]) -> None:
        """Along episodes of the plain filter under steady pushes, which hold many starts and many hard states."""
        victim, model, updates = (
            self._victim(self._agent(), kalman_update, 1, 1),
            self.task.model,
            self.recipe.rule_updates,
        )
        generator = victim.generator()
        pushes = unit(torch.randn(_RECORDED_EPISODES, model.obs_dim, generator=generator, device="cpu"))
        steps = victim.trial(drift(victim.level, pushes.to(model.device, model.dtype)), _RECORDED_EPISODES, 1)
        system, radius = record_errors(self.task, steps), math.sqrt(chi2_quantile(self.threat.coverage, model.obs_dim))
        trainer = EstimationTrainer(self.rule, system, self._baseline(victim).weights, radius, generator)
        for index in range(updates):
            trainer.update(self.recipe.rule_learning_rate * min(1.03 - index / updates, (1 + index) / 10))
            advance((index + 1) / updates)

    def _spar(self, advance: Callable[[float], None]) -> None:
        """The learning rates fall over all rounds."""
        recipe, done = self.recipe, len(self.history)
        victim = self._victim(self._agent(), self.rule, done + 1, 1, rate=self._regimen.rate)
        share = (1 + np.arange(self.budget.updates)) / self.budget.updates
        left = 1 - (done - 1 + share) / (recipe.rounds - 1)
        rates = np.minimum(0.05 + 1.5 * left, (share / _WARM_UP - 1).clip(0, 1)).tolist()
        paces = [Pace(rate * recipe.sparring_learning_rate, rate * recipe.agent_learning_rate) for rate in rates]
        spar(victim, self._baseline(victim), self.student, self._regimen, self.budget.episodes, paces, advance)

    def _judge(self, number: int) -> None:
        """Only a fresh attacker tells how good a defense is. Of rounds that it cannot tell apart, the later is kept."""
        agent, (episodes, updates), rate = self._agent(), self.budget, self._regimen.rate
        judge = ValueAttack(rounds=max(1, updates // 4), episodes=episodes, steps=STEPS)
        attacker = judge(self._victim(agent, self.rule, number, 2, rate=rate))
        bench = self._victim(agent, self.rule, 0, 3, rate=rate)  # the same episodes in every round
        attacked = mean_interval(bench.returns(attacker, _JUDGED_EPISODES, 1))
        clean = mean_interval(bench.returns(None, _JUDGED_EPISODES, 1))
        kept = attacked.high >= max((each["attacked_low"] for each in self.history), default=-math.inf)
        if kept:
            self._best = copy.deepcopy(self._learners.state_dict())
        row = clean.columns("clean") | attacked.columns("attacked")
        self.history.append({"round": number, **row, "kept": bool(kept)})

    def best(self) -> tuple[LearnedRule, Agent | None]:
        """Frozen copies of the best round's rule and, if it was trained, its agent."""
        latest = copy.deepcopy(self._learners.state_dict())
        self._learners.load_state_dict(self._best)
        result = copy.deepcopy(self.rule).requires_grad_(False), None if self.student is None else self.student.frozen()
        self._learners.load_state_dict(latest)
        return result

    def state_dict(self) -> dict[str, Any]:
        history = [{name: np.asarray(value).item() for name, value in row.items()} for row in self.history]
        return {"learners": self._learners.state_dict(), "best": self._best, "history": history}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._learners.load_state_dict(state["learners"])
        self._best, self.history = state["best"], state["history"]
