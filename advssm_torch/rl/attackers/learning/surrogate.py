"""A learned stand-in for the attacked loop, whose steps are cheap and have gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from advssm_torch._support.waits import upload
from advssm_torch.rl.attackers.learning.critic import FEATURE_LIMIT, mlp

_BATCH = 512
_CAPACITY = 500_000  # steps that are kept
_DYNAMICS_HIDDEN, _REACH_HIDDEN = 192, 64
_DYNAMICS_UPDATES, _REACH_UPDATES = 80, 16
_SMALL_ERROR = 0.1  # beyond it the loss is linear, so that a rare impact does not outweigh all the smooth steps
_RARE = 5.0  # how far below zero the logit of an episode's end starts


class Experience(NamedTuple):
    """Steps of the real loop, a row each."""

    features: Tensor
    aim: Tensor  # the direction that the attacker steered in, times the widening; zero if it did not strike
    push: Tensor  # by how much that changed the agent's action
    outcome: Tensor  # the change of the features, and then the reward
    ended: Tensor  # 1 where the episode terminated, which leaves the change unknown


class Moments(nn.Module):
    """The mean and the spread of each column, over all rows that it has seen."""

    mean: Tensor
    variance: Tensor
    spread: Tensor
    gain: Tensor  # its inverse

    def __init__(self, size: int) -> None:
        super().__init__()
        self.count = 0
        for name in ("mean", "variance"):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float32, device="cpu"))
        self._rescale()

    def add(self, rows: Tensor) -> None:
        if len(rows):
            self.count += len(rows)
            share, gap = len(rows) / self.count, rows.mean(0) - self.mean
            self.variance = torch.lerp(self.variance + share * gap.square(), rows.var(0, correction=0), share)
            self.mean = self.mean + share * gap
            self._rescale()

    def _rescale(self) -> None:
        """A column that is constant but for rounding standardises to zero."""
        self.register_buffer("spread", spread := self.variance.sqrt())
        self.register_buffer("gain", torch.where(spread > 1e-5 * self.mean.abs(), 1 / spread, 0))

    def forward(self, rows: Tensor) -> Tensor:
        return (rows - self.mean) * self.gain

    def bounded(self, rows: Tensor) -> Tensor:
        """Standardised, as a network's inputs."""
        return self(rows).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)

    def restore(self, standardized: Tensor) -> Tensor:
        return self.mean + self.spread * standardized


class Regression:
    """Fits one network by Adam. Outside `fit`, its weights need no gradients."""

    def __init__(self, network: nn.Module, generator: torch.Generator) -> None:
        self._network, self._generator = network.requires_grad_(False), generator
        self._optimizer = torch.optim.Adam(network.parameters(), fused=True)

    @torch.enable_grad()
    def fit(self, loss: Callable[..., Tensor], data: tuple[Tensor, ...], updates: int, rate: float) -> None:
        """`loss(output, *rest)` judges the network's output for `data[0]`, on random rows of all the parts."""
        self._optimizer.param_groups[0]["lr"] = rate
        self._network.requires_grad_(True)
        draws = torch.randint(len(data[0]), (updates, _BATCH), generator=self._generator, device="cpu")
        for rows in upload(draws, data[0].device):
            inputs, *rest = (part[rows] for part in data)
            self._optimizer.zero_grad()
            loss(self._network(inputs), *rest).backward()
            self._optimizer.step()
        self._network.requires_grad_(False)


class Surrogate(nn.Module):
    """Learns two things by regression: the push that an aim achieves, and what follows from a push.

    It sees only the attacker's features, so it needs to know nothing of the plant, the filter or the agent.
    """

    def __init__(self, features: int, actions: int, generator: torch.Generator, device: torch.device) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(int(torch.randint(2**62, (), generator=generator, device="cpu")))
        self.features, self._outcomes, self._pushes = Moments(features), Moments(features + 1), Moments(1)
        self._reach = mlp(features + actions, _REACH_HIDDEN, actions, 0.1, generator, nn.SiLU)
        self._dynamics = mlp(features + actions, _DYNAMICS_HIDDEN, features + 2, 0.1, generator, nn.SiLU)
        self.to(device)
        self._fits = Regression(self._reach, generator), Regression(self._dynamics, generator)
        self._generator, self._kept, self._count = generator, list[Tensor](), 0

    def push(self, inputs: Tensor, aim: Tensor) -> Tensor:
        """In units of the usual push. All entries share that unit, so a slope by them points as one by the action."""
        return self._reach(torch.cat([inputs, aim], -1))

    def step(self, inputs: Tensor, push: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next inputs, the reward, and the probability that the episode goes on."""
        outcome, logit = self._dynamics(torch.cat([inputs, push], -1)).split([inputs.shape[-1] + 1, 1], -1)
        outcome = self._outcomes.restore(outcome)
        following = (inputs + self.features.gain * outcome[:, :-1]).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)
        return following, outcome[:, -1], (_RARE - logit[:, 0]).sigmoid()

    def remember(self, new: Experience) -> None:
        self.features.add(new.features)
        self._outcomes.add(new.outcome[new.ended == 0])
        self._pushes.add(new.push[new.aim.any(-1)].reshape(-1, 1))
        self._kept = self._kept or [part.new_empty(_CAPACITY, *part.shape[1:]) for part in new]
        count = min(len(new.ended), _CAPACITY)
        places = (self._count + torch.arange(count, device=new.ended.device)) % _CAPACITY
        for kept, part in zip(self._kept, new, strict=True):
            kept[places] = part[:count]
        self._count += count

    def sample(self, count: int, latest: int = _CAPACITY, bias: float = 1.0) -> Experience:
        """From the `latest` steps. A `bias` above one favours the newer among them."""
        ages = torch.rand(count, generator=self._generator, device="cpu") ** bias * min(latest, self._count, _CAPACITY)
        rows = upload((self._count - 1 - ages.long()).clamp_min(0) % _CAPACITY, self._kept[0].device)
        return Experience(*(kept[rows] for kept in self._kept))

    def improve(self, rate: float) -> None:
        """It leaves `features` alone and has its own generator, so the attacker can play meanwhile."""
        if not self._count:
            return
        features, aim, push, outcome, ended = self.sample(_DYNAMICS_UPDATES * _BATCH, bias=2.0)
        inputs, push, (reach, dynamics) = self.features.bounded(features), push * self._pushes.gain, self._fits
        reach.fit(nn.functional.mse_loss, (torch.cat([inputs, aim], -1), push), _REACH_UPDATES, rate)
        data = torch.cat([inputs, push], -1), self._outcomes(outcome), ended
        dynamics.fit(_dynamics_loss, data, _DYNAMICS_UPDATES, rate)


def _dynamics_loss(output: Tensor, outcome: Tensor, ended: Tensor) -> Tensor:
    errors = smooth_l1_loss(output[:, :-1], outcome, reduction="none", beta=_SMALL_ERROR)
    error = (errors[:, :-1].sum(-1) * (1 - ended) + errors[:, -1]).mean() / outcome.shape[-1]
    return error + binary_cross_entropy_with_logits(output[:, -1] - _RARE, ended)
