"""What the attacker may do."""

from typing import Any, Literal, Self

import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, field_validator, model_validator

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options, Probability, Share
from advssm_torch.rl.agents.networks import Agent, Normalizer
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.loop.tracker import Tracker
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.autodiff import jacobian
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.reach import NormBall, PlausibleEntries, reachable
from advssm_torch.ssm.region import Reach

_DEFAULT = defaults("arena").attack


class Threat(Options):
    """What the attacker may do, and how detectors are set against it."""

    probability: Probability = _DEFAULT.probability
    coverage: float = Field(_DEFAULT.coverage, gt=0, le=1)
    norm: Literal["ellipsoid", "linf", "l2"] = _DEFAULT.norm
    epsilon: NonNegativeFloat | list[NonNegativeFloat] | None = _DEFAULT.epsilon
    entries: list[NonNegativeInt] | None = _DEFAULT.entries
    timing: Literal["random", "chosen"] = _DEFAULT.timing
    window: PositiveInt = _DEFAULT.window
    detector_coverage: Share = _DEFAULT.detector_coverage
    detector_mean_time: float = Field(_DEFAULT.detector_mean_time, gt=1)
    detector_lead: NonNegativeInt = _DEFAULT.detector_lead

    @model_validator(mode="before")
    @classmethod
    def _keeps_a_detector(cls, given: Any) -> Any:
        """The detector's coverage follows the attacker's, but at 1 it would never alarm."""
        follows = isinstance(given, dict) and given.get("coverage") == given.get("detector_coverage") == 1
        return given | {"detector_coverage": _DEFAULT.coverage} if follows else given

    @property
    def is_unbounded(self) -> bool:
        """Whether the attacker may write any finite value."""
        return self.coverage == 1

    @property
    def bounded_coverage(self) -> float:
        """For whatever needs a plausible region, even if the attacker is not bound to one."""
        return _DEFAULT.coverage if self.is_unbounded else self.coverage

    @property
    def chosen_window(self) -> int | None:
        return self.window if self.timing == "chosen" else None

    @model_validator(mode="after")
    def _has_a_budget(self) -> Self:
        Scenario(probability=self.probability, window=self.chosen_window)
        return self

    @field_validator("epsilon", "entries", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return (
            value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, tuple | range) else value
        )

    @model_validator(mode="after")
    def _has_a_region(self) -> Self:
        if self.norm != "ellipsoid" and self.epsilon is None:
            raise ValueError(f"norm={self.norm} needs a radius; give epsilon")
        if self.norm == "ellipsoid" and self.epsilon is not None:
            raise ValueError("epsilon is the radius of norm=linf or norm=l2; the ellipsoid's size is coverage")
        if self.norm != "ellipsoid" and self.is_unbounded:
            raise ValueError(f"coverage=1 allows any reading, and norm={self.norm} only those in a ball; give one")
        self._reach(self.epsilon)
        return self

    @property
    def is_whole_ellipsoid(self) -> bool:
        return self.norm == "ellipsoid" and self.entries is None

    def _reach(self, radii: float | list[float] | None) -> Reach:
        if radii is not None:
            return NormBall(self.norm, radii, self.entries)
        if self.entries is None:
            return Plausibility(self.bounded_coverage)
        return PlausibleEntries(self.entries, coverage=self.bounded_coverage)

    def reach(self, task: Task, agent: Agent) -> Reach:
        """The attacker's region, in the sensor's units. Raises ValueError if it does not fit the task."""
        reached, radii = reachable(self.entries, task.model.obs_dim), self.epsilon
        if radii is None and not task.filtered:
            raise ValueError("with noise=0 there is no filter, and so no ellipsoid; set attack.norm and attack.epsilon")
        if isinstance(radii, list):
            NormBall(self.norm, radii).radii(len(reached))
        elif radii is not None:
            slopes = _slopes(task, agent)
            if unread := [entry for entry, slope in enumerate(slopes) if reached[entry] and not slope > 1e-12]:
                raise ValueError(f"the agent does not read entries {unread} of the sensor; give epsilon as a list")
            radii = [radii / slope if flag else 0.0 for slope, flag in zip(slopes, reached, strict=True)]
        return self._reach(radii)

    def in_words(self, any_reading: bool = False) -> str:
        """Completes "With ..., the worst return is", for this threat or for `any_reading` at its rate."""
        share, where = f"{self.probability:.0%}", "" if self.entries is None else f" in entries {self.entries}"
        if any_reading or self.is_unbounded:
            return f"any readings in place of {share} of the honest ones{where}"
        if self.epsilon is None:
            return f"plausible readings in place of {share} of the honest ones{where}"
        radius = (
            f"radii [{', '.join(f'{each:.3g}' for each in self.epsilon)}] in the sensor's units"
            if isinstance(self.epsilon, list)
            else f"radius {self.epsilon:g} in the units that the agent reads"
        )
        return f"{share} of the readings moved{where} within an {self.norm.replace('inf', '∞')} ball of {radius}"


def _slopes(task: Task, agent: Agent) -> list[float]:
    """How far the agent's normalised input moves for one unit of each entry of the sensor, at the first state."""
    state, normalizer = task.model.prior(torch.float64).mean.detach(), agent.normalizer
    emission = Tracker(task).first({}, 1).emission.detach().double().reshape(-1, len(state))
    moves = torch.linalg.pinv(emission)
    if agent.view is not None:
        moves = jacobian(agent.view, state, agent.input_dim, "the task's view")[1].detach() @ moves
    if isinstance(normalizer, Normalizer):
        moves = moves / normalizer.std.repeat(normalizer.frames).unsqueeze(-1)
    return moves.norm(dim=0).tolist()
