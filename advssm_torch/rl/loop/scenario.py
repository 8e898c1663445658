"""What stands between the plant and the agent, and what an attacker sees and does there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from advssm_torch._support.checks import check_count, check_number
from advssm_torch.defenses.detectors import Detector
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.ssm.belief import Prediction


class Opportunity(NamedTuple):
    """What an attacker has at some episodes in one step."""

    prediction: Prediction  # the victim's, with its rule's memory
    obs: Tensor  # the clean observation
    rule: UpdateRule  # the victim's
    state: Tensor  # the truth, for the oracle only
    episode: Tensor  # their numbers
    normal: Tensor  # (episodes, do + 2) draws that all conditions share

    def select(self, rows: Tensor) -> "Opportunity":
        prediction, obs, rule, *others = self
        return Opportunity(prediction.select(rows), obs[rows], rule, *(values[rows] for values in others))


# Is called on the episodes that are attacked in one step. It gives the observations that the victim receives, and the
# share of gradient starts that stalled.
Perturbation = Callable[[Opportunity], tuple[Tensor, Tensor]]


class _Seen(NamedTuple):
    opportunity: Opportunity
    step: Tensor  # (episodes,), counted from 0 in each episode
    allowed: Tensor  # the rows that it may attack now
    inputs: Tensor | None  # the action and the known inputs of the last step; None at the first
    memory: Tensor | None  # its own; None at the first step
    recent: Tensor  # (episodes, window − 1): its latest strikes, oldest first; no columns unless it picks its moments
    detector_memory: Tensor  # (episodes, size); no columns without a detector


class Situation(_Seen):
    """What an attacker with memory sees of all running episodes, at every step."""

    allowed_episodes: np.ndarray  # the numbers of the allowed rows, on the host, so that reading them costs no wait


class Strike(NamedTuple):
    """The move of an attacker with memory, which its method `strike(situation)` returns at every step.

    Args:
        rows: those of `situation.allowed` that it attacks. To choose without waiting for a GPU, give a boolean for
            each allowed row instead, and an observation for each of them.
        obs: what the victim receives there.
        stalled: for each of those, the share of gradient starts that stalled.
        memory: what the loop hands back as `situation.memory` at the next step.

    Shape:
        rows (k,), obs (k, do), stalled (k,) or a number, and memory (episodes, size).

    Example:
        >>> class Delay:  # sends the reading of the step before
        ...     def strike(self, situation):
        ...         obs, rows = situation.opportunity.obs, situation.allowed
        ...         late = obs if situation.memory is None else situation.memory
        ...         return rl.Strike(rows, late[rows], memory=obs)
        >>> task, agent = rl.wind(horizon=3), rl.load_agent(rl.BUNDLED / "ppo-Wind-v0.zip")
        >>> rl.rollout(task, agent, rl.Scenario(Delay(), 1.0), episodes=1).steps.attacked.tolist()
        [True, True, True]
    """

    rows: Tensor
    obs: Tensor
    stalled: Tensor | float = 0.0
    memory: Tensor | None = None


class Attacker(Protocol):
    """An attacker with memory. Like a rule it is a pure function, and the loop keeps the memory."""

    def strike(self, situation: Situation, /) -> Strike: ...


@dataclass(frozen=True)
class Scenario:
    """What happens between the plant and the agent in a `rollout`. The default is an honest sensor and a plain filter.

    Args:
        perturbation: the attack, from `optimized` or `randomized`, or an object whose `strike` returns a `Strike`.
        probability: that a step is open to attack.
        rule: how the filter takes in an observation.
        informed: whether the evaluator switches the rule on at attacked steps only, which no real defender can.
        noiseless: whether the agent sees the true state, with no sensor, attack or filter.
        window: lets the attacker pick its moments. Any step is then open, so long as no `window` steps in a row hold
            more than `probability` × `window` strikes.
        detector: one with a threshold, whose first alarm shuts the attacker out for the rest of that episode.
        saturates: whether an episode goes on after its filter has overflowed, with an estimate that is stuck at 1e15.
            Otherwise that raises ValueError.

    Example:
        >>> push = rl.randomized(adv.RandomAttack(coverage=0.95))
        >>> rl.Scenario(push, probability=0.2, rule=adv.Huber(1.5), window=20).budget
        4
    """

    perturbation: Perturbation | Attacker | None = None
    probability: float = 0.0
    rule: UpdateRule = kalman_update
    informed: bool = False
    noiseless: bool = False
    window: int | None = None
    detector: Detector | None = None
    saturates: bool = False

    def __post_init__(self) -> None:
        check_number("probability", self.probability, 0, 1, "[]")
        if self.window is not None and check_count("window", self.window) and self.probability and not self.budget:
            raise ValueError(f"a window of {self.window} steps holds no strike at probability {self.probability:g}")

    @property
    def budget(self) -> int:
        """The most strikes in any window."""
        return int(self.probability * (self.window or 0) + 1e-9)
