"""Matrices inside a kernel. Their sizes are fixed when it is recorded, so a row is one vector instruction."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from advssm_torch._native.llvm.symbols import (
    FLOAT,
    INTEGER,
    Operand,
    Value,
    Variable,
    as_float,
    as_value,
    function,
    least,
    loop,
    recording,
    reserve,
    where,
)

Index = Value | int


def _advance(address: Any, entries: Index) -> Any:
    return recording.get().gep(address, [as_value(entries).code])


def _padded(columns: int) -> int:
    """The width of the vector registers that hold a row. Other widths are several times slower."""
    return 1 << (columns - 1).bit_length()


def _resize(row: Any, width: int) -> Any:
    """Cut a row short, or pad it with zeros."""
    picks = ir.VectorType(ir.IntType(32), width)([min(i, row.type.count) for i in range(width)])
    return row if row.type.count == width else recording.get().shuffle_vector(row, row.type(None), picks)


class Matrix:
    """A place in memory, with the operators of a tensor. A vector is a column.

    Operators give a new matrix. One that changes in a loop or a branch is written to with `assign`.
    """

    def __init__(self, rows: int, columns: int, address: Any = None, strides: tuple[int, int] | None = None) -> None:
        """Without an `address` it is new, and its rows are padded. With one they are packed, as a tensor's are."""
        self.shape, self._is_padded = (rows, columns), address is None
        self.address = reserve(FLOAT, rows * _padded(columns)) if address is None else address
        self._strides = strides or (_padded(columns) if address is None else columns, 1)

    @classmethod
    def of(cls, rows: int, columns: int, entry: Callable[[Value, Value], Operand]) -> "Matrix":
        """The matrix with `entry(i, j)` in row i and column j."""
        result = zeros(rows, columns)
        for i in loop(rows):
            for j in loop(columns):
                result[i, j] = entry(i, j)
        return result

    @classmethod
    def of_rows(cls, rows: int, columns: int, row: Callable[[Value], Operand]) -> "Matrix":
        result = cls(rows, columns)
        for i in loop(rows):
            result.set_row(i, row(i))
        return result

    def _entry(self, i: Index, j: Index) -> Any:
        return _advance(self.address, as_value(i) * self._strides[0] + as_value(j) * self._strides[1])

    def __getitem__(self, index: tuple[Index, Index]) -> Value:
        return Value(recording.get().load(self._entry(*index)))

    def __setitem__(self, index: tuple[Index, Index], value: Operand) -> None:
        recording.get().store(as_float(value), self._entry(*index))

    def _row_address(self, i: Index) -> Any:
        assert self._has_rows()
        width = _padded(self.shape[1]) if self._is_padded else self.shape[1]
        return recording.get().bitcast(self._entry(i, 0), ir.VectorType(FLOAT, width).as_pointer())

    def row(self, i: Index) -> Value:
        """Padded, with entries that mean nothing."""
        return Value(_resize(recording.get().load(self._row_address(i), align=8), _padded(self.shape[1])))

    def set_row(self, i: Index, row: Operand) -> None:
        address = self._row_address(i)
        padded = as_float(row, _padded(self.shape[1]))
        recording.get().store(_resize(padded, address.type.pointee.count), address, align=8)

    def _has_rows(self) -> bool:
        return self._strides[1] == 1 or self.shape[1] == 1

    @property
    def T(self) -> "Matrix":
        """A view."""
        return Matrix(*self.shape[::-1], self.address, self._strides[::-1])

    def _with_rows(self) -> "Matrix":
        return self if self._has_rows() else Matrix.of(*self.shape, lambda i, j: self[i, j])

    def map(self, operation: Callable[..., Operand], *others: "Matrix | Operand") -> "Matrix":
        """Apply an operation entry by entry, to this matrix and to others of its shape or to numbers."""
        parts = [part._with_rows() if isinstance(part, Matrix) else part for part in (self, *others)]
        assert all(part.shape == self.shape for part in parts if isinstance(part, Matrix))
        return Matrix.of_rows(
            *self.shape, lambda i: operation(*(part.row(i) if isinstance(part, Matrix) else part for part in parts))
        )

    def copy(self) -> "Matrix":
        return self.map(lambda row: row)

    def assign(self, new: "Matrix") -> None:
        assert new.shape == self.shape
        new = new._with_rows()
        for i in loop(self.shape[0]):
            self.set_row(i, new.row(i))

    def __add__(self, other: "Matrix") -> "Matrix":
        return self.map(operator.add, other)

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self.map(operator.sub, other)

    def __mul__(self, other: "Matrix | Operand") -> "Matrix":
        return self.map(operator.mul, other)

    def __abs__(self) -> "Matrix":
        return self.map(abs)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        (rows, inner), right = self.shape, other._with_rows()
        assert inner == right.shape[0]

        def row(i: Value) -> Value:
            total = Variable(right.row(0) * self[i, 0])
            for k in loop(inner - 1):
                total.value = function("fmuladd", right.row(k + 1), self[i, k + 1], total.value)
            return total.value

        return Matrix.of_rows(rows, right.shape[1], row)


def zeros(rows: int, columns: int) -> Matrix:
    return Matrix.of_rows(rows, columns, lambda _: 0.0)


def positions(size: int) -> Value:
    """The row 0, 1, 2, …"""
    return Value(ir.VectorType(FLOAT, _padded(size))([float(i) for i in range(_padded(size))]))


def row_of(entries: Sequence[Value]) -> Value:
    row = as_float(0.0, _padded(len(entries)))
    for j, entry in enumerate(entries):
        row = recording.get().insert_element(row, entry.code, INTEGER(j))
    return Value(row)


def identity(size: int) -> Matrix:
    return Matrix.of_rows(size, size, lambda i: where(positions(size).equals(i), 1.0, 0.0))


def total(count: int, term: Callable[[Value], Operand]) -> Value:
    result = Variable(0.0)
    for i in loop(count):
        result.value += term(i)
    return result.value


def every(count: int, condition: Callable[[Value], Value]) -> Value:
    result = Variable(True)
    for i in loop(count):
        result.value &= condition(i)
    return result.value


class Table:
    """Matrices along axes, such as time, whose lengths are known only when the kernel runs.

    An index past the end means the last matrix. So an axis of length one is a constant, and no index leaves the tensor.
    """

    def __init__(self, rows: int, columns: int, address: Any, lengths: Sequence[Value]) -> None:
        self.shape, self.lengths, self.address = (rows, columns), lengths, address

    def up_to(self, length: Value) -> "Table":
        """The first matrices of a table with one axis."""
        return Table(*self.shape, self.address, [least(length, self.lengths[0])])

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Matrix:
        """A view."""
        position = Value(INTEGER(0))
        for i, length in zip(index if isinstance(index, tuple) else (index,), self.lengths, strict=True):
            position = position * length + least(i, length - 1)
        return Matrix(*self.shape, _advance(self.address, position * (self.shape[0] * self.shape[1])))

    def __setitem__(self, index: Index | tuple[Index, ...], matrix: Matrix) -> None:
        self[index].assign(matrix)
