"""A linear model as YAML, in discrete or in continuous time, and that model over the steps of a log."""

from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
import yaml
from pydantic import BaseModel, ConfigDict, PositiveFloat, ValidationError, model_validator
from torch import Tensor
from torch.nn.functional import pad

from advssm_torch.logs.read.spacing import SECONDS, Motion, Spacing, integrate, repeat
from advssm_torch.logs.read.yaml_file import read_yaml, to_yaml
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import TimeVarying

Entries = list[list[float]] | float
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d"]
_SHARED = ("emission", "obs_cov", "init_mean", "init_cov", "control", "feedthrough")
_SINCE_VERSION_2 = ("accuracy", "degrees", "radians", "track", "time_unit", "step", "drift", "diffusion")


class Timed(NamedTuple):
    """A model over the rows of a log, and the actions to give it."""

    model: LinearGaussianSSM
    actions: Tensor | None


class ModelFile(BaseModel):
    """The arguments of `LinearGaussianSSM`, and optionally what the columns are that they are for.

    In continuous time, `drift` and `diffusion` stand in place of `transition` and `process_cov`.
    """

    model_config = ConfigDict(extra="forbid", strict=True)
    format_version: Literal[1, 2] = 1
    columns: list[str] | None = None
    actions: list[str] | None = None
    accuracy: list[str] | None = None  # the columns whose squares multiply `obs_cov` for a track's first two entries
    degrees: list[str] | None = None
    radians: list[str] | None = None
    track: Literal["geographic", "plane"] | None = None
    time_unit: TimeUnit | None = None  # of `step`, `drift` and `diffusion`; by default that of the log's clock
    step: PositiveFloat | None = None  # the length of a discrete step; by default found from the log
    transition: Entries | None = None
    drift: Entries | None = None
    emission: Entries
    process_cov: Entries | None = None
    diffusion: Entries | None = None
    obs_cov: Entries
    init_mean: list[float] | float
    init_cov: Entries
    control: Entries | None = None
    feedthrough: Entries | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_one_kind_of_time(cls, fields: Any) -> Any:
        if isinstance(fields, dict):
            keys = ("transition", "process_cov", "drift", "diffusion", "step")
            given = [key for key in keys if fields.get(key) is not None]
            if given not in (["transition", "process_cov"], ["transition", "process_cov", "step"], list(keys[2:4])):
                raise ValueError(
                    f"give transition and process_cov, or in continuous time drift and diffusion; it has {given}"
                )
        return fields

    @model_validator(mode="after")
    def _has_the_oldest_version_that_holds_it(self) -> Self:
        self.format_version = 2 if any(getattr(self, key) is not None for key in _SINCE_VERSION_2) else 1
        return self

    def build(self) -> LinearGaussianSSM:
        """The model over one step, or over one unit of continuous time."""
        return self._stated() if self.drift is None else self.over(Spacing.even(1)).model

    def _stated(self) -> LinearGaussianSSM:
        shared = {name: getattr(self, name) for name in _SHARED}
        if self.drift is None:
            return LinearGaussianSSM(transition=self.transition, process_cov=self.process_cov, **shared)  # type: ignore[arg-type]
        try:
            return LinearGaussianSSM(transition=self.drift, process_cov=self.diffusion, **shared)  # type: ignore[arg-type]
        except ValueError as error:
            raise ValueError(str(error).replace("transition", "drift").replace("process_cov", "diffusion")) from None

    def clock_units(self, spacing: Spacing) -> float:
        """How many of the clock's units make one of the model's."""
        return SECONDS[self.time_unit] / SECONDS[spacing.unit] if self.time_unit and spacing.unit else 1.0

    def step_length(self, spacing: Spacing) -> float:
        """Of a discrete model, in the clock's units."""
        return spacing.grid_step() if self.step is None else self.step * self.clock_units(spacing)

    def over(
        self,
        spacing: Spacing,
        actions: Tensor | None = None,
        start: Belief | None = None,
        accuracy: np.ndarray | None = None,
    ) -> Timed:
        """The model with one step a row, from the prior or from `start`. A discrete one rounds to whole steps.

        `accuracy` (..., T, 1 or 2) scales the noise of the first two readings.
        """
        stated = self._stated()
        parts = {name: stated.matrix(name, torch.float64) for name in _SHARED if getattr(self, name) is not None}
        control = parts.get("control", torch.zeros(stated.state_dim, 0, dtype=torch.float64))
        motion = Motion(
            stated.matrix("transition", torch.float64), stated.matrix("process_cov", torch.float64), control
        )
        if self.drift is None:
            move, lengths = repeat, np.rint(spacing.lengths / self.step_length(spacing))
        else:
            move, lengths = integrate, spacing.lengths / self.clock_units(spacing)  # type: ignore[assignment]
        constant = np.ptp(lengths) == 0 and not spacing.restarts.any()
        motion = move(motion, lengths.ravel()[:1] if constant else lengths)
        if not all(matrix.isfinite().all() for matrix in motion):
            raise ValueError(f"the model is unstable, and overflows in the longest gap ({spacing.lengths.max():g})")
        if spacing.restarts.any():
            motion, actions = _restart(motion, torch.tensor(spacing.restarts), parts, actions)
        if start is not None:
            parts.update(init_mean=start.mean.cpu(), init_cov=start.cov.cpu())
        moving = {name: m[0] if constant else TimeVarying(m) for name, m in motion._asdict().items() if m.numel()}
        matrices: dict[str, Any] = parts | moving
        if accuracy is not None:
            scales = pad(torch.tensor(accuracy).expand(*accuracy.shape[:-1], 2), (0, stated.obs_dim - 2), value=1)
            matrices["obs_cov"] = TimeVarying(parts["obs_cov"] * scales.unsqueeze(-1) * scales.unsqueeze(-2))
        return Timed(LinearGaussianSSM(**matrices), actions)

    def changed(self, **fields: Any) -> "ModelFile":
        return ModelFile(**self.model_dump() | fields)

    def to_yaml(self) -> str:
        return to_yaml(self.model_dump(exclude_none=True))


def _restart(motion: Motion, rows: Tensor, parts: dict[str, Tensor], actions: Tensor | None) -> tuple[Motion, Tensor]:
    """Forget the state at `rows`, and begin again from the prior, whose mean comes in as one more action."""
    transition, control = motion.transition[rows], pad(motion.control, (0, 1))
    motion.process_cov[rows] += transition @ parts["init_cov"] @ transition.mT
    motion.transition[rows] = 0
    control[rows, :, -1] = transition @ parts["init_mean"]
    if "feedthrough" in parts:
        parts["feedthrough"] = pad(parts["feedthrough"], (0, 1))
        control = pad(control, (parts["feedthrough"].shape[-1] - control.shape[-1], 0))
    ones = control.new_ones(len(rows), 1)
    return motion._replace(control=control), ones if actions is None else torch.cat([actions, ones.to(actions)], -1)


def read_model_file(path: Path) -> ModelFile:
    """Raises ValueError, naming the file and the key."""
    try:
        described = ModelFile.model_validate(read_yaml(path) or {})
        described._stated()
    except ValidationError as error:
        first = error.errors()[0]
        key = first["loc"][0] if first["loc"] else "the file"
        of_matrix = key in (*_SHARED, *Motion._fields, "drift", "diffusion") and first["type"] != "missing"
        reason = "must hold numbers, with a matrix as a list of rows" if of_matrix else first["msg"]
        raise ValueError(f"{path}: {key}: {reason.removeprefix('Value error, ')}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path} is not a valid model: {' '.join(str(error).split())}") from error
    return described
