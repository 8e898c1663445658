"""A task and an agent with the attacks and defenses to try on them, and how one such condition is played."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from advssm_torch._support.workers import made_once, seeded
from advssm_torch.defenses.detectors import Detector
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.rl.agents.networks import Agent, Lacking
from advssm_torch.rl.attackers.victim import Attack, Notes, Victim
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import Step, play
from advssm_torch.rl.loop.rollout import Episodes, record, select_episodes
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.suite.diagnostics import (
    RegionWatch,
    caught_shares,
    histograms,
    single_step_checks,
    whitened_series,
)
from advssm_torch.rl.suite.samples import SampleRecorder
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.region import Reach

BASELINES = ("noiseless", "clean")  # the perturbations that are no attacks
# Added to the seed, so that no two uses share an episode. Tuning adds 1, and the reported episodes nothing.
_PRACTICE, _SELECTION, _SAMPLES = 2, 3, 4
_SAMPLE_EPISODES = 6
_FEWEST_FALSE_ALARMS = 5  # that honest episodes must have room for, before a threshold means anything


def check_attack_name(name: str) -> str:
    if name in (*BASELINES, "worst"):
        raise ValueError(f"an attack cannot be named {name!r}, since the table has such rows of its own")
    return name


class Defense(NamedTuple):
    name: str = "none"
    strength: float = 0.0


class Condition(NamedTuple):
    """One row of a closed-loop summary."""

    perturbation: str
    defense: str = "none"
    strength: float = 0.0
    protocol: str = "blind"


class Measurement(NamedTuple):
    """What playing a condition gave. A skipped one has no returns, and its reason as the warning."""

    returns: np.ndarray
    details: dict[str, Any]  # further columns of the summary
    tables: dict[str, pd.DataFrame]
    warnings: list[str]


class _Clean(NamedTuple):
    """What a defense's clean condition gave, against which its attacks are judged."""

    outcome: Measurement
    episodes: Episodes  # the reported ones, with only their rewards
    detectors: dict[str, Detector]  # calibrated for this defense


@dataclass(frozen=True)
class Suite:
    """With `selects`, each condition also plays selection episodes, which are never reported. The worst attack is
    chosen on those, and the `detectors` get their thresholds from the clean ones. If `guard` names a detector, its
    first alarm shuts the attacker out.
    """

    task: Task
    agent: Agent
    attacks: Mapping[str, Attack]
    defenses: Mapping[Defense, Callable[[], UpdateRule]]  # each condition gets a rule of its own
    threat: Threat
    episodes: int
    seed: tuple[int, ...]
    selects: bool = True
    detectors: Mapping[str, Detector] = field(default_factory=dict)
    guard: str | None = None
    _honest: dict[Defense, _Clean] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        _ = self.reach  # refuses a region that does not fit, before anything is played
        if self.guard is not None:
            self.task.require_model()

    @cached_property
    def reach(self) -> Reach:
        return self.threat.reach(self.task, self.agent)

    @property
    def sample_cohort(self) -> Cohort:
        """Undefended conditions also play these few episodes, and keep them in full."""
        return Cohort(_SAMPLE_EPISODES, (*self.seed, _SAMPLES))

    def is_aware(self, perturbation: str) -> bool:
        return perturbation in self.attacks and getattr(self.attacks[perturbation], "aware", True)

    def play(
        self, condition: Condition, share_done: np.ndarray | None = None, shelf: Path | None = None
    ) -> Measurement:
        """The same whatever was played before, and in whichever process. Progress is written to `share_done[0]`.

        Workers leave each other this suite's clean episodes in files whose paths start with `shelf`.
        """
        notes, defense = Notes() if share_done is None else Notes(share_done=share_done), Defense(*condition[1:3])
        if condition.perturbation == "clean":
            return self._clean(defense, notes, shelf).outcome
        watched = self.selects and self.detectors and condition.perturbation in self.attacks
        guard = self._clean(defense, Notes(), shelf).detectors.get(self.guard) if watched and self.guard else None
        with seeded(self.seed):
            try:
                scenario = self._scenario(condition, guard, notes)
            except Lacking as reason:
                return Measurement(np.zeros(0), {}, {}, [f"skipped, since {reason}"])
            outcome, reported, _ = self._measure(condition, scenario, notes)
        if watched and (clean := self._clean(defense, Notes(), shelf)).detectors:
            outcome.details.update(caught_shares(reported, clean.episodes, clean.detectors, self.threat.detector_lead))
        return outcome

    def _clean(self, defense: Defense, notes: Notes, shelf: Path | None) -> _Clean:
        if defense not in self._honest:
            path = shelf and Path(f"{shelf}-{[Defense(), *self.defenses].index(defense)}")
            self._honest.clear()
            self._honest[defense] = made_once(path, lambda: self._play_clean(defense, notes))
        return self._honest[defense]

    def _play_clean(self, defense: Defense, notes: Notes) -> _Clean:
        condition, mean_time = Condition("clean", *defense), self.threat.detector_mean_time
        with seeded(self.seed):
            outcome, reported, spare = self._measure(condition, self._scenario(condition, None, notes), notes)
        detectors = {}
        spare = spare if self.task.filtered else None  # without a filter there are no innovations to watch
        if spare is not None and self.detectors and len(spare.steps) >= _FEWEST_FALSE_ALARMS * mean_time:
            honest = whitened_series(spare)
            detectors = {name: each.calibrated(honest, mean_time) for name, each in self.detectors.items()}
            outcome.details.update(caught_shares(reported, reported, detectors, 0))
        elif spare is not None and self.detectors:
            reason = f"{len(spare.steps)} honest steps are too few for a mean time of {mean_time:g} between alarms"
            if self.guard is not None:
                raise ValueError(f"{reason}; raise episodes")
            outcome.warnings.append(f"the detectors with memory are left out: {reason}")
        return _Clean(outcome, reported._replace(steps=reported.steps[["episode", "step", "reward"]]), detectors)

    def _scenario(self, condition: Condition, guard: Detector | None, notes: Notes) -> Scenario:
        rule = kalman_update if condition.defense == "none" else self.defenses[Defense(*condition[1:3])]()
        scenario = Scenario(None, self.threat.probability, rule, informed=condition.protocol == "informed")
        if condition.perturbation in BASELINES:
            return replace(scenario, noiseless=condition.perturbation == "noiseless")
        scenario = replace(scenario, detector=guard)
        seed, window = (*self.seed, _PRACTICE), self.threat.chosen_window
        victim = Victim(self.task, self.agent, scenario, self.threat.coverage, seed, window, notes, self.reach)
        attacker = self.attacks[condition.perturbation](victim)
        if not (callable(attacker) or hasattr(attacker, "strike")):
            raise ValueError(f"the attack {condition.perturbation} must return a perturbation, not {attacker!r}")
        return victim.scenario_for(attacker)

    def _measure(
        self, condition: Condition, scenario: Scenario, notes: Notes
    ) -> tuple[Measurement, Episodes, Episodes | None]:
        """The outcome, the reported episodes and those for selection. All are played in one batch."""
        count, sampled = self.episodes, condition.defense == "none"
        cohorts = [Cohort(count, self.seed), Cohort(count, (*self.seed, _SELECTION))][: 1 + self.selects]
        recorder = SampleRecorder(self.task, self.reach, count * len(cohorts))
        steps = play(self.task, self.agent, scenario, cohorts + [self.sample_cohort] * sampled)
        # The table's own distances show who has left the whole ellipsoid.
        judge = None if self.threat.is_whole_ellipsoid or scenario.noiseless else RegionWatch(self.reach, count)
        steps = recorder.watch(judge.watch(steps) if judge else steps)
        played = record(_reporting_progress(steps, notes.share_done, self.task.plant.time_limit))
        reported, spare = select_episodes(played, 0, count), None
        details = single_step_checks(reported, self.threat.coverage, self.threat.detector_coverage)
        if judge is not None:
            details["outside_region"] = int(judge.outside)
        if self.selects:
            spare = select_episodes(played, count, 2 * count)
            details["selection_return"] = float(spare.returns.mean())
        if details.get("outside_region"):
            notes.warnings.append(f"{details['outside_region']} perturbed observations were outside the region")
        tables = {"histograms": histograms(reported.steps), "learning": pd.DataFrame(notes.curve)}
        tables |= {"samples": recorder.table()} if sampled else {}
        tables = {name: table for name, table in tables.items() if len(table)}
        return Measurement(reported.returns, details, tables, notes.warnings), reported, spare


def _reporting_progress(steps: Iterable[Step], share_done: np.ndarray, limit: int | None) -> Iterator[Step]:
    """The bar moves with the episodes that have ended, and towards the time `limit`, or ever slower without one."""
    start, total = float(share_done[0]), 0
    for number, step in enumerate(steps):
        total = total or len(step.episode)
        ahead = max(0.0, 1 - number / limit) if limit else 200 / (200 + number)
        share_done[0] = 1 - (1 - start) * len(step.episode) / total * ahead
        yield step
