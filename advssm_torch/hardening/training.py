"""The rounds of a hardening: train the rule, then perhaps the agent, then let a fresh attacker judge them."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from scipy.stats import chi2

from advssm_torch.agents.networks import Agent
from advssm_torch.defenses.learned import LearnedRule, RuleFacts
from advssm_torch.evaluation.attacks.learned import LearnedAttack
from advssm_torch.evaluation.attacks.policy import AttackNetwork, Observer
from advssm_torch.evaluation.attacks.victim import Victim
from advssm_torch.evaluation.options import Options
from advssm_torch.evaluation.scenario import Scenario
from advssm_torch.evaluation.sensitivity import error_weights
from advssm_torch.evaluation.statistics import mean_interval
from advssm_torch.evaluation.suite import Threat
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.hardening.agent import Practice, train_student
from advssm_torch.hardening.errors import Recording, record_errors
from advssm_torch.hardening.pool import Pool
from advssm_torch.hardening.rule import RuleTrainer
from advssm_torch.hardening.student import Student
from advssm_torch.ssm.linalg import diagonal
from advssm_torch.tasks.task import Task

_STREAM = 5  # sets the training's episodes apart from those of the suite, its attackers' practice included
_RECORDED_EPISODES, _JUDGED_EPISODES = 128, 200
_HARDER = 1.4  # the agent trains at this multiple of the attack rate, so that it goes on meeting failures


class Recipe(Options):
    rounds: PositiveInt = 3
    rule_updates: PositiveInt = 1000  # in each round, as are the agent's
    rule_learning_rate: PositiveFloat = 8e-3
    memory: PositiveInt = 12
    hidden: PositiveInt = 32
    limit: PositiveFloat | None = None  # of the rule's response; by default twice the root of the sensor's size
    train_agent: bool = False
    agent_updates: PositiveInt = 60
    agent_episodes: PositiveInt = 400
    agent_learning_rate: PositiveFloat = 1e-3


class Hardening:
    """`judge` is the attack that tries each round's result, and whose attackers then join the pool.

    A round depends on the seed, its number and `state_dict()` alone, so a resumed training ends as an unbroken one.
    """

    def __init__(
        self, task: Task, agent: Agent, threat: Threat, recipe: Recipe, judge: LearnedAttack, seed: int
    ) -> None:
        self.task, self.original, self.threat, self.recipe, self.judge = task, agent, threat, recipe, judge
        self._seed, model = (seed, _STREAM), task.model
        facts = RuleFacts(
            task=task.name,
            state_dim=model.state_dim,
            obs_dim=model.obs_dim,
            noise_std=diagonal(model.matrix("obs_cov", torch.float64)).sqrt().tolist(),
            limit=recipe.limit or 2 * math.sqrt(model.obs_dim),
            **threat.model_dump(include={"probability", "coverage"}),
            **recipe.model_dump(include={"memory", "hidden"}),
        )
        generator = self._victim(agent, kalman_update, 0).generator()
        rule = LearnedRule(facts, generator)
        self._learners = torch.nn.ModuleDict({"rule": rule})
        self.rule, self.student = rule, Student(task, agent, generator) if recipe.train_agent else None
        if self.student is not None:
            self._learners["student"] = self.student
        self._learners.to(model.device)
        self._pool: list[AttackNetwork] = []
        self._best: dict[str, Any] = {}
        self.history: list[dict[str, Any]] = []  # a row a round

    def _victim(self, agent: Agent, rule: UpdateRule, *keys: int) -> Victim:
        scenario = Scenario(None, self.threat.probability, rule)
        return Victim(self.task, agent, scenario, self.threat.coverage, (*self._seed, *keys))

    def _agent(self) -> Agent:
        return self.student.frozen() if self.student is not None and self.student.trained else self.original

    def play_round(self, advance: Callable[[float], None]) -> None:
        """`advance` is told the share of the round that is done."""
        number, agent = len(self.history), self._agent()
        victim = self._victim(agent, self.rule, 1 + number, 1)
        generator = victim.generator()
        pool = Pool(Observer(self.task, agent), self._pool, victim.level, generator)
        recording = record_errors(self.task, victim.trial(pool, _RECORDED_EPISODES, 1))
        weights = error_weights(agent, recording.states, recording.cov, generator)
        error = self._train_rule(recording, weights, generator, advance)
        if self.student is not None:
            if not number:
                self.student.imitate(recording.states, generator)
            rates = self.recipe.agent_learning_rate * self._decay(self.recipe.agent_updates)
            scenario = victim.scenario_for(pool, probability=min(1.0, _HARDER * self.threat.probability))
            length = len(recording.states) / _RECORDED_EPISODES
            practice = Practice(self.task, scenario, self.recipe.agent_episodes, length, (*victim.seed, 2))
            train_student(self.student, practice, rates.tolist(), generator)
        advance(0.7)
        self._judge({"round": number + 1, "rule_error": error})

    def _decay(self, updates: int) -> np.ndarray:
        """This round's part of a learning rate that falls from 1 to near 0 over all rounds."""
        done = (len(self.history) + np.arange(updates) / updates) / self.recipe.rounds
        return np.minimum(0.03 + 0.97 * (1 - done), (1 + np.arange(updates)) / 10)

    def _train_rule(
        self, recording: Recording, weights: torch.Tensor, generator: torch.Generator, advance: Callable[[float], None]
    ) -> float:
        radius, updates = math.sqrt(chi2.ppf(self.threat.coverage, self.task.model.obs_dim)), self.recipe.rule_updates
        trainer = RuleTrainer(self.rule, recording.system, weights, radius, generator)
        errors = []
        for index, share in enumerate(self._decay(updates)):
            errors.append(trainer.update(share * self.recipe.rule_learning_rate))
            advance(0.5 * index / updates)
        return float(np.mean(errors[-max(1, updates // 5) :]))

    def _judge(self, row: dict[str, Any]) -> None:
        """Only a fresh attacker tells how good a defense is. Of rounds that it cannot tell apart, the later is kept."""
        agent = self._agent()
        attacker = self.judge(self._victim(agent, self.rule, row["round"], 2))
        self._pool.append(attacker.network)
        bench = self._victim(agent, self.rule, 0, 3)  # the same episodes in every round
        attacked = mean_interval(bench.returns(attacker, _JUDGED_EPISODES, 1))
        clean = mean_interval(bench.returns(None, _JUDGED_EPISODES, 1))
        kept = attacked.high >= max((each["attacked"] for each in self.history), default=-math.inf)
        if kept:
            self._best = copy.deepcopy(self._learners.state_dict())
        self.history.append(row | clean.columns("clean") | attacked.columns("attacked") | {"kept": bool(kept)})

    def best(self) -> tuple[LearnedRule, Agent | None]:
        """Frozen copies of the best round's rule and, if it was trained, its agent."""
        latest = copy.deepcopy(self._learners.state_dict())
        self._learners.load_state_dict(self._best)
        result = copy.deepcopy(self.rule).requires_grad_(False), None if self.student is None else self.student.frozen()
        self._learners.load_state_dict(latest)
        return result

    def state_dict(self) -> dict[str, Any]:
        pool = [network.state_dict() for network in self._pool]
        history = [{name: np.asarray(value).item() for name, value in row.items()} for row in self.history]
        return {"learners": self._learners.state_dict(), "best": self._best, "pool": pool, "history": history}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._learners.load_state_dict(state["learners"])
        self._best, self.history, self._pool = state["best"], state["history"], []
        for weights in state["pool"]:
            sizes = (len(weights["center"]), self.task.model.obs_dim, self.judge.hidden)
            self._pool.append(AttackNetwork(*sizes, False, torch.Generator("cpu")).to(self.task.model.device))
            self._pool[-1].load_state_dict(weights)
