"""Which column is the time, what its unit is, and what to do where it steps back."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from operator import ge, le
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from advssm_torch.logs.read.cells import is_number, numbers
from advssm_torch.logs.read.grid import Column, words_of
from advssm_torch.logs.read.spacing import Spacing, typical_length
from advssm_torch.logs.read.stamps import Stamps, looks_like_dates, without_zones

log = logging.getLogger(__name__)

_UNIT_WORDS = {
    "ns": "ns nsec nanos nanoseconds",
    "us": "us μs usec micros microseconds",
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs second seconds",
    "min": "min minute minutes",
    "h": "h hour hours",
    "d": "d day days",
}
_UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}
_TIME_WORDS = {"time", "timestamp", "stamp", "datetime", "date", "zeit", "datum", "hhmmss", "hhmmsssss"}
_QUALIFIERS = {"gps", "unix", "utc", "local", "boot", "elapsed", "header", "log", "sample", "epoch", "hh", "mm", "ss"}
# These name a time only if the column rises at every row: "t" may be a temperature, and "day" that of the month.
_DOUBTFUL_WORDS = {"t", "ts", "year", "month", "week", "step", "epoch", "elapsed"} | set(_UNITS) - {"s", "h", "d"}
_LAST_SERIAL_DAY = 100_000  # spreadsheets count days from 1900
_EPOCH_DIGITS = {10: "s", 13: "ms", 16: "us", 19: "ns"}
_PAUSE_SECONDS, _PAUSE_STEPS = 600, 100

Bound = int | float | str


class Clock(NamedTuple):
    """The times of a log's rows, in the order in which they are filtered."""

    text: Column  # as they are written in the file
    value: pd.Series
    spacing: Spacing
    date_format: str | None = None

    @classmethod
    def counting(cls, rows: int) -> "Clock":
        """Row numbers from 0."""
        text = Column("", pa.array(np.arange(rows)).cast(pa.large_string()), np.arange(rows))
        return cls(text, pd.Series(np.arange(rows)), Spacing.even(rows))

    def restarted_after_pauses(self) -> "Clock":
        """A receiver that was off for long says nothing of where it will be next. The unit must be seconds."""
        lengths, restarts, typical, _ = self.spacing
        paused = lengths > max(_PAUSE_SECONDS, _PAUSE_STEPS * typical)
        return self._replace(
            spacing=self.spacing._replace(lengths=np.where(paused, typical, lengths), restarts=restarts | paused)
        )

    def between(self, key: str, first: Bound, last: Bound | None = None) -> slice:
        """The first run of rows from time `first` up to and including `last`. `key` is named in errors.

        A date without an offset is on the file's own clock.
        """
        try:
            inside = ge(*self._beside(first)) & (last is None or le(*self._beside(last)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{key} must be given as the times are, such as {self.text.cell(0)}") from error
        if not inside.any():
            raise ValueError(f"{key} matches no row; the times run from {self.text.cell(0)} to {self.text.cell(-1)}")
        start = int(inside.argmax())
        return slice(start, start + int(np.append(inside[start:], False).argmin()))

    def _beside(self, bound: Bound) -> tuple[pd.Series, int | float | pd.Timestamp]:
        """The times and the bound, in forms that can be compared."""
        if self.date_format is None:
            return self.value, pd.to_numeric(bound)
        try:
            date = pd.to_datetime(str(bound), format=self.date_format)
        except ValueError:
            date = pd.to_datetime(str(bound), format="ISO8601")
        on_the_wall = date.tz is None and self.value.dt.tz is not None
        return without_zones(self.text, self.date_format) if on_the_wall else self.value, date


def find_time(columns: list[Column], mark: str, read: Callable[[Column], Stamps]) -> tuple[list[Column], Stamps] | None:
    """The column that is evidently the time, or a date and a time of day that make it up, and what `read` gives."""
    dated = [column for column in columns[:20] if looks_like_dates(column)]
    named = [column for column in columns if _names_a_time(column, mark)]
    days, hours = ([column for column in dated if (":" in column.cell(0)) == timed] for timed in (False, True))
    in_two_parts = days and hours and re.match(r"\d\d?:", hours[0].cell(0))
    plainly = [column for column in named if words_of(column.name) & _TIME_WORDS]
    parts = [days[0], hours[0]] if in_two_parts else (plainly or dated or named)[:1]
    if not parts:
        return None
    cells = pc.binary_join_element_wise(*(part.cells for part in parts), pa.scalar(" ", pa.large_string()))
    column = parts[0]._replace(name=" ".join(part.name for part in parts), cells=cells)
    try:
        stamps = read(column)
    except ValueError as error:
        if is_number(column.first()):
            raise
        log.warning("rows are taken as even steps, since the dates cannot be read: %s", error)
        return None
    log.warning("column %r is taken as the time; data.time names another, or is false for none", column.name)
    return parts, stamps


def _names_a_time(column: Column, mark: str) -> bool:
    words = words_of(column.name)
    if words & _TIME_WORDS and words <= _TIME_WORDS | _QUALIFIERS | set(_UNITS):
        return pc.count_distinct(column.cells).as_py() > 1 and (is_number(column.first()) or looks_like_dates(column))
    if words & _DOUBTFUL_WORDS and words <= _DOUBTFUL_WORDS | set(_UNITS):
        with suppress(ValueError):
            steps = np.diff(pd.Series(numbers(column, mark)).dropna())
            return len(steps) > 0 and bool(np.mean(steps > 0) > 0.5 and (steps >= 0).all())
    return False


def named_unit(text: str) -> str | None:
    """The one unit of time in a header or a cell of units. A pattern such as h:mm:ss is not the unit of a number."""
    units = {_UNITS[word] for word in words_of(re.sub(r"\w+(:\w+)+", "", text)) if word in _UNITS}
    return units.pop() if len(units) == 1 else None


def time_unit(stamps: Stamps) -> str | None:
    """The unit of the elapsed times: from the cells or the name, or else a guess that is told."""
    name = stamps.text.name
    if known := stamps.unit or named_unit(name):
        return known
    first = abs(float(stamps.value.iloc[0]))
    guess = _EPOCH_DIGITS.get(len(f"{first:.0f}")) if f"{first:.0f}"[0] in "12" else None
    step = typical_length(np.abs(np.diff(stamps.elapsed)))
    if guess is None and words_of(name) & {"date", "datum", "datetime"}:
        guess = "d" if first < _LAST_SERIAL_DAY else None
    elif guess is None and (words_of(name) & _TIME_WORDS and step <= 10 or words_of(name) == {"t"} and step < 1):
        guess = "s"
    if guess is not None:
        log.warning("the unit of %r is taken to be %r; data.time_unit sets it", name, guess)
    return guess


def make_clock(stamps: Stamps, unit: str | None, backwards: str) -> tuple[Clock, np.ndarray | None]:
    """The clock, and the rows' new order if they had to be sorted. `backwards` is "refuse", "sort" or "split"."""
    text, value, elapsed, date_format, _ = stamps
    back, order = np.diff(elapsed, prepend=elapsed[0]) < 0, None
    if back.any():
        first = int(back.argmax())
        fault = f"{text.place(first)} is not later than the row above: the clock steps back ({back.sum()} in all)"
        if backwards == "refuse":
            raise ValueError(
                f"{fault}; data.backwards=sort sorts the rows, and data.backwards=split starts a new series there"
            )
        log.warning("%s; %s", fault, "the rows are sorted" if backwards == "sort" else "a new series starts at each")
        if backwards == "sort":
            order = np.argsort(elapsed, kind="stable")
            text, value, elapsed = text.take(order), value.iloc[order].reset_index(drop=True), elapsed[order]
    lengths = np.diff(elapsed, prepend=np.nan)
    if len(lengths) > 1 and not (lengths > 0).any():
        raise ValueError(f"column {text.name!r} never advances; name the time with data.time, or set that to false")
    if (repeated := lengths == 0).any():
        place = text.place(int(repeated.argmax()))
        log.warning("%s repeats the time above (%d rows do); they count as readings at one time", place, repeated.sum())
    typical = typical_length(lengths)
    spacing = Spacing(np.where(lengths >= 0, lengths, typical), lengths < 0, typical, unit)
    return Clock(text, value, spacing, date_format), order
