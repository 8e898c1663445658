"""The configuration that a run keeps in its folder, and how it compares with another."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

SAVED_FOLDER = ".hydra"
_ABSENT: Any = object()


def read_yaml(path: Path) -> Any:
    """As Hydra reads it, where 1e-3 is a number, with references left as they are. Raises ValueError."""
    try:
        return OmegaConf.to_container(OmegaConf.load(path))
    except Exception as error:  # PyYAML and OmegaConf each fail in many ways
        raise ValueError(f"cannot read {path}: {' '.join(str(error).split())}") from error


def composed(overrides: Sequence[str]) -> Any:
    """The configuration that a command with these overrides gets from this version."""
    running = GlobalHydra.instance().is_initialized()
    with nullcontext() if running else initialize_config_module("advssm_torch.conf", version_base="1.3"):
        return OmegaConf.to_container(compose("config", list(overrides)))


def changed_keys(earlier: Any, now: Any, default: Any, key: str = "") -> Iterator[str]:
    """The dotted keys at which two trees of settings differ. One that `earlier` lacks may stand at its `default`."""
    if isinstance(earlier, Mapping) and isinstance(now, Mapping):
        default = default if isinstance(default, Mapping) else {}
        for name in {**earlier, **now}:
            before, after, usual = (tree.get(name, _ABSENT) for tree in (earlier, now, default))
            yield from changed_keys(before, after, usual, f"{key}.{name}" if key else name)
    elif now != (default if earlier is _ABSENT else earlier):
        yield key
