"""The shape of the configuration. Its values live in conf/."""

import functools
import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt, field_validator

Share = Annotated[float, Field(gt=0, lt=1)]
Probability = Annotated[float, Field(ge=0, le=1)]
Positives = Annotated[list[PositiveFloat], Field(min_length=1)]
Shares = Annotated[list[Share], Field(min_length=1)]


class Section(BaseModel):
    """A part of the configuration in which unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Named(Section):
    name: str  # of a module in advssm_torch.experiments


class Factory(Section):
    """A function or class, as "package.module:name" or "path/to/file.py:name". Further keys are its arguments."""

    model_config = ConfigDict(extra="allow")
    build: str

    def resolve(self) -> Any:
        place, _, name = self.build.rpartition(":")
        try:
            return getattr(_import_file(Path(place)) if place.endswith(".py") else importlib.import_module(place), name)
        except (ImportError, OSError, AttributeError, ValueError) as error:
            raise ValueError(f"cannot load build={self.build}, as module:name or file.py:name: {error}") from error

    def call(self, *arguments: Any, **options: Any) -> Any:
        function = self.resolve()
        options = {**(self.model_extra or {}), **options}
        try:
            inspect.signature(function).bind(*arguments, **options)
        except TypeError as error:
            raise ValueError(f"{self.build} {error}") from error
        return function(*arguments, **options)


@functools.cache
def _import_file(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(f"advssm_user_{path.stem}", path.expanduser())
    assert spec is not None and spec.loader is not None
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class PGDSettings(Section):
    steps: PositiveInt
    restarts: PositiveInt
    step_size: PositiveFloat = 2.0
    raw: bool = False


class AgentSettings(Section):
    source: Literal["bundled", "file", "hub"]
    path: str | None = None
    normalization: str | bool = True
    repo: str = ""
    file: str = ""
    revision: str = ""


class Common(Section):
    """The keys that every experiment has."""

    seed: Annotated[int, Field(ge=0, lt=2**63)]
    device: str
    dtype: Literal["float32", "float64"]
    episodes: Annotated[int, Field(ge=2)]
    threads: PositiveInt
    workers: PositiveInt | None
    pdf: bool
    agent: AgentSettings

    @field_validator("device")
    @classmethod
    def _available(cls, name: str) -> str:
        kind, _, index = name.partition(":")
        if name != "cpu" and (kind != "cuda" or not (index or "0").isdigit()):
            raise ValueError("must be cpu, cuda or cuda:N")
        if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
            raise ValueError(f"torch finds {torch.cuda.device_count()} CUDA GPUs on this machine; use device=cpu")
        return name

    @property
    def placement(self) -> dict[str, Any]:
        """For `.to(**placement)`."""
        return {"device": torch.device(self.device), "dtype": getattr(torch, self.dtype)}

    def generator(self) -> torch.Generator:
        """On the CPU whatever the device, so that every device sees the same numbers."""
        return torch.Generator().manual_seed(self.seed)
