"""Builds the task, the agent, the attacks and the defenses of a closed-loop experiment from its settings."""

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any, Literal, NamedTuple

import torch
from joblib import Parallel, delayed
from pydantic import Field, PositiveInt

from advssm_torch.agents.checkpoint import BUNDLED, load_agent
from advssm_torch.agents.hub import download
from advssm_torch.agents.networks import Agent
from advssm_torch.attacks.online import OnlineAttack, RandomAttack
from advssm_torch.evaluation.drift import drift, learn_drift
from advssm_torch.evaluation.rollout import Episodes, Scenario, rollout
from advssm_torch.evaluation.suite import agent_objective, look_ahead_objective, optimized, randomized
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.jobs.settings import AgentSettings, Common, Factory, PGDSettings, Probability, Section, Share
from advssm_torch.solvers.pgd import PGD
from advssm_torch.solvers.search import Search
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.tasks.task import Task

AttackName = Literal[
    "random", "attack", "oracle_attack", "aware_attack", "search_attack", "lookahead_attack", "drift_attack"
]
Strengths = Annotated[list[float], Field(min_length=1)]


class Samples(Section):
    posterior_samples: PositiveInt
    policy_samples: PositiveInt
    transition_samples: PositiveInt


class SearchSettings(Section):
    rounds: PositiveInt
    directions: PositiveInt
    radii: PositiveInt


class DriftSettings(Section):
    rounds: PositiveInt
    candidates: Annotated[int, Field(ge=2)]
    trials: PositiveInt


class AttackSettings(Section):
    probability: Probability
    coverage: Share
    detector_coverage: Share
    boundary: bool
    samples: Samples
    pgd: PGDSettings
    aware: PGDSettings
    search: SearchSettings
    lookahead: SearchSettings
    horizon: PositiveInt
    trust_critic: bool
    drift: DriftSettings


class DefenderSettings(Section):
    samples: Samples
    pgd: PGDSettings


class TaskSettings(Factory):
    bundled_agent: str | None = None


class DefenseSettings(Factory):
    strength: float | Strengths
    grid: list[float] = Field(default_factory=list)


class ArenaSettings(Common):
    task: TaskSettings
    attack: AttackSettings
    defender: DefenderSettings
    defenses: dict[str, DefenseSettings]


class Condition(NamedTuple):
    """One row of a closed-loop summary."""

    perturbation: str
    defense: str = "none"
    strength: float = 0.0
    protocol: str = "blind"


def read_agent(settings: AgentSettings, bundled: str | None) -> Agent:
    if settings.source == "hub":
        agent = load_agent(download(settings.repo, settings.file, settings.revision), settings.normalization)
        agent.source = f"hub:{settings.repo}/{settings.file}@{settings.revision}"
    elif settings.source == "file":
        agent = load_agent(settings.path or "", settings.normalization)
    elif bundled is None:
        raise ValueError("this task has no bundled agent; pass agent=file agent.path=PATH, or agent=hub")
    else:
        agent = load_agent(BUNDLED / bundled)
        agent.source = f"bundled:{bundled}"
    return agent


class Arena:
    """Plays conditions. Building it checks every setting that a condition would use."""

    def __init__(self, settings: ArenaSettings, stream: tuple[int, ...] = ()) -> None:
        """`stream` sets these episodes apart from those of every plain seed."""
        self.settings, self.seed = settings, (settings.seed, *stream)
        self.task = settings.task.call()
        if not isinstance(self.task, Task):
            raise ValueError(f"task.build must return a Task, not {type(self.task).__name__}")
        self.agent = read_agent(settings.agent, settings.task.bundled_agent)
        self.task.check_agent(self.agent)
        self.task.model.to(**settings.placement)
        self.agent.to(settings.device)

        attack, generator = settings.attack, settings.generator()
        objective = agent_objective(self.task, self.agent, **dict(attack.samples), generator=generator)
        look_ahead = look_ahead_objective(self.task, self.agent, attack.horizon, attack.trust_critic)

        def online(goal: Any, solver: type[PGD] | type[Search], options: Section) -> OnlineAttack:
            return OnlineAttack(goal, coverage=attack.coverage, solver=solver(**dict(options), generator=generator))

        paper = online(objective, PGD, attack.pgd)
        self._perturbations = {
            "random": randomized(RandomAttack(coverage=attack.coverage, boundary=attack.boundary)),
            "attack": optimized(paper),
            "oracle_attack": optimized(paper, oracle=True),
            "aware_attack": optimized(online(objective, PGD, attack.aware), aware=True),
            "search_attack": optimized(online(objective, Search, attack.search), aware=True),
            "lookahead_attack": optimized(online(look_ahead, Search, attack.lookahead), aware=True),
        }
        # A defense gets whichever of these its constructor names.
        self._offered = {
            "objective": agent_objective(self.task, self.agent, **dict(settings.defender.samples), generator=generator),
            "solver": PGD(**dict(settings.defender.pgd), generator=generator),
        }

    def defenses(self, names: list[str], *, grid: bool = False) -> list[tuple[str, float]]:
        """Each named defense at its strengths, or at those of its tuning grid. Raises ValueError for a bad one."""
        pairs = []
        for name in dict.fromkeys(names):
            if name not in self.settings.defenses:
                raise ValueError(f"experiment.defenses has {name!r}; choose from {', '.join(self.settings.defenses)}")
            values = self.settings.defenses[name].grid if grid else self.settings.defenses[name].strength
            pairs += [(name, float(value)) for value in dict.fromkeys(values if isinstance(values, list) else [values])]
        for pair in pairs:
            self.rule(*pair)
        return pairs

    def rule(self, defense: str, strength: float) -> UpdateRule:
        if defense == "none":
            return kalman_update
        factory = self.settings.defenses[defense]
        named = inspect.signature(factory.resolve()).parameters
        try:
            return factory.call(strength, **{name: value for name, value in self._offered.items() if name in named})
        except ValueError as error:
            raise ValueError(f"defenses.{defense} at strength {strength:g}: {error}") from error

    def play_all(self, conditions: Sequence[Condition]) -> Iterator[Episodes]:
        """In order, and with the same results however many workers there are."""
        if (self.settings.workers or 1) == 1:
            return map(self.play, conditions)
        fields = self.settings.model_dump_json(include=set(ArenaSettings.model_fields))
        calls = (delayed(_play_in_worker)(fields, self.seed[1:], condition) for condition in conditions)
        return Parallel(self.settings.workers, return_as="generator", batch_size=1)(calls)

    def play(self, condition: Condition) -> Episodes:
        attack = self.settings.attack
        scenario = Scenario(
            self._perturbations.get(condition.perturbation),
            attack.probability,
            self.rule(condition.defense, condition.strength),
            informed=condition.protocol == "informed",
            noiseless=condition.perturbation == "noiseless",
        )
        if condition.perturbation == "drift_attack":
            level = Plausibility(attack.coverage)
            offset = learn_drift(self.task, self.agent, scenario, level, (*self.seed, 2), **dict(attack.drift))
            scenario = replace(scenario, perturbation=drift(level, offset))
        return rollout(self.task, self.agent, scenario, self.settings.episodes, self.seed)


@lru_cache(maxsize=1)
def _worker_arena(fields: str, stream: tuple[int, ...]) -> Arena:
    settings = ArenaSettings.model_validate_json(fields)
    torch.set_num_threads(settings.threads)
    return Arena(settings, stream)


def _play_in_worker(fields: str, stream: tuple[int, ...], condition: Condition) -> Episodes:
    return _worker_arena(fields, stream).play(condition)
