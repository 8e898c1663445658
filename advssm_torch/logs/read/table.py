"""A sensor log as observations, actions and times."""

import logging
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from advssm_torch.logs.read.cells import decimal_mark, has_numbers, is_number, numbers, plain
from advssm_torch.logs.read.clock import Clock, find_time, make_clock, named_unit, time_unit
from advssm_torch.logs.read.coordinates import geographic_pair
from advssm_torch.logs.read.gnss import Origin, find_format, read_stream
from advssm_torch.logs.read.grid import Column, Grid, fold, skip_last, words_of
from advssm_torch.logs.read.stamps import Stamps, read_stamps
from advssm_torch.logs.read.table_files import read_grid

log = logging.getLogger(__name__)

_FEWEST_SUMMED = 5
_MOST_WARNINGS = 20
_POSITION = ["latitude", "longitude"]
_COUNTER_WORDS = {"index", "idx", "id", "seq", "sequence", "row", "no", "nr", "sample", "frame", "counter", "unnamed"}


class Log(NamedTuple):
    """Rows in the order of time."""

    clock: Clock  # counts rows if the file has no time column
    obs: pd.DataFrame
    actions: pd.DataFrame
    source: list[Column]  # every column of the file as text, from which a changed copy can be written
    accuracy: pd.DataFrame | None = None  # of each fix: one column, or one for each of the first two coordinates
    origin: Origin | None = None  # unless the file is a table

    @property
    def time(self) -> pd.Series:
        return self.clock.value


class Request(NamedTuple):
    """The keys under `data` that say how to read a file. None is to be found out."""

    time: str | Literal[False] | None = None
    columns: list[str] | None = None
    actions: list[str] | None = None
    accuracy: list[str] | Literal[False] | None = None
    topic: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    unit: str | None = None
    backwards: str | None = None
    keep_counters: bool = False
    choose: Callable[[list[str], int], list[str]] = lambda names, rows: names

    @property
    def roles(self) -> list[list[str]]:
        return [[self.time] if self.time else [], self.actions or [], self.columns or [], self.accuracy or []]


def read_log(path: Path, **options: Any) -> Log:
    """A table, or the fixes in a log of one of the `formats`. The options are the fields of `Request`.

    By default a table's time is found, and every other column with numbers is observed, but `actions` and row counters.
    `choose` sees those columns' names and the number of rows before any is parsed. It returns the ones to observe, or
    refuses their size. Raises ValueError.
    """
    asked, origin = Request(**options), None
    if form := find_format(path):
        grid, origin = read_stream(path, form, asked.topic, any_topic=bool(asked.columns))
        asked = _for_stream(asked, origin)
    elif asked.topic is not None:
        raise ValueError(f"{path} is a table, so it has no topic {asked.topic!r}; leave data.topic out")
    else:
        names = [name for role in asked.roles for name in role]
        grid = _without_sums(
            read_grid(path, names, asked.encoding, asked.delimiter, asked.decimal, asked.sheet), asked.decimal
        )
    try:
        found = _from_grid(grid, asked)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return found._replace(origin=origin, clock=found.clock.restarted_after_pauses()) if origin else found


def _for_stream(asked: Request, origin: Origin) -> Request:
    """Its columns are known. Latitude and longitude may be asked for by any of their usual names."""
    time: str | Literal[False] = False if asked.time is False or not origin.timed else "time"
    asked = asked._replace(time=time, decimal=".", date_format=None, unit=None, backwards=asked.backwards or "split")
    if not origin.positions:
        return asked
    columns = asked.columns or _POSITION
    ours = dict(zip(geographic_pair(columns), _POSITION, strict=False))
    accuracy = origin.accuracy if asked.accuracy is None else asked.accuracy
    return asked._replace(columns=[ours.get(name, name) for name in columns], accuracy=accuracy)


def _from_grid(grid: Grid, asked: Request) -> Log:
    timed, pushes, seen, spreads = _named(grid, asked.roles)
    free = _others(grid.columns, timed + pushes + seen + spreads)
    numeric = [column for column in free[grid.row_names :] if not seen and has_numbers(column)]
    used = [*seen, *numeric, *pushes, *spreads]
    mark = asked.decimal or decimal_mark(used + [each for each in timed if is_number(each.cell(0))], grid.delimiter)

    def as_time(column: Column) -> Stamps:
        return read_stamps(column, mark, asked.date_format, asked.unit or named_unit(column.unit))

    stamps = as_time(timed[0]) if timed else None
    if asked.time is None and len(seen + numeric) > 0:
        candidates = _others(free, numeric) if len(numeric) == 1 else free
        mark = asked.decimal or _mark_with(candidates, mark, used, grid.delimiter)
        timed, stamps = find_time(candidates, mark, as_time) or ([], None)
    counters = [] if seen or asked.keep_counters else _counters(grid, _others(numeric, timed), mark)
    seen = _observed(grid, seen or _others(numeric, timed + counters), asked.choose)
    _warn_of_unused(
        grid, grid.columns[grid.row_names :] if asked.columns else timed + pushes + seen + spreads + counters
    )

    parts = [pd.DataFrame({each.name: numbers(each, mark) for each in group}) for group in (seen, pushes, spreads)]
    for column in pushes:
        if parts[1][column.name].isna().any():
            column.refuse(int(parts[1][column.name].isna().argmax()), "is missing, but every action must be known")
    if stamps is None and grid.empty_lines:
        raise ValueError(
            f"row {grid.empty_lines[0]} is empty, which may be a missing step or mere spacing; "
            "write NA in it, delete it, or name a time column with data.time"
        )
    clock, order = Clock.counting(len(grid.lines)), None
    if stamps is not None:
        clock, order = make_clock(stamps, time_unit(stamps), asked.backwards or "refuse")
    if order is not None:
        grid = grid.take(order)
        parts = [part if part.empty else part.iloc[order].reset_index(drop=True) for part in parts]
    obs, actions, accuracy = parts
    return Log(clock, obs, actions, [plain(column, mark) for column in grid.columns], _filled(accuracy))


def _filled(accuracy: pd.DataFrame) -> pd.DataFrame | None:
    """A row that states no accuracy has that of the row before."""
    known = accuracy.where(accuracy > 0).ffill().bfill()
    if known.isna().any(axis=None):
        raise ValueError(f"data.accuracy names {list(accuracy)}, which must each hold positive numbers")
    return None if accuracy.empty else known


def _others(columns: list[Column], taken: list[Column]) -> list[Column]:
    known = set(map(id, taken))
    return [column for column in columns if id(column) not in known]


def _mark_with(candidates: list[Column], mark: str, used: list[Column], delimiter: str) -> str:
    """The decimal mark, in case only a time column that is yet to be found shows it."""
    extra = [column for column in _others(candidates, used) if is_number(column.cell(0))]
    try:
        return decimal_mark([*used, *extra], delimiter) if extra else mark
    except ValueError:
        return mark


def _named(grid: Grid, roles: list[list[str]]) -> list[list[Column]]:
    by_name = defaultdict(list)
    for column in grid.columns:
        by_name[fold(column.name)].append(column)
    names = [name for role in roles for name in role]
    for name in names:
        if (count := len(by_name[fold(name)])) != 1:
            raise ValueError(f"{count or 'no'} columns are named {name!r}; the header has {_header(grid)}")
    if len(set(map(fold, names))) < len(names):
        raise ValueError("a column is named twice among data.time, data.actions, data.columns and data.accuracy")
    return [[by_name[fold(name)][0] for name in role] for role in roles]


def _header(grid: Grid) -> str:
    return f"{[column.name for column in grid.columns[:50]]}{' and more' * (len(grid.columns) > 50)}"


def _observed(grid: Grid, columns: list[Column], choose: Callable[[list[str], int], list[str]]) -> list[Column]:
    if not columns:
        raise ValueError(f"no column of numbers is left to observe among {_header(grid)}")
    for column in columns:
        if not column.name:
            place = [each is column for each in grid.columns].index(True) + 1
            raise ValueError(f"column {place} has numbers but no name; name it, or choose with data.columns")
    return _named(grid, [choose([column.name for column in columns], len(grid.lines))])[0]


def _counters(grid: Grid, columns: list[Column], mark: str) -> list[Column]:
    """Those that number the rows, unless no other is left. One that is named so may also skip or wrap round."""
    found = []
    for column in columns:
        named = bool(words_of(column.name) & _COUNTER_WORDS)
        if (named or column is grid.columns[0]) and len(grid.lines) > _FEWEST_SUMMED and column.matches(r"\d+").all():
            by_one = np.diff(numbers(column, mark)) == 1
            found += [column] * bool(by_one.mean() >= (0.8 if named else 1))
    if len(found) == len(columns):
        return []
    for column in found:
        log.warning("column %r is not used: it counts the rows; data.columns can include it", column.name)
    return found


def _warn_of_unused(grid: Grid, used: list[Column]) -> None:
    unused = [column for column in _others(grid.columns, used) if column.name or not column.missing().all()]
    for column in unused[:_MOST_WARNINGS]:
        if grid.row_names and column is grid.columns[0]:
            log.warning("the header is one cell short, so the first column is taken as row names and is not used")
        else:
            reason = "it is not in data.columns" if has_numbers(column) else "it holds no numbers"
            log.warning("column %r is not used: %s", column.name, reason)
    if unused[_MOST_WARNINGS:]:
        log.warning("nor are these used: %s", ", ".join(repr(column.name) for column in unused[_MOST_WARNINGS:]))


def _without_sums(grid: Grid, decimal: str | None) -> Grid:
    """Skip an unlabelled last row in which every number is the sum of those above it."""
    filled = [column for column in grid.columns if is_number(column.cell(-1))]
    if len(grid.lines) <= _FEWEST_SUMMED or not filled:
        return grid
    telling = False
    for column in filled:
        try:
            values = numbers(column, decimal or decimal_mark([column], grid.delimiter))
        except ValueError:  # reported later, if the column is used
            return grid
        if not np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-5, atol=0):
            return grid
        # Among small whole numbers, a last one can equal the sum by chance.
        telling |= abs(values[-1]) > np.nanmax(np.abs(values[:-1]), initial=0) or values[-1] % 1 != 0
    return skip_last(grid) if telling else grid
