"""Reads a Stable-Baselines3 checkpoint without running its pickles."""

import hashlib
import json
import zipfile
from io import BytesIO
from pathlib import Path

import torch

from advssm_torch.agents.architecture import Unsupported, build_agent
from advssm_torch.agents.networks import Agent
from advssm_torch.agents.normalization import apply_normalization

BUNDLED = Path(__file__).parent / "bundled"


def load_agent(path: str | Path, normalization: str | Path | bool = True) -> Agent:
    """Load a DQN, PPO, A2C or SAC agent, frozen and on the CPU, whose `act` equals Stable-Baselines3's `predict`.

    `normalization` is the file that `VecNormalize.save` wrote. True looks for it beside the checkpoint, and False
    does without. Raises ValueError for a file that is missing, damaged, of another kind, or without its statistics.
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
        agent.act(probe), agent.value(probe)
    except Unsupported as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:  # zipfile, json and torch each fail in many ways
        reason = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0][:120]}"
        raise ValueError(f"{path} is cut off, damaged or not a Stable-Baselines3 checkpoint ({reason})") from error
    if not all(weight.isfinite().all() for weight in agent.parameters()):
        raise ValueError(f"{path} has NaN or infinite weights")

    # Only on-policy checkpoints reveal that they were trained on normalised data.
    needed = agent.algorithm in ("PPO", "A2C") and data.get("_last_original_obs") is not None
    statistics = _find_statistics(path, needed) if normalization is True else normalization
    if statistics:
        apply_normalization(agent, Path(statistics).expanduser())
    agent.source, agent.sha256 = str(path), hashlib.sha256(content).hexdigest()
    return agent.requires_grad_(False).eval()


def _find_statistics(checkpoint: Path, needed: bool) -> Path | None:
    names = [f"{checkpoint.stem}.vecnormalize.pkl", f"{checkpoint.stem}/vecnormalize.pkl"]
    if needed:  # a file with a general name may belong to another agent in the folder
        names += ["vecnormalize.pkl", "vec_normalize.pkl"]
    found = next((checkpoint.parent / name for name in names if (checkpoint.parent / name).is_file()), None)
    if needed and found is None:
        raise ValueError(
            f"{checkpoint} was trained with VecNormalize, but its statistics are not beside it as {names[0]}; "
            "name the file with agent.normalization=PATH, or do without by agent.normalization=false"
        )
    return found
