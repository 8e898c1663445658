"""Any module or function as an agent. How it wants to be called is found by trying it on a few observations."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution
from torch.nn.functional import one_hot

from advssm_torch.agents.networks import Agent, ContinuousAgent, DiscreteAgent, SureHead
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.checks import check_number


@dataclass(frozen=True)
class Policy:
    """A module or function from observations to actions, with an optional `critic` from observations to values.

    Each may take a tensor or an array, of one observation or a batch. For discrete actions, `act` gives the action or
    a score for each. `discount` is that of the critic's values.
    """

    act: Callable[..., Any]
    critic: Callable[..., Any] | None = None
    discount: float = 0.99
    source: str = ""
    sha256: str = ""

    @in_plain_mode
    def build(self, observations: Tensor, actions: Box | Discrete) -> Agent:
        """The agent for these `actions`, given some float64 `observations` (n, d). Raises ValueError."""
        name = self.source or getattr(self.act, "__name__", type(self.act).__name__)
        actor = _adapt(self.act, f"the agent {name}", observations)
        critic = None if self.critic is None else _adapt(self.critic, f"the critic of {name}", observations)
        if critic is not None and (width := critic(observations).shape[-1]) != 1:
            raise ValueError(f"the critic of {name} gives {width} numbers for an observation, but must give one value")
        common = ("custom", observations.shape[-1], check_number("discount", self.discount, 0, 1, "(]"))
        width, smooth = actor(observations).shape[-1], _has_gradient(actor, observations)
        agent: Agent
        if isinstance(actions, Box) and actions.shape == (width,):
            low, high = (torch.tensor(end, device="cpu") for end in (actions.low, actions.high))
            critics: list[nn.Module] = [] if critic is None else [critic]
            agent = ContinuousAgent(*common, (low, high), nn.Sequential(actor, SureHead()), critics, squashed=False)
        elif isinstance(actions, Discrete) and width == actions.n:
            agent = DiscreteAgent(*common, width, actor, critic)
        elif isinstance(actions, Discrete) and width == 1:
            agent, smooth = DiscreteAgent(*common, int(actions.n), _Choice(actor, actions), critic), False
            agent.act(observations)
        else:
            raise ValueError(
                f"the agent {name} gives {width} numbers for an observation, but the actions are {actions}"
            )
        agent.source, agent.sha256, agent.has_critic = name, self.sha256, critic is not None
        agent.differentiable = smooth and (critic is None or _has_gradient(critic, observations))
        return agent.eval()


class _Adapted(nn.Module):
    """A user's callable as a map from tensors (..., d) to tensors (..., m)."""

    def __init__(
        self, function: Callable[..., Any], name: str, batched: bool, arrays: bool, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.function, self.name, self.batched, self.arrays, self.dtype = function, name, batched, arrays, dtype

    def forward(self, observations: Tensor) -> Tensor:
        flat = observations.reshape(-1, observations.shape[-1]).to(self.dtype, copy=True)  # it may write to its input
        given: Any = flat.detach().cpu().numpy() if self.arrays else flat
        if self.batched:
            result = _as_tensor(self.function(given))
        else:
            result = torch.stack([_as_tensor(self.function(row)) for row in given])
        if result.shape[:1] != flat.shape[:1]:
            raise ValueError(f"it gave the shape {tuple(result.shape)} for {len(flat)} observations")
        if result.isnan().any():
            raise ValueError(f"{self.name} gave NaN")
        return result.reshape(*observations.shape[:-1], -1).to(observations)


class _Choice(nn.Module):
    """Scores one for the action that a policy names, and zero for the others."""

    def __init__(self, actor: _Adapted, actions: Discrete) -> None:
        super().__init__()
        self.actor, self.actions = actor, actions

    def forward(self, observations: Tensor) -> Tensor:
        named = self.actor(observations)[..., 0]
        index, choices = named - int(self.actions.start), int(self.actions.n)
        if (wrong := (index != index.round()) | (index < 0) | (index >= choices)).any():
            raise ValueError(f"{self.actor.name} chose {float(named[wrong][0]):g}, which is not in {self.actions}")
        return one_hot(index.long(), choices).to(observations.dtype)


def _as_tensor(result: Any) -> Tensor:
    if isinstance(result, tuple) and not all(isinstance(part, int | float | np.number) for part in result):
        result = result[0]  # beside a value or a hidden state
    if isinstance(result, Distribution):
        result = result.logits if isinstance(result, Categorical) else result.mode
    if isinstance(result, list) and all(isinstance(part, Tensor) for part in result):
        result = torch.stack(result)
    return result if isinstance(result, Tensor) else torch.as_tensor(np.array(result), device="cpu")


def _adapt(function: Any, name: str, observations: Tensor) -> _Adapted:
    """The fastest way of calling `function` that works, and in which no observation affects another's result."""
    dtypes = [torch.float64, torch.float32]
    if isinstance(function, nn.Module):
        function = copy.deepcopy(function).cpu().requires_grad_(False).eval()
        dtypes = [weight.dtype for weight in function.parameters()][:1] or dtypes
    elif not callable(function):
        raise ValueError(f"{name} must be an Agent, an nn.Module or a function; rl.load_agent reads a checkpoint")
    failures = []
    for batched, arrays, dtype in product((True, False), (False, True), dtypes):
        adapted = _Adapted(function, name, batched, arrays, dtype)
        try:
            together = adapted(observations)
            apart = torch.cat([adapted(row[None]) for row in observations.flip(0)]).flip(0)
        except Exception as error:  # the user's code, given what it may not expect
            failures.append(error)
            continue
        if together.shape == apart.shape and torch.allclose(together, apart, rtol=1e-3, atol=1e-5):
            return adapted
        if not batched:
            raise ValueError(
                f"{name} gives different results for the same observation. It must keep no memory and draw no "
                "random numbers; return the scores, the distribution or its most likely action"
            )
    reasons = "; ".join(dict.fromkeys(f"{type(error).__name__}: {error}" for error in (failures[0], failures[-1])))
    raise ValueError(
        f"{name} fails on observations of {observations.shape[-1]} entries, as tensors and as arrays ({reasons})"
    ) from failures[0]


def _has_gradient(function: _Adapted, observations: Tensor) -> bool:
    point = observations.clone().requires_grad_()
    with torch.enable_grad():
        try:
            (gradient,) = torch.autograd.grad(function(point).square().sum(), point)
        except RuntimeError:  # the graph is cut somewhere, or the function cannot take a tensor that has one
            return False
    return bool(gradient.any())
