"""Reads the statistics that `VecNormalize.save` pickled, without running anything in the file."""

import math
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch

from advssm_torch.agents.networks import Agent, Normalizer

_ARRAY_PARTS = {
    "ndarray": np.ndarray,
    "dtype": np.dtype,
    "_reconstruct": np.zeros(0).__reduce__()[0],
    "scalar": np.float64(0).__reduce__()[0],
    "_frombuffer": np.zeros(0).__reduce_ex__(5)[0],
}
# These are needed only for their attributes, or not at all, so they are read as inert records.
_RECORD_MODULES = (
    "stable_baselines3.common.vec_env.vec_normalize",
    "stable_baselines3.common.running_mean_std",
    "gym.spaces.",
    "gymnasium.spaces.",
    "gym.utils.seeding",
    "numpy.random.",
)


class _Record:
    state: Any = None

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _StatisticsUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.split(".")[0] == "numpy" and name in _ARRAY_PARTS:
            return _ARRAY_PARTS[name]
        if module.startswith(_RECORD_MODULES):
            return _Record
        raise pickle.UnpicklingError(f"it refers to {module}.{name}, which is not allowed")


def apply_normalization(agent: Agent, path: Path) -> None:
    """Give the agent the observation statistics and the reward scale in `path`. Raises ValueError."""
    try:
        with path.open("rb") as file:
            saved = _StatisticsUnpickler(file).load().state
        if saved["norm_reward"]:
            agent.value_scale = math.sqrt(saved["ret_rms"].state["var"] + saved["epsilon"])
        if not saved["norm_obs"]:
            return
        mean, var = (
            torch.tensor(saved["obs_rms"].state[key], dtype=torch.float64, device="cpu") for key in ("mean", "var")
        )
        normalizer = Normalizer(mean, (var + saved["epsilon"]).sqrt(), float(saved["clip_obs"]))
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise ValueError(f"cannot read VecNormalize statistics from {path}: {error}") from error
    if mean.shape != (agent.state_dim,):
        raise ValueError(
            f"{path} has statistics of shape {tuple(mean.shape)} but the agent sees {agent.state_dim} entries"
        )
    agent.normalizer = normalizer
