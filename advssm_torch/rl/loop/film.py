"""Plays recorded actions again, to see the environment's own pictures of an episode."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from advssm_torch._support.workers import call_all
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.tasks.task import Task

_HEIGHT = 240  # frames are thinned towards this many pixels


class Scene(NamedTuple):
    task: Task
    cohort: Cohort
    actions: np.ndarray  # (episodes, steps, da), of the whole cohort
    episode: int  # the one to show
    frames: np.ndarray  # after how many steps to take each picture, in rising order


def can_render(task: Task) -> bool:
    with closing(task.make_env(1, restart=False)) as env:
        return "rgb_array" in env.metadata.get("render_modes", ())


def render_all(scenes: Sequence[Scene]) -> list[np.ndarray]:
    """The frames (count, height, width, 3) of each. Raises RuntimeError if the environment fails to render.

    Workers do it, since a graphics library that finds no display may end its process.
    """
    try:
        return list(call_all(_render, [(scene,) for scene in scenes], workers=2))
    except BrokenExecutor:
        raise RuntimeError("its graphics library crashed") from None
    except Exception as error:  # each graphics library has errors of its own
        raise RuntimeError(f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}") from error


def _render(scene: Scene) -> np.ndarray:
    for name, value in (
        ("SDL_VIDEODRIVER", "dummy"),
        ("SDL_AUDIODRIVER", "dummy"),
        ("PYGAME_HIDE_SUPPORT_PROMPT", "1"),
    ):
        os.environ.setdefault(name, value)
    warnings.filterwarnings("ignore", module="glfw")  # its failure is reported once, by the caller
    pictures = {}
    env: Any
    with closing(scene.task.make_env(scene.cohort.episodes, restart=False, render_mode="rgb_array")) as env:
        env.reset(seed=scene.cohort.seeds[0])
        space = env.action_space
        for step in range(scene.frames[-1] + 1):
            if step:
                env.step(scene.actions[:, step - 1].reshape(space.shape).astype(space.dtype))
            if step in scene.frames:
                own = env.envs[scene.episode].render() if hasattr(env, "envs") else env.render()[scene.episode]
                thinning = max(1, round(len(own) / _HEIGHT))
                pictures[step] = np.array(own[::thinning, ::thinning, :3], dtype=np.uint8)
    return np.stack([pictures[step] for step in scene.frames])
