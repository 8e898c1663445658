"""The keys of task=gym, and the task that they describe: a new fit, or a saved one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from pydantic import BaseModel

from advssm_torch._support.options import Options
from advssm_torch.rl.tasks.environments import Plant, Wrapper
from advssm_torch.rl.tasks.fitted.fitted_task import Blueprint, load_task
from advssm_torch.rl.tasks.fitted.fitter import fit_task, with_noise
from advssm_torch.rl.tasks.observation_wrappers import training_wrappers
from advssm_torch.rl.tasks.task import Task
from advssm_torch.runner.settings import Factory

_HURRIED_STEPS = 10_000


class GymSettings(Options):
    """All but `id` and `model` are arguments of `fit_task`. None stands for its default, or for a saved model's."""

    id: str | None = None
    model: str | None = None
    noise: Any = None
    sensor: list[int] | None = None
    angles: list[int] | None = None
    steps: int | None = None
    distrust: float | None = None
    env_kwargs: dict[str, Any] = {}
    wrappers: list[str] = []
    time_feature: bool | None = None
    frames: int | None = None
    frame_padding: str | None = None

    @classmethod
    def read(cls, keys: Mapping[str, Any]) -> Self:
        return _Nested.model_validate({"task": dict(keys)}).task  # type: ignore[return-value]

    def _id(self) -> str:
        if self.id is None:
            raise ValueError("task.id is required; add task.id=ID, such as task.id=LunarLander-v3, to the command")
        return self.id

    def _wrappers(self) -> list[Wrapper]:
        return [Factory(build=reference).resolve() for reference in self.wrappers]

    def plant(self) -> Plant:
        frames = 1 if self.frames is None else self.frames
        known = training_wrappers(bool(self.time_feature), frames, self.frame_padding or "zero")
        return Plant(self._id(), self.env_kwargs, (*self._wrappers(), *known))

    def task(self, agent: Any, seed: int, allow_mismatch: bool, seconds: float | None = None) -> Task:
        """With `seconds`, the fit is a hurried one."""
        if self.model is None:
            options = self.model_dump(exclude={"id", "model", "wrappers"}, exclude_none=True)
            options = options if seconds is None else {"steps": _HURRIED_STEPS, "seconds": seconds} | options
            return fit_task(
                self._id(), agent, wrappers=self._wrappers(), allow_mismatch=allow_mismatch, seed=seed, **options
            )
        task = replace(load_task(self.model, self.id, self._wrappers()), allow_mismatch=allow_mismatch)
        self._check_agrees(task.fit)
        return task if self.noise is None else with_noise(task, agent, self.noise, seed, seconds)

    def _check_agrees(self, fit: Blueprint) -> None:
        size = len(fit.entries.spread) // fit.frames
        stored = fit.model_dump(include={"distrust", "env_kwargs", "time_feature", "frames", "frame_padding"})
        stored |= {"sensor": fit.entries.shown, "angles": [entry for entry in fit.entries.angles if entry < size]}
        asked = self.model_dump() | {"angles": self.angles and sorted(self.angles)}
        for key, value in stored.items():
            if asked[key] not in (None, {}, value):
                raise ValueError(f"{self.model} was fitted with task.{key}={value}; leave out task.model to fit anew")


class _Nested(BaseModel):
    """So that an error names the whole key."""

    task: GymSettings
