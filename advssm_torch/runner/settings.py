"""The shape of the configuration. Its values live in conf/."""

import importlib
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from omegaconf import OmegaConf
from pydantic import ConfigDict, Field, PositiveFloat, PositiveInt, ValidationError, field_validator

from advssm_torch._support.options import Options, Share
from advssm_torch._support.user_code import import_file
from advssm_torch.runner.moved import current_spelling
from advssm_torch.runner.spelling import explain_validation

Positives = Annotated[list[PositiveFloat], Field(min_length=1)]
Shares = Annotated[list[Share], Field(min_length=1)]


class Named(Options):
    name: str  # of a module in advssm_torch.experiments


class Factory(Options):
    """A function or class, as "package.module:name" or "path/to/file.py:name". Further keys are its arguments."""

    model_config = ConfigDict(extra="allow")
    build: str

    def resolve(self) -> Any:
        place, _, name = current_spelling(self.build).rpartition(":")
        try:
            return getattr(import_file(Path(place)) if place.endswith(".py") else importlib.import_module(place), name)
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

    def call_as(self, key: str, /, *arguments: Any, **options: Any) -> Any:
        """`call`, with errors that name the configuration's `key`."""
        try:
            return self.call(*arguments, **options)
        except ValidationError as error:
            raise ValueError(explain_validation(error, key)) from error
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from error


class Common(Options):
    """The keys that every experiment has."""

    seed: Annotated[int, Field(ge=0, lt=2**63)]
    device: str
    dtype: Literal["float32", "float64"]
    episodes: Annotated[int, Field(ge=2)]
    threads: PositiveInt
    workers: PositiveInt | None = None
    pdf: bool
    agent: dict[str, Any]  # which only closed-loop experiments read
    _source: Mapping[str, Any]

    @classmethod
    def read(cls, config: Mapping[str, Any], changes: Mapping[str, Any] | None = None) -> Self:
        """From a configuration whose values may refer to each other, with `changes` to some of its dotted keys."""
        tree = OmegaConf.create(dict(config))
        for key, value in (changes or {}).items():
            OmegaConf.update(tree, key, value)
        settings = cls.model_validate(OmegaConf.to_container(tree, resolve=True, throw_on_missing=True))
        settings._source = OmegaConf.to_container(tree)  # type: ignore[assignment]
        return settings

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """As if `changes` had been on the command line, so that whatever refers to them follows."""
        return self.read(self._source, changes)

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
