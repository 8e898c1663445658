"""Finds how a user's module or function wants to be called, by trying it on some observations."""

import copy
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution

from advssm_torch.rl.agents.recurrence import FORM, state_parameters

Function = Callable[..., Any]
Call = Callable[[Function, Tensor], Tensor]  # on observations (n, d)


def as_action(result: Any) -> Tensor:
    if isinstance(result, tuple) and not all(isinstance(part, int | float | np.number) for part in result):
        result = result[0]  # beside a value, say; a state has been dealt with
    if isinstance(result, Distribution):
        result = result.logits if isinstance(result, Categorical) else result.mode
    if isinstance(result, list) and all(isinstance(part, Tensor) for part in result):
        result = torch.stack(result, -1)
    return result if isinstance(result, Tensor) else torch.as_tensor(np.array(result), device="cpu")


def _tensor_batch(function: Function, observations: Tensor) -> Tensor:
    return as_action(function(observations))


def _array_batch(function: Function, observations: Tensor) -> Tensor:
    return as_action(function(observations.detach().cpu().numpy()))


def _vectorised(function: Function, observations: Tensor) -> Tensor:
    return torch.vmap(lambda row: as_action(function(row)))(observations)


def _each_array(function: Function, observations: Tensor) -> Tensor:
    return torch.stack([as_action(function(row)).double() for row in observations.detach().cpu().numpy()])


def _each_tensor(function: Function, observations: Tensor) -> Tensor:
    return torch.stack([as_action(function(row.clone())).to(row.dtype) for row in observations])


_BATCHED: tuple[Call, ...] = (_tensor_batch, _array_batch, _vectorised)
_ONE_BY_ONE: tuple[Call, ...] = (_each_array, _each_tensor)


class Adapted(nn.Module):
    """A user's callable as a map from tensors (..., d) to tensors (..., m)."""

    def __init__(self, function: Function, name: str, call: Call, dtype: torch.dtype) -> None:
        super().__init__()
        self.function, self.name, self.call, self.dtype = function, name, call, dtype

    def forward(self, observations: Tensor) -> Tensor:
        # Only a module follows us to another device. Either may write to its input, so that is a copy.
        device = observations.device if isinstance(self.function, nn.Module) else "cpu"
        flat = observations.reshape(-1, observations.shape[-1]).to(device, self.dtype, copy=True)
        result = self.call(self.function, flat)
        if result.shape[:1] != flat.shape[:1]:
            raise ValueError(f"it gave the shape {tuple(result.shape)} for {len(flat)} observations")
        if result.isnan().any():
            raise ValueError(f"{self.name} gave NaN")
        return result.reshape(*observations.shape[:-1], -1).to(observations)

    @torch.enable_grad()
    def has_gradient(self, observations: Tensor) -> bool:
        point = observations.clone().requires_grad_()
        try:
            (gradient,) = torch.autograd.grad(self(point).square().sum(), point)
        except RuntimeError:  # the graph is cut somewhere, or the function cannot take a tensor that has one
            return False
        return bool(gradient.any())


@torch.no_grad()  # or TorchScript's copies of the weights would hang on the originals
def _copied(module: nn.Module) -> nn.Module:
    try:
        return copy.deepcopy(module)
    except RuntimeError:  # it holds on to a result with a graph, as a policy does after training
        return cloudpickle.loads(cloudpickle.dumps(module))


def prepared(function: Any, name: str) -> tuple[Function, list[torch.dtype]]:
    """A module as a frozen copy, or a function as it is, and the dtypes that it may want."""
    dtypes = [torch.float64, torch.float32]
    if isinstance(function, nn.Module):
        function = _copied(function).cpu().eval()
        weights = [weight.requires_grad_(False) for weight in function.parameters()]
        dtypes = [weights[0].dtype] if weights else dtypes
    elif not callable(function):
        raise ValueError(f"{name} must be an Agent, an nn.Module or a function; rl.load_agent reads a checkpoint")
    return function, dtypes


def inconsistent(name: str) -> ValueError:
    return ValueError(
        f"{name} gives different results for the same observation. It must keep no memory of its own and draw no "
        f"random numbers. Write an agent with memory as {FORM}. Of a random one, return the scores, the "
        "distribution or its most likely action"
    )


def adapt(function: Any, name: str, observations: Tensor) -> Adapted:
    """The fastest way of calling `function` that works, and in which no observation affects another's result."""
    function, dtypes = prepared(function, name)
    if any(each.default is not each.empty for each in state_parameters(function, observations)):
        raise ValueError(f"{name} has memory, but must be a function of the observation alone")
    failures = []
    for call, dtype in product((*_BATCHED, *_ONE_BY_ONE), dtypes):
        adapted = Adapted(function, name, call, dtype)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "__array")  # NumPy was handed a tensor, and would rather have arrays
                together = adapted(observations)
                apart = torch.cat([adapted(row[None]) for row in observations.flip(0)]).flip(0)
        except Exception as error:  # the user's code, given what it may not expect
            failures.append(error)
            continue
        if together.shape == apart.shape and torch.allclose(together, apart, rtol=1e-3, atol=1e-4):
            return adapted
        if call in _ONE_BY_ONE:
            raise inconsistent(name)
    reasons = "; ".join(dict.fromkeys(f"{type(error).__name__}: {error}" for error in (failures[0], failures[-1])))
    raise ValueError(
        f"{name} fails on observations of {observations.shape[-1]} entries, as tensors and as arrays ({reasons})"
    ) from failures[0]
