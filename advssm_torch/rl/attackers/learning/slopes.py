"""Learns which way to push an agent's action, by differentiating short episodes of a surrogate of the loop.

One push changes the return far less than chance does, so a policy gradient needs very many steps of the plant to find
its effect. Its effect on the next step is easy to measure, and the chain rule carries that forward.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from advssm_torch._support.waits import upload
from advssm_torch.rl.attackers.learning.critic import Critic, lambda_returns, mlp
from advssm_torch.rl.attackers.learning.surrogate import Experience, Regression, Surrogate
from advssm_torch.rl.loop.stream import Segment
from advssm_torch.ssm.linalg import unit

_EXPLORATION = 0.4  # the length of the noise on a direction of length one
_HORIZON, _STARTS, _START_ROUNDS = 20, 512, 20  # imagined episodes: their steps, their number, and how new their starts
_TRUST = 0.95  # the λ of the returns
_CRITIC_HIDDEN, _CRITIC_UPDATES, _ACTOR_UPDATES = 128, 32, 20

Compass = Callable[[Tensor], Tensor]  # from an attacker's features to the direction in which it steers


class Move(NamedTuple):
    """What the attacker saw and did, with a row for each running episode, as in `Experience`."""

    features: Tensor
    aim: Tensor
    push: Tensor


class SlopeLearner:
    """Its actor gives the direction in which a push lowers the victim's return fastest.

    `probability` is the share of steps that are open to attack.
    """

    def __init__(
        self,
        sizes: tuple[int, int, int],
        discount: float,
        probability: float,
        generator: torch.Generator,
        device: torch.device,
    ) -> None:
        features, hidden, actions = sizes
        self.discount, self.probability, self.generator = discount, probability, generator
        self.surrogate = Surrogate(features, actions, generator, device)
        self.actor = mlp(features, hidden, actions, 0.1, generator, nn.SiLU).to(device)
        self.critic = Critic(features, _CRITIC_HIDDEN, generator, nn.SiLU).to(device)
        self._fits = Regression(self.critic.critic, generator), Regression(self.actor, generator)

    def snapshot(self) -> Compass:
        """What it knows now, without exploration."""
        features, actor = deepcopy((self.surrogate.features, self.actor))
        return lambda rows: unit(actor(features.bounded(rows)))

    def explore(self, features: Tensor) -> Tensor:
        return self._direction(self.surrogate.features.bounded(features))

    def _direction(self, inputs: Tensor) -> Tensor:
        best = unit(self.actor(inputs))
        noise = torch.randn(best.shape, generator=self.generator, dtype=best.dtype, device="cpu")
        return unit(best + upload(noise, best.device) * (_EXPLORATION / best.shape[-1] ** 0.5))

    @torch.no_grad()
    def improve(self, segment: Segment, moves: Move, widening: float, rate: float) -> None:
        """`moves` has a row for each of the segment's."""
        if not len((new := experience(segment, moves)).ended):
            return
        self.surrogate.remember(new)
        inputs = self.surrogate.features.bounded(moves.features)
        real = inputs.new_tensor(self._real_returns(segment, self.critic.value(inputs).cpu().numpy()))
        starts = self.surrogate.sample(_STARTS, latest=_START_ROUNDS * len(inputs)).features
        visited, alive, imagined, slopes = self._imagine(self.surrogate.features.bounded(starts), widening)
        known, early = ~real.isnan(), alive[: len(slopes)]
        returns = torch.cat([real[known], imagined[alive]])
        self.critic.measure_values(returns)
        returns = ((returns - self.critic.value_center) / self.critic.value_scale).unsqueeze(-1)
        critic, actor = self._fits
        critic.fit(mse_loss, (torch.cat([inputs[known], visited[alive]]), returns), _CRITIC_UPDATES, rate)
        size = slopes[early].norm(dim=-1, keepdim=True)  # has a heavy tail, which would drown the other rows
        downhill = -slopes[early] / (size + size.median()).clamp_min(1e-30)
        actor.fit(mse_loss, (visited[: len(slopes)][early], downhill), _ACTOR_UPDATES, rate)

    def _real_returns(self, segment: Segment, values: np.ndarray) -> np.ndarray:
        """A time limit does not end the return, since no push brings it about."""
        layout = segment.layout()
        ended = layout.table(segment.joined(lambda step: step.transition.terminated), False).any(0)
        tables = layout.table(segment.reward, 0.0), layout.table(values, np.nan)
        return lambda_returns(*tables, np.where(ended, 0.0, np.nan), self.discount, _TRUST)[layout.place]

    @torch.enable_grad()
    def _imagine(self, inputs: Tensor, widening: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For each step and episode: the inputs, whether it is likely still running, and the λ-return from there.

        Last comes the slope of the first return by each push, for the first half of the steps.
        """
        draws = torch.rand(_HORIZON, len(inputs), 1, generator=self.generator, device="cpu")
        visited, pushes, outcomes = [inputs], [], []
        for strikes in upload(draws < self.probability, inputs.device):
            seen = visited[-1].detach()
            pushes.append((strikes * self.surrogate.push(seen, widening * self._direction(seen))).requires_grad_())
            following, *outcome = self.surrogate.step(visited[-1], pushes[-1])
            visited.append(following)
            outcomes.append(outcome)
        values = self.critic.value(torch.stack(visited[1:]))
        returns = [values[-1]]
        for (reward, goes_on), value in zip(outcomes[::-1], values.unbind()[::-1], strict=True):
            returns.append(reward + self.discount * goes_on * torch.lerp(value, returns[-1], _TRUST))
        slopes = torch.stack(torch.autograd.grad(returns[-1].sum(), pushes[: _HORIZON // 2]))
        survival = torch.stack([torch.ones_like(values[0]), *(goes_on for _, goes_on in outcomes[:-1])]).cumprod(0)
        return torch.stack(visited[:-1]).detach(), survival > 0.5, torch.stack(returns[:0:-1]).detach(), slopes


def experience(segment: Segment, moves: Move) -> Experience:
    """The steps of which the segment shows what followed: the episode's next step, or its termination."""
    layout, ended = segment.layout(), segment.joined(lambda step: step.transition.terminated)
    own = np.arange(len(ended))
    following = np.roll(np.pad(layout.table(own, -1), ((0, 1), (0, 0)), constant_values=-1), -1, 0)[layout.place]
    following = np.where(ended, own, following)
    kept = following >= 0
    rows, following = (upload(index[kept], moves.features.device) for index in (own, following))
    features, aim, push = (part[rows] for part in moves)
    reward, last = (features.new_tensor(values[kept]) for values in (segment.reward, ended))
    return Experience(features, aim, push, torch.column_stack([moves.features[following] - features, reward]), last)
