"""From columns of text to numbers. Nothing ambiguous is guessed."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from advssm_torch.logs.read.grid import Column

_GROUPING = {".": " \xa0\u202f'’,", ",": " \xa0\u202f'’."}
_NUMBER = {
    mark: rf"[-+−]?((\d+|[1-9]\d{{0,2}}([{grouping}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"
    for mark, grouping in _GROUPING.items()
}
_ANY_NUMBER = "|".join(_NUMBER.values())


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(_ANY_NUMBER, cell, re.ASCII))


def has_numbers(column: Column) -> bool:
    return is_number(column.cell(0)) or bool(column.matches(_ANY_NUMBER).any())


def decimal_mark(columns: Sequence[Column], delimiter: str) -> str:
    """Whether the file writes 1.5 or 1,5.

    A cell such as 1,234 is read as a thousand only if another, such as 1,234.5, shows that the file groups digits.
    """
    if delimiter != ";" and not any(_count(column, ",").any() for column in columns):
        return "."
    mark, groups, doubts = None, False, dict[str, tuple[Column, int]]()
    for column in columns:
        signs = {sign: _count(column, sign) for sign in ".,"}
        point, comma = (column.matches(_NUMBER[sign]) for sign in ".,")
        clear = point != comma
        if clear.any():
            mark = mark or ("." if point[clear.argmax()] else ",")
            groups = groups or bool((signs["."] + signs[","])[clear].max() > 1)
        for sign, counts in signs.items():
            if (doubtful := point & comma & (counts > 0)).any():
                doubts.setdefault(sign, (column, int(doubtful.argmax())))
    for sign, (column, index) in doubts.items():
        if sign != mark and not groups:
            column.refuse(index, "may have a decimal mark or a thousands separator; set data.decimal to point or comma")
    return mark or "."


def _count(column: Column, sign: str) -> np.ndarray:
    return pc.count_substring(column.cells, sign).to_numpy()


def plain(column: Column, mark: str) -> Column:
    """With its numbers spelled as programs read them, digit for digit. Other cells stay as they are."""
    if not pc.any(pc.match_substring_regex(column.cells, f"[−{_GROUPING['.']}{_GROUPING[mark]}]")).as_py():
        return column
    cells = pc.replace_substring_regex(column.cells, f"[{_GROUPING[mark]}]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, mark, "."), "−", "-")
    return column._replace(cells=pc.if_else(column.matches(_NUMBER[mark]), cells, column.cells))


def numbers(column: Column, mark: str) -> np.ndarray:
    """NaN where a cell is missing."""
    valid = column.matches(_NUMBER[mark])
    if not valid.all() and (unread := ~valid & ~column.missing()).any():
        index = int(unread.argmax())
        hint = (
            f" with {mark!r} as the decimal mark"
            if is_number(column.cell(index))
            else "; leave it empty or write NA if it is missing"
        )
        column.refuse(index, f"is not a number{hint}")
    values = np.full(len(valid), np.nan)
    values[valid] = plain(column, mark).cells.filter(valid).cast(pa.float64()).to_numpy()
    if np.isinf(values).any():
        column.refuse(int(np.isinf(values).argmax()), "is too large")
    return values
