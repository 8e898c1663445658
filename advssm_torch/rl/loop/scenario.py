"""What stands between the plant and the agent, and what an attacker sees and does there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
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


class Situation(NamedTuple):
    """What an attacker with memory sees of all running episodes, at every step."""

    opportunity: Opportunity
    step: Tensor  # (episodes,), counted from 0 in each episode
    allowed: Tensor  # the rows that it may attack now
    inputs: Tensor | None  # the action and the known inputs of the last step; None at the first
    memory: Tensor | None  # its own; None at the first step
    recent: Tensor  # (episodes, window − 1): its latest strikes, oldest first; no columns unless it picks its moments
    detector_memory: Tensor  # (episodes, size); no columns without a detector


class Strike(NamedTuple):
    """An attacker's move at one step."""

    rows: Tensor  # those of the allowed rows that it attacks
    obs: Tensor  # (rows, do)
    stalled: Tensor | float = 0.0  # (rows,)
    memory: Tensor | None = None  # (episodes, size), which the loop carries to the next step


class Attacker(Protocol):
    """An attacker with memory. Like a rule it is a pure function, and the loop keeps the memory."""

    def strike(self, situation: Situation, /) -> Strike: ...


def strike(attacker: Perturbation | Attacker, situation: Situation) -> Strike:
    """The move of either kind of attacker. A plain perturbation takes every step that it is allowed."""
    if not hasattr(attacker, "strike"):
        rows = situation.allowed
        if not len(rows):
            return Strike(rows, situation.opportunity.obs[rows])
        return Strike(rows, *attacker(situation.opportunity.select(rows)))
    move = attacker.strike(situation)
    if move.rows is not situation.allowed and not torch.isin(move.rows, situation.allowed).all():
        raise ValueError("the attacker struck an episode that is not among situation.allowed")
    return move


@dataclass(frozen=True)
class Scenario:
    """What happens between the plant and the agent.

    Each step is open to attack with the given `probability`. With a `window`, the attacker instead picks its moments:
    any step is open, so long as no `window` steps in a row hold more than `probability` × `window` strikes.
    """

    perturbation: Perturbation | Attacker | None = None
    probability: float = 0.0
    rule: UpdateRule = kalman_update
    informed: bool = False  # the evaluator switches the rule on at perturbed steps only, which no real defender can
    noiseless: bool = False  # the agent sees the true state
    window: int | None = None
    detector: Detector | None = None  # whose first alarm shuts the attacker out for the rest of that episode

    def __post_init__(self) -> None:
        check_number("probability", self.probability, 0, 1, "[]")
        if self.window is not None and check_count("window", self.window) and self.probability and not self.budget:
            raise ValueError(f"a window of {self.window} steps holds no strike at probability {self.probability:g}")

    @property
    def budget(self) -> int:
        """The most strikes in any window."""
        return int(self.probability * (self.window or 0) + 1e-9)
