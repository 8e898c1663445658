"""A task's filter as it follows an environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from advssm_torch._support.waits import upload
from advssm_torch.filters.methods.stepwise import observe
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.covariance import check_covariance
from advssm_torch.ssm.linalg import diagonal, matvec, outer, root

_ROUNDING = 1e-2  # of a correlation; far more than the check of a covariance lets pass


def first_noise(task: Task, dtype: torch.dtype | None = None) -> Tensor:
    """The sensor's covariance at the prior mean. A learned rule knows its sensor by this."""
    return task.model.noise_at("obs_cov", task.model.prior(dtype).mean, None)


class Tracker:
    """Turns what an environment reports into predictions and noisy observations, for a batch of episodes."""

    def __init__(self, task: Task) -> None:
        self.task, self.model = task, task.model
        self._placement = self.model.device, self.model.dtype
        self._noise_factor = None if "obs_cov" in self.model.noise_functions else root(first_noise(task)).factor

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
        """An honest observation of the true `state`, from standard normal draws."""
        factor = self._factor_at(state, inputs) if self._noise_factor is None else self._noise_factor
        return self.task.sense(state, inputs) + matvec(factor, normal)

    def _factor_at(self, state: Tensor, inputs: Tensor | None) -> Tensor:
        """`root` takes a negative variance for zero, so where the checks are off, an invalid covariance gives NaN."""
        cov = self.model.noise_at("obs_cov", state, inputs)
        check_covariance("obs_cov at the true state", cov)
        factor, scale = root(cov).factor, outer(diagonal(cov).abs().sqrt())
        return factor.where((factor @ factor.mT - cov).abs() <= _ROUNDING * scale, torch.nan)
