"""How often and when the attackers of a hardening strike. A defense would learn any one rate or rhythm."""

from itertools import count
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from advssm_torch._support.waits import upload
from advssm_torch.rl.loop.scenario import Attacker, Opportunity, Situation, Strike
from advssm_torch.ssm.linalg import unit

_VOLLEY = 4  # the most strikes that an attacker saves up
_EAGERNESS = 1.3  # one who hides readings would strike this many times as often as it may, so it wastes no strike


class Timing(NamedTuple):
    """`volleys` come at even intervals. `hiding` replaces the honest readings that would undo the attack most."""

    kind: Literal["random", "volleys", "hiding"]
    rate: float  # in multiples of the threat's
    share: float  # of the episodes


TIMINGS = (
    Timing("random", 0.0, 0.07),
    Timing("random", 1.0, 0.3),
    Timing("random", 1.5, 0.53),
    Timing("volleys", 1.0, 0.04),
    Timing("hiding", 1.0, 0.06),
)


class OnSchedule:
    """Lets an attacker, to whom every step is open, strike in episode i only as `TIMINGS[timings[i]]` says.

    It serves one batch of episodes that begin together.
    """

    def __init__(self, attacker: Attacker, timings: np.ndarray, probability: float, seed: tuple[int, ...]) -> None:
        self._kinds, rates, _ = (np.array(column)[timings] for column in zip(*TIMINGS, strict=True))
        self.attacker, self._rates = attacker, (rates * probability).clip(max=1)
        self._steps, self._rng = count(), np.random.default_rng((*seed, 3))

    def _open(self) -> np.ndarray:
        """For every episode, whether it may be struck at the next step."""
        rates, place = self._rates, next(self._steps) + np.arange(len(self._rates))
        choices = [self._rng.random(len(rates)) < rates, place * rates % _VOLLEY < _VOLLEY * rates]
        return np.select([self._kinds == "random", self._kinds == "volleys"], choices, True)

    def strike(self, situation: Situation) -> Strike:
        seen, episodes = situation.opportunity, situation.allowed_episodes
        is_open, rates, hides = self._open()[episodes], self._rates[episodes], self._kinds[episodes] == "hiding"
        thresholds = np.where(hides, ndtri((_EAGERNESS * rates).clip(max=1)), np.inf)
        income, threshold = upload(np.stack([np.where(hides, rates, 1), thresholds]), seen.obs.device, seen.obs.dtype)
        saved, memory = (0, None) if situation.memory is None else (situation.memory[:, 0], situation.memory[:, 1:])
        own = situation._replace(allowed=upload(np.flatnonzero(is_open), seen.obs.device), memory=memory)
        own.allowed_episodes = episodes[is_open]
        rows, obs, _, memory = self.attacker.strike(own)
        assert memory is not None
        obs, saved = seen.obs.index_put((rows,), obs), (saved + income).clamp_max(_VOLLEY)
        struck = torch.zeros_like(saved).index_fill(0, rows, 1) * (_agreement(seen, obs) < threshold) * (saved >= 1)
        return Strike(struck > 0, obs, memory=torch.cat([(saved - struck).unsqueeze(-1), memory], -1))


class Hiding:
    """Picks the moments of an attacker: the share `rate` of all, at which the honest reading would undo it most."""

    picks_moments = True

    def __init__(self, attacker: Attacker, rate: float) -> None:
        self.attacker, self._threshold = attacker, float(ndtri(rate))

    def strike(self, situation: Situation) -> Strike:
        strike = self.attacker.strike(situation)
        agreement = _agreement(situation.opportunity.select(strike.rows), strike.obs)
        return strike._replace(rows=agreement < self._threshold)


def _agreement(seen: Opportunity, obs: Tensor) -> Tensor:
    """How many standard deviations the honest reading goes the way of `obs`."""
    return (unit(seen.prediction.whiten(obs)) * seen.prediction.whiten(seen.obs)).sum(-1)
