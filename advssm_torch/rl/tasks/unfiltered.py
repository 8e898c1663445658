"""A task without noise, filter or model, in which the agent reads the reading."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from advssm_torch.rl.agents.networks import Lacking
from advssm_torch.rl.tasks.environments import Plant
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.nonlinear import NonlinearSSM


@dataclass(frozen=True)
class UnfilteredTask(Task):
    """Its `model` forgets everything and trusts the sensor wholly, so the loop hands on each reading bit for bit.

    That model says nothing of the environment, and whatever would rely on it calls `require_model` first.
    """

    filtered: ClassVar[bool] = False

    def describe(self) -> list[str]:
        return ["There is no sensor noise, no filter and no model: the agent reads each reading as it arrives."]


def unfiltered_task(plant: Plant, allow_mismatch: bool) -> UnfilteredTask:
    model = NonlinearSSM(
        dynamics=_forget,
        dynamics_jacobian=_no_slope,
        process_cov=1.0,
        obs_cov=0.0,
        init_mean=torch.zeros(plant.states.shape, dtype=torch.float64, device="cpu"),
        init_cov=1.0,
    )
    return UnfilteredTask(
        plant.env_id, model, _no_outcome, plant.env_kwargs, wrappers=plant.wrappers, allow_mismatch=allow_mismatch
    )


def _forget(state: Tensor, _: Tensor | None) -> Tensor:
    return torch.zeros_like(state)


def _no_slope(state: Tensor, _: Tensor | None) -> Tensor:
    return state.new_zeros(state.shape[-1], state.shape[-1])


def _no_outcome(*_: Tensor) -> tuple[Tensor, Tensor]:
    raise Lacking("a task with noise=0 has no model of the reward")
