"""The attackers against whom a hardening trains. They evolve along with the defense.

Attackers that only evolve go soft, since they forget what the defense once fell to. So the first ones, which cover
every radius and every simple plan, never leave the pool.
"""

from typing import Any

import numpy as np

from advssm_torch.rl.attackers.pushes import Pushes
from advssm_torch.rl.hardening.bout import Lineup
from advssm_torch.rl.hardening.timings import TIMINGS

_EVOLVED, _YOUNG, _PARENTS = 32, 12, 8  # in the pool; born after each bout; from whom
_FORGETTING = 0.75  # the weight of a bout's episodes after the next one, since the defense has changed
_SCOUTING = 0.3  # the share of episodes that goes to rivals who may be the worst, and not to those known to be
_SCOUTED_EPISODES = 4  # for each of those
_SOFTNESS = 0.15  # a rival with a mean return this many standard deviations higher plays 1 / e times as often


class Rivals:
    """Knows of each rival how far below the usual return its episodes ended, in standard deviations."""

    def __init__(self, first: Pushes) -> None:
        self._founders = len(first.log_scale)
        self._pool, self._totals, self._counts = first, np.zeros(self._founders), np.zeros(self._founders)
        self._playing = np.zeros(0, dtype=int)

    def _scores(self, doubt: float) -> np.ndarray:
        """The means, moved by `doubt` standard errors."""
        counts = self._counts + 0.1
        return self._totals / counts + doubt / counts**0.5

    def line_up(self, episodes: int, seed: tuple[int, ...]) -> Lineup:
        rng, scouted = np.random.default_rng(seed), round(_SCOUTING * episodes)
        unknown = np.argsort(self._scores(-1) + 1e-6 * rng.random(len(self._counts)))
        unknown = np.resize(unknown[: max(1, scouted // _SCOUTED_EPISODES)], scouted)
        weights = np.exp((self._scores(1).min() - self._scores(1)) / _SOFTNESS)
        self._playing = np.concatenate(
            [unknown, rng.choice(len(weights), episodes - scouted, p=weights / weights.sum())]
        )
        timings = rng.choice(len(TIMINGS), episodes, p=[each.share for each in TIMINGS])
        return Lineup(self._pool.select(self._playing), timings, seed)

    def learn(self, lineup: Lineup, returns: np.ndarray) -> None:
        """From the `returns` of the latest lineup."""
        scores, size = np.zeros(len(returns)), len(self._counts)
        attacked = np.array([each.rate > 0 for each in TIMINGS])[lineup.timings]
        for timing in np.unique(lineup.timings[attacked]):
            own = returns[rows := lineup.timings == timing]
            scores[rows] = own - own.mean()
        scores /= np.sqrt(np.square(scores).sum() / max(1, attacked.sum())) or 1.0
        self._totals = _FORGETTING * self._totals + np.bincount(self._playing, scores, size)
        self._counts = _FORGETTING * self._counts + np.bincount(self._playing, attacked, size)
        self._breed(np.random.default_rng((*lineup.seed, 1)))

    def _breed(self, rng: np.random.Generator) -> None:
        order = np.argsort(self._scores(1))
        founders, evolved = order[order < self._founders], order[order >= self._founders]
        parents = np.concatenate([founders[: _PARENTS // 2], order[:_PARENTS]])
        young = self._pool.select(parents).offspring(_YOUNG, rng.uniform(0.15, 0.6), rng)
        kept = np.concatenate([np.arange(self._founders), evolved[:_EVOLVED]])
        self._pool = self._pool.select(kept).joined(young)
        self._totals, self._counts = (np.pad(each[kept], (0, _YOUNG)) for each in (self._totals, self._counts))

    def state_dict(self) -> dict[str, Any]:
        return {
            "pool": [part.tolist() for part in self._pool],
            "scores": [self._totals.tolist(), self._counts.tolist()],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._pool, (self._totals, self._counts) = Pushes(*map(np.array, state["pool"])), np.array(state["scores"])
