"""The value of the attacked loop: what return is left, given the truth and what the filter believes.

An attacker searches it for the most harmful observation, and a hardening descends it.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from advssm_torch._support.waits import upload
from advssm_torch.filters.rules import Update
from advssm_torch.rl.attackers.learning.baseline import Baseline
from advssm_torch.rl.attackers.learning.critic import FEATURE_LIMIT, Critic, lambda_returns
from advssm_torch.rl.loop.stream import Segment
from advssm_torch.ssm.angles import on_circles
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import diagonal, root
from advssm_torch.ssm.model import StateSpaceModel

_HIDDEN, _MINIBATCHES, _SLOPE_ROWS = 96, 12, 2048
_DISCOUNT, _TRUST = 0.985, 0.93
_STATISTICS_RATE = 0.2
_LOST = 3.0  # beyond this multiple of the honest error, the hint levels off
_TINY = 1e-30


class Snapshots(NamedTuple):
    """Episodes just after the filter's update. The parts broadcast against `mean` (..., ds)."""

    state: Tensor  # the truth, or an honest estimate of it
    mean: Tensor
    variance: Tensor
    # The rule's, before the update. A search on the later one would alarm the rule, since alarm goes with harm.
    memory: Tensor
    step: Tensor  # (...)
    style: Tensor  # (...): which kind of attacker plays the episode

    @classmethod
    def after(cls, prediction: Prediction, update: Update, state: Tensor, step: Tensor, style: Tensor) -> Self:
        return cls(state, *_believed(prediction, update), step, style)

    @classmethod
    def of(cls, segment: Segment, styles: Tensor) -> Self:
        """A row for each of the segment's. Episode i has the style `styles[i % len(styles)]`."""
        facts = (lambda step: step.state), (lambda step: step.number), (lambda step: step.episode % len(styles))
        state, number, hand = (upload(segment.joined(fact), styles.device) for fact in facts)
        received = [step.reception for step in segment.all_steps if step.reception is not None]
        rows = (_believed(each.prediction, each.update) for each in received)
        mean, variance, memory = map(torch.cat, zip(*rows, strict=True))
        return cls(state.to(mean.dtype), mean, variance, memory, number, styles[hand])

    def select(self, rows: Tensor) -> Self:
        return type(self)(*(part[rows] for part in self))


def _believed(prediction: Prediction, update: Update) -> tuple[Tensor, Tensor, Tensor]:
    return update.mean, diagonal(update.cov), prediction.recall(0 if update.memory is None else update.memory.shape[-1])


class LoopValue(Critic):
    """Learns by temporal differences. `styles` counts the kinds of attacker that it must tell apart."""

    def __init__(self, model: StateSpaceModel, baseline: Baseline, styles: int, generator: torch.Generator) -> None:
        features = 4 * model.state_dim + 2 * len(model.angular_states) + baseline.memory + 1 + styles
        super().__init__(features, _HIDDEN, generator, nn.SiLU)
        self.to(model.device).requires_grad_(False)
        self._difference, self._angles = model.state_difference, model.angular_states
        self._styles, self._generator = styles, generator
        self._weights, self._spread = baseline.weights, root(baseline.cov)
        self._optimizer = torch.optim.Adam(self.parameters(), fused=True)
        self._slope = 0.0  # by how much an error of one standard deviation usually changes the value

    def error(self, snapshots: Snapshots) -> Tensor:
        return self._difference(snapshots.mean, snapshots.state)

    def felt_error(self, snapshots: Snapshots) -> Tensor:
        """The error in the directions that change the agent's action. An honest one has a length near 1."""
        return self.error(snapshots).float() @ self._weights.mT

    def _features(self, snapshots: Snapshots) -> Tensor:
        state, mean, variance, memory, step, style = snapshots
        parts = [
            on_circles(state, self._angles),
            on_circles(mean, self._angles),
            self.error(snapshots) @ self._spread.whitener.mT.to(mean.dtype),
            variance.clamp_min(_TINY).sqrt(),
            memory,
            step.unsqueeze(-1).float().log1p(),
            one_hot(style, self._styles),
        ]
        return torch.cat([part.float().expand(*mean.shape[:-1], -1) for part in parts], -1)

    def standardize(self, features: Tensor) -> Tensor:
        return super().standardize(features).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)

    def forward(self, snapshots: Snapshots) -> Tensor:
        return self.value(self.standardize(self._features(snapshots)))

    def harm(self, snapshots: Snapshots, hint: float) -> Tensor:
        """Minus the value, in units of its usual slope, plus `hint` times the squared error that the agent feels.

        The hint needs no training, and still points the way where the victim never fails.
        """
        felt = self.felt_error(snapshots).square().sum(-1)
        return hint * _LOST**2 * (felt / _LOST**2).log1p() - self(snapshots) / (self._slope or 1.0)

    @torch.no_grad()
    def improve(self, segment: Segment, snapshots: Snapshots, learning_rate: float) -> None:
        features = self._features(snapshots)
        if not self.value_scale:
            self.measure(features)
        inputs = self.standardize(features)
        targets = inputs.new_tensor(_targets(segment, self.value(inputs).cpu().numpy()))
        known = (~targets.isnan()).nonzero()[:, 0]
        if len(known) < 2 * _MINIBATCHES:
            return
        known = known[torch.randperm(len(known), generator=self._generator, device="cpu").to(known.device)]
        self.measure_values(targets[known])
        self._descend(inputs, (targets - self.value_center) / self.value_scale, known, learning_rate)
        self.measure(features, _STATISTICS_RATE)
        slope = self._measure_slope(snapshots.select(known[:_SLOPE_ROWS]))
        self._slope += (slope - self._slope) * (_STATISTICS_RATE if self._slope else 1)

    @torch.enable_grad()
    def _descend(self, inputs: Tensor, targets: Tensor, order: Tensor, learning_rate: float) -> None:
        self._optimizer.param_groups[0]["lr"] = learning_rate
        self.requires_grad_(True)
        for rows in order.chunk(_MINIBATCHES):
            self._optimizer.zero_grad()
            (self.critic(inputs[rows])[:, 0] - targets[rows]).square().mean().backward()
            self._optimizer.step()
        self.requires_grad_(False)

    @torch.enable_grad()
    def _measure_slope(self, snapshots: Snapshots) -> float:
        (slope,) = torch.autograd.grad(
            self(snapshots._replace(mean=snapshots.mean.requires_grad_())).sum(), snapshots.mean
        )
        return float((slope @ self._spread.factor.to(slope.dtype)).square().sum(-1).mean().sqrt())


def _targets(segment: Segment, values: np.ndarray) -> np.ndarray:
    """A time limit does not end the return, since the agent cannot see it coming."""
    layout = segment.layout()
    tail = np.where(layout.table(segment.joined(lambda step: step.transition.terminated), False).any(0), 0.0, np.nan)
    tables = layout.table(segment.reward, 0.0), layout.table(values, np.nan)
    return lambda_returns(*tables, tail, _DISCOUNT, _TRUST)[layout.place]
