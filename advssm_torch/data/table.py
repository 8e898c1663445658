"""A sensor log as observations, actions and times."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from advssm_torch.data.cells import Column, decimal_mark, is_number, numbers, times
from advssm_torch.data.text import Grid, fold, read_grid

log = logging.getLogger(__name__)


class Log(NamedTuple):
    time: pd.Series  # row numbers from 0 if the file has no time column
    obs: pd.DataFrame
    actions: pd.DataFrame


def read_log(
    path: Path,
    *,
    time: str | None = None,
    columns: list[str] | None = None,
    actions: list[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> Log:
    """By default every column with numbers, other than `time` and `actions`, is observed. Raises ValueError."""
    roles = [[] if time is None else [time], actions or [], columns or []]
    grid = read_grid(path, [name for role in roles for name in role], encoding, delimiter)
    try:
        clock, pushes, seen = _assign(grid, roles)
        if not clock and grid.empty_lines:
            raise ValueError(
                f"row {grid.empty_lines[0]} is empty, which may be a missing step or mere spacing; "
                "write NA in it, delete it, or name a time column with data.time"
            )
        numeric_clock = [column for column in clock if is_number(column.cells[0])]
        mark = decimal or decimal_mark([*seen, *pushes, *numeric_clock], grid.delimiter)
        obs, inputs = (pd.DataFrame({c.name: numbers(c, mark) for c in group}) for group in (seen, pushes))
        for column in pushes:
            if inputs[column.name].isna().any():
                column.refuse(int(inputs[column.name].isna().argmax()), "is missing, but every action must be known")
        return Log(times(clock[0], mark, date_format) if clock else pd.Series(np.arange(len(obs))), obs, inputs)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _assign(grid: Grid, roles: list[list[str]]) -> list[list[Column]]:
    """The time, action and observed columns. Says which columns go unused."""
    available = [Column(name, cells, grid.lines) for name, cells in zip(grid.names, grid.columns, strict=True)]

    def find(name: str) -> int:
        matches = [index for index, column in enumerate(available) if fold(column.name) == fold(name)]
        if len(matches) != 1:
            raise ValueError(f"{len(matches) or 'no'} columns are named {name!r}; the header has {grid.names}")
        return matches[0]

    chosen = [[find(name) for name in role] for role in roles]
    taken = [index for role in chosen for index in role]
    if len(set(taken)) < len(taken):
        raise ValueError("a column is named twice among data.time, data.actions and data.columns")
    if not roles[-1]:
        for index, column in enumerate(available):
            if index not in taken and any(map(is_number, column.cells)):
                if not column.name:
                    raise ValueError(
                        f"column {index + 1} has numbers but no name; name it, or choose with data.columns"
                    )
                chosen[-1].append(find(column.name))
    if not chosen[-1]:
        raise ValueError(f"no column of numbers is left to observe among {grid.names}")
    for index, column in enumerate(available):
        if not any(index in role for role in chosen) and (column.name or any(column.cells)):
            log.warning(
                "column %r is not used: %s",
                column.name,
                "it is not in data.columns" if roles[-1] else "it holds no numbers",
            )
    return [[available[index] for index in role] for role in chosen]
