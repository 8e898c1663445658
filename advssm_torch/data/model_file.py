"""A linear model as YAML."""

from pathlib import Path
from typing import Any, Literal

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import BaseModel, ConfigDict, ValidationError

from advssm_torch.data.text import decode
from advssm_torch.ssm.linear import LinearGaussianSSM

Entries = list[list[float]] | float


class ModelFile(BaseModel):
    """The arguments of `LinearGaussianSSM`, and optionally the names of the columns that they are for."""

    model_config = ConfigDict(extra="forbid", strict=True)
    format_version: Literal[1] = 1
    columns: list[str] | None = None
    actions: list[str] | None = None
    transition: Entries
    emission: Entries
    process_cov: Entries
    obs_cov: Entries
    init_mean: list[float] | float
    init_cov: Entries
    control: Entries | None = None
    feedthrough: Entries | None = None

    def build(self) -> LinearGaussianSSM:
        return LinearGaussianSSM(**self.model_dump(exclude={"format_version", "columns", "actions"}))

    def to_yaml(self) -> str:
        return yaml.safe_dump(
            self.model_dump(exclude_none=True), default_flow_style=None, sort_keys=False, allow_unicode=True
        )


def read_model_file(path: Path) -> ModelFile:
    """Raises ValueError, naming the file and the key."""
    text = decode(path)
    try:
        # OmegaConf's reader takes 1e6 as a number and refuses repeated keys, which PyYAML's does not.
        fields: Any = OmegaConf.to_container(OmegaConf.create(text), resolve=False)
        described = ModelFile.model_validate(fields)
        described.build()
    except ValidationError as error:
        first = error.errors()[0]
        key = first["loc"][0] if first["loc"] else "the file"
        reason = (
            first["msg"]
            if first["type"] in ("missing", "extra_forbidden", "literal_error")
            else "must hold numbers, with a matrix as a list of rows"
        )
        raise ValueError(f"{path}: {key}: {reason}") from None
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError, ValueError) as error:
        raise ValueError(f"{path} is not a valid model: {' '.join(str(error).split())}") from error
    return described
