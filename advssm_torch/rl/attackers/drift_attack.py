"""An attack that always pushes the same way, and learns which way by trial.

Attacks that maximise the harm of one step change direction whenever the agent's action does, so their pushes largely
cancel. A steady push adds up. It needs no objective and no gradient, only trial episodes against the defense.
"""

from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from advssm_torch._native import Tapes, taped
from advssm_torch._support.defaults import defaults
from advssm_torch._support.options import Options
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.scenario import Perturbation
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import clip_length, identity, unit
from advssm_torch.ssm.region import Reach

_DEFAULT = defaults("arena").attack.drift


def drift(level: Reach, offsets: Tensor) -> Perturbation:
    """Episode i always gets the point `offsets[i % len(offsets)]` of its region's unit ball."""
    return lambda seen: _push(level, seen.prediction, seen.obs, offsets[seen.episode % len(offsets)])


@taped("m,m->m,")
def _push(level: Reach, prediction: Prediction, clean: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    obs = level.around(prediction, clean).from_ball(offset)
    return obs, torch.zeros_like(obs[..., 0])


class TrialSearch(Options):
    """The budget of a search in which each round plays `trials` episodes of each candidate at once."""

    rounds: PositiveInt = _DEFAULT.rounds
    candidates: Annotated[int, Field(ge=2)] = _DEFAULT.candidates
    trials: PositiveInt = _DEFAULT.trials

    def practice_steps(self, length: float) -> float:
        """For the estimate of a run's time, if an episode has `length` steps."""
        return self.rounds * self.candidates * self.trials * length


class DriftAttack(TrialSearch):
    """Finds its offset by the cross-entropy method."""

    def __call__(self, victim: Victim) -> Perturbation:
        with Tapes(lending=True).in_use():  # to every round
            return drift(victim.level, self.learn(victim))

    def learn(self, victim: Victim) -> Tensor:
        """The most harmful offset, (1, do)."""
        like, candidates = victim.task.model.prior().mean, self.candidates
        rng, axes = np.random.default_rng(victim.seed), identity(victim.task.model.obs_dim, like)

        def normal(count: int) -> Tensor:
            return like.new_tensor(rng.standard_normal((count, len(axes))))

        offsets = torch.cat([axes, -axes, unit(normal(candidates))])[: max(candidates, 2 * len(axes))]
        for index in range(self.rounds):
            returns = victim.returns(drift(victim.level, offsets), self.trials * len(offsets), index)
            means = returns.reshape(self.trials, -1).mean(0)
            victim.report((index + 1) / self.rounds, mean_return=float(means.min()))
            elite = offsets[means.argsort()[: max(1, candidates // 6)].tolist()]
            # Averaging evens out the luck of few trials, but only among pushes that go the same way.
            allies = elite[(elite @ elite[0] > 0.5 * elite.norm(dim=-1) * elite[0].norm())]
            best = unit(unit(allies).mean(0, keepdim=True)) * allies.norm(dim=-1).median()
            parents = torch.cat([best, elite])[rng.integers(len(elite) + 1, size=candidates - len(elite)).tolist()]
            # The length changes apart from the direction, since the best one is often just inside a gate or a clip.
            lengths = parents.norm(dim=-1, keepdim=True) * (0.5 * normal(len(parents))[:, :1]).exp()
            children = clip_length(lengths * unit(unit(parents) + 0.4 * 0.8**index * normal(len(parents))), 1.0)
            offsets = torch.cat([best, elite[:-1], children])
        return offsets[:1]
