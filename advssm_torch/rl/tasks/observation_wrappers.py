"""The wrappers that agents are often trained behind, and one that tells a filter some entries exactly."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs
from gymnasium.wrappers import FlattenObservation

from advssm_torch._support.checks import check_choice, check_count
from advssm_torch.rl.tasks.environments import Wrapper
from advssm_torch.rl.tasks.played_once import Info


class TimeFeature(gymnasium.Wrapper, RecordConstructorArgs):
    """Appends the share of the time limit that is left, as SB3-Contrib's `TimeFeatureWrapper` does."""

    def __init__(self, env: gymnasium.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        space = env.observation_space
        if not isinstance(space, Box):
            raise ValueError(f"a time feature needs a Box of observations, not {space}")
        low, high = (np.append(*ends).astype(space.dtype) for ends in ((space.low, 0), (space.high, 1)))
        self.observation_space = Box(low, high, dtype=space.dtype.type)
        self._limit, self._steps = getattr(env.spec, "max_episode_steps", None) or 1000, 0

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._steps = 0
        return self._extend(obs), info

    def step(self, action: Any) -> Any:
        obs, *rest = self.env.step(action)
        self._steps += 1
        return self._extend(obs), *rest

    def _extend(self, obs: np.ndarray) -> np.ndarray:
        return np.append(obs, 1 - self._steps / self._limit).astype(self.observation_space.dtype)


class StackedFrames(gymnasium.Wrapper, RecordConstructorArgs):
    """The last flat observations in one vector, oldest first.

    Before the start they are "zero" whatever the bounds, as in `VecFrameStack`, or the first one for "reset", as in
    `FrameStackObservation`. The latter's own zeros are moved into the bounds.
    """

    def __init__(self, env: gymnasium.Env, frames: int, padding: str) -> None:
        RecordConstructorArgs.__init__(self, frames=frames, padding=padding)
        gymnasium.Wrapper.__init__(self, env)
        space: Any = env.observation_space
        self.observation_space = Box(np.tile(space.low, frames), np.tile(space.high, frames), dtype=space.dtype.type)
        self._frames, self._padding = np.zeros((frames, *space.shape), space.dtype), padding

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._frames[:] = obs if self._padding == "reset" else 0
        return self._push(obs), info

    def step(self, action: Any) -> Any:
        obs, *rest = self.env.step(action)
        return self._push(obs), *rest

    def _push(self, obs: np.ndarray) -> np.ndarray:
        self._frames[:-1] = self._frames[1:]
        self._frames[-1] = obs
        return self._frames.flatten()


def training_wrappers(time_feature: bool, frames: int, padding: str) -> tuple[Wrapper, ...]:
    """From the inside out."""
    check_choice("frame_padding", padding, ("zero", "reset"))
    if not isinstance(time_feature, bool):
        raise ValueError(f"time_feature must be true or false, not {time_feature!r}")
    stack = partial(StackedFrames, frames=check_count("frames", frames), padding=padding)
    timed: list[Wrapper] = [TimeFeature] if time_feature else []
    return (*timed, FlattenObservation, stack) if frames > 1 else tuple(timed)


class RevealEntries(gymnasium.Wrapper, RecordConstructorArgs):
    """Tells a filter some `entries` exactly: their first values in the prior's mean, and their changes as inputs."""

    def __init__(self, env: gymnasium.Env, entries: Sequence[int], prior_mean: Sequence[float]) -> None:
        RecordConstructorArgs.__init__(self, entries=entries, prior_mean=prior_mean)
        gymnasium.Wrapper.__init__(self, env)
        self._entries, self._prior_mean = np.array(entries), np.array(prior_mean)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        mean = self._prior_mean.copy()
        mean[self._entries] = self._last = obs[self._entries].astype(np.float64)
        return obs, {**info, "prior_mean": mean}

    def step(self, action: Any) -> Any:
        obs, reward, terminated, truncated, info = self.env.step(action)
        before, self._last = self._last, obs[self._entries].astype(np.float64)
        return obs, reward, terminated, truncated, {**info, "inputs": self._last - before}
