"""From columns of text to numbers and times. Nothing ambiguous is guessed."""

import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from advssm_torch.data.text import MISSING

_GROUPING = " \xa0\u202f'’"
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(\d+|[1-9]\d{{0,2}}([{_GROUPING}{other}]\d{{3}})+|(?=[{mark}]\d))([{mark}]\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({"−": "-", mark: ".", **dict.fromkeys(_GROUPING + other)}) for mark, other in (".,", ",.")
}
_DAYS = [
    *(
        order.replace("/", mark)
        for mark in "/.-"
        for order in ("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%Y/%m/%d", "%m/%Y")
    ),
    *(
        form.replace("%b", month)
        for month in ("%b", "%B")
        for form in ("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %Y")
    ),
]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"]
_DATE_FORMATS = [
    "ISO8601",
    *(day + clock for day in _DAYS for clock in _CLOCKS),
    *(clock.strip() for clock in _CLOCKS[1:]),
]
_EVEN = 0.02  # steps may differ by this share, since times are often rounded


class Column(NamedTuple):
    name: str
    cells: list[str]
    lines: list[int]

    def refuse(self, index: int, reason: str) -> NoReturn:
        raise ValueError(f"row {self.lines[index]}, column {self.name!r}: {self.cells[index][:40]!r} {reason}")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def decimal_mark(columns: Sequence[Column], delimiter: str) -> str:
    """Whether the file writes 1.5 or 1,5.

    A cell such as 1,234 is read as a thousand only if another, such as 1,234.5, shows that the file groups digits.
    """
    if delimiter != ";" and not any("," in cell for column in columns for cell in column.cells):
        return "."
    mark, groups, doubts = None, False, dict[str, tuple[Column, int]]()
    for column in columns:
        for index, cell in enumerate(column.cells):
            fits = [each for each in ".," if _NUMBER[each].fullmatch(cell)] if "." in cell or "," in cell else []
            if len(fits) == 1:
                mark, groups = mark or fits[0], groups or cell.count(".") + cell.count(",") > 1
            elif fits:
                doubts.setdefault("." if "." in cell else ",", (column, index))
    for sign, (column, index) in doubts.items():
        if sign != mark and not groups:
            column.refuse(index, "may have a decimal mark or a thousands separator; set data.decimal to point or comma")
    return mark or "."


def numbers(column: Column, mark: str) -> np.ndarray:
    """NaN where a cell is missing."""
    values, pattern, plain = np.full(len(column.cells), np.nan), _NUMBER[mark], _PLAIN[mark]
    for index, cell in enumerate(column.cells):
        if pattern.fullmatch(cell):
            values[index] = float(cell.translate(plain))
        elif cell.lower() not in MISSING:
            hint = (
                f" with {mark!r} as the decimal mark"
                if is_number(cell)
                else "; leave it empty or write NA if it is missing"
            )
            column.refuse(index, f"is not a number{hint}")
    if np.isinf(values).any():
        column.refuse(int(np.isinf(values).argmax()), "is too large")
    return values


def times(column: Column, mark: str, date_format: str | None) -> pd.Series:
    """Numbers or dates, which must rise in equal steps."""
    if date_format is None and is_number(column.cells[0]):
        values = numbers(column, mark)
        _check_even(column, values)
        whole = (values == values.round()).all() and np.abs(values).max() < 2**53
        return pd.Series(values.astype(np.int64) if whole else values)
    readings = _date_readings(column, date_format)
    even, errors = [], []
    for dates in readings:
        try:
            _check_even(column, _date_axis(dates))
            even.append(dates)
        except ValueError as error:
            errors.append(error)
    if not even:
        raise errors[0]
    for other in even[1:]:
        if not other.equals(even[0]):
            column.refuse(
                int((other != even[0]).argmax()),
                "may be day first or month first; set data.date_format, as in '%d/%m/%Y'",
            )
    return even[0]


def _date_readings(column: Column, date_format: str | None) -> list[pd.Series]:
    """The column under every format that fits all of it."""
    cells = pd.Series(column.cells)
    zoned = bool(re.search(r":\d\d(\.\d+)?\s*(Z|[+-]\d\d(:?\d\d)?)$", column.cells[0]))

    def parse(part: pd.Series, form: str) -> pd.Series:
        return pd.to_datetime(part, format=form, errors="coerce", utc=zoned)

    forms = [form for form in ([date_format] if date_format else _DATE_FORMATS) if parse(cells[:1], form).notna().all()]
    readings = [parse(cells, form) for form in forms]
    whole = [dates for dates in readings if dates.notna().all()]
    if not whole:
        first_bad = max((int(dates.isna().argmax()) for dates in readings), default=0)
        column.refuse(
            first_bad, "is not a number, nor a date in the column's format; data.date_format sets that format"
        )
    return whole


def _date_axis(dates: pd.Series) -> np.ndarray:
    """Months if all dates are at the same point of a month, and seconds otherwise."""
    if (dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all()) and (dates - dates.dt.normalize()).nunique() == 1:
        return (12 * dates.dt.year + dates.dt.month).to_numpy(float)
    return (dates - dates.iloc[0]).dt.total_seconds().to_numpy()


def _check_even(column: Column, values: np.ndarray) -> None:
    if np.isnan(values).any():
        column.refuse(int(np.isnan(values).argmax()), "is not a time; every row needs one")
    steps = np.diff(values)
    if (steps <= 0).any():
        column.refuse(
            int((steps <= 0).argmax()) + 1, "is not later than the row above; sort the rows and remove repeats"
        )
    if len(steps):
        uneven = np.abs(steps / np.quantile(steps, 0.5, method="lower") - 1) > _EVEN
        if uneven.any():
            column.refuse(
                int(uneven.argmax()) + 1, "breaks the even spacing; add a row with empty cells for each missing step"
            )
