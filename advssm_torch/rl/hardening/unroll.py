"""Improves the rule by backpropagation through a stretch of the closed loop.

The plant's states and the attacker's whitened innovations are held as they were. A change in the estimate then passes
to the next step through the linearised model, and the covariances do not depend on the rule at all.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from advssm_torch._support.waits import upload
from advssm_torch.defenses.clipping import whitened_gain
from advssm_torch.defenses.learned import LearnedRule, prediction_uncertainty
from advssm_torch.rl.attackers.learning.loop_value import LoopValue, Snapshots
from advssm_torch.rl.hardening.errors import times
from advssm_torch.rl.loop.loop import Step
from advssm_torch.rl.loop.stream import Segment
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.model import StateSpaceModel

_PARTS = 3  # of a segment's episodes, with one step of the optimiser each
# The weight of the error that the sensor shows. With much less, the rule learns to keep a false estimate: one that
# suits the agent better, or so far off that the attacker's readings, which must lie near it, stand out.
_HONESTY = 10.0  # in multiples of the hint
_EXCUSED = 0.5  # of that squared error under attack, for each whitened entry


class Unrolled(NamedTuple):
    """A segment as tables (steps, episodes, ...), in float32."""

    row: Tensor  # of the segment, or −1 after an episode's end
    transition: Tensor  # from the step before
    predicted: Tensor
    innovation: Tensor  # whitened
    sensing: Tensor  # the whitened emission; 0 at a strike, since the attacker aims at the prediction wherever it is
    gain: Tensor  # K C
    uncertainty: Tensor
    memory: Tensor  # before the update
    mean: Tensor  # after it

    @classmethod
    def of(cls, segment: Segment, model: StateSpaceModel, memory_size: int) -> Self:
        rows = zip(*(_record(step, memory_size) for step in segment.all_steps), strict=True)
        parts = [torch.cat(each) for each in rows]
        mean, table = parts[-1], segment.layout().table(np.arange(len(parts[-1])), -1)
        row, transition = upload(table, mean.device), mean.new_zeros(*mean.shape, mean.shape[-1])
        # Only an episode's first step has no inputs, and those rows come first.
        inputs = [step.reception.inputs for step in segment.steps if step.reception is not None]
        after, before = upload(np.stack([table[1:], table[:-1]])[:, table[1:] >= 0], mean.device)
        if len(after):
            driven = torch.cat([each for each in inputs if each is not None])
            belief = Belief(mean[before], transition[0])
            slope = model.linearize_transition(belief, driven[after - len(mean) + len(driven)], None).jacobian
            transition[after] = slope.to(mean.dtype)
        return cls(row, *(part.float()[row] for part in (transition, *parts)))

    def select(self, episodes: Tensor) -> Self:
        return type(self)(*(part[:, episodes] for part in self))

    def through(self, rule: LearnedRule) -> Tensor:
        """The means, had the episodes had this rule."""
        change, memory, means = torch.zeros_like(self.mean[0]), self.memory[0], []
        for step in map(Unrolled._make, zip(*self, strict=True)):
            change = times(step.transition, change)
            predicted, innovation = step.predicted + change, step.innovation - times(step.sensing, change)
            response, _, memory = rule.respond(innovation, predicted, step.uncertainty, memory)
            means.append(predicted + times(step.gain, response))
            change = (means[-1] - step.mean) * (step.row >= 0)[:, None]
        return torch.stack(means)


def _record(step: Step, memory_size: int) -> tuple[Tensor, ...]:
    assert step.reception is not None
    _, prediction, _, delivery, update, *_ = step.reception
    honest = upload(~step.attacked, update.mean.device, update.mean.dtype)[:, None, None]
    return (
        prediction.mean,
        prediction.whiten(delivery.obs),
        prediction.correction.root.whitener @ prediction.emission * honest,
        whitened_gain(prediction),
        prediction_uncertainty(prediction),
        prediction.recall(memory_size),
        update.mean,
    )


class RuleLearner:
    """Lowers the `value`'s harm. The episodes of the style `calm` are those that nobody attacks."""

    def __init__(self, rule: LearnedRule, value: LoopValue, calm: int, generator: torch.Generator) -> None:
        self.rule, self.value, self.calm, self.generator = rule, value, calm, generator
        self._optimizer = torch.optim.Adam(rule.parameters(), betas=(0.9, 0.99), fused=True)

    @torch.enable_grad()
    def improve(self, unrolled: Unrolled, snapshots: Snapshots, hint: float, learning_rate: float) -> None:
        self._optimizer.param_groups[0]["lr"] = learning_rate
        order = torch.randperm(unrolled.row.shape[1], generator=self.generator, device="cpu").to(unrolled.row.device)
        for part in map(unrolled.select, order.chunk(_PARTS)):
            played = (part.row >= 0).nonzero(as_tuple=True)
            own = snapshots.select(part.row[played])
            own = own._replace(mean=part.through(self.rule)[played], state=own.state.float())
            calm, shown = own.style == self.calm, times(part.sensing[played], self.value.error(own))
            excess = (shown.square().sum(-1) - _EXCUSED * shown.shape[-1] * ~calm).relu()
            dishonesty = sum(excess[rows].sum() / rows.sum().clamp_min(1) for rows in (calm, ~calm))
            self._optimizer.zero_grad()
            (self.value.harm(own, hint).mean() + _HONESTY * hint * dishonesty).backward()
            nn.utils.clip_grad_norm_(self.rule.parameters(), 1.0, error_if_nonfinite=True, foreach=True)
            self._optimizer.step()
