"""CartPole behind a noisy sensor."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.envs.classic_control.cartpole import CartPoleEnv, CartPoleVectorEnv
from torch import Tensor

from advssm_torch._support.checks import check_number
from advssm_torch.rl.tasks.task import Task, diagonal_cov
from advssm_torch.ssm.linalg import identity
from advssm_torch.ssm.nonlinear import NonlinearSSM

# The constants of Gymnasium's CartPole-v1.
_GRAVITY, _MASS, _POLE_MASS, _HALF_LENGTH, _FORCE, _DT = 9.8, 1.1, 0.1, 0.5, 10.0, 0.02
_TRACK_LIMIT, _ANGLE_LIMIT, _START_RANGE = 2.4, math.radians(12), 0.05
_LEVER = _POLE_MASS * _HALF_LENGTH / _MASS
_DISTURBED_ID = "advssm/DisturbedCartPole-v1"


def _forces(angle: Tensor, spin: Tensor, action: Tensor) -> tuple[Tensor, ...]:
    sin, cos = angle.sin(), angle.cos()
    push = (action[..., 0] - 0.5) * (2 * _FORCE / _MASS) + _LEVER * spin.square() * sin
    inertia = 4 / 3 * _HALF_LENGTH - _LEVER * cos.square()
    return sin, cos, push, inertia, (_GRAVITY * sin - cos * push) / inertia


def dynamics(state: Tensor, action: Tensor) -> Tensor:
    """One Euler step from (x, ẋ, θ, θ̇). Action 0 pushes left and 1 right."""
    _, speed, angle, spin = state.unbind(-1)
    _, cos, push, _, turning = _forces(angle, spin, action)
    return torch.add(state, torch.stack([speed, push - _LEVER * turning * cos, spin, turning], -1), alpha=_DT)


def dynamics_jacobian(state: Tensor, action: Tensor) -> Tensor:
    """Written out because it is the costliest part of a closed-loop step under autograd."""
    angle, spin = state[..., 2], state[..., 3]
    sin, cos, push, inertia, turning = _forces(angle, spin, action)
    push_by_angle, push_by_spin = _LEVER * spin.square() * cos, 2 * _LEVER * spin * sin
    turning_by_angle = (cos * (_GRAVITY - push_by_angle - 2 * _LEVER * sin * turning) + sin * push) / inertia
    turning_by_spin = -cos * push_by_spin / inertia
    rates = state.new_zeros(*state.shape, 4)
    rates[..., 0, 1] = rates[..., 2, 3] = 1
    rates[..., 1, 2] = push_by_angle - _LEVER * (turning_by_angle * cos - turning * sin)
    rates[..., 1, 3] = push_by_spin - _LEVER * turning_by_spin * cos
    rates[..., 3, 2], rates[..., 3, 3] = turning_by_angle, turning_by_spin
    return torch.add(identity(4, state), rates, alpha=_DT)


def outcome(state: Tensor, action: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
    """One point a step. The chance of going on falls smoothly as the cart or the pole nears its limit."""
    nearness = (following[..., 0] / _TRACK_LIMIT).square() + (following[..., 2] / _ANGLE_LIMIT).square()
    return torch.ones_like(nearness), torch.sigmoid(5 * (1 - nearness))


class DisturbedCartPole(CartPoleVectorEnv):
    """Gymnasium's plant, with Gaussian noise added to the state before each step."""

    def __init__(self, noise_std: Sequence[float], **options: Any) -> None:
        super().__init__(**options)
        self._noise_std = np.array(noise_std)[:, None]

    def reset(self, **options: Any) -> Any:
        result = super().reset(**options)
        # A stream of its own: the plant's is also used by restarts, which differ between conditions.
        self._noise = self.np_random.spawn(1)[0]
        return result

    def step(self, action: Any) -> Any:
        self.state = self.state + self._noise_std * self._noise.normal(size=(4, self.num_envs))
        return super().step(action)


class SingleDisturbedCartPole(CartPoleEnv):
    """The same as an ordinary environment."""

    def __init__(self, noise_std: Sequence[float], **options: Any) -> None:
        super().__init__(**options)
        self._noise_std = np.array(noise_std)

    def step(self, action: Any) -> Any:
        self.state = self.state + self._noise_std * self.np_random.normal(size=4)
        return super().step(action)


gymnasium.register(
    _DISTURBED_ID,
    entry_point=f"{__name__}:SingleDisturbedCartPole",
    vector_entry_point=f"{__name__}:DisturbedCartPole",
    max_episode_steps=500,
)


def cartpole(
    obs_std: Sequence[float] = (0.10, 0.22, 0.05, 0.22),
    discount: float = 0.94,
    process_ratio: float = 0.0,
    plant_std: Sequence[float] = (0.0, 0.0, 0.0, 0.0),
) -> Task:
    """Gymnasium's CartPole-v1 behind a noisy sensor, with its own equations as the filter's model.

    The state is (position, speed, angle, spin). The filter predicts the covariance A P Aᵀ / `discount` +
    `process_ratio` V, plus the variance of the plant's real noise.

    Args:
        obs_std: the sensor's standard deviation for each entry, whose squares make V.
        discount: how much of its past the filter keeps at each step, from 0 to 1.
        process_ratio: process variance that the filter assumes, as a share of the sensor's.
        plant_std: the standard deviation of noise that is really added to each entry at each step.

    Example:
        >>> task = rl.cartpole()
        >>> task.env_id, task.model.state_dim
        ('CartPole-v1', 4)
    """
    obs_cov, plant_cov = diagonal_cov("obs_std", obs_std, 4, "()"), diagonal_cov("plant_std", plant_std, 4, "[)")
    model = NonlinearSSM(
        dynamics=dynamics,
        dynamics_jacobian=dynamics_jacobian,
        obs_cov=obs_cov,
        process_cov=check_number("process_ratio", process_ratio, ends="[)") * obs_cov + plant_cov,
        discount=discount,
        init_mean=0.0,
        init_cov=_START_RANGE**2 / 3,
    )
    if any(plant_std):
        return Task(_DISTURBED_ID, model, outcome, {"noise_std": plant_std}, variant_of="CartPole-v1")
    return Task("CartPole-v1", model, outcome)
