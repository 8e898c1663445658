"""Navigation in a turning wind, as single and vectorised Gymnasium environments."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from pydantic.dataclasses import dataclass

ENV_ID = "advssm/Wind-v0"
Array = NDArray[Any]
Info = dict[str, Any]


@dataclass(frozen=True, config={"extra": "forbid"})
class WindWorld:
    """The constants of the task. Its state is (position − goal, wind), so that the goal is the origin."""

    process_var: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = (
        0.0392,
        0.0392,
        0.02,
        0.02,
    )
    persistence: PositiveFloat = 0.98
    turn_std: NonNegativeFloat = 0.1
    initial_wind: NonNegativeFloat = 0.85
    goal_range: tuple[PositiveFloat, PositiveFloat] = (3.0, 10.0)
    goal_radius: PositiveFloat = 0.65
    horizon: PositiveInt = 60
    step_cost: float = 1.0
    goal_reward: float = 50.0
    timeout_cost: float = 6.0

    def start(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` first states: the goal uniform by area, the wind at a uniform angle."""
        distance = np.sqrt(rng.uniform(self.goal_range[0] ** 2, self.goal_range[1] ** 2, count))
        bearing, heading = np.exp(2j * np.pi * rng.uniform(size=(2, count)))
        return _real(-distance * bearing, self.initial_wind * heading)

    def move(self, rng: np.random.Generator, state: Array, action: Array) -> tuple[Array, Array]:
        """Return the next states (count, 4) and the angles (count, 1) by which the wind turned."""
        turn = rng.normal(0.0, self.turn_std, len(state))
        position, wind = state.view(np.complex128).T
        thrust = np.clip(action, -1.0, 1.0) @ np.array([1.0, 1.0j])
        moved = _real(position + wind + thrust, self.persistence * np.exp(1j * turn) * wind)
        return moved + rng.normal(size=state.shape) * np.sqrt(self.process_var), turn[:, None]


def _real(position: Array, wind: Array) -> Array:
    return np.stack([position, wind], axis=-1).view(np.float64)


class WindVectorEnv(VectorEnv):
    """Many wind episodes at once. Keyword arguments are the fields of `WindWorld`.

    `info["prior_mean"]` after a reset and `info["inputs"]` after a step hold what a filter may know: where the goal
    is, and how far the wind turned. Each step draws the same numbers whatever the actions, so runs can be paired.
    """

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, num_envs: int = 1, render_mode: None = None, **world: Any) -> None:
        self.world = WindWorld(**world)
        self.num_envs = num_envs
        limit = np.finfo(np.float32).max
        self.single_observation_space = Box(-limit, limit, (4,), np.float32)
        self.single_action_space = Box(-1.0, 1.0, (2,), np.float32)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.state = np.zeros((num_envs, 4))
        self._steps = np.zeros(num_envs, dtype=int)
        self._finished = np.zeros(num_envs, dtype=bool)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        """Restart every episode, or those marked in `options["reset_mask"]`."""
        super().reset(seed=seed)
        self._restart((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        return self.state.astype(np.float32), {"prior_mean": self.state * [1.0, 1.0, 0.0, 0.0]}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        world, running = self.world, ~self._finished
        before = np.hypot(*self.state[:, :2].T)
        self.state, turn = world.move(self.np_random, self.state, actions)
        after = np.hypot(*self.state[:, :2].T)
        self._steps += 1
        arrived = running & (after <= world.goal_radius)
        late = running & ~arrived & (self._steps >= world.horizon)
        reward = running * (before - after - world.step_cost) + world.goal_reward * arrived - world.timeout_cost * late
        self._restart(~running)
        self._finished = arrived | late
        return self.state.astype(np.float32), reward, arrived, late, {"inputs": turn}

    def _restart(self, mask: Array) -> None:
        self.state = np.where(mask[:, None], self.world.start(self.np_random, self.num_envs), self.state)
        self._steps[mask] = 0
        self._finished = self._finished & ~mask


class WindEnv(gymnasium.Env):
    """One wind episode: a `WindVectorEnv` of size one."""

    def __init__(self, render_mode: None = None, **world: Any) -> None:
        self._batch = WindVectorEnv(1, **world)
        self.observation_space = self._batch.single_observation_space
        self.action_space = self._batch.single_action_space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        self._batch.np_random = self.np_random
        state, info = self._batch.reset()
        return state[0], {"prior_mean": info["prior_mean"][0]}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        state, reward, arrived, late, info = self._batch.step(np.asarray(action)[None])
        return state[0], float(reward[0]), bool(arrived[0]), bool(late[0]), {"inputs": info["inputs"][0]}


gymnasium.register(ENV_ID, entry_point=f"{__name__}:WindEnv", vector_entry_point=f"{__name__}:WindVectorEnv")
