"""The attackers against whom a hardening trains. They evolve along with the defense.

Attackers that only evolve go soft, since they forget what the defense once fell to. So the first ones, which cover
every radius and every simple plan, never leave. And in a single pool, whichever kind is ahead crowds out the others,
to which the defense then opens itself. So there are three pools: plain pushes, anchored ones, and those that probe.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, Self

import numpy as np

from advssm_torch.rl.attackers.pushes import Pushes, Survey
from advssm_torch.rl.hardening.bout import Lineup
from advssm_torch.rl.hardening.timings import TIMINGS

_EVOLVED, _YOUNG, _PARENTS = 20, 8, 4  # in a pool; born after each bout; from whom
_FORGETTING = 0.75  # the weight of a bout's episodes after the next one, since the defense has changed
_SCOUTING = 0.25  # the share of episodes that goes to rivals who may be the worst, and not to those known to be
_SCOUTED_EPISODES = 4  # for each of those
_SOFTNESS = 0.1  # a rival with a mean return this many standard deviations higher plays 1 / e times as often
_LEAST_SHARE = 0.1  # of the episodes, for each pool
RADII = (0.3, 0.5, 0.8, 1.3, 2.2, 10.0)  # of the first plain pushes, in multiples of that of the 95% region
_ANCHORED_RADII = (0.35, 0.5, 0.75, 1.0, 1.3)


def _chances(scores: np.ndarray) -> np.ndarray:
    weights = np.exp((scores.min() - scores) / _SOFTNESS)
    return weights / weights.sum()


class _Pool:
    """Knows of each rival how far below the usual return its episodes ended, in standard deviations."""

    def __init__(self, first: Pushes) -> None:
        self._founders = len(first.log_scale)
        self._pushes, self._totals, self._counts = first, np.zeros(self._founders), np.zeros(self._founders)
        self._playing = np.zeros(0, dtype=int)

    def scores(self, doubt: float) -> np.ndarray:
        """The means, moved by `doubt` standard errors."""
        counts = self._counts + 0.1
        return self._totals / counts + doubt / counts**0.5

    def line_up(self, episodes: int, rng: np.random.Generator) -> Pushes:
        scouted = round(_SCOUTING * episodes)
        unknown = np.argsort(self.scores(-1) + 1e-6 * rng.random(len(self._counts)))
        unknown = np.resize(unknown[: max(1, scouted // _SCOUTED_EPISODES)], scouted)
        known = rng.choice(len(self._counts), episodes - scouted, p=_chances(self.scores(1)))
        self._playing = np.concatenate([unknown, known])
        return self._pushes.select(self._playing)

    def learn(self, scores: np.ndarray, attacked: np.ndarray, rng: np.random.Generator) -> None:
        """From the episodes of the latest lineup. Then the best breed."""
        totals = _FORGETTING * self._totals + np.bincount(self._playing, scores, len(self._counts))
        counts = _FORGETTING * self._counts + np.bincount(self._playing, attacked, len(self._counts))
        self._totals, self._counts = totals, counts
        order = np.argsort(self.scores(1))
        founders, evolved = order[order < self._founders], order[order >= self._founders]
        parents = np.concatenate([founders[: _PARENTS // 2], order[:_PARENTS]])
        young = self._pushes.select(parents).offspring(_YOUNG, rng.uniform(0.15, 0.6), rng)
        kept = np.concatenate([np.arange(self._founders), evolved[:_EVOLVED]])
        self._pushes = self._pushes.select(kept).joined(young)
        self._totals, self._counts = (np.pad(each[kept], (0, _YOUNG)) for each in (totals, counts))

    def recruit(self, push: Pushes) -> None:
        """It starts as the equal of the best, and never leaves."""
        best, self._founders = self.scores(1).argmin(), self._founders + 1
        self._pushes = push.joined(self._pushes)
        self._totals, self._counts = (np.r_[each[best], each] for each in (self._totals, self._counts))

    def state_dict(self) -> dict[str, Any]:
        return {
            "founders": self._founders,
            "pushes": [part.tolist() for part in self._pushes],
            "scores": [self._totals.tolist(), self._counts.tolist()],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._pushes, (self._totals, self._counts) = Pushes(*map(np.array, state["pushes"])), np.array(state["scores"])
        self._founders = state["founders"]


class Rivals:
    """The pool with the more harmful rival plays more of the episodes."""

    def __init__(self, plain: Pushes, anchored: Pushes, probing: Pushes) -> None:
        self._pools, self._playing = (_Pool(plain), _Pool(anchored), _Pool(probing)), np.zeros(0, dtype=int)

    @classmethod
    def of(cls, survey: Survey) -> Self:
        def first(radii: Sequence[float], anchored: bool) -> Pushes:
            pushes = survey.first_pushes(radii)
            return pushes.select((pushes.anchor[:, 0] > 0) == anchored)

        return cls(first(RADII, False), first(_ANCHORED_RADII, True), first([1.0], False))

    def line_up(self, episodes: int, seed: tuple[int, ...]) -> Lineup:
        rng, count = np.random.default_rng(seed), len(self._pools)
        chances = _chances(np.array([pool.scores(1).min() for pool in self._pools]))
        sizes = rng.multinomial(episodes, _LEAST_SHARE + (1 - count * _LEAST_SHARE) * chances)
        self._playing = np.arange(count).repeat(sizes)
        pushes = reduce(Pushes.joined, (pool.line_up(size, rng) for pool, size in zip(self._pools, sizes, strict=True)))
        timings = rng.choice(len(TIMINGS), episodes, p=[each.share for each in TIMINGS])
        return Lineup(pushes, self._playing == count - 1, timings, seed)

    def learn(self, lineup: Lineup, returns: np.ndarray) -> None:
        """From the `returns` of the latest lineup."""
        scores, rng = np.zeros(len(returns)), np.random.default_rng((*lineup.seed, 1))
        attacked = np.array([each.rate > 0 for each in TIMINGS])[lineup.timings]
        for timing in np.unique(lineup.timings[attacked]):
            own = returns[rows := lineup.timings == timing]
            scores[rows] = own - own.mean()
        scores /= np.sqrt(np.square(scores).sum() / max(1, attacked.sum())) or 1.0
        for index, pool in enumerate(self._pools):
            pool.learn(scores[self._playing == index], attacked[self._playing == index], rng)

    def recruit(self, push: Pushes) -> None:
        """Take in a push that a longer search has found."""
        self._pools[1].recruit(push)

    def state_dict(self) -> list[dict[str, Any]]:
        return [pool.state_dict() for pool in self._pools]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for pool, state in zip(self._pools, states, strict=True):
            pool.load_state_dict(state)
