"""A user's `f(obs, state) -> (action, state)` as an agent's core, whose memory is one tensor."""

import warnings
from collections.abc import Callable
from inspect import Parameter
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from advssm_torch.rl.agents.callables import Function, as_action, inconsistent, prepared
from advssm_torch.rl.agents.recurrence import FORM, call_with, state_parameters

_TRIED_STEPS = 3


class Form(NamedTuple):
    """How a function wants its observations."""

    rows: Literal["all", "one", "batch of one"]
    as_array: bool
    dtype: torch.dtype


class _Slot(NamedTuple):
    """One tensor, array or number of a state."""

    kind: type
    dtype: torch.dtype
    shape: tuple[int, ...]  # for one episode
    axis: int | None  # of the episodes, which an LSTM has second


def _map_leaves(function: Callable[[Any], Any], state: Any) -> Any:
    if isinstance(state, dict):
        return {key: _map_leaves(function, part) for key, part in state.items()}
    if isinstance(state, tuple | list) and not isinstance(state, _Slot):
        parts = [_map_leaves(function, part) for part in state]
        return getattr(type(state), "_make", type(state))(parts)
    return None if state is None else function(state)


def _leaves_of(state: Any) -> list[Any]:
    found: list[Any] = []
    _map_leaves(found.append, state)
    return found


def _numbers(leaf: Any) -> Tensor:
    if not isinstance(leaf, Tensor | np.ndarray | np.number | np.bool_ | int | float):
        raise TypeError(f"its state holds a {type(leaf).__name__}; use tensors, arrays or numbers")
    return leaf if isinstance(leaf, Tensor) else torch.as_tensor(np.array(leaf), device="cpu")


class Stateful(nn.Module):
    """From observations (..., d) and memories (..., k) to the function's `width` outputs and then the observation,
    which a critic reads, and to the next memories. A memory without columns stands for the start of an episode.
    """

    def __init__(self, function: Function, parameter: Parameter, name: str, form: Form, observations: Tensor) -> None:
        super().__init__()
        self.function, self.parameter, self.name, self.form = function, parameter, name, form
        probe = observations.to(form.dtype, copy=True)[: None if form.rows == "all" else 1]
        action, state = self._call(probe, None)
        self.layout = _map_leaves(lambda leaf: self._slot(leaf, len(probe)), state)
        self.sizes = [int(np.prod(slot.shape)) for slot in _leaves_of(self.layout)]
        self.width, self.memory_size = action.shape[-1], sum(self.sizes)
        if not self.memory_size:
            raise ValueError("its state holds no numbers after the first step")

    def _slot(self, leaf: Any, count: int) -> _Slot:
        values = _numbers(leaf)
        shape, axis = list(values.shape), None
        if self.form.rows == "all":
            if shape.count(count) != 1:
                raise ValueError("a part of its state has no axis for the observations")
            shape.pop(axis := shape.index(count))
        return _Slot(type(leaf), values.dtype, tuple(shape), axis)

    def _call(self, obs: Tensor, state: Any) -> tuple[Tensor, Any]:
        given: Any = obs[0] if self.form.rows == "one" else obs
        given = given.detach().cpu().numpy() if self.form.as_array else given
        if state is None and self.parameter.default is not Parameter.empty:
            result = self.function(given)
        else:
            result = call_with(self.function, self.parameter, given, state)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError("it does not return a pair")
        action = as_action(result[0])
        if self.form.rows == "all" and action.shape[:1] != obs.shape[:1]:
            raise ValueError(f"it gave the shape {tuple(action.shape)} for {len(obs)} observations")
        return action.reshape(len(obs), -1), result[1]

    def _unpack(self, memory: Tensor) -> Any:
        parts = iter(memory.split(self.sizes, -1))

        def leaf(slot: _Slot) -> Any:
            values = next(parts).reshape(len(memory), *slot.shape)
            values = values[0] if slot.axis is None else values.movedim(0, slot.axis)
            # A copy, since the function may write to it. What began as a whole number may have become a fraction.
            is_whole = not slot.dtype.is_floating_point and bool((values.to(slot.dtype) == values).all())
            dtype = slot.dtype if slot.dtype.is_floating_point or is_whole else self.form.dtype
            values = values.to(dtype, copy=True).contiguous()
            if issubclass(slot.kind, Tensor):
                return values
            return values.detach().cpu().numpy() if issubclass(slot.kind, np.ndarray) else values.item()

        return _map_leaves(leaf, self.layout)

    def _advance(self, obs: Tensor, memory: Tensor) -> Tensor:
        """The outputs, and then the next memory."""
        action, state = self._call(obs, self._unpack(memory) if memory.shape[-1] else None)
        leaves, slots = [_numbers(leaf) for leaf in _leaves_of(state)], _leaves_of(self.layout)
        if [leaf.numel() for leaf in leaves] != [len(obs) * size for size in self.sizes]:
            raise ValueError(f"the state of {self.name} must keep the shape that it has after the first step")
        rows = (x if slot.axis is None else x.movedim(slot.axis, 0) for x, slot in zip(leaves, slots, strict=True))
        return torch.cat([part.reshape(len(obs), -1).to(memory) for part in (action, *rows)], -1)

    def forward(self, observations: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        device = observations.device if isinstance(self.function, nn.Module) else "cpu"
        flat = observations.reshape(-1, observations.shape[-1]).to(device, self.form.dtype)
        before = memory.reshape(len(flat), memory.shape[-1]).to(device, torch.float64)
        count = len(flat) if self.form.rows == "all" else 1
        pairs = zip(flat.split(count), before.split(count), strict=True)
        result = torch.cat([self._advance(obs.clone(), own) for obs, own in pairs])
        if result.isnan().any():
            raise ValueError(f"{self.name} gave NaN")
        result = result.reshape(*observations.shape[:-1], -1).to(observations)
        return torch.cat([result[..., : self.width], observations], -1), result[..., self.width :]

    def play(self, observations: Tensor) -> Tensor:
        """The outputs and memories of a few steps, in which each row reads multiples of its observation."""
        memory, found = observations[:, :0], []
        for step in range(_TRIED_STEPS):
            latent, memory = self(observations * (1 - step / 4), memory)
            found += [latent[:, : self.width], memory]
        return torch.cat(found, -1)

    @torch.enable_grad()
    def has_gradient(self, observations: Tensor) -> bool:
        point = observations.clone().requires_grad_()
        try:
            with warnings.catch_warnings(action="ignore"):  # of a tensor with a gradient that becomes a number
                outputs = self.play(point)[:, -self.width - self.memory_size : -self.memory_size]
            return bool(torch.autograd.grad(outputs.square().sum(), point)[0].any())
        except RuntimeError:  # the graph is cut somewhere
            return False


def adapt_stateful(function: Any, name: str, observations: Tensor) -> Stateful | None:
    """The fastest way of calling `function` that keeps episodes apart, or None if it has no memory."""
    function, dtypes = prepared(function, name)
    if not (parameters := list(state_parameters(function, observations))):
        return None
    if len(parameters) > 1:
        raise ValueError(f"{name} takes {', '.join(each.name for each in parameters)}; write it as {FORM}")
    failures = []
    for rows, as_array, dtype in product(("all", "one", "batch of one"), (False, True), dtypes):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "__array")  # NumPy was handed a tensor, and would rather have arrays
                core = Stateful(function, parameters[0], name, Form(rows, as_array, dtype), observations)  # type: ignore[arg-type]
                together = core.play(observations)[::8]
                apart = torch.cat([core.play(row[None]) for row in observations[::8]])
        except Exception as error:  # the user's code, given what it may not expect
            failures.append(f"{type(error).__name__}: {error}")
            continue
        if torch.allclose(together, apart, rtol=1e-3, atol=1e-4):
            return core
        if rows != "all":
            raise inconsistent(name)
    reasons = "; ".join(list(dict.fromkeys(failures))[:3])
    raise ValueError(f"{name} has memory, but does not work as {FORM} ({reasons})")
