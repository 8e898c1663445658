"""The worst-case table in one call."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from advssm_torch._support.checks import check_choice, check_count
from advssm_torch._support.defaults import defaults
from advssm_torch.defenses.detectors import Detector
from advssm_torch.filters.rules import UpdateRule
from advssm_torch.rl.attackers.standard import DETECTORS, NAMED, STANDARD
from advssm_torch.rl.attackers.victim import Attack
from advssm_torch.rl.suite.conditions import Defense, check_attack_name
from advssm_torch.rl.suite.radii import AnyReading
from advssm_torch.rl.suite.results import Results, worst_case_plan
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.rl.suite.verdict import verdict
from advssm_torch.rl.tasks.task import Task
from advssm_torch.rl.tasks.task_check import check_task

T = TypeVar("T")

_DEFAULT = defaults("config")


def evaluate(
    task: Task,
    agent: Any,
    defenses: Mapping[str, UpdateRule] | None = None,
    attacks: Sequence[str] | Mapping[str, Attack | Mapping[str, Any]] = STANDARD,
    *,
    episodes: int = _DEFAULT.episodes,
    seed: int = _DEFAULT.seed,
    workers: int = 1,
    detectors: Mapping[str, Detector] | None = None,
    any_reading: bool | Mapping[str, Any] | None = None,
    **threat: Any,
) -> pd.DataFrame:
    """Plays an agent clean and under every attack, without a defense and with each of `defenses`.

    An attack that needs what the agent or the task lacks is skipped with a warning. Raises ValueError for bad
    arguments, and if the task's model is grossly wrong.

    Args:
        task: the environment, and the model that the filter uses.
        agent: anything that `rollout` takes.
        defenses: update rules by name.
        attacks: names of the suite, or a mapping from each name to its options or to an attack of your own.
        episodes: how many each row reports.
        seed: of the episodes, which all rows share.
        workers: the processes that share the rows.
        detectors: by name; the built-in ones by default. They get their thresholds from honest episodes.
        any_reading: whether to add the rows `noiseless` and `worst_any_reading`, without which no defense is
            recommended, or their options. By default they come with the default attacks, and with `coverage=1`.
        threat: `probability`, `coverage`, `norm`, `epsilon`, `entries`, `timing`, `window`, `detector_coverage`,
            `detector_mean_time` and `detector_lead`, as the configuration has them under `attack`. With `coverage=1`
            the attacker may write any finite value.

    Returns:
        A table with a row for each defense and perturbation. A defense's `worst` row repeats the attack that did most
        harm on other episodes. `attrs["verdict"]` says the same in a few sentences.

    Example:
        >>> task, agent = rl.wind(horizon=5), rl.load_agent(rl.BUNDLED / "ppo-Wind-v0.zip")
        >>> table = rl.evaluate(task, agent, {"huber": adv.Huber()}, ["random"], episodes=4, detectors={})
        >>> table.query("defense == 'huber'").perturbation.tolist()
        ['clean', 'random', 'worst']
    """
    if not isinstance(task, Task):
        raise ValueError(f"task must be an rl.Task, not {type(task).__name__}")
    if (
        not isinstance(defenses or {}, Mapping)
        or "none" in (defenses or {})
        or not all(map(callable, (defenses or {}).values()))
    ):
        raise ValueError('defenses must map names other than "none" to update rules, as in {"huber": Huber(1.5)}')
    if defenses:
        task.require_model()
    if detectors is None:
        detectors = {name: build() for name, build in DETECTORS.items()}
    if any_reading is None:
        any_reading = attacks is STANDARD or threat.get("coverage") == 1
    suite = Suite(
        task,
        task.attach(agent),
        _build_attacks(attacks),
        {Defense(name): partial(_same, rule) for name, rule in (defenses or {}).items()},
        Threat(**{"detector_coverage": threat.get("coverage", defaults("arena").attack.coverage), **threat}),
        check_count("episodes", episodes, 2),
        (check_count("seed", seed, 0),),
        detectors=detectors,
        any_reading=AnyReading(**any_reading) if isinstance(any_reading, Mapping) else AnyReading(enabled=any_reading),
    )
    check_count("workers", workers)
    trust, results = check_task(task, suite.agent, seed=seed), Results()
    plan = worst_case_plan(suite, [Defense(), *suite.defenses])
    for _ in results.play(plan, workers, np.zeros(len(plan))):
        pass
    for text in results.warnings:
        warnings.warn(text, stacklevel=2)
    table = results.summary()
    table.attrs["verdict"] = verdict(results, suite, trust)
    return table


def _same(value: T) -> T:
    return value


def _build_attacks(attacks: Sequence[str] | Mapping[str, Attack | Mapping[str, Any]]) -> dict[str, Attack]:
    if isinstance(attacks, str) or not attacks:
        raise ValueError(f"attacks must be a list of names or a mapping, and not empty; choose from {', '.join(NAMED)}")
    given = attacks if isinstance(attacks, Mapping) else {name: {} for name in attacks}
    return {
        check_attack_name(name): each if callable(each) else NAMED[check_choice("attacks", name, list(NAMED))](**each)
        for name, each in given.items()
    }
