"""A task around a fitted model, and the file that holds it."""

import json
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt
from torch import Tensor

from advssm_torch._support.files import atomic
from advssm_torch.rl.tasks.environments import Wrapper
from advssm_torch.rl.tasks.fitted.entries import Entries
from advssm_torch.rl.tasks.fitted.world import FittedWorld
from advssm_torch.rl.tasks.matching import AngleView
from advssm_torch.rl.tasks.observation_wrappers import RevealEntries, training_wrappers
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.nonlinear import NonlinearSSM

_LISTED_ENTRIES = 12  # more would fill the verdict
FORMAT_VERSION = 1
_LARGEST_FILE = 2**28  # bytes, unpacked
Width = Annotated[int, Field(ge=0, le=1024)]


class Blueprint(BaseModel):
    """All of a fitted task but the weights of its world."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    env_id: str
    env_kwargs: dict[str, Any]
    own_wrappers: NonNegativeInt  # how many; they are code, so a file cannot hold them
    time_feature: bool
    frames: Annotated[int, Field(ge=1, le=1024)]
    frame_padding: str
    steps: PositiveInt  # that it was fitted to
    action_dim: Width
    choices: Width
    hidden: tuple[Width, Width, Width, Width]
    entries: Entries
    init_mean: list[float]
    init_var: list[float]
    error_cov: list[list[float]]  # of the world's steps
    error_scale: float  # the multiple of it that calibrates the filter
    distrust: float  # further process variance, as a share of the sensor's


@dataclass(frozen=True)
class FittedTask(Task):
    """What `fit_task` and `load_task` return. `fit.entries` says how each entry of the observation is treated."""

    fit: Blueprint = field(kw_only=True)

    def describe(self) -> list[str]:
        entries, kind = self.fit.entries, "with a small network" if self.fit.hidden[0] else "as a linear map"
        noise = ", ".join(f"{level:.2g}" for level in entries.noise)
        sensor = f"entries {entries.sensor} with noise [{noise}]"
        if len(entries.noise) > _LISTED_ENTRIES:
            sensor = (
                f"{len(entries.noise)} entries with noise from {min(entries.noise):.2g} to {max(entries.noise):.2g}"
            )
        exact = f" Entries {entries.exact} reach the filter exactly, and are never attacked." if entries.exact else ""
        return [
            f"The model was fitted to {self.fit.steps:,} steps, {kind}; returns come from the real environment.",
            f"The sensor reads {sensor}.{exact}",
        ]

    def save(self, path: str | Path) -> None:
        """Write a NumPy archive without pickles, for `load_task` or `task.model=PATH`."""
        try:
            header = json.dumps({"format_version": FORMAT_VERSION, **self.fit.model_dump()})
        except TypeError as error:
            raise ValueError(f"env_kwargs must be numbers, text and lists to be saved: {error}") from error
        assert isinstance(self.model.dynamics, FittedWorld)
        arrays: dict[str, Any] = {name: x.cpu().numpy() for name, x in self.model.dynamics.state_dict().items()}
        with atomic(Path(path).expanduser()) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, header=np.array(header), **arrays)


def _shown(entries: list[int], state: Tensor, _: Tensor | None) -> Tensor:
    return state[..., entries]


def _shown_jacobian(entries: list[int], state: Tensor, _: Tensor | None) -> Tensor:
    return torch.eye(state.shape[-1], dtype=state.dtype, device=state.device)[entries]


def assemble(fit: Blueprint, world: FittedWorld, own_wrappers: Sequence[Wrapper]) -> FittedTask:
    entries = fit.entries
    sensor_var = np.zeros(len(entries.spread))
    sensor_var[entries.sensor] = np.square(entries.noise)
    shows_all = entries.sensor == list(range(len(entries.spread)))
    model = NonlinearSSM(
        dynamics=world,
        dynamics_jacobian=world.jacobian,
        observation=None if shows_all else partial(_shown, entries.sensor),
        observation_jacobian=None if shows_all else partial(_shown_jacobian, entries.sensor),
        obs_cov=np.diag(np.square(entries.noise)),
        process_cov=fit.error_scale * np.array(fit.error_cov) + fit.distrust * np.diag(sensor_var),
        init_mean=np.array(fit.init_mean),
        init_cov=np.diag(fit.init_var),
        angular_states=entries.angles,
        angular_obs=[row for row, entry in enumerate(entries.sensor) if entry in entries.angles],
    )
    wrappers = [*own_wrappers, *training_wrappers(fit.time_feature, fit.frames, fit.frame_padding)]
    if entries.exact:
        wrappers.append(partial(RevealEntries, entries=entries.exact, prior_mean=fit.init_mean))
    view = AngleView(entries.turn_starts) if entries.angles else None
    return FittedTask(fit.env_id, model, world.outcome, fit.env_kwargs, len(entries.exact), view, wrappers, fit=fit)


def load_task(path: str | Path, env_id: str | None = None, wrappers: Sequence[Wrapper] = ()) -> FittedTask:
    """Read a task that `fit_task` made and its `save` wrote. The file names no code to run.

    Args:
        path: the file, such as a run's task_model.npz.
        env_id: what it must have been fitted to. It is needed if the id names a module to import.
        wrappers: the same as for the fit.

    Raises:
        ValueError: for a file that is damaged, newer, or for another environment or other wrappers.

    Example:
        >>> rl.fit_task("CartPole-v1", lambda obs: 0, steps=1000).save("model.npz")
        >>> rl.load_task("model.npz").env_id
        'CartPole-v1'
    """
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST_FILE:
                raise ValueError(f"it unpacks to more than {_LARGEST_FILE >> 20} MB")
        with np.load(Path(path).expanduser(), allow_pickle=False) as stored:
            header = json.loads(stored["header"].item())
            if (version := header.pop("format_version")) > FORMAT_VERSION:
                raise ValueError(f"it has format version {version}; upgrade advssm-torch")
            fit = Blueprint.model_validate(header)
            world = FittedWorld(fit.entries, fit.action_dim, fit.choices, fit.hidden)
            world.load_state_dict({name: torch.as_tensor(stored[name], device="cpu") for name in world.state_dict()})
        if not all(weight.isfinite().all() for weight in world.buffers()):
            raise ValueError("it has NaN or infinite weights")
        task = assemble(fit, world, wrappers)
    except Exception as error:  # zipfile, NumPy, json and torch each fail in many ways
        reason = " ".join(str(error).split())[:200]
        raise ValueError(f"cannot read a fitted model from {path}: {reason}") from error
    if env_id not in (None, fit.env_id):
        raise ValueError(f"{path} was fitted to {fit.env_id}, not {env_id}")
    if env_id is None and ":" in fit.env_id:
        raise ValueError(f"{path} is for {fit.env_id}, which imports a module; to allow that, pass it as the task's id")
    if len(wrappers) != fit.own_wrappers:
        raise ValueError(f"{path} was fitted behind {fit.own_wrappers} of your own wrappers; pass the same ones")
    return task
