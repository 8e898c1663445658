"""From the bytes of a file to rows of text cells."""

import codecs
import csv
import io
import logging
import re
import statistics
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from advssm_torch.logs.read.cells import is_number
from advssm_torch.logs.read.grid import MAX_BYTES, MAX_ROWS, MISSING, TOTALS, Column, Grid, fold, is_unit

log = logging.getLogger(__name__)

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ONE_COLUMN = "\x1f"  # a delimiter that no file holds
_VALUE = re.compile(r"[-+−]?[.,]?\d[\d.,'’ \xa0\u202f:/TZQ+-]*([eE][-+]?\d+)?")
_PREVIEW_ROWS, _PREVIEW_CHARACTERS, _CELLS_AT_ONCE = 300, 200_000, 200_000

Row = tuple[int, list[str]]  # its first line in the file, and its cells


class _Layout(NamedTuple):
    score: float
    delimiter: str
    line: int = 0  # of the header
    rival: int | None = None  # the line above it, if that could be the header too
    row_names: bool = False  # whether the header has no cell for the first column, as R writes it


def read_start(path: Path, size: int = -1, limit: int = MAX_BYTES) -> bytes:
    """The first `size` bytes, or all. Raises ValueError for a file that cannot be read or is over `limit`."""
    try:
        if path.stat().st_size > limit:
            raise ValueError(f"{path} is larger than the limit of {limit // 10**6} MB; split it")
        with path.open("rb") as file:
            return file.read(limit if size < 0 else size)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error


def marked_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a mark at the start or the zeros between the letters show it."""
    head = content[:4096].rstrip(b"\0")
    marked = next((name for mark, name in _BOMS.items() if content.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return marked


def decode(path: Path, encoding: str | None = None, limit: int = MAX_BYTES) -> str:
    content = read_start(path, limit=limit)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise ValueError(f"{path} is an old spreadsheet or an archive; unpack it, or save it as CSV, xlsx or Parquet")
    marked = marked_encoding(content)
    try:
        return content.decode(encoding or marked or "utf-8").lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise ValueError(f"cannot read {path} as {encoding or marked}: {error}") from error
    log.warning("%s is not UTF-8, so it is read as Windows-1252; if names look wrong, set data.encoding", path)
    return content.decode("cp1252", errors="replace")


def split_text(path: Path, text: str, wanted: list[str], delimiter: str | None) -> Grid:
    """Split a table into cells. Names in `wanted` help to tell its header from a title."""
    text = text.rstrip("\x1a")
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS + _PREVIEW_ROWS:
        raise ValueError(f"{path} has more than the limit of {MAX_ROWS:,} rows; split it")
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    candidates = [delimiter] if delimiter else [declared[1]] if declared else [",", ";", "\t", "|", " ", _ONE_COLUMN]
    preview = text[: max(_PREVIEW_CHARACTERS, 30 * text.find("\n"))]
    layout = max((_layout(preview, each, wanted) for each in candidates), key=lambda each: each.score)
    if layout.score <= 0:
        raise ValueError(f"{path} needs a row of column names, with rows of numbers below it")
    rows = (row for row in _rows(text, layout.delimiter) if row[0] >= layout.line)
    try:
        grid = _collect(next(rows)[1], rows, layout)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from error
    if layout.rival is not None:
        doubt = f"{path}: row {layout.rival} or row {layout.line} may be the header"
        if len(grid.columns) > 1:
            raise ValueError(f"{doubt}; remove the other, or name a column with data.time or data.columns")
        log.warning("%s; the column is taken to be %r", doubt, grid.columns[0].name)
    return grid


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        # An open quote swallows the following rows into one cell.
        if reader.line_num > line and any(_swallowed(cell, delimiter, len(cells)) for cell in cells):
            raise csv.Error(f"row {line} opens a quote that runs on into the next rows")
        yield line, [cell.strip() for cell in cells]
        line = reader.line_num + 1


def _swallowed(cell: str, delimiter: str, width: int) -> bool:
    return any(part and part.count(delimiter) >= width - 1 for part in cell.split("\n")[1:])


def _width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _is_value(cell: str) -> bool:
    return bool(cell and (_VALUE.fullmatch(cell) or cell.lower() in MISSING))


def _layout(text: str, delimiter: str, wanted: list[str]) -> _Layout:
    """Where the header is under this delimiter, and how well the start of the file then fits."""
    rows: list[Row] = []
    with suppress(csv.Error):  # reported when the whole file is read
        rows.extend(row for row in islice(_rows(text, delimiter), _PREVIEW_ROWS) if any(row[1]))
    widths = [_width(cells) for _, cells in rows if any(map(_VALUE.fullmatch, cells))]
    width = statistics.mode(widths[::-1] or [0])
    names = {fold(name) for name in wanted}
    named = [row for row in rows if names and names <= {fold(cell) for cell in row[1]} and _width(row[1]) >= width]
    # Without names to go by, the header is the last full row of text before the first full row with a value.
    full = (row for row in rows if _width(row[1]) >= width)
    headers = named[:1] or list(takewhile(lambda row: not any(map(_is_value, row[1])), full))
    if not headers:
        return _behind_row_names(rows, delimiter, names)
    while len(headers) > 1 and all(is_unit(cell) for cell in headers[-1][1] if cell):
        headers.pop()
    line, header = headers[-1]
    cells = [cell for at, row in rows if at > line for cell in row if cell.lower() not in MISSING]
    values = sum(map(_is_value, cells)) / max(1, len(cells))
    usual = delimiter not in (" ", _ONE_COLUMN) and width > 1
    rival = headers[-2][0] if len(headers) > 1 and headers[-2][0] == line - 1 else None
    return _Layout(values and 4 * bool(named) + (_width(header) == width) + values + usual, delimiter, line, rival)


def _behind_row_names(rows: list[Row], delimiter: str, names: set[str]) -> _Layout:
    """The layout in which every row has one cell more than the header, and begins with a label of its own."""
    first = next((index for index, row in enumerate(rows) if any(map(_VALUE.fullmatch, row[1]))), 0)
    if first == 0 or delimiter == _ONE_COLUMN:
        return _Layout(0, delimiter)
    (line, header), body = rows[first - 1], [cells for _, cells in rows[first:]]
    body = body[:-1] or body  # the preview may end within a row
    labels = [cells[0] for cells in body]
    counted = all(map(str.isdecimal, labels)) and sorted(labels, key=float) == labels
    fits = all(len(cells) == len(header) + 1 for cells in body) and len(set(labels)) == len(labels)
    one_number = all(is_number(delimiter.join(cells)) for cells in body)  # such as 1,5 under a single name
    if not fits or one_number or not (counted or not any(map(is_number, labels))):
        return _Layout(0, delimiter)
    cells = [cell for row in body for cell in row[1:] if cell.lower() not in MISSING]
    values = sum(map(_is_value, cells)) / max(1, len(cells))
    named = bool(names) and names <= set(map(fold, header))
    return _Layout(values and 4 * named + 1.5 + values, delimiter, line, row_names=True)


def _collect(header: list[str], rows: Iterator[Row], layout: _Layout) -> Grid:
    names = [""] * layout.row_names + header[: _width(header)]
    width, lines, empty = len(names), list[int](), list[int]()
    waiting, chunks = list[str](), list[pa.Array]()
    for line, cells in rows:
        if not any(cells):
            if len(cells) > 1 or (width == 1 and lines):
                empty.append(line)
            continue
        if len(cells) != width:
            if any(cells[width:]) or (len(cells) < width and not TOTALS.fullmatch(cells[0])):
                count = max(_width(cells), min(len(cells), width))
                raise ValueError(f"row {line} has {count} cells, but the header names {width} columns")
            cells = (cells + [""] * width)[:width]
        lines.append(line)
        waiting += cells
        if len(waiting) > _CELLS_AT_ONCE:
            chunks.append(pa.array(waiting, pa.large_string()))
            waiting = []
    flat, numbered = pa.concat_arrays([*chunks, pa.array(waiting, pa.large_string())]), np.array(lines)
    columns = [Column(name, flat[index::width], numbered) for index, name in enumerate(names)]
    return Grid(columns, layout.delimiter, tuple(line for line in empty if line < lines[-1]), layout.row_names)
