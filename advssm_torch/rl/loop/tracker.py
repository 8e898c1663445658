"""A task's filter as it follows an environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from advssm_torch.filters.methods.stepwise import observe
from advssm_torch.rl.loop.transfers import upload
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.linalg import matvec, root


class Tracker:
    """Turns what an environment reports into predictions and noisy observations, for a batch of episodes."""

    def __init__(self, task: Task) -> None:
        self.task, self.model = task, task.model
        self._placement = self.model.device, self.model.dtype
        self._noise_factor = root(self.model.matrix("obs_cov", self.model.dtype)).factor

    def tensor(self, values: Any) -> Tensor:
        """On the model's device and in its dtype. An array is copied, since an environment may write to it again."""
        if isinstance(values, np.ndarray):
            values = values.astype(np.float64, order="C")
        return upload(values, *self._placement)

    def first(self, info: Mapping[str, Any], episodes: int) -> Prediction:
        """The prediction after a reset."""
        mean, cov = self.model.prior()
        mean = self.tensor(info.get("prior_mean", mean)).expand(episodes, -1)
        return observe(self.model, Belief(mean, cov.expand(episodes, -1, -1)), None, None)

    def inputs(self, action: Tensor, info: Mapping[str, Any]) -> Tensor:
        """What drove the last step."""
        inputs = action if action.is_floating_point() else self.tensor(action).unsqueeze(-1)
        if self.task.known_inputs:
            inputs = torch.cat([inputs, self.tensor(info["inputs"]).reshape(-1, self.task.known_inputs)], -1)
        return inputs

    def measure(self, state: Tensor, inputs: Tensor | None, normal: Tensor) -> Tensor:
        """An honest observation, from standard normal draws."""
        return self.task.sense(state, inputs) + matvec(self._noise_factor, normal)
