"""A table as columns of text, whatever file it came from, and the rows in it that are not readings."""

import logging
import re
import unicodedata
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

log = logging.getLogger(__name__)

MAX_BYTES, MAX_ROWS = 200_000_000, 2_000_000
MAX_CELLS, MAX_UNPACKED_BYTES = 40_000_000, 2 * MAX_BYTES
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "–", "—", "?", "."})
TOTALS = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|min|max|count)( ?\(.*\))? ?:?",
    re.IGNORECASE,
)
_MOST_UNIT_ROWS, _MOST_TOTAL_ROWS = 2, 6


class Column(NamedTuple):
    """Cells without surrounding spaces, as an Arrow array, in which a million take little time or memory."""

    name: str
    cells: pa.Array
    lines: np.ndarray  # each row's line in the file, from 1
    unit: str = ""  # as the file states it, in a row of units or by the cells' type

    def cell(self, index: int) -> str:
        return self.cells[index].as_py()

    def first(self) -> str:
        """The first cell that is not missing, if there is one near the top."""
        return next((cell for cell in self.cells[:100].to_pylist() if cell.lower() not in MISSING), "")

    def matches(self, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(self.cells, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)

    def missing(self) -> np.ndarray:
        return pc.is_in(pc.utf8_lower(self.cells), pa.array(sorted(MISSING))).to_numpy(zero_copy_only=False)

    def take(self, rows: slice | np.ndarray) -> "Column":
        cells = self.cells[rows] if isinstance(rows, slice) else self.cells.take(rows)
        return self._replace(cells=cells, lines=self.lines[rows])

    def as_series(self) -> pd.Series:
        return pd.Series(pd.arrays.ArrowStringArray(self.cells), name=self.name)

    def place(self, index: int) -> str:
        return f"row {self.lines[index]}, column {self.name!r}: {self.cell(index)[:40]!r}"

    def refuse(self, index: int, reason: str) -> NoReturn:
        raise ValueError(f"{self.place(index)} {reason}")


class Grid(NamedTuple):
    """The cells below the header."""

    columns: list[Column]
    delimiter: str = ","
    empty_lines: tuple[int, ...] = ()  # skipped lines among the data that could also be a step with nothing observed
    row_names: bool = False  # whether the first column only labels the rows

    @property
    def lines(self) -> np.ndarray:
        return self.columns[0].lines

    def row(self, index: int) -> list[str]:
        return [column.cell(index) for column in self.columns]

    def take(self, rows: slice | np.ndarray) -> "Grid":
        return self._replace(columns=[column.take(rows) for column in self.columns])


def fold(name: str) -> str:
    """A name without the differences in spacing and letter case that people do not mean."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def words_of(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def without_units(grid: Grid) -> Grid:
    """Skip leading rows that have no digits to begin a cell, and text above the numbers of a later row."""
    head = [grid.row(index) for index in range(min(len(grid.lines), _MOST_UNIT_ROWS + 20))]
    numeric = [[bool(re.match(r"[-+−]?[.,]?\d(?!/[a-z])", cell, re.IGNORECASE)) for cell in row] for row in head]
    measured = np.any(numeric, axis=0)
    for row, numbers in zip(head[:_MOST_UNIT_ROWS], numeric, strict=False):
        text = [cell for cell, used in zip(row, measured, strict=True) if used and cell.lower() not in MISSING | {"1"}]
        dashes = len(row) > 1 and "-" in row and set(row) <= {"-", ""}
        if not (text or dashes) or any(number and cell != "1" for cell, number in zip(row, numbers, strict=True)):
            break
        if "1" in row and not all(map(is_unit, text)):
            break
        log.warning("row %d is skipped, since it seems to hold units: %s", grid.lines[0], _quoted(row))
        stated = [column._replace(unit=column.unit or cell) for column, cell in zip(grid.columns, row, strict=True)]
        grid = grid._replace(columns=stated).take(slice(1, None))
    return grid


def is_unit(cell: str) -> bool:
    plain = (
        r"[kcmnuµμh]?(s|m|g|v|a|w|n|pa|hz|bar|l|j|wh)|[mnuµμ]t|[umn]?secs?|seconds?|min|h|hours?|d|days?|years?|deg\w*"
        r"|rad|met(er|re)s?|ft|kts?|knots|mph|rpm|ppm|psi|db|c|f|k|units?|utc|counts?|-"
    )
    return bool(re.fullmatch(rf"[(\[].*[)\]]|.*[°%²³^].*|\w{{1,6}}(/\w{{1,4}})+|{plain}", cell, re.IGNORECASE))


def without_totals(grid: Grid) -> Grid:
    """Skip last rows that carry a label such as "Total", which no row above them has in that column."""
    for _ in range(min(_MOST_TOTAL_ROWS, len(grid.lines) - 1)):
        labelled = (column for column in grid.columns if TOTALS.fullmatch(column.cell(-1)))
        if not any(pc.index(column.cells, column.cells[-1]).as_py() == len(column.cells) - 1 for column in labelled):
            break
        grid = skip_last(grid)
    return grid


def skip_last(grid: Grid) -> Grid:
    log.warning("row %d is skipped, since it seems to hold totals: %s", grid.lines[-1], _quoted(grid.row(-1)))
    rest = grid.take(slice(0, -1))
    return rest._replace(empty_lines=tuple(line for line in grid.empty_lines if line < rest.lines[-1]))


def _quoted(row: list[str]) -> str:
    return repr(", ".join(row)[:60])
