"""Gymnasium's Pendulum-v1 with its state (angle, speed) as the observation, singly and as one array."""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.classic_control.pendulum import PendulumEnv
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

ENV_ID = "advssm/Pendulum-v0"
# The constants of Pendulum-v1: the step, the accelerations by gravity and by torque, and the limits.
DT, GRAVITY_GAIN, TORQUE_GAIN, MAX_SPEED, MAX_TORQUE = 0.05, 15.0, 3.0, 8.0, 2.0
SPEED_COST, TORQUE_COST = 0.1, 0.001
_START = np.array([math.pi, 1.0])
Info = dict[str, Any]


def _shown(state: np.ndarray) -> np.ndarray:
    return np.stack([(state[..., 0] + math.pi) % math.tau - math.pi, state[..., 1]], -1).astype(np.float32)


class AnglePendulum(PendulumEnv):
    """The angle is in [−π, π], and zero upright."""

    def __init__(self, render_mode: str | None = None) -> None:
        super().__init__(render_mode)
        high = np.array([math.pi, MAX_SPEED], dtype=np.float32)
        self.observation_space = Box(-high, high)

    def _get_obs(self) -> np.ndarray:
        return _shown(self.state)


class PendulumVectorEnv(VectorEnv):
    """Many episodes at once. Episode i starts where Pendulum-v1 does with the seed plus i."""

    metadata = {**PendulumEnv.metadata, "render_modes": ["rgb_array"], "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, num_envs: int = 1, max_episode_steps: int = 200, render_mode: str | None = None) -> None:
        self.num_envs, self.max_episode_steps, self.render_mode = num_envs, max_episode_steps, render_mode
        self._single = AnglePendulum(render_mode)
        self.single_observation_space = self._single.observation_space
        self.single_action_space = self._single.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.state, self._torque = np.zeros((num_envs, 2)), np.zeros(num_envs)
        self._steps = np.zeros(num_envs, dtype=int)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        """Restart every episode, or those marked in `options["reset_mask"]`."""
        super().reset(seed=seed)
        mask = (options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool))
        self._restart(mask)
        if seed is not None:
            for row in np.flatnonzero(mask).tolist():
                self.state[row] = np.random.default_rng(seed + row).uniform(-_START, _START)
        return _shown(self.state), {}

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        finished = self._steps >= self.max_episode_steps
        (angle, speed), self._torque = self.state.T, np.clip(actions[:, 0], -MAX_TORQUE, MAX_TORQUE)
        cost = ((angle + math.pi) % math.tau - math.pi) ** 2 + SPEED_COST * speed**2 + TORQUE_COST * self._torque**2
        speed = np.clip(speed + DT * (GRAVITY_GAIN * np.sin(angle) + TORQUE_GAIN * self._torque), -MAX_SPEED, MAX_SPEED)
        self.state = np.stack([angle + DT * speed, speed], -1)
        self._steps += 1
        self._restart(finished)
        late = self._steps >= self.max_episode_steps
        return _shown(self.state), -cost * ~finished, np.zeros_like(late), late, {}

    def _restart(self, mask: np.ndarray) -> None:
        self.state[mask] = self.np_random.uniform(-_START, _START, (mask.sum(), 2))
        self._steps[mask], self._torque[mask] = 0, 0

    def render(self) -> tuple[Any, ...]:
        frames = []
        for state, torque in zip(self.state, self._torque, strict=True):
            self._single.state, self._single.last_u = state, torque
            frames.append(self._single.render())
        return tuple(frames)

    def close_extras(self, **_: Any) -> None:
        self._single.close()


gymnasium.register(
    ENV_ID,
    entry_point=f"{__name__}:AnglePendulum",
    vector_entry_point=f"{__name__}:PendulumVectorEnv",
    max_episode_steps=200,
)
