"""Attacks at several radii, by which a defense is judged against any reading.

One wide attacker would not do: a rule may dismiss an absurd reading and fall to a subtle one, or the other way round.
"""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveFloat

from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch._support.statistics import mean_interval
from advssm_torch.rl.attackers.feedback_attack import FeedbackAttack
from advssm_torch.rl.attackers.stretched import Stretched
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.scenario import Attacker, Perturbation
from advssm_torch.ssm.ellipsoid import chi2_quantile

_DEFAULT = defaults("arena").any_reading
_UNIT_COVERAGE = 0.95
WIDER = 1.5  # the radius at which a thorough suite trains its learners again
_CHOOSING = 1_000_000  # a key of practice episodes that no attack's training reaches

Radii = Annotated[list[Annotated[PositiveFloat, Field(le=1e9)]], Field(min_length=1)]


class AnyReading(Options):
    """How hard the suite looks beyond the region. Radii are multiples of `unit_radius`."""

    enabled: bool = _DEFAULT.enabled
    radii: Radii = list(_DEFAULT.radii)
    prepared_at: Radii = list(_DEFAULT.prepared_at)
    thorough: bool = _DEFAULT.thorough
    search: FeedbackAttack = FeedbackAttack()


def unit_radius(victim: Victim) -> float:
    """That of the 95% region, in standard deviations."""
    return chi2_quantile(_UNIT_COVERAGE, victim.task.model.obs_dim) ** 0.5


def stretched(victim: Victim, attacker: Perturbation | Attacker, radii: Sequence[float]) -> Stretched:
    """An attacker that was prepared on `victim`, at each of these radii in turn along the episodes."""
    if victim.radius is None:
        raise ValueError("only an attacker that was prepared in an ellipsoid can be played at other radii")
    return Stretched(attacker, victim.level, victim.task.model.prior().mean.new_tensor(radii) / victim.radius)


def replay(victim: Victim, attacker: Perturbation | Attacker, radii: Sequence[float], episodes: int) -> np.ndarray:
    """The returns (radii, episodes) of `stretched` on practice episodes, all played as one batch."""
    returns = victim.at(max(radii)).returns(stretched(victim, attacker, radii), episodes * len(radii), _CHOOSING)
    return returns.reshape(episodes, -1).T


def radius_row(radius: float, returns: np.ndarray) -> dict[str, Any]:
    mean, low, high = mean_interval(returns)
    return {"radius": radius, "episodes": len(returns), "mean_return": mean, "ci_low": low, "ci_high": high}
