"""The attacks and detectors that have names, as conf/arena.yaml lists them."""

from collections.abc import Callable
from functools import partial
from pkgutil import resolve_name
from typing import Any

from omegaconf import OmegaConf

from advssm_torch._support.defaults import defaults
from advssm_torch.defenses.detectors import Detector
from advssm_torch.rl.attackers.victim import Attack


def _builders(group: str) -> dict[str, Any]:
    entries: Any = OmegaConf.to_container(defaults("arena")[group], resolve=True)
    return {name: partial(resolve_name(entry.pop("build")), **entry) for name, entry in entries.items()}


NAMED: dict[str, Callable[..., Attack]] = _builders("attacks")
STANDARD: tuple[str, ...] = tuple(defaults("experiment/worst_case").experiment.attacks)  # what `evaluate` runs
DETECTORS: dict[str, Callable[..., Detector]] = _builders("detectors")
