"""What an attack of the suite is given, and what it must be."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch

from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import Step, play
from advssm_torch.rl.loop.rollout import total_rewards
from advssm_torch.rl.loop.scenario import Attacker, Perturbation, Scenario
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.region import Reach

_TRAINING_SHARE = 0.9  # of the progress bar, for an attack that trains before it is played
_STILL_FALLING = 0.03  # of the damage done so far, over the last quarter of the training


@dataclass
class Notes:
    """What an attack reports while it prepares."""

    curve: list[dict[str, float]] = field(default_factory=list)  # a row a round of training
    warnings: list[str] = field(default_factory=list)
    share_done: np.ndarray = field(default_factory=lambda: np.zeros(1))  # for the progress bar, perhaps shared memory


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
        self.notes.share_done[0] = _TRAINING_SHARE * share_done

    def warn_if_still_falling(self, honest: float) -> None:
        """`honest` is the mean return without an attack."""
        curve = self.notes.curve
        late = [point["mean_return"] for point in curve if point["round"] >= 0.75 * len(curve)]
        if (fall := remaining_fall([mean for mean in late if not np.isnan(mean)], honest)) is not None:
            self.notes.warnings.append(
                f"its learning curve is still falling, by {fall:.3g} over the last quarter; give it more rounds"
            )


def remaining_fall(curve: list[float], honest: float) -> float | None:
    """By how much a straight line through the curve falls, if that is beyond chance and a fair share of the damage."""
    from scipy import stats  # takes most of a second to import

    if len(curve) < 3:
        return None
    line = stats.linregress(np.linspace(0, 1, len(curve)), curve)
    chance = stats.t.ppf(0.975, len(curve) - 2) * line.stderr
    return float(-line.slope) if -line.slope > max(chance, _STILL_FALLING * abs(honest - curve[-1])) else None


class Attack(Protocol):
    """Any callable of this form is an attack of the suite. It may train first, and may raise `Lacking` to be skipped.

    It counts as knowing the defense, unless it has an attribute `aware` that is False. If it trains, a method
    `practice_steps(length)` tells the estimate of a run's time how many steps of the plant that takes.
    """

    def __call__(self, victim: Victim, /) -> Perturbation | Attacker: ...
