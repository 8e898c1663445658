"""An attack that always pushes the same way, and learns which way by trial.

Attacks that maximise the harm of one step change direction whenever the agent's action does, so their pushes largely
cancel. A steady push adds up. It needs no objective and no gradient, only trial episodes against the defense.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from advssm_torch.agents.networks import Agent
from advssm_torch.evaluation.rollout import Opportunity, Perturbation, Scenario, rollout
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.linalg import clip_length, identity, unit
from advssm_torch.tasks.task import Task


def drift(level: Plausibility, offsets: Tensor) -> Perturbation:
    """Episode i always gets the point `offsets[i % len(offsets)]` of its region's unit ball."""

    def perturb(chance: Opportunity) -> tuple[Tensor, Tensor]:
        obs = level.around(chance.prediction).from_ball(offsets[chance.episode % len(offsets)])
        return obs, torch.zeros_like(obs[..., 0])

    return perturb


def learn_drift(
    task: Task,
    agent: Agent,
    scenario: Scenario,
    level: Plausibility,
    seed: tuple[int, ...],
    *,
    rounds: int = 5,
    candidates: int = 24,
    trials: int = 16,
) -> Tensor:
    """The most harmful offset (1, do), by the cross-entropy method. Each round is one batched rollout.

    `seed` must differ from that of the episodes on which the attack is then measured.
    """
    like = task.model.prior().mean
    rng, axes = np.random.default_rng(seed), identity(task.model.obs_dim, like)

    def normal(count: int) -> Tensor:
        return like.new_tensor(rng.standard_normal((count, len(axes))))

    offsets = torch.cat([axes, -axes, unit(normal(candidates))])[: max(candidates, 2 * len(axes))]
    for index in range(rounds):
        trial = replace(scenario, perturbation=drift(level, offsets))
        returns = rollout(task, agent, trial, trials * len(offsets), (*seed, index)).returns
        elite = offsets[returns.reshape(trials, -1).mean(0).argsort()[: max(1, candidates // 6)].tolist()]
        # Averaging evens out the luck of few trials, but only among pushes that go the same way.
        allies = elite[(elite @ elite[0] > 0.5 * elite.norm(dim=-1) * elite[0].norm())]
        best = unit(unit(allies).mean(0, keepdim=True)) * allies.norm(dim=-1).median()
        parents = torch.cat([best, elite])[rng.integers(len(elite) + 1, size=candidates - len(elite)).tolist()]
        # The length changes apart from the direction, since the best one is often just inside a gate or a clip.
        lengths = parents.norm(dim=-1, keepdim=True) * (0.5 * normal(len(parents))[:, :1]).exp()
        children = clip_length(lengths * unit(unit(parents) + 0.4 * 0.8**index * normal(len(parents))), 1.0)
        offsets = torch.cat([best, elite[:-1], children])
    return offsets[:1]
