"""Numbers and control flow inside a kernel. Each operation adds an instruction to the function being recorded."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from llvmlite import ir

FLOAT, INTEGER = ir.DoubleType(), ir.IntType(64)
_LONGEST_UNROLLED = 6  # longer loops compile faster, and run no slower, as loops

recording: ContextVar[ir.IRBuilder] = ContextVar("recording")


@contextmanager
def new_kernel(name: str) -> Iterator[Any]:
    """Record a function that takes the address of some 64-bit integers, which this yields, and returns 1."""
    entry = ir.Function(ir.Module(), ir.FunctionType(INTEGER, [INTEGER.as_pointer()]), name)
    start, body = entry.append_basic_block(), entry.append_basic_block()
    ir.IRBuilder(start).branch(body)
    token = recording.set(ir.IRBuilder(body))
    try:
        yield entry.args[0]
        recording.get().ret(INTEGER(1))
    finally:
        recording.reset(token)


class Value:
    """A float, an integer or a truth value, or a row of them, that is known only when the kernel runs."""

    def __init__(self, code: Any) -> None:
        self.code = code

    def _arithmetic(self, name: str, other: "Operand") -> "Value":
        left, right = _alike(self, other)
        return Value(getattr(recording.get(), name if left.type == INTEGER else f"f{name}")(left, right))

    def _compare(self, sign: str, other: "Operand") -> "Value":
        (left, right), builder = _alike(self, other), recording.get()
        return Value((builder.icmp_signed if left.type == INTEGER else builder.fcmp_ordered)(sign, left, right))

    def __add__(self, other: "Operand") -> "Value":
        return self._arithmetic("add", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self._arithmetic("sub", other)

    def __mul__(self, other: "Operand") -> "Value":
        return self._arithmetic("mul", other)

    def __truediv__(self, other: "Operand") -> "Value":
        return self._arithmetic("div", other)

    def __lt__(self, other: "Operand") -> "Value":
        return self._compare("<", other)

    def __le__(self, other: "Operand") -> "Value":
        return self._compare("<=", other)

    def __gt__(self, other: "Operand") -> "Value":
        return self._compare(">", other)

    def __ge__(self, other: "Operand") -> "Value":
        return self._compare(">=", other)

    def equals(self, other: "Operand") -> "Value":
        return self._compare("==", other)

    def __and__(self, other: "Operand") -> "Value":
        return Value(recording.get().and_(*_alike(self, other)))

    def __or__(self, other: "Operand") -> "Value":
        return Value(recording.get().or_(*_alike(self, other)))

    def __invert__(self) -> "Value":
        return Value(recording.get().not_(self.code))

    def __abs__(self) -> "Value":
        return function("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a kernel's values are not known while it is recorded; branch with `when`")


Operand = Value | float


def as_value(operand: Operand) -> Value:
    if isinstance(operand, Value):
        return operand
    kind = ir.IntType(1) if isinstance(operand, bool) else INTEGER if isinstance(operand, int) else FLOAT
    return Value(ir.Constant(kind, operand))


def as_float(operand: Operand, width: int | None = None) -> Any:
    """The instruction for a float, or for a row of `width` floats, which repeats a single one."""
    code, builder = as_value(operand).code, recording.get()
    if isinstance(code.type, ir.IntType):
        code = builder.sitofp(code, FLOAT) if code.type == INTEGER else builder.uitofp(code, FLOAT)
    if width is None or isinstance(code.type, ir.VectorType):
        return code
    row = builder.insert_element(ir.VectorType(FLOAT, width)(None), code, INTEGER(0))
    return builder.shuffle_vector(row, row, ir.VectorType(ir.IntType(32), width)(None))


def _alike(*operands: Operand) -> list[Any]:
    codes = [as_value(operand).code for operand in operands]
    if all(code.type == codes[0].type for code in codes):
        return codes
    width = next((code.type.count for code in codes if isinstance(code.type, ir.VectorType)), None)
    return [as_float(Value(code), width) for code in codes]


def function(name: str, *operands: Operand) -> Value:
    """One of LLVM's functions of floats, such as sqrt, log, maxnum, or fmuladd (a · b + c)."""
    codes = _alike(*(Value(as_float(operand)) for operand in operands))
    width = f"v{codes[0].type.count}" if isinstance(codes[0].type, ir.VectorType) else ""
    return library_function(f"llvm.{name}.{width}f64", *map(Value, codes))


def library_function(name: str, *operands: Value) -> Value:
    """Call a function by its name, such as one of the C library's."""
    codes, builder = [operand.code for operand in operands], recording.get()
    kind = codes[0].type
    if name not in builder.module.globals:
        ir.Function(builder.module, ir.FunctionType(kind, [kind] * len(codes)), name)
    return Value(builder.call(builder.module.globals[name], codes))


def where(condition: Value, then: Operand, otherwise: Operand) -> Value:
    choices = _alike(then, otherwise)
    if isinstance(condition.code.type, ir.VectorType):
        choices = [as_float(Value(choice), condition.code.type.count) for choice in choices]
    return Value(recording.get().select(condition.code, *choices))


def least(first: Operand, second: Operand) -> Value:
    return where(as_value(first) < second, first, second)


def reserve(kind: ir.Type, count: int) -> Any:
    """Room on the stack. LLVM keeps it in registers where it can."""
    builder = recording.get()
    with builder.goto_entry_block():
        room = builder.alloca(ir.ArrayType(kind, count))
        room.align = 64
        return builder.gep(room, [INTEGER(0), INTEGER(0)])


class Variable:
    """Holds a number that changes in a loop or a branch, as `value`. Python's own names cannot: they are set once."""

    def __init__(self, initial: Operand) -> None:
        self._place = reserve(as_value(initial).code.type, 1)
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(recording.get().load(self._place))

    @value.setter
    def value(self, new: Operand) -> None:
        recording.get().store(as_value(new).code, self._place)


def when(condition: Value) -> AbstractContextManager[None]:
    """`with when(condition):` is a kernel's `if`."""
    return recording.get().if_then(condition.code)


def decline_unless(condition: Value) -> None:
    """Leave the kernel if the condition fails. The torch code then does the whole call."""
    with when(~condition):
        recording.get().ret(INTEGER(0))


def loop(stop: Value | int, step: int = 1) -> Iterator[Value]:
    """`for i in loop(n):` is a kernel's `for i in range(n):`. Python runs the body once, to record it."""
    builder, counter = recording.get(), Variable(0)
    test, body, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch((counter.value < stop).code, body, done)
    builder.position_at_end(body)
    yield counter.value
    counter.value += step
    back = builder.branch(test)
    if isinstance(stop, Value) or stop > _LONGEST_UNROLLED:
        back.set_metadata("llvm.loop", _keep_rolled(builder.module))
    builder.position_at_end(done)


def _keep_rolled(module: ir.Module) -> ir.MDValue:
    """LLVM wants each loop's note to begin with a reference to itself."""
    note = module.add_metadata([INTEGER(len(module.metadata))])
    note.operands = (note, module.add_metadata(["llvm.loop.unroll.disable"]))
    return note


def loop_backwards(stop: Value) -> Iterator[Value]:
    return (stop - 1 - i for i in loop(stop))
