"""Reads a Stable-Baselines3 checkpoint without running its pickles."""

import hashlib
import json
import zipfile
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from advssm_torch.rl.agents.architecture import ACTOR_CRITICS, build_agent
from advssm_torch.rl.agents.networks import Agent, ContinuousAgent
from advssm_torch.rl.agents.normalization import apply_normalization, find_statistics
from advssm_torch.rl.agents.spaces import Unsupported

BUNDLED = Path(__file__).parent / "bundled"


def load_agent(path: str | Path, normalization: str | Path | bool = True, *, rescale: bool = False) -> Agent:
    """Load a Stable-Baselines3 or SB3-Contrib agent, frozen and on the CPU, whose `act` equals their `predict`.

    `normalization` is the file that `VecNormalize.save` wrote. True looks for it beside the checkpoint, and False
    does without. `rescale` is for an agent that was trained behind `RescaleAction`: a task then stretches its actions.
    Raises ValueError for a file that is missing, damaged, of another kind, or without its statistics.
    """
    path = Path(path).expanduser()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read the checkpoint {path}: {error.strerror}") from error
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            data = json.loads(archive.read("data"))
            weights = torch.load(BytesIO(archive.read("policy.pth")), map_location="cpu", weights_only=True)
        agent = build_agent(data, weights)
        probe = torch.zeros(agent.state_dim, device="cpu")
        agent.act(probe)
        if agent.has_critic:
            agent.value(probe)
    except Unsupported as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:  # zipfile, json and torch each fail in many ways
        reason = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0][:120]}"
        raise ValueError(f"{path} is cut off, damaged or not a Stable-Baselines3 checkpoint ({reason})") from error
    if not all(weight.isfinite().all() for weight in agent.parameters()):
        raise ValueError(f"{path} has NaN or infinite weights")

    # Only on-policy checkpoints reveal that they were trained on normalised data.
    needed = agent.algorithm in (*ACTOR_CRITICS, "ARS") and data.get("_last_original_obs") is not None
    statistics = find_statistics(path, needed) if normalization is True else normalization
    if statistics:
        apply_normalization(agent, Path(statistics).expanduser())
    if rescale:
        if not isinstance(agent, ContinuousAgent):
            raise ValueError(f"{path} has discrete actions, which cannot be rescaled")
        agent.rescale = True
    agent.source, agent.sha256 = str(path), hashlib.sha256(content).hexdigest()
    return agent.requires_grad_(False).eval()


def copy_model(model: Any) -> Agent:
    """A Stable-Baselines3 model in memory as an agent, with the statistics of its `VecNormalize`. Raises ValueError."""
    with TemporaryDirectory() as folder:
        path, normalizer = Path(folder) / type(model).__name__, model.get_vec_normalize_env()
        model.save(path.with_suffix(".zip"))
        if normalizer is not None:
            normalizer.save(path.with_suffix(".vecnormalize.pkl"))
        agent = load_agent(path.with_suffix(".zip"))
    agent.source, agent.sha256 = type(model).__name__, ""
    return agent
