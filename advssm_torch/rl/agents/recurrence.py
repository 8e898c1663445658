"""Recognises an agent with memory, `f(obs, state) -> (action, state)`, so that its state is never dropped."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from inspect import Parameter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_STATE_NAMES = re.compile(r"(.*_)?(states?|hidden|memory|mem|carry|integral|h|h0|hx|hxs|hc)")
_UNNAMED = Parameter("second", Parameter.POSITIONAL_ONLY, default=None)
FORM = "f(obs, state) -> (action, state), with a state of None at the start of an episode"


def state_parameters(function: Callable[..., Any], observations: Tensor) -> Iterator[Parameter]:
    """The arguments by which `function` takes back something that it returns beside its action.

    That is an argument with a state's name, one without a default, or one that starts empty and changes a later
    result. A value or a log-probability beside the action is no state.
    """
    for parameter in _further_parameters(function):
        named = bool(_STATE_NAMES.fullmatch(parameter.name))
        if parameter.default is Parameter.empty:
            yield parameter
        elif named or _is_blank(parameter.default):
            call = partial(call_with, function, parameter)
            if _carries(function, call, observations, named, parameter.default is None):
                yield parameter


def _further_parameters(function: Callable[..., Any]) -> list[Parameter]:
    try:
        parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    except (TypeError, ValueError):  # as of TorchScript
        return [_UNNAMED]
    if any(each.kind is each.VAR_POSITIONAL for each in parameters.values()):
        return [_UNNAMED]
    return [each for each in list(parameters.values())[1:] if each.kind is not each.VAR_KEYWORD]


def call_with(function: Callable[..., Any], parameter: Parameter, obs: Any, state: Any) -> Any:
    by_place = parameter.kind is parameter.POSITIONAL_ONLY
    return function(obs, state) if by_place else function(obs, **{parameter.name: state})


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _leaves(part)
    elif isinstance(value, Tensor):
        yield value.tolist()
    elif isinstance(value, np.ndarray | np.generic | int | float):
        yield np.asarray(value).tolist()
    elif value is not None:
        yield from _leaves(vars(value)) if hasattr(value, "__dict__") else [repr(value)]


def _is_blank(default: Any) -> bool:
    """None, zeros or an empty container, as a state is at the start. A gain is not, and nor is a switch."""
    numbers = isinstance(default, tuple | list | dict | Tensor | np.ndarray | int | float) and type(default) is not bool
    return default is None or numbers and not any(np.any(leaf) for leaf in _leaves(default))


def _forms(observations: Tensor) -> Iterator[Any]:
    """The observations one by one, in each form that a function may want."""
    for dtype in (torch.float32, torch.float64):
        for rows in (observations[:, None], observations):
            yield rows.to(dtype, copy=True)
            yield rows.to(dtype, copy=True).numpy()


@torch.no_grad()
def _carries(
    function: Callable[..., Any], call: Callable[[Any, Any], Any], observations: Tensor, named: bool, from_none: bool
) -> bool:
    for rows in _forms(observations):
        try:
            first = function(rows[-1] + 0)
        except Exception:  # the user's code, given a form that it does not take
            continue
        if not isinstance(first, tuple | list):
            return False
        if not (named or from_none) and all(isinstance(part, float | np.floating) for part in first):
            return False  # an action with several entries, and an argument such as a target
        for state in (part for part in first[1:] if list(_leaves(part))):
            with suppress(Exception):  # it does not take this part back
                if named or any(
                    list(_leaves(call(row + 0, state))) != list(_leaves(function(row + 0))) for row in rows
                ):
                    return True
        return False
    return False
