"""A task and an agent with the attacks and defenses to try on them, and how one such condition is played."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from advssm_torch._support.workers import made_once, seeded
from advssm_torch.defenses.detectors import Detector
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.rl.agents.networks import Agent, Lacking
from advssm_torch.rl.attackers.learned_attack import LearnedAttack
from advssm_torch.rl.attackers.victim import Attack, Notes, Victim, trains
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import Step, play
from advssm_torch.rl.loop.rollout import Episodes, record, select_episodes
from advssm_torch.rl.loop.scenario import Attacker, Perturbation, Scenario
from advssm_torch.rl.suite.conditions import ANY_READING, Condition, Defense, Measurement
from advssm_torch.rl.suite.diagnostics import (
    OverflowWatch,
    RegionWatch,
    caught_shares,
    histograms,
    single_step_checks,
    whitened_series,
)
from advssm_torch.rl.suite.radii import WIDER, AnyReading, radius_row, replay, stretched, unit_radius
from advssm_torch.rl.suite.samples import SampleRecorder
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.region import Reach

# Added to the seed, so that no two uses share an episode. Tuning adds 1, and the reported episodes nothing.
_PRACTICE, _SELECTION, _SAMPLES = 2, 3, 4
_SAMPLE_EPISODES = 6
_REPLAY_SHARE = 0.2  # of a row's episodes, that an attacker plays at each other radius
_EVERYWHERE = 1e100  # a radius that holds any reading
_FEWEST_FALSE_ALARMS = 5  # that honest episodes must have room for, before a threshold means anything


class _Clean(NamedTuple):
    """What a defense's clean condition gave, against which its attacks are judged."""

    outcome: Measurement
    episodes: Episodes  # the reported ones, with only their rewards
    detectors: dict[str, Detector]  # calibrated for this defense


@dataclass(frozen=True)
class Suite:
    """With `selects`, each condition also plays selection episodes, which are never reported. The worst attack is
    chosen on those, and the `detectors` get their thresholds from the clean ones. If `guard` names a detector, its
    first alarm shuts the attacker out. If `any_reading` is enabled, attackers that train are replayed at other radii.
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
    any_reading: AnyReading = field(default_factory=lambda: AnyReading(enabled=False))
    _honest: dict[Defense, _Clean] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        _ = self.reach  # refuses a region that does not fit, before anything is played
        if self.guard is not None:
            self.task.require_model()
        if self.threat.is_unbounded and not self.selects:
            raise ValueError("coverage=1 needs selection episodes, on which to choose each attack's radius")

    @cached_property
    def reach(self) -> Reach:
        return self.threat.reach(self.task, self.agent)

    @property
    def radius(self) -> float | None:
        """Of the region, as `Victim.radius` has it."""
        return self.victim(Condition("clean"), None, Notes()).radius

    @property
    def sample_cohort(self) -> Cohort:
        """Undefended conditions also play these few episodes, and keep them in full."""
        return Cohort(_SAMPLE_EPISODES, (*self.seed, _SAMPLES))

    @property
    def tries_any_reading(self) -> bool:
        """Without a filter there is no defense to judge, and no scale for a radius."""
        return self.any_reading.enabled and self.selects and self.task.filtered

    @property
    def replay_episodes(self) -> int:
        return max(2, round(_REPLAY_SHARE * self.episodes))

    def replays(self, perturbation: str) -> bool:
        """Whether an attacker is always played at other radii too. One that does not train is too slow for that."""
        trained = trains(self.attacks.get(perturbation)) and self.threat.norm == "ellipsoid"
        return trained and (self.threat.is_unbounded or self.tries_any_reading)

    @property
    def learners(self) -> dict[str, Attack]:
        return {name: attack for name, attack in self.attacks.items() if isinstance(attack, LearnedAttack)}

    def retrained(self, defense: str) -> list[str]:
        """The attacks that train again at a wider radius. Without a defense, replays do enough harm."""
        wanted = self.any_reading.thorough and defense != "none" and not self.threat.is_unbounded
        return list(self.learners) if wanted else []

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
        guard = self._clean(defense, Notes(), shelf).detectors.get(self.guard) if self.guard else None
        with seeded(self.seed):
            victim = self.victim(condition, guard, notes)
            try:
                if condition.perturbation == "noiseless":
                    return self._measure(replace(victim.scenario, noiseless=True), victim, sampled=True)[0]
                if condition.perturbation == ANY_READING:
                    return self._beyond(condition, victim, shelf)
                if self.threat.is_unbounded:
                    return self._prepared_at(self.any_reading.prepared_at, condition, victim, shelf)
                return self._attacked(condition, victim, shelf, self.replays(condition.perturbation))
            except Lacking as reason:
                return Measurement(np.zeros(0), {}, {}, [f"skipped, since {reason}"])

    def victim(self, condition: Condition, guard: Detector | None, notes: Notes) -> Victim:
        rule = kalman_update if condition.defense == "none" else self.defenses[Defense(*condition[1:3])]()
        scenario = Scenario(None, self.threat.probability, rule, condition.protocol == "informed", detector=guard)
        seed, window = (*self.seed, _PRACTICE), self.threat.chosen_window
        return Victim(self.task, self.agent, scenario, self.threat.bounded_coverage, seed, window, notes, self.reach)

    def _attacked(self, condition: Condition, victim: Victim, shelf: Path | None, replays: bool) -> Measurement:
        name, notes, (start, end) = condition.perturbation, victim.notes, victim.notes.span
        notes.span = start, end - 0.1 * replays * (end - start)
        attacker = self.attacks[name](victim)
        if not (callable(attacker) or hasattr(attacker, "strike")):
            raise ValueError(f"the attack {name} must return a perturbation, not {attacker!r}")
        outcome = self._outcome(condition, victim, attacker, shelf)
        if not replays:
            return outcome
        radii = [unit_radius(victim) * each for each in self.any_reading.radii]
        table = pd.DataFrame(map(radius_row, radii, replay(victim, attacker, radii, self.replay_episodes)))
        outcome.tables["radii"], best = table, table.loc[table.mean_return.idxmin()]
        if best.mean_return >= outcome.score:
            return outcome
        there = replace(victim.at(float(best.radius)), notes=replace(notes, warnings=[], span=(notes.span[1], end)))
        return outcome._replace(
            replayed=self._outcome(condition, there, stretched(victim, attacker, [best.radius]), shelf)
        )

    def _prepared_at(self, radii: list[float], condition: Condition, victim: Victim, shelf: Path | None) -> Measurement:
        """The worst of an attack that is prepared anew at each radius. A learner explores a huge one too coarsely."""
        found = []
        for radius, notes in zip(radii, victim.notes.parts(len(radii)), strict=True):
            there = replace(victim.at(radius * unit_radius(victim)), notes=notes)
            own = self._attacked(condition, there, shelf, self.replays(condition.perturbation) or radius == max(radii))
            found.append(own._replace(replayed=None))
            if (other := own.replayed) is not None:
                found.append(other._replace(tables=own.tables | other.tables, warnings=own.warnings + other.warnings))
        return min(found, key=lambda each: each.score)

    def _beyond(self, condition: Condition, victim: Victim, shelf: Path | None) -> Measurement:
        """The worst of a feedback attack that chooses its radius, and the `retrained` ones. `Results` adds the rest."""
        names, unit, beyond = self.retrained(condition.defense), unit_radius(victim), self.any_reading
        searcher, *learners = (replace(victim, notes=notes) for notes in victim.notes.parts(1 + len(names)))
        attacker = beyond.search(searcher.at(unit), beyond.radii, beyond.thorough)
        searched = self._outcome(condition, searcher.at(unit * float(attacker.scales[0])), attacker, shelf)
        found = {"feedback_attack": searched}
        for name, learner in zip(names, learners, strict=True):
            found[name] = self._prepared_at([WIDER], condition._replace(perturbation=name), learner, shelf)
        name = min(found, key=lambda name: found[name].score)
        warnings = [*searched.warnings, *(f"{each}: {text}" for each in names for text in found[each].warnings)]
        return found[name]._replace(details=found[name].details | {"worst_attack": name}, warnings=warnings)

    def _outcome(
        self, condition: Condition, victim: Victim, attacker: Perturbation | Attacker, shelf: Path | None
    ) -> Measurement:
        outcome, reported, _ = self._measure(victim.scenario_for(attacker), victim, condition.defense == "none")
        if (
            self.selects
            and self.detectors
            and (clean := self._clean(Defense(*condition[1:3]), Notes(), shelf)).detectors
        ):
            outcome.details.update(caught_shares(reported, clean.episodes, clean.detectors, self.threat.detector_lead))
        return outcome

    def _clean(self, defense: Defense, notes: Notes, shelf: Path | None) -> _Clean:
        if defense not in self._honest:
            path = shelf and Path(f"{shelf}-{[Defense(), *self.defenses].index(defense)}")
            self._honest.clear()
            self._honest[defense] = made_once(path, lambda: self._play_clean(defense, notes))
        return self._honest[defense]

    def _play_clean(self, defense: Defense, notes: Notes) -> _Clean:
        mean_time = self.threat.detector_mean_time
        with seeded(self.seed):
            victim = self.victim(Condition("clean", *defense), None, notes)
            outcome, reported, spare = self._measure(victim.scenario, victim, defense.name == "none")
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

    def _measure(
        self, scenario: Scenario, victim: Victim, sampled: bool
    ) -> tuple[Measurement, Episodes, Episodes | None]:
        """The outcome, the reported episodes and those for selection. All are played in one batch."""
        count, notes, free = self.episodes, victim.notes, scenario.saturates  # then any radius is fair
        cohorts = [Cohort(count, self.seed), Cohort(count, (*self.seed, _SELECTION))][: 1 + self.selects]
        recorder, overflow = SampleRecorder(self.task, victim.level, count * len(cohorts)), OverflowWatch(count)
        steps = play(self.task, self.agent, scenario, cohorts + [self.sample_cohort] * sampled)
        # The table's own distances show who has left the whole ellipsoid.
        whole = scenario.noiseless or (self.threat.entries is None if free else self.threat.is_whole_ellipsoid)
        judge = None if whole else RegionWatch(victim.at(_EVERYWHERE).level if free else self.reach, count)
        steps = overflow.watch(steps) if free else steps
        steps = recorder.watch(judge.watch(steps) if judge else steps)
        played = record(_reporting_progress(steps, notes, self.task.cut_at or self.task.plant.time_limit))
        reported, spare = select_episodes(played, 0, count), None
        details = single_step_checks(reported, 1 if free else self.threat.coverage, self.threat.detector_coverage)
        if judge is not None:
            details["outside_region"] = int(judge.outside)
        if self.selects:
            spare = select_episodes(played, count, 2 * count)
            details["selection_return"] = float(spare.returns.mean())
        details |= {"radius": victim.radius, "overflowed": overflow.share} if free else {}
        details |= {"undertrained": True} if notes.undertrained else {}
        if details.get("outside_region"):
            notes.warnings.append(f"{details['outside_region']} perturbed observations were outside the region")
        tables = {"histograms": histograms(reported.steps), "learning": pd.DataFrame(notes.curve)}
        tables |= {"samples": recorder.table()} if sampled else {}
        tables = {name: table for name, table in tables.items() if len(table)}
        return Measurement(reported.returns, details, tables, notes.warnings), reported, spare


def _reporting_progress(steps: Iterable[Step], notes: Notes, limit: int | None) -> Iterator[Step]:
    """The bar moves with the episodes that have ended, and towards the time `limit`, or ever slower without one."""
    start, end, total = float(notes.share_done[0]), notes.span[1], 0
    for number, step in enumerate(steps):
        total = total or len(step.episode)
        ahead = max(0.0, 1 - number / limit) if limit else 200 / (200 + number)
        notes.share_done[0] = end - (end - start) * len(step.episode) / total * ahead
        yield step
