"""Reads the statistics that `VecNormalize.save` pickled, without running anything in the file."""

import logging
import math
import re
from pathlib import Path

import torch

from advssm_torch.rl.agents.networks import Agent, Normalizer
from advssm_torch.rl.agents.pickles import read_pickle

log = logging.getLogger(__name__)


def find_statistics(checkpoint: Path, needed: bool) -> Path | None:
    """The statistics that were saved with a checkpoint. Raises ValueError if they are `needed` and not there."""
    folder, stem = checkpoint.absolute().parent, checkpoint.stem
    own = [f"{stem}.vecnormalize.pkl", f"{stem}/vecnormalize.pkl"]
    if periodic := re.fullmatch(r"(.*)_(\d+_steps)", stem):  # from Stable-Baselines3's CheckpointCallback
        own.append(f"{periodic[1]}_vecnormalize_{periodic[2]}.pkl")
    # The RL Zoo keeps those of ENV_1/best_model.zip in ENV_1/ENV/vecnormalize.pkl.
    inside = sorted(folder.glob("*/vecnormalize.pkl"))
    zoo = [path for path in inside if re.fullmatch(rf"{re.escape(path.parent.name)}_\d+(_.*)?", folder.name)]
    if stem == "best_model" and len(inside) == 1:
        zoo = inside
    found = next((path for path in (*(folder / name for name in own), *zoo) if path.is_file()), None)
    general = next(
        (path for name in ("vecnormalize", "vec_normalize") if (path := folder / f"{name}.pkl").is_file()), None
    )
    if found is None and needed and general is None:
        raise ValueError(
            f"{checkpoint} was trained with VecNormalize, but its statistics are not beside it as {own[0]}; "
            "name the file with agent.normalization=PATH, or do without by agent.normalization=false"
        )
    if found is None and general is not None and not needed:  # it may belong to another agent in the folder
        log.warning("not using %s; if it belongs to %s, pass it as agent.normalization=PATH", general, checkpoint.name)
    return found or (general if needed else None)


def apply_normalization(agent: Agent, path: Path) -> None:
    """Give the agent the observation statistics and the reward scale in `path`. Raises ValueError."""
    try:
        saved = read_pickle(path.read_bytes()).state
        if saved["norm_reward"]:
            agent.value_scale = math.sqrt(saved["ret_rms"].state["var"] + saved["epsilon"])
        if not saved["norm_obs"]:
            return
        mean, var = (
            torch.tensor(saved["obs_rms"].state[key], dtype=torch.float64, device="cpu").flatten()
            for key in ("mean", "var")
        )
        normalizer = Normalizer(mean, (var + saved["epsilon"]).sqrt(), float(saved["clip_obs"]))
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise ValueError(f"cannot read VecNormalize statistics from {path}: {error}") from error
    if mean.shape != (agent.state_dim,):
        raise ValueError(
            f"{path} has statistics of shape {tuple(mean.shape)} but the agent sees {agent.state_dim} entries"
        )
    agent.normalizer = normalizer
