"""From a column of text to times, as numbers or as dates."""

import logging
import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from advssm_torch.logs.read.cells import is_number, numbers, plain
from advssm_torch.logs.read.grid import Column
from advssm_torch.logs.read.packed import past_midnight, unpack_clock
from advssm_torch.logs.read.spacing import is_even

log = logging.getLogger(__name__)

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
_PACKED_DATES = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ZONE = r"(:\d\d(?:\.\d+)?)\s*(?:Z|[+-]\d\d(?::?\d\d)?)$"
_IN_MINUTES = re.compile(r"(?<![:\w])(mm?|min):(ss?|sec)", re.IGNORECASE)  # a header that says what 01:30 is
_MONTH, _SHORTEST_DAY = 2_629_746, 22 * 3600  # seconds


class Stamps(NamedTuple):
    """One reading of a time column."""

    text: Column  # as in the file, but numbers have a decimal point and no thousands separator
    value: pd.Series  # integers, floats or dates
    elapsed: np.ndarray  # since the first row: in the column's own unit, or in seconds for dates
    date_format: str | None = None
    unit: str | None = None  # of `elapsed`, where the cells themselves settle it


def read_stamps(column: Column, mark: str, date_format: str | None, unit: str | None = None) -> Stamps:
    """Numbers are just that if they are given a `unit`, and otherwise may be a packed clock.

    Raises ValueError for a row without a time, and for dates that can be read in two ways.
    """
    if column.missing().any():
        column.refuse(int(column.missing().argmax()), "is not a time; every row needs one")
    if date_format is None and is_number(column.cell(0)):
        return _packed_dates(column) or _as_clock_or_number(_numbers(column, mark), unit)
    if date_format is None and _IN_MINUTES.search(column.name) and column.matches(r"[0-5]?\d:\d\d(\.\d+)?").all():
        date_format = "%M:%S.%f" if "." in column.cell(0) else "%M:%S"
    readings = _date_readings(column, date_format)
    rising = [each for each in readings if (np.diff(each.elapsed) >= 0).all()]
    likely = [each for each in rising if is_even(np.diff(each.elapsed))] or rising or readings
    for other in likely[1:]:
        if not other.value.equals(likely[0].value):
            column.refuse(
                int((other.value != likely[0].value).argmax()),
                "may be day first or month first; set data.date_format, as in '%d/%m/%Y'",
            )
    if not all(other.value.equals(likely[0].value) for other in readings):
        log.warning("dates are read as %s, which suits their order; data.date_format sets it", likely[0].date_format)
    return likely[0]


def looks_like_dates(column: Column) -> bool:
    first = column.first()
    return not is_number(first) and bool(re.match(r"\d|[A-Za-z]+\.? \d", first)) and bool(_formats(first, None))


def _numbers(column: Column, mark: str) -> Stamps:
    values, text = numbers(column, mark), plain(column, mark)
    if text.matches(r"\d+(\.\d*)?").all():
        # Whole parts are subtracted as integers, since a float cannot hold an epoch's nanoseconds.
        with suppress(pa.ArrowInvalid):
            whole = pc.replace_substring_regex(text.cells, r"\..*", "").cast(pa.int64()).to_numpy()
            rest = pc.replace_substring_regex(text.cells, r"^\d+", "0").cast(pa.float64()).to_numpy()
            return Stamps(text, pd.Series(values if rest.any() else whole), (whole - whole[0]) + (rest - rest[0]))
    return Stamps(text, pd.Series(values), values - values[0])


def _as_clock_or_number(stamps: Stamps, unit: str | None) -> Stamps:
    name = stamps.text.name
    named = "hhmmss" in (name + stamps.text.unit).lower()
    packed = None if unit else unpack_clock(stamps.value.to_numpy(float), named=named)
    if packed is None:
        return stamps._replace(unit=unit)
    log.warning("column %r is read as times of day, %s; with data.time_unit it is a plain number", name, packed.form)
    return stamps._replace(elapsed=packed.seconds - packed.seconds[0], unit="s")


def without_zones(column: Column, form: str) -> pd.Series:
    """The dates as the clock on the wall showed them."""
    unzoned = column._replace(cells=pc.replace_substring_regex(column.cells, _ZONE, r"\1"))
    return _parse(unzoned, form.replace("%z", "").strip())


def _packed_dates(column: Column) -> Stamps | None:
    """Such as 20240131, which as a number would be 70 days before the next."""
    digits = len(column.cell(0))
    if digits in _PACKED_DATES and column.matches(rf"(19|20)\d{{{digits - 2}}}").all():
        dates = _parse(column, _PACKED_DATES[digits])
        if dates.notna().all():
            log.warning("column %r is read as dates of the form %s", column.name, _PACKED_DATES[digits])
            return _dated(column, dates, _PACKED_DATES[digits])
    return None


def _parse(column: Column, form: str) -> pd.Series:
    zoned = bool(re.search(_ZONE, column.cell(0))) or "%z" in form
    return pd.to_datetime(column.as_series(), format=form, errors="coerce", utc=zoned, cache=False)


@lru_cache(maxsize=32)
def _formats(cell: str, given: str | None) -> list[str]:
    alone = Column("", pa.array([cell], pa.large_string()), np.zeros(1))
    return [form for form in ([given] if given else _DATE_FORMATS) if _parse(alone, form).notna().all()]


def _date_readings(column: Column, given: str | None) -> list[Stamps]:
    """The column under every format that fits all of it."""
    readings = {form: _parse(column, form) for form in _formats(column.cell(0), given)}
    whole = [_dated(column, dates, form) for form, dates in readings.items() if dates.notna().all()]
    if not whole:
        first_bad = max((int(dates.isna().argmax()) for dates in readings.values()), default=0)
        column.refuse(
            first_bad, "is not a number, nor a date in the column's format; data.date_format sets that format"
        )
    return whole


def _dated(column: Column, dates: pd.Series, form: str) -> Stamps:
    """Dates at one local time of day count whole days, and those at one point of the month count equal months."""
    axis = dates
    if dates.dt.tz is not None and dates.diff().abs().max().total_seconds() >= _SHORTEST_DAY:
        local = without_zones(column, form)
        axis = local if local.notna().all() and _at_one_time_of_day(local) else dates
    if _at_one_time_of_day(axis) and (axis.dt.day.nunique() == 1 or axis.dt.is_month_end.all()):
        months = (12 * axis.dt.year + axis.dt.month).to_numpy(float)
        return Stamps(column, dates, (months - months[0]) * _MONTH, form, "s")
    seconds = ((axis - axis.iloc[0]) / pd.Timedelta(seconds=1)).to_numpy(float)
    undated = form.startswith(("%H", "%I")) and not re.search("%[dj]", form)
    return Stamps(column, dates, past_midnight(seconds) if undated else seconds, form, "s")


def _at_one_time_of_day(dates: pd.Series) -> bool:
    return (dates - dates.dt.normalize()).nunique() == 1
