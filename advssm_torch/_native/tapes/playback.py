"""A tape as a function of tensors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native.tapes.lines import Line, Untapeable, line, new_listing
from advssm_torch._native.tapes.recorder import Recorder

Tensors = Sequence[Tensor | None]


class Playback:
    """Records `function` on the first row of `arguments`. Raises `Untapeable`.

    The ranks count the axes of a row of each argument and result. A tensor with one axis more has the batch's rows.
    """

    def __init__(
        self, function: Callable[..., Tensors], arguments: Tensors, ranks: list[int], result_ranks: list[int]
    ) -> None:
        from advssm_torch._native.tapes.tape import Tape  # LLVM is loaded only when it is needed

        self._loaded: dict[int, torch.Size] = {}  # the shape of a row of each argument that has rows
        self._stored: dict[int, tuple[torch.Size, torch.dtype]] = {}  # likewise for the results
        recording = Recorder()
        with new_listing() as lines:
            example = [self._load(recording, *each) for each in zip(range(len(ranks)), arguments, ranks, strict=True)]
            self._shared = {i: x for i, x in enumerate(arguments) if i not in self._loaded}
            self._results = list(recording.run(function, example))
            for index, (result, rank) in enumerate(zip(self._results, result_ranks, strict=True)):
                self._store(recording, index, result, rank)
            self._tape = Tape(lines.values())
        self._first = min(self._loaded)
        constant = (x for i, x in enumerate(self._results) if i not in self._stored)
        watched = [*recording.givens.values(), *self._shared.values(), *constant]
        self._givens = [x for x in watched if x is not None and not x.is_inference()]
        self._versions = [x._version for x in self._givens]

    def _load(self, recording: Recorder, index: int, argument: Tensor | None, rank: int) -> Tensor | None:
        if argument is None or argument.dim() <= rank:
            return argument
        if argument.dtype != torch.float64 or argument.dim() > rank + 1:
            raise Untapeable(f"it takes {argument.dtype} of shape {tuple(argument.shape)}")
        row, place = argument[:1].clone(), len(self._loaded)
        entries = [line("load", detail=(place, entry, row.numel())) for entry in range(row.numel())]
        recording.assign(row, np.array(entries, object).reshape(row.shape))
        self._loaded[index] = row.shape[1:]
        return row

    def _store(self, recording: Recorder, index: int, result: Tensor | None, rank: int) -> None:
        if result is None:
            return
        numbers, place = recording.numbers(result).flat, len(self._loaded) + len(self._stored)
        if result.dim() > rank and len(result) == 1:
            for entry, number in enumerate(numbers):
                line("store", number, detail=(place, entry, result.numel()))
            self._stored[index] = result.shape[1:], result.dtype
        elif result.dim() > rank or any(isinstance(number, Line) for number in numbers):
            raise Untapeable("it mixes its rows")

    def __call__(self, arguments: Sequence[Any]) -> list[Tensor | None] | None:
        """The function's results, or None if anything but the rows differs from what was recorded."""
        if [x._version for x in self._givens] != self._versions:
            return None
        for index, recorded in self._shared.items():
            given = arguments[index]
            if given is not recorded and (given is None or recorded is None or not torch.equal(given, recorded)):
                return None
        rows, tensors = -1 if arguments[self._first] is None else arguments[self._first].shape[0], []
        for index, shape in self._loaded.items():
            given = arguments[index]
            if given is None or given.shape != (rows, *shape) or given.dtype != torch.float64:
                return None
            tensors.append(given.contiguous())
        found = [torch.from_numpy(np.empty((rows, *shape))) for shape, _ in self._stored.values()]
        if not self._tape.play(rows, [*map(Tensor.data_ptr, tensors + found)]):
            return None
        results = self._results.copy()
        for (index, (_, dtype)), result in zip(self._stored.items(), found, strict=True):
            results[index] = result if dtype == torch.float64 else result.to(dtype)
        return results
