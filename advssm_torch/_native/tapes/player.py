"""The kernel that plays a tape: a list of instructions, each of which works on several rows of a batch at once.

An instruction is five integers: its operation's place in `OPERATIONS`, the slot of its result, and three operands.
A slot holds one number for each lane. The tape is played once for each step, on tensors with rows and steps.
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
from advssm_torch._native.tapes.operations import UNARY_LIBRARY

LANES = 16
_SINGLE, _WORD = ir.FloatType(), ir.IntType(32)


def _cast(x: Value, kind: ir.Type) -> Value:
    builder, wanted = recording.get(), ir.VectorType(kind, x.code.type.count)
    return Value((builder.fptrunc if kind == _SINGLE else builder.fpext)(x.code, wanted))


def _in_any_lane(condition: Value) -> Value:
    bits = recording.get().bitcast(condition.code, ir.IntType(condition.code.type.count))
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
    "floor": lambda x, *_: function("floor", x),
    "exp": lambda x, *_: exp(x),
    "tanh": lambda x, *_: tanh(x),
}
_LIBRARY = dict.fromkeys(UNARY_LIBRARY, 1) | dict.fromkeys(("atan2", "pow", "fmod", "hypot"), 2)  # of C
OPERATIONS = (*_FORMULAS, *_LIBRARY, "load", "store", "require", "dot", "product", "dense4", "dense8")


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
        code = recording.get().load(self._place(index), align=4)
        return Value(recording.get().sext(code, INTEGER) if code.type == _WORD else code)

    def __setitem__(self, index: Value | int, value: Value) -> None:
        recording.get().store(value.code, self._place(index), align=4)


class _Player:
    """The call's record holds the tape's four addresses, three counts, and each tensor's address and strides."""

    def __init__(self, record: _Memory, lanes: int) -> None:
        self.record, self.words, self.weights, self.scratch = record, _Memory(record[0], _WORD), record[1], record[2]
        self.slots, self.numbers = _Memory(record[3], ir.VectorType(FLOAT, lanes)), _Memory(record[3], FLOAT)
        self.length, self.rows, self.steps, self.lanes = record[4], record[5], record[6], lanes

    def play(self) -> None:
        builder = recording.get()
        for first in loop(self.rows, self.lanes):
            for step in loop(self.steps):
                for index in loop(self.length):
                    operation, *operands = (self.words[index * 5 + i] for i in range(5))
                    done = builder.append_basic_block()
                    switch = builder.switch(operation.code, done)
                    for number, name in enumerate(OPERATIONS):
                        switch.add_case(INTEGER(number), block := builder.append_basic_block())
                        builder.position_at_end(block)
                        self._execute(name, (first, step), *operands)
                        builder.branch(done)
                    builder.position_at_end(done)

    def _execute(self, name: str, position: tuple[Value, Value], slot: Value, *operands: Value) -> None:
        if name in _FORMULAS:
            self.slots[slot] = _FORMULAS[name](*(self.slots[operand] for operand in operands))
        elif name in _LIBRARY:
            for lane in loop(self.lanes):
                values = (self.numbers[operand * self.lanes + lane] for operand in operands[: _LIBRARY[name]])
                self.numbers[slot * self.lanes + lane] = library_function(name, *values)
        elif name == "require":
            decline_unless(~_in_any_lane(self.slots[operands[0]].equals(0.0)))
        elif name == "dot":
            self.slots[slot] = self._dot(self.length * 5 + operands[0], operands[1])
        elif name == "product":
            self._product(self.length * 5 + slot, *operands)
        elif name.startswith("dense"):
            self._dense(int(name[-1]), self.length * 5 + slot, *operands)
        else:
            self._transfer(name, *position, slot, *operands[:2])

    def _transfer(self, name: str, first: Value, step: Value, slot: Value, tensor: Value, entry: Value) -> None:
        """Lanes past the batch's end repeat its last row."""
        address, by_row, by_step = (self.record[tensor * 3 + i] for i in (7, 8, 9))
        entries, start = _Memory(address, FLOAT), step * by_step + entry
        for lane in loop(self.lanes):
            place = least(first + lane, self.rows - 1) * by_row + start
            if name == "load":
                self.numbers[slot * self.lanes + lane] = entries[place]
            else:
                entries[place] = self.numbers[slot * self.lanes + lane]

    def _dot(self, listed: Value, terms: Value) -> Value:
        """The slots of each term's two factors are `listed` among the words."""
        total = Variable(self.slots[self.words[listed]] * self.slots[self.words[listed + 1]])
        for i in loop(terms - 1):
            factors = (self.slots[self.words[listed + i * 2 + side]] for side in (2, 3))
            total.value = function("fmuladd", *factors, total.value)
        return total.value

    def _product(self, left: Value, rows: Value, inner: Value, columns: Value) -> None:
        """The slots of the left matrix, the right one and the result are listed among the words.

        A single row of the batch leaves the lanes free, so then they hold columns.
        """
        right, width = left + rows * inner, LANES // self.lanes
        result, vectors = right + inner * columns, _Memory(self.scratch, ir.VectorType(FLOAT, LANES))
        numbers = _Memory(self.scratch, ir.VectorType(FLOAT, self.lanes))
        factors = self.slots if self.lanes == LANES else self.numbers
        for first in loop(columns, width):
            for k in loop(inner):
                for j in loop(least(columns - first, width)):
                    numbers[k * width + j] = self.slots[self.words[right + k * columns + first + j]]
            for i in loop(rows):
                total = Variable(vectors[0] * factors[self.words[left + i * inner]])
                for k in loop(inner - 1):
                    factor = factors[self.words[left + i * inner + k + 1]]
                    total.value = function("fmuladd", vectors[k + 1], factor, total.value)
                vectors[inner] = total.value
                for j in loop(least(columns - first, width)):
                    self.slots[self.words[result + i * columns + first + j]] = numbers[inner * width + j]

    def _dense(self, itemsize: int, listed: Value, inputs: Value, outputs: Value, offset: Value) -> None:
        """The slots of the outputs' floor, of the inputs and of the outputs are `listed` among the words.

        The weights are (outputs / together, inputs + 1, together), with the bias as the last input's.
        """
        builder, kind, together = recording.get(), _SINGLE if itemsize == 4 else FLOAT, outputs_at_once(itemsize)
        row = ir.VectorType(kind, self.lanes)
        weights, kept = _Memory(self.weights + offset, kind), _Memory(self.scratch, row)
        places, count = _Memory(self.scratch + inputs * (self.lanes * itemsize), INTEGER), Variable(0)
        floor = _cast(self.slots[self.words[listed]], kind).code
        # After a ReLU, many inputs are zero in every lane.
        for i in loop(inputs):
            value = self.slots[self.words[listed + 1 + i]]
            kept[count.value], places[count.value] = _cast(value, kind), i * together
            count.value += where(_in_any_lane(~value.equals(0.0)), 1, 0)

        def weight(index: Value) -> Value:
            one = builder.insert_element(row(None), weights[index].code, INTEGER(0))
            return Value(builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), self.lanes)(None)))

        for j in loop(outputs, together):
            block, sums = j * (inputs + 1), [Variable(Value(row(None))) for _ in range(together)]
            for i in loop(count.value):
                for k, each in enumerate(sums):
                    terms = kept[i], weight(block + places[i] + k), each.value
                    each.value = library_function(f"llvm.fmuladd.v{self.lanes}f{8 * itemsize}", *terms)
            for k, each in enumerate(sums):
                with when(j + k < outputs):
                    result = each.value + weight(block + inputs * together + k)
                    floored = Value(builder.select(builder.fcmp_ordered("<", result.code, floor), floor, result.code))
                    self.slots[self.words[listed + 1 + inputs + j + k]] = _cast(floored, FLOAT)


def _record(lanes: int) -> ir.Module:
    with new_kernel("player") as record:
        _Player(_Memory(Value(recording.get().ptrtoint(record, INTEGER)), INTEGER), lanes).play()
        return recording.get().module


@cache
def player(lanes: int) -> Callable[[bytes], int]:
    """It returns 0 if a "require" fails."""
    return load("player", lanes, partial(_record, lanes), quick=False)
