"""A function that is replayed from a tape once it has been called often enough."""

import logging
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from advssm_torch.collector import collector_paused
from advssm_torch.kernels.kernel import can_take, loaded
from advssm_torch.tapes.lines import Line, Untapeable, line, listing
from advssm_torch.tapes.recording import Recording

log = logging.getLogger(__name__)

PLAIN_CALLS = 4  # before the recording

Tensors = Sequence[Tensor | None]


class Taped:
    """Stands in for a pure `function` from tensors to tensors, in which no row affects another.

    `signature` is as for a `Kernel`, with a letter for each axis of a row. An argument or a result that has one axis
    more has the batch's rows on its first, and the first argument always has. Any other is the same in all rows.
    Either may be None. The function itself is called whenever the tape does not fit, or a gradient may be needed.
    """

    def __init__(self, function: Callable[..., Tensors], signature: str) -> None:
        self._function, self._calls = function, 0
        self._ranks = [[len(axes) for axes in side.split(",")] for side in signature.split("->")]
        self._replay: _Replay | None = None

    def __call__(self, *arguments: Any) -> Any:
        tensors = self._tensors_of(arguments)
        if torch.is_grad_enabled() or torch.is_inference_mode_enabled() or not can_take(*tensors):
            return self._function(*arguments)
        if self._replay is not None and (found := self._replay(tensors)) is not None:
            return found
        results = self._function(*arguments)
        self._calls += 1
        if self._calls == PLAIN_CALLS and loaded(lambda: import_module("advssm_torch.kernels.player").player()):
            self._replay = self._record(arguments)
        return results

    def _tensors_of(self, arguments: tuple[Any, ...]) -> Tensors:
        """With `_arguments_of`, this lets a subclass take arguments that hold several tensors."""
        return arguments

    def _arguments_of(self, tensors: Tensors, like: tuple[Any, ...]) -> Sequence[Any]:
        return tensors

    def _record(self, arguments: tuple[Any, ...]) -> "_Replay | None":
        def on_tensors(*tensors: Tensor | None) -> Tensors:
            return self._function(*self._arguments_of(tensors, arguments))

        began, token = time.perf_counter(), listing.set({})
        name = getattr(self._function, "func", self._function).__qualname__
        try:
            with collector_paused():
                replay = _Replay(on_tensors, self._tensors_of(arguments), *self._ranks)
        except Exception as reason:  # the function has just worked, so whatever goes wrong is the recording's fault
            log.debug("%s stays in torch: %r", name, reason)
            return None
        finally:
            listing.reset(token)
        log.debug("recorded %s in %.2f s", name, time.perf_counter() - began)
        return replay


class _Replay:
    """A tape, with all that must be as it was when the tape was recorded."""

    def __init__(self, function: Callable[..., Tensors], arguments: Tensors, ranks: list[int], out: list[int]) -> None:
        from advssm_torch.tapes.tape import Tape  # LLVM is loaded only when it is needed

        self._batched = [i for i, x in enumerate(arguments) if x is not None and x.dim() > ranks[i]]
        self._shared = [(i, x if x is None else x.clone()) for i, x in enumerate(arguments) if i not in self._batched]
        recording, example = Recording(), [x if x is None else x.clone() for x in arguments]
        self._shapes = []
        for place, i in enumerate(self._batched):
            example[i] = row = example[i][:1].clone()  # type: ignore[index]
            if row.dtype != torch.float64:
                raise Untapeable(f"it takes {row.dtype}")
            entries = [line("load", detail=(place, entry, row.numel())) for entry in range(row.numel())]
            recording.assign(row, np.array(entries, object).reshape(row.shape))
            self._shapes.append(row.shape[1:])

        self._results, self._varying = list(recording.run(function, example)), []
        for i, result in enumerate(self._results):
            if result is not None and result.dim() > out[i]:
                place = len(self._batched) + len(self._varying)
                for entry, number in enumerate(recording.numbers(result).flat):
                    line("store", number, detail=(place, entry, result.numel()))
                self._varying.append((i, result.shape[1:], result.dtype))
            elif result is not None and any(isinstance(x, Line) for x in recording.numbers(result).flat):
                raise Untapeable("it mixes its rows")
        self._givens = [
            x for x in (*recording.givens.values(), *self._results) if x is not None and not x.is_inference()
        ]
        self._versions, self._tape = [x._version for x in self._givens], Tape(listing.get().values())

    def __call__(self, arguments: Any) -> list[Tensor | None] | None:
        if [x._version for x in self._givens] != self._versions:
            return None
        for i, recorded in self._shared:
            given = arguments[i]
            if given is not recorded and (given is None or recorded is None or not torch.equal(given, recorded)):
                return None
        rows, tensors = len(arguments[0]), [arguments[i] for i in self._batched]
        for tensor, shape in zip(tensors, self._shapes, strict=True):
            if tensor is None or tensor.shape != (rows, *shape) or tensor.dtype != torch.float64:
                return None
        found = [torch.from_numpy(np.empty((rows, *shape))) for _, shape, _ in self._varying]
        tensors = [x.contiguous() for x in tensors] + found
        if not self._tape.play(rows, [*map(Tensor.data_ptr, tensors)]):
            return None
        results = self._results.copy()
        for (i, _, dtype), result in zip(self._varying, found, strict=True):
            results[i] = result if dtype == torch.float64 else result.to(dtype)
        return results
