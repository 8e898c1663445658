"""Text, Parquet and xlsx files, told apart by their content, as one kind of grid."""

import csv
import datetime
import io
import logging
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from advssm_torch.logs.read.grid import (
    MAX_CELLS,
    MAX_ROWS,
    MAX_UNPACKED_BYTES,
    Column,
    Grid,
    fold,
    without_totals,
    without_units,
)
from advssm_torch.logs.read.text import decode, read_start, split_text

log = logging.getLogger(__name__)

_UNCOMPUTED = re.compile(rb"(</f>|<f [^>]*/>)(<v ?/>|<v></v>)?</c>")
_DURATION_UNITS = {pa.duration(unit): unit for unit in ("s", "ms", "us", "ns")}


def read_grid(
    path: Path, wanted: list[str], encoding: str | None, delimiter: str | None, mark: str | None, sheet: str | None
) -> Grid:
    """The rows of readings. Numbers that the file stores as such are written out in full, with the decimal `mark`."""
    start = read_start(path, 4)
    if start == b"PK\x03\x04":
        text, durations = _sheet_as_text(path, sheet, mark or ".")
        grid = split_text(path, text, wanted, "\t")
        for place in durations & set(range(len(grid.columns))):
            grid.columns[place] = grid.columns[place]._replace(unit="s")
    elif sheet is not None:
        raise ValueError(f"{path} is not an xlsx file, so it has no sheet {sheet!r}; leave data.sheet out")
    elif start == b"PAR1":
        grid = _read_parquet(path, mark or ".")
    else:
        grid = split_text(path, decode(path, encoding), wanted, delimiter)
    return without_totals(without_units(grid))


def _check_size(path: Path, rows: int, cells: int, unpacked: int) -> None:
    limits = {"rows": (rows, MAX_ROWS), "cells": (cells, MAX_CELLS), "bytes unpacked": (unpacked, MAX_UNPACKED_BYTES)}
    for what, (size, limit) in limits.items():
        if size > limit:
            raise ValueError(f"{path} has more than the limit of {limit:,} {what}; split it")


def _read_parquet(path: Path, mark: str) -> Grid:
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            facts = file.metadata
            unpacked = sum(facts.row_group(index).total_byte_size for index in range(facts.num_row_groups))
            _check_size(path, facts.num_rows, facts.num_rows * facts.num_columns, unpacked)
            table = file.read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a readable Parquet file: {error}") from error
    if not table.num_rows or not table.num_columns:
        raise ValueError(f"{path} has no rows")
    lines, columns = np.arange(1, table.num_rows + 1), []
    for name, values in zip(table.column_names, table.columns, strict=True):
        if name.startswith("__index_level_") and pa.types.is_integer(values.type):
            log.warning("column %r is not used: it holds pandas' row labels", name)
            continue
        try:
            cells = values.cast(pa.large_string())
        except pa.ArrowException:
            log.warning("column %r is not used: it holds %s", name, values.type)
            continue
        if pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
            cells = pc.replace_substring(cells, ".", mark)
        cells = pc.utf8_trim_whitespace(cells.fill_null("")).combine_chunks()
        columns.append(Column(name.strip(), cells, lines, _DURATION_UNITS.get(values.type, "")))
    if not columns:
        raise ValueError(f"{path} has no column of numbers")
    return Grid(columns)


def _sheet_as_text(path: Path, sheet: str | None, mark: str) -> tuple[str, set[int]]:
    """One sheet with tabs between its cells, so that titles, units and totals are found as in any text file.

    Also gives the places of the columns that end with a duration. Those are written in seconds, whatever they show.
    """
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(path, 0, 0, sum(part.file_size for part in archive.infolist()))
            parts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
            if any(map(_UNCOMPUTED.search, parts)):
                log.warning("%s has formulas without stored values, which read as missing; open and save it", path)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            chosen = _choose_sheet(path, book.worksheets, sheet)
            chosen.reset_dimensions()  # some programs state them wrongly
            rows, width, last = [], 0, dict[int, Any]()
            for row in chosen.iter_rows(values_only=True):
                rows.append([_spell(value, mark) for value in row])
                last.update((place, value) for place, value in enumerate(row) if not isinstance(value, str | None))
                width = max(width, len(row))
                _check_size(path, len(rows), len(rows) * width, 0)
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} is not a readable xlsx file ({error}); save it as CSV, xlsx or Parquet") from error
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue(), {place for place, value in last.items() if isinstance(value, datetime.timedelta)}


def _choose_sheet(path: Path, sheets: list[Any], wanted: str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    found = [sheet for sheet in sheets if wanted is None or fold(sheet.title) == fold(wanted)]
    if not found:
        raise ValueError(f"{path} has no sheet {wanted!r}; set data.sheet to one of {titles}")
    if len(found) > 1:
        log.warning("%s has the sheets %s; the first is read, and data.sheet chooses another", path, titles)
    return found[0]


def _spell(value: Any, mark: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", mark)
    if isinstance(value, datetime.timedelta):
        return _spell(value.total_seconds(), mark)
    return "" if value is None else " ".join(str(value).split())
