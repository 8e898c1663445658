"""Lines as the instructions that `_native/tapes/player.py` plays."""

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from threading import Lock

import numpy as np

from advssm_torch._native.admission import loaded
from advssm_torch._native.tapes.lines import Dense, Line, Number
from advssm_torch._native.tapes.player import LANES, OPERATIONS, outputs_at_once, player

_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_UNUSED = 0  # the slot for results that nothing reads
_FEW_ROWS = 3  # up to which one lane is faster


class _Slots:
    """Hands out slots from the last line to the first, so a line's slot is free again once we reach the line."""

    def __init__(self) -> None:
        self.count, self._free = _UNUSED + 1, list[int]()
        self.held: dict[Number, int] = {}  # in the end, only by constants and parameters

    def read(self, number: Number) -> int:
        if (slot := self.held.get(number)) is None:
            if self._free and isinstance(number, Line) and number.operation != "parameter":
                slot = self._free.pop()
            else:
                slot, self.count = self.count, self.count + 1
            self.held[number] = slot
        return slot

    def written(self, line: Line) -> int:
        if slot := self.held.pop(line, _UNUSED):
            self._free.append(slot)
        return slot


class Tape:
    """Keeps the lines that a "store" or a "require" needs."""

    def __init__(self, lines: Iterable[Line]) -> None:
        slots, instructions, listed = _Slots(), list[tuple[int, ...]](), list[int]()
        weights, offsets, self._widest = bytearray(), dict[int, int](), 0
        for line in reversed(list(lines)):
            name = line.operation
            if name == "dense":
                layer, *variants = line.detail
                for results, floor in zip(variants, (-math.inf, 0.0), strict=True):
                    if any(outputs := [*map(slots.written, results)]):
                        if id(layer) not in offsets:
                            offsets[id(layer)], self._widest = len(weights), max(self._widest, len(layer.weight))
                            weights += _packed(layer)
                        code = _CODES[f"dense{layer.weight.itemsize}"]
                        instructions.append((code, len(listed), *layer.weight.shape, offsets[id(layer)]))
                        listed += [slots.read(floor), *map(slots.read, line.operands), *outputs]
            elif name == "product":
                sizes, entries = line.detail
                if any(entry in slots.held for entry in entries):
                    instructions.append((_CODES[name], len(listed), *sizes))
                    listed += [*map(slots.read, line.operands), *map(slots.written, entries)]  # so that none is in both
                    self._widest = max(self._widest, sizes[1])
            elif name == "store":
                instructions.append((_CODES[name], slots.read(line.operands[0]), *line.detail, _UNUSED))
            elif name != "parameter" and ((slot := slots.written(line)) or name == "require"):
                operands = line.detail if name == "load" else [*map(slots.read, line.operands)]
                if name == "dot":
                    listed += operands
                    operands = len(listed) - len(operands), len(operands) // 2
                instructions.append((_CODES[name], slot, *operands, *[_UNUSED] * (3 - len(operands))))

        table = np.array(instructions[::-1], np.int32)
        self.rounds = bool(np.isin(table[:, 0], [_CODES["single"], _CODES["dense4"]]).any())  # to float32
        self._words, self._length = np.append(table, np.array(listed, np.int32)), len(table)
        self._weights, self._constants = np.frombuffer(weights, np.uint8), np.zeros(slots.count)
        parameters = {sum(x.detail): slot for x, slot in slots.held.items() if isinstance(x, Line)}
        self._parameters = np.array(list(parameters), int), np.array(list(parameters.values()), int)
        for number, slot in slots.held.items():
            self._constants[slot] = 0.0 if isinstance(number, Line) else number
        self._rooms: dict[int, tuple[Callable[[bytes], int] | None, bytes, np.ndarray, np.ndarray]] = {}
        self._lock = Lock()

    def play(self, rows: int, steps: int, places: Sequence[int], parameters: np.ndarray | None = None) -> bool:
        """False if a row fails a "require".

        `places` has, for each float64 tensor, its address and the entries from row to row and from step to step.
        """
        lanes = LANES if rows > _FEW_ROWS else 1
        with self._lock:
            if lanes not in self._rooms:
                values, scratch = _aligned(len(self._constants), lanes), _aligned(2 * self._widest + 1, LANES)
                values[:] = self._constants[:, None]
                addresses = (part.ctypes.data for part in (self._words, self._weights, scratch, values))
                record = struct.pack("5Q", *addresses, self._length)
                self._rooms[lanes] = loaded(lambda: player(lanes)), record, values, scratch
            run, record, values, _ = self._rooms[lanes]
            if parameters is not None:
                values[self._parameters[1]] = parameters[self._parameters[0], None]
            return bool(run and run(record + struct.pack(f"{2 + len(places)}q", rows, steps, *places)))


def _aligned(slots: int, lanes: int) -> np.ndarray:
    """Zeros (slots, lanes) that start on a cache line."""
    room = np.zeros(slots * lanes + 8)
    return room[-room.ctypes.data % 64 // 8 :][: slots * lanes].reshape(slots, lanes)


def _packed(layer: Dense) -> bytes:
    together, stacked = outputs_at_once(layer.weight.itemsize), np.vstack(layer)
    padded = np.pad(stacked, [(0, 0), (0, -stacked.shape[1] % together)])
    return padded.reshape(len(padded), -1, together).swapaxes(0, 1).tobytes()
