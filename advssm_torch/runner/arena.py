"""From the settings of a closed-loop experiment to its `Suite`."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Self

from omegaconf import OmegaConf
from pydantic import Field, PositiveInt

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch.defenses.detectors import Detector
from advssm_torch.defenses.rule_file import load_rule
from advssm_torch.defenses.trained import TrainedRule
from advssm_torch.filters.rules import UpdateRule
from advssm_torch.rl.agents.checkpoint import BUNDLED
from advssm_torch.rl.agents.networks import Agent, Lacking
from advssm_torch.rl.attackers.drift_attack import DriftAttack
from advssm_torch.rl.attackers.solver_options import PGDOptions, Samples, SearchOptions
from advssm_torch.rl.attackers.victim import Attack, practice_steps
from advssm_torch.rl.loop.agent_objectives import agent_objective
from advssm_torch.rl.loop.tracker import first_noise
from advssm_torch.rl.suite.conditions import Defense, check_attack_name
from advssm_torch.rl.suite.radii import AnyReading
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.rl.tasks.task import Task
from advssm_torch.runner.limits import check_memory
from advssm_torch.runner.settings import Common, Factory
from advssm_torch.runner.spelling import choose_from
from advssm_torch.runner.subject import AgentSettings, TaskSettings, load_subject

if TYPE_CHECKING:  # a worker imports this module, and would wait a second for Matplotlib and TensorBoard
    from advssm_torch.runner.run import Run

Strengths = Annotated[list[float], Field(min_length=1)]
Subject = tuple[Task, Agent]

_BYTES_AN_EPISODE = 400_000  # measured on CartPole, whose episodes have up to 500 steps


def stored_rule(task: Task, path: str | None = None, bundled: str | None = None) -> TrainedRule:
    """The defense `learned`. A `path` wins over the name of a `bundled` rule. Raises ValueError for another task's."""
    if path is None and bundled is None:
        raise ValueError("name the rule.pt that experiment=harden wrote, as defenses.learned.path=PATH")
    rule = load_rule(path or BUNDLED / str(bundled)).to(task.model.device)
    rule.check_task(task.name, first_noise(task))
    return rule


class AttackSettings(Threat):
    """The threat, and values that several entries of `attacks` refer to."""

    boundary: bool
    samples: Samples
    pgd: PGDOptions
    aware: PGDOptions
    search: SearchOptions
    lookahead: SearchOptions
    horizon: PositiveInt
    trust_critic: bool
    drift: DriftAttack


class DefenderSettings(Options):
    samples: Samples
    pgd: PGDOptions


class DefenseSettings(Factory):
    strength: float | Strengths | None = None
    grid: list[float] = Field(default_factory=list)


class SuiteSettings(Common):
    agent: AgentSettings  # type: ignore[assignment]
    task: TaskSettings
    attack: AttackSettings
    any_reading: AnyReading
    attacks: dict[str, Factory]
    defender: DefenderSettings
    defenses: dict[str, DefenseSettings]
    detectors: dict[str, Factory]
    animation: bool

    @classmethod
    def read(cls, config: Mapping[str, Any], changes: Mapping[str, Any] | None = None) -> Self:
        """A configuration saved before a top-level key existed gets that key's default.

        If the attacker may write any value, whatever else refers to `attack.coverage` gets the usual one.
        """
        shared: Any = OmegaConf.to_container(defaults("arena"))
        settings = super().read({**shared, **config}, changes)
        if settings.attack.is_unbounded:
            usual = settings.changed({"attack.coverage": settings.attack.bounded_coverage})
            settings.attacks, settings.defenses, settings.detectors = usual.attacks, usual.defenses, usual.detectors
        return settings

    def subject(self, run: "Run", seconds: float | None = None) -> Subject:
        """Fitting and checking the task hurry, if they have only so many `seconds`."""
        check_memory(_BYTES_AN_EPISODE, {"episodes": self.episodes})
        known: dict[str, Any] = {"seed": self.seed, "placement": self.placement, "run": run}
        return load_subject(self.task, self.agent, **known, planned=self._planned, seconds=seconds)

    def _planned(self, length: float, filtered: bool, step: float) -> float:
        """Roughly the seconds of the busiest worker, for an experiment that tries every attack on every defense."""
        rows = self._planned_rows(length, filtered, step)
        defenses = 1 + len(dict(getattr(self, "experiment", {})).get("defenses", [])) * filtered
        return max(defenses * sum(rows) / (self.workers or 1), *rows)  # workers cannot share a row

    def _planned_rows(self, length: float, filtered: bool, step: float) -> list[float]:
        """The seconds of each row of one defense."""
        lists, beyond = dict(getattr(self, "experiment", {})), self.any_reading
        attacks = map(self.build_attack, lists.get("attacks", lists.get("perturbations", [])))
        training = [practice_steps(each, length) * step + getattr(each, "learning_seconds", 0.0) for each in attacks]
        if filtered and beyond.enabled and "attacks" in lists:
            training.append(beyond.search.practice_steps(length, beyond.thorough) * step)
        return [2 * self.episodes * length * step + seconds for seconds in (0, *training)]

    def check_names(self, attacks: Iterable[str] = (), defenses: Iterable[str] = ()) -> None:
        """Refuse a misspelt name or a bad option before a task is fitted or checked."""
        for name in attacks:
            self.build_attack(name)
        for name in defenses:
            choose_from("experiment.defenses", name, self.defenses)

    def suite(
        self,
        subject: Subject,
        attacks: Iterable[str],
        defenses: Mapping[Defense, Callable[[], UpdateRule]],
        stream: tuple[int, ...] = (),
        **options: Any,
    ) -> Suite:
        """`stream` sets these episodes apart from those of every plain seed. `options` are further fields.

        With `any_reading=self.any_reading`, its plan has the rows `noiseless` and `worst_any_reading`.
        """
        threat = Threat(**self.attack.model_dump(include=set(Threat.model_fields)))
        built = {name: self.build_attack(name) for name in attacks}
        options.setdefault("detectors", {name: self.detector(name) for name in self.detectors})
        options.setdefault("any_reading", self.any_reading.model_copy(update={"enabled": False}))
        return Suite(*subject, built, defenses, threat, self.episodes, (self.seed, *stream), **options)

    def build_attack(self, name: str) -> Attack:
        attack = choose_from("the list of attacks", check_attack_name(name), self.attacks).call_as(f"attacks.{name}")
        if not callable(attack):
            raise ValueError(f"attacks.{name}.build must give something to call with the victim, not {attack!r}")
        return attack

    def detector(self, name: str) -> Detector:
        detector = choose_from("the list of detectors", name, self.detectors).call_as(f"detectors.{name}")
        if not isinstance(detector, Detector):
            raise ValueError(f"detectors.{name}.build must give a detector, not {type(detector).__name__}")
        return detector

    def rules(
        self, subject: Subject, names: Iterable[str], run: "Run", *, grid: bool = False
    ) -> dict[Defense, Callable[[], UpdateRule]]:
        """How to build each named defense at its strengths, or at those of its tuning grid.

        One that needs what the agent or the task lacks is left out with a warning. Raises ValueError for a bad one.
        """
        builders: dict[Defense, Callable[[], UpdateRule]] = {}
        for name in dict.fromkeys(names):
            entry = choose_from("experiment.defenses", name, self.defenses)
            try:
                subject[0].require_model()
                offered = self._offered(subject, inspect.signature(entry.resolve()).parameters)
            except Lacking as reason:
                run.warn(f"{name}: skipped, since {reason}")
                continue
            values = entry.grid if grid else entry.strength
            for value in values if isinstance(values, list) else [values]:
                arguments = () if value is None else (float(value),)
                label = f"defenses.{name}" + "".join(f" at strength {each:g}" for each in arguments)
                builders[Defense(name, *arguments)] = build = partial(entry.call_as, label, *arguments, **offered)
                if not callable(rule := build()):
                    raise ValueError(f"{label}: build must give an update rule, not {type(rule).__name__}")
        return builders

    def _offered(self, subject: Subject, wanted: Iterable[str]) -> dict[str, Any]:
        """A defense gets whichever of these its constructor names."""
        offers: dict[str, Callable[[], Any]] = {
            "objective": lambda: agent_objective(*subject, **dict(self.defender.samples), generator=self.generator()),
            "solver": lambda: self.defender.pgd.build(self.generator()),
            "task": lambda: subject[0],
        }
        return {name: offers[name]() for name in wanted if name in offers}
