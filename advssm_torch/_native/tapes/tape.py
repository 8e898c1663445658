"""Lines as the instructions that `_native/tapes/player.py` plays."""

import math
import struct
from collections.abc import Iterable, Sequence

import numpy as np

from advssm_torch._native.tapes.lines import Dense, Line, Number
from advssm_torch._native.tapes.player import LANES, OPERATIONS, outputs_at_once, player

_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_UNUSED = 0  # the slot for results that nothing reads


class _Slots:
    """Hands out slots from the last line to the first, so a line's slot is free again once we reach the line."""

    def __init__(self) -> None:
        self.count, self._free = _UNUSED + 1, list[int]()
        self.held: dict[Number, int] = {}  # in the end, only by constants

    def read(self, number: Number) -> int:
        if (slot := self.held.get(number)) is None:
            if self._free and isinstance(number, Line):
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
        weights, offsets, widest = bytearray(), dict[int, int](), 0
        for line in reversed(list(lines)):
            name = line.operation
            if name == "dense":
                layer, *variants = line.detail
                for results, floor in zip(variants, (-math.inf, 0.0), strict=True):
                    if any(outputs := [*map(slots.written, results)]):
                        if id(layer) not in offsets:
                            offsets[id(layer)], widest = len(weights), max(widest, len(layer.weight))
                            weights += _packed(layer)
                        code = _CODES[f"dense{layer.weight.itemsize}"]
                        instructions.append((code, len(listed), *layer.weight.shape, offsets[id(layer)]))
                        listed += [slots.read(floor), *map(slots.read, line.operands), *outputs]
            elif name == "store":
                instructions.append((_CODES[name], slots.read(line.operands[0]), *line.detail))
            elif (slot := slots.written(line)) or name == "require":
                operands = line.detail if name == "load" else [*map(slots.read, line.operands)]
                instructions.append((_CODES[name], slot, *operands, *[_UNUSED] * (3 - len(operands))))

        table = np.array(instructions[::-1], np.int64)
        is_dense = np.isin(table[:, 0], [_CODES["dense4"], _CODES["dense8"]])
        table[is_dense, 1] += table.size  # their lists come after the instructions
        values, scratch = _aligned(slots.count), _aligned(2 * widest + 1)
        for constant, slot in slots.held.items():
            values[slot] = constant
        self._parts = np.append(table, np.array(listed, np.int64)), np.frombuffer(weights, np.uint8), scratch, values
        self._record = struct.pack("5Q", *(part.ctypes.data for part in self._parts), len(table))
        self._player = player()

    def play(self, rows: int, addresses: Sequence[int]) -> bool:
        """`addresses` are those of contiguous float64 tensors. False if a row fails a "require"."""
        return bool(self._player(self._record + struct.pack(f"{1 + len(addresses)}Q", rows, *addresses)))


def _aligned(slots: int) -> np.ndarray:
    """Zeros (slots, LANES) that start on a cache line."""
    room = np.zeros(slots * LANES + 8)
    return room[-room.ctypes.data % 64 // 8 :][: slots * LANES].reshape(slots, LANES)


def _packed(layer: Dense) -> bytes:
    together, stacked = outputs_at_once(layer.weight.itemsize), np.vstack(layer)
    padded = np.pad(stacked, [(0, 0), (0, -stacked.shape[1] % together)])
    return padded.reshape(len(padded), -1, together).swapaxes(0, 1).tobytes()
