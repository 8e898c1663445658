"""Steps ordinary environments as a batch, on several cores where that is safe."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from advssm_torch._support.threads import map_on_threads

Info = dict[str, Any]
Outcome = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]
_Move = tuple[gymnasium.Env, Any]


class PlayedOnce(VectorEnv):
    """Ordinary environments as a batch, seeded as Gymnasium's are, in which a finished episode is left alone.

    Its row keeps its last observation and earns nothing. Of `info`, only what a filter may know is passed on.
    `threaded` says that several of them may step at once.
    """

    def __init__(self, envs: list[gymnasium.Env], threaded: bool = False) -> None:
        self.envs, self.num_envs, self.threaded = envs, len(envs), threaded
        self.metadata = {**envs[0].metadata, "autoreset_mode": AutoresetMode.DISABLED}
        self.render_mode = envs[0].render_mode
        self.single_observation_space, self.single_action_space = envs[0].observation_space, envs[0].action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._states = np.zeros(self.observation_space.shape or (), self.observation_space.dtype)
        self._running = np.zeros(self.num_envs, dtype=bool)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        info: Info = {}
        for row, env in enumerate(self.envs):
            self._states[row], told = env.reset(seed=None if seed is None else seed + row, options=options)
            self._gather(info, told, "prior_mean", row)
        self._running[:] = True
        return self._states.copy(), info

    def step(self, actions: np.ndarray) -> Outcome:
        if self.threaded:
            return step_together([self], [actions])[0]
        return self.absorb([_make(move) for move in self.moves(actions)])

    def moves(self, actions: np.ndarray) -> list[_Move]:
        """Each running environment, with its action."""
        return [(self.envs[row], actions[row]) for row in np.flatnonzero(self._running).tolist()]

    def absorb(self, results: list[tuple[Any, ...]]) -> Outcome:
        """Take in what those `moves` gave."""
        rewards, (ended, timed_out) = np.zeros(self.num_envs), np.zeros((2, self.num_envs), dtype=bool)
        info: Info = {}
        for row, result in zip(np.flatnonzero(self._running).tolist(), results, strict=True):
            self._states[row], rewards[row], ended[row], timed_out[row], told = result
            self._gather(info, told, "inputs", row)
        self._running &= ~(ended | timed_out)
        return self._states.copy(), rewards, ended, timed_out, info

    def _gather(self, info: Info, told: Info, key: str, row: int) -> None:
        if key in told:
            if key not in info:
                info[key] = np.zeros((self.num_envs, *np.shape(told[key])))
                info[f"_{key}"] = np.zeros(self.num_envs, dtype=bool)
            info[key][row], info[f"_{key}"][row] = told[key], True

    def render(self) -> tuple[Any, ...]:
        return tuple(env.render() for env in self.envs)

    def close_extras(self, **_: Any) -> None:
        for env in self.envs:
            env.close()


def step_together(batches: Sequence[VectorEnv], actions: Sequence[np.ndarray]) -> list[Outcome]:
    """A step of each batch. Threads share the episodes of all of them, since one batch may have only a few."""
    threaded = [batch for batch in batches if isinstance(batch, PlayedOnce) and batch.threaded]
    if len(threaded) < len(batches):
        return [batch.step(own) for batch, own in zip(batches, actions, strict=True)]
    moves = [batch.moves(own) for batch, own in zip(threaded, actions, strict=True)]
    results = iter(map_on_threads(_make, [move for own in moves for move in own]))
    return [batch.absorb(list(islice(results, len(own)))) for batch, own in zip(threaded, moves, strict=True)]


def _make(move: _Move) -> tuple[Any, ...]:
    env, action = move
    return env.step(action)
