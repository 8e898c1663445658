"""Reads a Stable-Baselines3 checkpoint without running its pickles."""

import hashlib
import json
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

import torch

from advssm_torch.objectives.recall import recalling
from advssm_torch.rl.agents.architecture import ACTOR_CRITICS, build_agent
from advssm_torch.rl.agents.networks import Agent, ContinuousAgent
from advssm_torch.rl.agents.normalization import (
    apply_normalization,
    find_statistics,
    shows_normalization,
    stored_observations,
)
from advssm_torch.rl.agents.spaces import Unsupported

BUNDLED = Path(__file__).parent / "bundled"


def load_agent(path: str | Path, normalization: str | Path | bool = True, *, rescale: bool = False) -> Agent:
    """Load a Stable-Baselines3 or SB3-Contrib agent, frozen and on the CPU, whose `act` equals their `predict`.

    No pickle in the file is run.

    Args:
        path: the checkpoint, a .zip.
        normalization: the file that `VecNormalize.save` wrote. True looks for it beside the checkpoint, and False
            does without.
        rescale: for an agent that was trained behind `RescaleAction`. A task then stretches its actions.

    Raises:
        ValueError: for a file that is missing, damaged, of another kind, or without its statistics.

    Shape:
        The agent's `act` maps observations (..., d) to actions (..., da), or (...) if they are discrete. A
        RecurrentPPO agent is played by `action, memory = agent.step(obs, memory)`, from a memory of None.

    Example:
        >>> agent = rl.load_agent(rl.BUNDLED / "dqn-CartPole-v1.zip")
        >>> agent.act(torch.tensor([[0.0, 0.0, -0.1, -1.0], [0.0, 0.0, 0.1, 1.0]]))
        tensor([0, 1])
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
        with recalling(agent.first_memory(probe)):
            agent.act(probe)
            if agent.has_critic:
                agent.value(probe)
    except Unsupported as error:
        raise Unsupported(error.what, f"{path}: ") from None
    except Exception as error:  # zipfile, json and torch each fail in many ways
        reason = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0][:120]}"
        raise ValueError(f"{path} is cut off, damaged or not a Stable-Baselines3 checkpoint ({reason})") from error
    if not all(weight.isfinite().all() for weight in agent.parameters()):
        raise ValueError(f"{path} has NaN or infinite weights")

    on_policy, pair = agent.algorithm in (*ACTOR_CRITICS, "ARS"), stored_observations(data)
    statistics: Any = normalization
    if normalization is True:
        statistics = find_statistics(path, shows_normalization(agent, data, on_policy), pair)
        agent.last_step = None if statistics or on_policy else pair
    if statistics:
        apply_normalization(agent, Path(statistics).expanduser(), pair)
    if rescale:
        if not isinstance(agent, ContinuousAgent):
            raise ValueError(f"{path} has discrete actions, which cannot be rescaled")
        agent.rescale = True
    agent.source, agent.sha256 = str(path), hashlib.sha256(content).hexdigest()
    return agent.requires_grad_(False).eval()
