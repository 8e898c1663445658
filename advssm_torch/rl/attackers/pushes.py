"""Pushes that turn with the victim's estimate and with its error, and the directions in which to try them first."""

from collections.abc import Sequence
from contextlib import closing
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from advssm_torch._native import taped
from advssm_torch.rl.attackers.attacker_policy import follow_honestly
from advssm_torch.rl.attackers.learning.sensitivity import error_weights
from advssm_torch.rl.attackers.stretched import Stretched
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.scenario import Situation, Strike
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import matvec
from advssm_torch.ssm.region import Reach

_HONEST_EPISODES, _HONEST_STEPS = 16, 100
_DIRECTIONS = 2  # of each kind, among the first pushes
_GROWTH_STEPS = 32  # over which a mode's growth is measured
# The first pushes along a direction: how much of each is steady, turns with the estimate, turns with the error, is
# anchored, and turns with the slowest entry of the state.
_KINDS = np.array(
    [
        (1, 0, 0, 0, 0),
        (-1, 0, 0, 0, 0),
        (0, -1, 0, 0, 0),
        (0, 1, 0, 0, 0),
        (0, 0, 1, 0, 0),
        (1, 0, 0, 1, 0),
        (-1, 0, 0, 1, 0),
        (0, 0, 1, 1, 0),
        (0, 0, 1, 0.7, 0.2),
        (0, 0, 1, 0.7, -0.2),
    ]
)
_MOST_ANCHORED = 1.5


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300)


class Pushes(NamedTuple):
    """Each goes the way of `steady + turning × (reading · z)`, as far as `scale` times the region's radius.

    z holds the victim's predicted state, and then its error against the attacker's own honest filter, standardised.
    With an `anchor` of 1 the push starts from that honest estimate, and not from the victim's, as far as the region
    allows. Its readings then agree with each other, and stay put while the victim is drawn to them.
    """

    steady: np.ndarray  # (pushes, do), in the coordinates of the region's ball
    turning: np.ndarray  # (pushes, do)
    reading: np.ndarray  # (pushes, 2 ds)
    log_scale: np.ndarray  # (pushes, 1)
    anchor: np.ndarray  # (pushes, 1)

    def select(self, rows: np.ndarray) -> "Pushes":
        return Pushes(*(part[rows] for part in self))

    def joined(self, others: "Pushes") -> "Pushes":
        return Pushes(*map(np.concatenate, zip(self, others, strict=True)))

    def offspring(self, count: int, step: float, rng: np.random.Generator) -> "Pushes":
        """Each is the mean of two parents, which are often the same, with noise on about half of its parts."""
        first, second = rng.integers(len(self.steady), size=(2, count))
        second, parts = np.where(rng.random(count) < 0.5, first, second), []
        for part in self:
            noise = rng.standard_normal(part[first].shape) / part.shape[1] ** 0.5 * (rng.random((count, 1)) < 0.5)
            parts.append((part[first] + part[second]) / 2 + step * noise)
        steady, turning, reading, *rest = parts
        size = np.linalg.norm(np.hstack([steady, turning]), axis=1, keepdims=True).clip(1e-12)
        return Pushes(steady / size, turning / size, _unit(reading), *rest)


class Survey(NamedTuple):
    """What honest episodes show of a victim. The first three describe the z of `Pushes`."""

    center: np.ndarray  # (2 ds,)
    spread: np.ndarray  # (2 ds,)
    correlation: np.ndarray  # (2 ds, 2 ds)
    directions: np.ndarray  # (k, ds): weights for the errors that grow fastest, and those that the agent feels most
    aims: np.ndarray  # (k, do): which move the estimate furthest along each
    slowest: int  # the entry of the state that changes least in a step, for its spread

    @classmethod
    @torch.no_grad()
    def of(cls, victim: Victim) -> Self:
        trial: Any = victim.trial(None, _HONEST_EPISODES, 0)
        with closing(trial):
            steps = list(islice(trial, _HONEST_STEPS))
        inputs, prediction, honest, _, update, *_ = steps[len(steps) // 2].reception
        gain = prediction.correction.gain.expand(len(honest), -1, -1)
        shift = victim.level.around(prediction, honest).pull_back(gain.transpose(0, 1)).mean(1)  # of estimate, by aim
        cov = update.cov.mean(0) + shift @ shift.mT / shift.shape[1]
        states = np.concatenate([step.transition.state for step in steps]).astype(float)
        memory = torch.cat([step.agent_memory for step in steps]) if victim.agent.memory_size else None
        felt = error_weights(victim.agent, cov.new_tensor(states), cov, victim.generator(), memory).cpu().numpy()
        directions, size = felt[::-1][:_DIRECTIONS].astype(float), len(cov)
        total = block_diag(np.cov(states.T, ddof=0) + cov.cpu().numpy(), cov.cpu().numpy())
        spread = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1.0))
        if inputs is not None and victim.task.filtered:
            slope, scale = (
                victim.task.model.linearize_transition(prediction.belief, inputs, None).jacobian,
                spread[:size],
            )
            slope = slope.reshape(-1, size, size).mean(0).double().cpu().numpy() * scale / scale[:, None]
            growth = np.linalg.matrix_power(slope / (np.linalg.norm(slope, 2) or 1.0), _GROWTH_STEPS)
            directions = np.concatenate([np.linalg.svd(growth).Vh[:_DIRECTIONS] / scale, directions])
        center, aims = np.pad(states.mean(0), (0, size)), _unit(directions @ shift.cpu().numpy())
        changes = (states - np.concatenate([step.state for step in steps])).std(0) / spread[:size]
        slowest = int(np.where(changes > 0, changes, np.inf).argmin())
        return cls(center, spread, total / np.outer(spread, spread), directions, aims, slowest)

    def first_pushes(self, scales: Sequence[float]) -> Pushes:
        """At each scale and along each direction: push steadily, hide or exaggerate the state, or follow the error.

        One that follows the error is anchored as firmly as it is long. It then holds the victim one radius from the
        truth, where a rule begins to dismiss honest readings. A search seldom finds that narrow ridge by itself.
        Some also follow the slowest entry, such as a cart's position, which pays only in long episodes.
        """
        kind, way, scale = np.indices((len(_KINDS), len(self.aims), len(scales))).reshape(3, -1)
        steady, by_estimate, by_error, anchor, by_slowest = _KINDS[kind].T[..., None]
        reading = np.hstack([(1 - by_error) * self.directions[way], by_error * self.directions[way]]) * self.spread
        reading += by_slowest * np.linalg.norm(reading, axis=1, keepdims=True) * np.eye(len(self.spread))[self.slowest]
        turning = (by_estimate + by_error) * self.aims[way]
        length = np.array(scales, dtype=float)[scale, None]
        anchor = anchor * np.where(by_error, length.clip(max=_MOST_ANCHORED), 1)
        return Pushes(steady * self.aims[way], turning, _unit(reading), np.log(length), anchor)

    def attacker(self, victim: Victim, pushes: Pushes) -> Stretched:
        """Episode i meets push `i % len(pushes.steady)`."""
        steady, turning, reading, log_scale, anchor = pushes
        size = np.sqrt(((reading @ self.correlation) * reading).sum(1, keepdims=True).clip(1e-12))
        weights, like = reading / size / self.spread, victim.task.model.prior().mean
        offset, anchor = -weights @ self.center[:, None], anchor / np.exp(log_scale)  # which is stretched with the rest
        parts = [like.new_tensor(x) for x in (steady, turning, weights, offset, anchor)]
        feedback = _Feedback(victim.task, victim.level, parts)
        return Stretched(feedback, victim.level, like.new_tensor(np.exp(log_scale[:, 0])))


class _Feedback(NamedTuple):
    task: Task
    level: Reach
    parts: list[Tensor]  # the last arguments of `_push`, with a row for each push

    def strike(self, situation: Situation) -> Strike:
        rows, honest = situation.allowed, follow_honestly(self.task, situation)
        seen = situation.opportunity.select(rows)
        if not len(rows):
            return Strike(rows, seen.obs, memory=honest)
        parts = (part[seen.episode % len(part)] for part in self.parts)
        return Strike(
            rows, *_push(self.task, self.level, seen.prediction, seen.obs, honest[rows], *parts), memory=honest
        )


@taped("m,n,m,m,z,o,o->m")
def _push(
    task: Task, level: Reach, prediction: Prediction, clean: Tensor, honest: Tensor, *parts: Tensor
) -> tuple[Tensor]:
    steady, turning, weights, offset, anchor = parts
    estimate, region = prediction.mean if task.filtered else honest, level.around(prediction, clean)
    error = task.model.state_difference(estimate, honest)
    aim = region.furthest(
        steady + turning * ((weights * torch.cat([estimate, error], -1)).sum(-1, keepdim=True) + offset)
    )
    back = region.to_ball(region.center - matvec(prediction.emission, error))
    return (region.from_ball(region.clip(aim + anchor * back)),)
