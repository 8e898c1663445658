"""Turns played conditions into tables and TensorBoard events, saving after each one."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from advssm_torch.evaluation.rollout import Episodes
from advssm_torch.evaluation.statistics import mean_interval, pooled_mean, share_interval
from advssm_torch.jobs.arena import Arena, Condition
from advssm_torch.reporting.run import Run

log = logging.getLogger(__name__)

_ROUNDING = 1e-3  # a point on the region's boundary is not outside it, in float32 either


class Ledger:
    """Writes summary.csv and episodes.csv. `setting` adds columns, for experiments that vary the arena."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._rows: list[dict[str, Any]] = []
        self._episodes: list[pd.DataFrame] = []

    @property
    def summary(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows)

    def play(
        self, arena: Arena, conditions: Sequence[Condition], setting: Mapping[str, Any] | None = None
    ) -> Iterator[Episodes]:
        """Yield each condition's episodes once they are on record."""
        self.run.note(agent={"source": arena.agent.source, "sha256": arena.agent.sha256})
        for condition, played in zip(conditions, arena.play_all(conditions), strict=True):
            self._record({**(setting or {}), **condition._asdict()}, arena, played)
            yield played

    def _record(self, keys: dict[str, Any], arena: Arena, played: Episodes) -> None:
        self._add(keys, played.returns, _diagnostics(arena, played))
        for name, column in (("gamma", "suspicion"), ("perturbation_size", "size")):
            if len(values := histogram_values(played.steps, column)):
                self.run.board.add_histogram(_tag(name, keys), values.to_numpy())

    def add_worst(self, defense: str, strength: float, setting: Mapping[str, Any] | None = None) -> None:
        """Repeat, as `worst`, the attack under which this defense had the lowest mean return."""
        keys = {**(setting or {}), **Condition("worst", defense, strength)._asdict()}
        own = [
            index
            for index, row in enumerate(self._rows)
            if row["perturbation"] != "clean" and all(row[key] == keys[key] for key in keys if key != "perturbation")
        ]
        index = min(own, key=lambda i: self._rows[i]["mean_return"])
        row = self._rows[index]
        details = {name: value for name, value in row.items() if name not in keys}
        self._add(keys, self._episodes[index]["return"].to_numpy(), details | {"worst_attack": row["perturbation"]})

    def _add(self, keys: dict[str, Any], returns: np.ndarray, details: dict[str, Any]) -> None:
        mean, low, high = mean_interval(returns)
        self._rows.append(
            keys | {"episodes": len(returns), "mean_return": mean, "ci_low": low, "ci_high": high} | details
        )
        self._episodes.append(pd.DataFrame(keys | {"episode": np.arange(len(returns)), "return": returns}))
        self.run.save("episodes", pd.concat(self._episodes))
        self.run.save("summary", self.summary)
        self.run.board.add_scalar(_tag("return", keys), mean)
        log.debug("%s: %.1f", _tag("return", keys), mean)

    def save_paired(self, setting_keys: tuple[str, ...] = ()) -> None:
        """Write paired.csv: each defense against none, and each undefended perturbation against the one before it."""
        rows = []
        for index, row in enumerate(self._rows):
            rivals = [
                i
                for i, other in enumerate(self._rows[:index])
                if other["defense"] == "none"
                and all(other[key] == row[key] for key in setting_keys)
                and (row["defense"] == "none" or other["perturbation"] == row["perturbation"])
            ]
            if rivals:
                change = self._episodes[index]["return"] - self._episodes[rivals[-1]]["return"]
                keys = {key: row[key] for key in (*setting_keys, *Condition._fields)}
                against = {"against": self._rows[rivals[-1]]["perturbation"], "standard_error": change.sem()}
                rows.append(keys | against | mean_interval(change).columns("difference"))
        self.run.save("paired", pd.DataFrame(rows))


def histogram_values(steps: pd.DataFrame, column: str) -> pd.Series:
    """A column over the perturbed steps, or over all steps of a clean condition. Empty if it was not logged."""
    chosen = steps[steps.attacked] if steps.attacked.any() else steps
    return chosen[column].dropna() if column in chosen else pd.Series(dtype=float)


def _tag(name: str, keys: Mapping[str, Any]) -> str:
    return "/".join([name, *(f"{value:g}" if isinstance(value, float) else str(value) for value in keys.values())])


def _diagnostics(arena: Arena, played: Episodes) -> dict[str, Any]:
    """How often a χ² detector fires, and whether the attack stayed inside its region, judged outside the attack."""
    details = share_interval(played.terminated).columns("terminated")
    if "distance_sq" not in played.steps:
        return details
    attack, dof = arena.settings.attack, arena.task.model.obs_dim
    attacked, clean = played.steps[played.steps.attacked], played.steps[~played.steps.attacked]
    for name, steps in (("alarms_attacked", attacked), ("alarms_clean", clean)):
        fired = steps.distance_sq > chi2.ppf(attack.detector_coverage, dof) * (1 + _ROUNDING)
        details |= pooled_mean(fired, steps.episode).columns(name)
    outside = int((attacked.distance_sq > chi2.ppf(attack.coverage, dof) * (1 + _ROUNDING)).sum())
    if outside:
        log.warning("%d perturbed observations were outside the plausible region", outside)
    return details | {"perturbed_steps": len(attacked), "outside_region": outside, "stalled": attacked.stalled.mean()}


def readable(summary: pd.DataFrame, setting_keys: tuple[str, ...] = ()) -> pd.DataFrame:
    """The summary as it is printed."""
    table = summary[[*setting_keys, *Condition._fields]].assign(
        strength=summary.strength.where(summary.defense != "none"),
        **{
            "return [95% CI]": [f"{r.mean_return:6.1f} [{r.ci_low:.1f}, {r.ci_high:.1f}]" for r in summary.itertuples()]
        },
    )
    for name, title in (("alarms_attacked", "alarms: attacked"), ("alarms_clean", "clean")):
        table[title] = ["" if pd.isna(rate) else f"{rate:.1%}" for rate in summary[name]]
    return table.assign(by=summary.worst_attack.fillna("")) if "worst_attack" in summary else table
