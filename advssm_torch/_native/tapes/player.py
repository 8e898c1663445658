"""The kernel that plays a tape: a list of instructions, each of which works on `LANES` rows of a batch at once.

An instruction is five integers: its operation's place in `OPERATIONS`, the slot of its result, and three operands.
A slot holds one number for each lane.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from llvmlite import ir

from advssm_torch._native.llvm.compiler import load, vector_bytes
from advssm_torch._native.llvm.elementary import exp, tanh
from advssm_torch._native.llvm.symbols import (
    FLOAT,
    INTEGER,
    Value,
    Variable,
    decline_unless,
    function,
    least,
    library_function,
    loop,
    new_kernel,
    recording,
    when,
    where,
)

LANES = 16
_SINGLE = ir.FloatType()
_SLOT = ir.VectorType(FLOAT, LANES)


def _cast(x: Value, kind: ir.Type) -> Value:
    builder, wanted = recording.get(), ir.VectorType(kind, LANES)
    return Value((builder.fptrunc if kind == _SINGLE else builder.fpext)(x.code, wanted))


def _in_any_lane(condition: Value) -> Value:
    bits = recording.get().bitcast(condition.code, ir.IntType(LANES))
    return Value(recording.get().icmp_unsigned("!=", bits, bits.type(0)))


_FORMULAS: dict[str, Callable[..., Value]] = {
    "add": lambda x, y, _: x + y,
    "sub": lambda x, y, _: x - y,
    "mul": lambda x, y, _: x * y,
    "div": lambda x, y, _: x / y,
    "fma": partial(function, "fmuladd"),
    "maximum": lambda x, y, _: where((x > y) | ~x.equals(x), x, y),
    "minimum": lambda x, y, _: where((x < y) | ~x.equals(x), x, y),
    "less": lambda x, y, _: where(x < y, 1.0, 0.0),
    "at_most": lambda x, y, _: where(x <= y, 1.0, 0.0),
    "equal": lambda x, y, _: where(x.equals(y), 1.0, 0.0),
    "where": lambda x, y, z: where(x.equals(0.0), z, y),
    "single": lambda x, *_: _cast(_cast(x, _SINGLE), FLOAT),
    "abs": lambda x, *_: abs(x),
    "sqrt": lambda x, *_: function("sqrt", x),
    "round": lambda x, *_: function("rint", x),
    "exp": lambda x, *_: exp(x),
    "tanh": lambda x, *_: tanh(x),
}
_LIBRARY = {"sin": 1, "cos": 1, "log": 1, "atan2": 2, "pow": 2, "fmod": 2}  # of C, a lane at a time
OPERATIONS = (*_FORMULAS, *_LIBRARY, "load", "store", "require", "dense4", "dense8")


def outputs_at_once(itemsize: int) -> int:
    """How many of a layer's outputs are summed side by side: eight, if they fit in half of the vector registers."""
    return max(1, min(8, vector_bytes() // 2 // (LANES * itemsize)))


class _Memory:
    """An array of the given `kind` at an address."""

    def __init__(self, address: Value, kind: ir.Type) -> None:
        self._start = recording.get().inttoptr(address.code, kind.as_pointer())

    def _place(self, index: Value | int) -> Any:
        return recording.get().gep(self._start, [index.code if isinstance(index, Value) else INTEGER(index)])

    def __getitem__(self, index: Value | int) -> Value:
        return Value(recording.get().load(self._place(index), align=4))

    def __setitem__(self, index: Value | int, value: Value) -> None:
        recording.get().store(value.code, self._place(index), align=4)


class _Player:
    """The call's record holds the addresses of the tape's parts, the two counts, and the addresses of the tensors."""

    def __init__(self, record: _Memory) -> None:
        self.record, self.words, self.weights, self.scratch = record, _Memory(record[0], INTEGER), record[1], record[2]
        self.slots, self.numbers = _Memory(record[3], _SLOT), _Memory(record[3], FLOAT)
        self.length, self.rows = record[4], record[5]

    def play(self) -> None:
        builder = recording.get()
        for first in loop(self.rows, LANES):
            for index in loop(self.length):
                operation, *operands = (self.words[index * 5 + i] for i in range(5))
                done = builder.append_basic_block()
                switch = builder.switch(operation.code, done)
                for number, name in enumerate(OPERATIONS):
                    switch.add_case(INTEGER(number), block := builder.append_basic_block())
                    builder.position_at_end(block)
                    self._execute(name, first, *operands)
                    builder.branch(done)
                builder.position_at_end(done)

    def _execute(self, name: str, first: Value, slot: Value, *operands: Value) -> None:
        if name in _FORMULAS:
            self.slots[slot] = _FORMULAS[name](*(self.slots[operand] for operand in operands))
        elif name in _LIBRARY:
            for lane in loop(LANES):
                values = (self.numbers[operand * LANES + lane] for operand in operands[: _LIBRARY[name]])
                self.numbers[slot * LANES + lane] = library_function(name, *values)
        elif name == "require":
            decline_unless(~_in_any_lane(self.slots[operands[0]].equals(0.0)))
        elif name.startswith("dense"):
            self._dense(int(name[-1]), slot, *operands)
        else:
            self._transfer(name, first, slot, *operands)

    def _transfer(self, name: str, first: Value, slot: Value, tensor: Value, entry: Value, width: Value) -> None:
        """Lanes past the batch's end repeat its last row."""
        entries = _Memory(self.record[tensor + 6], FLOAT)
        for lane in loop(LANES):
            place = least(first + lane, self.rows - 1) * width + entry
            if name == "load":
                self.numbers[slot * LANES + lane] = entries[place]
            else:
                entries[place] = self.numbers[slot * LANES + lane]

    def _dense(self, itemsize: int, listed: Value, inputs: Value, outputs: Value, offset: Value) -> None:
        """The slots of the outputs' floor, of the inputs and of the outputs are `listed` among the words.

        The weights are (outputs / together, inputs + 1, together), with the bias as the last input's.
        """
        builder, kind, together = recording.get(), _SINGLE if itemsize == 4 else FLOAT, outputs_at_once(itemsize)
        row = ir.VectorType(kind, LANES)
        weights, kept = _Memory(self.weights + offset, kind), _Memory(self.scratch, row)
        places, count = _Memory(self.scratch + inputs * (LANES * itemsize), INTEGER), Variable(0)
        floor = _cast(self.slots[self.words[listed]], kind).code
        # After a ReLU, many inputs are zero in every lane.
        for i in loop(inputs):
            value = self.slots[self.words[listed + 1 + i]]
            kept[count.value], places[count.value] = _cast(value, kind), i * together
            count.value += where(_in_any_lane(~value.equals(0.0)), 1, 0)

        def weight(index: Value) -> Value:
            one = builder.insert_element(row(None), weights[index].code, INTEGER(0))
            return Value(builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None)))

        for j in loop(outputs, together):
            block, sums = j * (inputs + 1), [Variable(Value(row(None))) for _ in range(together)]
            for i in loop(count.value):
                for k, each in enumerate(sums):
                    terms = kept[i], weight(block + places[i] + k), each.value
                    each.value = library_function(f"llvm.fmuladd.v{LANES}f{8 * itemsize}", *terms)
            for k, each in enumerate(sums):
                with when(j + k < outputs):
                    result = each.value + weight(block + inputs * together + k)
                    floored = Value(builder.select(builder.fcmp_ordered("<", result.code, floor), floor, result.code))
                    self.slots[self.words[listed + 1 + inputs + j + k]] = _cast(floored, FLOAT)


def _record() -> ir.Module:
    with new_kernel("player") as record:
        _Player(_Memory(Value(recording.get().ptrtoint(record, INTEGER)), INTEGER)).play()
        return recording.get().module


@cache
def player() -> Callable[[bytes], int]:
    """It returns 0 if a "require" fails."""
    return load("player", (), _record, quick=False)
