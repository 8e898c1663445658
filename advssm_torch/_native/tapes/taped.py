"""When a function is recorded, replayed, or simply called."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from advssm_torch._native.admission import Declined, can_take
from advssm_torch._native.tapes.confinement import noting_foreign_code
from advssm_torch._native.tapes.playback import Playback, Tensors
from advssm_torch._support.modes import has_autocast

log = logging.getLogger(__name__)

PLAIN_CALLS = 4  # before the recording; by then memories have their sizes, and fixed noise has been drawn
PREDICTION = "n,nn,m,mn,mm,k,nn,nn"  # the signature of `Prediction.tensors`

F = TypeVar("F", bound=Callable[..., Any])


@dataclass
class _Entry:
    objects: list[Any]  # kept alive, since their ids are the key
    calls: int = 0
    replay: Playback | None = None


class Tapes:
    """The tapes of one piece of work, during which no rule, attack or model changes its settings.

    They end with it, so a rerun gives the same digits, and a change between two runs is seen. Those that are made
    while `lending` ones are in use are the same tapes.
    """

    def __init__(self, *, lending: bool = False) -> None:
        outer, self.lending = _in_use.get(), lending
        self.entries: dict[tuple[Any, ...], _Entry] = outer.entries if outer is not None and outer.lending else {}

    def in_use(self) -> AbstractContextManager[None]:
        return _using(self)


_in_use: ContextVar[Tapes | None] = ContextVar("tapes", default=None)


@contextmanager
def _using(tapes: Tapes | None) -> Iterator[None]:
    token = _in_use.set(tapes)
    try:
        yield
    finally:
        _in_use.reset(token)


def without_tapes() -> AbstractContextManager[None]:
    """For a call of users' code, which may change the settings of what it calls in turn."""
    return _using(None)


def taped(signature: str) -> Callable[[F], F]:
    """Let a tape stand in for a pure function, in which no row affects another, while some `Tapes` are in use.

    The function takes tensors, None, predictions and other objects, of which each set gets its own tape. It returns a
    sequence of tensors and None. `signature` has a letter for each axis of a row of each tensor, as in "n,nn->m,",
    and leaves out predictions and other objects. A tensor without an axis of rows is the same in all rows.
    """
    inputs, outputs = (side.split(",") for side in signature.split("->"))

    def decorate(function: F) -> F:
        @wraps(function)
        def wrapper(*arguments: Any) -> Any:
            tapes = _in_use.get()
            if tapes is None or torch.is_grad_enabled() or torch.is_inference_mode_enabled():
                return function(*arguments)
            tensors, objects = _take_apart(arguments)
            if not can_take(*tensors) or has_autocast():
                return function(*arguments)
            if (entry := tapes.entries.get(key := (function, *map(id, objects)))) is None:
                entry = tapes.entries[key] = _Entry(objects)
            if entry.replay is not None and (found := entry.replay(tensors)) is not None:
                return found
            entry.calls += 1
            if entry.calls != PLAIN_CALLS:
                return function(*arguments)
            with noting_foreign_code() as foreign:
                results = function(*arguments)
            if foreign:
                log.debug("%s stays in torch, since it calls %s", function.__name__, min(foreign))
            else:
                entry.replay = _record(function, arguments, inputs, outputs)
            return results

        return cast(F, wrapper)

    return decorate


def _take_apart(arguments: tuple[Any, ...]) -> tuple[list[Tensor | None], list[Any]]:
    tensors, objects = list[Tensor | None](), []
    for argument in arguments:
        if argument is None or isinstance(argument, Tensor):
            tensors.append(argument)
        elif hasattr(type(argument), "with_tensors"):
            tensors += argument.tensors
        else:
            objects.append(argument)
    return tensors, objects


def _record(
    function: Callable[..., Tensors], arguments: tuple[Any, ...], inputs: list[str], outputs: list[str]
) -> Playback | None:
    def on_tensors(*tensors: Any) -> Tensors:
        each = iter(tensors)

        def rebuilt(argument: Any) -> Any:
            if hasattr(type(argument), "with_tensors"):
                return argument.with_tensors([next(each) for _ in argument.tensors])
            return next(each) if argument is None or isinstance(argument, Tensor) else argument

        return function(*map(rebuilt, arguments))

    began, named, axes = time.perf_counter(), iter(inputs), []
    for argument in arguments:
        if hasattr(type(argument), "with_tensors"):
            axes += PREDICTION.split(",")
        elif argument is None or isinstance(argument, Tensor):
            axes.append(next(named))
    try:
        replay = Playback(on_tensors, _take_apart(arguments)[0], [*map(len, axes)], [*map(len, outputs)])
    except Declined as reason:
        log.debug("%s stays in torch, since %s", function.__name__, reason)
        return None
    log.debug("recorded %s in %.2f s", function.__name__, time.perf_counter() - began)
    return replay
