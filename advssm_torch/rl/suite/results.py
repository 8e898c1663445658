"""Plays conditions, and keeps their outcomes as tables."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from advssm_torch._support.files import labelled
from advssm_torch._support.statistics import mean_interval
from advssm_torch._support.workers import call_all
from advssm_torch.rl.suite.conditions import ANY_READING, NOT_ATTACKS, WORST, Condition, Defense, Measurement
from advssm_torch.rl.suite.suite import Suite

_STALLED = 0.25

# What sets one suite apart from the others of an experiment, as names and values of further columns.
Setting = tuple[tuple[str, Any], ...]


class Key(NamedTuple):
    """Names a row."""

    condition: Condition
    setting: Setting = ()

    def columns(self) -> dict[str, Any]:
        return {**dict(self.setting), **self.condition._asdict()}

    def changed(self, **fields: Any) -> "Key":
        return Key(self.condition._replace(**fields), self.setting)

    @property
    def defense_label(self) -> str:
        _, defense, strength, protocol = self.condition
        return " ".join([defense, *[f"{strength:g}"] * bool(strength), *[f"({protocol})"] * (protocol != "blind")])

    def __str__(self) -> str:
        named = [f"{name} {value}" for name, value in self.setting]
        return ", ".join([*named, self.defense_label, self.condition.perturbation])


Plan = Mapping[Key, Suite]


def worst_case_plan(suite: Suite, defenses: Iterable[Defense], setting: Setting = (), clean: bool = True) -> Plan:
    """Each defense under every attack of the suite, and then its `worst` row.

    A suite that tries any reading adds that row too, and before the first clean one the agent's own return.
    """
    defenses, wide = list(defenses), suite.tries_any_reading
    names = [*["clean"] * clean, *suite.attacks, WORST, *[ANY_READING] * wide]
    conditions = [Condition("noiseless")] * (wide and clean and Defense() in defenses)
    conditions += [Condition(name, *defense) for defense in defenses for name in names]
    return {Key(condition, setting): suite for condition in conditions}


class Results:
    """Outcomes by key, in the order in which they were played. Skipped conditions leave only a warning."""

    def __init__(self) -> None:
        self.outcomes: dict[Key, Measurement] = {}
        self.warnings: list[str] = []

    def play(
        self, plan: Plan, workers: int, share_done: np.ndarray, finished: Mapping[Key, Measurement] | None = None
    ) -> Iterator[tuple[Key, Measurement]]:
        """Yield each outcome as it was played, once its row is on record. Those that are `finished` are not played.

        `share_done` has an entry for each key of the plan.
        """
        known = finished or {}
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            shelves = {id(suite): Path(folder, str(id(suite))) if workers > 1 else None for suite in plan.values()}
            calls = [
                (suite, key.condition, share_done[index : index + 1], shelves[id(suite)])
                for index, (key, suite) in enumerate(plan.items())
                if key not in known and key.condition.perturbation != WORST
            ]
            played = call_all(Suite.play, calls, workers, preload="advssm_torch.rl.suite.preloaded")
            for index, key in enumerate(plan):
                outcome = self._worst(key) if key.condition.perturbation == WORST else known.get(key) or next(played)
                share_done[index] = 1
                if key.condition.perturbation == ANY_READING:
                    self.outcomes[key] = self._worst_any_reading(key, outcome, plan[key])
                elif len(outcome.returns):
                    self.outcomes[key] = outcome
                self.warnings += [f"{key}: {text}" for text in outcome.warnings]
                yield key, outcome
            next(played, None)  # lets the workers' queue close

    def attacks_beside(self, key: Key) -> dict[str, Measurement]:
        """The outcome of each attack on the defense of `key`."""
        return {
            other.condition.perturbation: outcome
            for other, outcome in self.outcomes.items()
            if other.changed(perturbation=key.condition.perturbation) == key
            and other.condition.perturbation not in NOT_ATTACKS
        }

    def _worst(self, key: Key) -> Measurement:
        """The attack that did most harm on the selection episodes."""
        attacks = self.attacks_beside(key)
        if not attacks:
            return Measurement(np.zeros(0), {}, {}, ["no attack could be run"])
        name = min(attacks, key=lambda name: attacks[name].score)
        return Measurement(attacks[name].returns, attacks[name].details | {"worst_attack": name}, {}, _masking(attacks))

    def _worst_any_reading(self, key: Key, searched: Measurement, suite: Suite) -> Measurement:
        """The same among the attacks in the region, their replays at other radii, and the `searched` one."""
        attacks = self.attacks_beside(key).items()
        found = [*attacks, *((name, each.replayed) for name, each in attacks if each.replayed)]
        name, worst = min([*found, (searched.details["worst_attack"], searched)], key=lambda pair: pair[1].score)
        radius = {} if worst.details.get("outside_region") else {"radius": suite.radius}
        return searched._replace(returns=worst.returns, details=radius | worst.details | {"worst_attack": name})

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame(summary_row(key, outcome) for key, outcome in self.outcomes.items())

    def episodes(self) -> pd.DataFrame:
        return self._stacked(
            (key, pd.DataFrame({"episode": np.arange(len(outcome.returns)), "return": outcome.returns}))
            for key, outcome in self.outcomes.items()
        )

    def table(self, name: str) -> pd.DataFrame:
        """The named table of every outcome that has one, after the columns of its key."""
        return self._stacked((key, each.tables[name]) for key, each in self.outcomes.items() if name in each.tables)

    @staticmethod
    def _stacked(tables: Iterable[tuple[Key, pd.DataFrame]]) -> pd.DataFrame:
        if not (parts := dict(tables)):
            return pd.DataFrame()
        keys = pd.DataFrame(key.columns() for key in parts)
        labels = keys.loc[keys.index.repeat([len(table) for table in parts.values()])].reset_index(drop=True)
        return labelled(labels, pd.concat(parts.values(), ignore_index=True))

    def paired(self) -> pd.DataFrame:
        """Each defense less no defense, and each undefended perturbation less the one before it, episode by episode."""
        rows, latest = [], dict[Setting, Key]()
        for key, outcome in self.outcomes.items():
            rival: Key | None = Key(Condition(key.condition.perturbation), key.setting)
            if rival == key:
                rival, latest[key.setting] = latest.get(key.setting), key
            if rival in self.outcomes:
                change = pd.Series(outcome.returns - self.outcomes[rival].returns)
                against = {"against": rival.condition.perturbation, "standard_error": change.sem()}
                rows.append(key.columns() | against | mean_interval(change).columns("difference"))
        return pd.DataFrame(rows)


def summary_row(key: Key, outcome: Measurement) -> dict[str, Any]:
    mean, low, high = mean_interval(outcome.returns)
    estimate = {"episodes": len(outcome.returns), "mean_return": mean, "ci_low": low, "ci_high": high}
    return key.columns() | estimate | outcome.details


def _masking(attacks: Mapping[str, Measurement]) -> list[str]:
    """Signs that a defense hides its gradients, so that gradient attacks overrate it."""
    aware, search, found = attacks.get("aware_attack"), attacks.get("search_attack"), []
    if aware is not None and aware.details["stalled"] > _STALLED:
        found.append(f"gradients vanish at {aware.details['stalled']:.0%} of the aware attack's starts")
    if aware is not None and search is not None and search.returns.mean() < mean_interval(aware.returns).low:
        found.append(f"the gradient-free search ({search.returns.mean():.1f}) beats PGD ({aware.returns.mean():.1f})")
    return found
