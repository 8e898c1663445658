"""Records a kernel's Python function, inside a loop over the batch."""

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir

from advssm_torch._native.kernels.kernel import Argument
from advssm_torch._native.llvm.compiler import load
from advssm_torch._native.llvm.matrix import Matrix, Table, identity
from advssm_torch._native.llvm.symbols import FLOAT, INTEGER, Value, loop, new_kernel, recording, reserve


@cache
def compile_kernel(
    path: str, arguments: tuple[Argument | None, ...], entries: tuple[int, ...], options: tuple[Any, ...]
) -> Callable[[bytes], int]:
    """`path` is "module.function" within this package, and the function's results have this many `entries`.

    The machine code takes a record of 64-bit integers: the addresses of the arguments and of the results, the lengths
    of the batch's two axes, and for each argument its strides along them and the lengths of its table. It returns 0
    if it declines.
    """
    settings = dict(options)
    quick = settings.pop("quick", False)
    return load(path, (arguments, entries, settings), lambda: _record(path, arguments, entries, settings), quick)


def _record(
    path: str, arguments: tuple[Argument | None, ...], entries: tuple[int, ...], options: dict[str, Any]
) -> ir.Module:
    module, name = path.split(".")
    formula = getattr(importlib.import_module(f"advssm_torch._native.kernels.{module}"), name)
    with new_kernel(path) as integers:
        builder = recording.get()
        given = [argument for argument in arguments if argument is not None]
        fields = len(entries) + 2 + sum(3 + argument.axes for argument in given)
        record = iter([Value(builder.load(builder.gep(integers, [INTEGER(i)]))) for i in range(fields)])
        addresses = iter([builder.inttoptr(next(record).code, FLOAT.as_pointer()) for _ in (*given, *entries)])
        outer, inner = next(record), next(record)

        def next_address(offset: Value) -> Any:
            return builder.gep(next(addresses), [offset.code])

        def next_symbol(argument: Argument) -> Matrix | Table | Value:
            address = next_address(i * next(record) + j * next(record))
            return _symbol(argument, address, [next(record) for _ in range(argument.axes)])

        for i in loop(outer):
            for j in loop(inner):
                results = formula(*(argument and next_symbol(argument) for argument in arguments), **options)
                for result, size in zip(results if isinstance(results, tuple) else [results], entries, strict=True):
                    _store(result, next_address((i * inner + j) * size), size)
    return builder.module


def _store(result: Matrix | Value, address: Any, size: int) -> None:
    if isinstance(result, Matrix):
        assert result.shape[0] * result.shape[1] == size
        Matrix(*result.shape, address).assign(result)
    else:
        Matrix(1, 1, address)[0, 0] = result


def _symbol(argument: Argument, address: Any, lengths: list[Value]) -> Matrix | Table | Value:
    rows, columns = (*argument.sizes, 1, 1)[:2]
    if argument.multiple:
        spelled = Matrix(rows, columns, reserve(FLOAT, rows * columns))
        spelled.assign(identity(rows) * Matrix(1, 1, address)[0, 0])
        address = spelled.address
    if lengths:
        return Table(rows, columns, address, lengths)
    return Matrix(rows, columns, address) if argument.sizes else Matrix(1, 1, address)[0, 0]
