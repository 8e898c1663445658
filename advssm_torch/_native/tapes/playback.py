"""A tape as a function of tensors."""

import math
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native.admission import Declined, loaded
from advssm_torch._native.tapes.lines import Line, new_listing
from advssm_torch._native.tapes.recorder import Recorder
from advssm_torch._native.tapes.snapshot import TensorBytes
from advssm_torch._support.collector import collector_paused

Tensors = Sequence[Tensor | None]


class Playback:
    """Records `function` on the first row of `arguments`. Raises `Declined`.

    The ranks count the axes of a row of each argument and result. A tensor with one axis more has the batch's rows, as
    every result does if there are no `result_ranks`. A tape `for_users` also takes float32, and trained weights.
    """

    def __init__(
        self,
        function: Callable[..., Tensors],
        arguments: Tensors,
        ranks: list[int],
        result_ranks: list[int] | None,
        *,
        for_users: bool = False,
    ) -> None:
        if (module := loaded(lambda: import_module("advssm_torch._native.tapes.tape"))) is None:
            raise Declined("LLVM cannot run here")
        self._loaded: dict[int, tuple[tuple[int, ...], torch.dtype]] = {}  # of a row of each argument that has rows
        self._stored: dict[int, tuple[tuple[int, ...], torch.dtype]] = {}  # likewise for the results
        recorder, example = Recorder(reads_trained=for_users), list(arguments)
        with collector_paused(), new_listing() as lines:
            for index, (argument, rank) in enumerate(zip(arguments, ranks, strict=True)):
                if argument is not None and argument.dim() > rank:
                    if argument.dim() > rank + 1 or not (for_users or argument.dtype == torch.float64):
                        raise Declined(f"it takes {argument.dtype} of shape {tuple(argument.shape)}")
                    example[index] = recorder.load(argument[:1], len(self._loaded))
                    self._loaded[index] = tuple(argument.shape[1:]), argument.dtype
            self._shared = {i: x for i, x in enumerate(arguments) if i not in self._loaded}
            self._results = list(recorder.run(function, example))
            for index, result in enumerate(self._results):
                if result is not None:
                    self._store(recorder, index, result, result_ranks[index] if result_ranks else result.dim() - 1)
            self._tape = module.Tape(lines.values())
        self._first, self.rounds, self._read = min(self._loaded), self._tape.rounds, [*recorder.givens.values()]
        shapes = [shape for shape, _ in (*self._loaded.values(), *self._stored.values())]
        self._places = [number for shape in shapes for number in (0, math.prod(shape), 0)]
        constant = (x for i, x in enumerate(self._results) if i not in self._stored)
        self._givens = TensorBytes([*self._read, *self._shared.values(), *constant])

    def _store(self, recorder: Recorder, index: int, result: Tensor, rank: int) -> None:
        if result.dim() > rank and len(result) == 1:
            recorder.store(result, len(self._loaded) + len(self._stored))
            self._stored[index] = tuple(result.shape[1:]), result.dtype
        elif result.dim() > rank or any(isinstance(number, Line) for number in recorder.numbers(result).flat):
            raise Declined("it mixes its rows")

    def trained(self) -> list[Tensor]:
        """What it read that needs a gradient by now."""
        return [x for x in self._read if x.requires_grad]

    def __call__(self, arguments: Sequence[Any], *, rows: bool = True) -> list[Any] | None:
        """The function's results, or None if anything but the rows differs from what was recorded.

        Without `rows`, arguments and results are one row, and lack that axis.
        """
        if arguments[self._first] is None or not self._givens.is_unchanged():
            return None
        for index, recorded in self._shared.items():
            given = arguments[index]
            if given is not recorded and (given is None or recorded is None or not torch.equal(given, recorded)):
                return None
        leading, tensors = tuple(arguments[self._first].shape)[:rows], []
        for index, (shape, dtype) in self._loaded.items():
            given = arguments[index]
            if given is None or given.shape != leading + shape or given.dtype is not dtype:
                return None
            tensors.append(given.contiguous() if dtype is torch.float64 else given.double().contiguous())
        found = [torch.from_numpy(np.empty(leading + shape)) for shape, _ in self._stored.values()]
        places = self._places.copy()
        places[::3] = map(Tensor.data_ptr, tensors + found)
        if not self._tape.play(leading[0] if rows else 1, 1, places):
            return None
        results = self._results.copy()
        for (index, (_, dtype)), result in zip(self._stored.items(), found, strict=True):
            results[index] = result if dtype is torch.float64 else result.to(dtype)
        return results
