"""Tapes that are played once for each step of a series. They may hold users' code, so a result is only a guess."""

import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from advssm_torch._native.admission import Declined, loaded
from advssm_torch._native.tapes.fingerprint import Fingerprint
from advssm_torch._native.tapes.lines import new_listing
from advssm_torch._native.tapes.recorder import Recorder
from advssm_torch._native.tapes.snapshot import TensorBytes
from advssm_torch._support.collector import collector_paused
from advssm_torch._support.modes import StandIns

log = logging.getLogger(__name__)

Function = Callable[..., Sequence[Tensor]]

_KEPT = 32  # functions, with their tapes or the reasons why they have none
_recent: OrderedDict[Hashable, dict[str, Any]] = OrderedDict()


class Looped:
    """The tapes of functions that read nothing beyond what `probe(*examples)` reads, and the hashable `settings`."""

    def __init__(self, probe: Callable[..., object], examples: Sequence[Tensor], settings: Hashable) -> None:
        with torch.no_grad(), Fingerprint(examples) as found:
            probe(*examples)
        key, self.parameters, self._is_fresh = (settings, *found.calls), found.parameters, False
        self._tapes = _recent[key] = _recent.pop(key, {})
        if len(_recent) > _KEPT:
            _recent.popitem(last=False)
        numbers = [x.detach().double().flatten() for x in self.parameters]
        self._numbers = torch.cat(numbers).numpy() if numbers else None

    def forget(self) -> bool:
        """After a wrong result. Returns whether that came from a tape of an earlier call, which may just be stale."""
        self._tapes.clear()
        return not self._is_fresh

    def tape(self, name: str, function: Function, examples: Sequence[Tensor]) -> Any:
        """That of `function`, which is recorded on `examples` unless it is at hand. Raises `Declined`."""
        tape, givens = self._tapes.get(name, (None, None))
        if tape is None or (givens is not None and not givens.is_unchanged()):
            began, self._is_fresh = time.perf_counter(), True
            try:
                tape, givens = self._record(function, examples)
                log.debug("recorded %s in %.2f s", name, time.perf_counter() - began)
            except Declined as reason:
                tape, givens = str(reason), None
            self._tapes[name] = tape, givens
        if isinstance(tape, str):
            raise Declined(tape)
        return tape

    def _record(self, function: Function, examples: Sequence[Tensor]) -> tuple[Any, TensorBytes]:
        if (module := loaded(lambda: import_module("advssm_torch._native.tapes.tape"))) is None:
            raise Declined("LLVM cannot run here")
        # The caller's hooks, such as those of a checkpoint, must not meet a graph that only one call builds.
        own_hooks, recorder = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x), Recorder()
        with collector_paused(), new_listing(finite=True) as lines, torch.no_grad(), own_hooks:
            inputs, copies, first = [recorder.load(x, place) for place, x in enumerate(examples)], {}, 0
            for parameter in self.parameters:
                copies[id(parameter)], first = recorder.load(parameter, first, "parameter"), first + parameter.numel()
            with StandIns(lambda tensor: copies.get(id(tensor), tensor)):
                results = recorder.run(function, inputs)
            for place, result in enumerate(results, len(inputs)):
                recorder.store(result, place)
            # What the probe read is part of the key. Anything else, such as TorchScript's weights, must stay as it is.
            return module.Tape(lines.values()), TensorBytes(x.detach() for x in recorder.givens.values())

    def play(self, tape: Any, tensors: Sequence[Tensor], steps: int, rows: int, *, backwards: bool = False) -> None:
        """`tensors` are the inputs and then the results, in float64, each (steps or 1, rows or 1, ·).

        One step's result may be the memory of the next one's input. Raises `Declined` if a row branches otherwise.
        """
        places = []
        for tensor in tensors:
            assert tensor.dtype == torch.float64 and len(tensor) in (1, steps) and tensor.shape[1] in (1, rows)
            assert tensor[0, 0].is_contiguous()
            by_step, by_row = (tensor.stride(axis) * (tensor.shape[axis] > 1) for axis in (0, 1))
            start = tensor.data_ptr() + backwards * 8 * by_step * (steps - 1)
            places += [start, by_row, -by_step if backwards else by_step]
        if not tape.play(rows, steps, places, self._numbers):
            raise Declined("its functions branch on the values, and not the same way at every step")
