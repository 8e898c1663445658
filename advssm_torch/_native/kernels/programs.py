"""Runs a traced program inside a kernel, carrying each line's gradient along with its value."""

from collections.abc import Callable

from advssm_torch._native.kernels.tracing import Program
from advssm_torch._native.llvm.matrix import Matrix, Table, identity, zeros
from advssm_torch._native.llvm.symbols import Operand, Value, as_value, function, library_function, where


def _power(x: Value, y: Value) -> tuple[Value, Operand, Operand]:
    value = function("pow", x, y)
    return value, where(y.equals(0.0), 0.0, y * function("pow", x, y - 1.0)), value * function("log", x)


def _angle(y: Value, x: Value) -> tuple[Value, Operand, Operand]:
    return library_function("atan2", y, x), x / (x * x + y * y), y * -1.0 / (x * x + y * y)


def _remainder(x: Value, y: Value) -> tuple[Value, Operand, Operand]:
    rest = library_function("fmod", x, y)
    return where(rest * y < 0.0, rest + y, rest), 1.0, function("floor", x / y) * -1.0


# An operation's value, and its derivative by each operand. LLVM drops whatever is not used.
_RULES: dict[str, Callable[..., tuple[Operand, ...]]] = {
    "add": lambda x, y: (x + y, 1.0, 1.0),
    "sub": lambda x, y: (x - y, 1.0, -1.0),
    "mul": lambda x, y: (x * y, y, x),
    "div": lambda x, y: (x / y, as_value(1.0) / y, x / y / y * -1.0),
    "pow": _power,
    "atan2": _angle,
    "remainder": _remainder,
    "sin": lambda x: (function("sin", x), function("cos", x)),
    "cos": lambda x: (function("cos", x), function("sin", x) * -1.0),
    "tanh": lambda x: (value := library_function("tanh", x), as_value(1.0) - value * value),
    "exp": lambda x: (value := function("exp", x), value),
    "log": lambda x: (function("log", x), as_value(1.0) / x),
    "sqrt": lambda x: (value := function("sqrt", x), as_value(0.5) / value),
}


def linearize(program: Program, constants: Table, state: Matrix, action: Matrix | None) -> tuple[Matrix, Matrix]:
    """The program's value and its Jacobian by the state."""
    axes, inputs = identity(state.shape[0]), {"state": state, "action": action}
    values: list[Operand] = []
    gradients: list[Value | None] = []  # rows; None for what does not depend on the state
    for operation, operands in program.lines:
        if operation in _RULES:
            value, *slopes = _RULES[operation](*(values[line] for line in operands))
            terms = [
                row * slope for i, slope in zip(operands, slopes, strict=True) if (row := gradients[i]) is not None
            ]
            gradient = sum(terms[1:], terms[0]) if terms else None
        else:
            (position,), source = operands, inputs.get(operation)
            value = constants[position][0, 0] if source is None else source[position, 0]
            gradient = axes.row(position) if operation == "state" else None
        values.append(value)
        gradients.append(gradient)
    result, jacobian = Matrix(len(program.results), 1), zeros(len(program.results), state.shape[0])
    for i, line in enumerate(program.results):
        result[i, 0] = values[line]
        if (row := gradients[line]) is not None:
            jacobian.set_row(i, row)
    return result, jacobian
