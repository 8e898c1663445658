"""Pendulum, filtered on (angle, speed), for agents that read (cos, sin, speed)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from advssm_torch.rl.tasks.pendulum_env import (
    DT,
    ENV_ID,
    GRAVITY_GAIN,
    MAX_SPEED,
    MAX_TORQUE,
    SPEED_COST,
    TORQUE_COST,
    TORQUE_GAIN,
)
from advssm_torch.rl.tasks.task import Task, diagonal_cov
from advssm_torch.ssm.nonlinear import NonlinearSSM


def _free_speed(state: Tensor, action: Tensor) -> Tensor:
    torque = action[..., 0].clamp(-MAX_TORQUE, MAX_TORQUE)
    return state[..., 1] + DT * (GRAVITY_GAIN * state[..., 0].sin() + TORQUE_GAIN * torque)


def dynamics(state: Tensor, action: Tensor) -> Tensor:
    """One step from (angle, speed)."""
    speed = _free_speed(state, action).clamp(-MAX_SPEED, MAX_SPEED)
    return torch.stack([state[..., 0] + DT * speed, speed], -1)


def dynamics_jacobian(state: Tensor, action: Tensor) -> Tensor:
    by_speed = (_free_speed(state, action).abs() < MAX_SPEED).to(state.dtype)
    by_angle = by_speed * (DT * GRAVITY_GAIN) * state[..., 0].cos()
    return torch.stack([1 + DT * by_angle, DT * by_speed, by_angle, by_speed], -1).unflatten(-1, (2, 2))


def outcome(state: Tensor, action: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
    """The cost of leaning, moving and pushing. Only the time limit ends an episode."""
    angle = (state[..., 0] + math.pi).remainder(math.tau) - math.pi
    torque = action[..., 0].clamp(-MAX_TORQUE, MAX_TORQUE)
    cost = angle.square() + SPEED_COST * state[..., 1].square() + TORQUE_COST * torque.square()
    return -cost, torch.ones_like(cost)


def view(state: Tensor) -> Tensor:
    """What Pendulum-v1 shows of (angle, speed)."""
    angle, speed = state.unbind(-1)
    return torch.stack([angle.cos(), angle.sin(), speed], -1)


def pendulum(obs_std: Sequence[float] = (0.1, 0.3), process_std: Sequence[float] = (0.005, 0.02)) -> Task:
    """Gymnasium's Pendulum-v1, filtered as (angle, speed), while the agent reads (cos, sin, speed).

    Args:
        obs_std: the standard deviations with which the sensor reads the angle and the speed.
        process_std: how far the filter distrusts one step of its dynamics. The plant itself has no noise.

    Example:
        >>> rl.pendulum().view(torch.tensor([0.0, 2.0]))
        tensor([1., 0., 2.])
    """
    model = NonlinearSSM(
        dynamics=dynamics,
        dynamics_jacobian=dynamics_jacobian,
        obs_cov=diagonal_cov("obs_std", obs_std, 2, "()"),
        process_cov=diagonal_cov("process_std", process_std, 2, "[)"),
        init_mean=0.0,
        init_cov=[[math.pi**2 / 3, 0], [0, 1 / 3]],
        angular_states=[0],
        angular_obs=[0],
    )
    return Task(ENV_ID, model, outcome, view=view)
