"""MountainCar as a task of your own."""

import torch
from torch import Tensor

from advssm_torch import NonlinearSSM
from advssm_torch.rl import Task


def dynamics(state: Tensor, action: Tensor) -> Tensor:
    """One step from (position, speed). Actions 0, 1 and 2 push left, coast and push right."""
    position, speed = state.unbind(-1)
    speed = (speed + 0.001 * (action[..., 0] - 1) - 0.0025 * torch.cos(3 * position)).clamp(-0.07, 0.07)
    position = (position + speed).clamp(-1.2, 0.6)
    speed = torch.where(position <= -1.2, speed.clamp_min(0), speed)  # the left wall stops the car
    return torch.stack([position, speed], -1)


def outcome(state: Tensor, action: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
    """The reward, and a soft indicator that the episode goes on."""
    position = following[..., 0]
    return -torch.ones_like(position), torch.sigmoid((0.5 - position) / 0.02)


def make_task(position_std: float = 0.1, speed_std: float = 0.02) -> Task:
    model = NonlinearSSM(
        dynamics=dynamics,
        obs_cov=[[position_std**2, 0], [0, speed_std**2]],  # the noise that the sensor gets
        process_cov=[[1e-4, 0], [0, 1e-5]],  # how much the filter distrusts the dynamics
        init_mean=[-0.5, 0.0],  # the law of the first state
        init_cov=[[0.2**2 / 12, 0], [0, 0]],
    )
    return Task("MountainCar-v0", model, outcome)
