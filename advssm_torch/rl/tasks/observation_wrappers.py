"""The wrappers that agents are often trained behind, and one that tells a filter some entries exactly."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs
from gymnasium.wrappers import FlattenObservation, FrameStackObservation

from advssm_torch._support.checks import check_choice, check_count
from advssm_torch.rl.tasks.environments import Info, Wrapper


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


def training_wrappers(time_feature: bool, frames: int, padding: str) -> tuple[Wrapper, ...]:
    """Stacked frames come oldest first. Before the start they are "zero", or the first frame for "reset"."""
    check_choice("frame_padding", padding, ("zero", "reset"))
    if not isinstance(time_feature, bool):
        raise ValueError(f"time_feature must be true or false, not {time_feature!r}")
    stack = partial(FrameStackObservation, stack_size=check_count("frames", frames), padding_type=padding)
    timed: list[Wrapper] = [TimeFeature] if time_feature else []
    return (*timed, stack, FlattenObservation) if frames > 1 else tuple(timed)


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
