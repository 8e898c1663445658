"""The defaults that Python and the command share. They are written in conf/ alone, and read here without Hydra."""

from functools import cache
from importlib.resources import files
from typing import Any

import yaml
from omegaconf import OmegaConf


@cache
def defaults(name: str) -> Any:
    """The file conf/NAME.yaml, with its keys as attributes and its references followed. It cannot be changed."""
    text = files("advssm_torch.conf").joinpath(f"{name}.yaml").read_text(encoding="utf-8")
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return OmegaConf.create(yaml.load(text, loader), flags={"readonly": True, "struct": True})
