"""What an attack of the suite is given, and what it must be."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from scipy.special import gammainc, stdtrit

from advssm_torch._support.checks import check_number
from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import Step, play
from advssm_torch.rl.loop.rollout import total_rewards
from advssm_torch.rl.loop.scenario import Attacker, Perturbation, Scenario
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.ellipsoid import Plausibility, chi2_quantile
from advssm_torch.ssm.reach import PlausibleEntries
from advssm_torch.ssm.region import Reach

_TRAINING_SHARE = 0.9  # of the progress bar, for an attack that trains before it is played
_FLAT = 0.03  # of the damage done so far, over the last third of the training
FEWEST_ROUNDS = 18  # of a training whose curve can be judged
RAISED_RATE = 1.5  # in multiples of the real one; a defense that seldom fails does so often enough to learn from


@dataclass
class Notes:
    """What an attack reports while it prepares."""

    curve: list[dict[str, float]] = field(default_factory=list)  # a row a round of training
    warnings: list[str] = field(default_factory=list)
    share_done: np.ndarray = field(default_factory=lambda: np.zeros(1))  # for the progress bar, perhaps shared memory
    span: tuple[float, float] = (0.0, 1.0)  # the part of that bar which this work fills
    undertrained: bool = False

    def progress(self, share: float) -> None:
        self.share_done[0] = self.span[0] + share * (self.span[1] - self.span[0])

    def parts(self, count: int) -> list["Notes"]:
        """Fresh notes for so many pieces of this work, which share its part of the bar."""
        edges = np.linspace(*self.span, count + 1).tolist()
        return [Notes(share_done=self.share_done, span=span) for span in pairwise(edges)]


@dataclass(frozen=True)
class Victim:
    """The system under attack, on which an attacker may practise. Its trials share no episode with the report."""

    task: Task
    agent: Agent
    scenario: Scenario  # the rule, the attack rate and any detector, without a perturbation
    coverage: float  # of the plausible region
    seed: tuple[int, ...]
    window: int | None = None  # is set if an attacker that can may pick its moments
    notes: Notes = field(default_factory=Notes)
    region: Reach | None = None  # takes the place of the plausible one

    @cached_property
    def level(self) -> Reach:
        """Its `around(prediction, obs)` is the region in which a replaced observation must stay."""
        return self.region or Plausibility(self.coverage)

    @property
    def radius(self) -> float | None:
        """Of the region, as a Mahalanobis distance from the predicted reading. None for a ball around the clean one."""
        level = self.level.level if isinstance(self.level, PlausibleEntries) else self.level
        if not isinstance(level, Plausibility):
            return None
        return math.sqrt(level.radius_sq or chi2_quantile(level.coverage or self.coverage, self.task.model.obs_dim))

    def at(self, radius: float) -> "Victim":
        """The same system, for an attacker who reaches the same entries and may go this many standard deviations."""
        self.task.require_model()
        size, entries = check_number("radius", radius) ** 2, getattr(self.region, "entries", None)
        region: Reach = Plausibility(radius_sq=size) if entries is None else PlausibleEntries(entries, radius_sq=size)
        coverage = min(float(gammainc(self.task.model.obs_dim / 2, size / 2)), math.nextafter(1, 0))
        return replace(self, scenario=replace(self.scenario, saturates=True), coverage=coverage, region=region)

    def at_rate(self, factor: float) -> "Victim":
        """The same system, for an attacker who strikes this many times as often."""
        rate = min(1.0, round(factor * self.scenario.probability, 6))  # rounded, since tables are looked up by it
        return replace(self, scenario=replace(self.scenario, probability=rate))

    def generator(self) -> torch.Generator:
        """On the CPU whatever the device, so that every device sees the same numbers."""
        return torch.Generator().manual_seed(int(np.random.SeedSequence(self.seed).generate_state(1)[0]))

    def scenario_for(self, attacker: Perturbation | Attacker | None, **changes: Any) -> Scenario:
        window = self.window if getattr(attacker, "picks_moments", False) else None
        return replace(self.scenario, perturbation=attacker, window=window, **changes)

    def trial(self, attacker: Perturbation | Attacker | None, episodes: int, key: int) -> Iterator[Step]:
        """The steps of practice episodes. Each `key` has its own."""
        return play(self.task, self.agent, self.scenario_for(attacker), [Cohort(episodes, (*self.seed, key))])

    def returns(self, attacker: Perturbation | Attacker | None, episodes: int, key: int) -> np.ndarray:
        """The returns of `trial`."""
        return total_rewards(self.trial(attacker, episodes, key))

    def report(self, share_done: float, mean_return: float, **values: float) -> None:
        """Add a point to the attack's learning curve, and move the progress bar."""
        self.notes.curve.append({"round": len(self.notes.curve), "mean_return": mean_return, **values})
        self.notes.progress(_TRAINING_SHARE * share_done)

    def warn_if_still_falling(self, honest: float, rounds: int | None = None) -> None:
        """`honest` is the mean return without an attack. Only the first `rounds` of the curve are judged."""
        curve = [point["mean_return"] for point in self.notes.curve]
        if len(curve) < FEWEST_ROUNDS:
            problem = f"{len(curve)} rounds are too few to train it"
        elif (trend := Trend.of(curve[:rounds], honest)) is None:
            problem = "too few of its practice episodes ended to tell whether it has learned"
        elif trend.is_falling:
            problem = f"its learning curve is still falling, by {trend.fall:.3g} over the last third"
        else:
            return
        self.notes.warnings.append(f"{problem}; give it more rounds")
        self.notes.undertrained = True


class Trend(NamedTuple):
    """A straight line through the last third of a learning curve. It may be neither clearly flat nor falling."""

    fall: float
    error: float  # the fall's standard error
    points: int
    tolerance: float

    @classmethod
    def of(cls, curve: Sequence[float], honest: float) -> "Trend | None":
        """None if too few rounds have a mean return. `honest` is the return without an attack."""
        late = np.array(curve[2 * len(curve) // 3 :])
        if (known := ~np.isnan(late)).sum() < 4:
            return None
        (slope, start), cov = np.polyfit(np.linspace(0, 1, len(late))[known], late[known], 1, cov=True)
        return cls(-slope, cov[0, 0] ** 0.5, known.sum(), _FLAT * (honest - start - slope) - 1e-9 * abs(honest))

    @property
    def is_flat(self) -> bool:
        """Never for an attacker that has done no damage yet."""
        return bool(abs(self.fall) + self.error < self.tolerance)

    @property
    def is_falling(self) -> bool:
        return bool(self.fall > max(stdtrit(self.points - 2, 0.975) * self.error, abs(self.tolerance)))


class Attack(Protocol):
    """Any callable of this form is an attack of the suite. It may train first, and may raise `Lacking` to be skipped.

    It counts as knowing the defense, unless it has an attribute `aware` that is False. If it trains, a method
    `practice_steps(length)` tells the estimate of a run's time how many steps of the plant that takes, and an
    attribute `learning_seconds` how much time it needs besides.
    """

    def __call__(self, victim: Victim, /) -> Perturbation | Attacker: ...


def trains(attack: object) -> bool:
    return hasattr(attack, "practice_steps")


def practice_steps(attack: Any, length: float) -> float:
    """The steps of the plant for which it trains, on episodes of this length."""
    return attack.practice_steps(length) if trains(attack) else 0.0
