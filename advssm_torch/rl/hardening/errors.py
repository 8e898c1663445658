"""The filter's error as a linear system along recorded episodes, which is all that the first round simulates.

With the actions held as data, the error e = estimate − truth obeys e⁻ = A e + d, z = N n − H e⁻ and e = e⁻ + G ψ, for
standard normal n. The covariance gets the nominal update whatever ψ is, so none of the matrices depends on the rule.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._support.waits import upload
from advssm_torch.defenses.clipping import whitened_gain
from advssm_torch.defenses.learned import prediction_uncertainty
from advssm_torch.rl.loop.loop import Step
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linalg import root


class ErrorSystem(NamedTuple):
    """A row for each step, with the episodes one after another, in float32."""

    continues: Tensor  # (N, 1): 0 at an episode's first step
    transition: Tensor  # A
    disturbance: Tensor  # d: what the model missed of the plant's step, and at a first step the prior's error
    sensing: Tensor  # H: the whitened emission
    noise: Tensor  # N: the whitened root of the sensor's covariance
    gain: Tensor  # G = K C
    uncertainty: Tensor  # as the rule sees it

    def select(self, rows: Tensor) -> "ErrorSystem":
        return ErrorSystem(*(part[rows] for part in self))


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`matvec` for one leading axis, with less for autograd to do."""
    return torch.bmm(matrices, vectors.unsqueeze(-1)).squeeze(-1)


@torch.no_grad()
def record_errors(task: Task, steps: Iterable[Step]) -> ErrorSystem:
    """From whole episodes that all began at the same time."""
    rows, episodes, before = [], [], None
    for step in steps:
        assert step.reception is not None
        inputs, prediction, _, _, update, *_ = step.reception
        state, whitener = upload(step.state, update.mean.device, update.mean.dtype), prediction.correction.root.whitener
        if before is None:
            expected, transition = prediction.mean, torch.zeros_like(update.cov)
        else:
            expected, transition, _ = task.model.linearize_transition(before, inputs, None)
        system = ErrorSystem(
            torch.full_like(state[:, :1], before is not None),
            transition.expand_as(update.cov),
            task.model.state_difference(expected, state),
            whitener @ prediction.emission,
            whitener @ root(prediction.noise_cov).factor,
            whitened_gain(prediction),
            prediction_uncertainty(prediction),
        )
        rows.append(system)
        episodes.append(step.episode)
        alive = upload(np.flatnonzero(step.transition.alive), state.device)
        before = Belief(state[alive], update.cov[alive])
    order = upload(np.concatenate(episodes).argsort(kind="stable"), state.device)
    return ErrorSystem(*(torch.cat(each)[order].float() for each in zip(*rows, strict=True)))
